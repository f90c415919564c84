"""Alarms, and what the monitor reports of them. Times are seconds since 1970 unless they say otherwise."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from agent.config.priority import Priority
from agent.diagnosis.interface import Diagnosis
from agent.wording.alarms import sentence

AGENT = "agent"
LEAST_CLOCK_STEP_S = 1.0  # of the wall clock against the monotonic one, which is slewed alike
STORED_DIAGNOSIS = "finding"  # its key in released state and history


class Moment(NamedTuple):
    now: float  # monotonic, so that setting the clock moves no hold and no shelf
    wall: float


class AlarmState(StrEnum):
    NORMAL = "normal"
    UNACKNOWLEDGED = "unacknowledged"
    ACKNOWLEDGED = "acknowledged"
    RETURNED = "returned"  # to normal, unacknowledged
    SHELVED = "shelved"
    SUPPRESSED = "suppressed"  # by design: the section is suspended


ANNUNCIATED = (AlarmState.UNACKNOWLEDGED, AlarmState.ACKNOWLEDGED)
AWAITING = (AlarmState.UNACKNOWLEDGED, AlarmState.RETURNED)
HOLD_S = 30.0  # ISA-18.2 calls three annunciations in a minute chattering


def alarm_id(section: str, raised: float, opened_as: str) -> str:
    """Derived and not drawn, so that an alarm that was stored without one has it too."""
    return hashlib.sha256(f"{section}\n{float(raised)!r}\n{opened_as}".encode(errors="replace")).hexdigest()[:12]


class Alarm(NamedTuple):
    section: str
    subject: str  # the first suspect; "" for an upset
    state: AlarmState
    active: bool
    acknowledged: bool
    diagnosis: Diagnosis
    onset: float
    raised: float  # an update leaves it as it is
    shelved_until: float | None = None
    opened_as: str = ""  # its subject when it was raised
    wording: str | tuple[float, str, bool] = ""  # a fixed sentence, or the last three arguments of `sentence`
    priority: Priority = Priority.MEDIUM
    remark: str = ""  # follows that sentence
    model: str = ""  # the id of the one that raised it

    @property
    def id(self) -> str:
        return alarm_id(self.section, self.raised, self.opened_as)

    @property
    def message(self) -> str:
        given = self.wording
        if isinstance(given, str):
            return given
        return f"{sentence(self.section, self.diagnosis, self.onset, *given)} {self.remark}".rstrip()

    def as_of(self, wall: float, diagnoses: Sequence[Diagnosis]) -> "Alarm":
        """At a later sample, if its diagnosis is among these and has only followed the time and the readings."""
        own = next((each for each in diagnoses if each.subject == self.subject), self.diagnosis)
        if own is self.diagnosis or not self.active or isinstance(self.wording, str):
            return self
        return self._replace(diagnosis=own, wording=(wall, *self.wording[1:]))

    def to_data(self) -> dict[str, Any]:
        data = self._asdict() | {STORED_DIAGNOSIS: self.diagnosis.to_data(), "message": self.message}
        del data["wording"], data["diagnosis"]
        return data

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Alarm":
        fields = {"opened_as": data["subject"], **data, "state": AlarmState(data["state"])}  # version 1 has none
        fields["priority"] = Priority(data.get("priority", Priority.MEDIUM))
        return cls(diagnosis=Diagnosis.from_data(fields.pop(STORED_DIAGNOSIS)), wording=fields.pop("message"), **fields)


@dataclass(frozen=True)
class Event:
    """One change of one alarm, or of a whole section."""

    time: float
    section: str
    name: str
    note: str = ""
    by: str = AGENT
    alarm: Alarm | None = None  # as it is afterwards
    sequence: int = 0  # given by the journal, as it commits the event
    finding: str = ""  # the id of the one that caused it
    tag: str = ""  # that it is about, where it has no alarm

    @property
    def message(self) -> str:
        return self.alarm.message if self.alarm else self.note


class Notice(NamedTuple):
    """A line for the log."""

    level: str
    text: str
    fields: Mapping[str, object]


@dataclass
class Changes:
    """To be stored whole or not at all, with the alarms of the sections that it names."""

    events: list[Event] = field(default_factory=list)
    flagged: list[str] = field(default_factory=list)  # sections whose flags or suspension by hand have changed
    adjusted: list[str] = field(default_factory=list)  # those whose filters must be stored too, after a finding
    removed: list[str] = field(default_factory=list)  # those whose saved state has been ended by these events
    tickets: list[str] = field(default_factory=list)  # of the commands that have been applied
    notices: list[Notice] = field(default_factory=list)

    def take(self, *others: "Changes") -> "Changes":
        """Empties the `others` into this."""
        for other in others:
            for name, items in vars(other).items():
                getattr(self, name).extend(items)
                items.clear()
        return self
