"""Judges each reading by itself: the missing, the impossible and the frozen never reach the filters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.diagnosis.arrays import stack
from agent.diagnosis.interface import Array, Certainty, Finding, Kind, Mask

WINDOW = 40  # samples for which a jump or a gap bears on the evidence
BRIEF_GAP = 2  # samples that an estimate can stand in for without spoiling the evidence
ROUGHNESS_MEMORY = 16  # samples
_LONGEST = 2**30  # samples: counters stop here, short of overflow
_IMPOSSIBLE = 1e4  # standard deviations from the training mean: an error code, not a measurement


@dataclass(frozen=True, eq=False)
class Habits:
    """How each suspect behaved in training. A declared fault counts as an input that always reads zero."""

    centre: Array
    scale: Array
    low: Array  # standardised, like `high`
    high: Array
    steady_limit: Array  # more equal readings in a row than this is unusual
    jump_limit: Array  # a larger change between two samples is unusual
    roughness_limit: Array  # so is a larger running mean of the squared changes
    lively: tuple[bool, ...]  # so noisy that passing `steady_limit` is proof enough of a frozen reading
    stale_limit: int | None  # more unchanged samples in a row than this means that the data has stopped


@dataclass(frozen=True)
class Hints:
    """What a section's readings suggest by themselves. It takes the filters' evidence to make that a fault."""

    noisy: Mask
    leaps: dict[int, tuple[int, float]]  # inputs that jumped as they never did in training: age and size


class Screen:
    """Every array is (sections, suspects). Readings are standardised."""

    SAVED = (
        "previous",
        "jump",
        "leap",
        "leap_left",
        "roughness",
        "steady_for",
        "broken_for",
        "absent_for",
        "doubted_for",
    )

    def __init__(self, habits: Sequence[Habits], tags: int) -> None:
        def each(name: str, dtype: type = float) -> np.ndarray:
            return stack([getattr(section, name) for section in habits], dtype)

        self.centre, self.scale, self._lively = each("centre"), each("scale"), each("lively", bool)
        self._steady_limit = np.minimum(each("steady_limit"), _LONGEST).astype(np.int32)
        self._jump_limit, self._roughness_limit = each("jump_limit"), each("roughness_limit")
        self._stale_limit = np.array([section.stale_limit or _LONGEST for section in habits])
        self._tags = tags
        self.readings, self.previous, self.jump, self.roughness, self.leap = (
            np.zeros_like(self.centre) for _ in range(5)
        )
        # `leap` is the latest jump that was unlike any in training, and is remembered for `leap_left` more samples.
        self.steady_for, self.broken_for, self.absent_for, self.doubted_for, self.leap_left = (
            np.zeros_like(self._steady_limit) for _ in range(5)
        )
        self.steady, self.frozen, self.missing, self.spiked = (np.zeros_like(self._lively) for _ in range(4))

    def update(self, values: Array, out_of_range: Mask, suspended: Mask) -> None:
        with np.errstate(over="ignore"):
            self.readings = np.subtract(values, self.centre, order="F") / self.scale
        usable = np.abs(self.readings) <= _IMPOSSIBLE
        if usable.all():
            self.broken_for.fill(0)
            jump, self.previous = self.readings - self.previous, self.readings
        else:
            self.broken_for[:] = np.minimum(self.broken_for + 1, _LONGEST) * (
                out_of_range | (np.isfinite(values) & ~usable)
            )
            self.readings[~usable] = 0
            jump = (self.readings - self.previous) * usable
            self.previous = np.where(usable, self.readings, self.previous)
        self._follow_jumps(jump)
        self._follow_rests(jump == 0, usable, suspended)
        # The filters remember their guesses, so a tag stays out of the tests for a while after it returns.
        if self.missing.any() or self.doubted_for.any() or self.absent_for.any():
            self.absent_for = np.minimum(self.absent_for + 1, WINDOW) * self.missing
            self.doubted_for = np.maximum(self.doubted_for - 1, np.minimum(2 * self.absent_for, WINDOW))

    def _follow_jumps(self, jump: Array) -> None:
        # Clipped, so that one step or spike does not count as roughness.
        self.roughness += (np.minimum(jump * jump, 4 * self._roughness_limit) - self.roughness) * (1 / ROUGHNESS_MEMORY)
        before, self.jump = self.jump, jump
        self.spiked, leapt = np.abs(before) > self._jump_limit, np.abs(jump) > self._jump_limit
        if self.spiked.any() or leapt.any() or self.leap_left.any():
            self.spiked &= np.abs(jump + before) < np.abs(before) / 2
            leapt &= ~self.spiked & (self.absent_for == 0)
            self.leap_left -= self.leap_left > 0
            self.leap_left[self.spiked] = jump[self.spiked] = 0
            self.leap[leapt], self.leap_left[leapt] = jump[leapt], WINDOW

    def _follow_rests(self, unchanged: Mask, usable: Mask, suspended: Mask) -> None:
        self.steady_for += usable & (self.steady_for < _LONGEST)
        self.steady_for *= (unchanged & ~suspended[:, None]) | ~usable
        self.steady = usable & (self.steady_for > self._steady_limit)
        self.frozen = self.steady & self._lively
        self.missing = ~usable | self.frozen
        # When everything stops at once, the data is stale and no instrument is to blame.
        if (stale := unchanged.all(axis=1)).any():
            stale &= ((self.steady_for > self._stale_limit[:, None]) | ~usable).all(axis=1)
            stale &= usable[:, : self._tags].sum(axis=1) > 1
            self.frozen[stale], self.missing[stale] = False, True

    def hints(self, row: int, first_input: int) -> Hints:
        inputs = np.flatnonzero(self.leap_left[row, first_input:]) + first_input
        leaps = {tag: (WINDOW - int(self.leap_left[row, tag]), float(self.leap[row, tag])) for tag in inputs.tolist()}
        return Hints(self.roughness[row] > self._roughness_limit[row], leaps)


def broken_instruments(tags: Sequence[str], broken_for: np.ndarray) -> list[Finding]:
    """A finding for each tag whose reading has been impossible for `broken_for` (tags,) samples, up to this one."""
    ages = {tags[tag]: int(broken_for[tag]) - 1 for tag in np.flatnonzero(broken_for).tolist()}
    return [Finding((tag,), (1.0,), Certainty.DEFINITE, Kind.BROKEN, age) for tag, age in ages.items()]


def outside(inputs: Array, low: Array, high: Array) -> bool:
    """Whether any input has left the range that the method was fitted on."""
    return bool(((inputs < low) | (inputs > high)).any())
