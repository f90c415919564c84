"""The filters of all hypotheses, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array
from agent.methods.ekf.design import Hypothesis
from agent.methods.ekf.filter import FaultModel, HypothesisFilter

SMOOTHING = 10.0  # samples


class HypothesisBank:
    def __init__(self, model: FaultModel, hypotheses: Sequence[Hypothesis], noise: Array) -> None:
        self._filters = [HypothesisFilter(model, each, noise) for each in hypotheses]
        self.residuals = np.zeros((len(hypotheses), len(noise)))  # innovations, smoothed
        self.expected = np.zeros_like(self.residuals)

    @property
    def sizes(self) -> Array:
        """The faults of every hypothesis in order, as changes from normal."""
        return np.concatenate([each.sizes for each in self._filters])

    def restart(self, sizes: Mapping[str, float]) -> None:
        self.residuals[:] = 0.0
        for each in self._filters:
            each.restart(sizes)

    def step(self, outputs: Array, inputs: Array) -> None:
        self.expected = np.array([each.step(outputs, inputs) for each in self._filters])
        innovations = outputs - self.expected
        self.residuals += np.where(np.isnan(innovations), 0.0, innovations - self.residuals) / SMOOTHING

    def save(self) -> dict[str, Any]:
        return {"filters": [each.save() for each in self._filters], "residuals": self.residuals.tolist()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.residuals[:] = saved["residuals"]
        for each, data in zip(self._filters, saved["filters"], strict=True):
            each.restore(data)
