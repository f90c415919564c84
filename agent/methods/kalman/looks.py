"""The tests at the samples at which a decision is due, worked out for many at once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.screening import Counts
from agent.methods.kalman import constants as c
from agent.methods.kalman import ladder
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.ladder import LEARNED, RungLimits, Tests
from agent.methods.kalman.signals import Signals
from agent.methods.kalman.steps import Steps, StepTest, roughness


class Conditions(NamedTuple):
    """What a block is judged under."""

    tolerances: Array  # (sections, samples, hypotheses): 0 for none
    learning: Mask  # (sections,)
    noise: Array  # (sections, samples, tags): the standard deviation of a reading that is rougher than ever, or 0
    scatter: Array  # (sections, samples, tags): the same of each controlled one, rough or not
    beyond: Array  # (sections, samples, tags): the distance from the training range
    outside: Mask  # (sections, samples): an input is well beyond it
    loose: Mask  # (sections, samples, tags): see `Sample`


class Look(NamedTuple):
    """All that one decision rests on."""

    clock: int
    tests: list[Tests]  # of one more fault, and then of each that stands
    beside: Callable[[int], Tests]  # of one more still, beside this hypothesis
    moved: Callable[[int], Array]  # on this rung: how clearly each output is off, if all may be
    steps: Steps | None  # None while the innovations cannot be trusted
    patchy: bool
    step_ratios: Array  # (suspects,)
    misfit: float  # a ratio
    noisy: tuple[int, float] | None  # a tag, and its standard deviation
    burst: int  # the length of one that has just ended
    beyond: Array  # (tags,)
    tolerances: Array  # (hypotheses,)
    scatter: Array  # (tags,)
    loose: Mask  # (tags,)
    systems: Array  # (rungs, references, hypotheses, hypotheses + 1): [J~, g~], with nothing left free


class Thresholds(NamedTuple):
    """What the designs say of the tests. Arrays have a first axis of sections."""

    ladder: RungLimits
    steps: StepTest
    step_limits: Array
    noise_limit: Array

    @classmethod
    def of(cls, designs: Sequence[KalmanDesign]) -> "Thresholds":
        steps = StepTest.of(*zip(*((each.bank.step_responses, each.tags, each.roles) for each in designs), strict=True))
        limits = np.array([each.step_limits for each in designs]), np.array([each.noise_limit for each in designs])
        return cls(RungLimits.of([each.ladder for each in designs]), steps, *limits)


def step_support(tests: Tests, scales: Array, steps: Steps) -> Array:
    """(..., suspects): how far the brief rungs have gone a step's way, or an input's reading jumped. 1 is enough."""
    own = np.s_[..., LEARNED, : steps.size.shape[-1]]
    agreeing = (tests.size[own] * steps.size[..., None, :] > 0) & (scales <= 2 * c.WINDOW)[..., None]
    agreeing &= tests.llr[own] > 0.9 * tests.llr[own].max(axis=-1, keepdims=True)
    return np.asarray(np.maximum((tests.ratios[own] * agreeing).max(axis=-2), steps.own / c.OWN_JUMP))


class Looks:
    """Arrays have a first axis of looks. `held` is (looks, 1 + faults, hypotheses): all, and then all but each."""

    def __init__(
        self,
        thresholds: Thresholds,
        signals: Signals,
        conditions: Conditions,
        at: tuple[Counts, Counts],
        sums: Array,
        systems: Array,
        held: Mask,
    ) -> None:
        (rows, times), limits = at, thresholds.ladder
        self._limits, self._rows, self._sums, self._systems, self._held = limits, rows, sums, systems, held[:, 0]
        self._tolerances = tolerances = conditions.tolerances[at]
        self._beyond, self._patchy = conditions.beyond[at], signals.patchy[at]
        self._scatter, self._loose = conditions.scatter[at], conditions.loose[at]
        tags, suspects = signals.readings.shape[2], thresholds.steps.responses.shape[3]

        looks, places = np.c_[np.ones(len(rows), bool), (held[:, 1:] != held[:, :1]).any(axis=2)].nonzero()
        free, first = held[looks, places], np.flatnonzero(places == 0)
        self._first = [*first.tolist(), len(looks)]
        self._tests = limits.tests(rows[looks], sums[looks], systems[looks], free, tolerances[looks])
        # A tag with a standing fault of either kind is no candidate for another, nor is one that is not read.
        barred = free[:, :suspects].copy()
        barred[:, :tags] |= free[:, suspects:] | (signals.missing[at][looks] & (places == 0)[:, None])
        for each in (self._tests.llr, self._tests.ratios):
            each *= ~np.hstack([barred, barred[:, :tags]])[:, None, None]
        fresh = Tests._make([each[first] for each in self._tests])

        (window, jumps), self._outputs = signals.window(rows, times), signals.innovations.shape[2]
        self._steps, self._calm = thresholds.steps.run(rows, window, jumps), signals.calm[at]
        step_limits = thresholds.step_limits[rows[:, None], self._steps.age]
        step_limits = step_limits * ladder.ungated_margins(tolerances)[:, :suspects]
        self._step_ratios = np.sqrt(2 * self._steps.llr) / step_limits
        supported = self._step_ratios / c.UNMISTAKABLE + step_support(fresh, limits.scales[rows], self._steps)
        step = np.minimum(supported, self._step_ratios).max(axis=1) * self._calm

        self._misfit, self._noise, self._bursts = limits.misfit(rows, sums), conditions.noise[at], signals.bursts[at]
        lone = ((self._noise > 0).sum(axis=1) == 1) & (self._noise > tolerances[:, :tags]).any(axis=1)
        self._noisy = lone & (roughness(window) > thresholds.noise_limit[rows])
        score = np.max([fresh.candidates().max(axis=(1, 2)), self._misfit, step], axis=0)
        self.tripped: list[bool] = ((score > 1) | self._noisy).tolist()

        middle = c.RUNGS // 2
        errors = fresh.error[:, middle, 0, :tags] * np.sqrt(sums[ladder.PRESENCE][:, middle, None])
        coarsening = np.where(barred[first, :tags], 1, np.maximum(errors / limits.usual_errors[rows], 1))
        self.figures = np.column_stack([score, coarsening])

    def look(self, index: int, clock: int) -> Look:
        noise = self._noise[index]
        return Look(
            clock,
            [self._tests.row(each) for each in range(self._first[index], self._first[index + 1])],
            partial(self._beside, index),
            partial(self._moved, index),
            self._steps.row(index) if self._calm[index] else None,
            bool(self._patchy[index]),
            self._step_ratios[index],
            float(self._misfit[index]),
            (int(noise.argmax()), float(noise.max())) if self._noisy[index] else None,
            int(self._bursts[index].max()),
            self._beyond[index],
            self._tolerances[index],
            self._scatter[index],
            self._loose[index],
            self._systems[index],
        )

    def _moved(self, index: int, rung: int) -> Array:
        sums = self._sums[index, rung] / (self._sums[index, rung][ladder.WEIGHT] + 1e-12)
        return np.asarray(
            np.abs(ladder.least_offsets(sums, self._outputs) * np.abs(np.diag(sums))[: self._outputs] ** 0.5)
        )

    def _beside(self, index: int, hypothesis: int) -> Tests:
        one = [index]
        free = self._held[one]
        free[0, hypothesis] = True
        return self._limits.tests(
            self._rows[one], self._sums[one], self._systems[one], free, self._tolerances[one]
        ).row(0)
