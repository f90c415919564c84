"""Runs the ladder of many sections over a block of signals, and takes each decision when it is due.

A stretch of samples is worked out at once, on the guess that no decision in it will change how later samples are
weighed. It is cut short where one does. So the verdicts do not depend on how the samples come in blocks.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Counts, Kind, Mask
from agent.diagnosis.recurrences import any_tag, held
from agent.diagnosis.theory.normal_equations import eliminate
from agent.methods.kalman import constants as c
from agent.methods.kalman import ladder
from agent.methods.kalman.conditions import Conditions
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.faults import Faults
from agent.methods.kalman.glances import Glances, Thresholds, ladder_is_quiet
from agent.methods.kalman.learning import Learner
from agent.methods.kalman.looks import Looks
from agent.methods.kalman.regimes import Evidence, weigh
from agent.methods.kalman.reporting import Report, report
from agent.methods.kalman.rungs import MISFIT, SYSTEM, Folds, Rungs, noted
from agent.methods.kalman.signals import Signals

_AFTER_A_CUT = 16  # samples in a stretch
_MOST_IN_A_STRETCH, _MOST_IN_LOOKS = 700_000, 48_000  # numbers on one rung at a time, which bound the memory
_LEAST_GAIN = -0.75  # correcting for less would only amplify noise


class Seen(NamedTuple):
    """Arrays are (sections, samples, ...)."""

    expected: Array  # (..., tags), standardised
    sensitivity: Array  # (..., tags): the share of its information that the missing tags leave
    figures: Array  # (..., 1 + tags): the score, and the factor on each tag's smallest detectable error
    reports: dict[int, dict[int, list[Report]]]  # by sample and section, where they change


class _Weighed(NamedTuple):
    """A stretch of samples. Arrays are (sections, samples, ...)."""

    evidence: Evidence
    features: Array  # (..., regimes, features), less the errors that stand or are taken as normal
    true: Array  # (..., tags): the readings, less any error that is known or plain
    levels: Array  # (..., tags): the offset that a unit gain error makes
    notes: Array  # for the ladder


class Tracker:
    """`state`, `sums`, `learner`, `gone_back` and `faults` carry over. `settle` them before use."""

    def __init__(self, designs: Sequence[KalmanDesign]) -> None:
        self.designs, self.learner, self.faults = designs, Learner(designs), [Faults(each) for each in designs]
        count, self._outputs = len(designs), len(designs[0].roles.outputs)
        self._tags, self._suspects = len(designs[0].roles.tags), len(designs[0].suspects)
        self._thresholds, size = Thresholds.of(designs), self._suspects + self._tags
        self._horizon = self._thresholds.ladder.scales[:, -1].round().astype(np.int64)
        self._review_every = np.clip(self._horizon // 4, c.LOOK_EVERY, c.REVIEW_EVERY) // c.LOOK_EVERY * c.LOOK_EVERY
        self._rungs = Rungs(self._thresholds.ladder.scales, self._outputs, self._suspects, self._tags)
        self.sums = self._rungs.sums
        self._longest = max(_MOST_IN_A_STRETCH // (count * size**2), _AFTER_A_CUT)
        self._most_looks = max(_MOST_IN_LOOKS // size**2, 1)
        self._turn = np.zeros(count, np.int64)
        self._at_rest = np.ones(count, bool)
        self._doubted = np.zeros(count, bool)  # at the last decision
        self.zero = np.array([each.tags.centre / each.tags.scale for each in designs])
        self._level_unit = np.hypot(1, self.zero)
        self._held = np.zeros((count, 1 + c.MOST_FAULTS, size), bool)  # all that stand, and then all but each
        self._normal = np.zeros((count, size))  # the corrections for what is accepted
        self.gone_back = np.zeros((count, size))  # by hypothesis: how far what is accepted has since moved by itself
        self._busy = np.zeros(count, bool)
        self.state: dict[str, np.ndarray] = {
            "clock": np.zeros(count, np.int64),
            "paused_until": np.zeros(count, np.int64),
            "corrections": np.zeros((count, size)),  # of the standing faults: offsets, then shares of the reading
            "accepted": np.zeros((count, size)),  # by hypothesis: the errors that a person has found to be right
            "levels": np.ones((count, size)),  # at the last sample
            "figures": np.hstack([np.zeros((count, 1)), np.ones((count, self._tags))]),  # at the last look
        }

    def run(self, signals: Signals, conditions: Conditions) -> Seen:
        sections, samples, tags = shape = signals.readings.shape
        seen = Seen(np.empty(shape), np.empty(shape), np.empty((sections, samples, 1 + tags)), {})
        if (moved := conditions.turn != self._turn).any():
            self.settle(np.flatnonzero(moved))
            self._turn[:] = conditions.turn
        start, length = 0, self._longest
        while start < samples:
            to_horizon = int((self._horizon - (self.state["clock"] + self._turn) % self._horizon).min())
            part = slice(start, min(start + length, start + to_horizon, samples))
            start += self._run_stretch(signals, conditions, seen, part)
            length = min(2 * length, self._longest) if start == part.stop else _AFTER_A_CUT
        return seen

    def settle(self, rows: Counts) -> None:
        self._rungs.settle(rows)
        self.learner.settle(rows)

    def tester(self, row: int) -> Callable[[Mask], ladder.Tests]:
        """Of the present evidence, with some hypotheses allowed for."""
        rows, limits = np.array([row]), self._thresholds.ladder
        self._rungs.settle(rows)
        sums, none = self.sums[rows], np.zeros((1, self._held.shape[2]))
        equations, trust = self._equations(rows, sums), ladder.trust_of(sums, limits.usual_weight[rows])
        return lambda free: limits.tests(rows, trust, equations.given(0 * rows, free[None]), none).row(0)

    def accept(self, row: int, errors: Array, shift: Array) -> None:
        """Takes the `errors`, by hypothesis, as normal, and this much of the learned model's `shift` from the first."""
        self.state["accepted"][row] += errors
        self.state["accepted"][row, : self._tags] += shift
        self.learner.give_up(row, shift)
        self._rungs.settle(np.array([row]))
        (sums := self.sums[row])[MISFIT] = 0
        self.sums[row] = sums

    def install(self, row: int) -> None:
        """Has the ladder follow what has been decided."""
        self._rungs.settle(np.array([row]))
        faults, held = self.faults[row], self._held[row]
        if faults.gone_back:
            (hypothesis, error, shift), faults.gone_back = faults.gone_back, None
            unit = np.eye(held.shape[1])[hypothesis]
            self.accept(row, error * unit, shift * unit[: self._tags])
            self.gone_back[row, hypothesis] += error + shift
            faults.room[:, hypothesis] -= error + shift
        self._normal[row] = self._as_corrections(row, self.state["accepted"][row])
        sums = self.sums[row : row + 1]
        if faults.pause_until:
            self.state["paused_until"][row], sums[:] = faults.pause_until, 0
        eliminate(sums[SYSTEM], np.isin(np.arange(held.shape[1]) % self._suspects, faults.forget)[None])
        self.sums[row], faults.forget, faults.pause_until = sums[0], [], 0
        held[:], errors = False, np.zeros(held.shape[1])
        for place, fault in enumerate(faults.standing, 1):
            held[:, fault.hypothesis], held[place, fault.hypothesis] = True, False
            errors[fault.hypothesis] = fault.size * (fault.kind != Kind.NOISE)
        self.state["corrections"][row], self._busy[row] = self._as_corrections(row, errors), faults.busy
        self._at_rest[row] = faults.at_rest

    def resume(self, row: int) -> None:
        """After its state has been restored."""
        corrections = self.state["corrections"][row].copy()
        self.install(row)
        self.state["corrections"][row] = corrections
        self.learner.renew(np.array([row]))

    def reports(self, row: int, *, doubted: bool) -> list[Report]:
        faults, self._doubted[row] = self.faults[row], doubted
        shown = [*faults.shown(), *filter(None, [faults.upset])]
        doubted |= faults.upset is not None
        return [report(self.designs[row], each, doubted=doubted or faults.is_followed(each)) for each in shown]

    def _as_corrections(self, row: int, errors: Array) -> Array:
        """From errors by hypothesis, to offsets and then shares of the reading."""
        gains = np.maximum(errors[self._suspects :] / self._level_unit[row], _LEAST_GAIN)
        return np.concatenate([errors[: self._suspects], gains / (1 + gains)])

    def _equations(self, rows: Counts, sums: Array) -> ladder.Equations:
        shift = self.learner.shift[rows]
        return ladder.Equations(sums, self.learner.model_errors(rows), np.stack([0 * shift, shift], axis=1))

    def _weigh(self, signals: Signals, seen: Seen, part: slice) -> _Weighed:
        readings, tags, zero = signals.readings[:, part], self._tags, self.zero[:, None]

        offsets, gains = np.hsplit(self.state["corrections"] + self._normal, [self._suspects])
        offsets[:, :tags] += self.learner.state["baseline"]
        gain_errors = gains[:, None] * (readings + zero) if gains.any() else None
        features = self.learner.corrected(signals.features[:, part], offsets, gain_errors)
        standing = np.repeat(self.state["corrections"][:, None, : self._suspects], readings.shape[1], axis=1)
        if (gains := self.state["corrections"][:, None, self._suspects :]).any():
            standing[..., :tags] += gains * (readings + zero)
        presence, still = signals.presence[:, part], signals.still[:, part]
        missing = signals.missing[:, part] & (presence > 0)[..., None]  # gaps are dear, and a blind sample is not used
        evidence = weigh(self.learner.mixture, features, missing, still, self._outputs)
        corrected = readings - standing[..., :tags]
        seen.expected[:, part] = corrected - evidence.excess[..., :tags]
        seen.sensitivity[:, part] = evidence.sensitivity[..., :tags]
        true, known = evidence.true(corrected), self.learner.state["range"]
        levels = (true + zero) / self._level_unit[:, None]
        beyond = true - np.minimum(np.maximum(true, known[:, :1]), known[:, 1:])
        counts = np.arange(readings.shape[1]) >= (self.state["paused_until"] - self.state["clock"])[:, None]
        return _Weighed(evidence, features, true, levels, noted(evidence, standing, levels, beyond, presence * counts))

    def _run_stretch(self, signals: Signals, conditions: Conditions, seen: Seen, part: slice) -> int:
        """Gives the number of samples that it has taken."""
        state, weighed, end = self.state, self._weigh(signals, seen, part), part.stop - part.start
        regular = ((state["clock"] + self._turn)[:, None] + np.arange(end)) % c.LOOK_EVERY == 0
        due = (regular | signals.stirred[:, part]) & (signals.presence[:, part] > 0)
        folds = self._rungs.fold(weighed.notes, regular | due)
        figures, alarmed = np.empty((end, len(due), 1 + self._tags)), np.repeat(self._busy[:, None], end, axis=1)
        changed: list[int] = []
        for glances, some in self._not_spared(folds, due, signals, conditions, part.start):
            if glances.times[0] >= part.start + end:
                break
            rows, sums = glances.rows, self.sums.unpacked(folds.sums[some])
            equations = self._equations(rows, sums)
            looks = Looks(self._thresholds.ladder, signals, conditions, glances, sums, equations, self._held[rows])
            figures[glances.times - part.start, rows] = looks.figures
            if looks.tripped.any() or self._busy[rows].any():
                cut, end = self._decide(looks, glances, conditions, seen, slice(part.start, part.start + end), alarmed)
                changed += cut

        figures = held(figures[:end], due.T[:end, :, None], state["figures"])
        seen.figures[:, part.start : part.start + end], state["figures"][:] = figures.swapaxes(0, 1), figures[-1]
        self._rungs.keep(folds, end)
        state["levels"][:, self._suspects :] = weighed.levels[:, end - 1]
        state["clock"] += end
        self._collect(signals, slice(part.start, part.start + end), weighed, alarmed[:, :end], regular[:, :end])
        ended = np.flatnonzero((state["clock"] + self._turn) % self._horizon == 0)
        for row in {*changed, *ended[self._busy[ended]].tolist()}:
            self.install(row)
        if len(ended := ended[conditions.learning[ended]]):
            self.settle(ended)
            self.learner.end_horizon(ended, self.sums[ended, -1])
        return int(end)

    def _not_spared(
        self, folds: Folds, due: Mask, signals: Signals, conditions: Conditions, start: int
    ) -> list[tuple[Glances, Counts]]:
        """The looks that are `due` and needed, with their folds, in batches by time. The others leave `due`."""
        if not len(some := np.flatnonzero(due[folds.rows, folds.times])):
            return []
        at = rows, _ = folds.rows[some], start + folds.times[some]
        glances = Glances.at(*at, self._thresholds, signals, conditions.by_hypothesis(at, self._suspects))
        review = (self.state["clock"][rows] + self._turn[rows] + folds.times[some]) % self._review_every[rows] == 0
        same_doubt = (conditions.outside[at] == self._doubted[rows]) | ~self._busy[rows]
        if (spared := glances.quiet & self._at_rest[rows] & signals.calm[at] & same_doubt & ~review).any():
            standing = np.where(self._busy[rows], self._held[rows, 0].argmax(axis=1), -1)
            sums = folds.sums if len(some) == len(folds.sums) else folds.sums[some]
            spared &= ladder_is_quiet(self._thresholds.ladder, self.sums, rows, sums, standing)
            due[rows, folds.times[some]] = ~spared
        needed = np.flatnonzero(~spared)
        needed = needed[np.argsort(glances.times[needed], kind="stable")]
        batches = (needed[first : first + self._most_looks] for first in range(0, len(needed), self._most_looks))
        return [(glances.part(each), some[each]) for each in batches]

    def _decide(
        self,
        looks: Looks,
        glances: Glances,
        conditions: Conditions,
        seen: Seen,
        part: slice,
        alarmed: Mask,
    ) -> tuple[list[int], int]:
        """Gives the sections whose ladders must follow a decision, and the length of the stretch up to it."""
        rows, times = glances.rows, glances.times - part.start
        changed, end, clocks = list[int](), part.stop - part.start, self.state["clock"][rows] + times
        columns = times, rows, clocks, looks.tripped, conditions.outside[rows, glances.times]
        for index, (time, row, clock, tripped, doubted) in enumerate(
            zip(*(each.tolist() for each in columns), strict=True)
        ):
            if time < end and (tripped or self._busy[row]):
                faults, rested, was_doubted = self.faults[row], self._at_rest[row], self._doubted[row]
                before = faults.hypotheses
                faults.decide(looks.look(index, clock))
                alarmed[row, time:] = self._busy[row] = faults.busy
                self._at_rest[row] = faults.at_rest
                seen.reports.setdefault(part.start + time, {})[row] = self.reports(row, doubted=doubted)
                if faults.forget or faults.pause_until or before != faults.hypotheses:
                    changed, end = [*changed, row], time + 1
                elif rested != faults.at_rest or (rested and was_doubted != doubted):
                    end = time + 1  # other looks are spared from here on
        return changed, end

    def _collect(self, signals: Signals, part: slice, weighed: _Weighed, alarmed: Mask, regular: Mask) -> None:
        sound = (signals.presence[:, part] > 0.5) & ~any_tag(signals.missing[:, part]) & ~alarmed
        taken, due = np.s_[:, : alarmed.shape[1]], np.flatnonzero(regular.any(axis=1))
        evidence = Evidence._make(each[taken] for each in weighed.evidence)
        self.learner.collect(weighed.features[taken], weighed.true[taken], evidence, sound, alarmed, due)
