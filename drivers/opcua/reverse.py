"""Reverse connect: the server makes the TCP connection, and all else is as usual (OPC UA Part 6, 7.1.3)."""

import asyncio
import contextlib
import socket
import struct
from collections import deque
from dataclasses import dataclass
from urllib.parse import ParseResult, urlsplit

from drivers.interface import LinkError
from drivers.libraries import link_error
from drivers.opcua.settings import DEFAULT_PORT, OpcUaSettings
from drivers.workarounds import PerDevice

MOST_WAITING = 32  # connections
REVERSE_HELLO_S = 5.0
LINGER_S = 30.0  # for which the port stays open after the last wait for a call
_LONGEST_REVERSE_HELLO = 8 + 2 * (4 + 4096)  # the header, ServerUri and EndpointUrl


@dataclass(frozen=True, eq=False)
class _Call:
    connection: socket.socket
    peer: str
    url: str  # as the server gives it


class _ReversePort:
    """It listens only while a connection is wanted, and a little longer."""

    def __init__(self) -> None:
        self._calls: deque[_Call] = deque()
        self._called = asyncio.Condition()
        self._task: asyncio.Task[None] | None = None
        self._closing: asyncio.TimerHandle | None = None

    async def take(self, address: str, port: int, peers: set[str], host: str | None, patience_s: float) -> _Call:
        """The latest call from a server with this port, at one of `peers` or calling itself `host`."""

        def wanted() -> _Call | None:
            for call in reversed(self._calls):
                with contextlib.suppress(ValueError):
                    said = urlsplit(call.url)
                    right = call.peer in peers or (host is not None and said.hostname == host)
                    if right and (said.port or DEFAULT_PORT) == port and _is_open(call.connection):
                        return call
            return None

        self._listen(address, patience_s + LINGER_S)
        try:
            async with asyncio.timeout(patience_s), self._called:
                while (call := wanted()) is None:
                    await self._called.wait()
        except TimeoutError:
            others = sorted({f"{each.url[:100]!r} from {each.peer}" for each in self._calls})[:3]
            heard = f"Others did, which do not match `url`: {', '.join(others)}"
            cure = heard if others else "If it calls less often than that, raise `handshake_timeout`"
            raise LinkError(f"the server did not call {address} within {patience_s:g} s. {cure}") from None
        self._calls.remove(call)
        return call

    def _listen(self, address: str, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        if self._task is None or self._task.done():
            at = urlsplit(f"//{address}")
            try:
                family = socket.AF_INET6 if ":" in (at.hostname or "") else socket.AF_INET
                listener = socket.create_server((at.hostname, at.port), family=family)
            except OSError as error:
                raise LinkError(f"cannot listen on {address}: {link_error(error, 0)}") from error
            listener.setblocking(False)
            self._task = loop.create_task(self._accept(listener))
        until = max(loop.time() + seconds, self._closing.when() if self._closing else 0)
        if self._closing:
            self._closing.cancel()
        self._closing = loop.call_at(until, self._task.cancel)

    async def _accept(self, listener: socket.socket) -> None:
        room = asyncio.Semaphore(MOST_WAITING)
        try:
            async with asyncio.TaskGroup() as hellos:
                while await room.acquire():
                    connection, (peer, *_) = await asyncio.get_running_loop().sock_accept(listener)
                    hello = hellos.create_task(self._receive_reverse_hello(connection, peer))
                    hello.add_done_callback(lambda _: room.release())
        finally:
            listener.close()
            while self._calls:
                self._calls.pop().connection.close()

    async def _receive_reverse_hello(self, connection: socket.socket, peer: str) -> None:
        with contextlib.ExitStack() as refusal, contextlib.suppress(OSError, ValueError, struct.error):
            refusal.callback(connection.close)
            async with asyncio.timeout(REVERSE_HELLO_S):
                kind, size = struct.unpack("<4sI", await _received(connection, 8))
                if kind != b"RHEF" or not 16 <= size <= _LONGEST_REVERSE_HELLO:
                    return
                body = await _received(connection, size - 8)
            server_uri_bytes = max(struct.unpack_from("<i", body)[0], 0)
            url = body[8 + server_uri_bytes :].decode()
            async with self._called:
                self._calls.append(_Call(connection, peer, url))
                refusal.pop_all()
                self._called.notify_all()
            if len(self._calls) > MOST_WAITING:
                self._calls.popleft().connection.close()


_LISTENERS = PerDevice(_ReversePort)


async def called_by(settings: OpcUaSettings, url: ParseResult) -> tuple[socket.socket, str]:
    """A connection that this server has made, and the URL that it gave.

    The host name that a caller announces is accepted only with security, where its certificate will be checked.
    """
    address = settings.reverse_connect or ""
    peers = set[str]()
    with contextlib.suppress(OSError):
        peers = {str(each[4][0]) for each in await asyncio.get_running_loop().getaddrinfo(url.hostname, None)}
    host = url.hostname if settings.security != "none" else None
    call = await _LISTENERS[address].take(address, url.port or DEFAULT_PORT, peers, host, settings.handshake_s)
    return call.connection, call.url


async def _received(connection: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := await asyncio.get_running_loop().sock_recv(connection, size - len(data))):
            raise ConnectionError
        data += more
    return data


def _is_open(connection: socket.socket) -> bool:
    """A server says nothing more until it has our Hello, unless it gives up."""
    try:
        connection.recv(1, socket.MSG_PEEK)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False
