"""The operator's alarms, after ISA-18.2. The findings that have passed the on- and off-delays feed them."""

import math
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from agent.diagnosis.interface import Finding

HOLD_S = 30.0  # ISA-18.2 calls three annunciations in a minute chattering
REMIND_AFTER_S = 7 * 86_400.0  # an upset stops the learning, so one that stands is annunciated again this often
AGENT = "agent"


class AlarmState(StrEnum):
    """The states of an alarm, after ISA-18.2."""

    NORMAL = "normal"
    UNACKNOWLEDGED = "unacknowledged"
    ACKNOWLEDGED = "acknowledged"
    RETURNED = "returned"  # to normal, unacknowledged
    SHELVED = "shelved"
    SUPPRESSED = "suppressed"  # by design: the section is suspended


# Invariants:
# 1. A state changes only by a row of this table, and each change is one Transition. Other events do nothing.
# 2. An alarm clears only after its finding has been gone for over HOLD_S, and is released only after its section
#    has run for over HOLD_S. So, left alone, it is annunciated at most twice in any minute, whatever the period.
# 3. A new first suspect updates the alarm that stands. No two alarms of a section have the same subject.
# 4. An annunciated alarm reaches NORMAL only by an operator's command, by merging into one that stands, or by
#    being withdrawn when its subject leaves the config.
# 5. Every shelf expires, and an alarm that is still active is then annunciated again.
_S = AlarmState
TABLE: dict[tuple[AlarmState, str], tuple[AlarmState, AlarmState]] = {
    # (state, event): (next if the alarm is then active, next if it is not)
    (_S.NORMAL, "raise"): (_S.UNACKNOWLEDGED, _S.NORMAL),
    (_S.UNACKNOWLEDGED, "update"): (_S.UNACKNOWLEDGED, _S.RETURNED),
    (_S.UNACKNOWLEDGED, "remind"): (_S.UNACKNOWLEDGED, _S.RETURNED),
    (_S.UNACKNOWLEDGED, "clear"): (_S.UNACKNOWLEDGED, _S.RETURNED),
    (_S.UNACKNOWLEDGED, "acknowledge"): (_S.ACKNOWLEDGED, _S.NORMAL),
    (_S.UNACKNOWLEDGED, "shelve"): (_S.SHELVED, _S.SHELVED),
    (_S.UNACKNOWLEDGED, "suppress"): (_S.SUPPRESSED, _S.SUPPRESSED),
    (_S.ACKNOWLEDGED, "update"): (_S.ACKNOWLEDGED, _S.NORMAL),
    (_S.ACKNOWLEDGED, "remind"): (_S.UNACKNOWLEDGED, _S.NORMAL),
    (_S.ACKNOWLEDGED, "clear"): (_S.ACKNOWLEDGED, _S.NORMAL),
    (_S.ACKNOWLEDGED, "shelve"): (_S.SHELVED, _S.SHELVED),
    (_S.ACKNOWLEDGED, "suppress"): (_S.SUPPRESSED, _S.SUPPRESSED),
    (_S.RETURNED, "raise"): (_S.UNACKNOWLEDGED, _S.RETURNED),
    (_S.RETURNED, "acknowledge"): (_S.ACKNOWLEDGED, _S.NORMAL),
    (_S.RETURNED, "shelve"): (_S.SHELVED, _S.SHELVED),
    (_S.RETURNED, "merge"): (_S.NORMAL, _S.NORMAL),
    (_S.SHELVED, "raise"): (_S.SHELVED, _S.SHELVED),
    (_S.SHELVED, "update"): (_S.SHELVED, _S.SHELVED),
    (_S.SHELVED, "clear"): (_S.SHELVED, _S.SHELVED),
    (_S.SHELVED, "merge"): (_S.NORMAL, _S.NORMAL),
    (_S.SHELVED, "unshelve"): (_S.UNACKNOWLEDGED, _S.NORMAL),
    (_S.SUPPRESSED, "update"): (_S.SUPPRESSED, _S.SUPPRESSED),
    (_S.SUPPRESSED, "clear"): (_S.SUPPRESSED, _S.RETURNED),
    (_S.SUPPRESSED, "release"): (_S.UNACKNOWLEDGED, _S.RETURNED),
    **{(state, "withdraw"): (_S.NORMAL, _S.NORMAL) for state in _S if state != _S.NORMAL},
}
ANNUNCIATED = (_S.UNACKNOWLEDGED, _S.ACKNOWLEDGED)
AWAITING = (_S.UNACKNOWLEDGED, _S.RETURNED)


@dataclass(frozen=True)
class Alarm:
    """Times are seconds since 1970."""

    section: str
    subject: str  # the first suspect; "" for an upset
    state: AlarmState
    active: bool
    acknowledged: bool
    finding: Finding
    message: str
    onset: float
    raised: float  # an update leaves it as it is
    shelved_until: float | None = None
    opened_as: str = ""  # its subject when it was raised; with `raised`, this identifies the alarm

    def to_data(self) -> dict[str, Any]:
        return {**vars(self), "finding": self.finding.to_data()}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Alarm":
        return cls(**{**data, "state": AlarmState(data["state"]), "finding": Finding.from_data(data["finding"])})


@dataclass(frozen=True)
class Transition:
    """One change of one alarm, as the journal keeps it."""

    time: float
    alarm: Alarm  # as it is afterwards
    event: str
    by: str
    id: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def section(self) -> str:
        return self.alarm.section

    @property
    def subject(self) -> str:
        return self.alarm.subject


@dataclass(frozen=True)
class Remark:
    """A journal entry about a whole section."""

    time: float
    section: str
    event: str
    message: str
    by: str = AGENT
    subject: str = ""
    id: str = field(default_factory=lambda: uuid.uuid4().hex)


Entry = Transition | Remark


@dataclass(frozen=True)
class Moment:
    """One instant, on the monotonic clock and on the wall clock."""

    now: float  # monotonic, so that setting the clock moves no hold and no shelf
    wall: float


@dataclass(eq=False)
class _Slot:
    alarm: Alarm
    gone_since: float | None = None
    shelf_ends: float = math.inf
    subjects: set[str] = field(default_factory=set)  # every one that it has had since it was raised
    told: tuple[str, str] = ("", "")  # the subject and kind in its latest `raise` or `update`
    updated: float = -math.inf
    reminders: int = 0


def _subject(finding: Finding) -> str:
    return finding.suspects[0] if finding.suspects else ""


def _related(slot: _Slot, finding: Finding) -> bool:
    """Whether the finding follows the alarm's last without a break, or names an instrument that the alarm named."""
    named = slot.subjects.union(slot.alarm.finding.suspects)
    return slot.gone_since is None or not named.isdisjoint(finding.suspects or ("",))


# The ways in which a finding continues an existing alarm, best first.
_MATCHES: tuple[Callable[[_Slot, Finding], bool], ...] = (
    lambda slot, finding: slot.alarm.active and slot.alarm.subject == _subject(finding),
    lambda slot, finding: slot.alarm.active and _related(slot, finding),
    lambda slot, finding: slot.alarm.subject == _subject(finding),
)


class Lifecycle:
    """The alarms of one section. `describe` words a finding, given its onset and the present wall time."""

    def __init__(
        self,
        section: str,
        period_s: float,
        describe: Callable[[Finding, float, float], str],
        report: Callable[[Transition], None],
    ) -> None:
        self._section = section
        self._period_s = period_s
        self._describe = describe
        self._report = report
        self._slots: list[_Slot] = []
        self._suspended_at = -math.inf

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        return tuple(slot.alarm for slot in self._slots)

    @property
    def resting(self) -> bool:
        """Whether time alone can change no alarm, so that `step` is needed only for a finding."""
        return all(slot.alarm.state == _S.RETURNED for slot in self._slots)

    def step(self, at: Moment, findings: Sequence[Finding], *, suspended: bool = False) -> None:
        if suspended:
            self._suspended_at = at.now
        matched = self._match(findings)
        for slot, finding in matched.items():
            self._follow(slot, finding, at)
        for slot in list(self._slots):
            if slot.alarm.active and slot not in matched:
                if slot.gone_since is None:
                    slot.gone_since = at.now
                if at.now - slot.gone_since > HOLD_S:
                    slot.alarm = replace(slot.alarm, active=False)
                    self._fire(slot, "clear", at)
            if at.now >= slot.shelf_ends:
                self._fire(slot, "unshelve", at)
            if suspended:
                self._fire(slot, "suppress", at)
            elif at.now - self._suspended_at > HOLD_S:
                self._fire(slot, "release", at)

    def acknowledge(self, at: Moment, subject: str | None, by: str) -> bool:
        """Whether any alarm was acknowledged. A `subject` of None means all."""
        chosen = [slot for slot in self._slots if subject in (None, slot.alarm.subject)]
        return sum(self._fire(slot, "acknowledge", at, by) for slot in chosen) > 0

    def shelve(self, at: Moment, duration_s: float, by: str) -> None:
        """Shelves the alarms that there are. A later fault on another instrument is still annunciated."""
        for slot in self._slots:
            if (slot.alarm.state, "shelve") in TABLE:
                slot.shelf_ends = at.now + duration_s
                slot.alarm = replace(slot.alarm, shelved_until=at.wall + duration_s)
                self._fire(slot, "shelve", at, by)

    def withdraw(self, at: Moment, why: str, but: Collection[str] = ()) -> None:
        """Ends every alarm `but` those with these subjects. `why` may hold `{subject}`."""
        for slot in [each for each in self._slots if each.alarm.subject not in but]:
            message = f"Withdrawn, since {why.format(subject=slot.alarm.subject)}. It was: {slot.alarm.message}"
            slot.alarm = replace(slot.alarm, active=False, message=message)
            self._fire(slot, "withdraw", at)

    def save(self) -> dict[str, Any]:
        slots = [
            vars(slot) | {"alarm": slot.alarm.to_data(), "subjects": sorted(slot.subjects), "told": list(slot.told)}
            for slot in self._slots
        ]
        return {"slots": slots, "suspended_at": self._suspended_at}

    def restore(self, saved: Mapping[str, Any], shift_s: float = 0.0) -> None:
        """`shift_s` takes the saved monotonic times to the present clock's."""
        self._suspended_at = saved["suspended_at"] + shift_s
        self._slots = [
            _Slot(
                alarm=Alarm.from_data(slot["alarm"]),
                gone_since=None if slot["gone_since"] is None else slot["gone_since"] + shift_s,
                shelf_ends=slot["shelf_ends"] + shift_s,
                subjects=set(slot["subjects"]),
                told=tuple(slot["told"]),
                updated=slot["updated"] + shift_s,
                reminders=slot.get("reminders", 0),
            )
            for slot in saved["slots"]
        ]

    def _match(self, findings: Sequence[Finding]) -> dict[_Slot, Finding]:
        left = {_subject(finding): finding for finding in reversed(findings)}
        matched: dict[_Slot, Finding] = {}
        for fits in _MATCHES:
            for subject, finding in reversed(list(left.items())):
                if slot := next((each for each in self._slots if each not in matched and fits(each, finding)), None):
                    matched[slot] = left.pop(subject)
        for subject, finding in reversed(left.items()):
            self._slots.append(_Slot(Alarm(self._section, subject, _S.NORMAL, False, True, finding, "", 0.0, 0.0)))
            matched[self._slots[-1]] = finding
        return matched

    def _follow(self, slot: _Slot, finding: Finding, at: Moment) -> None:
        before = slot.alarm
        subject = _subject(finding)
        for other in list(self._slots):
            if other is not slot and other.alarm.subject == subject:
                self._fire(other, "merge", at)
        onset = before.onset if before.active else at.wall - finding.age * self._period_s
        slot.gone_since = None
        slot.alarm = replace(
            before,
            subject=subject,
            active=True,
            finding=finding,
            message=self._describe(finding, onset, at.wall),
            onset=onset,
            raised=before.raised if before.active else at.wall,
            opened_as=before.opened_as if before.active else subject,
        )
        if not before.active:
            slot.subjects = {subject}
            slot.told = (subject, finding.kind)
            slot.updated = -math.inf
            slot.reminders = 0
            self._fire(slot, "raise", at)
            return
        if not subject and (due := int((at.wall - before.raised) // REMIND_AFTER_S)) > slot.reminders:
            slot.reminders = due
            self._fire(slot, "remind", at)
        slot.subjects.add(subject)
        # Two suspects that take turns must not flood the journal.
        if slot.told != (subject, finding.kind) and at.now - slot.updated > HOLD_S:
            slot.told = (subject, finding.kind)
            slot.updated = at.now
            self._fire(slot, "update", at)

    def _fire(self, slot: _Slot, event: str, at: Moment, by: str = AGENT) -> bool:
        alarm = slot.alarm
        if (alarm.state, event) not in TABLE:
            return False
        if_active, if_inactive = TABLE[alarm.state, event]
        state = if_active if alarm.active else if_inactive
        if state != _S.SHELVED:
            slot.shelf_ends = math.inf
            alarm = replace(alarm, shelved_until=None)
        acknowledged = alarm.acknowledged if state == _S.SUPPRESSED else state not in AWAITING
        slot.alarm = replace(alarm, state=state, acknowledged=acknowledged)
        if state == _S.NORMAL:
            self._slots.remove(slot)
        self._report(Transition(at.wall, slot.alarm, event, by))
        return True


def endings(section: str, saved: Mapping[str, Any], at: Moment) -> list[Entry]:
    """The entries with which a section's `saved` alarms and suspension end, when it has left the config."""
    entries: list[Entry] = []
    why = "this agent no longer watches the section"
    if saved["alarms"]:
        lifecycle = Lifecycle(section, 0.0, lambda *_: "", entries.append)
        lifecycle.restore(saved["alarms"])
        lifecycle.withdraw(at, why)
    if saved["held"]:
        entries.append(Remark(at.wall, section, "resume", f"The suspension has ended, since {why}."))
    return entries
