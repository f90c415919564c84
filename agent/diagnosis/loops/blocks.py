"""Means over blocks of samples, on which every test of a loop is made."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array

CHUNK = 16  # samples between two looks at a section's loops
SHUT, OPEN = 0.5, 99.5  # percent of travel


class Blocks:
    """The last `depth` means of `size` samples, a power of two. A block with a bad sample is NaN."""

    def __init__(self, size: int, depth: int, columns: int) -> None:
        self.size = size
        self._recent, self._sum, self._count = np.full((depth, columns), np.nan), np.zeros(columns), 0
        self._places = np.arange(1, max(CHUNK // size, 1) + 1)[:, None] + np.arange(depth)

    def feed(self, chunk: Array) -> Array:
        """(windows, depth, columns), oldest first: one for each block that these `CHUNK` samples complete."""
        if self.size <= CHUNK:
            means = chunk.reshape(-1, self.size, chunk.shape[1]).sum(axis=1) / self.size
        else:
            self._sum, self._count = self._sum + chunk.sum(axis=0), self._count + CHUNK
            if self._count < self.size:
                return self._recent[None][:0]
            means, self._sum, self._count = self._sum[None] / self.size, np.zeros(len(self._sum)), 0
        series = np.concatenate([self._recent, means])
        self._recent = series[len(means) :]
        return np.asarray(series[self._places])

    def forget(self) -> None:
        self._recent, self._sum = self._recent * np.nan, self._sum * np.nan if self._count else self._sum

    def save(self) -> dict[str, Any]:
        return {"recent": self._recent.tolist(), "sum": self._sum.tolist(), "count": self._count}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._recent = np.array(saved["recent"], float).reshape(self._recent.shape)
        self._sum, self._count = np.array(saved["sum"], float).reshape(self._sum.shape), saved["count"]
