"""The only module that imports pymodbus, whose API changes with each minor version."""

import asyncio
import contextlib
import struct
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol, cast

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU, ModbusPDU, bit_message, register_message
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.interface import LOOPBACK, LinkError
from drivers.libraries import link_error, silence
from drivers.modbus.settings import BIT_TABLES, ModbusSettings, Table

ILLEGAL_FUNCTION = 1
ILLEGAL_ADDRESS = 2
ILLEGAL_VALUE = 3
DEVICE_FAILURE = 4
_GATEWAY_FAILURES = (10, 11)
_MEANINGS = {
    ILLEGAL_FUNCTION: "the device does not offer this table or function",
    ILLEGAL_ADDRESS: "the device has no such address; addresses count from 0",
    ILLEGAL_VALUE: "the device does not accept this value or length",
    DEVICE_FAILURE: "the device failed to carry out the request",
    6: "the device is busy",
    10: "the gateway has no path to this unit",
    11: "the unit behind the gateway does not answer",
}
_READS: dict[Table, type[ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "input": register_message.ReadInputRegistersRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
}
_TABLE_OF_FUNCTION: dict[int, Table] = {
    **dict.fromkeys((1, 5, 15), "coil"),
    2: "discrete",
    4: "input",
    **dict.fromkeys((3, 6, 16, 22, 23), "holding"),
}


class Refusal(Exception):
    """One request failed on a sound link. `code` is the Modbus exception code, or None for a reply that is wrong."""

    def __init__(self, code: int | None, reason: str = "") -> None:
        super().__init__(reason or f"{_MEANINGS.get(code or 0, 'the device refused')} (Modbus exception {code})")
        self.code = code


def rtu_checksum(frame: bytes) -> bytes:
    return FramerRTU.compute_CRC(frame).to_bytes(2, "big")


class UnitLink(ABC):
    """Requests to one unit over one connection. It never retries and never reconnects."""

    def __init__(self, settings: ModbusSettings) -> None:
        silence("pymodbus")
        self._settings = settings

    @abstractmethod
    async def open(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    async def _exchange(self, request: ModbusPDU) -> ModbusPDU: ...

    async def read(self, table: Table, start: int, count: int) -> Sequence[int]:
        reply = await self._ask(_READS[table](address=start, count=count))
        # Bits come in whole bytes.
        cells, expected = (reply.bits, (count + 7) // 8 * 8) if table in BIT_TABLES else (reply.registers, count)
        if len(cells) != expected:
            raise Refusal(None, f"the reply has the wrong length: {len(cells)} values instead of {expected}")
        return cells

    async def write(self, table: Table, start: int, cells: list[int]) -> None:
        """Write adjacent coils or holding registers in a single request."""
        if table == "coil" and len(cells) > 1:
            await self._confirmed(bit_message.WriteMultipleCoilsRequest(address=start, bits=[*map(bool, cells)]), 4)
        elif table == "coil":
            await self._confirmed(bit_message.WriteSingleCoilRequest(address=start, bits=[bool(cells[0])]), 4)
        elif len(cells) == 1:
            await self._confirmed(register_message.WriteSingleRegisterRequest(address=start, registers=cells), 4)
        else:
            await self._confirmed(register_message.WriteMultipleRegistersRequest(address=start, registers=cells), 4)

    async def write_bit(self, register: int, bit: int, value: int) -> None:
        """The device changes the bit itself. Reading and writing back could undo a change that the PLC just made."""
        request = register_message.MaskWriteRegisterRequest(register, 0xFFFF ^ 1 << bit, value << bit)
        try:
            await self._confirmed(request, 6)
        except Refusal as refusal:
            if refusal.code != ILLEGAL_FUNCTION:
                raise
            reason = "the device has no mask write (function 22): give this flag a coil or a whole register"
            raise Refusal(ILLEGAL_FUNCTION, reason) from None

    async def _confirmed(self, request: ModbusPDU, echoed_bytes: int) -> None:
        if (await self._ask(request)).x_encode() != request.x_encode()[:echoed_bytes]:
            raise Refusal(None, "the device confirmed a different write")

    async def _ask(self, request: ModbusPDU) -> ModbusPDU:
        request.dev_id = self._settings.unit
        reply = await self._exchange(request)
        if reply.function_code & 0x7F != request.function_code:
            self.close()
            raise LinkError("the reply is to a different request")
        if reply.isError():
            refusal = Refusal(reply.exception_code)
            raise LinkError(str(refusal)) if refusal.code in _GATEWAY_FAILURES else refusal
        return reply


class ByteLink(UnitLink):
    """A link that does its own framing, and carries PDUs as bytes."""

    _decoder = DecodePDU(is_server=False)

    @abstractmethod
    async def _exchange_bytes(self, request: bytes) -> bytes: ...

    async def _exchange(self, request: ModbusPDU) -> ModbusPDU:
        answer = await self._exchange_bytes(bytes([request.function_code]) + request.x_encode())
        with contextlib.suppress(ModbusException, struct.error):
            if reply := self._decoder.decode(answer):
                return reply
        raise LinkError("the reply is not valid Modbus")


class TcpLink(UnitLink):
    def __init__(self, settings: ModbusSettings) -> None:
        super().__init__(settings)
        host, port = settings.line()
        self._timeout = settings.timeout
        self._quiet_until = 0.0
        self._deadline: asyncio.Timeout | None = None
        self._why_closed = "the connection is closed"
        self._client = AsyncModbusTcpClient(
            host,
            port=port,
            timeout=2 * settings.timeout,  # Our own deadline comes first.
            retries=0,
            reconnect_delay=0,
            trace_connect=self._on_link_change,
        )
        # A reply that pymodbus cannot decode would reach the event loop's log as a traceback.
        self._decode = self._client.ctx.callback_data
        cast(Any, self._client.ctx).callback_data = self._on_data

    async def open(self) -> None:
        try:
            async with asyncio.timeout(self._timeout):
                # The client's own connect() only logs why it failed.
                await self._client.ctx.call_create()
        except Exception as error:
            raise link_error(error, self._timeout) from error
        await asyncio.sleep(self._settings.workarounds.pause_after_connect)

    def close(self) -> None:
        self._client.close()

    async def _exchange(self, request: ModbusPDU) -> ModbusPDU:
        if (pause := self._quiet_until - time.monotonic()) > 0:
            await asyncio.sleep(pause)
        try:
            async with asyncio.timeout(self._timeout) as self._deadline:
                reply: ModbusPDU = await self._client.execute(False, request)
        except BaseException as error:
            # The answer may still come, and must not be taken for the next one.
            was_connected = self._client.connected
            self._deadline = None
            self.close()
            if not isinstance(error, Exception):
                raise
            raise (link_error(error, self._timeout) if was_connected else LinkError(self._why_closed)) from error
        self._deadline = None
        self._quiet_until = time.monotonic() + self._settings.workarounds.pause_between_requests
        return reply

    def _on_data(self, data: bytes, addr: tuple[Any, ...] | None = None) -> int:
        try:
            return self._decode(data, addr)
        except ModbusException:
            self._why_closed = "the reply is not valid Modbus"
            self.close()
            self._on_link_change(connected=False)
            return len(data)

    def _on_link_change(self, connected: bool) -> None:
        # pymodbus would wait out the whole timeout for an answer on a closed socket.
        if not connected and self._deadline and not self._deadline.expired():
            self._deadline.reschedule(0)


class Memory(Protocol):
    """What a simulated device holds. Both calls raise `Refusal`."""

    def read(self, table: Table, start: int, count: int) -> list[int]: ...

    def write(self, table: Table, start: int, cells: Sequence[int]) -> None: ...


class Listener:
    """Serves a `Memory` as one unit on loopback."""

    def __init__(self, memory: Memory, unit: int, port: int) -> None:
        silence("pymodbus")
        self._port = port
        placeholder = SimDevice(unit, simdata=[SimData(0, datatype=DataType.REGISTERS)])
        self._server = ModbusTcpServer(placeholder, address=(LOOPBACK, port))
        # pymodbus's own store has no public way to change many values at once.
        self._server.context = cast(Any, _Datastore(memory, unit))

    async def start(self) -> int:
        """Returns the port."""
        if not await self._server.listen():
            raise OSError(f"cannot listen on {LOOPBACK}:{self._port}: the port is in use or not allowed")
        return int(cast(asyncio.Server, self._server.transport).sockets[0].getsockname()[1])

    def stop(self) -> None:
        self._server.close()


class _Datastore:
    def __init__(self, memory: Memory, unit: int) -> None:
        self._memory = memory
        self._unit = unit

    async def async_getValues(self, unit: int, function: int, start: int, count: int = 1) -> list[int] | ExcCodes:
        try:
            return self._memory.read(self._table(unit, function), start, count)
        except Refusal as refusal:
            return ExcCodes(refusal.code or DEVICE_FAILURE)

    async def async_setValues(self, unit: int, function: int, start: int, cells: Sequence[int]) -> ExcCodes | None:
        try:
            self._memory.write(self._table(unit, function), start, cells)
        except Refusal as refusal:
            return ExcCodes(refusal.code or DEVICE_FAILURE)
        return None

    def _table(self, unit: int, function: int) -> Table:
        if unit != self._unit:
            raise Refusal(ExcCodes.GATEWAY_NO_RESPONSE)
        return _TABLE_OF_FUNCTION[function]
