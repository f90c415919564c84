"""Sections that advance as one array from their readings to their alarms."""

import functools
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, cast

import numpy as np
import structlog

from agent.config.schema import Config, Section, Tag
from agent.config.wiring import Point
from agent.diagnosis.interface import Array, Finding, State, Verdicts
from agent.methods.table import METHODS
from agent.runtime.alarm.delays import Shown
from agent.runtime.alarm.lifecycle import Alarm, Entry, Lifecycle, Moment, Remark
from agent.runtime.alarm.sentences import sentence
from agent.runtime.diagnose.backlog import Backlog, Reading
from agent.runtime.diagnose.containment import blind_verdicts, rows_of
from agent.runtime.diagnose.readings_to_alarms import Pipeline
from agent.runtime.diagnose.worklist import Worklist
from agent.runtime.write.heartbeats import Heartbeats
from agent.runtime.write.outputs import Outputs

log = structlog.get_logger()


class SectionGroup:
    """Sections with the same period, method, design shape, number of columns and endpoints.

    A section with a slow method is a group by itself. The filters belong to a worker thread while the group is
    `diagnosing`. All else belongs to the event loop.
    """

    def __init__(self, sections: Sequence[Section], tags: Mapping[str, Tag]) -> None:
        self.sections = tuple(sections)
        self.period_s = sections[0].period_s
        self.sources = [source for section in sections for source in _sources(section, tags)]
        self.outputs = Outputs(sections, self.fail)
        self.heartbeats = Heartbeats(sections)
        self.shown: Shown | None = None
        # Like `shown`, these are replaced and never changed, so that other threads may read them.
        self.values = np.full((len(sections), len(sections[0].columns)), np.nan)
        self.wall = 0.0
        self.alarms: Mapping[int, tuple[Alarm, ...]] = {}
        self.judged = np.zeros(len(sections), dtype=np.bool_)  # has had an `ok` or `fault` since the start
        self.alarmed: set[int] = set()  # the rows whose alarms can change with time alone
        self.held = np.zeros(len(sections), dtype=np.bool_)  # suspended by an operator
        self.cycles = 0
        self.cycles_s = 0.0  # spent in them, by the real clock
        self.overruns = 0
        self.delay_s = 0.0  # by which its verdicts trail its readings
        self.spikes = np.zeros((len(sections), len(sections[0].model.roles.tags)), dtype=np.int64)
        self.turn: Future[Any] = Future()  # the latest job given to the worker
        self.turn.set_result(None)
        self._tags = tags
        self._lifecycles: dict[int, Lifecycle] = {}
        self._entries: list[Entry] = []
        self._pipeline = Pipeline(sections, tags, contained=True)
        assert self._pipeline.containment
        self._filters = self._pipeline.containment
        self.failures = self._filters.failures
        self.worklist = Worklist(sections, tags, self._pipeline.coverage)
        self.backlog = Backlog(self._filters, self.worklist, self.period_s)
        self._failed_at: dict[int, int] = {}  # by row: the cycle of its latest failure
        self._judged_before = self.judged.copy()  # restored; joins `judged` at the next verdict

    @property
    def diagnosing(self) -> bool:
        return not self.turn.done()

    def standing(self, row: int) -> tuple[Finding, ...]:
        return self._pipeline.standing(row)

    def add(self, values: Array, at: Moment) -> None:
        """Queues a sample. `values` is flat, in the order of `sources`."""
        values = values.reshape(len(self.sections), -1)
        self.backlog.add(Reading(values, self._pipeline.screen(values, self.held.copy()), at))

    def take(self, reading: Reading, verdicts: Verdicts) -> None:
        """Passes a sample's verdicts through the delays to the alarms."""
        shown = self._pipeline.show(reading.screened, verdicts)
        self.shown, self.values, self.wall = shown, reading.values, reading.at.wall
        self.judged = self.judged | (verdicts.state == State.OK.value) | (shown.state == State.FAULT.value)
        self.judged |= self._judged_before
        self.spikes += verdicts.spikes
        self.cycles += 1
        if rows := self.alarmed.union(shown.findings):
            for row in sorted(rows):
                suspended = bool(shown.state[row] == State.SUSPENDED.value)
                try:
                    self.lifecycle(row).step(reading.at, shown.findings.get(row, ()), suspended=suspended)
                except Exception as error:
                    self.fail(row, error)
            self.publish(rows)

    def fail(self, row: int, error: Exception) -> None:
        """The section is not watching in this cycle, and keeps its flags. Each spell is logged once."""
        if self._failed_at.get(row, -2) < self.cycles - 1:
            log.error("section failed", section=self.sections[row].name, reason=repr(error))
        self._failed_at[row] = self.cycles
        self.failures[row] += 1
        self._blind([row], (State.OK, State.FAULT))

    def show_late(self) -> None:
        """Turns `ok` to `no-data`, since the last verdicts are too old. A fault still shows."""
        self._blind(range(len(self.sections)), (State.OK,))

    def _blind(self, rows: Sequence[int], states: Collection[State]) -> None:
        verdicts = self.shown.verdicts if self.shown else blind_verdicts(self.spikes.shape, State.NO_DATA)
        shown = self.shown or Shown(verdicts.state, {}, verdicts, verdicts.extrapolating)
        state = shown.state.copy()
        unchecked = verdicts.unchecked.copy()
        state[rows] = np.where(np.isin(state[rows], list(states)), State.NO_DATA, state[rows])
        unchecked[rows] = True
        self.shown = replace(shown, state=state, verdicts=replace(verdicts, unchecked=unchecked))

    def continue_from(self, old: "SectionGroup") -> None:
        """No counter runs backwards for a section that comes from `old`."""
        self.cycles = max(self.cycles, old.cycles)
        self.cycles_s = max(self.cycles_s, old.cycles_s)
        self.overruns = max(self.overruns, old.overruns)
        self.wall = max(self.wall, old.wall)

    def save_alarms(self, row: int) -> dict[str, Any]:
        """All that the operator has set or been told, as plain data that shares nothing with the group."""
        return {
            **self._pipeline.save_alarms(row),
            "alarms": self._lifecycles[row].save() if row in self._lifecycles else None,
            "judged": bool(self.judged[row] or self._judged_before[row]),
            "held": bool(self.held[row]),
        }

    def save_filters(self, row: int) -> dict[str, Any]:
        """Must not be called while the group is `diagnosing`."""
        sampled_at = -np.inf if self._filters.is_down(row) else float(self.backlog.sampled_at[row])
        return {"diagnoser": self._filters.save(row), "sampled_at": sampled_at, "offsets": self.worklist.save(row)}

    def restore_alarms(self, row: int, saved: Mapping[str, Any], at: Moment, shift_s: float = 0.0) -> None:
        """Into a row that has not run. What the section can no longer hold ends with an entry that says why."""
        section = self.sections[row]
        self._pipeline.restore_alarms(row, saved)
        self._judged_before[row] = saved["judged"]
        self.held[row] = saved["held"] and "suspend" in section.commands
        if saved["held"] and not self.held[row]:
            message = "The suspension has ended, since the section no longer has a `suspend` command."
            self._entries.append(Remark(at.wall, section.name, "resume", message))
        if self._lifecycles.pop(row, None) or saved["alarms"]:
            if saved["alarms"]:
                self.lifecycle(row).restore(saved["alarms"], shift_s)
                self.lifecycle(row).withdraw(at, "the model no longer has {subject}", ("", *section.design.suspects))
            self.publish({row})

    def restore_filters(self, row: int, saved: Mapping[str, Any] | None, *, warm_up: bool = False) -> None:
        """After `restore_alarms`. With `warm_up`, or with nothing `saved`, only the faults are kept."""
        self.worklist.restore(row, saved and saved.get("offsets"))
        if saved is None or warm_up:
            known = saved["diagnoser"] if saved else self._filters.save(row)
            self._filters.recall(row, known, self.standing(row))
        else:
            self._filters.restore(row, saved["diagnoser"])
            self.backlog.sampled_at[row] = saved["sampled_at"]

    def prime(self, row: int, old: "SectionGroup", old_row: int) -> None:
        """In place of `restore_filters`, for a relearned model: warms up on recent samples, and keeps no faults."""
        self._filters.prime(row, [rows_of(sample, [old_row]) for sample in old.backlog.recent])
        self.backlog.sampled_at[row] = old.backlog.sampled_at[old_row]

    def lifecycle(self, row: int) -> Lifecycle:
        """Call `publish` after changing the result."""
        if row not in self._lifecycles:
            section = self.sections[row]
            describe = functools.partial(sentence, section, self._tags)
            self._lifecycles[row] = Lifecycle(section.name, section.period_s, describe, self._entries.append)
        return self._lifecycles[row]

    def publish(self, rows: set[int]) -> None:
        alarms = {**self.alarms, **{row: self.lifecycle(row).alarms for row in rows}}
        self.alarms = {row: each for row, each in alarms.items() if each}
        self.alarmed = (self.alarmed - rows) | {row for row in rows if not self.lifecycle(row).resting}

    def take_entries(self) -> list[Entry]:
        taken = self._entries.copy()
        self._entries.clear()
        return taken


def groups_of(config: Config) -> list[SectionGroup]:
    """Endpoints are part of the key, so that no section waits for an endpoint that it does not read."""
    groups: dict[Hashable, list[Section]] = defaultdict(list)
    for section in config.sections.values():
        endpoints = frozenset(point.endpoint for _, point in _sources(section, config.tags))
        shape_key = section.name if METHODS[section.method].slow else section.design.shape
        groups[section.period_s, section.method, shape_key, len(section.columns), endpoints].append(section)
    return [SectionGroup(sections, config.tags) for sections in groups.values()]


def _sources(section: Section, tags: Mapping[str, Tag]) -> list[tuple[str, Point]]:
    """`require_live` has checked that each has an address."""
    return [(name, cast(Point, tags[name].point)) for name in section.columns]
