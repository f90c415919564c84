"""The only module that imports pymodbus, whose API changes with each minor version.

The client frames its own requests, since pymodbus's takes a late or short reply for an answer. The simulated server
is pymodbus's, with one private seam: its `context` is replaced.
"""

import asyncio
from collections.abc import Sequence
from typing import Any, Protocol, cast

from pymodbus.constants import ExcCodes
from pymodbus.framer import FramerRTU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.interface import LOOPBACK
from drivers.libraries import silence
from drivers.modbus.settings import Table
from drivers.modbus.unit_link import DEVICE_FAILURE, Refusal

_TABLE_OF_FUNCTION: dict[int, Table] = {
    **dict.fromkeys((1, 5, 15), "coil"),
    2: "discrete",
    4: "input",
    **dict.fromkeys((3, 6, 16, 22, 23), "holding"),
}


def rtu_checksum(frame: bytes) -> bytes:
    return FramerRTU.compute_CRC(frame).to_bytes(2, "big")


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
