"""Reads and writes as bytes (OPC UA Part 6, 5.2), without an object for each value."""

import functools
import struct
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.ua_binary import nodeid_from_binary, nodeid_to_binary, struct_from_binary, struct_to_binary
from numpy.typing import NDArray

from drivers.opcua import adapter

# By the number of the built-in type, Boolean to Double.
NUMBERS = {kind: struct.Struct(f"<{code}") for kind, code in enumerate("?bBhHiIqQfd", start=1)}
_HAS_VALUE, _HAS_STATUS = 1, 2
_SHORT_NODE_ID = bytes([ua.VariantType.NodeId.value, 0])
# By a DataValue's mask, the bytes after its value: a status, two timestamps and their picoseconds.
_TRAILER = [sum(size for bit, size in enumerate((0, 4, 8, 8, 2, 2)) if mask >> bit & 1) for mask in range(64)]

Decoded = tuple[NDArray[np.float64], dict[int, ua.DataValue]]
"""The good scalar numbers, NaN elsewhere, and every other result by its place."""


class _Array(bytes):
    """Encoded elements. A ByteString is sent as its length and its bytes, so this length makes it an array."""

    elements: int

    def __len__(self) -> int:
        return self.elements


@dataclass
class _Read:
    TypeId: ua.NodeId
    RequestHeader: ua.RequestHeader
    MaxAge: ua.Double
    TimestampsToReturn: ua.TimestampsToReturn
    Nodes: ua.ByteString


@dataclass
class _Write:
    TypeId: ua.NodeId
    RequestHeader: ua.RequestHeader
    Nodes: ua.ByteString


def _array(elements: Sequence[bytes]) -> Any:
    array = _Array(b"".join(elements))
    array.elements = len(elements)
    return array


def _read(nodes: Any, max_age_s: float = 0) -> _Read:
    return _Read(
        ua.ReadRequest().TypeId, ua.RequestHeader(), ua.Double(1000 * max_age_s), ua.TimestampsToReturn.Neither, nodes
    )


def _write(values: Sequence[bytes]) -> _Write:
    return _Write(ua.WriteRequest().TypeId, ua.RequestHeader(), _array(values))


def usable(client: Any) -> bool:
    """Whether the private call is there, and our requests come out byte for byte as asyncua's own."""
    try:
        read, write = ua.ReadRequest(), ua.WriteRequest()
        read.Parameters.TimestampsToReturn = ua.TimestampsToReturn.Neither
        read.Parameters.NodesToRead = [ua.ReadValueId()] * 2
        write.Parameters.NodesToWrite = [ua.WriteValue()] * 2
        our_read = _read(_array([struct_to_binary(ua.ReadValueId())] * 2))
        our_write = _write([struct_to_binary(ua.WriteValue())] * 2)
        our_read.RequestHeader, our_write.RequestHeader = read.RequestHeader, write.RequestHeader
        return (
            adapter.can_send(client)
            and struct_to_binary(our_read) == struct_to_binary(read)
            and struct_to_binary(our_write) == struct_to_binary(write)
        )
    except Exception:
        return False


class RepeatedRead:
    """One request for the values of nodes, encoded once."""

    def __init__(self, nodes: Iterable[ua.NodeId]) -> None:
        self._nodes = _array([nodeid_to_binary(node) + _after_node(AttributeIds.Value) for node in nodes])
        self._layout: _Layout | None = None

    async def send(self, client: Any, max_age_s: float) -> Decoded:
        return self.decode(await adapter.send(client, _read(self._nodes, max_age_s)))

    def decode(self, response: Buffer) -> Decoded:
        body = _results(response, ua.ReadResponse)
        if self._layout and (decoded := self._layout.decode(body)):
            return decoded
        self._layout = _Layout(body)
        if decoded := self._layout.decode(body):
            return decoded
        raise ValueError("the server's reply is cut short")


@functools.cache
def _after_node(attribute: AttributeIds) -> bytes:
    request = ua.ReadValueId(AttributeId=attribute)
    return struct_to_binary(request).removeprefix(nodeid_to_binary(request.NodeId))


async def read(client: Any, asked: Sequence[tuple[ua.NodeId, AttributeIds]]) -> list[ua.DataValue]:
    request = _read(_array([nodeid_to_binary(node) + _after_node(attribute) for node, attribute in asked]))
    return data_values(_results(await adapter.send(client, request), ua.ReadResponse))


def data_values(body: bytes) -> list[ua.DataValue]:
    """Good numbers and built-in data types are most of a site's results, and each is decoded once, untimed."""
    results, at = [], 4
    for _ in range(struct.unpack_from("<i", body)[0]):
        if size := _size_if_good(body, at):
            results.append(_of_variant(body[at + 1 : at + 2 + size]))
            at += 2 + size + _TRAILER[body[at]]
        else:
            result, at = _by_asyncua(body, at)
            results.append(result)
    if at > len(body):
        raise ValueError("the server's reply is cut short")
    return results


@functools.lru_cache(maxsize=64)
def _of_variant(encoded: bytes) -> ua.DataValue:
    return _by_asyncua(bytes([_HAS_VALUE]) + encoded, 0)[0]


async def write(client: Any, values: Sequence[bytes]) -> list[ua.StatusCode]:
    """`values` are encoded WriteValues."""
    body = _results(await adapter.send(client, _write(values)), ua.WriteResponse)
    (count,) = struct.unpack_from("<i", body)
    return list(map(_status, struct.unpack_from(f"<{max(count, 0)}I", body, 4)))


@functools.lru_cache(maxsize=64)
def _status(code: int) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(code))


def _results(response: Buffer, expected: Any) -> bytes:
    """What follows the header."""
    kind = nodeid_from_binary(response)
    struct_from_binary(ua.ResponseHeader, response).ServiceResult.check()
    if kind != expected().TypeId:
        raise ValueError("the server's reply is to another service")
    return bytes(response.read(len(response)))


def _by_asyncua(body: bytes, start: int) -> tuple[ua.DataValue, int]:
    rest = Buffer(body, start)
    result = struct_from_binary(ua.DataValue, rest)
    return result, len(body) - len(rest)


class _Layout:
    """Where the numbers lie in a reply. It fits the next reply if the count, masks, types and statuses match."""

    def __init__(self, body: bytes) -> None:
        self._count = max(struct.unpack_from("<i", body)[0], 0)
        self._others: list[tuple[int, int, int]] = []  # place, start, end
        numbers: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        deciding = [0, 1, 2, 3]
        at = 4
        for place in range(self._count):
            if _holds_good_number(body, at):
                mask, kind = body[at], body[at + 1]
                end = at + 2 + NUMBERS[kind].size
                deciding += (at, at + 1, end + 2, end + 3) if mask & _HAS_STATUS else (at, at + 1)
                numbers[kind].append((place, at + 2))
                at = end + _TRAILER[mask]
                continue
            _, end = _by_asyncua(body, at)
            self._others.append((place, at, end))
            at = end
        self._size = at
        self._deciding = np.array(deciding)
        self._expected = np.frombuffer(body, np.uint8)[self._deciding].tobytes()
        self._numbers = [(NUMBERS[kind], np.array(found).T) for kind, found in numbers.items()]

    def decode(self, body: bytes) -> Decoded | None:
        """None if the reply is laid out otherwise."""
        if len(body) < self._size or np.frombuffer(body, np.uint8)[self._deciding].tobytes() != self._expected:
            return None
        others = {}
        for place, start, end in self._others:
            others[place], reached = _by_asyncua(body, start)
            # A value that is a good number again must not stay on the slow path.
            if reached != end or _holds_good_number(body, start):
                return None
        values = np.full(self._count, np.nan)
        with np.errstate(invalid="ignore"):  # a signalling NaN
            for number, (places, starts) in self._numbers:
                at_every_byte = np.ndarray(len(body) - number.size + 1, number.format, body, strides=(1,))
                found = at_every_byte[starts]
                values[places] = found.view(np.uint8) != 0 if number is NUMBERS[1] else found
        return values, others


def _holds_good_number(body: bytes, at: int) -> bool:
    return bool(_size_if_good(body, at)) and body[at + 1] in NUMBERS


def _size_if_good(body: bytes, at: int) -> int:
    """Of a number, or of a node id in its two-byte form. Otherwise 0."""
    mask = body[at]
    if not mask & _HAS_VALUE or mask >= len(_TRAILER):
        return 0
    size = NUMBERS[body[at + 1]].size if body[at + 1] in NUMBERS else 2 * (body[at + 1 : at + 3] == _SHORT_NODE_ID)
    # Any status but plain Good is left to the caller.
    return 0 if size and mask & _HAS_STATUS and (body[at + size + 4] or body[at + size + 5]) else size
