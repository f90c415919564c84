"""The two gains of the correction x* = S v + K (e - C S v). Outputs are in units of their noise, so that R = I."""

import numpy as np

from agent.diagnosis.interface import Array

BOUNDARY_LAYER = 3.3  # noise deviations. A bare sign function would chatter at full amplitude on noise alone.
LEAST_SWITCHING = 0.3  # noise deviations
_RANK_TOLERANCE = 1e-9


def gains(covariance: Array, sensing: Array) -> tuple[Array, Array]:
    """K = P C' (C P C' + I)^-1 and S = P C' (C P C')^+, both (states, outputs), for P and C = `sensing`.

    C S = I, so S has the form Tc^-1 [-L; I] of Utkin's observer: v moves the outputs one for one, and L carries it to
    what is not measured. P from the Riccati recursion places both sets of poles, at any operating point.
    """
    cross = covariance @ sensing.T
    spread, axes = np.linalg.eigh(sensing @ cross)
    reached = spread > _RANK_TOLERANCE * spread.max(initial=0.0)
    inverse = np.divide(1.0, spread, out=np.zeros_like(spread), where=reached)
    return cross @ (axes / (spread + 1)) @ axes.T, cross @ (axes * inverse) @ axes.T


def switching(error: Array, amplitude: Array) -> Array:
    """v = M sign(e) of eq. 5.16, except that a step stops at the surface e = 0, where the source's overshoots it."""
    return np.asarray(np.clip(error * switching_slope(amplitude), -amplitude, amplitude))


def switching_slope(amplitude: Array) -> Array:
    return np.minimum(amplitude / BOUNDARY_LAYER, 1.0)


def in_outputs(correction: Array, error: Array, sensing: Array, sliding: Array) -> Array:
    """c = C x* + (I - C S) e: the correction as the outputs see it.

    The second term is zero unless sensors are redundant. It is their disagreement, which no correction can remove.
    """
    return np.asarray(sensing @ (correction - sliding @ error) + error)
