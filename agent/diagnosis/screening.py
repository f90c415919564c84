"""Judges each reading by itself: the missing, the impossible and the frozen never reach the filters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from agent.codes import CUSTOMARY, TIMES_LARGEST, is_customary
from agent.diagnosis.interface import Array, Counts, Kind, Mask
from agent.diagnosis.recurrences import counted, fading_sums, held, run_lengths

WINDOW = 40  # samples for which a jump or a gap bears on the evidence
BRIEF_GAP = 2  # samples that an estimate can stand in for without spoiling the evidence
ROUGHNESS_MEMORY = 16  # samples
SPIKE_SAMPLES = 2  # the longest pulse that is a spike
ERRATIC_SPIKES = 3  # so many in a row on one tag are noise
ERRATIC_WITHIN = 16  # samples: the longest wait between spikes that count as in a row
NEVER = 1e15  # a limit that nothing reaches
_STALE_UNKNOWN = 30  # unchanged samples, for a model that does not say how long its plant may rest
_IMPOSSIBLE = 1e4  # standard deviations from the training mean: an error code, not a measurement
_NOT_DENORMAL = 1e-30  # keeps a fading sum from numbers so small that arithmetic on them is slow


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

    def first(self, tags: int) -> "TagStatistics":
        """Of the first so many."""
        own: dict[str, Any] = {name: each[:tags] for name, each in vars(self).items() if name != "stale_limit"}
        return replace(self, **own)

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


class ScreenedReadings(NamedTuple):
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
        return ScreenedReadings._make(each[where] for each in self)


class _ScreenLimits(NamedTuple):
    """Arrays are (sections, suspects), and `stale` is (sections,)."""

    centre: Array
    scale: Array
    lively: Mask
    steady: Array
    jump: Array
    roughness: Array
    stale: Array


class _ScreenState(NamedTuple):
    previous: Array
    jump: Array
    roughness: Array
    steady_for: Counts
    broken_for: Counts


class Screen:
    """Screens blocks of samples for many sections. `state` has a row per section, and is all that carries over."""

    def __init__(self, sections: Sequence[TagStatistics], tags: int) -> None:
        names = "centre", "scale", "lively", "steady_limit", "jump_limit", "roughness_limit"
        arrays = [np.array([getattr(section, name) for section in sections]) for name in names]
        stale = np.array([each.stale_limit or each.steady_limit.min() for each in sections], np.float64)
        self._limits = _ScreenLimits._make([*arrays, stale])
        self._tags, self._lively = tags, self._limits.lively.copy()
        self.centre, self.scale = self._limits.centre, self._limits.scale
        ends = np.array([np.abs(each.centre + each.scale * np.array([each.low, each.high])) for each in sections])
        self._least_code = np.maximum(TIMES_LARGEST * ends.max(axis=1), min(CUSTOMARY))
        shape = self.centre.shape
        self._state = _ScreenState._make([*np.zeros((3, *shape)), *np.zeros((2, *shape), np.int64)])
        self.state: dict[str, np.ndarray] = self._state._asdict()

    def advance(self, values: Array, out_of_range: Mask, suspended: Mask) -> ScreenedReadings:
        """`values` and `out_of_range` are (samples, sections, suspects), and `suspended` is (samples, sections)."""
        if (large := np.abs(values) >= self._least_code).any():
            codes = large & is_customary(np.abs(values))
            values, out_of_range = np.where(codes, np.nan, values), out_of_range | codes
        limits, state = self._limits, self._state
        with np.errstate(over="ignore"):
            readings = (values - limits.centre) / limits.scale
        usable = np.abs(readings) <= _IMPOSSIBLE
        broken_for = run_lengths(~usable & (out_of_range | np.isfinite(values)), state.broken_for)
        readings = held(readings, usable, state.previous)
        jumps = readings - _before_each(readings, state.previous)
        steady_for = counted(usable, (jumps != 0) | suspended[..., None], state.steady_for)  # a gap ends no rest
        frozen = usable & limits.lively & (steady_for > limits.steady)
        missing = ~usable | frozen
        if (still := steady_for > limits.stale[:, None]).any():
            # When everything stops at once, the data is stale and no instrument is to blame.
            stale = (still | ~usable).all(axis=2) & (usable[..., : self._tags].sum(axis=2) > 1)
            missing[stale], frozen[stale] = True, False
        # Clipped, so that one step or spike does not count as roughness.
        added = np.minimum(jumps**2, 4 * limits.roughness) / ROUGHNESS_MEMORY + _NOT_DENORMAL
        roughness = fading_sums(added, 1 - 1 / ROUGHNESS_MEMORY, state.roughness)
        before = _before_each(jumps, state.jump)
        spiked = (np.abs(before) > limits.jump) & (np.abs(jumps + before) < np.abs(before) / 2)
        for kept, block in zip(state, (readings, jumps, roughness, steady_for, broken_for), strict=True):
            kept[:] = block[-1]
        rough = roughness > limits.roughness + 1e-12
        return ScreenedReadings(readings, jumps, rough, spiked, missing, frozen, steady_for, broken_for)

    def let_rest(self, section: int, tags: Mask) -> None:
        """Equal readings alone no longer prove these tags frozen. Any others are as in training."""
        self._limits.lively[section] = self._lively[section] & ~tags

    def frozen(self, section: int) -> Mask:
        return np.asarray(
            self._limits.lively[section] & (self._state.steady_for[section] > self._limits.steady[section])
        )

    def renew(self, section: int, tags: Mask) -> None:
        for each in (self._state.roughness, self._state.steady_for, self._state.broken_for):
            each[section, tags] = 0

    def repeated(self, screened: ScreenedReadings) -> Mask:
        """Samples that repeat the last on a plant that never rests. They disturb a filter more than a gap does."""
        if not (resting := screened.steady_for > 0).any() and not screened.missing.any():
            return np.zeros(resting.shape[:-1], bool)
        return np.asarray((self._limits.stale == 1) & (resting | screened.missing).all(axis=-1))


def _before_each(block: Array, first: Array) -> Array:
    return np.concatenate([first[None], block[:-1]])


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
