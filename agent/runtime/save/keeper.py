"""Decides what is saved when. Only the monotonic clock times the saves."""

import asyncio
import functools
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Self

from agent.runtime.alarm.delays import flagged
from agent.runtime.alarm.lifecycle import Entry, Moment
from agent.runtime.cycle.clock import Clock
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.save.journal import Journal
from agent.runtime.save.records import Records

QUIET_EVERY_S, ALARMED_EVERY_S = 900.0, 30.0
SAVES_PER_CYCLE = 5  # of whole sections; a change of alarm is never put off
COMMIT_WAIT_S = 0.5  # the longest that a flag waits for the disk

Marks = dict[int, tuple[tuple[str, ...], bool]]  # by row: its flags, and whether an operator holds it


class Keeper:
    """Enter it before the agent runs. It locks `state_dir`, restores, and saves until it is left."""

    def __init__(self, groups: Callable[[], Sequence[SectionGroup]], state_dir: Path, clock: Clock) -> None:
        self._groups = groups
        self._state_dir = state_dir
        self._clock = clock
        self._records = Records()
        self._followed: list[SectionGroup] = []
        self._rows: dict[str, tuple[SectionGroup, int]] = {}
        self._marks: dict[SectionGroup, Marks] = {}  # as last saved
        self._turns: defaultdict[SectionGroup, dict[int, None]] = defaultdict(dict)  # rows that are due, in order
        self._entries: list[Entry] = []
        self._quiet_at = self._alarmed_at = clock.now()

    def __enter__(self) -> Self:
        self._journal = Journal(self._state_dir)
        self._follow()
        at = Moment(self._clock.now(), self._clock.wall())
        for name, stored in self._journal.states().items():
            entries, unusable = self._records.restore(name, stored, self._rows.get(name), at)
            self._entries += entries
            if unusable:
                self._journal.store(aside=[name])
        if self._entries:
            self._save()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._follow()
            self._entries += [entry for group in self._followed for entry in group.take_entries()]
            ran = [name for name, (group, _row) in self._rows.items() if group.shown]
            self._save(ran, whole=ran)
        finally:
            self._journal.close()

    @property
    def failing(self) -> bool:
        return self._journal.failing

    async def secure(self, group: SectionGroup) -> None:
        """Call between a step and its writes, so that no flag goes up that a restart would not know of."""
        self._follow()
        findings = group.shown.findings if group.shown else {}
        before = self._marks.get(group, {})
        rows = {*findings, *group.held.nonzero()[0].tolist()}
        marks = {row: (flagged(findings.get(row, ())), bool(group.held[row])) for row in rows}
        changed = [row for row in {*marks, *before} if marks.get(row) != before.get(row)]
        urgent = bool(changed or self._entries)
        whole = self._take_turn(group, changed)
        if urgent or whole:
            sections = group.sections
            stored = self._save([sections[row].name for row in changed], [sections[row].name for row in whole])
            self._marks[group] = marks
            if urgent and not self.failing:
                await asyncio.to_thread(stored.wait, COMMIT_WAIT_S)

    def note(self, entry: Entry) -> None:
        """Takes an entry for the journal."""
        if not self._entries:
            asyncio.get_running_loop().call_soon(self._save)  # an operator's command comes between cycles
        self._entries.append(entry)

    def _take_turn(self, group: SectionGroup, first: Sequence[int]) -> list[int]:
        """The rows to save whole in this cycle. Those of `first` go to the front of the queue."""
        now = self._clock.now()
        if now - self._quiet_at >= QUIET_EVERY_S:
            self._quiet_at = now
            for each in self._followed:
                self._turns[each] |= dict.fromkeys(range(len(each.sections)))
        if now - self._alarmed_at >= ALARMED_EVERY_S:
            self._alarmed_at = now
            for each in self._followed:
                self._turns[each] = dict.fromkeys(each.alarmed - self._turns[each].keys()) | self._turns[each]
        if first:
            self._turns[group] = dict.fromkeys(first) | self._turns[group]
        turn = list(islice(self._turns[group], SAVES_PER_CYCLE))
        for row in turn:
            del self._turns[group][row]
        return turn

    def _follow(self) -> None:
        if self._followed != list(self._groups()):
            self._followed = list(self._groups())
            self._rows = {
                each.name: (group, row) for group in self._followed for row, each in enumerate(group.sections)
            }
            for retired in {*self._marks, *self._turns}.difference(self._followed):
                self._marks.pop(retired, None)
                self._turns.pop(retired, None)
            self._records.forget_models()

    def _save(self, changed: Iterable[str] = (), whole: Iterable[str] = ()) -> threading.Event:
        """The waiting entries go in one transaction with the alarms that they led to.

        Filters are large, and may be in use, so only those of `whole` go with them.
        """
        self._follow()
        now = self._clock.now()
        names = {*changed, *whole, *(each.section for each in self._entries)}
        whole = {name for name in whole if not self._rows[name][0].diagnosing}
        record = functools.partial(self._records.packer, now=now)
        states = {name: record(*self._rows[name], whole=True) for name in whole}
        alarms = {name: record(*self._rows[name], whole=False) for name in (names - whole) & self._rows.keys()}
        entries, self._entries = self._entries, []
        return self._journal.store(entries, states, alarms, aside=names - self._rows.keys())
