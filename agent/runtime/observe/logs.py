"""What is recorded of each cycle: a log line when a section changes, and optionally every verdict."""

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import structlog
from numpy.typing import NDArray

from agent.config.schema import Section
from agent.diagnosis.interface import Mask, State
from agent.errors import InputError
from agent.runtime.alarm.delays import Shown, flagged
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.observe.verdict_file import COLUMNS, VerdictWriter, format_times, onset_of

log = structlog.get_logger()


class Observers:
    """Calls observers. One that raises is logged, once until it works again, and stops nothing."""

    def __init__(self) -> None:
        self._failing: set[int] = set()

    def __call__(self, observers: Iterable[Callable[..., None]], *arguments: object) -> None:
        for observe in observers:
            try:
                observe(*arguments)
            except Exception:
                if id(observe) not in self._failing:
                    log.exception("observer failed")
                self._failing.add(id(observe))
            else:
                self._failing.discard(id(observe))


class ChangeLog:
    """Logs a section when its state or its flags change, when it crosses its training range, and each spike."""

    def __init__(self) -> None:
        self._states: dict[str, NDArray[np.int8]] = {}  # by the name of a batch's first section
        self._flags: dict[str, tuple[str, ...]] = {}
        self._extrapolating: dict[str, Mask] = {}  # keyed like the states

    def follow(self, batches: Iterable[SectionGroup]) -> None:
        """After a reload, which may have regrouped the sections."""
        showing = {batch.sections[0].name: batch.shown for batch in batches if batch.shown}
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
        for index in {*np.flatnonzero(changed).tolist(), *shown.findings}:
            name, state = sections[index].name, State(shown.state[index])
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


class VerdictLog:
    """Appends every verdict to a file. A failing disk costs rows, and does not stop diagnosis."""

    def __init__(self, path: Path) -> None:
        header = ",".join(COLUMNS).encode()
        first_line = b""
        try:
            if path.is_file():
                with path.open("rb") as existing:
                    first_line = existing.readline(len(header) + 2)
            if first_line and first_line.rstrip() != header:
                raise InputError(
                    f"{path} is not a verdict file with this version's columns. Give --verdicts another name."
                )
            self._stream = path.open("a", encoding="utf-8", newline="")
        except OSError as error:
            raise InputError(f"Cannot write verdicts to {path}: {error.strerror}.") from error
        self._writer = VerdictWriter(self._stream, header=not first_line)
        self._failing = False

    def __call__(self, wall: float, sections: Sequence[Section], shown: Shown) -> None:
        (time,) = format_times(np.array([round(wall * 1000)], dtype="datetime64[ms]"))
        try:
            for index, (section, state) in enumerate(zip(sections, shown.state.tolist(), strict=True)):
                self._writer.write(time, section, state, shown.findings.get(index, ()), shown.extrapolating[index])
            self._stream.flush()
        except OSError as error:
            if not self._failing:
                log.error("verdicts not written", file=self._stream.name, reason=error.strerror)
            self._failing = True
        else:
            self._failing = False

    def close(self) -> None:
        with contextlib.suppress(OSError):  # logged when the rows failed
            self._stream.close()
