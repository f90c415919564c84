"""Alarms as OPC UA conditions (Part 9): their events, ConditionRefresh and Acknowledge."""

from collections.abc import Awaitable, Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from agent.monitor.commands import Acknowledge
from agent.monitor.events import Alarm, AlarmState
from agent.runtime.uaserver.nodes import node_id, standard, status
from agent.runtime.uaserver.services.dispatch import Caller, ServedMethod, Services
from agent.runtime.uaserver.services.events import UaEvent
from agent.runtime.uaserver.services.items import EventItem
from agent.runtime.uaserver.services.refusal import Refused

FAULT_SEVERITY, UPSET_SEVERITY = 500, 300
EVENT_IDS_KEPT = 16
MAX_COMMENT = 1000  # characters

_TYPES = ObjectIds.AlarmConditionType, ObjectIds.AcknowledgeableConditionType, ObjectIds.ConditionType
_KINDS = ua.VariantType


@dataclass(frozen=True)
class _Comment:
    text: str
    user: str
    time: datetime


@dataclass(frozen=True)
class _Condition:
    alarm: Alarm
    summary: Hashable  # an event is sent when this changes
    event: UaEvent
    event_ids: tuple[bytes, ...]  # of this raising, so that an old event cannot acknowledge a new alarm
    comment: _Comment | None


class AlarmConditions:
    def __init__(self, services: Services, acknowledge: Callable[[Acknowledge], Awaitable[bool]]) -> None:
        self._monitoring = services.monitoring
        self._acknowledge = acknowledge
        self._standing: dict[str, dict[ua.NodeId, _Condition]] = {}
        acknowledging = ServedMethod((_KINDS.ByteString, _KINDS.LocalizedText), self._on_acknowledge)
        services.methods |= {
            standard(ObjectIds.AcknowledgeableConditionType_Acknowledge): acknowledging,
            standard(ObjectIds.ConditionType_ConditionRefresh): ServedMethod((_KINDS.UInt32,), self._refresh),
            standard(ObjectIds.ConditionType_ConditionRefresh2): ServedMethod((_KINDS.UInt32,) * 2, self._refresh),
        }

    def show(self, section: str, alarms: Iterable[Alarm], quality: int) -> None:
        before = self._standing.pop(section, {})
        after = {}
        for alarm in alarms:
            node = node_id(section, "alarms", alarm.subject)
            old = before.pop(node, None)
            summary = (alarm.state, alarm.active, alarm.acknowledged, alarm.raised, alarm.diagnosis.certainty, quality)
            if old and old.summary == summary:
                after[node] = old
                continue
            earlier, comment = (old.event_ids, old.comment) if old and old.alarm.raised == alarm.raised else ((), None)
            event = _alarm_event(node, alarm, quality, comment, gone=False)
            ids = (*earlier, event.fields["EventId"].Value)[-EVENT_IDS_KEPT:]
            after[node] = _Condition(alarm, summary, event, ids, comment)
            self._monitoring.emit(event)
        for node, old in before.items():
            self._monitoring.emit(_alarm_event(node, old.alarm, quality, old.comment, gone=True))
        if after:
            self._standing[section] = after

    def keep_only(self, sections: set[str]) -> None:
        for section in self._standing.keys() - sections:
            self.show(section, (), StatusCodes.BadOutOfService)

    async def _on_acknowledge(self, caller: Caller, node: ua.NodeId, event_id: bytes, said: Any) -> list[ua.Variant]:
        if not caller.user:
            raise Refused(StatusCodes.BadUserAccessDenied)
        standing = next((each for each in self._standing.values() if node in each), None)
        if standing is None:
            raise Refused(StatusCodes.BadNodeIdUnknown)
        if event_id not in standing[node].event_ids:
            raise Refused(StatusCodes.BadEventIdUnknown)
        if not (alarm := standing[node].alarm).acknowledged:
            comment = _Comment(((said and said.Text) or "")[:MAX_COMMENT], caller.user, datetime.now(UTC))
            standing[node] = replace(standing[node], comment=comment)
            if await self._acknowledge(Acknowledge(alarm.section, f"opcua:{caller.user}", alarm.id)):
                return []
        raise Refused(StatusCodes.BadConditionBranchAlreadyAcked)

    async def _refresh(self, caller: Caller, _: ua.NodeId, number: int, item: int | None = None) -> list[ua.Variant]:
        subscription = self._monitoring.own(caller.publisher, number)
        events = [each.event for section in self._standing.values() for each in section.values()]
        for each in subscription.items.values() if item is None else [subscription.item(item)]:
            if isinstance(each, EventItem):
                each.refresh([event for event in events if event.fields["Retain"].Value])
            elif item is not None:
                raise Refused(StatusCodes.BadMonitoredItemIdInvalid)
        return []


def _alarm_event(node: ua.NodeId, alarm: Alarm, quality: int, comment: _Comment | None, *, gone: bool) -> UaEvent:
    active, acknowledged = alarm.active and not gone, alarm.acknowledged or gone
    shelved = alarm.state is AlarmState.SHELVED and not gone
    suppressed = alarm.state is AlarmState.SUPPRESSED and not gone
    severity = ua.Variant(FAULT_SEVERITY if alarm.subject else UPSET_SEVERITY, _KINDS.UInt16)
    now = datetime.now(UTC)
    raised = datetime.fromtimestamp(alarm.raised, UTC)
    shelving = "TimedShelved" if shelved else "Unshelved"
    input_node = node_id(alarm.section, "flags", alarm.subject) if alarm.subject else node_id(alarm.section, "fault")
    fields = {
        "SourceName": alarm.section,
        "Message": ua.LocalizedText(alarm.message),
        "Severity": severity,
        "ConditionName": alarm.subject or "upset",
        "ConditionClassId": standard(ObjectIds.MaintenanceConditionClassType),
        "ConditionClassName": ua.LocalizedText("Maintenance"),
        "BranchId": ua.NodeId(),
        "Retain": active or not acknowledged,
        "Quality": status(quality),
        "Quality/SourceTimestamp": now,
        "LastSeverity": ua.Variant(0, _KINDS.UInt16),  # a condition's severity never changes
        "LastSeverity/SourceTimestamp": raised,
        "Comment": ua.LocalizedText(comment.text if comment else ""),
        "Comment/SourceTimestamp": comment.time if comment else raised,
        "ClientUserId": comment.user if comment else "",
        "InputNode": input_node,
        "SuppressedOrShelved": shelved or suppressed,
        "ShelvingState/CurrentState": ua.LocalizedText(shelving),
        "ShelvingState/CurrentState/Id": standard(getattr(ObjectIds, f"ShelvedStateMachineType_{shelving}")),
        "ShelvingState/UnshelveTime": 1000.0 * max((alarm.shelved_until or 0) - now.timestamp(), 0) * shelved,
    }
    for name, value, labels in (
        ("EnabledState", True, ("Disabled", "Enabled")),
        ("ActiveState", active, ("Inactive", "Active")),
        ("AckedState", acknowledged, ("Unacknowledged", "Acknowledged")),
        ("SuppressedState", suppressed, ("Unsuppressed", "Suppressed")),
    ):
        fields |= {name: ua.LocalizedText(labels[value]), f"{name}/Id": bool(value)}
    if active:
        fields["ActiveState/TransitionTime"] = raised
    return UaEvent.of(_TYPES, node_id(alarm.section), fields, node)
