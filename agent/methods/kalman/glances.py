"""The tests that take no inverse. Where they find nothing near a limit, the ladder's own are spared.

Steps are tested in full. The ladder is tested as if the model had no error, which makes its ratios larger, and against
the learned model alone. What that misses is slow, and waits for the next review.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Counts, Mask
from agent.methods.kalman import constants as c
from agent.methods.kalman import ladder
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.ladder import RungLimits
from agent.methods.kalman.packed import Packed
from agent.methods.kalman.signals import Signals
from agent.methods.kalman.steps import Steps, StepTest, roughness

_SAME_SIZE = 3.5  # standard errors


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


class Glances(NamedTuple):
    """At the innovations. Arrays have a first axis of looks."""

    rows: Counts
    times: Counts
    tolerances: Array  # (..., hypotheses)
    step_ratios: Array  # (..., suspects)
    rough: Mask  # some innovation is more so than its limit
    steps: Steps

    @classmethod
    def at(cls, rows: Counts, times: Counts, thresholds: Thresholds, signals: Signals, tolerances: Array) -> "Glances":
        window, jumps = signals.window(rows, times)
        steps = thresholds.steps.run(rows, window, jumps)
        margins = ladder.ungated_margins(tolerances)[:, : steps.age.shape[1]]
        ratios = np.sqrt(2 * steps.llr) / (thresholds.step_limits[rows[:, None], steps.age] * margins)
        return cls(rows, times, tolerances, ratios, roughness(window) > thresholds.noise_limit[rows], steps)

    @property
    def quiet(self) -> Mask:
        return np.asarray(~self.rough & (self.step_ratios < c.RELEASE).all(axis=1))

    def part(self, looks: Counts) -> "Glances":
        return Glances._make([*(each[looks] for each in self[:-1]), self.steps.row(looks)])


def ladder_is_quiet(limits: RungLimits, packing: Packed, rows: Counts, sums: Array, standing: Counts) -> Mask:
    """From packed `sums`. Each look's `standing` hypothesis, or -1, has not moved, and no other is near its limit."""
    places, own = packing.places, np.arange(packing.shape[-1] - 1)
    tallies = sums.take(places[-1:, :3], axis=-1)
    information, gradient = (sums.take(places[own, each], axis=-1) for each in (own, -1))
    trust = ladder.trust_of(tallies, limits.usual_weight[rows]) / ladder.noise_left()
    quiet = limits.misfit(rows, tallies) < c.RELEASE
    if len(some := np.flatnonzero(standing >= 0)):
        column = sums[some[:, None, None], np.arange(c.RUNGS)[:, None], places[standing[some], None, :-1]]
        pivot = np.abs(information[some, :, standing[some]]) + ladder.NO_INFORMATION
        size = gradient[some, :, standing[some]] / pivot
        gradient[some] -= column * size[..., None]
        information[some] -= column**2 / pivot[..., None]
        middle = size[:, c.RUNGS // 2, None]
        room = _SAME_SIZE / np.sqrt(pivot * trust[some]) + c.SIGNATURE_ERROR * np.abs(middle)
        quiet[some] &= (np.abs(size - middle) < room)[:, : c.RUNGS // 2].all(axis=1)
    room = ((c.RELEASE * limits.limits[rows]) ** 2 / trust)[..., None] * limits.spreads[rows] ** 2
    within = gradient**2 < room * (np.abs(information) + ladder.NO_INFORMATION)
    return np.asarray(quiet & within.reshape(len(rows), -1).all(axis=1))
