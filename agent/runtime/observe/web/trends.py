"""The latest readings and expected values of a group: one writer, and readers that take no lock."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Array

SAMPLES = 180
_SLOTS = SAMPLES + 1  # the spare one is where the next sample is being written


@dataclass(frozen=True)
class Trend:
    """One section, oldest sample first."""

    times: Array  # (samples,), wall seconds
    measured: NDArray[np.float32]  # (samples, tags)
    expected: NDArray[np.float32]  # (samples, tags)


class Trends:
    def __init__(self, sections: int, tags: int) -> None:
        self._times = np.zeros(_SLOTS)
        self._values = np.full((_SLOTS, 2, sections, tags), np.nan, dtype=np.float32)
        self._count = 0

    def add(self, wall: float, measured: Array, expected: Array) -> None:
        """Both arrays are (sections, tags)."""
        slot = self._count % _SLOTS
        self._times[slot] = wall
        with np.errstate(over="ignore"):
            self._values[slot, 0] = measured
            self._values[slot, 1] = expected
        self._count += 1

    def take_over(self, row: int, old: "Trends", old_row: int) -> None:
        """Call it before any `add`. Rows share their times, so a row that was sampled at other times starts empty."""
        if not self._count:
            self._times, self._count = old._times.copy(), old._count
        if np.array_equal(self._times, old._times):
            self._values[:, :, row] = old._values[:, :, old_row]

    def of(self, row: int) -> Trend:
        end = self._count
        samples = np.arange(max(0, end - SAMPLES), end)
        times, values = self._times[samples % _SLOTS], self._values[samples % _SLOTS, :, row]
        intact = samples >= self._count - SAMPLES  # cycles may have overwritten the oldest meanwhile
        return Trend(times[intact], values[intact, 0], values[intact, 1])
