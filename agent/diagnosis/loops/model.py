"""What `fit` learns of a section's loops: which tags follow each valve, and which keep pace with each measurement."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from agent.diagnosis.interface import Array

DEPTH = 4  # blocks in a witness' window
SIZES = 2, 4, 8, 16, 32, 64  # of a block, in samples
_MARGIN = 0.15  # of a tag's known range


@dataclass(frozen=True)
class Witness:
    """A suspect's error as others show it: the sum of weight * a tag's mean so many blocks back, less `constant`."""

    tag: str  # for a valve, the measurement that follows it; otherwise the suspect
    block: int
    terms: tuple[tuple[str, int, float], ...]
    constant: float
    scatter: float  # on stretches that it was not fitted on

    def __post_init__(self) -> None:
        numbers = [self.constant, self.scatter, *(weight for _, _, weight in self.terms)]
        shaped = self.block in SIZES and all(0 <= back < DEPTH for _, back, _ in self.terms)
        if not (shaped and self.scatter > 0 and np.isfinite(numbers).all()):
            raise ValueError("its blocks and numbers are not those of a fit; fit again")

    @property
    def tags(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(tag for tag, _, _ in self.terms))

    def weights(self, tags: Sequence[str]) -> Array:
        """(DEPTH, tags), oldest first."""
        weights = np.zeros((DEPTH, len(tags)))
        for tag, back, weight in self.terms:
            weights[-1 - back, tags.index(tag)] += weight
        return weights


@dataclass(frozen=True)
class Seat:
    """How the flow through a valve shows that it passes."""

    witness: int  # the meter's place among the valve's
    shut: float  # its reading when the valve is tight
    per_percent: float  # its usual change for one percent of travel


@dataclass(frozen=True)
class ValveModel:
    witnesses: tuple[Witness, ...]  # of output less position, in percent; the closest first, and all of one block size
    seat: Seat | None = None

    def __post_init__(self) -> None:
        fits = not self.seat or (0 <= self.seat.witness < len(self.witnesses) and abs(self.seat.per_percent) > 0)
        if not fits or len({each.block for each in self.witnesses}) != 1:
            raise ValueError("its witnesses do not belong together; fit again")


@dataclass(frozen=True)
class LagModel:
    witness: Witness  # of the reading one block back
    least_s: float  # the shortest lag that is a fault


@dataclass(frozen=True)
class LoopModel:
    valves: dict[str, ValveModel] = field(default_factory=dict)
    lags: dict[str, LagModel] = field(default_factory=dict)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # of every tag above, in the record

    def __post_init__(self) -> None:
        witnesses = [*(one for each in self.valves.values() for one in each.witnesses)]
        witnesses += [each.witness for each in self.lags.values()]
        named = {*self.valves, *self.lags, *(tag for each in witnesses for tag in (each.tag, *each.tags))}
        if not named <= self.ranges.keys():
            raise ValueError("`ranges` lacks a tag; fit again")

    def limits(self, tags: Sequence[str]) -> Array:
        """(2, tags): the low and high ends of `ranges`."""
        return np.array([self.ranges.get(tag, (-np.inf, np.inf)) for tag in tags]).reshape(-1, 2).T


def widened(limits: Array) -> Array:
    """(2, tags): the ranges within which a witness is trusted."""
    return np.asarray(limits + _MARGIN * np.ptp(limits, axis=0) * [[-1], [1]])
