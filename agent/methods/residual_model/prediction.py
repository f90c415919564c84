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


class ResidualStep(NamedTuple):
    """Eq. 3.28 at one sample: residual = predicted + slopes f + noise, for lasting faults f. NaN where missing."""

    residual: Array  # (outputs,): reading less estimate, after the update
    predicted: Array  # (outputs,): from the last residual alone
    slopes: Array  # (outputs, suspects)


def predict_residual(step: FilterStep, before: FilterStep, earlier: Array) -> ResidualStep:
    """r(k) = G r(k-1) + [(I - H K) (H B + D) - G D(k-1)] f,  with G = H (I - K H) A pinv(H(k-1)).

    `earlier` is r(k-1). The pseudo-inverse is the inverse in the square case, and covers the others (3.3.1, 3.3.2).
    A sensor's fault enters as the source's alpha and gamma do, through D, and any other as its eta, through B.
    """
    read = np.isfinite(earlier)
    kept = np.eye(len(step.h)) - step.h @ step.gain
    carried = kept @ step.h @ step.a @ np.linalg.pinv(before.h[read])
    slopes = kept @ (step.h @ step.b + step.d) - carried @ before.d[read]
    # What the filter allowed for is put back, so that f counts from normal.
    predicted = carried @ (earlier + before.d @ (before.allowed - step.allowed))[read] - slopes @ step.allowed
    return ResidualStep(kept @ step.innovation, predicted, slopes)


def responses(window: Sequence[FilterStep]) -> tuple[Array, Array]:
    """Whitened innovations of a window, stacked in rows, per unit of each cause.

    The causes are the error before the window (rows, states), and a fault of one sample (rows, samples, suspects).
    """
    states, suspects = window[0].b.shape
    causes = np.eye(states + len(window) * suspects)
    error = causes[:states]
    rows = []
    for index, step in enumerate(window):
        start = states + index * suspects
        error, innovation = step.advance(error, causes[start : start + suspects])
        rows.append(step.whitener @ innovation)
    stacked = np.concatenate(rows)
    return stacked[:, :states], stacked[:, states:].reshape(-1, len(window), suspects)
