"""Hands each request to the service that answers it."""

import time
import weakref
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from asyncua import ua
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from agent.runtime.uaserver.nodes import standard, status
from agent.runtime.uaserver.services import attributes
from agent.runtime.uaserver.services.monitoring import Monitoring
from agent.runtime.uaserver.services.publishing import Publisher
from agent.runtime.uaserver.services.refusal import Refused, operations
from drivers.opcua.adapter import Request


@dataclass(frozen=True)
class Caller:
    """Who calls a method."""

    user: str | None
    publisher: Publisher


@dataclass(frozen=True)
class ServedMethod:
    """`call` takes the caller, the object and the arguments' values, and gives the outputs or raises `Refused`."""

    arguments: tuple[ua.VariantType, ...]
    call: Callable[..., Awaitable[list[ua.Variant]]]


class Services:
    """`methods` may be added to, by their node."""

    def __init__(self, space: Any, views: Any, clock: Callable[[], float] = time.monotonic) -> None:
        self.monitoring = monitoring = Monitoring(space, clock)
        self.methods = {
            standard(ObjectIds.Server_GetMonitoredItems): ServedMethod((ua.VariantType.UInt32,), self._monitored),
            standard(ObjectIds.Server_ResendData): ServedMethod((ua.VariantType.UInt32,), self._resend),
        }
        self._space = space
        self._views = views
        self._now = clock
        self._sessions = weakref.WeakKeyDictionary[Any, tuple[Publisher, attributes.Browser]]()
        self._of_subscriptions: Mapping[str, Callable[[Publisher, Any], object]] = {
            "CreateSubscription": monitoring.create_subscription,
            "ModifySubscription": monitoring.modify_subscription,
            "SetPublishingMode": monitoring.set_publishing_mode,
            "DeleteSubscriptions": monitoring.delete_subscriptions,
            "TransferSubscriptions": monitoring.transfer_subscriptions,
            "Republish": monitoring.republish,
            "CreateMonitoredItems": monitoring.create_monitored_items,
            "ModifyMonitoredItems": monitoring.modify_monitored_items,
            "SetMonitoringMode": monitoring.set_monitoring_mode,
            "SetTriggering": monitoring.set_triggering,
            "DeleteMonitoredItems": monitoring.delete_monitored_items,
        }
        self.names = {
            *self._of_subscriptions,
            *["Read", "Write", "HistoryRead", "Browse", "BrowseNext", "Call", "Publish", "Cancel"],
        }

    async def serve(self, request: Request) -> None:
        publisher, browser = self._state_of(request.session)
        publisher.owner = request.session.user.name or request.certificate
        try:
            if request.service == "Publish":
                publisher.publish(request, self._now())
            else:
                request.answer(await self._result(request, publisher, browser))
        except Refused as refusal:
            request.refuse(refusal.code)

    def subscribed(self, session: Any) -> bool:
        return bool(self._state_of(session)[0].subscriptions)

    def close(self, session: Any, *, deleting: bool) -> None:
        publisher = self._state_of(session)[0]
        publisher.cancel(StatusCodes.BadSessionClosed)
        if deleting and publisher.subscriptions:
            every = ua.DeleteSubscriptionsParameters(list(map(ua.UInt32, publisher.subscriptions)))
            self.monitoring.delete_subscriptions(publisher, every)

    def _state_of(self, session: Any) -> tuple[Publisher, attributes.Browser]:
        if session not in self._sessions:
            self._sessions[session] = Publisher(), attributes.Browser(self._space, self._views)
        return self._sessions[session]

    async def _result(self, request: Request, publisher: Publisher, browser: attributes.Browser) -> object:
        wanted = request.parameters
        match request.service:
            case "Read":
                return attributes.read(self._space, wanted)
            case "Write":
                return [
                    self._unsupported(each.NodeId, StatusCodes.BadNotWritable)
                    for each in operations(wanted.NodesToWrite)
                ]
            case "HistoryRead":
                refuse = partial(self._unsupported, code=StatusCodes.BadHistoryOperationUnsupported)
                return [ua.HistoryReadResult(refuse(each.NodeId)) for each in operations(wanted.NodesToRead)]
            case "Browse":
                return browser.browse(wanted)
            case "BrowseNext":
                return ua.BrowseNextResult(browser.browse_next(wanted))
            case "Call":
                caller = Caller(request.session.user.name, publisher)
                return [await self._call(caller, each) for each in operations(wanted.MethodsToCall)]
            case "Cancel":
                count = publisher.cancel(StatusCodes.BadRequestCancelledByClient, wanted.RequestHandle)
                return ua.CancelResult(ua.UInt32(count))
        return self._of_subscriptions[request.service](publisher, wanted)

    def _unsupported(self, node: ua.NodeId, code: int) -> ua.StatusCode:
        return status(code if node in self._space else StatusCodes.BadNodeIdUnknown)

    async def _call(self, caller: Caller, asked: Any) -> ua.CallMethodResult:
        method = self.methods.get(asked.MethodId)
        given = asked.InputArguments or []
        if method is None:
            known = asked.MethodId in self._space
            return ua.CallMethodResult(status(StatusCodes.BadNotSupported if known else StatusCodes.BadMethodInvalid))
        if extra := len(given) - len(method.arguments):
            code = StatusCodes.BadTooManyArguments if extra > 0 else StatusCodes.BadArgumentsMissing
            return ua.CallMethodResult(status(code))
        # A client may leave a comment out by sending a null.
        wrong = [
            each.is_array or (each.VariantType != kind and (each.Value, kind) != (None, ua.VariantType.LocalizedText))
            for each, kind in zip(given, method.arguments, strict=True)
        ]
        if any(wrong):
            codes = [status(StatusCodes.BadTypeMismatch if each else StatusCodes.Good) for each in wrong]
            return ua.CallMethodResult(status(StatusCodes.BadInvalidArgument), codes)
        try:
            outputs = await method.call(caller, asked.ObjectId, *(each.Value for each in given))
        except Refused as refusal:
            return ua.CallMethodResult(status(refusal.code))
        return ua.CallMethodResult(OutputArguments=outputs)

    async def _monitored(self, caller: Caller, _: ua.NodeId, number: int) -> list[ua.Variant]:
        items = self.monitoring.own(caller.publisher, number).items
        handles = [item.handle for item in items.values()]
        return [ua.Variant(each, ua.VariantType.UInt32, is_array=True) for each in (list(items), handles)]

    async def _resend(self, caller: Caller, _: ua.NodeId, number: int) -> list[ua.Variant]:
        self.monitoring.own(caller.publisher, number).resend(self._now())
        return []
