"""The values that one group's sections write back, and which of them are due."""

import math
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from agent.config.wiring import Point
from agent.diagnosis.interface import State
from agent.diagnosis.lasting import changed_rows, differing
from agent.monitor.snapshot import Group, GroupSnapshot
from agent.runtime.outputs.heartbeats import Heartbeats
from agent.runtime.outputs.hmi import not_watching_tags, section_tags, summary_tags
from agent.runtime.outputs.shared_tags import SharedTags
from drivers.interface import Value

REFRESH_S = 30.0
_REFRESHED_AT_ONCE = 100  # sections, or more if the refresh could not otherwise be done in time
_SUMMARY_KEYS = ("flags.", "heartbeat", "state", "fault", "suspect")  # these need only the cheap `summary_tags`
_FIRST_AT_STOP = ("state", "alarm_word", "health")  # in this order

Write = tuple[Point, Value]


class WrittenTags:
    def __init__(self, group: Group) -> None:
        sections = group.sections
        self.heartbeats = Heartbeats(sections)
        self.failed: dict[int, Exception] = {}  # the rows whose values could not be worked out, when last tried
        self.shared = SharedTags()
        self._group = group
        self._points = [section.write.points() for section in sections]
        self._summary_only = np.array([all(key.startswith(_SUMMARY_KEYS) for key in each) for each in self._points])
        self.endpoints = {point.endpoint for points in self._points for point in points.values()}
        for points in self._points:
            points.pop("heartbeat", None)
        self._follows_readings = np.array([bool(each.write.corrected or each.write.estimates) for each in sections])
        self._seen = np.array(-1)
        self._last: GroupSnapshot | None = None
        self._refresh: tuple[float, int] | None = None  # when it began, and its next row

    def due_for_refresh(self, now: float) -> range:
        """A large group's rows take turns, so that no cycle bears them all."""
        (began, first), count = self._refresh or (now, 0), len(self._points)
        if first == count and now - began >= REFRESH_S:
            began, first = now, 0
        end = min(first + max(_REFRESHED_AT_ONCE, math.ceil(count * self._group.period_s / REFRESH_S)), count)
        self._refresh = began, end
        return range(first, end)

    def changed(self, snapshot: GroupSnapshot, also: Iterable[int]) -> list[Write]:
        """The values that may differ from those of the last call, and those of the rows `also`."""
        shown, before, alarms = (
            snapshot.shown,
            self._last.alarms_as_changed if self._last else {},
            snapshot.alarms_as_changed,
        )
        unwatched = shown.verdicts.unchecked + 2 * shown.poor
        seen = np.column_stack(
            [shown.state, snapshot.judged, shown.extrapolating, unwatched, np.isnan(snapshot.values)]
        )
        in_fault = (shown.state == State.FAULT.value) & ~self._summary_only  # sizes and messages move
        due = (seen != self._seen).any(axis=1) | in_fault | self._follows_readings
        due[list(changed_rows(self._last.shown.diagnoses if self._last else {}, shown.diagnoses))] = True
        due[list(differing(before, alarms))] = True
        due[[*self.failed, *also]] = True
        self._seen, self._last = seen, snapshot
        rows = (row for row in np.flatnonzero(due).tolist() if self._points[row])
        return [write for row in rows for _, write in self._of_row(snapshot, row, stopped=False)]

    def on_exit(self, snapshot: GroupSnapshot) -> Iterator[tuple[int, Write]]:
        """A stopped agent is blind, and its flags stay as they are. Each value has its rank in the write order."""
        for row in range(len(self._points)):
            for key, write in self._of_row(snapshot, row, stopped=True):
                kind = key.partition(".")[0]
                yield _FIRST_AT_STOP.index(kind) if kind in _FIRST_AT_STOP else len(_FIRST_AT_STOP), write

    def last_words(self, snapshot: GroupSnapshot, leaving: Collection[Point]) -> Iterator[tuple[str, str, Write]]:
        """What a stop would leave at the addresses that are `leaving`, with each one's section and key."""
        for row, points in enumerate(self._points):
            if any(point in leaving for point in points.values()):
                name, written = self._group.sections[row].name, self._of_row(snapshot, row, stopped=True)
                yield from ((name, key, write) for key, write in written if write[0] in leaving)

    def _of_row(self, snapshot: GroupSnapshot, row: int, *, stopped: bool) -> list[tuple[str, Write]]:
        """A tag whose value is unknown is not written, except that an unknown size is written as 0."""
        points = self._points[row]
        try:
            tags = (summary_tags if self._summary_only[row] else section_tags)(snapshot, row, stopped=stopped)
            values = []
            for key, point in points.items():
                if not isinstance(value := tags[key], str) and point in self.shared:
                    value = self.shared.merged(self._group.sections[row].name, key, point, value)
                if isinstance(value, str) or math.isfinite(value):
                    values.append((key, (point, value)))
                elif key.startswith("size") and snapshot.judged[row]:
                    values.append((key, (point, 0.0)))
        except Exception as error:
            self.failed[row] = error
            blind = not_watching_tags(self._group.sections[row])
            return [(key, (point, blind[key])) for key, point in points.items() if key in blind]
        self.failed.pop(row, None)
        return values
