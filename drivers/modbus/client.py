"""The Modbus driver."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from drivers.interface import Address, LinkError, Readings, Value
from drivers.modbus.blocks import Block
from drivers.modbus.bus import RtuLink
from drivers.modbus.plan import ReadPlan
from drivers.modbus.quirks import ReadQuirks, WriteQuirks
from drivers.modbus.settings import TCP, ModbusAddress, ModbusSettings
from drivers.modbus.tcp import TcpLink
from drivers.modbus.unit_link import DEVICE_FAILURE, ILLEGAL_ADDRESS, ILLEGAL_VALUE, Refusal, Unanswered, UnitLink
from drivers.modbus.writing import UnitWriter
from drivers.plans import PlanCache
from drivers.workarounds import PerDevice

# Refusals that one address, or the length of the request, can cause.
_WORTH_SPLITTING = (ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE, None)
_QUIRKS = PerDevice(lambda: (ReadQuirks(), WriteQuirks()))


class ModbusDriver:
    """The `Driver` for one Modbus unit."""

    def __init__(self, settings: ModbusSettings) -> None:
        self._settings = settings
        self._connection: tuple[UnitLink, ReadQuirks, UnitWriter] | None = None
        longest = settings.workarounds.longest_read
        self._plans = PlanCache(lambda addresses: ReadPlan(cast(Sequence[ModbusAddress], addresses), longest))

    async def connect(self) -> None:
        await self.close()
        settings = self._settings
        link: UnitLink = TcpLink(settings) if settings.scheme == TCP else RtuLink(settings)
        reading, writing = _QUIRKS[settings.line(), settings.unit]
        self._connection = link, reading, UnitWriter(link, writing, settings.workarounds)
        await link.open()

    async def read(self, addresses: tuple[Address, ...], period_s: float = 1.0) -> Readings:
        link, quirks, writer = self._connected()
        plan = self._plans.get(addresses)
        raw = np.full(plan.size, np.nan)
        refused: dict[int, str] = {}
        if probe := quirks.probe(plan.blocks):
            with contextlib.suppress(Refusal):
                await link.read(*probe.span)
            quirks.note_probe_answered()
        await self._read_blocks(quirks.requests(plan.blocks), raw, refused)
        writer.device_answers = True
        return plan.readings(raw, refused)

    async def why_not_writable(self, addresses: Sequence[Address], texts: Sequence[int] = ()) -> Mapping[int, str]:
        """Modbus shows only that an address is in a writable table, and exists."""
        link = self._connected()[0]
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

    def joins_writes(self) -> bool:
        return self._connected()[2].joins

    async def write(self, items: Sequence[tuple[Address, Value]]) -> Mapping[int, str]:
        return await self._connected()[2].write(cast(Sequence[tuple[ModbusAddress, Value]], items))

    async def close(self) -> None:
        if self._connection:
            self._connection[0].close()
        self._connection = None

    def _connected(self) -> tuple[UnitLink, ReadQuirks, UnitWriter]:
        if self._connection is None:
            raise LinkError("not connected")
        return self._connection

    async def _read_blocks(
        self, blocks: Sequence[Block], values: NDArray[np.float64], problems: dict[int, str]
    ) -> None:
        """Fills `values` and `problems`, splitting refused blocks."""
        link, quirks, _ = self._connected()
        for block in blocks:
            if reason := quirks.left_alone(block):
                problems.update((member.position, reason) for member in block.members)
                continue
            try:
                block.decode_into(values, await link.read(*block.span))
            except Unanswered as error:
                quirks.note_unanswered(block, error)
                raise
            except Refusal as refusal:
                # A hole in the map or a limit on length lasts; a failure in the device may pass.
                if refusal.code in _WORTH_SPLITTING and refusal.code != DEVICE_FAILURE:
                    quirks.note_refused(block)
                if refusal.code in _WORTH_SPLITTING and block.halves:
                    await self._read_blocks(block.halves, values, problems)
                else:
                    problems.update((member.position, str(refusal)) for member in block.members)
            else:
                quirks.note_answered(block)
