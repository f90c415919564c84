"""Group addresses into as few read requests as the protocol allows."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from drivers.modbus.codec import RegisterDecoder
from drivers.modbus.settings import BIT_TABLES, Cells, Table

MAX_REGISTERS = 125
MAX_BITS = 2000


class Member(NamedTuple):
    position: int
    """The value's place in the batch."""
    at: Cells


class Span(NamedTuple):
    """The cells that one request asks for."""

    table: Table
    start: int
    size: int

    def holds(self, other: "Span") -> bool:
        return self.table == other.table and self.start <= other.start <= self.start + self.size - other.size


class Block:
    """One request. `members` are of one table, in ascending order of address."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = members
        self.table = members[0].at.table
        self.start = members[0].at.address
        self.count = max(member.at.end for member in members) - self.start
        self.span = Span(self.table, self.start, self.count)
        layers = [members] if self.table in BIT_TABLES else _layers(members)
        self._passes = [(_places(layer), self._decoder(layer)) for layer in layers]

    def decode_into(self, values: NDArray[np.float64], data: bytes) -> None:
        for positions, decode in self._passes:
            values[positions] = decode(data)

    @cached_property
    def halves(self) -> list["Block"]:
        """Smaller requests for the same values; none if all of them are in the same cells."""
        spans = sorted({(at.address, at.end) for _, at in self.members})
        if len(spans) == 1:
            return []
        middle = spans[len(spans) // 2]
        return [
            *_join([member for member in self.members if (member.at.address, member.at.end) < middle]),
            *_join([member for member in self.members if (member.at.address, member.at.end) >= middle]),
        ]

    def end_piece(self, last: bool) -> "Block":
        """The request for its first or its last value alone."""
        return self.halves[-1 if last else 0].end_piece(last) if self.halves else self

    def _decoder(self, layer: Sequence[Member]) -> Callable[[bytes], ArrayLike]:
        if self.table not in BIT_TABLES:
            return RegisterDecoder(self.start, [member.at for member in layer])
        offsets = np.array([member.at.address - self.start for member in layer])
        return lambda data: np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")[offsets]


def _places(layer: Sequence[Member]) -> slice | NDArray[np.intp]:
    places = np.array([member.position for member in layer])
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places


def plan_blocks(addresses: Sequence[Cells], most: int | None = None) -> list[Block]:
    """Gaps are never bridged: reading an unlisted register can fail, or clear a latch in the device."""
    members = [Member(position, address) for position, address in enumerate(addresses)]
    return _join(sorted(members, key=lambda member: (member.at.table, member.at.address)), most)


def _join(members: Sequence[Member], most: int | None = None) -> list[Block]:
    runs: list[list[Member]] = []
    end = 0
    for member in members:
        at = member.at
        limit = min(most or MAX_BITS, MAX_BITS if at.table in BIT_TABLES else MAX_REGISTERS)
        first = runs[-1][0].at if runs else None
        if first and first.table == at.table and at.address <= end and at.end - first.address <= limit:
            runs[-1].append(member)
            end = max(end, at.end)
        else:
            runs.append([member])
            end = at.end
    return [Block(run) for run in runs]


def _layers(members: Sequence[Member]) -> list[list[Member]]:
    """Groups that one `struct` can decode: the same byte order, and no shared register."""
    layers: list[list[Member]] = []
    for member in members:
        for layer in layers:
            if layer[-1].at.order == member.at.order and layer[-1].at.end <= member.at.address:
                layer.append(member)
                break
        else:
            layers.append([member])
    return layers
