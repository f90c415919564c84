"""Decide where a write may go, once the server has said what each address stands for."""

import contextlib
import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import cast

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.ua_binary import nodeid_to_binary, struct_to_binary

from drivers.casting import fit_to_type
from drivers.opcua.reads import NodeKey, good_value, node_of
from drivers.opcua.resolver import Resolver
from drivers.opcua.session import Session
from drivers.opcua.settings import STANDARD_NODE, OpcUaAddress, OpcUaSettings
from drivers.opcua.values import TYPE_NAMES, type_to_write, value_to_write
from drivers.opcua.wire import NUMBERS

_ATTRIBUTES = (AttributeIds.DataType, AttributeIds.ValueRank, AttributeIds.Value)


@dataclass(slots=True)
class Target:
    key: NodeKey
    index: int | None
    kind: ua.VariantType
    _before_number: bytes = b""

    @property
    def node(self) -> ua.NodeId:
        return node_of(self.key)

    def request(self, value: float | str) -> ua.WriteValue:
        """An element is sent alone: writing back a whole array would undo what the PLC changed meanwhile."""
        request = ua.WriteValue(
            NodeId=self.node, AttributeId=AttributeIds.Value, Value=value_to_write(value, self.kind, self.index)
        )
        if self.index is not None:
            request.IndexRange = ua.String(self.index)
        return request

    def encoded(self, value: float | str) -> bytes:
        """The bytes of `request`."""
        if isinstance(value, str) or self.kind not in TYPE_NAMES:
            return struct_to_binary(self.request(value))
        self._before_number = self._before_number or nodeid_to_binary(self.node) + _after_node(self.kind, self.index)
        return self._before_number + NUMBERS[self.kind.value].pack(fit_to_type(value, TYPE_NAMES[self.kind]))


@functools.lru_cache(maxsize=64)
def _after_node(kind: ua.VariantType, index: int | None) -> bytes:
    request = Target((0, 0), index, kind).request(0)
    return struct_to_binary(request)[len(nodeid_to_binary(request.NodeId)) : -NUMBERS[kind.value].size]


class Targets:
    def __init__(self, settings: OpcUaSettings, session: Session, resolver: Resolver) -> None:
        self._protected = cast(set[OpcUaAddress], settings.protected())
        self._session = session
        self._resolver = resolver
        self._known: dict[OpcUaAddress, Target] = {}
        self._known_as_of = (0, 0)
        self._written: set[OpcUaAddress] = set()
        self._by_path: set[OpcUaAddress] = set()  # the written or protected addresses that are browse paths
        self._protected_seen = 0
        self._owners: dict[tuple[object, ...], tuple[OpcUaAddress, ...]] = {}  # by node and element

    async def find(self, addresses: Sequence[OpcUaAddress]) -> list[Target | str]:
        """Each address's target, or the reason why it must not be written."""
        if self._known_as_of == self._state():
            with contextlib.suppress(KeyError):
                return [self._known[address] for address in addresses]
        self._written.update(addresses)
        fresh = addresses if self._protected_seen == len(self._protected) else (*addresses, *self._protected)
        self._protected_seen = len(self._protected)  # now, since a reload may protect more while the server answers
        self._by_path.update(address for address in fresh if address.path)
        await self._resolver.look_up(self._by_path)
        if self._known_as_of != self._state():
            self._known = {}
            self._known_as_of = self._state()
            self._owners.clear()
            self._note_owners(self._protected | self._written)
        else:
            self._note_owners(addresses)
        refused: dict[OpcUaAddress, str] = {}
        nodes: dict[OpcUaAddress, NodeKey] = {}
        for address in addresses:
            try:
                node = self._resolver.key(address)
                if node[0] == 0:
                    raise ValueError(STANDARD_NODE)
                if others := set(self._owners[*node, address.index]) - {address}:
                    raise ValueError(f"it is the same node as {min(map(str, others))}: give this write one of its own")
                if address not in self._known:
                    nodes[address] = node
            except ValueError as error:
                refused[address] = str(error)
                self._known.pop(address, None)
        refused |= await self._learn(nodes)
        return [refused.get(address) or self._known[address] for address in addresses]

    def forget(self, address: OpcUaAddress) -> None:
        self._known.pop(address, None)

    def _state(self) -> tuple[int, int]:
        return self._resolver.changes, len(self._protected)

    def _note_owners(self, addresses: Iterable[OpcUaAddress]) -> None:
        for address in addresses:
            with contextlib.suppress(ValueError):
                place = *self._resolver.key(address), address.index
                if address not in (owners := self._owners.get(place, ())):
                    self._owners[place] = *owners, address

    async def _learn(self, keys: dict[OpcUaAddress, NodeKey]) -> dict[OpcUaAddress, str]:
        results = await self._session.read_attributes(list(keys.values()), _ATTRIBUTES)
        probes = {
            address: ua.ReadValueId(
                NodeId=node_of(key), AttributeId=AttributeIds.Value, IndexRange=ua.String(address.index)
            )
            for address, key in keys.items()
            if address.index is not None
        }
        elements = dict(zip(probes, map(good_value, await self._session.read(list(probes.values()))), strict=True))
        refused = {}
        for number, (address, key) in enumerate(keys.items()):
            data_type, rank, current = results[3 * number : 3 * number + 3]
            try:
                kind = type_to_write(data_type, rank, current, address.index)
                element = elements.get(address)
                # A server that ignores index ranges would replace the whole array with our one element.
                if address in probes and not (isinstance(element, list | bytes) and len(element) == 1):
                    raise ValueError("the server does not address single elements, so a write could replace the array")
                self._known[address] = Target(key, address.index, kind)
            except ValueError as error:
                refused[address] = str(error)
        return refused
