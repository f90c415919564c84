"""Each tag's offset over the years, in a bounded number of stretches. The older a stretch is, the longer."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array

MOST_STRETCHES = 48


class OffsetCourse:
    """Of one section."""

    def __init__(self, tags: int) -> None:
        self._spans = np.zeros((0, 2))  # the times of each stretch's first and last look
        self._means = np.zeros((0, 3, tags), np.float32)  # the weight, and the mean true value and offset

    def add(self, time_s: float, weight: Array, truth: Array, offset: Array) -> None:
        """A tag whose `weight` is 0 is not known at this time."""
        point = np.where(weight > 0, [weight, truth, offset], 0).clip(-1e30, 1e30).astype(np.float32)
        spans, means = np.vstack([self._spans, [time_s, time_s]]), np.concatenate([self._means, point[None]])
        if len(spans) > MOST_STRETCHES:
            age = np.abs(time_s - spans[:-1, 0]) + 1
            first = int((np.abs(spans[1:, 1] - spans[:-1, 0]) / age**0.75).argmin())
            pair = means[first : first + 2].astype(float)
            total = pair[:, 0].sum(axis=0)
            means[first] = [total, *(pair[:, :1] * pair[:, 1:]).sum(axis=0) / np.maximum(total, 1e-300)]
            spans[first, 1] = spans[first + 1, 1]
            spans, means = np.delete(spans, first + 1, axis=0), np.delete(means, first + 1, axis=0)
        self._spans, self._means = spans, means

    def between(self, tag: int, since: float, until: float) -> tuple[Array, Array]:
        """The stretches that lie wholly in that time: their weights, and (stretches, 3) of time, truth and offset."""
        inside = (self._spans[:, 0] >= since) & (self._spans[:, 1] < until) & (self._means[:, 0, tag] > 0)
        means = self._means[inside, :, tag].astype(float)
        return means[:, 0], np.column_stack([self._spans[inside].mean(axis=1), means[:, 1:]])

    def redate(self, by_s: float) -> None:
        self._spans = self._spans + by_s

    def save(self) -> dict[str, Any]:
        return {"spans": self._spans.tolist(), "means": self._means.tolist()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._spans = np.reshape(saved["spans"], (-1, 2))
        self._means = np.reshape(saved["means"], (-1, *self._means.shape[1:])).astype(np.float32)
