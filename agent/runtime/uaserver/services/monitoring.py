"""The subscription and monitored-item services of all sessions (Part 4, 5.12 and 5.13)."""

import itertools
import secrets
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes

from agent.runtime.uaserver.nodes import status
from agent.runtime.uaserver.services.attributes import require_timestamps
from agent.runtime.uaserver.services.events import UaEvent
from agent.runtime.uaserver.services.items import DataItem, EventItem, Item
from agent.runtime.uaserver.services.publishing import Publisher
from agent.runtime.uaserver.services.refusal import Refused, operations, results, statuses
from agent.runtime.uaserver.services.subscription import Subscription

MAX_SUBSCRIPTIONS = 100  # of a session
MAX_ALL_SUBSCRIPTIONS, MAX_ITEMS = 2000, 200_000


class Monitoring:
    """Each public method with a `Publisher` is a service, and takes that service's parameters."""

    def __init__(self, space: Any, clock: Callable[[], float]) -> None:
        self._space = space
        self._now = clock
        self._holders: dict[int, Publisher] = {}  # by subscription
        self._watching: defaultdict[ua.NodeId, set[DataItem]] = defaultdict(set)
        self._listening: set[EventItem] = set()
        self._items = 0
        # An id from before a restart must not name somebody's new subscription.
        self._numbers = itertools.count(1 + secrets.randbelow(2**31))

    def changed(self, node: ua.NodeId) -> None:
        for item in self._watching.get(node, ()):
            item.sample(self._now())

    def emit(self, event: UaEvent) -> None:
        for item in self._listening:
            item.offer(event)

    def tick(self) -> None:
        for publisher in set(self._holders.values()):
            for subscription in publisher.tick(self._now()):
                self._discard(subscription)

    def own(self, publisher: Publisher, number: int) -> Subscription:
        """The caller's subscription. Unlike a service, a method tells another session's from an unknown one."""
        if self._holders.get(number, publisher) is not publisher:
            raise Refused(StatusCodes.BadUserAccessDenied)
        return publisher.subscription(number)

    def create_subscription(self, publisher: Publisher, wanted: Any) -> ua.CreateSubscriptionResult:
        if len(publisher.subscriptions) >= MAX_SUBSCRIPTIONS or len(self._holders) >= MAX_ALL_SUBSCRIPTIONS:
            raise Refused(StatusCodes.BadTooManySubscriptions)
        made = Subscription(next(self._numbers), wanted, self._now())
        publisher.subscriptions[made.number] = made
        self._holders[made.number] = publisher
        return ua.CreateSubscriptionResult(ua.UInt32(made.number), *made.revised)

    def modify_subscription(self, publisher: Publisher, wanted: Any) -> ua.ModifySubscriptionResult:
        subscription = publisher.subscription(wanted.SubscriptionId)
        subscription.configure(wanted, self._now())
        return ua.ModifySubscriptionResult(*subscription.revised)

    def set_publishing_mode(self, publisher: Publisher, wanted: Any) -> ua.SetPublishingModeResult:
        def one(number: int) -> None:
            publisher.subscription(number).enabled = wanted.PublishingEnabled

        return ua.SetPublishingModeResult(statuses(wanted.SubscriptionIds, one))

    def delete_subscriptions(self, publisher: Publisher, wanted: Any) -> list[ua.StatusCode]:
        def one(number: int) -> None:
            self._discard(publisher.subscription(number))
            del publisher.subscriptions[number]

        done = statuses(wanted.SubscriptionIds, one)
        publisher.serve()
        return done

    def transfer_subscriptions(self, publisher: Publisher, wanted: Any) -> ua.TransferSubscriptionsResult:
        def one(number: int) -> ua.TransferResult:
            if (holder := self._holders.get(number)) is None:
                raise Refused(StatusCodes.BadSubscriptionIdInvalid)
            if holder is not publisher and (holder.owner is None or holder.owner != publisher.owner):
                raise Refused(StatusCodes.BadUserAccessDenied)
            subscription = holder.subscription(number)
            if holder is not publisher:
                holder.give_up(subscription, StatusCodes.GoodSubscriptionTransferred)
                holder.serve()
                publisher.subscriptions[number] = subscription
                self._holders[number] = publisher
            if wanted.SendInitialValues:
                subscription.resend(self._now())
            return ua.TransferResult(status(StatusCodes.Good), list(map(ua.UInt32, subscription.kept)))

        done = results(wanted.SubscriptionIds, one, lambda refusal: ua.TransferResult(status(refusal.code)))
        return ua.TransferSubscriptionsResult(done)

    def republish(self, publisher: Publisher, wanted: Any) -> ua.NotificationMessage:
        if not (message := publisher.subscription(wanted.SubscriptionId).kept.get(wanted.RetransmitSequenceNumber)):
            raise Refused(StatusCodes.BadMessageNotAvailable)
        return message

    def create_monitored_items(self, publisher: Publisher, wanted: Any) -> list[Any]:
        subscription = publisher.subscription(wanted.SubscriptionId)
        require_timestamps(wanted.TimestampsToReturn)

        def one(asked: Any) -> Any:
            if self._items >= MAX_ITEMS:
                raise Refused(StatusCodes.BadTooManyMonitoredItems)
            target = asked.ItemToMonitor
            number = next(self._numbers)
            item = (EventItem if target.AttributeId == AttributeIds.EventNotifier else DataItem)(self._space, target)
            item.configure(asked.RequestedParameters, wanted.TimestampsToReturn, subscription.interval_ms)
            subscription.items[number] = item
            self._items += 1
            self._followers(item).add(item)
            self._set_mode(item, asked.MonitoringMode)
            return _item_result(ua.MonitoredItemCreateResult, item, MonitoredItemId=number)

        return results(wanted.ItemsToCreate, one, lambda refusal: _item_refusal(ua.MonitoredItemCreateResult, refusal))

    def modify_monitored_items(self, publisher: Publisher, wanted: Any) -> list[Any]:
        subscription = publisher.subscription(wanted.SubscriptionId)
        require_timestamps(wanted.TimestampsToReturn)

        def one(asked: Any) -> Any:
            item = subscription.item(asked.MonitoredItemId)
            item.configure(asked.RequestedParameters, wanted.TimestampsToReturn, subscription.interval_ms)
            return _item_result(ua.MonitoredItemModifyResult, item)

        return results(wanted.ItemsToModify, one, lambda refusal: _item_refusal(ua.MonitoredItemModifyResult, refusal))

    def set_monitoring_mode(self, publisher: Publisher, wanted: Any) -> ua.SetMonitoringModeResult:
        subscription = publisher.subscription(wanted.SubscriptionId)

        def one(number: int) -> None:
            self._set_mode(subscription.item(number), wanted.MonitoringMode)

        return ua.SetMonitoringModeResult(statuses(wanted.MonitoredItemIds, one))

    def set_triggering(self, publisher: Publisher, wanted: Any) -> ua.SetTriggeringResult:
        subscription = publisher.subscription(wanted.SubscriptionId)
        links = subscription.item(wanted.TriggeringItemId).triggers
        adding, removing = wanted.LinksToAdd or [], wanted.LinksToRemove or []
        operations(adding + removing)

        def remove(number: int) -> None:
            if subscription.item(number) not in links:
                raise Refused(StatusCodes.BadMonitoredItemIdInvalid)
            links.remove(subscription.item(number))

        removed = statuses(removing, remove) if removing else []
        added = statuses(adding, lambda number: links.add(subscription.item(number))) if adding else []
        return ua.SetTriggeringResult(AddResults=added, RemoveResults=removed)

    def delete_monitored_items(self, publisher: Publisher, wanted: Any) -> list[ua.StatusCode]:
        subscription = publisher.subscription(wanted.SubscriptionId)

        def one(number: int) -> None:
            self._forget(subscription.item(number))
            del subscription.items[number]

        return statuses(wanted.MonitoredItemIds, one)

    def _set_mode(self, item: Item, mode: ua.MonitoringMode) -> None:
        item.set_mode(mode)
        if isinstance(item, DataItem):
            item.sample(self._now())

    def _followers(self, item: Item) -> set[Any]:
        return self._listening if isinstance(item, EventItem) else self._watching[item.target.NodeId]

    def _forget(self, item: Item) -> None:
        self._items -= 1
        self._followers(item).discard(item)

    def _discard(self, subscription: Subscription) -> None:
        del self._holders[subscription.number]
        for item in subscription.items.values():
            self._forget(item)


def _item_result(kind: Any, item: Item, **more: int) -> Any:
    return kind(RevisedSamplingInterval=item.interval_ms, RevisedQueueSize=item.size, FilterResult=item.result, **more)


def _item_refusal(kind: Any, refusal: Refused) -> Any:
    return kind(status(refusal.code), FilterResult=refusal.detail)
