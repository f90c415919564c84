"""Runs the ladder of many sections over a block of signals, and has it follow what is decided.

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
from agent.methods.kalman.decisions import Decisions, Stretch
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.learning import Learner
from agent.methods.kalman.regimes import Evidence, weigh
from agent.methods.kalman.reporting import Report
from agent.methods.kalman.rungs import MISFIT, SYSTEM, Rungs, noted
from agent.methods.kalman.signals import Signals

_AFTER_A_CUT = 16  # samples in a stretch
_MOST_IN_A_STRETCH = 700_000  # numbers on one rung, which bounds the memory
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
        self.designs, self.learner = designs, Learner(designs)
        count, self._outputs = len(designs), len(designs[0].roles.outputs)
        self._tags, self._suspects = len(designs[0].roles.tags), len(designs[0].suspects)
        scales, size = np.array([each.ladder.scales for each in designs]), self._suspects + self._tags
        self._horizon = scales[:, -1].round().astype(np.int64)
        self._rungs = Rungs(scales, self._outputs, self._suspects, self._tags)
        self.decisions = Decisions(designs, self.learner, self._rungs.sums)
        self.sums, self.faults = self._rungs.sums, self.decisions.faults
        self._longest = max(_MOST_IN_A_STRETCH // (count * size**2), _AFTER_A_CUT)
        self._turn = np.zeros(count, np.int64)
        self.zero = np.array([each.tags.centre / each.tags.scale for each in designs])
        self._level_unit = np.hypot(1, self.zero)
        self._normal = np.zeros((count, size))  # the corrections for what is accepted
        self.gone_back = np.zeros((count, size))  # by hypothesis: how far what is accepted has since moved by itself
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
        self._rungs.settle(np.array([row]))
        return self.decisions.tester(row)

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
        faults, size = self.faults[row], self._suspects + self._tags
        if faults.gone_back:
            (hypothesis, error, shift), faults.gone_back = faults.gone_back, None
            unit = np.eye(size)[hypothesis]
            self.accept(row, error * unit, shift * unit[: self._tags])
            self.gone_back[row, hypothesis] += error + shift
            faults.room[:, hypothesis] -= error + shift
        self._normal[row] = self._as_corrections(row, self.state["accepted"][row])
        sums = self.sums[row : row + 1]
        if faults.pause_until:
            self.state["paused_until"][row], sums[:] = faults.pause_until, 0
        eliminate(sums[SYSTEM], np.isin(np.arange(size) % self._suspects, faults.forget)[None])
        self.sums[row], faults.forget, faults.pause_until = sums[0], [], 0
        errors = np.zeros(size)
        for fault in faults.standing:
            errors[fault.hypothesis] = fault.size * (fault.kind != Kind.NOISE)
        self.state["corrections"][row] = self._as_corrections(row, errors)
        self.decisions.follow(row)

    def resume(self, row: int) -> None:
        """After its state has been restored."""
        corrections = self.state["corrections"][row].copy()
        self.install(row)
        self.state["corrections"][row] = corrections
        self.learner.renew(np.array([row]))

    def _as_corrections(self, row: int, errors: Array) -> Array:
        """From errors by hypothesis, to offsets and then shares of the reading."""
        gains = np.maximum(errors[self._suspects :] / self._level_unit[row], _LEAST_GAIN)
        return np.concatenate([errors[: self._suspects], gains / (1 + gains)])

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
        alarmed, figures = np.repeat(self.decisions.busy[:, None], end, axis=1), np.empty((*due.shape, 1 + self._tags))
        stretch = Stretch(part.start, end, state["clock"], due, alarmed, figures, seen.reports)
        self.decisions.take(stretch, folds, signals, conditions)

        end = stretch.length
        figures = held(figures.swapaxes(0, 1)[:end], due.T[:end, :, None], state["figures"])
        seen.figures[:, part.start : part.start + end], state["figures"][:] = figures.swapaxes(0, 1), figures[-1]
        self._rungs.keep(folds, end)
        state["levels"][:, self._suspects :] = weighed.levels[:, end - 1]
        state["clock"] += end
        self._collect(signals, slice(part.start, part.start + end), weighed, alarmed[:, :end], regular[:, :end])
        ended = np.flatnonzero((state["clock"] + self._turn) % self._horizon == 0)
        for row in {*stretch.changed, *ended[self.decisions.busy[ended]].tolist()}:
            self.install(row)
        if len(ended := ended[conditions.learning[ended]]):
            self.settle(ended)
            self.learner.end_horizon(ended, self.sums[ended, -1])
        return int(end)

    def _collect(self, signals: Signals, part: slice, weighed: _Weighed, alarmed: Mask, regular: Mask) -> None:
        sound = (signals.presence[:, part] > 0.5) & ~any_tag(signals.missing[:, part]) & ~alarmed
        taken, due = np.s_[:, : alarmed.shape[1]], np.flatnonzero(regular.any(axis=1))
        evidence = Evidence._make(each[taken] for each in weighed.evidence)
        self.learner.collect(weighed.features[taken], weighed.true[taken], evidence, sound, alarmed, due)
