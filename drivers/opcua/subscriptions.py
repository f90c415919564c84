"""Values by subscription, for a caller that samples at a fixed rate.

A subscription's values are used only while notifications or keep-alives arrive and no sequence number is missed.
Otherwise `latest` gives None, and the caller polls instead.
"""

import asyncio
import contextlib
import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from asyncua import ua
from asyncua.ua.uaerrors import UaStatusCodeError

from drivers.interface import LinkError
from drivers.opcua.session import RepeatedReads, Session
from drivers.opcua.wire import Decoded
from drivers.workarounds import WorkaroundTimer

LONGEST_INTERVAL_S = 1.0
INTERVALS_PER_PERIOD = 4
UNUSED_PERIODS = 20  # after which a subscription is ended


@dataclass(eq=False)
class _Feed:
    period_s: float
    numbers: np.ndarray
    retry: WorkaroundTimer = field(default_factory=WorkaroundTimer)
    subscription_id: int | None = None  # None while there is no subscription
    others: dict[int, ua.DataValue] = field(default_factory=dict)
    awaited: set[int] = field(default_factory=set)  # have yet to report, or were refused
    sequence: int = 1
    heard_at: float = -math.inf
    used_at: float = 0.0


class Subscriptions:
    """The subscriptions of one session, one for each list of nodes that is read."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._feeds: dict[RepeatedReads, _Feed] = {}
        self._publishing: asyncio.Task[None] | None = None

    async def latest(self, reads: RepeatedReads, period_s: float, max_age_s: float) -> Decoded | None:
        now = time.monotonic()
        for key, unused in list(self._feeds.items()):
            if key is not reads and now - unused.used_at > UNUSED_PERIODS * max(unused.period_s, 1):
                await self._end(self._feeds.pop(key))
        if reads not in self._feeds:
            self._feeds[reads] = _Feed(period_s, np.full(len(reads.nodes), np.nan))
        feed = self._feeds[reads]
        feed.used_at = now
        if now - feed.heard_at > period_s:
            if not feed.retry.holds and reads.nodes:
                await self._begin(feed, reads)
            return None
        numbers = feed.numbers.copy()
        others = dict(feed.others)
        awaited = sorted(feed.awaited)
        polled = await self._session.read([reads.requests[each] for each in awaited], max_age_s)
        others |= zip(awaited, polled, strict=True)
        return numbers, others

    async def close(self) -> None:
        if self._publishing:
            self._publishing.cancel()
            await asyncio.wait([self._publishing])

    async def _begin(self, feed: _Feed, reads: RepeatedReads) -> None:
        feed.retry.start()
        await self._end(feed)
        interval_ms = 1000 * min(feed.period_s / INTERVALS_PER_PERIOD, LONGEST_INTERVAL_S)
        lifetime = ua.UInt32(max(30_000 // interval_ms, 3))
        wanted = ua.CreateSubscriptionParameters(ua.Double(interval_ms), lifetime, ua.UInt32(1), PublishingEnabled=True)
        with contextlib.suppress(UaStatusCodeError):
            made = (await self._session.ask("CreateSubscription", wanted)).Parameters
            feed.subscription_id = made.SubscriptionId
            feed.sequence = 1
            feed.awaited = set(range(len(reads.nodes)))
            slowest_ms = 1000 * feed.period_s / 2
            if made.RevisedPublishingInterval > slowest_ms:
                return await self._end(feed)
            results = await self._session.monitor(
                made.SubscriptionId, [_item(*each, interval_ms) for each in enumerate(reads.requests)]
            )
            if any(each.StatusCode.is_good() and each.RevisedSamplingInterval > slowest_ms for each in results):
                return await self._end(feed)
            if self._publishing is None or self._publishing.done():
                self._publishing = asyncio.create_task(self._publish())

    async def _end(self, feed: _Feed) -> None:
        number, feed.subscription_id = feed.subscription_id, None
        feed.heard_at = -math.inf
        if number is not None:
            with contextlib.suppress(UaStatusCodeError):
                await self._session.ask("DeleteSubscriptions", ua.DeleteSubscriptionsParameters([ua.UInt32(number)]))

    async def _publish(self) -> None:
        """Ends on any failure. The next read then finds out what is wrong."""
        received: list[Any] = []
        with contextlib.suppress(LinkError, UaStatusCodeError):
            while True:
                wanted = ua.PublishParameters(received)
                result = (await self._session.ask("Publish", wanted, extra_s=10 * LONGEST_INTERVAL_S)).Parameters
                message = result.NotificationMessage
                acknowledgement = ua.SubscriptionAcknowledgement(result.SubscriptionId, message.SequenceNumber)
                received = [acknowledgement] if message.NotificationData else []  # a keep-alive is not acknowledged
                for feed in self._feeds.values():
                    if feed.subscription_id == result.SubscriptionId:
                        _take(feed, message, whole=not result.MoreNotifications)
        for feed in self._feeds.values():
            feed.heard_at = -math.inf


def _item(handle: int, target: ua.ReadValueId, interval_ms: float) -> Any:
    how = ua.MonitoringParameters(ua.UInt32(handle), ua.Double(interval_ms), QueueSize=ua.UInt32(1), DiscardOldest=True)
    return ua.MonitoredItemCreateRequest(target, ua.MonitoringMode.Reporting, how)


def _take(feed: _Feed, message: Any, *, whole: bool) -> None:
    data = message.NotificationData or []
    if message.SequenceNumber != feed.sequence or not all(isinstance(each, ua.DataChangeNotification) for each in data):
        feed.sequence = 0  # no message has this number, so the subscription stays unused until it is replaced
        feed.heard_at = -math.inf
        return
    if data:  # a keep-alive does not use up its number
        feed.sequence = feed.sequence % (2**32 - 1) + 1
    for item in (item for each in data for item in each.MonitoredItems or () if item.ClientHandle < len(feed.numbers)):
        place = item.ClientHandle
        value = item.Value.Value and item.Value.Value.Value
        feed.awaited.discard(place)
        if isinstance(value, int | float) and not (item.Value.StatusCode and item.Value.StatusCode.value >> 16):
            feed.numbers[place] = value
            feed.others.pop(place, None)
        else:
            feed.numbers[place] = math.nan
            feed.others[place] = item.Value
    if whole:
        feed.heard_at = time.monotonic()
