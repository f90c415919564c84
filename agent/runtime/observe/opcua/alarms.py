"""Alarms as OPC UA conditions (Part 9): their events, ConditionRefresh and Acknowledge."""

import secrets
from collections.abc import Awaitable, Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.common.events import Event
from asyncua.server.internal_session import InternalSession
from asyncua.server.server import Server
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from agent.runtime.alarm.lifecycle import Alarm, AlarmState
from agent.runtime.observe.opcua.messages import Acknowledge
from agent.runtime.observe.opcua.nodes import node_id, standard, status

FAULT_SEVERITY, UPSET_SEVERITY = 500, 300
EVENT_IDS_KEPT = 16

_SERVER = standard(ObjectIds.Server)
_ARGUMENTS = {
    standard(ObjectIds.AcknowledgeableConditionType_Acknowledge): ("ByteString", "LocalizedText"),
    standard(ObjectIds.ConditionType_ConditionRefresh): ("UInt32",),
    standard(ObjectIds.ConditionType_ConditionRefresh2): ("UInt32", "UInt32"),
}
_ALARM_TYPES = [
    standard(ObjectIds.AlarmConditionType),
    standard(ObjectIds.AcknowledgeableConditionType),
    standard(ObjectIds.ConditionType),
    standard(ObjectIds.BaseEventType),
]


class _AlarmType(ua.NodeId):
    """Equal to its supertypes too, since asyncua evaluates a filter's OfType as equality."""

    def __eq__(self, other: object) -> bool:
        return any(ua.NodeId.__eq__(kind, other) is True for kind in _ALARM_TYPES)

    __hash__ = ua.NodeId.__hash__


@dataclass(frozen=True)
class _Condition:
    alarm: Alarm
    summary: Hashable  # an event is sent when this changes
    event: Any
    event_ids: tuple[bytes, ...]  # of this raising, so that an old event cannot acknowledge a new alarm


class AlarmConditions:
    def __init__(self, server: Server, acknowledge: Callable[[Acknowledge], Awaitable[bool]]) -> None:
        self._subscriptions = server.iserver.subscription_service.subscriptions
        self._acknowledge = acknowledge
        self._standing: dict[str, dict[ua.NodeId, _Condition]] = {}

    async def show(self, section: str, alarms: Iterable[Alarm], quality: int) -> None:
        before = self._standing.pop(section, {})
        after = {}
        for alarm in alarms:
            node = node_id(section, "alarms", alarm.subject)
            old = before.pop(node, None)
            summary = (alarm.state, alarm.active, alarm.acknowledged, alarm.raised, alarm.finding.certainty, quality)
            if old and old.summary == summary:
                after[node] = old
                continue
            event = _alarm_event(node, alarm, quality, gone=False)
            earlier = old.event_ids if old and old.alarm.raised == alarm.raised else ()
            after[node] = _Condition(alarm, summary, event, (*earlier, event.EventId)[-EVENT_IDS_KEPT:])
            await self._send(event, self._subscriptions.values())
        for node, old in before.items():
            await self._send(_alarm_event(node, old.alarm, quality, gone=True), self._subscriptions.values())
        if after:
            self._standing[section] = after

    async def keep_only(self, sections: set[str]) -> None:
        for section in self._standing.keys() - sections:
            await self.show(section, (), StatusCodes.BadOutOfService)

    async def call(self, session: InternalSession, request: ua.CallMethodRequest) -> int:
        expected = _ARGUMENTS.get(request.MethodId)
        given = request.InputArguments or []
        if expected is None:
            return StatusCodes.BadNotSupported
        if len(given) != len(expected):
            return StatusCodes.BadArgumentsMissing if len(given) < len(expected) else StatusCodes.BadTooManyArguments
        if any(each.is_array or each.VariantType.name != kind for each, kind in zip(given, expected, strict=True)):
            return StatusCodes.BadInvalidArgument
        if expected[0] == "ByteString":
            return await self._on_acknowledge(session.user.name, request.ObjectId, given[0].Value)
        return await self._refresh(session, *(each.Value for each in given))

    async def _on_acknowledge(self, user: str | None, node: ua.NodeId, event_id: bytes) -> int:
        if not user:
            return StatusCodes.BadUserAccessDenied
        condition = next((each[node] for each in self._standing.values() if node in each), None)
        if condition is None:
            return StatusCodes.BadNodeIdUnknown
        if event_id not in condition.event_ids:
            return StatusCodes.BadEventIdUnknown
        alarm = condition.alarm
        if not alarm.acknowledged and await self._acknowledge(Acknowledge(alarm.section, alarm.subject, user)):
            return StatusCodes.Good
        return StatusCodes.BadConditionBranchAlreadyAcked

    async def _refresh(self, session: InternalSession, subscription_id: int, item: int | None = None) -> int:
        subscription = self._subscriptions.get(subscription_id)
        if subscription is None:
            return StatusCodes.BadSubscriptionIdInvalid
        if subscription.session_id != session.session_id:
            return StatusCodes.BadUserAccessDenied
        service = subscription.monitored_item_srv
        items = [
            (notifier, each)
            for notifier, monitored in service._monitored_events.items()
            for each in monitored
            if item in (None, each)
        ]
        if item is not None and not items:
            return StatusCodes.BadMonitoredItemIdInvalid
        standing = [each.event for section in self._standing.values() for each in section.values()]
        for notifier, each in items:
            await _mark(subscription, each, ObjectIds.RefreshStartEventType)
            for event in standing:
                if event.Retain and notifier in (_SERVER, event.SourceNode):
                    await service._trigger_event(event, each)
            await _mark(subscription, each, ObjectIds.RefreshEndEventType)
        return StatusCodes.Good

    async def _send(self, event: Any, subscriptions: Iterable[Any]) -> None:
        for subscription in list(subscriptions):
            for notifier in (_SERVER, event.SourceNode):
                event.emitting_node = notifier
                await subscription.monitored_item_srv.trigger_event(event)


async def _mark(subscription: Any, item: int, kind: int) -> None:
    """The start and end of a refresh pass every filter."""
    monitored = subscription.monitored_item_srv._monitored_items[item]
    event = _event({"EventType": standard(kind), "SourceNode": _SERVER, "SourceName": "Server"}, "Refresh", 1)
    fields = ua.EventFieldList(monitored.client_handle, event.to_event_fields(monitored.filter.SelectClauses))
    await subscription.enqueue_event(item, fields, monitored.queue_size)


def _alarm_event(node: ua.NodeId, alarm: Alarm, quality: int, *, gone: bool) -> Any:
    active, acknowledged = alarm.active and not gone, alarm.acknowledged or gone
    shelved = alarm.state is AlarmState.SHELVED and not gone
    suppressed = alarm.state is AlarmState.SUPPRESSED and not gone
    fields = {
        "EventType": _AlarmType(ua.Int32(ObjectIds.AlarmConditionType), ua.Int16(0), ua.NodeIdType.FourByte),
        "NodeId": node,
        "SourceNode": node_id(alarm.section),
        "SourceName": alarm.section,
        "ConditionName": alarm.subject or "upset",
        "ConditionClassId": standard(ObjectIds.MaintenanceConditionClassType),
        "ConditionClassName": ua.LocalizedText("Maintenance"),
        "BranchId": ua.NodeId(),
        "Retain": active or not acknowledged,
        "Quality": status(quality),
        "SuppressedOrShelved": shelved or suppressed,
        "ShelvingState/CurrentState": ua.LocalizedText("TimedShelved" if shelved else "Unshelved"),
    }
    for name, value, labels in (
        ("EnabledState", True, ("Disabled", "Enabled")),
        ("ActiveState", active, ("Inactive", "Active")),
        ("AckedState", acknowledged, ("Unacknowledged", "Acknowledged")),
        ("SuppressedState", suppressed, ("Unsuppressed", "Suppressed")),
    ):
        fields |= {name: ua.LocalizedText(labels[value]), f"{name}/Id": value}
    return _event(fields, alarm.message, FAULT_SEVERITY if alarm.subject else UPSET_SEVERITY)


def _event(fields: Mapping[str, object], message: str, severity: int) -> Any:
    now = datetime.now(UTC)
    common = {"EventId": secrets.token_bytes(16), "Time": now, "ReceiveTime": now, "Message": ua.LocalizedText(message)}
    event = Event()
    for name, value in {**common, **fields}.items():
        kind = ua.VariantType.NodeId if isinstance(value, ua.NodeId) else ua.Variant(value).VariantType
        event.add_property(name, value, kind)
    event.add_property("Severity", severity, ua.VariantType.UInt16)
    return event
