"""What a section shows on an HMI, whether it is written to the control system or served by the agent."""

import math
from collections.abc import Mapping, Sequence
from enum import IntEnum, IntFlag
from typing import Protocol

from agent.config.schema import Section
from agent.diagnosis.interface import Array, Finding, Kind, Mask, State
from agent.runtime.alarm.delays import Shown
from agent.runtime.alarm.lifecycle import ANNUNCIATED, AWAITING, Alarm, AlarmState

NO_SUSPECT = 0
UNEXPLAINED = -1


class Health(IntEnum):
    """NAMUR NE 107, numbered as OPC UA's DeviceHealth. Past NORMAL, the lower number takes precedence."""

    NORMAL = 0
    FAILURE = 1
    CHECK_FUNCTION = 2
    OFF_SPEC = 3
    MAINTENANCE_REQUIRED = 4


class AlarmWord(IntFlag):
    """The bits of the `alarm_word` tag."""

    ALARM = 1
    UNACKNOWLEDGED = 2
    SHELVED = 4
    SUPPRESSED = 8
    NOT_WATCHING = 16
    SOME_UNCHECKED = 32
    EXTRAPOLATING = 64


_NOT_WATCHING = {
    State.STARTING: "Starting: not checked yet.",
    State.NO_DATA: "No data: not checked.",
    State.SUSPENDED: "Suspended: not checked.",
}


class GroupView(Protocol):
    """A group, or a copy of what it shows."""

    sections: tuple[Section, ...]
    shown: Shown | None
    values: Array
    judged: Mask
    alarms: Mapping[int, tuple[Alarm, ...]]


def summary_tags(group: GroupView, row: int, *, stopped: bool = False) -> dict[str, float | str]:
    """Those of `section_tags` that the state and the findings decide."""
    suspects = group.sections[row].design.suspects
    shown = group.shown
    state = State.NO_DATA if stopped else shown.state[row] if shown else State.STARTING
    findings = shown.findings.get(row, ()) if shown else ()
    blamed = {finding.suspects[0] for finding in findings if finding.suspects}
    # Until a section has been judged, its flags are NaN, so that one that an earlier run left up stays up.
    known = 0.0 if group.judged[row] else math.nan
    code = NO_SUSPECT
    if findings:
        code = suspects.index(findings[0].suspects[0]) + 1 if findings[0].suspects else UNEXPLAINED
    tags: dict[str, float | str] = {"state": float(state), "fault": known + bool(findings), "suspect": known + code}
    return tags | {f"flags.{name}": known + (name in blamed) for name in suspects}


def section_tags(group: GroupView, row: int, *, stopped: bool = False) -> Mapping[str, float | str]:
    """By their keys under `write`. NaN where a value is unknown."""
    section = group.sections[row]
    shown = group.shown
    values = group.values
    alarms = group.alarms.get(row, ())
    names = section.model.roles.tags
    tags = summary_tags(group, row, stopped=stopped)
    state = State(int(tags["state"]))
    findings = shown.findings.get(row, ()) if shown else ()
    watching = state not in _NOT_WATCHING
    readings = dict(zip(names, values[row].tolist(), strict=False))
    unchecked = set(names)
    if shown and watching:
        left_out = zip(names, shown.verdicts.unchecked[row].tolist(), strict=True)
        unchecked = {name for name, out in left_out if out or math.isnan(readings[name])}
    poor: list[str] = []
    if shown and shown.poor is not None:
        poor = [name for name, coarse in zip(names, shown.poor[row], strict=True) if coarse and name not in unchecked]
    blamed = {finding.suspects[0]: finding for finding in reversed(findings) if finding.suspects}
    size_if_healthy = 0.0 if watching else math.nan
    word = (
        _alarm_bits(alarms)
        | AlarmWord.NOT_WATCHING * (not watching)
        | AlarmWord.SOME_UNCHECKED * bool(unchecked or poor)
        | AlarmWord.EXTRAPOLATING * bool(shown and shown.extrapolating[row])
    )
    tags |= {
        "size": findings[0].size if findings else size_if_healthy,
        "message": _message(state, alarms, [name for name in names if name in unchecked], poor),
        "alarm_word": float(word),
    }
    for name in section.design.suspects:
        if name in blamed:
            tags[f"sizes.{name}"] = blamed[name].size
        else:
            tags[f"sizes.{name}"] = math.nan if name in unchecked else size_if_healthy
    for name in names:
        health = _health(name, findings, watching=watching, checked=name not in unchecked)
        tags[f"health.{name}"] = float(Health.CHECK_FUNCTION if name in poor and health == Health.NORMAL else health)
        if name in blamed:
            tags[f"corrected.{name}"] = blamed[name].corrected if watching else math.nan
        else:
            tags[f"corrected.{name}"] = math.nan if health == Health.CHECK_FUNCTION else readings[name]
    estimates = shown.verdicts.estimates.get(row, {}) if shown and watching else {}
    return tags | {f"estimates.{name}": estimates.get(name, math.nan) for name in section.write.estimates}


def not_watching_tags(section: Section) -> Mapping[str, float | str]:
    """All that can be said of a section whose own tags cannot be worked out."""
    word = AlarmWord.NOT_WATCHING | AlarmWord.SOME_UNCHECKED
    health = {f"health.{name}": float(Health.CHECK_FUNCTION) for name in section.model.roles.tags}
    return {"state": float(State.NO_DATA), "alarm_word": float(word), "message": _NOT_WATCHING[State.NO_DATA], **health}


def _health(name: str, findings: Sequence[Finding], *, watching: bool, checked: bool) -> Health:
    kinds = {finding.kind for finding in findings if finding.suspects[:1] == (name,)}
    if kinds & {Kind.BROKEN, Kind.FROZEN}:
        return Health.FAILURE
    if kinds:  # a blamed instrument is left out of the checks because its fault is known
        return Health.OFF_SPEC if watching else Health.CHECK_FUNCTION
    if not checked or any(not finding.suspects for finding in findings):
        return Health.CHECK_FUNCTION
    return Health.MAINTENANCE_REQUIRED if any(name in finding.suspects for finding in findings) else Health.NORMAL


def _alarm_bits(alarms: Sequence[Alarm]) -> int:
    states = {alarm.state for alarm in alarms}
    return (
        AlarmWord.ALARM * (not states.isdisjoint(ANNUNCIATED))
        | AlarmWord.UNACKNOWLEDGED * (not states.isdisjoint(AWAITING))
        | AlarmWord.SHELVED * (AlarmState.SHELVED in states)
        | AlarmWord.SUPPRESSED * (AlarmState.SUPPRESSED in states)
    )


def _message(state: State, alarms: Sequence[Alarm], unchecked: Sequence[str], poor: Sequence[str]) -> str:
    parts = [_NOT_WATCHING[state]] if state in _NOT_WATCHING else []
    parts += [alarm.message for alarm in alarms if alarm.state in ANNUNCIATED]
    quiet = [alarm for alarm in alarms if alarm.active and alarm.state not in ANNUNCIATED]
    parts += [f"{alarm.state.title()}: {alarm.message}" for alarm in quiet]
    limits = {"Not checked": unchecked, "Only large faults are seen on": poor}
    return " ".join(parts or [f"{words}: {', '.join(names)}." for words, names in limits.items() if names]) or "OK"
