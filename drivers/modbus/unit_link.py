"""Requests to one unit and their replies, as PDUs: a function code and its data (Modbus application protocol 1.1b3)."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence

from drivers.interface import LinkError
from drivers.modbus.settings import BIT_TABLES, Table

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
_READS: dict[Table, int] = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
MASK_WRITE = 22
_ECHOED_BYTES = {5: 5, 6: 5, 15: 5, 16: 5, MASK_WRITE: 7}  # of a write, in its confirmation


class Refusal(Exception):
    """One request failed on a sound link. `code` is the Modbus exception code, or None for a reply that is wrong."""

    def __init__(self, code: int | None, reason: str = "") -> None:
        super().__init__(reason or f"{_MEANINGS.get(code or 0, 'the device refused')} (Modbus exception {code})")
        self.code = code


class Unanswered(LinkError):
    """A request met silence, a hang-up or a malformed reply. The device may be down, or may reject this request."""


class Misanswered(Unanswered):
    """Something came back that cannot be taken as the answer. The message says what."""


def reply_size(reply: bytes | bytearray) -> int | None:
    """How long a reply is by its own first two bytes. None for a function that is never asked for."""
    if reply[0] & 0x80:
        return 2
    return 2 + reply[1] if reply[0] in _READS.values() else _ECHOED_BYTES.get(reply[0])


def data_bytes(function: int, count: int) -> int:
    """The byte count in the reply to a read."""
    return (count + 7) // 8 if function <= _READS["discrete"] else 2 * count


class UnitLink(ABC):
    """One unit's use of a connection, until the first failure. It never retries and never reconnects."""

    @abstractmethod
    async def open(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    async def _exchange(self, request: bytes) -> bytes:
        """The reply has all the bytes that `reply_size` asks for."""

    async def read(self, table: Table, start: int, count: int) -> bytes:
        """As on the wire: registers with the high byte first, or bits from the lowest of each byte."""
        reply = await self._ask(struct.pack(">BHH", _READS[table], start, count))
        if reply[1] != (expected := data_bytes(_READS[table], count)):
            raise Refusal(None, f"the reply has the wrong length: {reply[1]} bytes instead of {expected}")
        return reply[2:]

    async def write_one(self, table: Table, address: int, cell: int) -> None:
        """By function 5 or 6."""
        request = (5, address, 0xFF00 * bool(cell)) if table in BIT_TABLES else (6, address, cell)
        await self._confirmed(struct.pack(">BHH", *request))

    async def write_many(self, table: Table, start: int, cells: Sequence[int]) -> None:
        """By function 15 or 16."""
        if table in BIT_TABLES:
            bits = sum(bool(cell) << place for place, cell in enumerate(cells))
            function, data = 15, bits.to_bytes((len(cells) + 7) // 8, "little")
        else:
            function, data = 16, struct.pack(f">{len(cells)}H", *cells)
        await self._confirmed(struct.pack(">BHHB", function, start, len(cells), len(data)) + data)

    async def write_bit(self, register: int, bit: int, value: int) -> None:
        """The device changes the bit itself. Reading and writing back could undo a change that the PLC just made."""
        try:
            await self._confirmed(struct.pack(">BHHH", MASK_WRITE, register, 0xFFFF ^ 1 << bit, value << bit))
        except Refusal as refusal:
            if refusal.code != ILLEGAL_FUNCTION:
                raise
            reason = "the device has no mask write (function 22): give this flag a coil or a whole register"
            raise Refusal(ILLEGAL_FUNCTION, reason) from None

    async def _confirmed(self, request: bytes) -> None:
        if await self._ask(request) != request[: _ECHOED_BYTES[request[0]]]:
            raise Refusal(None, "the device confirmed a different write")

    async def _ask(self, request: bytes) -> bytes:
        reply = await self._exchange(request)
        if reply[0] & 0x7F != request[0]:
            self.close()
            raise Misanswered(
                f"the reply is to a different request: function {reply[0] & 0x7F} instead of {request[0]}"
            )
        if reply[0] & 0x80:
            refusal = Refusal(reply[1])
            raise Unanswered(str(refusal)) if refusal.code in _GATEWAY_FAILURES else refusal
        return reply
