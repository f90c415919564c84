"""A log line when a section changes."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import structlog
from numpy.typing import NDArray

from agent.config.schema import Section
from agent.diagnosis.interface import Mask, State
from agent.runtime.alarm.delays import Shown, flagged
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.observe.verdict_file import onset_of

_MOST_LINES = 2000  # for changes without a fault in one cycle; more would take a cycle to write

log = structlog.get_logger()


class ChangeLog:
    """Logs a section when its state or its flags change, when it crosses its training range, and each spike."""

    def __init__(self) -> None:
        self._states: dict[str, NDArray[np.int8]] = {}  # by the name of a group's first section
        self._flags: dict[str, tuple[str, ...]] = {}
        self._extrapolating: dict[str, Mask] = {}  # keyed like the states

    def follow(self, groups: Iterable[SectionGroup]) -> None:
        """After a reload, which may have regrouped the sections."""
        showing = {group.sections[0].name: group.shown for group in groups if group.shown}
        self._states = {name: shown.state.copy() for name, shown in showing.items()}
        self._extrapolating = {name: shown.extrapolating for name, shown in showing.items()}

    def __call__(self, wall: float, sections: Sequence[Section], shown: Shown) -> None:
        self._log_alarms(wall, sections, shown)
        for index, column in np.argwhere(shown.verdicts.spikes).tolist():
            log.info("spike", section=sections[index].name, tag=sections[index].model.roles.tags[column])
        crossed = shown.extrapolating != self._extrapolating.get(sections[0].name, False)
        self._extrapolating[sections[0].name] = shown.extrapolating
        for index in np.flatnonzero(crossed).tolist():
            if shown.extrapolating[index]:
                log.warning("outside the training range", section=sections[index].name)
            else:
                log.info("back in the training range", section=sections[index].name)

    def _log_alarms(self, wall: float, sections: Sequence[Section], shown: Shown) -> None:
        changed = shown.state != self._states.get(sections[0].name, -1)
        self._states[sections[0].name] = shown.state.copy()
        plain = changed.copy()
        plain[list(shown.findings)] = False
        if plain.sum() > _MOST_LINES:
            changed &= ~plain
            for code in np.unique(shown.state[plain]).tolist():
                rows = np.flatnonzero(plain & (shown.state == code))
                report = log.warning if code == State.NO_DATA else log.info
                report("sections changed", count=len(rows), first=sections[rows[0]].name, state=State(code).label)
            for index in np.flatnonzero(plain).tolist():
                self._flags.pop(sections[index].name, None)
        for index in {*np.flatnonzero(changed).tolist(), *shown.findings}:
            name = sections[index].name
            state = State(shown.state[index])
            findings = shown.findings.get(index, ())
            flags = flagged(findings)
            if not changed[index] and flags == self._flags.get(name):
                continue
            self._flags[name] = flags
            report = log.warning if state in (State.FAULT, State.NO_DATA) else log.info
            details: dict[str, object] = {"flags": list(flags)} if findings else {}
            if state == State.FAULT:
                main = findings[0]
                size = float(f"{main.size:.4g}") if math.isfinite(main.size) else None
                details.update(suspects=list(main.suspects), certainty=main.certainty.value, size=size)
                onset = onset_of(main, np.datetime64(round(wall * 1000), "ms"), sections[index].period_s)
                details.update(kind=main.kind.value, onset=onset)
            report("section changed", section=name, state=state.label, **details)
