"""A session's subscriptions, and the Publish requests that wait for them (Part 4, 5.13.5)."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes

from agent.runtime.uaserver.nodes import status
from agent.runtime.uaserver.services.refusal import Refused, statuses
from agent.runtime.uaserver.services.subscription import Subscription
from drivers.opcua.adapter import Request

SPARE_REQUESTS = 20  # beyond one for each subscription


@dataclass(frozen=True)
class _Waiting:
    request: Request
    until: float
    acknowledged: list[ua.StatusCode]


class Publisher:
    """It outlives its session while it has subscriptions, which another session of the same `owner` may take."""

    def __init__(self) -> None:
        self.owner: object = None  # a user name or a client certificate; None if the session has neither
        self.subscriptions: dict[int, Subscription] = {}
        self._requests: deque[_Waiting] = deque()
        self._endings: deque[ua.PublishResult] = deque(maxlen=SPARE_REQUESTS)

    def subscription(self, number: int) -> Subscription:
        """Resets its lifetime counter. Another session's subscription counts as unknown."""
        if number not in self.subscriptions:
            raise Refused(StatusCodes.BadSubscriptionIdInvalid)
        self.subscriptions[number].touch()
        return self.subscriptions[number]

    def publish(self, request: Request, now: float) -> None:
        given = request.parameters.SubscriptionAcknowledgements
        acknowledged = statuses(given, self._acknowledge) if given else []
        self._requests.append(_Waiting(request, now + (request.timeout_s or math.inf), acknowledged))
        for subscription in self.subscriptions.values():
            subscription.touch()
        self.serve()
        if len(self._requests) > len(self.subscriptions) + SPARE_REQUESTS:
            self._requests.popleft().request.refuse(StatusCodes.BadTooManyPublishRequests)

    def tick(self, now: float) -> list[Subscription]:
        """Gives the subscriptions that have expired."""
        for each in [each for each in self._requests if now > each.until or not each.request.connected()]:
            self._requests.remove(each)
            each.request.refuse(StatusCodes.BadTimeout)
        for subscription in self.subscriptions.values():
            subscription.tick(now, served=bool(self._requests))
        expired = [each for each in self.subscriptions.values() if each.expired]
        for subscription in expired:
            self.give_up(subscription, StatusCodes.BadTimeout)
        self.serve()
        return expired

    def give_up(self, subscription: Subscription, why: int) -> None:
        del self.subscriptions[subscription.number]
        message = subscription.message([ua.StatusChangeNotification(status(why))])
        self._endings.append(ua.PublishResult(ua.UInt32(subscription.number), NotificationMessage=message))

    def cancel(self, code: int, handle: int | None = None) -> int:
        """Refuses the waiting requests, or those with one handle, and gives their number."""
        chosen = [each for each in self._requests if handle in (None, each.request.handle)]
        for each in chosen:
            self._requests.remove(each)
            each.request.refuse(code)
        return len(chosen)

    def serve(self) -> None:
        while self._requests:
            if not self._requests[0].request.connected():
                self._requests.popleft()
                continue
            if self._endings:
                result = self._endings.popleft()
            elif late := [each for each in self.subscriptions.values() if each.late]:
                chosen = max(late, key=lambda each: each.priority)
                self.subscriptions[chosen.number] = self.subscriptions.pop(chosen.number)  # equals take turns
                result = chosen.next_message()
            else:
                break
            waiting = self._requests.popleft()
            result.Results = waiting.acknowledged
            waiting.request.answer(result)
        if not self.subscriptions:
            self.cancel(StatusCodes.BadNoSubscription)

    def _acknowledge(self, given: Any) -> None:
        if self.subscription(given.SubscriptionId).kept.pop(given.SequenceNumber, None) is None:
            raise Refused(StatusCodes.BadSequenceNumberUnknown)
