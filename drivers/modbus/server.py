"""A simulated Modbus TCP device on loopback."""

import math
from collections.abc import Mapping, Sequence

from drivers.interface import LOOPBACK, ServedTag, Value
from drivers.modbus.adapter import Listener
from drivers.modbus.codec import encode, to_cells
from drivers.modbus.settings import TABLE_SIZE, ModbusAddress, Table
from drivers.modbus.unit_link import DEVICE_FAILURE, ILLEGAL_ADDRESS, Refusal

UNIT = 1

_TYPES = {"float": "float64", "int": "int32", "bool": "bool", "text": "string"}
_TEXT_REGISTERS = 100


class ModbusServer:
    """Read-only tags are in the input and discrete tables, so the protocol itself keeps clients from writing them."""

    def __init__(self, tags: Sequence[ServedTag], port: int) -> None:
        self._port = port
        self._addresses = _lay_out(tags)
        self._listener: Listener | None = None
        self._memory = _Memory()
        for tag in tags:
            address = self._addresses[tag.name]
            self._memory.put(address, _cells(address, math.nan if tag.kind == "float" and not tag.writable else 0))

    async def start(self) -> None:
        self._listener = Listener(self._memory, UNIT, self._port)
        self._port = await self._listener.start()

    def endpoint(self) -> dict[str, object]:
        return {"url": f"modbus+tcp://{LOOPBACK}:{self._port}", "unit": UNIT}

    def address(self, name: str) -> dict[str, object]:
        return self._addresses[name].model_dump(exclude_defaults=True)

    async def publish(self, values: Mapping[str, Value]) -> None:
        encoded = [
            (self._addresses[name], _cells(self._addresses[name], float(value))) for name, value in values.items()
        ]
        for address, cells in encoded:
            self._memory.put(address, cells)

    async def stop(self) -> None:
        if self._listener:
            self._listener.stop()
        self._listener = None


class _Memory:
    """A cell that holds None is bad: reading it fails."""

    def __init__(self) -> None:
        self._tables: dict[Table, list[int | None]] = {"coil": [], "discrete": [], "input": [], "holding": []}

    def put(self, address: ModbusAddress, cells: Sequence[int | None]) -> None:
        self._tables[address.table][address.address : address.end] = cells

    def read(self, table: Table, start: int, count: int) -> list[int]:
        cells = [cell for cell in self._tables[table][self._span(table, start, count)] if cell is not None]
        if len(cells) < count:
            raise Refusal(DEVICE_FAILURE)
        return cells

    def write(self, table: Table, start: int, cells: Sequence[int]) -> None:
        self._tables[table][self._span(table, start, len(cells))] = cells

    def _span(self, table: Table, start: int, count: int) -> slice:
        if start + count > len(self._tables[table]):
            raise Refusal(ILLEGAL_ADDRESS)
        return slice(start, start + count)


def _cells(address: ModbusAddress, value: float) -> Sequence[int | None]:
    if address.type == "string":
        return [0] * address.width
    if address.type == "float64":
        return to_cells(address, value)
    return encode(address, value) if math.isfinite(value) else [None] * address.width


def _lay_out(tags: Sequence[ServedTag]) -> dict[str, ModbusAddress]:
    addresses: dict[str, ModbusAddress] = {}
    ends: dict[Table, int] = {}
    for tag in tags:
        if tag.name in addresses:
            raise ValueError(f"{tag.name} is served twice")
        tables: tuple[Table, Table] = ("discrete", "coil") if tag.kind == "bool" else ("input", "holding")
        table = tables[tag.writable]
        keys = {"table": table, "address": ends.get(table, 0), "type": _TYPES[tag.kind]}
        if tag.kind == "text":
            keys["length"] = _TEXT_REGISTERS
        try:
            addresses[tag.name] = ModbusAddress.model_validate(keys)
        except ValueError:
            raise ValueError(f"{tag.name} does not fit: the {table} table has {TABLE_SIZE} addresses") from None
        ends[table] = addresses[tag.name].end
    return addresses
