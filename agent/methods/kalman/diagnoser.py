"""The default diagnoser: screens readings, advances the monitor, and investigates the sections that trip."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from agent.diagnosis.arrays import stack
from agent.diagnosis.certainty import certainty_of
from agent.diagnosis.interface import Array, Finding, Kind, Mask, Sample, State, Verdicts
from agent.diagnosis.screening import BRIEF_GAP, Screen
from agent.methods.kalman.case import Case, Explanation, Settled
from agent.methods.kalman.design import LOW_GAIN, KalmanDesign
from agent.methods.kalman.evidence import AGES, Evidence, evidence_for
from agent.methods.kalman.investigation import Investigator
from agent.methods.kalman.monitor import FULL_MEMORY, Monitor
from agent.methods.kalman.standing import LEVEL

_USEFUL_SENSITIVITY = 0.15  # of a tag's usual sensitivity; with less, it counts as unchecked
_RECALLED_ODDS = -3.0  # log odds of every other suspect against one that is taken over unsettled
_EXTRAPOLATING = 0.5  # standard deviations outside the training range
_DEAD_BEYOND = 10.0  # standard deviations outside the training range


class KalmanDiagnoser:
    def __init__(self, designs: Sequence[KalmanDesign]) -> None:
        self._designs = designs
        self._screen, self._monitor = (
            Screen([design.habits for design in designs], len(designs[0].roles.tags)),
            Monitor(designs),
        )
        self._cases = [Case() for _ in designs]
        self._tags = len(designs[0].roles.tags)
        self._bias = np.zeros_like(self._screen.centre)
        self._busy, self._undecided = np.zeros((2, len(designs)), bool)
        # Holding the tables keeps them from being built again: each sample, or for each of a run of spikes.
        self._in_use: dict[int, Evidence] = {}
        self._recent: deque[Evidence] = deque(maxlen=4)
        self._ignored = np.zeros_like(self._bias, bool)
        self._spoilt = np.zeros_like(self._ignored)  # absent for long enough to have spoilt the evidence
        self._unchecked = stack([~design.tests.directions.any(axis=(0, 2)) for design in designs], bool)

    def step(self, sample: Sample) -> Verdicts:
        screen, monitor = self._screen, self._monitor
        values, out_of_range = sample.values, sample.out_of_range
        if declared := len(self._designs[0].faults):
            padding = (0, 0), (0, declared)
            values, out_of_range = np.pad(values, padding), np.pad(out_of_range, padding)
        screen.update(values, out_of_range, sample.suspended)
        if gaps := screen.doubted_for.any() or self._ignored.any():
            self._spoilt |= screen.absent_for > BRIEF_GAP
            for row in np.flatnonzero(((screen.doubted_for > 0) != self._ignored).any(axis=1)).tolist():
                self._change_ignored(row)
        monitor.advance(screen.readings - self._bias, screen.missing)

        blind, outputs = self._unchecked.all(axis=1), monitor.outputs
        watching = ~(blind | sample.suspended) & (monitor.age > monitor.warm_up)
        state = watching.astype(np.int8)  # OK is 1 and STARTING is 0
        paused = sample.suspended
        if gaps:
            state[blind & screen.missing.any(axis=1)] = State.NO_DATA.value
            paused = paused | (blind & (screen.absent_for > BRIEF_GAP).any(axis=1))
        state[sample.suspended] = State.SUSPENDED.value
        score = monitor.ratios.max(axis=1) * watching
        expected = np.full((len(state), self._tags), np.nan, order="F")
        standard = monitor.last[:, :outputs] - monitor.residuals[:, LOW_GAIN]
        expected[:, :outputs] = screen.centre[:, :outputs] + screen.scale[:, :outputs] * standard
        spikes = screen.spiked & watching[:, None]
        spikes[:, :outputs] = False  # the filters judge those better
        self._undecided.fill(False)
        findings = self._findings(watching, score, sample.suspended, spikes)
        state[self._undecided] = State.NO_DATA.value
        for row in findings:
            state[row] = State.FAULT
        if paused.any():
            self._restart(paused)

        return Verdicts(
            state=state,
            findings=findings,
            score=score,
            expected=expected,
            unchecked=self._unchecked[:, : self._tags] | (self._undecided | ~watching)[:, None],
            spikes=spikes[:, : self._tags],
            extrapolating=watching & ((monitor.excess[:, outputs:] > _EXTRAPOLATING).any(axis=1) | self._undecided),
        )

    def _findings(self, watching: Mask, score: Array, suspended: Mask, spikes: Mask) -> dict[int, tuple[Finding, ...]]:
        """The only loop over sections, and only over those that give cause."""
        screen, monitor = self._screen, self._monitor
        screen.leap_left *= watching[:, None]
        hinted = ((screen.leap_left[:, monitor.outputs :] > 0) | (monitor.slopes != 0)).any(axis=1)
        dead = ((screen.broken_for > 0) | screen.frozen).any(axis=1)
        findings = {}
        rows = ((watching & (self._busy | (score > 1) | hinted)) | (dead & ~suspended)).nonzero()[0].tolist()
        self._in_use = {row: self._in_use[row] for row in rows if row in self._in_use}
        for row in rows:
            faults = self._dead_instruments(row) if dead[row] else []
            if watching[row]:
                faults += self._investigate(row, spikes)
            if faults:
                findings[row] = tuple(self._finding(row, fault) for fault in faults)
        return findings

    def save(self, section: int) -> dict[str, Any]:
        """What can no longer matter is levelled, so that sections that will act alike are saved alike."""
        screen = {name: getattr(self._screen, name)[section].tolist() for name in Screen.SAVED}
        screen["leap"] = np.where(screen["leap_left"], screen["leap"], 0.0).tolist()
        monitor = {name: getattr(self._monitor, name)[section].tolist() for name in Monitor.SAVED}
        monitor["age"] = min(monitor["age"], int(self._monitor.warm_up[section] + AGES.max()) + 1)
        monitor["remembered"] = min(monitor["remembered"], FULL_MEMORY)
        return {
            "screen": screen,
            "monitor": monitor,
            "filters": self._monitor.filters.state(section).tolist(),
            "history": self._monitor.history(section).tolist(),
            "spoilt": self._spoilt[section].tolist(),
            "case": self._cases[section].to_data(),
        }

    def restore(self, section: int, saved: Mapping[str, Any]) -> None:
        for part, key in ((self._screen, "screen"), (self._monitor, "monitor")):
            for name in part.SAVED:
                getattr(part, name)[section] = saved[key][name]
        self._spoilt[section] = False
        self._change_ignored(section)
        self._spoilt[section] = saved["spoilt"]
        self._monitor.filters.state(section)[:] = saved["filters"]
        self._monitor.set_history(section, np.array(saved["history"]))
        self._cases[section] = Case.from_data(saved["case"])
        self._note_case(section)

    def recall(self, section: int, saved: Mapping[str, Any], standing: Sequence[Finding]) -> None:
        for name in Screen.SAVED:
            getattr(self._screen, name)[section] = saved["screen"][name]
        self._cases[section] = Case.from_data(saved["case"])
        self._note_case(section)
        self._restart(np.arange(len(self._cases)) == section)
        for finding in standing:
            if finding.kind in (Kind.BIAS, Kind.DRIFT, Kind.PROCESS) and np.isfinite(finding.size + finding.size_error):
                self._settle(section, finding)
        self._note_case(section)

    def _settle(self, row: int, finding: Finding) -> None:
        """The evidence for a fault still being looked into goes with the filter, so its estimate has to stand."""
        names = self._designs[row].suspects
        suspects = [names.index(name) for name in finding.suspects]
        tag, scale = suspects[0], float(self._screen.scale[row, suspects[0]])
        size, variance = finding.size / scale * (-1 if tag >= self._tags else 1), (finding.size_error / scale) ** 2
        kind = Kind.BIAS if finding.kind == Kind.PROCESS else finding.kind
        fault = Explanation(suspects, list(finding.probabilities), kind, finding.age, size, variance)
        log_odds = [0.0 if other == tag else _RECALLED_ODDS for other in range(len(names))]
        self._cases[row].settled.setdefault(tag, Settled(fault, size, variance, log_odds))

    def _change_ignored(self, row: int) -> None:
        ignored = self._screen.doubted_for[row] > 0
        if (self._spoilt[row] & ~ignored).any():
            self._monitor.forget(row)
        self._spoilt[row] &= ignored
        self._ignored[row] = ignored
        self._monitor.ignore(row, np.flatnonzero(ignored).tolist())
        self._unchecked[row] = ignored | (self._monitor.sensitivity(row) < _USEFUL_SENSITIVITY)

    def _restart(self, rows: Mask) -> None:
        """Warm up afresh from the next sample. Settled faults stay: a pause mends no instrument."""
        self._monitor.age[rows] = self._screen.doubted_for[rows] = 0
        for row in np.flatnonzero(rows & self._busy).tolist():
            self._cases[row].close()

    def _investigate(self, row: int, spikes: Mask) -> list[Explanation]:
        ignored = tuple(np.flatnonzero(self._ignored[row]).tolist())
        evidence = evidence_for(self._designs[row], ignored)
        self._in_use[row] = evidence
        if evidence not in self._recent:
            self._recent.append(evidence)
        investigator = Investigator(
            self._cases[row], self._monitor, row, evidence, self._screen.hints(row, self._monitor.outputs)
        )
        faults = investigator.faults()
        self._undecided[row] = investigator.undecided
        if investigator.spike is not None and investigator.spike < self._monitor.outputs:
            spikes[row, investigator.spike] = True
        self._note_case(row)
        dead = (self._screen.broken_for[row] > 0) | self._screen.frozen[row]
        return [fault for fault in faults if not (fault.suspects and dead[fault.suspects[0]])]

    def _note_case(self, row: int) -> None:
        self._busy[row] = not self._cases[row].idle
        self._bias[row] = 0
        for tag, settled in self._cases[row].settled.items():
            self._bias[row, tag] = settled.size

    def _dead_instruments(self, row: int) -> list[Explanation]:
        screen = self._screen
        broken = [
            Explanation([tag], [1.0], Kind.BROKEN, int(screen.broken_for[row, tag]) - 1)
            for tag in np.flatnonzero(screen.broken_for[row]).tolist()
        ]
        return broken + [
            Explanation([tag], [1.0], Kind.FROZEN, 0) for tag in np.flatnonzero(screen.frozen[row]).tolist()
        ]

    def _finding(self, row: int, fault: Explanation) -> Finding:
        if not fault.suspects:
            return Finding.upset(fault.age)
        screen, design, tag = self._screen, self._designs[row], fault.suspects[0]
        kind, age, reading = fault.kind, fault.age, screen.readings[row, tag]
        if screen.steady[row, tag]:
            pinned = not design.habits.low[tag] - _DEAD_BEYOND < reading < design.habits.high[tag] + _DEAD_BEYOND
            kind, age = Kind.BROKEN if pinned else Kind.FROZEN, int(screen.steady_for[row, tag])
        size, error = fault.size, fault.variance**0.5
        truth = reading - size if kind != Kind.NOISE else np.nan
        if tag >= self._tags:
            kind, size, truth = Kind.PROCESS, size if kind == Kind.NOISE else -size, np.nan
        if screen.missing[row, tag]:
            estimated = tag < self._monitor.outputs and not self._unchecked[row].all()
            reach = np.linalg.norm(design.tests.level_whitening @ self._monitor.steady[row, LEVEL, tag])
            truth, error = (self._monitor.last[row, tag], 1 / reach) if estimated and reach else (np.nan, np.nan)
        scale = screen.scale[row, tag]
        return Finding(
            suspects=tuple(design.suspects[suspect] for suspect in fault.suspects),
            probabilities=tuple(fault.probabilities),
            certainty=certainty_of(fault.probabilities[0]),
            kind=kind,
            age=age,
            size=float(size * scale),
            size_error=float(error * scale),
            corrected=float(screen.centre[row, tag] + truth * scale),
        )


DIAGNOSER = KalmanDiagnoser
