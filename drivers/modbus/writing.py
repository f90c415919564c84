"""Writes values by whichever functions the unit takes."""

from collections.abc import Mapping, Sequence

from drivers.interface import Value
from drivers.modbus.codec import encode
from drivers.modbus.quirks import WriteQuirks
from drivers.modbus.settings import ModbusAddress, Workarounds
from drivers.modbus.unit_link import ILLEGAL_FUNCTION, Refusal, Unanswered, UnitLink


class UnitWriter:
    """For one connection. `device_answers` becomes true once any request on it has been answered."""

    def __init__(self, link: UnitLink, quirks: WriteQuirks, workarounds: Workarounds) -> None:
        self.device_answers = False
        self._link, self._quirks, self._workarounds = link, quirks, workarounds

    @property
    def joins(self) -> bool:
        if self._workarounds.joined_writes is None:
            return self._workarounds.write_functions != "single" and not self._quirks.refuses_joined.holds
        return self._workarounds.joined_writes

    async def write(self, items: Sequence[tuple[ModbusAddress, Value]]) -> Mapping[int, str]:
        """The reason for each item that was refused."""
        adjacent = len(items) > 1 and items[0][0].sharing_a_write(each for each, _ in items[1:]) == len(items) - 1
        joined = adjacent and self.joins
        if joined and await self._write_joined(items):
            return {}
        refused: dict[int, str] = {}
        for position, (address, value) in enumerate(items):
            if reason := address.why_not_writable() or await self._write_alone(address, value):
                refused[position] = reason
        if joined and not refused:
            self._quirks.refuses_joined.start()
        return refused

    async def _write_joined(self, items: Sequence[tuple[ModbusAddress, Value]]) -> bool:
        """If this fails, writing them one by one shows which is at fault."""
        first = items[0][0]
        try:
            await self._link.write_many(first.table, first.address, [cell for item in items for cell in encode(*item)])
        except Unanswered:
            self._quirks.refuses_joined.start()
            raise
        except (ValueError, Refusal):
            return False
        self.device_answers = True
        return True

    async def _write_alone(self, address: ModbusAddress, value: Value) -> str | None:
        if reason := self._quirks.left_alone(address):
            return reason
        try:
            cells = encode(address, value)
            if address.bit is not None:
                await self._link.write_bit(address.address, address.bit, cells[0])
            elif self._workarounds.write_functions == "single":
                for offset, cell in enumerate(cells):
                    await self._link.write_one(address.table, address.address + offset, cell)
            elif len(cells) > 1 or self._workarounds.write_functions == "multiple":
                # Never cut up unasked: the PLC could read half of the new value with half of the old.
                await self._link.write_many(address.table, address.address, cells)
            else:
                await self._write_cell(address, cells[0])
        except Unanswered as error:
            self._quirks.note_unanswered(address, address.table, error, device_answers=self.device_answers)
            raise
        except (ValueError, Refusal) as error:
            return str(error)
        self.device_answers = True
        self._quirks.note_answered(address)
        return None

    async def _write_cell(self, address: ModbusAddress, cell: int) -> None:
        quirks, table = self._quirks, address.table

        async def send(*, as_many: bool) -> None:
            if as_many:
                await self._link.write_many(table, address.address, [cell])
            else:
                await self._link.write_one(table, address.address, cell)
            quirks.as_many[table] = as_many
            quirks.proven.add(table)

        try:
            await send(as_many=quirks.as_many[table])
        except Refusal as refusal:
            if refusal.code is None or (table in quirks.proven and refusal.code != ILLEGAL_FUNCTION):
                raise
            try:
                await send(as_many=not quirks.as_many[table])
            except Refusal as second:
                raise (second if refusal.code == ILLEGAL_FUNCTION else refusal) from None
