"""Values by subscription, for a caller that samples at a fixed rate.

A subscription is used only while it is heard as often as the server promised, and no sequence number is missed.
Otherwise the reason is logged, `latest` gives None, and the caller polls until a later subscription works.
"""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import structlog
from asyncua import ua
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaStatusCodeError

from drivers.interface import LinkError
from drivers.opcua.feed import Feed, is_bad
from drivers.opcua.reads import RepeatedReads
from drivers.opcua.session import Session
from drivers.opcua.values import code_of, describe_refusal, describe_status
from drivers.opcua.wire import Decoded
from drivers.workarounds import PerDevice, WorkaroundTimer

LONGEST_INTERVAL_S = 1.0
INTERVALS_PER_PERIOD = 4
UNUSED_PERIODS = 20  # after which a subscription is ended
PUBLISH_GRACE_S = 10.0  # past the keep-alive

# A server that hangs up on a subscription, or ignores it, must be polled on the next connection.
_SHUNNED = PerDevice(WorkaroundTimer)

now = time.monotonic
log = structlog.get_logger()


@dataclass(eq=False)
class _List:
    """Nodes that are read together."""

    reads: RepeatedReads
    period_s: float
    used_at: float = 0.0
    feed: Feed | None = None
    retry: WorkaroundTimer = field(default_factory=WorkaroundTimer)
    renewed: set[int] = field(default_factory=set)  # the places whose new item has been logged


class Subscriptions:
    """The subscriptions of one session, one for each list of nodes that is read."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._shunned = _SHUNNED[session.url]
        self._lists: dict[RepeatedReads, _List] = {}
        self._publishing: asyncio.Task[None] | None = None
        self._published = False

    async def latest(self, reads: RepeatedReads, period_s: float, max_age_s: float) -> Decoded | None:
        for key, unused in list(self._lists.items()):
            if key is not reads and now() - unused.used_at > UNUSED_PERIODS * max(unused.period_s, 1):
                await self._end(self._lists.pop(key))
        if reads not in self._lists:
            self._lists[reads] = _List(reads, period_s)
        nodes = self._lists[reads]
        nodes.used_at = now()
        if (feed := nodes.feed) is None:
            if reads.nodes and not nodes.retry.holds and not self._shunned.holds:
                await self._begin(nodes)
            return None
        silent_s = now() - feed.heard_at
        if feed.trouble or silent_s > max(period_s, feed.keep_alive_s + period_s / 2):
            await self._end(nodes)
            self._note_polling(feed.trouble or f"the subscription was silent for {silent_s:.3g} s", len(reads.nodes))
            return None
        places, lost = feed.next_sample(), set(feed.lost)
        if silent_s > period_s and not places:  # a rare keep-alive must not hide a dead link
            await self._session.ping()
        read = await self._session.read_numbers(RepeatedReads([reads.nodes[each] for each in places]), max_age_s)
        numbers, others = feed.merged(places, read)
        # Lost since the last sample at least, so it is not that a report was on its way.
        if found := sorted(place for place in lost & feed.lost if not is_bad(others.get(place))):
            await self._renew(nodes, feed, found)
        return numbers, others

    async def close(self) -> None:
        if self._publishing:
            self._publishing.cancel()
            await asyncio.wait([self._publishing])

    async def _begin(self, nodes: _List) -> None:
        nodes.retry.start()
        try:
            if reason := await self._subscribe(nodes):
                await self._end(nodes)
                self._note_polling(reason, len(nodes.reads.nodes))
            elif self._publishing is None or self._publishing.done():
                self._publishing = asyncio.create_task(self._publish())
        except LinkError as error:
            self._shun(error)
            raise

    async def _subscribe(self, nodes: _List) -> str | None:
        """Gives the reason if the subscription is of no use."""
        interval_ms = 1000 * min(nodes.period_s / INTERVALS_PER_PERIOD, LONGEST_INTERVAL_S)
        lifetime = ua.UInt32(max(30_000 // interval_ms, 3))
        wanted = ua.CreateSubscriptionParameters(ua.Double(interval_ms), lifetime, ua.UInt32(1), PublishingEnabled=True)
        try:
            made = (await self._session.ask("CreateSubscription", wanted)).Parameters
        except UaStatusCodeError as error:
            return f"the server refused the subscription: {describe_refusal(error)}"
        interval_s, count = max(made.RevisedPublishingInterval, interval_ms) / 1000, len(nodes.reads.nodes)
        keep_alive_s = interval_s * max(made.RevisedMaxKeepAliveCount, 1)
        feed = nodes.feed = Feed(made.SubscriptionId, count, interval_s, keep_alive_s, now())
        if interval_s > nodes.period_s / 2:
            return f"the server publishes only every {interval_s:g} s, which is over half the period"
        await self._monitor(nodes, feed, range(count))
        feed.heard_at = now()
        return feed.trouble

    async def _monitor(self, nodes: _List, feed: Feed, places: Sequence[int]) -> None:
        """A node that gets no item never reports, and so is polled."""
        items = [_item(place, nodes.reads.requests[place], 1000 * feed.interval_s) for place in places]
        refusals = []
        for place, result in zip(places, await self._session.monitor(feed.subscription_id, items), strict=True):
            if not result.StatusCode.is_good():
                refusals.append(f"the server refused to monitor them: {describe_status(result.StatusCode)}")
                if code_of(result.StatusCode) == StatusCodes.BadNodeIdUnknown and place not in nodes.renewed:
                    feed.lost.add(place)
                continue
            feed.item_ids[place] = result.MonitoredItemId
            if (sampling_s := result.RevisedSamplingInterval / 1000) > nodes.period_s / 2:
                feed.trouble = f"the server samples only every {sampling_s:g} s, which is over half the period"
        if refusals and not feed.item_ids:
            feed.trouble = refusals[0]
        elif refusals and not feed.trouble:
            self._note_polling(refusals[0], len(refusals))

    async def _renew(self, nodes: _List, feed: Feed, places: list[int]) -> None:
        if new := [place for place in places if place not in nodes.renewed]:
            first, reason = str(nodes.reads.nodes[new[0]][1]), "a read gave a value that the subscription had not"
            log.warning("subscribing again", url=self._session.url, nodes=len(new), first=first, reason=reason)
        nodes.renewed.update(places)
        feed.lost.difference_update(places)
        old = [feed.item_ids.pop(place) for place in places if place in feed.item_ids]
        await self._session.unmonitor(feed.subscription_id, old)
        await self._monitor(nodes, feed, places)

    async def _end(self, nodes: _List) -> None:
        feed, nodes.feed = nodes.feed, None
        if feed:
            wanted = ua.DeleteSubscriptionsParameters([ua.UInt32(feed.subscription_id)])
            with contextlib.suppress(UaStatusCodeError):
                await self._session.ask("DeleteSubscriptions", wanted)

    async def _publish(self) -> None:
        """A failure spoils the subscriptions that were waiting, and this ends when none is left."""
        received: list[Any] = []
        while waiting := self._feeds():
            began = time.monotonic()
            try:
                patience_s = max(feed.keep_alive_s for feed in waiting) + PUBLISH_GRACE_S
                result = (await self._session.ask("Publish", ua.PublishParameters(received), patience_s)).Parameters
            except (LinkError, UaStatusCodeError) as error:
                if isinstance(error, LinkError) and not self._published:
                    self._shun(error)
                reason = error if isinstance(error, LinkError) else describe_refusal(error)
                for feed in waiting:
                    feed.trouble = f"the server did not publish: {reason}"
                continue
            self._published = True
            message = result.NotificationMessage
            acknowledgement = ua.SubscriptionAcknowledgement(result.SubscriptionId, message.SequenceNumber)
            received = [acknowledgement] if message.NotificationData else []  # a keep-alive is not acknowledged
            own = next((feed for feed in self._feeds() if feed.subscription_id == result.SubscriptionId), None)
            if own:
                own.take(message, now(), whole=not result.MoreNotifications)
            if not (own and message.NotificationData):  # a server that answers at once with nothing sets no pace
                pace_s = min(feed.interval_s for feed in waiting) / (2 * len(waiting))
                await asyncio.sleep(began + pace_s - time.monotonic())

    def _feeds(self) -> list[Feed]:
        return [each.feed for each in self._lists.values() if each.feed and not each.feed.trouble]

    def _shun(self, error: LinkError) -> None:
        self._shunned.start()
        self._note_polling(f"subscribing failed: {error}", sum(len(reads.nodes) for reads in self._lists))

    def _note_polling(self, reason: str, nodes: int) -> None:
        log.warning("polling instead of subscribing", url=self._session.url, nodes=nodes, reason=reason)


def _item(handle: int, target: ua.ReadValueId, interval_ms: float) -> Any:
    how = ua.MonitoringParameters(ua.UInt32(handle), ua.Double(interval_ms), QueueSize=ua.UInt32(1), DiscardOldest=True)
    return ua.MonitoredItemCreateRequest(target, ua.MonitoringMode.Reporting, how)
