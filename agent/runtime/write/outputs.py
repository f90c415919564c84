"""The values that sections write back, and the addresses that they go to."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from agent.config.schema import Section
from agent.config.wiring import Point
from agent.diagnosis.interface import State
from agent.runtime.write.hmi import GroupView, not_watching_tags, section_tags, summary_tags
from drivers.interface import Value

Write = tuple[Point, Value]

_SUMMARY_KEYS = ("flags.", "heartbeat", "state", "fault", "suspect")  # these need only the cheap `summary_tags`
_FIRST_AT_STOP = ("state", "alarm_word", "health")  # in this order


class Outputs:
    """The written tags of one group's sections, but for their heartbeats."""

    def __init__(self, sections: Sequence[Section], on_failure: Callable[[int, Exception], None]) -> None:
        self._sections = sections
        self._on_failure = on_failure
        self._points = [section.write.points() for section in sections]
        self._summary_only = [all(key.startswith(_SUMMARY_KEYS) for key in points) for points in self._points]
        self.endpoints = {point.endpoint for points in self._points for point in points.values()}
        for points in self._points:
            points.pop("heartbeat", None)
        self._follows_readings = np.array(
            [bool(section.write.corrected or section.write.estimates) for section in sections]
        )
        self.failed: set[int] = set()  # the rows whose values could not be worked out, when last tried
        self._seen = np.array(-1)
        self._alarmed: list[int] = []

    def after(self, group: GroupView, alarmed: Iterable[int], *, also: Iterable[int] = ()) -> Iterator[Write]:
        """The values that may have changed with this cycle, and those of the rows `also`."""
        shown = group.shown
        assert shown is not None, "a cycle has run"
        unwatched = shown.verdicts.unchecked + 2 * (False if shown.poor is None else shown.poor)
        seen = np.column_stack([shown.state, group.judged, shown.extrapolating, unwatched, np.isnan(group.values)])
        to_write = (seen != self._seen).any(axis=1) | (shown.state == State.FAULT.value) | self._follows_readings
        alarmed = list(alarmed)
        to_write[[*alarmed, *self._alarmed, *self.failed, *also]] = True
        self._seen = seen
        self._alarmed = alarmed
        return self.of(group, np.flatnonzero(to_write).tolist())

    def of(self, group: GroupView, rows: Iterable[int]) -> Iterator[Write]:
        return (write for row in rows if self._points[row] for _, write in self._of_row(group, row, stopped=False))

    def on_exit(self, group: GroupView) -> Iterator[tuple[int, Write]]:
        """A stopped agent is blind, and its flags stay as they are. Each value has its rank in the write order."""
        for row in range(len(self._points)):
            for key, write in self._of_row(group, row, stopped=True):
                kind = key.partition(".")[0]
                rank = _FIRST_AT_STOP.index(kind) if kind in _FIRST_AT_STOP else len(_FIRST_AT_STOP)
                yield rank, write

    def _of_row(self, group: GroupView, row: int, *, stopped: bool) -> list[tuple[str, Write]]:
        """A tag whose value is unknown is not written, except that an unknown size is written as 0."""
        points = self._points[row]
        try:
            tags = (summary_tags if self._summary_only[row] else section_tags)(group, row, stopped=stopped)
            values = []
            for key, point in points.items():
                if isinstance(value := tags[key], str) or math.isfinite(value):
                    values.append((key, (point, value)))
                elif key.startswith("size") and group.judged[row]:
                    values.append((key, (point, 0.0)))
        except Exception as error:
            self.failed.add(row)
            self._on_failure(row, error)
            blind = not_watching_tags(self._sections[row])
            return [(key, (point, blind[key])) for key, point in points.items() if key in blind]
        self.failed.discard(row)
        return values
