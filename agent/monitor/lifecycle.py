"""The operator's alarms, after ISA-18.2. The diagnoses that have passed the on- and off-delays feed them."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from agent.config.schema import Tag
from agent.diagnosis.interface import Diagnosis
from agent.monitor.events import AGENT, ANNUNCIATED, AWAITING, HOLD_S, Alarm, AlarmState, Event, Moment
from agent.monitor.priority import priority_of
from agent.wording.alarms import DECISION_AFTER_S
from agent.wording.sections import CLOSED, WITHDRAWN

DETAILS = "certainty", "priority"  # events that change nothing else of an alarm

# Invariants:
# 1. A state changes only by a row of this table, and each change is one Event. Anything else does nothing.
# 2. An alarm clears only after its diagnosis has been gone for over HOLD_S, and is released only after its section
#    has run for over HOLD_S. So, left alone, it is annunciated at most twice in any minute, whatever the period.
# 3. A new first suspect updates the alarm that stands. No two alarms of a section have the same subject.
# 4. An annunciated alarm reaches NORMAL only by an operator's command, by a finding, by merging into one that
#    stands, or by being withdrawn when its subject leaves the config.
# 5. Every shelf expires, and an alarm that is still active is then annunciated again.
# 6. While an alarm keeps its subject, its priority only rises.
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
    **{(state, end): (_S.NORMAL, _S.NORMAL) for state in _S for end in ("withdraw", "close") if state != _S.NORMAL},
}
TABLE |= {(state, each): TABLE[state, event] for state, event in TABLE if event == "update" for each in DETAILS}


class Subject(NamedTuple):
    """What the config and the findings say of a first suspect."""

    tag: Tag = Tag("")
    controlled: bool = False
    remark: str = ""  # for an alarm that is raised before `remark_until`, on the wall clock
    remark_until: float = -math.inf
    model: str = ""  # the id of the section's


@dataclass(eq=False)
class _Slot:
    alarm: Alarm
    gone_since: float | None = None
    shelf_ends: float = math.inf
    subjects: set[str] = field(default_factory=set)  # every one that it has had since it was raised
    told: tuple[str, str] = ("", "")  # the subject and kind in its latest `raise` or `update`
    updated: float = -math.inf
    reminders: int = 0
    certainty: str = ""  # in its latest `raise`, `update` or `certainty`
    certainty_told: float = -math.inf


_TIMES = "gone_since", "shelf_ends", "updated", "certainty_told"  # of a slot, on the monotonic clock


def _is_steady(slot: _Slot) -> bool:
    """It stands, has nothing left to tell, and waits for no timer. An upset waits for its reminders."""
    alarm, diagnosis = slot.alarm, slot.alarm.diagnosis
    told = slot.told == (alarm.subject, diagnosis.kind) and slot.certainty == diagnosis.certainty
    return told and bool(alarm.subject) and alarm.state in ANNUNCIATED and slot.gone_since is None


def _related(slot: _Slot, diagnosis: Diagnosis) -> bool:
    """Whether the diagnosis follows the alarm's last without a break, or names an instrument that the alarm named."""
    named = slot.subjects.union(slot.alarm.diagnosis.suspects)
    return slot.gone_since is None or not named.isdisjoint(diagnosis.suspects or ("",))


# The ways in which a diagnosis continues an existing alarm, best first.
_MATCHES: tuple[Callable[[_Slot, Diagnosis], bool], ...] = (
    lambda slot, diagnosis: slot.alarm.active and slot.alarm.subject == diagnosis.subject,
    lambda slot, diagnosis: slot.alarm.active and _related(slot, diagnosis),
    lambda slot, diagnosis: slot.alarm.subject == diagnosis.subject,
)


class Lifecycle:
    """The alarms of one section."""

    def __init__(
        self,
        section: str,
        period_s: float,
        describe: Callable[[str], Subject],
        report: Callable[[Event], None],
    ) -> None:
        self._section = section
        self._period_s = period_s
        self._describe = describe
        self._report = report
        self._slots: list[_Slot] = []
        self._suspended_at = -math.inf

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        return tuple([slot.alarm for slot in self._slots])

    @property
    def resting(self) -> bool:
        """Whether no alarm stands, or can change with time alone."""
        return all(slot.alarm.state == _S.RETURNED for slot in self._slots)

    @property
    def steady(self) -> bool:
        """Whether nothing can happen until its diagnoses change, so that `catch_up` will do for `step`."""
        return all(slot.alarm.state == _S.RETURNED or _is_steady(slot) for slot in self._slots)

    def catch_up(self, wall: float, diagnoses: Sequence[Diagnosis]) -> None:
        for slot in self._slots:
            slot.alarm = slot.alarm.as_of(wall, diagnoses)

    def alarms_of(self, diagnoses: Sequence[Diagnosis]) -> list[Alarm]:
        """The one that each of the last sample's belongs to."""
        active = {
            slot.alarm.subject: slot.alarm for slot in self._slots if slot.alarm.active and slot.gone_since is None
        }
        return [active[subject] for subject in dict.fromkeys(each.subject for each in diagnoses)]

    def step(self, at: Moment, diagnoses: Sequence[Diagnosis], *, suspended: bool = False) -> None:
        if suspended:
            self._suspended_at = at.now
        matched = self._match(diagnoses)
        for slot, diagnosis in matched.items():
            self._follow(slot, diagnosis, at)
        for slot in list(self._slots):
            if slot.alarm.active and slot not in matched:
                if slot.gone_since is None:
                    slot.gone_since = at.now
                if at.now - slot.gone_since > HOLD_S:
                    slot.alarm = slot.alarm._replace(active=False)
                    self._fire(slot, "clear", at)
            if at.now >= slot.shelf_ends:
                self._fire(slot, "unshelve", at)
            if suspended:
                self._fire(slot, "suppress", at)
            elif at.now - self._suspended_at > HOLD_S:
                self._fire(slot, "release", at)

    def command(self, event: str, at: Moment, which: str | None, by: str, shelve_s: float = 0.0) -> bool:
        """Whether any alarm changed. `which` is an id or a subject, or None for all."""
        slots = [each for each in self._slots if which in (None, each.alarm.id, each.alarm.subject)]
        slots = [each for each in slots if (each.alarm.state, event) in TABLE]
        for slot in slots:
            if event == "shelve":
                slot.shelf_ends = at.now + shelve_s
                slot.alarm = slot.alarm._replace(shelved_until=at.wall + shelve_s)
            self._fire(slot, event, at, by)
        return bool(slots)

    def withdraw(self, at: Moment, why: str, but: Collection[str] = ()) -> None:
        """Ends every alarm `but` those with these subjects. `why` may hold `{subject}`."""
        for slot in [each for each in self._slots if each.alarm.subject not in but]:
            message = WITHDRAWN.format(why=why.format(subject=slot.alarm.subject), message=slot.alarm.message)
            slot.alarm = slot.alarm._replace(active=False, wording=message)
            self._fire(slot, "withdraw", at)

    def close(self, at: Moment, subject: str, finding: str, by: str, why: str) -> None:
        """Ends the subject's alarm, in whatever state, since a person has answered it."""
        for slot in [each for each in self._slots if each.alarm.subject == subject]:
            slot.alarm = slot.alarm._replace(active=False, wording=CLOSED.format(why=why, message=slot.alarm.message))
            self._fire(slot, "close", at, by, finding)

    def save(self) -> dict[str, Any]:
        slots = [
            vars(slot) | {"alarm": slot.alarm.to_data(), "subjects": sorted(slot.subjects), "told": list(slot.told)}
            for slot in self._slots
        ]
        return {"slots": slots, "suspended_at": self._suspended_at}

    def restore(self, saved: Mapping[str, Any], shift_s: float = 0.0) -> None:
        """Into a new one. `shift_s` takes the saved monotonic times to the present clock's."""
        self._suspended_at = saved["suspended_at"] + shift_s
        for slot in saved["slots"]:
            alarm, times = (
                Alarm.from_data(slot["alarm"]),
                {key: slot[key] + shift_s for key in _TIMES if slot.get(key) is not None},
            )
            rest = {"alarm": alarm, "subjects": set(slot["subjects"]), "told": tuple(slot["told"])}
            self._slots.append(_Slot(**{"certainty": alarm.diagnosis.certainty, **slot, **times, **rest}))

    def _match(self, diagnoses: Sequence[Diagnosis]) -> dict[_Slot, Diagnosis]:
        if len(diagnoses) == len(self._slots) == 1 and self._slots[0].alarm.subject == diagnoses[0].subject:
            return {self._slots[0]: diagnoses[0]}  # as at nearly every sample of a fault
        left = {diagnosis.subject: diagnosis for diagnosis in reversed(diagnoses)}
        matched: dict[_Slot, Diagnosis] = {}
        for fits in _MATCHES:
            for subject, diagnosis in reversed(list(left.items())):
                if slot := next((each for each in self._slots if each not in matched and fits(each, diagnosis)), None):
                    matched[slot] = left.pop(subject)
        for subject, diagnosis in reversed(left.items()):
            self._slots.append(_Slot(Alarm(self._section, subject, _S.NORMAL, False, True, diagnosis, 0.0, 0.0)))
            matched[self._slots[-1]] = diagnosis
        return matched

    def _follow(self, slot: _Slot, diagnosis: Diagnosis, at: Moment) -> None:
        before = slot.alarm
        subject = diagnosis.subject
        for other in list(self._slots):
            if other is not slot and other.alarm.subject == subject:
                self._fire(other, "merge", at)
        slot.gone_since = None
        about, same = self._describe(subject), before.active and subject == before.subject
        priority, remark = priority_of(diagnosis, about.tag), about.remark if at.wall < about.remark_until else ""
        slot.alarm = before._replace(
            subject=subject,
            active=True,
            diagnosis=diagnosis,
            wording=(at.wall, about.tag.unit, about.controlled),
            priority=before.priority if same and priority.rank < before.priority.rank else priority,
            remark=before.remark if same else remark,
            model=before.model or about.model,
        )
        if not before.active:
            onset = at.wall - diagnosis.age * self._period_s
            slot.alarm = slot.alarm._replace(onset=onset, raised=at.wall, opened_as=subject)
            slot.subjects, slot.told, slot.certainty = {subject}, (subject, diagnosis.kind), diagnosis.certainty
            slot.updated, slot.certainty_told, slot.reminders = -math.inf, -math.inf, 0
            self._fire(slot, "raise", at)
            return
        reminded, slot.reminders = slot.reminders, int((at.wall - before.raised) // DECISION_AFTER_S)
        if not subject and slot.reminders > max(reminded, 0):  # the count also falls, if the clock is set back
            self._fire(slot, "remind", at)
        slot.subjects.add(subject)
        # Two suspects or certainties that take turns must not flood the journal.
        if slot.told != (subject, diagnosis.kind):
            if at.now - slot.updated > HOLD_S:
                slot.told, slot.updated, slot.certainty = (subject, diagnosis.kind), at.now, diagnosis.certainty
                self._fire(slot, "update", at)
        elif slot.certainty != diagnosis.certainty and at.now - slot.certainty_told > HOLD_S:
            slot.certainty, slot.certainty_told = diagnosis.certainty, at.now
            self._fire(slot, "certainty", at)
        elif same and slot.alarm.priority != before.priority:
            self._fire(slot, "priority", at)

    def _fire(self, slot: _Slot, event: str, at: Moment, by: str = AGENT, finding: str = "") -> None:
        alarm = slot.alarm
        if (alarm.state, event) not in TABLE:
            return
        if_active, if_inactive = TABLE[alarm.state, event]
        state = if_active if alarm.active else if_inactive
        if state != _S.SHELVED:
            slot.shelf_ends = math.inf
            alarm = alarm._replace(shelved_until=None)
        acknowledged = alarm.acknowledged if state == _S.SUPPRESSED else state not in AWAITING
        slot.alarm = alarm._replace(state=state, acknowledged=acknowledged)
        if state == _S.NORMAL:
            self._slots.remove(slot)
        self._report(Event(at.wall, self._section, event, by=by, alarm=slot.alarm, finding=finding))
