"""When a section counts as blind, and as watching again. A link that comes and goes is one spell of blindness."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from agent.config.schema import Section
from agent.diagnosis.interface import State
from agent.monitor.events import HOLD_S, Event, Moment
from agent.wording import formats
from agent.wording.sections import BLIND, WATCHING

_BRIEF_GAP = 1.5  # periods since the first `no-data`; the half allows for jitter


class Blindness:
    """Blind at a `no-data` two samples or more after the first, with no verdict between.

    Watching once verdicts have come for over HOLD_S.
    """

    def __init__(self, sections: Sequence[Section], report: Callable[[Event], None]) -> None:
        self._since = np.full(len(sections), np.nan)  # the wall time from which each has been blind
        self.since: Mapping[int, float] = {}  # the same by row, of those that are; replaced, never changed
        self.changing: dict[int, Moment] = {}  # by row: since when its state has said otherwise
        self._sections = sections
        self._report = report

    def step(self, state: NDArray[np.int8], moment_of: Callable[[int], Moment]) -> None:
        blind, watching = np.isfinite(self._since), (state == State.OK.value) | (state == State.FAULT.value)
        contrary = np.flatnonzero(np.where(blind, watching, state == State.NO_DATA.value)).tolist()
        warming_up = [row for row in self.changing if state[row] == State.STARTING.value and not blind[row]]
        self.changing = {row: self.changing.get(row) or moment_of(row) for row in {*contrary, *warming_up}}
        changed = False
        for row in contrary:
            section, began, at = self._sections[row], self.changing[row], moment_of(row)
            if at.now - began.now > (HOLD_S if blind[row] else _BRIEF_GAP * section.period_s):
                if blind[row]:
                    name, note = "watching", WATCHING.format(lasted=formats.span(max(began.wall - self._since[row], 0)))
                else:
                    name, note = "blind", BLIND.format(since=formats.utc(began.wall))
                self._report(Event(at.wall, section.name, name, note))
                self._since[row] = np.nan if blind[row] else began.wall
                changed = True
                del self.changing[row]
        if changed:
            self._publish()

    def save(self, row: int) -> list[float]:
        return [float(self._since[row]), *self.changing.get(row, ())]

    def restore(self, row: int, saved: Sequence[float], shift_s: float) -> None:
        self._since[row], *began = saved
        if np.isfinite(self._since[row]) or row in self.since:
            self._publish()
        if began:
            self.changing[row] = Moment(began[0] + shift_s, began[1])

    def _publish(self) -> None:
        self.since = {row: self._since.item(row) for row in np.flatnonzero(np.isfinite(self._since)).tolist()}
