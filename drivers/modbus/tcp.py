"""Modbus TCP. Each unit has a connection of its own, unless its gateway turns out to take only one."""

import asyncio
import struct
import time

from drivers.interface import LinkError
from drivers.libraries import link_error
from drivers.modbus.settings import ModbusSettings
from drivers.modbus.unit_link import Unanswered, UnitLink
from drivers.workarounds import PerDevice, WorkaroundTimer

# A connection that is lost this soon after a newer one opened suggests a gateway that drops its oldest.
DISPLACED_WITHIN_S = 1.0
TURN_S = 0.25  # after which a silent unit no longer holds a shared connection
_HEADER = struct.Struct(">HHHB")  # MBAP: transaction, protocol, length, unit
_LONGEST_FRAME = 260  # bytes


class Gateway:
    """One host and port."""

    def __init__(self) -> None:
        self.connections: list[Connection] = []
        self.takes_one = WorkaroundTimer()
        self.takes_several = False  # two have been answered side by side


class Connection(asyncio.Protocol):
    """Replies are matched by transaction, so a late one is never taken for another's."""

    def __init__(self, gateway: Gateway) -> None:
        self.users: set[object] = set()
        self.answered = False
        self.why_closed = ""
        self.opened_at = time.monotonic()
        self._quiet_until = self._heard_at = 0.0
        self._gateway = gateway
        self._turn = asyncio.Lock()
        self._transport: asyncio.Transport | None = None
        self._received = b""
        self._transaction = 0
        self._waiting: dict[int, tuple[int, asyncio.Future[bytes | None]]] = {}

    async def open(self, settings: ModbusSettings) -> None:
        async with self._turn:
            async with asyncio.timeout(settings.timeout):
                await asyncio.get_running_loop().create_connection(lambda: self, *settings.line())
            self.opened_at = time.monotonic()
            await asyncio.sleep(settings.workarounds.pause_after_connect)

    async def ask(self, settings: ModbusSettings, request: bytes) -> bytes | None:
        """None if the connection closes. Raises TimeoutError."""
        loop = asyncio.get_running_loop()
        answer: asyncio.Future[bytes | None] = loop.create_future()
        async with self._turn:
            if (pause := self._quiet_until - time.monotonic()) > 0:
                await asyncio.sleep(pause)
            if self.why_closed or not self._transport:
                raise LinkError(self.why_closed)
            self._transaction = transaction = (self._transaction + 1) & 0xFFFF
            self._waiting[transaction] = settings.unit, answer
            self._transport.write(_HEADER.pack(transaction, 0, len(request) + 1, settings.unit) + request)
            deadline = loop.call_later(settings.timeout, self._expire, transaction, time.monotonic())
            if len(self.users) > 1:
                await asyncio.wait([answer], timeout=TURN_S)
        try:
            return await answer
        finally:
            deadline.cancel()
            self._quiet_until = time.monotonic() + settings.workarounds.pause_between_requests

    def close(self, why: str = "the connection is closed") -> None:
        if not self.why_closed:
            self.why_closed = why
            self._gateway.connections.remove(self)
        if self._transport:
            self._transport.abort()
        while self._waiting:
            _, (_, answer) = self._waiting.popitem()
            if not answer.done():
                answer.set_result(None)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport

    def connection_lost(self, exc: Exception | None) -> None:
        newer = [each.opened_at for each in self._gateway.connections if each.opened_at > self.opened_at]
        if not self.why_closed and newer and time.monotonic() - max(newer) < DISPLACED_WITHIN_S:
            self._gateway.takes_one.start()
        self.close()

    def data_received(self, data: bytes) -> None:
        received = self._received + data
        while len(received) >= _HEADER.size:
            transaction, protocol, length, unit = _HEADER.unpack_from(received)
            if protocol or not 1 < length < _LONGEST_FRAME:
                self.close("the reply is not valid Modbus")
                return
            if len(received) < (end := _HEADER.size - 1 + length):
                break
            # A device that is addressed as unit 0 or 255 may answer under its own unit id.
            if (asked := self._waiting.get(transaction)) and asked[0] in (unit, 0, 255):
                del self._waiting[transaction]
                self._note_answer()
                if not asked[1].done():
                    asked[1].set_result(received[_HEADER.size : end])
            received = received[end:]
        self._received = received

    def _note_answer(self) -> None:
        if self.answered:
            self._gateway.takes_several |= sum(each.answered for each in self._gateway.connections[:2]) > 1
        self.answered = True
        self._heard_at = time.monotonic()

    def _expire(self, transaction: int, asked_at: float) -> None:
        if (asked := self._waiting.pop(transaction, None)) and not asked[1].done():
            asked[1].set_exception(TimeoutError())
            if self._heard_at < asked_at and self._waiting:
                self.close()  # no unit is heard, so the connection itself may be dead


_GATEWAYS = PerDevice(Gateway)


class TcpLink(UnitLink):
    def __init__(self, settings: ModbusSettings) -> None:
        self._settings = settings
        self._gateway = _GATEWAYS[settings.line()]
        self._connection: Connection | None = None

    async def open(self) -> None:
        settings, gateway = self._settings, self._gateway
        shares = settings.workarounds.one_connection
        if gateway.connections and (gateway.takes_one.holds if shares is None else shares):
            self._connection = gateway.connections[0]
            self._connection.users.add(self)
            return
        self._connection = connection = Connection(gateway)
        connection.users.add(self)
        gateway.connections.append(connection)
        try:
            await connection.open(settings)
        except BaseException as error:
            self._note_failure()
            connection.close()
            if isinstance(error, OSError | UnicodeError):
                raise link_error(error, settings.timeout) from error
            raise

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.users.discard(self)
            if not connection.users:
                connection.close()

    async def _exchange(self, request: bytes) -> bytes:
        if (connection := self._connection) is None:
            raise LinkError("the connection is closed")
        try:
            if (reply := await connection.ask(self._settings, request)) is None:
                raise Unanswered(connection.why_closed)
        except BaseException as error:
            self._note_failure()
            self.close()
            if isinstance(error, TimeoutError):
                raise Unanswered(f"no answer within {self._settings.timeout:g} s") from error
            raise
        return reply

    def _note_failure(self) -> None:
        """A connection that was never answered, beside one that is, suggests a gateway that takes only one."""
        gateway, own = self._gateway, self._connection
        if (
            own
            and not own.answered
            and not gateway.takes_several
            and any(each.answered for each in gateway.connections)
        ):
            gateway.takes_one.start()
