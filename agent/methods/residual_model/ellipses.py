"""Elliptical limits in the planes of residuals and predicted residuals."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Array

MEAN_OVER = 10  # samples: the ellipses also bound a running mean, in which a small and lasting fault shows


def planes(outputs: int) -> NDArray[np.intp]:
    """2 C(p, 2) + p pairs of places in a point, which holds p residuals and then their p predictions."""
    pairs = list(combinations(range(outputs), 2))
    predicted = [(outputs + first, outputs + second) for first, second in pairs]
    return np.array([*((each, outputs + each) for each in range(outputs)), *pairs, *predicted])


@dataclass(frozen=True)
class Ellipses:
    """d^2 = (v - centre)' covariance^-1 (v - centre), for the two coordinates v of each plane."""

    centre: Array  # (2 outputs,)
    covariance: Array  # (2 outputs, 2 outputs)

    def distance(self, points: Array) -> Array:
        """The largest d^2 of each of (..., 2 outputs) points. With a coordinate missing, the other is judged alone."""
        first, second = planes(len(self.centre) // 2).T
        spread = np.sqrt(np.diag(self.covariance))
        scaled = (points - self.centre) / spread
        # An ellipse must not collapse to a line: rounding alone would then put points outside it.
        correlation = np.clip(self.covariance[first, second] / (spread[first] * spread[second]), -0.99, 0.99)
        across, up = scaled[..., first], scaled[..., second]
        joint = (across**2 - 2 * correlation * across * up + up**2) / (1 - correlation**2)
        return np.asarray(np.fmax.reduce(np.fmax(joint, np.fmax(across**2, up**2)), axis=-1))


def running_mean(mean: Array, point: Array) -> Array:
    return np.where(np.isnan(point), mean, mean + (point - mean) / MEAN_OVER)
