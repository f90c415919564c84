"""Numbers to and from 16-bit registers."""

from array import array
from collections.abc import Sequence
from struct import Struct, pack, unpack

from drivers.casting import fit_to_type
from drivers.modbus.settings import Cells, ModbusAddress, Order

_CODES = {
    "bool": "H",  # A bit of a register is read with the rest of it.
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float32": "f",
    "float64": "d",
}

# Each order is two choices of endianness: to lay the registers out as bytes, and to read the number from those.
_ENDIANS: dict[Order, tuple[str, str]] = {
    "ABCD": (">", ">"),
    "CDAB": ("<", "<"),
    "BADC": ("<", ">"),
    "DCBA": (">", "<"),
}


def encode(address: ModbusAddress, value: float | str) -> list[int]:
    """The registers, or the one bit, that hold `value`. Raises ValueError if it does not fit."""
    if address.holds_text():
        if not isinstance(value, str):
            raise ValueError("the address holds text, not a number")
        size = 2 * address.width
        whole_characters = value.encode(errors="replace")[:size].decode(errors="ignore").encode()
        first_byte = ">" if address.order in ("ABCD", "CDAB") else "<"
        return list(unpack(f"{first_byte}{address.width}H", whole_characters.ljust(size, b"\0")))
    if address.scaled and not isinstance(value, str):
        value = (value - address.offset) / address.scale
    return to_cells(address, fit_to_type(value, address.type))


def to_cells(address: ModbusAddress, number: float) -> list[int]:
    """As `encode`, for a number that is already of the address's type."""
    if address.type == "bool":
        return [int(number)]
    registers, whole = _ENDIANS[address.order]
    return list(unpack(f"{registers}{address.width}H", pack(whole + _CODES[address.type], number)))


def as_sent(registers: Sequence[int]) -> bytes:
    return pack(f">{len(registers)}H", *registers)


class RegisterDecoder:
    """Decodes the registers from `start` on in one pass. `addresses` share an order, ascend and do not overlap."""

    def __init__(self, start: int, addresses: Sequence[Cells]) -> None:
        registers, layout = _ENDIANS[addresses[0].order]
        position = start
        for address in addresses:
            layout += f"{2 * (address.address - position)}x{_CODES[address.type]}"
            position = address.end
        self._swapped = registers == "<"
        self._numbers = Struct(layout)

    def __call__(self, data: bytes) -> Sequence[float]:
        """`data` is as on the wire."""
        if self._swapped:
            registers = array("H", data)
            registers.byteswap()
            return self._numbers.unpack_from(registers)
        return self._numbers.unpack_from(data)
