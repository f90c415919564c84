"""Takes the decisions of a stretch of samples in order of time, and spares the looks that could bring none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from agent.diagnosis.interface import Array, Counts, Mask
from agent.methods.kalman import constants as c
from agent.methods.kalman import ladder
from agent.methods.kalman.conditions import Conditions
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.faults import Faults
from agent.methods.kalman.glances import Glances, Thresholds, ladder_is_quiet
from agent.methods.kalman.learning import Learner
from agent.methods.kalman.looks import Looks
from agent.methods.kalman.packed import Packed
from agent.methods.kalman.reporting import Report, report
from agent.methods.kalman.rungs import Folds
from agent.methods.kalman.signals import Signals

_MOST_IN_LOOKS = 48_000  # numbers on one rung at a time, which bounds the memory


@dataclass
class Stretch:
    """Of a block's samples, from `start`. Its arrays, of (sections, samples, ...), are filled in as it is decided."""

    start: int
    length: int  # it is cut short at a decision that changes how later samples are weighed, or which looks are spared
    clocks: Counts  # (sections,), at its start
    due: Mask  # for a look
    alarmed: Mask
    figures: Array  # of each look that was made
    reports: dict[int, dict[int, list[Report]]]  # by the block's sample and by section, where they change
    changed: list[int] = field(default_factory=list)  # the sections whose ladders must follow a decision


class Decisions:
    """Of many sections. After changing a row's `faults`, have it `follow` them."""

    def __init__(self, designs: Sequence[KalmanDesign], learner: Learner, sums: Packed) -> None:
        self.faults, self.busy = [Faults(each) for each in designs], np.zeros(len(designs), bool)
        self._designs, self._learner, self._sums, self._thresholds = designs, learner, sums, Thresholds.of(designs)
        quarters, size = self._thresholds.ladder.scales[:, -1].round().astype(np.int64) // 4, sums.shape[-1] - 1
        self._review_every = np.clip(quarters, c.LOOK_EVERY, c.REVIEW_EVERY) // c.LOOK_EVERY * c.LOOK_EVERY
        self._most_looks = max(_MOST_IN_LOOKS // size**2, 1)
        self._held = np.zeros((len(designs), 1 + c.MOST_FAULTS, size), bool)  # all that stand, and then all but each
        self._at_rest = np.ones(len(designs), bool)
        self._doubted = np.zeros(len(designs), bool)  # in the last reports

    def follow(self, row: int) -> None:
        faults, held = self.faults[row], self._held[row]
        held[:], self.busy[row], self._at_rest[row] = False, faults.busy, faults.at_rest
        for place, fault in enumerate(faults.standing, 1):
            held[:, fault.hypothesis], held[place, fault.hypothesis] = True, False

    def reports(self, row: int, *, doubted: bool) -> list[Report]:
        faults, self._doubted[row] = self.faults[row], doubted
        shown = [*faults.shown(), *filter(None, [faults.upset])]
        doubted |= faults.upset is not None
        return [report(self._designs[row], each, doubted=doubted or faults.is_followed(each)) for each in shown]

    def tester(self, row: int) -> Callable[[Mask], ladder.Tests]:
        """Of the row's sums, with some hypotheses allowed for."""
        rows, limits = np.array([row]), self._thresholds.ladder
        sums, none = self._sums[rows], np.zeros((1, self._held.shape[2]))
        equations, trust = self._equations(rows, sums), ladder.trust_of(sums, limits.usual_weight[rows])
        return lambda free: limits.tests(rows, trust, equations.given(0 * rows, free[None]), none).row(0)

    def take(self, stretch: Stretch, folds: Folds, signals: Signals, conditions: Conditions) -> None:
        for glances, some in self._not_spared(stretch, folds, signals, conditions):
            if glances.times[0] >= stretch.start + stretch.length:
                break
            rows, sums = glances.rows, self._sums.unpacked(folds.sums[some])
            equations = self._equations(rows, sums)
            looks = Looks(self._thresholds.ladder, signals, conditions, glances, sums, equations, self._held[rows])
            stretch.figures[rows, folds.times[some]] = looks.figures
            if looks.tripped.any() or self.busy[rows].any():
                self._decide(stretch, looks, rows, folds.times[some], conditions.outside[rows, glances.times])

    def _equations(self, rows: Counts, sums: Array) -> ladder.Equations:
        shift = self._learner.shift[rows]
        return ladder.Equations(sums, self._learner.model_errors(rows), np.stack([0 * shift, shift], axis=1))

    def _not_spared(
        self, stretch: Stretch, folds: Folds, signals: Signals, conditions: Conditions
    ) -> list[tuple[Glances, Counts]]:
        """The looks that are needed, with their folds, in batches by time. The others are no longer due."""
        if not len(some := np.flatnonzero(stretch.due[folds.rows, folds.times])):
            return []
        rows, times = folds.rows[some], folds.times[some]
        at = rows, stretch.start + times
        glances = Glances.at(
            *at, self._thresholds, signals, conditions.by_hypothesis(at, len(self._designs[0].suspects))
        )
        review = (stretch.clocks[rows] + conditions.turn[rows] + times) % self._review_every[rows] == 0
        same_doubt = (conditions.outside[at] == self._doubted[rows]) | ~self.busy[rows]
        if (spared := glances.quiet & self._at_rest[rows] & signals.calm[at] & same_doubt & ~review).any():
            standing = np.where(self.busy[rows], self._held[rows, 0].argmax(axis=1), -1)
            sums = folds.sums if len(some) == len(folds.sums) else folds.sums[some]
            spared &= ladder_is_quiet(self._thresholds.ladder, self._sums, rows, sums, standing)
            stretch.due[rows, times] = ~spared
        needed = np.flatnonzero(~spared)
        needed = needed[np.argsort(times[needed], kind="stable")]
        batches = (needed[first : first + self._most_looks] for first in range(0, len(needed), self._most_looks))
        return [(glances.part(each), some[each]) for each in batches]

    def _decide(self, stretch: Stretch, looks: Looks, rows: Counts, times: Counts, outside: Mask) -> None:
        by_look = zip(rows.tolist(), times.tolist(), looks.tripped.tolist(), outside.tolist(), strict=True)
        for index, (row, time, tripped, doubted) in enumerate(by_look):
            if time < stretch.length and (tripped or self.busy[row]):
                faults, rested, was_doubted = self.faults[row], self._at_rest[row], self._doubted[row]
                before = faults.hypotheses
                faults.decide(looks.look(index, stretch.clocks.item(row) + time))
                stretch.alarmed[row, time:] = self.busy[row] = faults.busy
                self._at_rest[row] = faults.at_rest
                stretch.reports.setdefault(stretch.start + time, {})[row] = self.reports(row, doubted=doubted)
                if faults.forget or faults.pause_until or before != faults.hypotheses:
                    stretch.changed.append(row)
                    stretch.length = time + 1
                elif rested != self._at_rest[row] or (rested and was_doubted != doubted):
                    stretch.length = time + 1
