"""A record after reading and alignment."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from agent.durations import format_duration
from agent.errors import InputError
from agent.records.names import AbsentColumnError, find, split_unit
from agent.records.series import Array

Times = NDArray[np.datetime64]


@dataclass(frozen=True)
class Record:
    """Samples on a regular grid."""

    path: Path
    times: Times  # (samples,) of datetime64[ms], UTC
    names: tuple[str, ...]
    values: Array  # (samples, names); NaN is bad or absent
    period_s: float
    notes: tuple[str, ...] = ()  # what was assumed or mended, in plain words
    bad: Mapping[str, int] = field(default_factory=dict)  # by tag, how many samples were bad before alignment
    unread: tuple[str, ...] = ()  # the files' other tags

    def columns(self, names: Sequence[str]) -> Array:
        """A (samples, names) copy."""
        return np.take(self.values, [find(name, self.names, self.path) for name in names], axis=1)

    def has(self, name: str) -> bool:
        try:
            find(name, self.names, self.path)
        except AbsentColumnError:
            return False
        return True

    def only(self, names: Sequence[str]) -> Self:
        places = list(dict.fromkeys(find(name, self.names, self.path) for name in names))
        return replace(
            self, names=tuple(self.names[each] for each in places), values=np.take(self.values, places, axis=1)
        )

    def unit(self, name: str) -> str:
        """From its heading, as in `TX110 [degC]`."""
        return split_unit(self.names[find(name, self.names, self.path)])[1].strip()

    def at_period(self, period_s: float) -> Self:
        """Every n-th sample, as an agent that polled at `period_s` would have seen them."""
        stride = round(period_s / self.period_s)
        if not math.isclose(stride * self.period_s, period_s):
            raise InputError(
                f"{self.path}: its rows are {format_duration(self.period_s)} apart, which cannot give a period of "
                f"{format_duration(period_s)}. Export it at that period, or at a whole fraction of it."
            )
        return replace(self, times=self.times[::stride], values=self.values[::stride], period_s=period_s)
