"""Decide where a write may go, once the server has said what each address stands for."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.ua_binary import struct_to_binary

from drivers.casting import fit_to_type
from drivers.opcua.resolver import Resolver
from drivers.opcua.session import Session, good_value, read_request
from drivers.opcua.settings import STANDARD_NODE, OpcUaAddress, OpcUaSettings
from drivers.opcua.values import TYPE_NAMES, type_to_write, value_to_write
from drivers.opcua.wire import NUMBERS

_ATTRIBUTES = (AttributeIds.DataType, AttributeIds.ValueRank, AttributeIds.Value)


@dataclass(frozen=True)
class Target:
    node: ua.NodeId
    index: int | None
    kind: ua.VariantType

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
        return self._before_number + NUMBERS[self.kind.value].pack(fit_to_type(value, TYPE_NAMES[self.kind]))

    @cached_property
    def _before_number(self) -> bytes:
        return struct_to_binary(self.request(0))[: -NUMBERS[self.kind.value].size]


class Targets:
    def __init__(self, settings: OpcUaSettings, session: Session, resolver: Resolver) -> None:
        self._protected = cast(set[OpcUaAddress], settings.protected())
        self._session = session
        self._resolver = resolver
        self._known: dict[OpcUaAddress, Target] = {}
        self._known_as_of = (0, 0)
        self._written: set[OpcUaAddress] = set()
        self._owners: defaultdict[tuple[ua.NodeId, int | None], set[OpcUaAddress]] = defaultdict(set)

    async def find(self, addresses: Sequence[OpcUaAddress]) -> list[Target | str]:
        """Each address's target, or the reason why it must not be written."""
        if self._known_as_of == self._state():
            with contextlib.suppress(KeyError):
                return [self._known[address] for address in addresses]
        self._written.update(addresses)
        await self._resolver.look_up(self._written | self._protected)
        if self._known_as_of != self._state():
            self._known, self._known_as_of = {}, self._state()
            self._owners.clear()
            self._note_owners(self._protected | self._written)
        else:
            self._note_owners(addresses)
        refused: dict[OpcUaAddress, str] = {}
        nodes: dict[OpcUaAddress, ua.NodeId] = {}
        for address in addresses:
            try:
                node = self._resolver.node(address)
                if node.NamespaceIndex == 0:
                    raise ValueError(STANDARD_NODE)
                if others := self._owners[node, address.index] - {address}:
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
                self._owners[self._resolver.node(address), address.index].add(address)

    async def _learn(self, nodes: dict[OpcUaAddress, ua.NodeId]) -> dict[OpcUaAddress, str]:
        results = await self._session.read([read_request(node, a) for node in nodes.values() for a in _ATTRIBUTES])
        probes = {
            address: ua.ReadValueId(NodeId=node, AttributeId=AttributeIds.Value, IndexRange=ua.String(address.index))
            for address, node in nodes.items()
            if address.index is not None
        }
        elements = dict(zip(probes, map(good_value, await self._session.read(list(probes.values()))), strict=True))
        refused = {}
        for number, (address, node) in enumerate(nodes.items()):
            data_type, rank, current = results[3 * number : 3 * number + 3]
            try:
                kind = type_to_write(data_type, rank, current, address.index)
                element = elements.get(address)
                # A server that ignores index ranges would replace the whole array with our one element.
                if address in probes and not (isinstance(element, list | bytes) and len(element) == 1):
                    raise ValueError("the server does not address single elements, so a write could replace the array")
                self._known[address] = Target(node, address.index, kind)
            except ValueError as error:
                refused[address] = str(error)
        return refused
