"""Turn namespace URIs and browse paths into the node ids of one session."""

import time
from collections import defaultdict
from collections.abc import Iterable

from asyncua import ua
from asyncua.ua.object_ids import ObjectIds

from drivers.opcua.node_id import NodeName, format_node_id, parse_node_id, parse_path
from drivers.opcua.reads import NodeKey, node_of
from drivers.opcua.session import Session
from drivers.opcua.settings import OpcUaAddress

OBJECTS = ua.NodeId(ua.Int32(ObjectIds.ObjectsFolder))
# Listing folders costs a PLC far more than a read, so a missing path is not looked for in every cycle.
PATH_RETRY_S = 2.0

_Path = tuple[str, ...]


class Resolver:
    def __init__(self, session: Session) -> None:
        self.changes = 0
        """Goes up whenever an earlier answer of `node` may no longer hold."""
        self._session = session
        self._namespaces: list[str] = []
        self._paths: dict[str, ua.NodeId | str] = {}  # the node, or why there is none
        self._looked_at: dict[str, float] = {}

    async def look_up(self, addresses: Iterable[OpcUaAddress]) -> None:
        """Asks afresh, since a server that has just started may add its namespaces and nodes later."""
        namespaces = await self._session.namespaces()
        if namespaces != self._namespaces:
            self._namespaces = namespaces
            self._paths.clear()
            self._looked_at.clear()
            self.changes += 1
        now = time.monotonic()
        due = {
            address.path: parse_path(address.path)
            for address in addresses
            if address.path and now >= self._looked_at.get(address.path, -PATH_RETRY_S) + PATH_RETRY_S
        }
        found = await self._walk(set(due.values()))
        for text, path in due.items():
            self._looked_at[text] = now
            if self._paths.get(text) != found[path]:
                self._paths[text] = found[path]
                self.changes += 1

    def node(self, address: OpcUaAddress) -> ua.NodeId:
        """Raises ValueError if `look_up` did not find it."""
        return node_of(self.key(address))

    def key(self, address: OpcUaAddress) -> NodeKey:
        """As `node`, but cheap enough to keep for each tag of a large site."""
        if address.node is None:
            found = self._paths.get(address.path or "", "the server's namespaces have just changed")
            if isinstance(found, str):
                raise ValueError(found)
            return found.NamespaceIndex, found.Identifier
        name = parse_node_id(address.node)
        if isinstance(name.namespace, int):
            return name.namespace, name.identifier
        if name.namespace not in self._namespaces:
            raise ValueError(f"the server has no namespace {name.namespace!r}; it has {self._namespaces[1:21]}")
        return self._namespaces.index(name.namespace), name.identifier

    def child(self, reference: ua.ReferenceDescription) -> ua.NodeId:
        node, uri = reference.NodeId, getattr(reference.NodeId, "NamespaceUri", None)
        index = self._namespaces.index(uri) if uri in self._namespaces else node.NamespaceIndex
        return ua.NodeId(node.Identifier, ua.Int16(index))

    def spell(self, node: ua.NodeId) -> str:
        """The node id with its namespace URI, as a config has it."""
        index = node.NamespaceIndex
        return format_node_id(
            NodeName(self._namespaces[index] if 0 < index < len(self._namespaces) else index, node.Identifier)
        )

    async def _walk(self, paths: set[_Path]) -> dict[_Path, ua.NodeId | str]:
        """Goes down a level at a time, and lists each folder once."""
        found: dict[_Path, ua.NodeId | str] = {(): OBJECTS}
        for depth in range(max(map(len, paths), default=0)):
            steps = {path[: depth + 1] for path in paths if len(path) > depth}
            parents = {step[:-1]: node for step in steps if not isinstance(node := found[step[:-1]], str)}
            named: defaultdict[_Path, set[ua.NodeId]] = defaultdict(set)
            for parent, references in zip(parents, await self._session.children(list(parents.values())), strict=True):
                for reference in references:
                    named[(*parent, reference.BrowseName.Name)].add(self.child(reference))
            for step in steps:
                place = "/".join(step[:-1]) or "the Objects folder"
                if step[:-1] not in parents:
                    found[step] = found[step[:-1]]
                elif len(named[step]) == 1:
                    (found[step],) = named[step]
                elif named[step]:
                    found[step] = f"{place} has {len(named[step])} nodes named {step[-1]!r}: use `node`"
                else:
                    found[step] = f"{place} has no node named {step[-1]!r}"
        return found
