"""The config keys of Modbus endpoints and addresses."""

import re
import struct
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any, Literal, Self, cast
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, field_validator, model_validator

from drivers.casting import fit_to_type
from drivers.interface import Address, Settings, check_url, seconds_in

Table = Literal["coil", "discrete", "input", "holding"]
ValueType = Literal["bool", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]

TCP, SERIAL, RTU_OVER_TCP = "modbus+tcp", "modbus+rtu", "modbus+rtu+tcp"
DEFAULT_PORT = 502
_ANY_UNIT = (0, 255)  # on Modbus TCP these mean the device at the host, whatever its own unit id
BIT_TABLES = ("coil", "discrete")
TABLE_SIZE = 65536
MOST_WRITTEN_REGISTERS = 123
FEWEST_SHARING = 16  # A few values are not worth asking a device for function 16.
_TABLE_OF_DIGIT: dict[str, Table] = {"0": "coil", "1": "discrete", "3": "input", "4": "holding"}


def parse_reference(reference: str) -> tuple[Table, int]:
    """A manual's 40001 or 400001 as its table and wire address."""
    if not re.fullmatch(r"[0134][0-9]{4,5}", reference) or not 1 <= int(reference[1:]) <= TABLE_SIZE:
        raise ValueError(
            "a reference has 5 or 6 digits, and counts from 00001 (coil), 10001 (discrete), 30001 (input) "
            "or 40001 (holding)"
        )
    return _TABLE_OF_DIGIT[reference[0]], int(reference[1:]) - 1


class Workarounds(BaseModel):
    """For devices that ask more than the standard does. Limits that are not given are found by trial."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    pause_after_connect: float = Field(default=0.0, ge=0, le=60)
    """For a device that needs time, such as `1s`."""
    pause_between_requests: float = Field(default=0.0, ge=0, le=60)
    """Likewise, such as `50ms`."""
    longest_read: int | None = Field(default=None, ge=1, le=2000)
    """The most registers or bits in one read. Otherwise a refused read is halved until it is answered."""
    joined_writes: bool | None = None
    """`false` for a device that lacks functions 15 and 16. A value of several registers is then refused."""
    write_functions: Literal["single", "multiple"] | None = None
    """`multiple` for a device that lacks functions 5 and 6. `single` writes a long value register by register, at the
    risk that the PLC reads half of it."""
    one_connection: bool | None = None
    """Whether the units behind one gateway share a connection."""
    reply_unit: int | None = Field(default=None, ge=0, le=255, strict=True)
    """On Modbus TCP, the unit id in the replies of a device that does not repeat `unit`. It is not accepted if another
    endpoint polls that unit at the same address."""
    ignore_length: bool = False
    """On Modbus TCP, for a device that miscounts the length in its replies' headers. Their content then gives it."""

    @field_validator("pause_after_connect", "pause_between_requests", mode="before")
    @classmethod
    def _read_pause(cls, value: object) -> object:
        return seconds_in(value, "write the pause like 1s or 50ms", needs_unit=True)


class ModbusSettings(Settings):
    """The keys of a Modbus endpoint."""

    unit: int = Field(default=1, ge=0, le=255, strict=True)
    """0 to 255 on TCP, and 1 to 247 on RTU."""
    baud: int = Field(default=19200, ge=300, le=4_000_000)
    """Of a serial port."""
    parity: Literal["none", "even", "odd"] = "even"
    """Of a serial port."""
    stop_bits: int = Field(default=1, ge=1, le=2)
    """Of a serial port."""
    workarounds: Workarounds = Workarounds()
    """The device's quirks. Finding one by trial can cost a few timeouts, so give those that you know."""

    @model_validator(mode="before")
    @classmethod
    def _shorter_timeout_on_a_bus(cls, keys: Any) -> Any:
        # While one unit is waited for, no other can be asked.
        on_bus = isinstance(keys, dict) and str(keys.get("url")).startswith(SERIAL)
        return {"timeout": 1.0, **keys} if on_bus else keys

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        if url.startswith(f"{SERIAL}://"):
            if not re.fullmatch(r"/[^\s?#\x00]+|(?i:COM)[0-9]+", url.removeprefix(f"{SERIAL}://")):
                raise ValueError(
                    f"write the URL like {SERIAL}:///dev/ttyUSB0 or {SERIAL}://COM3, "
                    f"with `baud` and `parity` as keys of their own, or like {RTU_OVER_TCP}://gateway:4001"
                )
            return url
        check_url(url, f"{RTU_OVER_TCP}://gateway:4001" if url.startswith(SERIAL) else f"{TCP}://plc1:502")
        parts = urlsplit(url)
        if parts.path.strip("/") or parts.query or parts.fragment:
            raise ValueError("a Modbus URL ends at the port: give the unit id under `unit`")
        return url

    @model_validator(mode="after")
    def _check_line(self) -> Self:
        if self.scheme != SERIAL and (given := sorted(self.model_fields_set & {"baud", "parity", "stop_bits"})):
            raise ValueError(f"`{given[0]}` is for a serial port: leave it out, and set it in the gateway")
        if self.scheme != TCP and not 1 <= self.unit <= 247:
            raise ValueError("on RTU, `unit` is 1 to 247: 0 would write to every device on the line")
        if self.scheme != TCP and (self.workarounds.reply_unit is not None or self.workarounds.ignore_length):
            raise ValueError(f"`reply_unit` and `ignore_length` are for the header of {TCP}://: on RTU, leave them out")
        return self

    @property
    def scheme(self) -> str:
        return urlsplit(self.url).scheme

    def device_number(self) -> int | None:
        return None if self.unit in _ANY_UNIT else self.unit

    def serial_port(self) -> Hashable | None:
        return self.line() if self.scheme == SERIAL else None

    def sole_line(self) -> Hashable | None:
        return None if self.scheme == TCP else self.line()

    def line(self) -> tuple[str, int]:
        """The host and port; or the serial device, with links followed, and 0."""
        url = urlsplit(self.url)
        if self.scheme != SERIAL:
            return url.hostname or "", url.port or DEFAULT_PORT
        if url.netloc:
            return url.netloc.upper(), 0
        try:
            return str(Path(url.path).resolve()), 0
        except (OSError, RuntimeError):  # Opening the port will say what is wrong.
            return url.path, 0


class Cells(Address):
    """Where a value stands on a Modbus unit, and how it is stored."""

    table: Table
    """Only `coil` and `holding` can be written."""
    address: int = Field(ge=0, lt=TABLE_SIZE, strict=True)
    """0 to 65535, as on the wire."""
    reference: None = None
    """In place of both, the 5 or 6 digits of a device's manual. 00001, 10001, 30001 and 40001 are address 0."""
    type: ValueType | Literal["string"] = "bool"
    """Required for registers. Integers beyond 2^53 lose their last digits."""
    length: int | None = Field(default=None, ge=1, le=123)
    """Of a `string`, in registers of two UTF-8 bytes, padded with zeros. At most 123, so that one request carries
    it."""
    order: Order = "ABCD"
    """A is the most significant byte. 123456.0 as `float32` is `47F1 2000` in `ABCD`, and `2000 47F1` in `CDAB`."""
    bit: int | None = Field(default=None, ge=0, le=15)
    """In place of `type`, one bit of a register, from 0 (least significant) to 15."""

    @model_validator(mode="before")
    @classmethod
    def _follow_reference(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or keys.get("reference") is None:
            return keys
        if "table" in keys or "address" in keys:
            raise ValueError("give either `reference`, or `table` and `address`")
        table, address = parse_reference(str(keys["reference"]))
        return {**keys, "reference": None, "table": table, "address": address}

    @model_validator(mode="after")
    def _check_fit(self) -> Self:
        plain = self.type == "bool" and self.order == "ABCD"
        if self.table in BIT_TABLES:
            if not plain or self.bit is not None:
                raise ValueError(f"the {self.table} table holds single bits: leave out `type`, `order` and `bit`")
        elif self.bit is not None:
            if not plain:
                raise ValueError("`bit` picks one bit of one register: leave out `type` and `order`")
        elif self.type == "bool":
            raise ValueError("a register needs a numeric `type`, such as uint16, int16 or float32, or a `bit`")
        if (self.type == "string") != (self.length is not None):
            raise ValueError("`type: string` and `length`, in registers, go together")
        if self.end > TABLE_SIZE:
            raise ValueError(f"a {self.type} at {self.address} runs past the last register, {TABLE_SIZE - 1}")
        return self

    @property
    def width(self) -> int:
        """How many registers, or bits of a bit table, the value takes."""
        return self.length or (1 if self.type == "bool" else int(self.type[-2:]) // 16)

    def holds_text(self) -> bool:
        return self.type == "string"

    @property
    def end(self) -> int:
        """The first address past the value."""
        return self.address + self.width

    def parts(self) -> list[tuple[Hashable, int | None]]:
        return [((self.table, cell), self.bit) for cell in range(self.address, self.end)]

    def footprint(self) -> frozenset[Hashable]:
        return frozenset(cell for cell, _ in self.parts())

    def as_stored(self, number: float) -> float:
        """A number from the config as these cells would hold it. Raises ValueError if they cannot."""
        if self.holds_text():
            raise ValueError("a string holds no number")
        stored = fit_to_type(number, self.type)
        if self.type == "float32":
            return float(struct.unpack("f", struct.pack("f", stored))[0])
        if stored != number:
            raise ValueError(f"{number:g} does not fit in {self.type}")
        return float(stored)

    def __str__(self) -> str:
        where = f"{self.table} {self.address}"
        if self.bit is not None:
            return f"{where} bit {self.bit}"
        return where if self.table in BIT_TABLES else f"{where} ({self.type} {self.order})"


class QualityCells(Cells):
    """Where a device says whether a value can be trusted."""

    good: tuple[FiniteFloat, ...] = Field(min_length=1, max_length=256)
    """The values that mean good. Any other, or none, makes the tag bad."""

    @model_validator(mode="after")
    def _check_good(self) -> Self:
        for number in self.good:
            self.as_stored(number)
        return self


class ModbusAddress(Cells):
    """Cells, and what their number means."""

    scale: FiniteFloat = 1.0
    """The value is raw * `scale` + `offset`. A write applies the inverse."""
    offset: FiniteFloat = 0.0
    """See `scale`."""
    sentinels: tuple[FiniteFloat, ...] = Field(default=(), max_length=256)
    """Raw numbers, before scaling, that make the tag bad."""
    quality: QualityCells | None = None
    """A second address on the same unit that says whether the value is good. It may come from another PLC scan."""

    @model_validator(mode="after")
    def _check_meaning(self) -> Self:
        if self.scale == 0:
            raise ValueError("`scale` must not be 0")
        if self.holds_text() and self.scaled:
            raise ValueError("a string takes no `scale` or `offset`")
        if self.type == "bool" and (self.scaled or self.sentinels):
            raise ValueError("a single bit takes no `scale`, `offset` or `sentinels`")
        for number in self.sentinels:
            try:
                self.as_stored(number)
            except ValueError as error:
                raise ValueError(f"{error}: give `sentinels` as `type` reads them, before scaling") from None
        return self

    @property
    def scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def parts(self) -> list[tuple[Hashable, int | None]]:
        return super().parts() + (self.quality.parts() if self.quality else [])

    def sharing_a_write(self, following: Iterable[Address]) -> int:
        """Only coils or whole holding registers with no gap between them, so that nothing unlisted is written."""
        if self.table not in ("holding", "coil") or self.bit is not None:
            return 0
        count, end = 0, self.end
        for other in cast(Iterable[ModbusAddress], following):
            if other.table != self.table or other.bit is not None or other.address != end:
                break
            end = other.end
            if end - self.address > MOST_WRITTEN_REGISTERS:
                break
            count += 1
        return count if count + 1 >= FEWEST_SHARING else 0

    def why_not_writable(self) -> str | None:
        if self.table in ("discrete", "input"):
            return f"the {self.table} table is read-only: write to a coil or a holding register"
        if self.sentinels or self.quality:
            return "`sentinels` and `quality` are for reading: leave them out"
        return None
