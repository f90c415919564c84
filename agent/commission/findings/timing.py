"""Gives a monitor that runs on a record its findings, each between the samples at which it was entered."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from agent.diagnosis.interface import Array
from agent.monitor.commands import ApplyFinding
from agent.monitor.events import Event, Moment
from agent.monitor.findings import Finding, in_turn
from agent.monitor.group import GroupMonitor


class TimedFindings:
    """Of one row. `times` are those of its samples, in seconds since 1970."""

    def __init__(self, monitor: GroupMonitor, row: int, findings: Iterable[Finding], times: Array) -> None:
        self._monitor, self._row, self._section = monitor, row, monitor.group.sections[row]
        self._due: defaultdict[int, list[tuple[float, Finding]]] = defaultdict(list)
        for time, finding in in_turn(each for each in findings if each.concerns(self._section)):
            self._due[int(np.searchsorted(times, time))].append((time, finding))
        self.samples = set(self._due)  # before which one acts; the count of samples, for one that is entered later
        self.events: list[Event] = []  # what each has done

    @property
    def left(self) -> int:
        return sum(map(len, self._due.values()))

    def apply_before(self, sample: int) -> None:
        for time, finding in self._due.pop(sample, ()):
            command = ApplyFinding(self._section.name, finding.by, finding)
            known = len(events := self._monitor.changes.events)
            self._monitor.obey(command, self._row, Moment(sample * self._section.period_s, time))
            self.events += [each for each in events[known:] if not each.alarm]
