"""A log line when a section changes."""

import math

import numpy as np
import structlog

from agent.diagnosis.interface import State
from agent.diagnosis.lasting import changed_rows
from agent.monitor.snapshot import GroupSnapshot, flagged
from agent.runtime.outputs.verdict_file import onset_of

_MOST_LINES = 2000  # for changes without a fault in one cycle; more would take a cycle to write

log = structlog.get_logger()


def log_changes(before: GroupSnapshot, after: GroupSnapshot) -> None:
    """Logs a section when its state or its flags change, when it crosses its training range, and each spike."""
    sections, shown = after.group.sections, after.shown
    changed = (shown.state != before.shown.state) | (before.samples == 0 < after.samples)
    plain = changed.copy()
    plain[list(shown.diagnoses)] = False
    if plain.sum() > _MOST_LINES:
        changed &= ~plain
        for code in np.unique(shown.state[plain]).tolist():
            rows = np.flatnonzero(plain & (shown.state == code))
            report = log.warning if code == State.NO_DATA else log.info
            report("sections changed", count=len(rows), first=sections[rows[0]].name, state=State(code).label)
    for row in {
        *np.flatnonzero(changed).tolist(),
        *changed_rows(before.shown.diagnoses, shown.diagnoses).intersection(shown.diagnoses),
    }:
        state, diagnoses = State(shown.state[row]), shown.diagnoses.get(row, ())
        if changed[row] or flagged(diagnoses) != flagged(before.shown.diagnoses.get(row, ())):
            details: dict[str, object] = {"flags": list(flagged(diagnoses))} if diagnoses else {}
            if state == State.FAULT:
                main = diagnoses[0]
                size = float(f"{main.size:.4g}") if math.isfinite(main.size) else None
                details.update(suspects=list(main.suspects), certainty=main.certainty.value, size=size)
                onset = onset_of(main, np.datetime64(round(after.wall * 1000), "ms"), after.group.period_s)
                details.update(kind=main.kind.value, onset=onset)
            report = log.warning if state in (State.FAULT, State.NO_DATA) else log.info
            report("section changed", section=sections[row].name, state=state.label, **details)
    for row, column in np.argwhere(after.spikes != before.spikes).tolist():
        log.info("spike", section=sections[row].name, tag=sections[row].model.roles.tags[column])
    for row in np.flatnonzero(shown.extrapolating != before.shown.extrapolating).tolist():
        if shown.extrapolating[row]:
            log.warning("outside the training range", section=sections[row].name)
        else:
            log.info("back in the training range", section=sections[row].name)
