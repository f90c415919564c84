"""What a read asks for, and what it gives."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds

from drivers.opcua import wire

NodeKey = tuple[int, Any]  # a node's namespace index and identifier


def node_of(key: NodeKey) -> ua.NodeId:
    return ua.NodeId(key[1], ua.Int16(key[0]))


def read_request(node: ua.NodeId, attribute: AttributeIds = AttributeIds.Value) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=node, AttributeId=attribute)


def good_value(result: ua.DataValue) -> object:
    """The value, or None unless its status is good. A status that is left out means good."""
    if result.Value is None or (result.StatusCode is not None and not result.StatusCode.is_good()):
        return None
    return result.Value.Value


def encoded_size(identifiers: Iterable[object], overhead: int = 24) -> int:
    """The bytes that one node can take in a request: the longest identifier, and its other fields' `overhead`."""
    return overhead + max((len(str(each).encode()) for each in identifiers), default=0)


class RepeatedReads:
    """Requests that are sent time after time, and so are kept encoded."""

    def __init__(self, nodes: Sequence[NodeKey]) -> None:
        self.nodes = nodes
        self.size = encoded_size(identifier for _, identifier in nodes)
        self._parts: dict[tuple[int, int], wire.RepeatedRead] = {}

    @functools.cached_property
    def requests(self) -> list[ua.ReadValueId]:
        return [read_request(node_of(key)) for key in self.nodes]

    def part(self, start: int, end: int) -> wire.RepeatedRead:
        if (start, end) not in self._parts:
            self._parts[start, end] = wire.RepeatedRead(map(node_of, self.nodes[start:end]))
        return self._parts[start, end]
