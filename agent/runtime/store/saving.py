"""Decides what is saved when. Only the monotonic clock times the saves."""

import asyncio
import contextlib
import time
from collections.abc import Collection, Iterable
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import structlog

from agent.monitor.commands import Command
from agent.monitor.events import Changes
from agent.monitor.findings import Finding
from agent.monitor.group import GroupMonitor
from agent.monitor.site import Monitor, commands_for
from agent.runtime.clock import Clock
from agent.runtime.store.journal import ALARMS, WHOLE, Journal
from agent.runtime.store.records import SectionRecords

QUIET_EVERY_S, ALARMED_EVERY_S = 900.0, 30.0
SAVES_PER_CYCLE = 5  # of whole sections; a change of alarm is never put off
COMMIT_WAIT_S = 0.5  # the longest that a flag waits for the disk
LAST_SAVES_S = 20.0  # at a stop; a section that is left over keeps its last save
_SAVED_AT_ONCE = 100  # sections, since each takes 300 KB until it is packed

log = structlog.get_logger()


@dataclass
class _Turns:
    intervals: tuple[float, float]  # of each length, that had passed at the last look
    due: dict[str, None] = field(default_factory=dict)  # sections, in order


class StateSaver:
    """Locks `state_dir`, restores the monitor from it, and applies the findings and commands that have waited."""

    def __init__(self, monitor: Monitor, state_dir: Path, clock: Clock, findings: Iterable[Finding] = ()) -> None:
        self.journal = Journal(state_dir, clock.wall)
        self._monitor = monitor
        self._clock = clock
        self._began = clock.now()
        self._records = SectionRecords(monitor)
        self._turns: dict[GroupMonitor, _Turns] = {}
        for name, stored in self.journal.records().items():
            self._records.restore(name, stored, clock.moment())
        self.started_at = self.journal.cursor or 0  # the sequence number of the last event from before
        for _ in range(len(self.journal.news)):
            if isinstance(command := self.journal.news.popleft(), Command):
                monitor.submit(command, clock.moment())
        for command in commands_for(findings, monitor.groups):
            monitor.submit(command, clock.moment())
        self.save(monitor.take_changes())

    def restore_returned(self) -> None:
        self._records.restore_returned(self._clock.moment())

    def forget_retired(self) -> None:
        self._turns = {group: self._turns[group] for group in self._monitor.groups if group in self._turns}
        self._records.fingerprints = {}

    async def commit(self, group: GroupMonitor, *, filters_free: bool) -> None:
        """Call before a change is shown, so that no flag goes up that a restart would not know of."""
        if self.journal.emptied:  # each group stores its alarms again at its next cycle, and its filters by turns
            self.journal.emptied = False
            for each in self._monitor.groups:
                each.changes.flagged += [section.name for section in each.group.sections]
        changes = Changes().take(group.changes)
        urgent = changes.events or changes.flagged or changes.tickets
        whole = self._take_turn(group, changes.flagged) if filters_free and not self.journal.backed_up else []
        if (urgent or whole or changes.notices) and (stored := self.save(changes, whole)) and urgent:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(asyncio.wrap_future(stored), COMMIT_WAIT_S)

    def save_last(self, changes: Changes, groups: Iterable[GroupMonitor]) -> None:
        """The changes, and then these groups' sections whole, those in alarm first, for as long as a stop allows."""
        rows = [
            (row not in each.alarms.restless, own.name)
            for each in groups
            for row, own in enumerate(each.group.sections)
        ]
        names, ends = [name for _, name in sorted(rows)], time.monotonic() + LAST_SAVES_S
        stored = self.save(changes, names[:_SAVED_AT_ONCE])
        for first in range(_SAVED_AT_ONCE, len(names), _SAVED_AT_ONCE):
            if not (stored and wait([stored], ends - time.monotonic()).done and time.monotonic() < ends):
                log.warning("filters not saved at the stop", sections=len(names) - first)
                return
            stored = self.save(Changes(), names[first : first + _SAVED_AT_ONCE])

    def _take_turn(self, group: GroupMonitor, first: Collection[str]) -> list[str]:
        """The sections to save whole in this cycle. Those of `first` go to the front of the queue."""
        elapsed, sections = self._clock.now() - self._began, group.group.sections
        quiet, alarmed = intervals = elapsed // QUIET_EVERY_S, elapsed // ALARMED_EVERY_S
        turns = self._turns.setdefault(group, _Turns(intervals))
        if quiet != turns.intervals[0]:
            turns.due |= dict.fromkeys(each.name for each in sections)
        if alarmed != turns.intervals[1]:
            turns.due = (
                dict.fromkeys({sections[row].name for row in group.alarms.restless} - turns.due.keys()) | turns.due
            )
        if first:
            turns.due = dict.fromkeys(first) | turns.due
        turns.intervals, turn = intervals, list(islice(turns.due, SAVES_PER_CYCLE))
        for name in turn:
            del turns.due[name]
        return turn

    def save(self, changes: Changes, whole: Collection[str] = ()) -> Future[None] | None:
        """Events go in one transaction with the alarms that they led to. Filters are large, so only `whole` go too."""
        for notice in changes.notices:
            getattr(log, notice.level)(notice.text, **notice.fields)
        now, whole = self._clock.now(), {*whole, *changes.adjusted}
        names = {*changes.flagged, *whole, *(each.section for each in changes.events)} & self._monitor.places.keys()
        whole = {name for name in whole & names if not self._records.section(name).trouble}  # it may yet need the old
        records = {
            (WHOLE if name in whole else ALARMS, name): self._records.packer(name, now, whole=name in whole)
            for name in names
        }
        return self.journal.store(changes, records)
