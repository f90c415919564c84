"""The values that sections write back, and the addresses that they go to."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from agent.config.schema import Point, Section
from agent.diagnosis.interface import State
from agent.runtime.write.hmi import GroupView, section_tags
from drivers.casting import Count
from drivers.interface import Value

HEARTBEAT_WRAP = 32768  # fits a signed 16-bit register, and is even so that a Boolean toggles across the wrap


class Outputs:
    """The written tags of one group's sections."""

    def __init__(self, sections: Sequence[Section]) -> None:
        self._points = [section.write.points() for section in sections]
        self.endpoints = {point.endpoint for points in self._points for point in points.values()}
        self._heartbeats = [points.pop("heartbeat") for points in self._points if "heartbeat" in points]
        self._follows_readings = np.array(
            [bool(section.write.corrected or section.write.estimates) for section in sections]
        )
        self.beat = 0
        self._seen = np.array(-1)
        self._alarmed: list[int] = []

    def after(self, group: GroupView, alarmed: Iterable[int], *, everything: bool) -> Iterator[tuple[Point, Value]]:
        """The values that may have changed with this cycle. Heartbeats come last, to vouch for the rest."""
        shown = group.shown
        assert shown is not None, "a cycle has run"
        seen = np.column_stack(
            [shown.state, group.judged, shown.extrapolating, shown.verdicts.unchecked, np.isnan(group.values)]
        )
        stirred = (seen != self._seen).any(axis=1) | (shown.state == State.FAULT.value) | self._follows_readings
        alarmed = list(alarmed)
        stirred[alarmed + self._alarmed] = True
        self._seen, self._alarmed = seen, alarmed
        yield from self.of(group, np.flatnonzero(stirred | everything).tolist())
        self.beat = (self.beat + 1) % HEARTBEAT_WRAP
        for point in self._heartbeats:
            yield point, Count(self.beat)

    def of(self, group: GroupView, rows: Iterable[int], *, stopped: bool = False) -> Iterator[tuple[Point, Value]]:
        """A tag with no honest value keeps its last, save that an unknown size is 0."""
        for row in rows:
            tags = section_tags(group, row, stopped=stopped) if self._points[row] else {}
            for key, point in self._points[row].items():
                value = tags[key]
                if isinstance(value, str) or math.isfinite(value):
                    yield point, value
                elif key.startswith("size") and group.judged[row]:
                    yield point, 0.0

    def on_exit(self, group: GroupView) -> Iterator[tuple[Point, Value]]:
        """A stopped agent is blind. Its flags stay as they are."""
        return self.of(group, range(len(self._points)), stopped=True)
