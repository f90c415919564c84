"""What a section shows on an HMI, whether it is written to the control system or served by the agent."""

import math
from collections.abc import Mapping, Sequence
from enum import IntEnum, IntFlag

from agent.config.schema import Section
from agent.diagnosis.interface import Diagnosis, Kind, State
from agent.monitor.events import ANNUNCIATED, AWAITING, Alarm, AlarmState
from agent.monitor.snapshot import GroupSnapshot, flagged
from agent.wording.sections import NOT_WATCHING, OUT, panel_message, saturation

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
    ALARM = 1
    UNACKNOWLEDGED = 2
    SHELVED = 4
    SUPPRESSED = 8
    NOT_WATCHING = 16
    SOME_UNCHECKED = 32
    EXTRAPOLATING = 64
    SATURATED = 128


def summary_tags(snapshot: GroupSnapshot, row: int, *, stopped: bool = False) -> dict[str, float | str]:
    """Those of `section_tags` that the state and the diagnoses decide."""
    suspects = snapshot.group.sections[row].design.suspects
    state = State.NO_DATA if stopped else snapshot.shown.state[row]
    diagnoses = snapshot.shown.diagnoses.get(row, ())
    blamed = flagged(diagnoses)
    # Until a section has been judged, its flags are NaN, so that one that an earlier run left up stays up.
    known = 0.0 if snapshot.judged[row] else math.nan
    code: float = NO_SUSPECT
    if snapshot.group.sections[row].is_out:
        code = math.nan  # it may lack the tags that the codes count
    elif diagnoses:
        code = suspects.index(diagnoses[0].suspects[0]) + 1 if diagnoses[0].suspects else UNEXPLAINED
    tags: dict[str, float | str] = {"state": float(state), "fault": known + bool(diagnoses), "suspect": known + code}
    return tags | {f"flags.{name}": known + (name in blamed) for name in suspects}


def section_tags(snapshot: GroupSnapshot, row: int, *, stopped: bool = False) -> Mapping[str, float | str]:
    """By their keys under `write`. NaN where a value is unknown."""
    section, shown, alarms = snapshot.group.sections[row], snapshot.shown, snapshot.alarms_of(row)
    names, diagnoses = section.model.roles.tags, shown.diagnoses.get(row, ())
    tags = summary_tags(snapshot, row, stopped=stopped)
    state = State(int(tags["state"]))
    watching = state not in NOT_WATCHING
    readings = dict(zip(names, snapshot.values[row].tolist(), strict=False))
    left_out = zip(names, shown.verdicts.unchecked[row].tolist(), strict=True)
    unchecked = [name for name, out in left_out if out or not watching or math.isnan(readings[name])]
    poor = [name for name, coarse in zip(names, shown.poor[row], strict=True) if coarse and name not in unchecked]
    blamed = {diagnosis.suspects[0]: diagnosis for diagnosis in reversed(diagnoses) if diagnosis.suspects}
    size_if_healthy = 0.0 if watching else math.nan
    saturated = [saturation(each.name, each.valve) for each in shown.saturated(row, section) if watching]
    word = (
        _alarm_bits(alarms)
        | AlarmWord.NOT_WATCHING * (not watching)
        | AlarmWord.SOME_UNCHECKED * bool(unchecked or poor)
        | AlarmWord.EXTRAPOLATING * bool(shown.extrapolating[row])
        | AlarmWord.SATURATED * bool(saturated)
    )
    tags |= {
        "size": diagnoses[0].size if diagnoses else size_if_healthy,
        "message": panel_message(
            state,
            [*([OUT[section.trouble.kind]] if section.trouble else []), *_messages(alarms), *saturated],
            unchecked,
            poor,
        ),
        "alarm_word": float(word),
    }
    for name in section.design.suspects:
        if name in blamed:
            tags[f"sizes.{name}"] = blamed[name].size
        else:
            tags[f"sizes.{name}"] = math.nan if name in unchecked else size_if_healthy
    for name in names:
        health = _health(name, diagnoses, watching=watching, checked=name not in unchecked)
        tags[f"health.{name}"] = float(Health.CHECK_FUNCTION if name in poor and health == Health.NORMAL else health)
        if name in blamed:
            tags[f"corrected.{name}"] = blamed[name].corrected if watching else math.nan
        else:
            tags[f"corrected.{name}"] = math.nan if health == Health.CHECK_FUNCTION else readings[name]
    estimates = shown.verdicts.estimates.get(row, {}) if watching else {}
    return tags | {f"estimates.{name}": estimates.get(name, math.nan) for name in section.write.estimates}


def not_watching_tags(section: Section) -> Mapping[str, float | str]:
    """All that can be said of a section whose own tags cannot be worked out."""
    word = AlarmWord.NOT_WATCHING | AlarmWord.SOME_UNCHECKED
    health = {f"health.{name}": float(Health.CHECK_FUNCTION) for name in section.model.roles.tags}
    return {"state": float(State.NO_DATA), "alarm_word": float(word), "message": NOT_WATCHING[State.NO_DATA], **health}


def _health(name: str, diagnoses: Sequence[Diagnosis], *, watching: bool, checked: bool) -> Health:
    kinds = {diagnosis.kind for diagnosis in diagnoses if diagnosis.suspects[:1] == (name,)}
    if kinds & {Kind.BROKEN, Kind.FROZEN, Kind.STUCK}:
        return Health.FAILURE
    if kinds:  # a blamed instrument is left out of the checks because its fault is known
        return Health.OFF_SPEC if watching else Health.CHECK_FUNCTION
    if not checked or any(not diagnosis.suspects for diagnosis in diagnoses):
        return Health.CHECK_FUNCTION
    return Health.MAINTENANCE_REQUIRED if any(name in diagnosis.suspects for diagnosis in diagnoses) else Health.NORMAL


def _alarm_bits(alarms: Sequence[Alarm]) -> int:
    states = {alarm.state for alarm in alarms}
    return (
        AlarmWord.ALARM * (not states.isdisjoint(ANNUNCIATED))
        | AlarmWord.UNACKNOWLEDGED * (not states.isdisjoint(AWAITING))
        | AlarmWord.SHELVED * (AlarmState.SHELVED in states)
        | AlarmWord.SUPPRESSED * (AlarmState.SUPPRESSED in states)
    )


def _messages(alarms: Sequence[Alarm]) -> list[str]:
    quiet = [
        f"{each.state.title()}: {each.message}" for each in alarms if each.active and each.state not in ANNUNCIATED
    ]
    return [each.message for each in alarms if each.state in ANNUNCIATED] + quiet
