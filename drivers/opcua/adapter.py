"""The only module that uses asyncua's private members. tests/drivers/opcua/test_adapter.py pins each of them."""

import asyncio
import inspect
import socket
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from datetime import UTC, datetime, timedelta
from typing import Any, Protocol

from asyncua import ua
from asyncua.client.ua_client import UaClientState
from asyncua.common.connection import TransportLimits
from asyncua.common.utils import Buffer, ServiceError
from asyncua.server import binary_server_asyncio
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import Primitives, struct_from_binary


def can_send(client: Any) -> bool:
    """Whether `send` works on this `UaClient`."""
    call = getattr(client, "_send_request", None)
    return call is not None and list(inspect.signature(call).parameters) == ["request", "timeout", "message_type"]


async def send(client: Any, request: object) -> Buffer:
    """Signs, encrypts and splits whatever dataclass it is given, and gives the response undecoded."""
    response: Buffer = await client._send_request(request)
    return response


def apply_limits(client: Any, acknowledged: Any) -> None:
    """asyncua applies the server's limits on requests to its responses, and swaps the two buffer sizes."""
    limits = client.protocol._connection._limits
    generous = TransportLimits()
    limits.max_send_buffer = acknowledged.ReceiveBufferSize
    limits.max_recv_buffer = generous.max_recv_buffer
    limits.max_message_size = generous.max_message_size
    limits.max_chunk_count = generous.max_chunk_count


def set_token_age(client: Any, age_s: float) -> None:
    """Call it before a renewal, after which replies still come under the present token.

    asyncua holds the server's date on that token against our clock, and hangs up if it looks expired.
    """
    client.protocol._connection.security_token.CreatedAt = datetime.now(UTC) - timedelta(seconds=age_s)


async def adopt(client: Any, connected: socket.socket) -> None:
    """In place of `connect_socket`."""
    await asyncio.get_running_loop().create_connection(client._make_protocol, sock=connected)
    client._set_state(UaClientState.SOCKET_OPEN)


@dataclass(frozen=True, eq=False)
class Request:
    """One request to our server, from an activated session. It may be answered later."""

    service: str
    parameters: Any
    session: Any
    certificate: bytes | None  # the client's, on a secure channel
    handle: int
    timeout_s: float  # 0 for none
    answer: Callable[[object], None]  # takes the response's first field
    refuse: Callable[[int], None]
    connected: Callable[[], bool]


class ServiceSet(Protocol):
    """The services that are ours and not asyncua's."""

    @property
    def names(self) -> Collection[str]: ...

    async def serve(self, request: Request) -> None: ...

    def subscribed(self, session: Any) -> bool: ...

    def close(self, session: Any, *, deleting: bool) -> None: ...


def serve_with(services: ServiceSet) -> None:
    """For every asyncua server of this process. asyncua has no public way to replace a service."""
    ours = {getattr(ua, f"{name}Request")().TypeId: name for name in services.names}
    closing, activating = ua.CloseSessionRequest().TypeId, ua.ActivateSessionRequest().TypeId

    class Processor(UaProcessor):
        async def _process_message(self, typeid: Any, requesthdr: Any, seqhdr: Any, body: Any) -> Any:
            # asyncua ignores the token, and takes a channel to have one session for ever.
            session: Any = self.iserver.lookup_external_session(requesthdr.AuthenticationToken)
            if typeid in ours or typeid in (closing, activating):
                if session is None:
                    raise ServiceError(StatusCodes.BadSessionIdInvalid)
                if typeid != activating and getattr(session, "channel", self) is not self:
                    raise ServiceError(StatusCodes.BadSecureChannelIdInvalid)
            self.session = session or self.session
            if typeid in ours:
                if not session.is_activated() or not hasattr(session, "channel"):
                    raise ServiceError(StatusCodes.BadSessionNotActivated)
                session.touch()
                await services.serve(self._request(ours[typeid], session, requesthdr, seqhdr, body))
                return True
            if typeid == closing:
                services.close(session, deleting=Primitives.Boolean.unpack(body.copy()))
            try:
                done = await super()._process_message(typeid, requesthdr, seqhdr, body)  # type: ignore[no-untyped-call]
            except BaseException:
                if typeid == activating and getattr(session, "channel", self) is not self:
                    self.session = None  # a log-in that failed must not lend this channel the session
                raise
            if typeid == activating:
                session.channel = self
            return done

        def _request(self, service: str, session: Any, header: Any, sequence: Any, body: Buffer) -> Request:
            def connected() -> bool:
                return session.channel is self and not self._transport.is_closing()

            def refuse(code: int) -> None:
                fault = ua.ServiceFault()
                fault.ResponseHeader.ServiceResult = ua.StatusCode(ua.UInt32(code))
                if connected():
                    self.send_response(header.RequestHandle, sequence, fault)  # type: ignore[no-untyped-call]

            def answer(result: object) -> None:
                response = getattr(ua, f"{service}Response")()
                setattr(response, fields(response)[2].name, result)
                if connected():
                    self.send_response(header.RequestHandle, sequence, response)  # type: ignore[no-untyped-call]

            try:
                parameters = struct_from_binary(getattr(ua, f"{service}Parameters"), body)
            except Exception as error:
                raise ServiceError(StatusCodes.BadDecodingError) from error
            certificate = self._connection.security_policy.peer_certificate
            timeout_s = header.TimeoutHint / 1000
            return Request(
                service, parameters, session, certificate, header.RequestHandle, timeout_s, answer, refuse, connected
            )

        def _should_close_session_on_transport_loss(self) -> bool:
            own = self.session is not None and getattr(self.session, "channel", self) is self
            return own and not services.subscribed(self.session)

        async def _session_watchdog_loop(self) -> None:
            """The session has a timeout of its own, which follows it to its next channel."""

    binary_server_asyncio.UaProcessor = Processor  # type: ignore[attr-defined]
