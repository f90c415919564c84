"""One RTU line, shared by every endpoint that is a unit on it.

An RTU reply names its unit and function, but not its request. A unit answers in order, so the bus remembers each
unit's outstanding requests, and never sends a request whose reply would look like a late reply to one of them. It first
sends a marker, a read whose reply looks different: that reply shows that nothing older is still to come.
"""

import asyncio
import struct
import time
from collections import defaultdict, deque
from dataclasses import dataclass, field

from drivers.interface import LinkError
from drivers.modbus import wrong_replies
from drivers.modbus.adapter import rtu_checksum
from drivers.modbus.port import Port
from drivers.modbus.settings import SERIAL, ModbusSettings
from drivers.modbus.unit_link import Misanswered, Unanswered, UnitLink, data_bytes, reply_size
from drivers.workarounds import PerDevice

REMEMBERED_REQUESTS = 16
SILENT_UNIT_WAIT_S = 0.25
REPEAT_AFTER = 2  # unanswered markers: the same request again is harmless, as a late reply holds the same cells
_BITS_PER_BYTE = 11
_LONGEST_FRAME = 256  # bytes
_LAST_READ = 4  # function codes 1 to 4 are the reads


def _reply_start(request: bytes) -> bytes:
    """All that is known beforehand of a good reply."""
    if request[0] > _LAST_READ:
        return request[:5]
    return bytes([request[0], data_bytes(request[0], int.from_bytes(request[3:5]))])


@dataclass
class _Unit:
    outstanding: deque[bytes] = field(default_factory=lambda: deque(maxlen=REMEMBERED_REQUESTS))  # requests
    last_read: bytes = b""
    markers: int = 0  # since the last reply
    silent: bool = False
    asked_at: float = 0.0
    answer_took: float = 0.0

    def marker_before(self, request: bytes) -> bytes | None:
        """None if the request may go at once."""
        alike = {each for each in self.outstanding if _reply_start(each) == _reply_start(request)}
        if not alike or (alike == {request} and self.markers and self.markers % REPEAT_AFTER == 0):
            self.markers = 0
            return None
        # Many sensors ignore what is not in their map, so a part of what they are known to have comes first.
        read = request if request[0] <= _LAST_READ else self.last_read
        sizes = [size for size in (2, 1) if read and size <= int.from_bytes(read[3:5])]
        markers = [read[:3] + struct.pack(">H", size) for size in sizes]
        markers += [bytes([function, 0, 0, 0, 1]) for function in (2, 1)]  # the first discrete input, the first coil
        expected = [_reply_start(each) for each in self.outstanding]
        self.markers += 1
        return min(
            (each for each in markers if _reply_start(each) != _reply_start(request)),
            key=lambda each: expected.count(_reply_start(each)),
        )

    def answered_by(self, reply: bytes) -> int | None:
        """The index of the oldest outstanding request that `reply` can answer."""
        same = [place for place, each in enumerate(self.outstanding) if each[0] == reply[0] & 0x7F]
        exact = [place for place in same if reply.startswith(_reply_start(self.outstanding[place]))]
        return next(iter(exact or same), None)


class Bus:
    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._port: Port | None = None
        self._format: object = None
        self._units: defaultdict[int, _Unit] = defaultdict(_Unit)
        self._received = bytearray()
        self._skipped: deque[int] = deque(maxlen=_LONGEST_FRAME)  # bytes since the last request that began no reply
        self._waiting: tuple[int, bytes, asyncio.Future[bytes | None]] | None = None
        self._last_traffic = 0.0

    async def attach(self, user: object, settings: ModbusSettings) -> Port:
        wanted = (settings.baud, settings.parity, settings.stop_bits)
        async with self._turn:
            if self._port is None or self._port.closed:
                self._received.clear()
                self._port = Port(self._on_data, self._on_loss)
                self._format = wanted
                try:
                    await self._port.open(settings)
                    await asyncio.sleep(settings.workarounds.pause_after_connect)
                except BaseException:
                    self._port.close()
                    raise
            if wanted != self._format:
                raise LinkError("endpoints on one serial port need the same `baud`, `parity` and `stop_bits`")
            self._port.users[user] = settings.unit
            return self._port

    async def ask(self, port: Port, settings: ModbusSettings, request: bytes) -> bytes:
        """The request and the reply are PDUs: a function code and its data."""
        unit = self._units[settings.unit]
        while True:
            async with self._turn:
                if (marker := unit.marker_before(request)) is None:
                    unit.last_read = request if request[0] <= _LAST_READ else unit.last_read
                    return await self._exchange(port, settings, request)
                try:
                    await self._exchange(port, settings, marker)
                except Unanswered as error:
                    raise LinkError(str(error)) from error  # not `Unanswered`: the request itself was never sent

    async def _exchange(self, port: Port, settings: ModbusSettings, request: bytes) -> bytes:
        unit = self._units[settings.unit]
        byte_s = _BITS_PER_BYTE / settings.baud if settings.scheme == SERIAL else 0.0
        # RTU frames are separated by a silence of 3.5 characters, and at least 1.75 ms.
        gap = max(3.5 * byte_s, 0.00175, settings.workarounds.pause_between_requests)
        await asyncio.sleep(self._last_traffic + gap - time.monotonic())
        patience = settings.timeout
        if unit.silent and len(set(port.users.values())) > 1:
            patience = min(patience, SILENT_UNIT_WAIT_S + 2 * unit.answer_took + 16 * byte_s)
        frame = bytes([settings.unit]) + request
        frame += rtu_checksum(frame)
        self._skipped.clear()
        stale = bytes(self._received)
        port.send(frame)
        unit.outstanding.append(request)
        unit.asked_at = time.monotonic()
        answer: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self._waiting = (settings.unit, request, answer)
        try:
            await asyncio.wait([answer], timeout=patience)
        finally:
            self._waiting = None
            self._last_traffic = time.monotonic()
        if answer.done() and (reply := answer.result()) is not None:
            return reply
        heard = (bytes(self._skipped) + self._received).removeprefix(stale)
        if not answer.done():
            unit.silent = True
            self._received.clear()
            if all(self._units[number].silent for number in port.users.values()):
                port.close()  # The line itself may be what is dead.
        if heard:
            raise Misanswered(wrong_replies.on_rtu_line(frame, heard))
        silence = f"no answer within {patience:.3g} s from unit {settings.unit}"
        raise Unanswered("the connection is closed" if answer.done() else silence)

    def _on_data(self, data: bytes) -> None:
        self._last_traffic = time.monotonic()
        received = self._received
        received += data
        while len(received) >= 5:
            unit = self._units.get(received[0])
            if unit and unit.answered_by(bytes(received[1:6])) is not None:
                size = 3 + (reply_size(received[1:3]) or 0)  # with the unit and the checksum
                if len(received) < size:
                    return
                frame = bytes(received[:size])
                if rtu_checksum(frame[:-2]) == frame[-2:]:
                    del received[:size]
                    self._on_reply(frame[0], frame[1:-2])
                    continue
            self._skipped.append(received.pop(0))

    def _on_reply(self, number: int, reply: bytes) -> None:
        unit = self._units[number]
        for _ in range(unit.answered_by(reply) or 0):
            unit.outstanding.popleft()
        request = unit.outstanding.popleft()
        unit.silent = False
        unit.markers = 0
        if not unit.outstanding:
            unit.answer_took = time.monotonic() - unit.asked_at
        if self._waiting and self._waiting[:2] == (number, request) and not self._waiting[2].done():
            self._waiting[2].set_result(reply)

    def _on_loss(self, port: Port) -> None:
        if port is self._port and self._waiting and not self._waiting[2].done():
            self._waiting[2].set_result(None)


# A bus outlives its connections, because a late reply can too.
_BUSES = PerDevice(Bus)


class RtuLink(UnitLink):
    def __init__(self, settings: ModbusSettings) -> None:
        self._settings = settings
        self._bus = _BUSES[settings.line()]
        self._port: Port | None = None

    async def open(self) -> None:
        self._port = await self._bus.attach(self, self._settings)

    def close(self) -> None:
        if self._port:
            del self._port.users[self]
            if not self._port.users:
                self._port.close()
        self._port = None

    async def _exchange(self, request: bytes) -> bytes:
        if self._port is None:
            raise LinkError("the connection is closed")
        try:
            return await self._bus.ask(self._port, self._settings, request)
        except BaseException:
            self.close()
            raise
