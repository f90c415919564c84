"""One subscription's timers and messages (Part 4, 5.13.1). It has no clock and no socket.

Invariants: only a message with notifications uses up a sequence number, and each is kept until it is acknowledged or
MOST_KEPT later ones have been sent. It ends only after `lifetime` intervals in a row without a Publish request.
"""

import itertools
from collections.abc import Iterator
from datetime import UTC
from typing import Any

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes

from agent.runtime.uaserver.services.items import LONGEST_INTERVAL_MS, DataItem, EventItem, Item
from agent.runtime.uaserver.services.refusal import Refused

SHORTEST_INTERVAL_MS = 50.0
LONGEST_KEEP_ALIVE_MS, LONGEST_LIFETIME_MS = 1_200_000.0, 3_600_000.0
MOST_NOTIFICATIONS = 1000  # in a message
MOST_KEPT = 100  # messages
_LAST_NUMBER = 2**32 - 1


class Subscription:
    """While it is `late`, it has a message for the next Publish request."""

    def __init__(self, number: int, wanted: Any, now: float) -> None:
        self.number = number
        self.enabled = bool(wanted.PublishingEnabled)
        self.late = False
        self.items: dict[int, Item] = {}
        self.kept: dict[int, ua.NotificationMessage] = {}
        self._sequence = 1
        self.configure(wanted, now)
        self._quiet_intervals = self.keep_alive  # so that the first interval ends with a message

    def configure(self, wanted: Any, now: float) -> None:
        self.interval_ms = min(max(SHORTEST_INTERVAL_MS, wanted.RequestedPublishingInterval), LONGEST_INTERVAL_MS)
        self.keep_alive = max(min(wanted.RequestedMaxKeepAliveCount, int(LONGEST_KEEP_ALIVE_MS / self.interval_ms)), 1)
        longest = int(LONGEST_LIFETIME_MS / self.interval_ms)
        self.lifetime = max(min(wanted.RequestedLifetimeCount, longest), 3 * self.keep_alive)
        self.priority = wanted.Priority
        self._most = min(wanted.MaxNotificationsPerPublish or MOST_NOTIFICATIONS, MOST_NOTIFICATIONS)
        self._due_at = now + self.interval_ms / 1000
        self._unserved_intervals = 0

    @property
    def revised(self) -> tuple[Any, Any, Any]:
        return self.interval_ms, self.lifetime, self.keep_alive

    @property
    def expired(self) -> bool:
        return self._unserved_intervals >= self.lifetime

    def touch(self) -> None:
        """Resets the lifetime counter, since the client has been heard from."""
        self._unserved_intervals = 0

    def item(self, number: int) -> Item:
        if number not in self.items:
            raise Refused(StatusCodes.BadMonitoredItemIdInvalid)
        return self.items[number]

    def tick(self, now: float, *, served: bool) -> None:
        """`served` while a Publish request waits."""
        if now < self._due_at:
            return
        self._due_at = max(self._due_at + self.interval_ms / 1000, now)
        self._quiet_intervals += 1
        self._unserved_intervals = 0 if served else self._unserved_intervals + 1
        for item in self.items.values():
            if isinstance(item, DataItem) and (item.polled or item.due):
                item.sample(now)
        self.late |= self._quiet_intervals >= self.keep_alive or any(self._reportable())

    def resend(self, now: float) -> None:
        for item in self.items.values():
            if isinstance(item, DataItem):
                item.sample(now, again=True)

    def next_message(self) -> ua.PublishResult:
        values, events = [], []
        for item, entry in itertools.islice(self._waiting(), self._most):
            if isinstance(item, EventItem):
                events.append(ua.EventFieldList(ua.UInt32(item.handle), entry))
            else:
                values.append(ua.MonitoredItemNotification(ua.UInt32(item.handle), entry))
        notifications: list[Any] = []
        if values:
            notifications.append(ua.DataChangeNotification(values))
        if events:
            notifications.append(ua.EventNotificationList(events))
        message = self.message(notifications)
        if notifications:
            self.kept[self._sequence] = message
            self._sequence = self._sequence % _LAST_NUMBER + 1
            if len(self.kept) > MOST_KEPT:
                del self.kept[next(iter(self.kept))]
        self.late = any(self._reportable())
        self._quiet_intervals = 0
        self._unserved_intervals = 0
        return ua.PublishResult(ua.UInt32(self.number), list(map(ua.UInt32, self.kept)), self.late, message)

    def message(self, notifications: list[Any]) -> ua.NotificationMessage:
        return ua.NotificationMessage(ua.UInt32(self._sequence), ua.DateTime.now(UTC), notifications)

    def _reportable(self) -> Iterator[Item]:
        return (item for item in self.items.values() if self.enabled and item.reportable)

    def _waiting(self) -> Iterator[tuple[Item, Any]]:
        """Alarms first, and then in turn, so that no item waits for ever behind busy ones."""
        ready = [(number, item) for number, item in self.items.items() if self.enabled and item.reportable]
        for number, item in sorted(ready, key=lambda each: not isinstance(each[1], EventItem)):
            self.items[number] = self.items.pop(number)
            while item.queue:
                entry = item.queue.popleft()
                item.triggered &= bool(item.queue)
                yield item, entry
