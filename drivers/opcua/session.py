"""One asyncua connection: deadlines, requests within the server's limits, and a close that leaves nothing behind."""

import asyncio
import contextlib
import functools
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import nodeid_from_binary, struct_from_binary, struct_to_binary
from asyncua.ua.uaerrors import UaStatusCodeError

from drivers.interface import LinkError
from drivers.opcua import adapter, wire
from drivers.opcua.failures import CLOCKS_DIFFER, connect_error, request_error
from drivers.opcua.limits import MAX_NODES_PER_REQUEST, RequestLimits
from drivers.opcua.reads import NodeKey, RepeatedReads, encoded_size, good_value, node_of, read_request
from drivers.opcua.security import CheckedClient
from drivers.opcua.settings import OpcUaSettings

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_CHILDREN = 100_000
CLOSE_TIMEOUT_S = 1.0
# A server that has just failed to answer must not hold up the next connection.
FAILED_CLOSE_TIMEOUT_S = 0.2
HEALTHY = 200  # the least ServiceLevel that is not degraded
_HANDSHAKE_STEPS = 2  # one connection to learn the endpoints, and one for the session

TOO_BIG = (
    StatusCodes.BadTooManyOperations,
    StatusCodes.BadRequestTooLarge,
    StatusCodes.BadResponseTooLarge,
    StatusCodes.BadEncodingLimitsExceeded,
    StatusCodes.BadTcpMessageTooLarge,
    StatusCodes.BadTcpNotEnoughResources,
    StatusCodes.BadOutOfMemory,
)
# Some servers refuse a whole write request with these, though the session is sound.
_WRITING_REFUSED = (
    StatusCodes.BadUserAccessDenied,
    StatusCodes.BadServiceUnsupported,
    StatusCodes.BadWriteNotSupported,
    StatusCodes.BadNotWritable,
)


class _NoProbe:
    """Stands in for the node that asyncua's watchdog reads. That ends a session, and gives no reason, if the node
    is unreadable or the server is busy with a slow request. `Session` has a watchdog of its own."""

    async def read_value(self) -> None:
        pass


class Session:
    """Used for one connection only: asyncua's own reconnection keeps namespace indexes that may have changed."""

    def __init__(self, settings: OpcUaSettings, url: str) -> None:
        self.url = url
        self._timeout = settings.timeout
        self._handshake_s = settings.handshake_s
        self._limits = RequestLimits(url)
        self._client = CheckedClient(settings, url)
        self._client.nodes.server_state = cast(Any, _NoProbe())
        self._answering = False
        self._heard_at = time.monotonic()
        self._slow_requests = 0  # under way; a server that works in turn answers nothing else meanwhile
        self._watching: asyncio.Task[None] | None = None
        self._why_closed = "the connection is closed"
        self.direct = wire.usable(self._client.uaclient)
        """Whether requests may be sent as bytes."""

    async def open(self) -> None:
        try:
            async with asyncio.timeout(_HANDSHAKE_STEPS * self._handshake_s):
                await self._client.log_in()
        except Exception as error:
            raise connect_error(error, self._handshake_s) from error
        self._watching = asyncio.create_task(self._watch())
        self._limits.request_bytes = self._client.request_bytes
        nodes = {
            "read": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            "write": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
            "browse": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse,
            "monitor": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall,
        }
        for service, node in nodes.items():
            limit = await self._standard_value(node)
            if isinstance(limit, int) and limit > 0:
                self._limits.stated[service] = min(limit, self._limits.stated.get(service, limit))

    async def service_level(self) -> int:
        """Raises LinkError if a redundant server says that it should not be used (OPC UA Part 4, 6.6.2.4.2)."""
        nodes = (ObjectIds.Server_ServerStatus_State, ObjectIds.Server_ServiceLevel)
        state, level = map(good_value, await self.read([read_request(ua.NodeId(ua.Int32(node))) for node in nodes]))
        if state not in (None, ua.ServerState.Running):
            raise LinkError(f"the server is not running (state {state})")
        if level in (0, 1):
            raise LinkError("the server is under maintenance" if level == 0 else "the server has no data")
        return min(level, HEALTHY) if isinstance(level, int) else HEALTHY

    async def ask(self, service: str, parameters: object, extra_s: float = 0) -> Any:
        """The response to any other service. A refusal raises UaStatusCodeError."""
        request = getattr(ua, f"{service}Request")(Parameters=parameters)
        seconds = self._timeout + extra_s
        protocol = self._open_protocol()
        protocol.timeout = max(protocol.timeout, seconds)  # or asyncua would give up first
        slow = extra_s > 0 and service != "Publish"  # a Publish waits in a queue of its own
        self._slow_requests += slow
        try:
            async with asyncio.timeout(seconds):
                response = await adapter.send(self._client.uaclient, request)
            self._heard_at = time.monotonic()
            # The header first, since what follows a refusal need not be well formed.
            header = response.copy()
            nodeid_from_binary(header)
            if (result := struct_from_binary(ua.ResponseHeader, header).ServiceResult).is_bad():
                result.check()
            return struct_from_binary(getattr(ua, f"{service}Response"), response)
        except Exception as error:
            if isinstance(error, UaStatusCodeError) and error.code not in CLOCKS_DIFFER:
                raise
            raise request_error(error, seconds) from error
        finally:
            self._slow_requests -= slow

    async def ping(self) -> None:
        """Raises LinkError unless the server answers. A refusal is an answer."""
        state = read_request(ua.NodeId(ua.Int32(ObjectIds.Server_ServerStatus_State)))
        with contextlib.suppress(UaStatusCodeError):
            await self.ask("Read", ua.ReadParameters(ua.Double(0), ua.TimestampsToReturn.Neither, [state]))

    async def monitor(self, subscription: int, items: Sequence[Any]) -> list[Any]:
        """A request that is refused as a whole gives its status to each of its items."""

        async def send(chunk: list[Any]) -> list[Any]:
            wanted = ua.CreateMonitoredItemsParameters(ua.UInt32(subscription), ua.TimestampsToReturn.Neither, chunk)
            try:
                return list((await self.ask("CreateMonitoredItems", wanted)).Results or ())
            except UaStatusCodeError as error:
                if error.code in TOO_BIG and len(chunk) > 1:
                    raise
                return [ua.MonitoredItemCreateResult(ua.StatusCode(ua.UInt32(error.code)))] * len(chunk)

        size = encoded_size((each.ItemToMonitor.NodeId.Identifier for each in items), 64)
        return await self._in_chunks("monitor", items, send, size)

    async def unmonitor(self, subscription: int, item_ids: Sequence[int]) -> None:
        """The server may have dropped the items already, so a refusal does not count."""

        async def send(chunk: list[Any]) -> list[Any]:
            with contextlib.suppress(UaStatusCodeError):
                await self.ask(
                    "DeleteMonitoredItems", ua.DeleteMonitoredItemsParameters(ua.UInt32(subscription), chunk)
                )
            return chunk

        await self._in_chunks("monitor", item_ids, send, 4)

    async def namespaces(self) -> list[str]:
        uris = await self._standard_value(ObjectIds.Server_NamespaceArray)
        return uris if isinstance(uris, list) else []

    async def read(self, requests: Sequence[ua.ReadValueId], max_age_s: float = 0) -> list[ua.DataValue]:
        send = functools.partial(self._read_chunk, max_age_s=max_age_s)
        size = encoded_size((each.NodeId.Identifier for each in requests), 40)
        return await self._in_chunks("read", requests, send, size)

    async def read_attributes(self, nodes: Sequence[NodeKey], attributes: Sequence[AttributeIds]) -> list[ua.DataValue]:
        """Of each node in turn. The results may lack their times, and equal ones may be one object."""
        asked = [(node, attribute) for node in map(node_of, nodes) for attribute in attributes]
        if not self.direct:
            return await self.read([read_request(*each) for each in asked])

        async def send(chunk: list[tuple[ua.NodeId, AttributeIds]]) -> list[ua.DataValue]:
            try:
                return await wire.read(self._client.uaclient, chunk)
            except UaStatusCodeError as error:
                return [_too_big(error, len(chunk))]

        return await self._in_chunks("read", asked, send, encoded_size((identifier for _, identifier in nodes), 40))

    async def read_numbers(self, reads: RepeatedReads, max_age_s: float) -> wire.Decoded:
        values = np.full(len(reads.nodes), np.nan)
        if not self.direct:
            return values, dict(enumerate(await self.read(reads.requests, max_age_s)))
        others: dict[int, ua.DataValue] = {}

        async def send(places: list[int]) -> list[int]:
            start, end = places[0], places[-1] + 1
            try:
                numbers, rest = await reads.part(start, end).send(self._client.uaclient, max_age_s)
            except UaStatusCodeError as error:
                others[start] = _too_big(error, len(places))
                return places
            if len(numbers) != len(places):
                raise LinkError(f"the server gave {len(numbers)} results for {len(places)} nodes")
            values[start:end] = numbers
            others.update((start + place, result) for place, result in rest.items())
            return places

        await self._in_chunks("read", range(len(values)), send, reads.size)
        return values, others

    async def write(self, requests: Sequence[ua.WriteValue | bytes]) -> list[ua.StatusCode]:
        """The requests are encoded if the session is `direct`, and otherwise not."""
        sizes = (len(each if isinstance(each, bytes) else struct_to_binary(each)) for each in requests)
        return await self._in_chunks("write", requests, self._write_chunk, max(sizes, default=1))

    async def children(self, nodes: Sequence[ua.NodeId]) -> list[list[ua.ReferenceDescription]]:
        """The objects and variables under each node. A node that cannot be browsed has none."""
        size = encoded_size((each.Identifier for each in nodes), 32)
        return await self._in_chunks("browse", nodes, self._browse_chunk, size)

    async def close(self) -> None:
        if self._watching:
            self._watching.cancel()
        protocol = self._client.uaclient.protocol
        patience = CLOSE_TIMEOUT_S if self._answering else FAILED_CLOSE_TIMEOUT_S
        # In a task of its own, because asyncua swallows a cancellation that arrives while it disconnects.
        disconnecting = asyncio.create_task(self._disconnect())
        try:
            await asyncio.wait([disconnecting], timeout=min(self._timeout, patience))
        finally:
            # asyncua leaves the socket open once its watchdog has given the server up.
            if protocol and protocol.transport:
                protocol.transport.abort()
        await asyncio.wait([disconnecting], timeout=CLOSE_TIMEOUT_S)

    async def _watch(self) -> None:
        """Keeps an idle session alive, and drops a dead one, so that the next read need not wait to find out."""
        idle_s = min(self._timeout, max(self._client.session_timeout / 1000, 1) / 3)
        while (protocol := self._client.uaclient.protocol) and protocol.transport:
            await asyncio.sleep(idle_s)
            if (asked_at := time.monotonic()) - self._heard_at < idle_s:
                continue
            try:
                await self.ping()
            except LinkError as error:
                if protocol.transport and not self._slow_requests and self._heard_at < asked_at:
                    self._why_closed = f"the idle connection failed its check: {error}"
                    protocol.transport.abort()

    def _open_protocol(self) -> Any:
        protocol = self._client.uaclient.protocol
        if not protocol or protocol.is_closed:
            raise LinkError(self._why_closed)
        return protocol

    async def _disconnect(self) -> None:
        with contextlib.suppress(Exception):
            await self._client.disconnect()

    async def _standard_value(self, node: int) -> object:
        (result,) = await self.read([read_request(ua.NodeId(ua.Int32(node)))])
        return good_value(result)

    async def _read_chunk(self, chunk: list[ua.ReadValueId], max_age_s: float) -> list[ua.DataValue]:
        parameters = ua.ReadParameters(ua.Double(1000 * max_age_s), ua.TimestampsToReturn.Neither, chunk)
        try:
            return await self._client.uaclient.read(parameters)
        except UaStatusCodeError as error:
            return [_too_big(error, len(chunk))]

    async def _write_chunk(self, chunk: list[Any]) -> list[ua.StatusCode]:
        try:
            if self.direct:
                return await wire.write(self._client.uaclient, chunk)
            return await self._client.uaclient.write(ua.WriteParameters(NodesToWrite=chunk))
        except UaStatusCodeError as error:
            if error.code in _WRITING_REFUSED:
                return [ua.StatusCode(ua.UInt32(error.code))] * len(chunk)
            raise

    async def _browse_chunk(self, chunk: list[ua.NodeId]) -> list[list[ua.ReferenceDescription]]:
        wanted = [
            ua.BrowseDescription(
                NodeId=node,
                ReferenceTypeId=ua.NodeId(ua.Int32(ObjectIds.HierarchicalReferences)),
                NodeClassMask=ua.UInt32(ua.NodeClass.Object | ua.NodeClass.Variable),
                ResultMask=ua.UInt32(ua.BrowseResultMask.All),
            )
            for node in chunk
        ]
        parameters = ua.BrowseParameters(
            RequestedMaxReferencesPerNode=ua.UInt32(MAX_NODES_PER_REQUEST), NodesToBrowse=wanted
        )
        results = await self._client.uaclient.browse(parameters)
        children = [await self._all_references(result) for result in results]
        if any(result.StatusCode.value == StatusCodes.BadNoContinuationPoints for result in results):
            ua.StatusCode(ua.UInt32(StatusCodes.BadTooManyOperations)).check()  # raises, so the chunk is halved
        return children

    async def _all_references(self, result: ua.BrowseResult) -> list[ua.ReferenceDescription]:
        references = list(result.References or ())
        while result.ContinuationPoint:
            if len(references) > MAX_CHILDREN:
                raise LinkError(f"a node has more than {MAX_CHILDREN} children")
            more = ua.BrowseNextParameters(
                ReleaseContinuationPoints=False, ContinuationPoints=[result.ContinuationPoint]
            )
            (result,) = await self._client.uaclient.browse_next(more)
            references += result.References or ()
        # A node on another server has an id that means something else on this one.
        return [reference for reference in references if not getattr(reference.NodeId, "ServerIndex", 0)]

    async def _in_chunks(
        self, service: str, items: Sequence[Item], send: Callable[[list[Item]], Awaitable[list[Result]]], size: int
    ) -> list[Result]:
        results: list[Result] = []
        while chunk := list(items[len(results) : len(results) + self._limits.nodes(service, size)]):
            self._open_protocol()
            self._answering = False
            try:
                async with asyncio.timeout(self._timeout):
                    answers = await send(chunk)
            except Exception as error:
                if isinstance(error, UaStatusCodeError) and error.code in TOO_BIG and len(chunk) > 1:
                    self._limits.note_too_large(service, len(chunk))
                    continue
                if len(chunk) > 1 and not isinstance(error, UaStatusCodeError):
                    self._limits.note_unanswered(service, len(chunk))
                raise request_error(error, self._timeout) from error
            if len(answers or ()) != len(chunk):
                raise LinkError(f"the server gave {len(answers or ())} results for {len(chunk)} nodes")
            self._answering, self._heard_at = True, time.monotonic()
            results += answers
        return results


def _too_big(error: UaStatusCodeError, nodes: int) -> ua.DataValue:
    """The result for one node that is too big by itself. Any other error is raised again."""
    if error.code not in TOO_BIG or nodes > 1:
        raise error
    return ua.DataValue(StatusCode=ua.StatusCode(ua.UInt32(error.code)))
