"""The residual model: how a filter's residuals follow from earlier ones, and from faults."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array


class FilterStep(NamedTuple):
    """One step of the filter, with e the state's error and f the faults less those that the filter allowed for:

    prior = A e + B f,  innovation = H prior + D f + noise,  next e = prior - K innovation.
    """

    a: Array  # (states, states)
    b: Array  # (states, suspects)
    h: Array  # (outputs, states)
    d: Array  # (outputs, suspects)
    gain: Array  # (states, outputs), zero for a missing output
    whitener: Array  # (outputs, outputs): gives innovations of unit variance, and zero for a missing output
    innovation: Array  # (outputs,), zero where missing
    allowed: Array  # (suspects,)

    def advance(self, error: Array, faults: Array) -> tuple[Array, Array]:
        """The next error and the innovation without noise. Each column of the arguments is a case of its own."""
        prior = self.a @ error + self.b @ faults
        innovation = self.h @ prior + self.d @ faults
        return prior - self.gain @ innovation, innovation


def predict_residual(step: FilterStep, earlier_h: Array, earlier: Array) -> Array:
    """r(k) = H (I - K H) A pinv(H(k-1)) r(k-1), over the outputs that `earlier` holds.

    The pseudo-inverse is the inverse in the square case, and covers non-square and rank-deficient H.
    """
    read = np.isfinite(earlier)
    error = np.linalg.pinv(earlier_h[read]) @ earlier[read]
    return step.h @ step.advance(error, np.zeros_like(step.allowed))[0]


def responses(window: Sequence[FilterStep]) -> tuple[Array, Array]:
    """Whitened innovations of a window, stacked in rows, per unit of each cause.

    The causes are the error before the window (rows, states), and a fault of one sample (rows, samples, suspects).
    """
    states, suspects = window[0].b.shape
    causes = np.eye(states + len(window) * suspects)
    error, rows = causes[:states], []
    for index, step in enumerate(window):
        start = states + index * suspects
        error, innovation = step.advance(error, causes[start : start + suspects])
        rows.append(step.whitener @ innovation)
    stacked = np.concatenate(rows)
    return stacked[:, :states], stacked[:, states:].reshape(-1, len(window), suspects)
