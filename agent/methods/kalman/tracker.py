"""Runs the ladder of many sections over a block of signals, and takes each decision when it is due.

A stretch of samples is worked out at once, on the guess that no decision in it will change how later samples are
weighed. It is cut short where one does. So the verdicts do not depend on how the samples come in blocks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Kind, Mask
from agent.diagnosis.theory.normal_equations import eliminate
from agent.methods.kalman import constants as c
from agent.methods.kalman import ladder
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.faults import Faults
from agent.methods.kalman.learning import Learner
from agent.methods.kalman.looks import Conditions, Looks, Thresholds
from agent.methods.kalman.regimes import Evidence, weigh
from agent.methods.kalman.reporting import Report, report
from agent.methods.kalman.signals import Signals

_STRETCH = 16, 256  # samples: just after a cut, and at most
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
    normal: Array  # (..., suspects): the errors that are taken as normal
    true: Array  # (..., tags): the readings, less any error that is known or plain
    levels: Array  # (..., hypotheses): the offset that a unit of each makes
    added: Array  # to the ladder's sums


class Tracker:
    """`state`, `learner.state`, `gone_back` and `faults` are all that carries over."""

    def __init__(self, designs: Sequence[KalmanDesign]) -> None:
        self.designs, self.learner, self.faults = designs, Learner(designs), [Faults(each) for each in designs]
        count, self._outputs = len(designs), len(designs[0].roles.outputs)
        self._tags, self._suspects = len(designs[0].roles.tags), len(designs[0].suspects)
        self._thresholds, size = Thresholds.of(designs), self._suspects + self._tags
        self._horizon = self._thresholds.ladder.scales[:, -1].round().astype(np.int64)
        self.zero = np.array([each.tags.centre / each.tags.scale for each in designs])
        self._held = np.zeros((count, 1 + c.MOST_FAULTS, size), bool)  # all that stand, and then all but each
        self._normal = np.zeros((count, size))  # the corrections for what is accepted
        self.gone_back = np.zeros((count, size))  # by hypothesis: how far what is accepted has since moved by itself
        self._busy = np.zeros(count, bool)
        self.state: dict[str, np.ndarray] = {
            "clock": np.zeros(count, np.int64),
            "paused_until": np.zeros(count, np.int64),
            "sums": np.zeros((count, c.RUNGS, size + 2, size + 1)),
            "corrections": np.zeros((count, size)),  # of the standing faults: offsets, then shares of the reading
            "accepted": np.zeros((count, size)),  # by hypothesis: the errors that a person has found to be right
            "levels": np.ones((count, size)),  # at the last sample
            "figures": np.hstack([np.zeros((count, 1)), np.ones((count, self._tags))]),  # at the last look
        }

    def run(self, signals: Signals, conditions: Conditions) -> Seen:
        sections, samples, tags = shape = signals.readings.shape
        seen = Seen(np.empty(shape), np.empty(shape), np.empty((sections, samples, 1 + tags)), {})
        start, length = 0, _STRETCH[1]
        while start < samples:
            to_horizon = int((self._horizon - self.state["clock"] % self._horizon).min())
            part = slice(start, min(start + length, start + to_horizon, samples))
            start += self._run_stretch(signals, conditions, seen, part)
            length = min(2 * length, _STRETCH[1]) if start == part.stop else _STRETCH[0]
        return seen

    def tests(self, row: int, free: Mask) -> ladder.Tests:
        """Of the present evidence, with the `free` hypotheses allowed for. It changes nothing."""
        rows = np.array([row])
        sums, none = self.state["sums"][rows], np.zeros((1, len(free)))
        return self._thresholds.ladder.tests(rows, sums, self._systems(rows, sums), free[None], none).row(0)

    def accept(self, row: int, errors: Array, shift: Array) -> None:
        """Takes the `errors`, by hypothesis, as normal, and this much of the learned model's `shift` from the first."""
        self.state["accepted"][row] += errors
        self.state["accepted"][row, : self._tags] += shift
        self.learner.give_up(row, shift)
        self.state["sums"][row][ladder.MISFIT] = 0

    def install(self, row: int) -> None:
        """Has the ladder follow what has been decided."""
        faults, held, sums = self.faults[row], self._held[row], self.state["sums"][row : row + 1]
        if faults.gone_back:
            (hypothesis, error, shift), faults.gone_back = faults.gone_back, None
            unit = np.eye(held.shape[1])[hypothesis]
            self.accept(row, error * unit, shift * unit[: self._tags])
            self.gone_back[row, hypothesis] += error + shift
            faults.room[:, hypothesis] -= error + shift
        self._normal[row] = self._as_corrections(row, self.state["accepted"][row])
        if faults.pause_until:
            self.state["paused_until"][row], sums[:] = faults.pause_until, 0
        eliminate(sums[ladder.SYSTEM], np.isin(np.arange(held.shape[1]) % self._suspects, faults.forget)[None])
        faults.forget, faults.pause_until = [], 0
        held[:], errors = False, np.zeros(held.shape[1])
        for place, fault in enumerate(faults.standing, 1):
            held[:, fault.hypothesis], held[place, fault.hypothesis] = True, False
            errors[fault.hypothesis] = fault.size * (fault.kind != Kind.NOISE)
        self.state["corrections"][row], self._busy[row] = self._as_corrections(row, errors), faults.busy

    def resume(self, row: int) -> None:
        """After its state has been restored."""
        corrections = self.state["corrections"][row].copy()
        self.install(row)
        self.state["corrections"][row] = corrections
        self.learner.renew(np.array([row]))

    def reports(self, row: int, *, doubted: bool) -> list[Report]:
        faults = self.faults[row]
        shown = [*faults.shown(), *filter(None, [faults.upset])]
        doubted |= faults.upset is not None
        return [report(self.designs[row], each, doubted=doubted or faults.is_followed(each)) for each in shown]

    def _as_corrections(self, row: int, errors: Array) -> Array:
        """From errors by hypothesis, to offsets and then shares of the reading."""
        gains = np.maximum(errors[self._suspects :] / np.hypot(1, self.zero[row]), _LEAST_GAIN)
        return np.concatenate([errors[: self._suspects], gains / (1 + gains)])

    def _systems(self, rows: np.ndarray, sums: Array) -> Array:
        shift = self.learner.shift[rows]
        return ladder.normal_equations(sums, self.learner.model_errors(rows), np.stack([0 * shift, shift], axis=1))

    def _weigh(self, signals: Signals, seen: Seen, part: slice) -> _Weighed:
        readings, tags, zero = signals.readings[:, part], self._tags, self.zero[:, None]

        def by_sample(corrections: Array) -> Array:
            errors = np.repeat(corrections[:, None, : self._suspects], readings.shape[1], axis=1)
            errors[..., :tags] += corrections[:, None, self._suspects :] * (readings + zero)
            return errors

        standing, normal = by_sample(self.state["corrections"]), by_sample(self._normal)
        normal[..., :tags] += self.learner.state["baseline"][:, None]
        features, missing, still = signals.features[:, part], signals.missing[:, part], signals.still[:, part]
        evidence = weigh(self.learner.mixture, features, standing + normal, missing, still, self._outputs)
        seen.expected[:, part] = readings - (standing + evidence.excess)[..., :tags]
        seen.sensitivity[:, part] = evidence.sensitivity[..., :tags]
        true = evidence.true(readings - standing[..., :tags])
        levels, known = (true + zero) / np.hypot(1, zero), self.learner.state["range"]
        beyond = true - np.clip(true, known[:, :1], known[:, 1:])
        counts = np.arange(readings.shape[1]) >= (self.state["paused_until"] - self.state["clock"])[:, None]
        added = ladder.contributions(evidence, standing, levels, beyond, signals.presence[:, part] * counts)
        return _Weighed(evidence, normal, true, np.concatenate([np.ones_like(standing), levels], axis=2), added)

    def _run_stretch(self, signals: Signals, conditions: Conditions, seen: Seen, part: slice) -> int:
        """Gives the number of samples that it has taken."""
        state, weighed, end = self.state, self._weigh(signals, seen, part), part.stop - part.start
        clocks = state["clock"][:, None] + np.arange(end)
        due = (clocks % c.LOOK_EVERY == 0) | signals.stirred[:, part] | signals.bursts[:, part].any(axis=2)
        due &= signals.presence[:, part] > 0
        times, rows = due.T.nonzero()
        moments, places = np.unique(np.append(times, end - 1), return_inverse=True)
        sums = ladder.faded(state["sums"], weighed.added, self._thresholds.ladder.scales, moments)
        figures, alarmed = np.empty((*due.shape, 1 + self._tags)), np.repeat(self._busy[:, None], end, axis=1)
        changed: list[int] = []
        if len(rows):
            own, at = sums[rows, places[:-1]], (rows, part.start + times)
            looks = Looks(self._thresholds, signals, conditions, at, own, self._systems(rows, own), self._held[rows])
            figures[rows, times] = looks.figures
            for index, (time, row) in enumerate(zip(times.tolist(), rows.tolist(), strict=True)):
                if time < end and (looks.tripped[index] or self._busy[row]):
                    faults, before = self.faults[row], self.faults[row].hypotheses
                    faults.decide(looks.look(index, int(clocks[row, time])))
                    alarmed[row, time:] = self._busy[row] = faults.busy
                    doubted = bool(conditions.outside[row, part.start + time])
                    seen.reports.setdefault(part.start + time, {})[row] = self.reports(row, doubted=doubted)
                    if faults.forget or faults.pause_until or before != faults.hypotheses:
                        changed, end = [*changed, row], time + 1

        last = np.maximum.accumulate(np.where(due[:, :end], np.arange(end), -1), axis=1)
        figures = np.where(last[..., None] < 0, state["figures"][:, None], figures[np.arange(len(due))[:, None], last])
        seen.figures[:, part.start : part.start + end], state["figures"][:] = figures, figures[:, -1]
        state["sums"][:], state["levels"][:] = sums[:, np.searchsorted(moments, end - 1)], weighed.levels[:, end - 1]
        state["clock"] += end
        self._collect(signals, slice(part.start, part.start + end), weighed, alarmed[:, :end])
        ended = np.flatnonzero(state["clock"] % self._horizon == 0)
        for row in {*changed, *ended[self._busy[ended]].tolist()}:
            self.install(row)
        if len(ended := ended[conditions.learning[ended]]):
            self.learner.end_horizon(ended, state["sums"][ended, -1])
        return int(end)

    def _collect(self, signals: Signals, part: slice, weighed: _Weighed, alarmed: Mask) -> None:
        sound = (signals.presence[:, part] > 0.5) & ~signals.missing[:, part].any(axis=2) & ~alarmed
        taken = np.s_[:, : alarmed.shape[1]]
        evidence = Evidence._make(each[taken] for each in weighed.evidence)
        self.learner.collect(
            signals.features[:, part], weighed.normal[taken], weighed.true[taken], evidence, sound, alarmed
        )
