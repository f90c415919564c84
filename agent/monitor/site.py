"""The monitor of a whole site. Samples and commands go in; verdicts, events and snapshots come out.

    monitor = Monitor.of(sections, tags)
    monitor.groups[0].step(values, at)       # or `run`, for a block of samples
    monitor.submit(Acknowledge("cooler", "ann"), at)
    monitor.take_changes().events, monitor.snapshot()

The caller keeps the time, and stores the changes before it tells anyone of them.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from agent.config.schema import Section, Tag
from agent.monitor.commands import ApplyFinding, Command, Remark
from agent.monitor.events import Changes, Event, Moment
from agent.monitor.findings import Finding, by_section
from agent.monitor.group import GroupMonitor
from agent.monitor.handover import Carried, hand_over
from agent.monitor.lifecycle import Lifecycle, Subject
from agent.monitor.neighbours import Neighbours
from agent.monitor.snapshot import Snapshot, groups_of
from agent.wording.sections import IGNORED, RESUMED, SECTION_GONE


class Monitor:
    def __init__(self, groups: Sequence[GroupMonitor]) -> None:
        self.changes = Changes()  # those that belong to no group
        self._adopt(groups)

    @classmethod
    def of(cls, sections: Iterable[Section], tags: Mapping[str, Tag]) -> "Monitor":
        """A section may repeat, to run on several records at once. Its name then leads to the last."""
        return cls([GroupMonitor(group) for group in groups_of(sections, tags)])

    def place(self, section: str) -> tuple[GroupMonitor, int]:
        group, row = self.places[section]
        return self._monitors[group], row

    def snapshot(self) -> Snapshot:
        return Snapshot({each.group: each.snapshot for each in self.groups}, self.places)

    def submit(self, command: Command, at: Moment) -> bool:
        """Whether it changed anything."""
        place = self.place(command.section) if command.section in self.places else None
        changes = place[0].changes if place else self.changes
        changes.tickets += filter(None, [command.ticket])
        if isinstance(command, Remark):
            changes.events.append(Event(at.wall, command.section, command.event, command.message, command.by))
            return True
        if place:
            return place[0].obey(command, place[1], at)
        note = IGNORED.format(command=type(command).__name__.lower(), why=SECTION_GONE)
        changes.events.append(Event(at.wall, command.section, "ignored", note, command.by))
        return False

    def take_changes(self) -> Changes:
        return Changes().take(self.changes, *(each.changes for each in self.groups))

    def regroup(self, groups: Sequence[GroupMonitor], carried: Carried, at: Moment) -> None:
        """Goes on with these groups, of which the new ones have not run. If this raises, nothing has changed."""
        added = [each for each in groups if each.group not in self._monitors]
        for new in added:
            rows = enumerate(each.name for each in new.group.sections)
            hand_over(new, {row: self.place(name) for row, name in rows if name in self.places}, carried, at)
        self.changes.take(*(each.changes for each in (*self.groups, *added) if each in added or each not in groups))
        for name in sorted(self.places.keys() - {each.name for new in groups for each in new.group.sections}):
            old, row = self.place(name)
            self.let_go(name, old.save_alarms(row), at)
        self._adopt(groups)

    def let_go(self, section: str, saved: Mapping[str, Any], at: Moment) -> None:
        """Ends the `saved` alarms and suspension of a section that has left the config."""
        events: list[Event] = []
        if saved["alarms"]:
            lifecycle = Lifecycle(section, 0.0, lambda _: Subject(), events.append)
            lifecycle.restore(saved["alarms"])
            lifecycle.withdraw(at, SECTION_GONE)
        if saved["held"]:
            events.append(Event(at.wall, section, "resume", RESUMED.format(why=SECTION_GONE)))
        self.changes.events += events
        self.changes.removed += [section] * bool(events)

    def _adopt(self, groups: Sequence[GroupMonitor]) -> None:
        self.groups = list(groups)
        self._monitors = {each.group: each for each in groups}
        neighbours = Neighbours(self._monitors)
        for each in groups:
            each.neighbours = neighbours if each.group in neighbours else None
        self.places = {each.name: (group, row) for group in self._monitors for row, each in enumerate(group.sections)}


def commands_for(findings: Iterable[Finding], groups: Iterable[GroupMonitor]) -> list[ApplyFinding]:
    """One for each section that a finding concerns."""
    sections = (section for each in groups for section in each.group.sections)
    return [ApplyFinding(section.name, each.by, each) for section, each in by_section(findings, sections)]
