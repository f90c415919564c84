"""The default diagnoser. Runs the sections until each needs a decision, takes it, and runs on.

So the verdicts do not depend on how the samples are cut into blocks.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array, Finding, Sample, TagHealth, VerdictBlock, Verdicts
from agent.diagnosis.screening import WINDOW, Screen, ScreenedReadings
from agent.methods.kalman.constants import JUMP, RELEASE
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.findings import Report
from agent.methods.kalman.gaps import Gaps, Presence
from agent.methods.kalman.health import tag_health
from agent.methods.kalman.memory import SectionMemory
from agent.methods.kalman.monitor import Monitor
from agent.methods.kalman.review import Hints
from agent.methods.kalman.running import GAP, Progress, Triggers, run_sections
from agent.methods.kalman.section import SectionState
from agent.methods.kalman.verdicts import Decisions, Results, verdicts_of


class KalmanDiagnoser:
    """A `BlockDiagnoser` and a `HealthDiagnoser`."""

    def __init__(self, designs: Sequence[KalmanDesign]) -> None:
        self._tags, self._outputs = len(designs[0].roles.tags), len(designs[0].roles.outputs)
        self._screen = screen = Screen([each.tags for each in designs], self._tags)
        self._monitor = monitor = Monitor(designs)
        self._sections = [SectionState(SectionMemory(monitor, row, design)) for row, design in enumerate(designs)]
        shape = count, suspects = screen.centre.shape
        self._gaps = Gaps(np.zeros(shape, np.int64), np.zeros(shape, np.int64), np.zeros(shape, bool))
        self._presence = Presence._make([*np.zeros((4, *shape), bool), *np.zeros((5, count), bool)])
        # With several regimes, an input that jumps starts a transient that no model follows closely.
        several_regimes = len(designs[0].bank.filters) > 1
        jump = np.array([JUMP * each.tags.usual_jump for each in designs]) + (np.inf if several_regimes else 0)
        clock, period, keys = np.zeros((3, count), np.int64)
        at_zero, dead, unchecked, stuck = np.zeros((4, *shape), bool)
        zero = -screen.centre / screen.scale
        sparse = monitor.filters.sparse
        self._triggers = Triggers(
            clock, np.full(count, WINDOW), period, zero, jump, at_zero, dead, np.zeros(count, bool)
        )
        self._decisions = Decisions(
            unchecked, stuck, np.ones(shape), keys, screen.centre, screen.scale, sparse.low, sparse.high
        )
        self._reports: dict[int, list[Report]] = {0: []}
        self._keys = itertools.count(1)
        self._outdated: list[int] = []
        self._arrays = (
            *(sparse, monitor.regimes, monitor.ranges, monitor.weighting, monitor.views, monitor.corrections),
            *(monitor.tables, monitor.state, monitor.recent, monitor.newest, monitor.filter_states),
            *(self._gaps, self._presence, self._triggers, self._decisions),
            np.zeros((4, max(monitor.filters.widest, 2 * suspects))),
        )
        for row in range(count):
            self._install(row)
            if np.isfinite(jump[row]).any():  # built now, as inputs may first jump in every section in one cycle
                self._sections[row].faults.step_tables()

    def step(self, sample: Sample) -> Verdicts:
        block = Sample(sample.values[None], sample.out_of_range[None], sample.suspended[None], sample.learning)
        return self.advance(block)[0]

    def advance(self, samples: Sample) -> VerdictBlock:
        values, out_of_range, suspended = samples.values, samples.out_of_range, np.ascontiguousarray(samples.suspended)
        if declared := self._triggers.zero.shape[1] - self._tags:
            padding = (0, 0), (0, 0), (0, declared)
            values, out_of_range = np.pad(values, padding), np.pad(out_of_range, padding)
        count = len(self._sections)
        screened = self._screen.advance(values, out_of_range, suspended)
        progress = Progress(*np.zeros((2, count), np.int64))
        results = Results.empty(len(values), count, self._tags)
        learning = np.broadcast_to(samples.learning, count)
        spikes = []
        while run_sections(*self._arrays, screened, suspended, progress, results):
            for row in progress.stage.nonzero()[0].tolist():
                time = int(progress.time[row])
                if progress.stage[row] == GAP:
                    self._follow_gap(row, screened.readings[time, row])
                else:
                    spike = self._review(row, time, screened, results, learning[row])
                    if spike is not None and spike < self._outputs:
                        spikes.append((time, row, spike))
        for at in spikes:
            results.spikes[at] = True
        verdicts = verdicts_of(results, screened, self._decisions, self._sections, self._reports, self._triggers.clock)
        while self._outdated:
            del self._reports[self._outdated.pop()]
        return verdicts

    def health(self, section: int) -> TagHealth:
        warm = self._monitor.state.age[section] > self._monitor.weighting.warm_up[section]
        return tag_health(
            self._sections[section], self._decisions.unchecked[section] | ~warm, int(self._triggers.clock[section])
        )

    def save(self, section: int) -> dict[str, Any]:
        monitor, own = self._monitor, self._sections[section]
        return {
            **{key: {name: each[section].tolist() for name, each in part.items()} for key, part in self._parts.items()},
            "recent": {name: each.tolist() for name, each in own.memory.recent()._asdict().items()},
            "filters": monitor.filter_states[monitor.filters.span(section)].tolist(),
            **own.save(),
        }

    def restore(self, section: int, saved: Mapping[str, Any]) -> None:
        monitor, own = self._monitor, self._sections[section]
        for key, part in self._parts.items():
            for name, array in part.items():
                array[section] = saved[key][name]
        for name, ring in monitor.recent._asdict().items():
            ring[section] = saved["recent"][name]
        monitor.newest[section] = 0
        monitor.filter_states[monitor.filters.span(section)] = saved["filters"]
        own.restore(saved)
        self._presence.was_ignored[section] = own.faults.ignored
        self._presence.missing[section] = False
        self._install(section)

    def recall(self, section: int, saved: Mapping[str, Any], standing: Sequence[Finding]) -> None:
        if "faults" in saved:
            self.restore(section, saved)
        else:  # state of version 1, which had other views
            for name, array in self._screen.state.items():
                array[section] = saved["screen"][name]
        clock = int(self._triggers.clock[section])
        self._monitor.state.age[section] = 0
        self._sections[section].pause(clock)
        self._sections[section].take_over(standing, clock)
        self._install(section)

    @property
    def _parts(self) -> dict[str, dict[str, np.ndarray]]:
        counts = {"clock": self._triggers.clock, "since_jump": self._triggers.since_jump}
        return {
            "screen": self._screen.state,
            "gaps": self._gaps._asdict(),
            "monitor": self._monitor.state._asdict(),
            "counts": counts,
        }

    def _install(self, row: int) -> None:
        section, decisions = self._sections[row], self._decisions
        section.install(self._presence.missing[row], decisions.unchecked[row], decisions.coarsening[row])
        if key := int(decisions.reports[row]):
            self._outdated.append(key)  # earlier samples of this block may still need them
        decisions.reports[row] = key = next(self._keys) if section.reports else 0
        self._reports[key] = section.reports
        self._triggers.period[row] = section.period
        decisions.stuck[row] = False
        for tag, fault in section.faults.held.items():
            decisions.stuck[row, tag] |= fault.stuck

    def _follow_gap(self, row: int, readings: Array) -> None:
        """Pauses or starts a section, and blinds its tests to what is missing."""
        now, section = self._presence, self._sections[row]
        has_open_fault = self._triggers.period[row] == 1
        if has_open_fault and (now.starting[row] or not now.running[row]):
            section.pause(int(self._triggers.clock[row]))
            self._install(row)
        if now.starting[row]:
            self._monitor.state.age[row] = 0
            section.memory.start(readings)
        if now.changed[row]:
            now.was_ignored[row] = ignored = now.ignored[row].copy()
            section.ignore(ignored, self._gaps.returned(row, ignored))
            self._install(row)

    def _review(self, row: int, time: int, screened: ScreenedReadings, results: Results, learning: bool) -> int | None:
        triggers, at = self._triggers, (time, row)
        stirred = results.score[at] > RELEASE or any(screened.rough[at].tolist()) or any(triggers.dead[row].tolist())
        if not stirred and self._sections[row].only_waits(int(triggers.clock[row])):
            return None
        moved, jumped = screened.jumps[at] != 0, bool(triggers.jumped[row])
        hints = Hints(
            screened.steady_for[at], screened.rough[at], triggers.at_zero[row], triggers.dead[row], moved, jumped
        )
        spike = self._sections[row].review(
            int(triggers.clock[row]), hints, tripped=bool(results.score[at] > 1), learning=learning
        )
        self._install(row)
        return spike


DIAGNOSER = KalmanDiagnoser
