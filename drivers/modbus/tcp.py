"""Modbus TCP. Each unit has a connection of its own, unless its gateway turns out to take only one."""

import asyncio
import struct
import time
from collections import deque
from dataclasses import dataclass

from drivers.interface import LinkError
from drivers.libraries import link_error
from drivers.modbus import wrong_replies
from drivers.modbus.settings import ModbusSettings
from drivers.modbus.unit_link import Misanswered, Unanswered, UnitLink, reply_size
from drivers.workarounds import PerDevice, WorkaroundTimer

# A connection that is lost this soon after a newer one opened suggests a gateway that drops its oldest.
DISPLACED_WITHIN_S = 1.0
TURN_S = 0.25  # after which a silent unit no longer holds a shared connection
_HEADER = struct.Struct(">HHHB")  # MBAP: transaction, protocol, length, unit
_LONGEST_FRAME = 260  # bytes
_REMEMBERED_TIMEOUTS = 256


class Gateway:
    """One host and port."""

    def __init__(self) -> None:
        self.connections: list[Connection] = []
        self.takes_one = WorkaroundTimer()
        self.takes_several = False  # two have been answered side by side
        self.units: set[int] = set()  # all that have been polled


@dataclass
class _Request:
    settings: ModbusSettings
    answer: asyncio.Future[bytes]
    instead: str = ""  # what has come back that is not its answer

    def fail(self, why: str) -> None:
        if not self.answer.done():
            self.answer.set_exception(Misanswered(self.instead) if self.instead else Unanswered(why))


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
        self._transaction = 1
        self._waiting: dict[int, _Request] = {}
        self._expired: deque[int] = deque(maxlen=_REMEMBERED_TIMEOUTS)  # transactions that may yet be answered

    async def open(self, settings: ModbusSettings) -> None:
        async with self._turn:
            async with asyncio.timeout(settings.timeout):
                await asyncio.get_running_loop().create_connection(lambda: self, *settings.line())
            self.opened_at = time.monotonic()
            await asyncio.sleep(settings.workarounds.pause_after_connect)

    async def ask(self, settings: ModbusSettings, request: bytes) -> bytes:
        loop = asyncio.get_running_loop()
        answer: asyncio.Future[bytes] = loop.create_future()
        async with self._turn:
            if (pause := self._quiet_until - time.monotonic()) > 0:
                await asyncio.sleep(pause)
            if self.why_closed or not self._transport:
                raise LinkError(self.why_closed)
            # In steps of two, so that an id that comes back one off is no other request's.
            self._transaction = transaction = (self._transaction + 2) & 0xFFFF
            self._waiting[transaction] = _Request(settings, answer)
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
            self._waiting.popitem()[1].fail(why)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport

    def connection_lost(self, exc: Exception | None) -> None:
        newer = [each.opened_at for each in self._gateway.connections if each.opened_at > self.opened_at]
        if not self.why_closed and newer and time.monotonic() - max(newer) < DISPLACED_WITHIN_S:
            self._gateway.takes_one.start()
        self._note_fragment()
        self.close()

    def data_received(self, data: bytes) -> None:
        self._received += data
        while len(self._received) >= _HEADER.size and not self.why_closed and self._take_frame():
            pass

    def _take_frame(self) -> bool:
        """False if there is no whole and valid one."""
        received = self._received
        if not _starts_with_header(received):
            return self._refuse(wrong_replies.no_tcp_frame(received))
        transaction, _, length, unit = _HEADER.unpack_from(received)
        if len(received) < _HEADER.size + 2:
            return False
        asked = self._waiting.get(transaction)
        end = announced_end = _HEADER.size - 1 + length
        if asked and (size := reply_size(received[_HEADER.size :])) and size + 1 != length:
            padded_exception = received[_HEADER.size] & 0x80 and size + 1 < length and len(received) >= end
            if not (padded_exception or asked.settings.workarounds.ignore_length):
                return self._refuse(wrong_replies.other_length(unit, length, size + 1))
            end = end if padded_exception else _HEADER.size + size
        if len(received) < end:
            return False
        rest = received[end:] if len(received) != announced_end else b""  # padding that the header counts is dropped
        # A reply that lacks bytes would be made up with the first ones of the next, which then has no header.
        if len(self._waiting) + len(self._expired) > 1 and len(rest) >= _HEADER.size and not _starts_with_header(rest):
            return self._refuse(wrong_replies.RUN_TOGETHER)
        self._received = rest
        if asked:
            self._offer(transaction, unit, received[_HEADER.size : end])
        elif transaction in self._expired:
            self._expired.remove(transaction)
        else:
            self._note_stray(transaction, unit)
        return True

    def _offer(self, transaction: int, unit: int, reply: bytes) -> None:
        asked = self._waiting[transaction]
        own, polled = asked.settings.unit, unit in self._gateway.units
        # A device that is addressed as unit 0 or 255 may answer under its own unit id. Otherwise a gateway may be
        # passing on another unit's late reply, under the transaction that is now open.
        if own not in (unit, 0, 255) and (polled or unit != asked.settings.workarounds.reply_unit):
            asked.instead = wrong_replies.other_unit(own, unit, also_polled=polled)
            return
        del self._waiting[transaction]
        self._note_answer()
        if not asked.answer.done():
            asked.answer.set_result(reply)

    def _note_stray(self, transaction: int, unit: int) -> None:
        for own, asked in self._waiting.items():
            if unit == asked.settings.unit or unit not in self._gateway.units:
                asked.instead = wrong_replies.other_transaction(own, transaction)

    def _note_fragment(self) -> None:
        if self._received:
            for asked in self._waiting.values():
                asked.instead = asked.instead or wrong_replies.cut_short(self._received)

    def _refuse(self, what_came: str) -> bool:
        """Where the next frame starts is no longer known."""
        for asked in self._waiting.values():
            asked.instead = what_came
        self.close(what_came)
        return False

    def _note_answer(self) -> None:
        if self.answered:
            self._gateway.takes_several |= sum(each.answered for each in self._gateway.connections[:2]) > 1
        self.answered = True
        self._heard_at = time.monotonic()

    def _expire(self, transaction: int, asked_at: float) -> None:
        if transaction in self._waiting:
            self._note_fragment()
            asked = self._waiting.pop(transaction)
            self._expired.append(transaction)
            asked.fail(f"no answer within {asked.settings.timeout:g} s")
            # If no unit is heard, the connection itself may be dead.
            if self._received or (self._heard_at < asked_at and self._waiting):
                self.close()


def _starts_with_header(received: bytes) -> bool:
    _, protocol, length, _ = _HEADER.unpack_from(received)
    return bool(not protocol and 1 < length < _LONGEST_FRAME)


_GATEWAYS = PerDevice(Gateway)


class TcpLink(UnitLink):
    def __init__(self, settings: ModbusSettings) -> None:
        self._settings = settings
        self._gateway = _GATEWAYS[settings.line()]
        self._connection: Connection | None = None

    async def open(self) -> None:
        settings, gateway = self._settings, self._gateway
        gateway.units.add(settings.unit)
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
            return await connection.ask(self._settings, request)
        except BaseException:
            self._note_failure()
            self.close()
            raise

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
