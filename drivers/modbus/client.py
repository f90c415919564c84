"""The Modbus driver."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from drivers.interface import Address, LinkError, Readings, Value
from drivers.modbus.adapter import DEVICE_FAILURE, ILLEGAL_ADDRESS, ILLEGAL_VALUE, Refusal, TcpLink, UnitLink
from drivers.modbus.blocks import Block
from drivers.modbus.bus import RtuLink
from drivers.modbus.codec import encode
from drivers.modbus.plan import ReadPlan
from drivers.modbus.settings import TCP, ModbusAddress, ModbusSettings
from drivers.plans import PlanCache

# Refusals that one address, or the length of the request, can cause.
_WORTH_SPLITTING = (ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE, None)


class ModbusDriver:
    """The `Driver` for one Modbus unit."""

    def __init__(self, settings: ModbusSettings) -> None:
        self._settings = settings
        self._link: UnitLink | None = None
        self._plans = PlanCache(lambda addresses: ReadPlan(cast(Sequence[ModbusAddress], addresses)))

    async def connect(self) -> None:
        await self.close()
        self._link = TcpLink(self._settings) if self._settings.scheme == TCP else RtuLink(self._settings)
        await self._link.open()

    async def read(self, addresses: tuple[Address, ...]) -> Readings:
        link = self._connected()
        plan = self._plans.get(addresses)
        raw = np.full(plan.size, np.nan)
        refused: dict[int, str] = {}
        plan.blocks = await _read_blocks(link, plan.blocks, raw, refused)
        return plan.readings(raw, refused)

    async def why_not_writable(self, addresses: Sequence[Address], texts: Sequence[int] = ()) -> Mapping[int, str]:
        """Modbus shows only that an address is in a writable table, and exists."""
        link = self._connected()
        reasons: dict[int, str] = {}
        for position, address in enumerate(cast(Sequence[ModbusAddress], addresses)):
            if reason := address.why_not_writable():
                reasons[position] = reason
                continue
            try:
                await link.read(address.table, address.address, address.width)
            except Refusal as refusal:
                reasons[position] = str(refusal)
        return reasons

    async def write(self, items: Sequence[tuple[Address, Value]]) -> Mapping[int, str]:
        link = self._connected()
        refused: dict[int, str] = {}
        if len(items) > 1 and items[0][0].sharing_a_write(address for address, _ in items[1:]) == len(items) - 1:
            run = cast(Sequence[tuple[ModbusAddress, Value]], items)
            first = run[0][0]
            # If this fails, writing them one by one shows which is at fault.
            with contextlib.suppress(ValueError, Refusal):
                await link.write(first.table, first.address, [cell for item in run for cell in encode(*item)])
                return refused
        for position, (address, value) in enumerate(cast(Sequence[tuple[ModbusAddress, Value]], items)):
            if reason := address.why_not_writable():
                refused[position] = reason
                continue
            try:
                cells = encode(address, value)
                if address.bit is None:
                    await link.write(address.table, address.address, cells)
                else:
                    await link.write_bit(address.address, address.bit, cells[0])
            except (ValueError, Refusal) as error:
                refused[position] = str(error)
        return refused

    async def close(self) -> None:
        if self._link:
            self._link.close()
        self._link = None
        self._plans.clear()

    def _connected(self) -> UnitLink:
        if self._link is None:
            raise LinkError("not connected")
        return self._link


async def _read_blocks(
    link: UnitLink, blocks: Sequence[Block], values: NDArray[np.float64], problems: dict[int, str]
) -> list[Block]:
    """Fill `values` and `problems`, splitting refused blocks. Returns the blocks to ask for next time."""
    kept: list[Block] = []
    for block in blocks:
        parts = [block]
        try:
            block.decode_into(values, await link.read(block.table, block.start, block.count))
        except Refusal as refusal:
            if refusal.code in _WORTH_SPLITTING and (halves := block.halves()):
                split = await _read_blocks(link, halves, values, problems)
                # A hole in the map or a limit on length lasts; a failure in the device may pass.
                if refusal.code != DEVICE_FAILURE:
                    parts = split
            else:
                problems.update((member.position, str(refusal)) for member in block.members)
        kept += parts
    return kept
