"""Show a run of registers in every decoding, so that the plausible one can be picked."""

import re
from collections.abc import Sequence
from typing import cast, get_args

from drivers.interface import Found
from drivers.modbus.client import ModbusDriver
from drivers.modbus.codec import RegisterDecoder, as_sent
from drivers.modbus.settings import (
    BIT_TABLES,
    TABLE_SIZE,
    Cells,
    ModbusAddress,
    ModbusSettings,
    Order,
    Table,
    ValueType,
    parse_reference,
)

MAX_LISTED = 125
_WIDTHS: dict[ValueType, int] = {
    "int16": 1,
    **dict.fromkeys(("float32", "int32", "uint32"), 2),
    **dict.fromkeys(("float64", "int64", "uint64"), 4),
}


async def browse(settings: ModbusSettings, start: str | None, limit: int) -> list[Found]:
    """Reads `limit` addresses from `start`, and nothing beyond them."""
    table, first = _parse_start(start or "holding:0")
    numbers = range(first, min(first + min(limit, MAX_LISTED), TABLE_SIZE))
    plain: ValueType = "bool" if table in BIT_TABLES else "uint16"
    driver = ModbusDriver(settings)
    try:
        await driver.connect()
        readings = await driver.read(tuple(ModbusAddress(table=table, address=n, type=plain) for n in numbers))
    finally:
        await driver.close()
    if numbers and len(readings.problems) == len(numbers):
        raise ValueError(f"nothing can be read from {table} {first} on: {readings.problems[0]}")
    cells = {n: int(readings.values[place]) for place, n in enumerate(numbers) if place not in readings.problems}
    found = []
    for number, cell in cells.items():
        name = f"{table}_{number}"
        where = {"table": table, "address": number}
        if table in BIT_TABLES:
            found.append(Found(name, {**where}, "", f"bool {cell}"))
            continue
        found.append(Found(name, {**where, "type": plain}, "", f"uint16 {cell}, hex {cell:04X}, bits {cell:019_b}"))
        for kind, width in _WIDTHS.items():
            span = range(number, number + width)
            if all(n in cells for n in span):
                note = _in_every_order(kind, [cells[n] for n in span])
                found.append(Found(name, {**where, "type": kind, "order": "ABCD"}, "", note, alternative=True))
    return found


def _in_every_order(kind: ValueType, registers: Sequence[int]) -> str:
    shown = []
    for order in get_args(Order) if len(registers) > 1 else ("ABCD", "BADC"):
        at = Cells(table="holding", address=0, type=kind, order=order)
        (number,) = RegisterDecoder(0, [at])(as_sent(registers))
        shown.append(f"{order} {number:.7g}" if isinstance(number, float) else f"{order} {number}")
    return " | ".join(shown)


def _parse_start(start: str) -> tuple[Table, int]:
    if start.isdigit():
        return parse_reference(start)
    match = re.fullmatch(r"(coil|discrete|input|holding):([0-9]{1,5})", start)
    if not match or int(match[2]) >= TABLE_SIZE:
        raise ValueError("start at a reference such as 40001, or at a table and wire address such as holding:0")
    return cast(Table, match[1]), int(match[2])
