"""Monitored items: what is sampled, what counts as a change, and what waits to be published (Part 4, 5.12)."""

import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import replace
from typing import Any

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # what is decoded; `ua` has a subclass of the same name

from agent.runtime.uaserver.nodes import INDEX, standard, status
from agent.runtime.uaserver.services.attributes import require_readable, stamped, value_of
from agent.runtime.uaserver.services.events import SERVER, Selection, UaEvent
from agent.runtime.uaserver.services.refusal import Refused

LONGEST_INTERVAL_MS = 3_600_000.0
POLLED_MS = 100.0  # the shortest sampling interval of a value whose changes are not announced
MOST_VALUES = 1000  # in a queue
FEWEST_EVENTS, MOST_EVENTS = 2000, 20_000  # a queue of one would lose alarms
_OVERFLOW = 0x480  # a status code's InfoType DataValue and Overflow bits
_NUMBERS = {standard(kind) for kind in range(ObjectIds.SByte, ObjectIds.Double + 1)}


class Item(ABC):
    """`triggers` are the items that report whenever this one does."""

    def __init__(self, space: Any, target: ua.ReadValueId) -> None:
        require_readable(space, target)
        self.target = target
        self.mode = ua.MonitoringMode.Disabled
        self.handle = 0
        self.interval_ms = 0.0
        self.size = 1
        self.result: ua.EventFilterResult | None = None  # of its filter
        self.queue: deque[Any] = deque()
        self.triggers: set[Item] = set()
        self.triggered = False
        self._space = space
        self._discard_oldest = True

    @property
    def reportable(self) -> bool:
        return bool(self.queue) and (self.mode == ua.MonitoringMode.Reporting or self.triggered)

    def set_mode(self, mode: ua.MonitoringMode) -> None:
        self.mode = mode
        if mode == ua.MonitoringMode.Disabled:
            self.queue.clear()

    @abstractmethod
    def configure(self, wanted: Any, timestamps: int, publishing_ms: float) -> None:
        """Changes nothing if it is refused."""

    def _note_queued(self) -> None:
        for each in self.triggers:
            each.triggered = bool(each.queue)


class DataItem(Item):
    """A change of status is always queued, whatever the filter and the sampling interval."""

    def __init__(self, space: Any, target: ua.ReadValueId) -> None:
        super().__init__(space, target)
        self.polled = target.NodeId.NamespaceIndex != INDEX or target.AttributeId != AttributeIds.Value
        self.due = False  # it has changed, too soon to be sampled
        self._last: ua.DataValue | None = None
        self._next_at = -math.inf

    def set_mode(self, mode: ua.MonitoringMode) -> None:
        if self.mode == ua.MonitoringMode.Disabled:
            self._last = None
        super().set_mode(mode)

    def configure(self, wanted: Any, timestamps: int, publishing_ms: float) -> None:
        self._trigger, self._deadband = self._read_filter(wanted.Filter)
        interval = wanted.SamplingInterval if wanted.SamplingInterval >= 0 else publishing_ms
        self.interval_ms = min(max(interval, POLLED_MS * self.polled), LONGEST_INTERVAL_MS)
        self.handle = wanted.ClientHandle
        self.size = min(max(wanted.QueueSize, 1), MOST_VALUES)
        self._timestamps = timestamps
        self._discard_oldest = wanted.DiscardOldest
        self._next_at = -math.inf
        self._trim()

    def sample(self, now: float, *, again: bool = False) -> None:
        """With `again`, the present value is reported even if it was before."""
        if self.mode == ua.MonitoringMode.Disabled:
            return
        data = value_of(self._space, self.target)
        last = self._last
        if last is not None and data.StatusCode == last.StatusCode and not (again and not self.queue):
            self.due = now < self._next_at
            if self.due or not self._differs(data, last):
                return
        self._last = data
        self._next_at = now + self.interval_ms / 1000
        self.due = False
        self.queue.append(stamped(data, self.target, self._timestamps))
        self._trim()
        self._note_queued()

    def _differs(self, data: Any, last: Any) -> bool:
        if self._trigger == ua.DataChangeTrigger.Status:
            return False
        new, old = (each.Value.Value if each.Value else None for each in (data, last))
        if self._deadband and isinstance(new, int | float) and isinstance(old, int | float):
            return abs(new - old) > self._deadband
        by_time = self._trigger == ua.DataChangeTrigger.StatusValueTimestamp
        return bool(new != old or (by_time and data.SourceTimestamp != last.SourceTimestamp))

    def _trim(self) -> None:
        oldest = self._discard_oldest or self.size == 1
        while len(self.queue) > self.size:
            del self.queue[0 if oldest else -2]
            if self.size > 1:
                place = 0 if oldest else -1
                marked = self.queue[place]
                code = (marked.StatusCode or status(0)).value
                self.queue[place] = replace(marked, StatusCode=status(code | _OVERFLOW))

    def _read_filter(self, given: Any) -> tuple[ua.DataChangeTrigger, float]:
        if given is None or (isinstance(given, ua.ExtensionObject) and not given.Body):
            return ua.DataChangeTrigger.StatusValue, 0.0
        if self.target.AttributeId != AttributeIds.Value or isinstance(given, ua.EventFilter):
            raise Refused(StatusCodes.BadFilterNotAllowed)
        if not isinstance(given, DataChangeFilter):
            raise Refused(StatusCodes.BadMonitoredItemFilterUnsupported)
        if not given.DeadbandType:
            return given.Trigger, 0.0
        kind = self._space.read_attribute_value(self.target.NodeId, AttributeIds.DataType).Value
        if not kind or kind.Value not in _NUMBERS:
            raise Refused(StatusCodes.BadFilterNotAllowed)
        # A percent deadband needs an EURange, which no variable here has.
        if given.DeadbandType != ua.DeadbandType.Absolute or not given.DeadbandValue >= 0:
            raise Refused(StatusCodes.BadDeadbandFilterInvalid)
        return given.Trigger, given.DeadbandValue


class EventItem(Item):
    """Its queue holds the selected fields of each event."""

    def __init__(self, space: Any, target: ua.ReadValueId) -> None:
        super().__init__(space, target)
        if not space.read_attribute_value(target.NodeId, target.AttributeId).Value.Value & 1:
            raise Refused(StatusCodes.BadNotReadable)
        self._selection: Selection | None = None
        self._overflow: list[ua.Variant] | None = None

    def configure(self, wanted: Any, timestamps: int, publishing_ms: float) -> None:
        """A change that names no filter keeps the one that it has."""
        absent = wanted.Filter is None or (isinstance(wanted.Filter, ua.ExtensionObject) and not wanted.Filter.Body)
        if not absent or self._selection is None:
            self._selection = Selection(self._space, wanted.Filter)
        self.handle = wanted.ClientHandle
        self.size = min(max(wanted.QueueSize, FEWEST_EVENTS), MOST_EVENTS)
        self._discard_oldest = wanted.DiscardOldest
        self.result = self._selection.result

    def offer(self, event: UaEvent) -> None:
        if self._wants(event):
            self._queue(event)
            if len(self.queue) > self.size + 1:
                self._discard()

    def refresh(self, standing: list[UaEvent]) -> None:
        """RefreshStart and RefreshEnd pass every filter, and the queue's size cuts nothing (Part 9, 5.5.7)."""
        if self.mode == ua.MonitoringMode.Disabled:
            return
        if len(self.queue) > self.size + len(standing):
            raise Refused(StatusCodes.BadRefreshInProgress)
        self._queue(UaEvent.of_server(ObjectIds.RefreshStartEventType, "Refresh"))
        for event in filter(self._wants, standing):
            self._queue(event)
        self._queue(UaEvent.of_server(ObjectIds.RefreshEndEventType, "Refresh"))

    def _wants(self, event: UaEvent) -> bool:
        heard = self.mode != ua.MonitoringMode.Disabled and self.target.NodeId in (SERVER, event.source)
        return bool(heard and self._selection and self._selection.passes(event))

    def _queue(self, event: UaEvent) -> None:
        assert self._selection
        self.queue.append(self._selection.fields(event))
        self._note_queued()

    def _discard(self) -> None:
        """One event in the queue tells of all that were lost (Part 4, 5.12.1.5)."""
        assert self._selection
        if not any(each is self._overflow for each in self.queue):
            lost = UaEvent.of_server(ObjectIds.EventQueueOverflowEventType, "Events were lost. Refresh the alarms.")
            self._overflow = self.queue[0 if self._discard_oldest else -1] = self._selection.fields(lost)
        places = (0, 1) if self._discard_oldest else (-1, -2)
        del self.queue[next(place for place in places if self.queue[place] is not self._overflow)]
