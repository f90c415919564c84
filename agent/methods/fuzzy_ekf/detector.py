"""The filter's residuals and their running means."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.nonlinear.augmented import Augmented
from agent.diagnosis.nonlinear.filter import ExtendedFilter
from agent.diagnosis.nonlinear.window import unknown_state
from plants.equations.dynamics import Dynamics

MEAN_OVER = 10
CONSECUTIVE = 5
WARM_UP = 30


def sound_filter(dynamics: Dynamics, noise: Array) -> ExtendedFilter:
    """A filter of the fault-free plant. The noise of the inputs' readings adds to that of the states."""
    by_inputs = dynamics.linearised_step(dynamics.initial, dynamics.nominal, dynamics.normal).u * dynamics.input_noise
    spread = unknown_state(dynamics)
    process = np.diag(dynamics.state_noise**2 + (1e-6 * spread) ** 2) + by_inputs @ by_inputs.T
    return ExtendedFilter(Augmented(dynamics), dynamics.initial, spread**2, process, noise**2)


class ResidualMeans:
    """mu(k) = the mean of the last `MEAN_OVER` residuals, less `baseline`, per output.

    A missing residual counts as zero, so that a mean of few readings is no noisier than its limit allows for.
    """

    def __init__(self, estimator: ExtendedFilter, baseline: Array) -> None:
        self.estimator, self._baseline = estimator, baseline
        self._recent: deque[Array] = deque(maxlen=MEAN_OVER)
        self.expected = np.full(len(baseline), np.nan)

    def step(self, outputs: Array, inputs: Array) -> Array:
        """NaN for an output with no recent reading."""
        innovation = self.estimator.step(outputs, inputs)
        self.expected = innovation.expected + self._baseline
        self._recent.append(innovation.residual - self._baseline)
        recent = np.array(self._recent)
        return np.where(np.isnan(recent).all(axis=0), np.nan, np.nansum(recent, axis=0) / MEAN_OVER)

    def save(self) -> dict[str, Any]:
        return {"filter": self.estimator.save(), "recent": [each.tolist() for each in self._recent]}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.estimator.restore(saved["filter"])
        self._recent = deque(np.array(saved["recent"], dtype=np.float64), maxlen=MEAN_OVER)
