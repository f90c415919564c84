"""Judges each reading by itself: the missing, the impossible and the frozen never reach the filters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Array, Kind, Mask

Counts = NDArray[np.int64]

WINDOW = 40  # samples for which a jump or a gap bears on the evidence
BRIEF_GAP = 2  # samples that an estimate can stand in for without spoiling the evidence
ROUGHNESS_MEMORY = 16  # samples
SPIKE_SAMPLES = 2  # the longest pulse that is a spike
ERRATIC_SPIKES, ERRATIC_WITHIN = 3, 16  # so many spikes on a tag, each within so many samples of the last, are noise
NEVER = 1e15  # a limit that nothing reaches
_STALE_UNKNOWN = 30  # unchanged samples, for a model that does not say how long its plant may rest
_IMPOSSIBLE = 1e4  # standard deviations from the training mean: an error code, not a measurement


@dataclass(frozen=True, eq=False)
class TagStatistics:
    """How each suspect behaved in training. A declared fault counts as an input that always reads zero."""

    centre: Array
    scale: Array
    low: Array  # standardised, like `high`
    high: Array
    steady_limit: Array  # more equal readings in a row than this is unusual
    usual_jump: Array  # the change between two samples that nine in ten stay under
    jump_limit: Array  # a larger one that comes straight back is a spike
    roughness_limit: Array  # a larger running mean of the squared changes is unusual
    lively: tuple[bool, ...]  # so noisy that passing `steady_limit` is proof enough of a frozen reading
    stale_limit: int | None  # more unchanged samples in a row than this means that the data has stopped, if known

    @classmethod
    def unknown(cls, tags: int) -> "TagStatistics":
        """Only stale data and the largest error codes are then found."""
        zeros, never = np.zeros(tags), np.full(tags, NEVER)
        return cls(zeros, never, -never, never, never, never, never, never, (False,) * tags, _STALE_UNKNOWN)

    def widened(self, earlier: "TagStatistics") -> "TagStatistics":
        """A tag may rest, or jump, only in running that the later record lacks. Both must have the same scale."""
        limits = {
            name: np.maximum(getattr(self, name), getattr(earlier, name))
            for name in ("steady_limit", "jump_limit", "roughness_limit")
        }
        stale = max(self.stale_limit, earlier.stale_limit) if self.stale_limit and earlier.stale_limit else None
        return replace(self, **limits, lively=tuple(map(min, self.lively, earlier.lively)), stale_limit=stale)


@dataclass(frozen=True, eq=False)
class NormalReadings:
    """The statistics that a model file keeps for screening, and the tags that they were measured on."""

    tags: tuple[str, ...]
    statistics: TagStatistics

    def __post_init__(self) -> None:
        arrays = [each for each in vars(self.statistics).values() if isinstance(each, np.ndarray | tuple)]
        if any(np.shape(each) != (len(self.tags),) for each in arrays) or not (self.statistics.scale > 0).all():
            raise ValueError("its arrays do not match its tags. Delete it, then run `plantwatch calibrate`.")


@dataclass(frozen=True)
class ScreenedReadings:
    """Every array is (samples, sections, suspects)."""

    readings: Array  # standardised; the last usable one where there is none
    jumps: Array  # since the sample before
    rough: Mask  # more so than ever in training
    spiked: Mask  # at the sample before
    missing: Mask  # absent, impossible, frozen or stale
    frozen: Mask
    steady_for: Counts  # equal readings in a row
    broken_for: Counts  # impossible readings in a row

    def part(self, where: int | slice | tuple[int, int]) -> "ScreenedReadings":
        return ScreenedReadings(*(each[where] for each in vars(self).values()))


def run_lengths(mask: Mask, before: Counts | int = 0) -> Counts:
    """Down the first axis: how many in a row, up to this one, are set. `before` were set before the first."""
    if len(mask) == 1:
        return np.asarray((before + 1) * mask, np.int64)
    index = np.arange(len(mask)).reshape(-1, *[1] * (mask.ndim - 1))
    return np.asarray(index - np.maximum.accumulate(np.where(mask, -1 - before, index), axis=0))


class Screen:
    """Screens blocks of samples for many sections. `state` has a row per section, and is all that carries over."""

    def __init__(self, sections: Sequence[TagStatistics], tags: int) -> None:
        def each(name: str) -> np.ndarray:
            return np.array([getattr(section, name) for section in sections])

        self.centre, self.scale, self._lively = each("centre"), each("scale"), each("lively")
        self._steady_limit, self._jump_limit = each("steady_limit"), each("jump_limit")
        self._roughness_limit = each("roughness_limit")
        self._stale_limit = np.array([[each.stale_limit or each.steady_limit.min()] for each in sections])
        self._tags = tags
        self.state: dict[str, np.ndarray] = {
            "previous": np.zeros(self.centre.shape),
            "jump": np.zeros(self.centre.shape),
            "roughness": np.zeros(self.centre.shape),
            "steady_for": np.zeros(self.centre.shape, np.int64),
            "broken_for": np.zeros(self.centre.shape, np.int64),
        }

    def advance(self, values: Array, out_of_range: Mask, suspended: Mask) -> ScreenedReadings:
        """`values` and `out_of_range` are (samples, sections, suspects), and `suspended` is (samples, sections)."""
        state = self.state
        with np.errstate(over="ignore"):
            readings = (values - self.centre) / self.scale
        usable = np.abs(readings) <= _IMPOSSIBLE
        broken_for = run_lengths(~usable & (out_of_range | np.isfinite(values)), state["broken_for"])
        readings = np.concatenate([state["previous"][None], readings])
        if not usable.all():
            latest = np.arange(1, len(readings))[:, None, None] - run_lengths(~usable)
            readings[1:] = np.take_along_axis(readings, latest, axis=0)
        jumps, readings = readings[1:] - readings[:-1], readings[1:]

        read = state["steady_for"] + np.cumsum(usable, axis=0)  # a gap neither counts nor ends a rest
        steady_for = read - np.maximum.accumulate(read * ((jumps != 0) | suspended[..., None]), axis=0)
        frozen = usable & (steady_for > self._steady_limit) & self._lively
        # When everything stops at once, the data is stale and no instrument is to blame.
        stale = ((steady_for > self._stale_limit) | ~usable).all(axis=2, keepdims=True)
        stale &= usable[..., : self._tags].sum(axis=2, keepdims=True) > 1
        state.update(previous=readings[-1].copy(), steady_for=steady_for[-1].copy(), broken_for=broken_for[-1].copy())
        missing, frozen = ~usable | frozen | stale, frozen & ~stale
        return ScreenedReadings(readings, jumps, *self._follow_jumps(jumps), missing, frozen, steady_for, broken_for)

    def _follow_jumps(self, jumps: Array) -> tuple[Mask, Mask]:
        # Clipped, so that one step or spike does not count as roughness.
        course, latest = np.minimum(jumps**2, 4 * self._roughness_limit) / ROUGHNESS_MEMORY, self.state["roughness"]
        for each in course:
            each += latest * (1 - 1 / ROUGHNESS_MEMORY) + 1e-30
            latest = each
        before = np.concatenate([self.state["jump"][None], jumps[:-1]])
        spiked = (np.abs(before) > self._jump_limit) & (np.abs(jumps + before) < np.abs(before) / 2)
        self.state.update(roughness=latest.copy(), jump=jumps[-1].copy())
        return course > self._roughness_limit + 1e-12, spiked


def dead_readings(screened: ScreenedReadings) -> dict[int, tuple[Kind, int, bool]]:
    """For one sample of one section, by tag: what is wrong with its reading, its age, and whether that is contested.

    Several readings that freeze together may be a plant that has stopped.
    """
    broken, frozen = np.flatnonzero(screened.broken_for).tolist(), np.flatnonzero(screened.frozen).tolist()
    return {
        **{tag: (Kind.BROKEN, int(screened.broken_for[tag]) - 1, False) for tag in broken},
        **{tag: (Kind.FROZEN, int(screened.steady_for[tag]), len(frozen) > 1) for tag in frozen},
    }


def outside(inputs: Array, low: Array, high: Array) -> bool:
    """Whether any input has left the range that the method was fitted on."""
    return bool(((inputs < low) | (inputs > high)).any())
