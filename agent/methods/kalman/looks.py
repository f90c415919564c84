"""The tests at the samples at which a decision is due, worked out for many at once."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Counts, Mask
from agent.methods.kalman import constants as c
from agent.methods.kalman import ladder
from agent.methods.kalman.conditions import Conditions
from agent.methods.kalman.glances import Glances
from agent.methods.kalman.ladder import LEARNED, Equations, RungLimits, Tests
from agent.methods.kalman.rungs import PRESENCE, WEIGHT
from agent.methods.kalman.signals import Signals
from agent.methods.kalman.steps import Steps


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
    among: Callable[[tuple[int, int], list[int]], Array]  # see `Equations`


def step_support(tests: Tests, scales: Array, steps: Steps) -> Array:
    """(..., suspects): how far the brief rungs have gone a step's way, or an input's reading jumped. 1 is enough."""
    own, size = np.s_[..., LEARNED, : steps.size.shape[-1]], np.asfortranarray(steps.size)
    agreeing = (tests.size[own] * size[..., None, :] > 0) & np.asfortranarray(scales <= 2 * c.WINDOW)[..., None]
    agreeing &= tests.llr[own] > 0.9 * tests.llr[own].max(axis=-1, keepdims=True)
    return np.asarray(np.maximum((tests.ratios[own] * agreeing).max(axis=-2), steps.own / c.OWN_JUMP))


class Looks:
    """Arrays have a first axis of looks. `held` is (looks, 1 + faults, hypotheses): all, and then all but each."""

    def __init__(
        self,
        limits: RungLimits,
        signals: Signals,
        conditions: Conditions,
        glances: Glances,
        sums: Array,
        equations: Equations,
        held: Mask,
    ) -> None:
        at = rows, times = glances.rows, glances.times
        self._limits, self._rows, self._sums, self._equations = limits, rows, sums, equations
        self._held, self._trust = held[:, 0], ladder.trust_of(sums, limits.usual_weight[rows])
        tags, self._outputs = signals.readings.shape[2], signals.innovations.shape[2]
        self._tolerances = tolerances = glances.tolerances
        self._steps, self._step_ratios, self._calm = glances.steps, glances.step_ratios, signals.calm[at]
        self._beyond, self._loose, self._patchy = conditions.beyond[at], conditions.loose[at], signals.patchy[at]
        self._noise, self._scatter = conditions.noise(rows, times)

        # A tag with a standing fault of either kind is no candidate for another, nor is one that is not read.
        barred = self._barred(self._held, tags)
        barred[:, :tags] |= signals.missing[at]
        self._fresh = fresh = self._tests(np.arange(len(rows)), self._held, barred)
        self._first = [0] * (len(rows) + 1)
        if self._held.any():
            looks, places = (held[:, 1:] != held[:, :1]).any(axis=2).nonzero()
            free, self._first = held[looks, places + 1], np.searchsorted(looks, np.arange(len(rows) + 1)).tolist()
            self._own = self._tests(looks, free, self._barred(free, tags))

        supported = self._step_ratios / c.UNMISTAKABLE + step_support(fresh, limits.scales[rows], self._steps)
        step = np.minimum(supported, self._step_ratios).max(axis=1) * self._calm

        self._misfit, self._bursts = limits.misfit(rows, sums), signals.bursts[at].max(axis=1)
        self._noisy = ((self._noise > 0).sum(axis=1) == 1) & (self._noise > tolerances[:, :tags]).any(axis=1)
        self._noisy &= glances.rough
        score = np.max([fresh.candidates().max(axis=(1, 2)), self._misfit, step], axis=0)
        self.tripped: Mask = (score > 1) | self._noisy

        middle = c.RUNGS // 2
        errors = fresh.error[:, middle, 0, :tags] * np.sqrt(sums[PRESENCE][:, middle, None])
        coarsening = np.where(barred[:, :tags], 1, np.maximum(errors / limits.usual_errors[rows], 1))
        self.figures = np.column_stack([score, coarsening])

    def look(self, index: int, clock: int) -> Look:
        noise = self._noise[index]
        return Look(
            clock,
            [self._fresh.row(index), *(self._own.row(each) for each in range(*self._first[index : index + 2]))],
            partial(self._beside, index),
            partial(self._moved, index),
            self._steps.row(index) if self._calm[index] else None,
            bool(self._patchy[index]),
            self._step_ratios[index],
            float(self._misfit[index]),
            (int(noise.argmax()), float(noise.max())) if self._noisy[index] else None,
            int(self._bursts[index]),
            self._beyond[index],
            self._tolerances[index],
            self._scatter[index],
            self._loose[index],
            partial(self._equations.among, index),
        )

    def _moved(self, index: int, rung: int) -> Array:
        sums = self._sums[index, rung] / (self._sums[index, rung][WEIGHT] + 1e-12)
        return np.asarray(
            np.abs(ladder.least_offsets(sums, self._outputs) * np.abs(np.diag(sums))[: self._outputs] ** 0.5)
        )

    def _beside(self, index: int, hypothesis: int) -> Tests:
        free = self._held[[index]]
        free[0, hypothesis] = True
        return self._tests(np.array([index]), free).row(0)

    def _tests(self, looks: Counts, free: Mask, barred: Mask | None = None) -> Tests:
        given = self._equations.given(looks, free)
        tests = self._limits.tests(self._rows[looks], self._trust[looks], given, self._tolerances[looks])
        if barred is not None and barred.any():
            allowed = np.asfortranarray(~np.hstack([barred, barred])[:, : free.shape[1]])[:, None, None]
            tests.llr[:] *= allowed
            tests.ratios[:] *= allowed
        return tests

    @staticmethod
    def _barred(free: Mask, tags: int) -> Mask:
        """By suspect."""
        barred = free[:, :-tags].copy()
        barred[:, :tags] |= free[:, -tags:]
        return barred
