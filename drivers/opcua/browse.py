"""List the numbers and texts that a server holds, with their types, units and values."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from drivers.interface import Found
from drivers.opcua.failover import open_session
from drivers.opcua.limits import MAX_NODES_PER_BROWSE
from drivers.opcua.node_id import MAX_DEPTH, parse_node_id, parse_path
from drivers.opcua.reads import good_value, read_request
from drivers.opcua.resolver import OBJECTS, Resolver
from drivers.opcua.session import Session
from drivers.opcua.settings import OpcUaAddress, OpcUaSettings
from drivers.opcua.values import CURRENT_WRITE, TYPE_NAMES, describe_status, number_in, text_in

MAX_NODES_VISITED = 100_000

_ATTRIBUTES = AttributeIds.Value, AttributeIds.DataType, AttributeIds.Description, AttributeIds.UserAccessLevel
_TEXTS = ua.VariantType.String, ua.VariantType.LocalizedText
_HAS_PROPERTY = ua.NodeId(ua.Int32(ObjectIds.HasProperty))
_TYPE_BY_ID = {ua.NodeId(ua.Int32(kind.value)): kind for kind in ua.VariantType if 0 < kind.value <= 22}


@dataclass(frozen=True)
class _Place:
    node: ua.NodeId
    names: tuple[str, ...]
    is_variable: bool


async def browse(settings: OpcUaSettings, start: str | None, limit: int) -> list[Found]:
    """Up to `limit` values at or under `start`, a node id or a path. The server's own nodes are left out."""
    address = _start_address(start) if start else None
    session = await open_session(settings)
    try:
        resolver = Resolver(session)
        await resolver.look_up([address] if address else [])
        root = await _place(session, resolver.node(address)) if address else _Place(OBJECTS, (), False)
        return _shortened(await _walk(session, resolver, root, limit))
    finally:
        await session.close()


def _start_address(start: str) -> OpcUaAddress:
    # Parsed first, for a message without pydantic's wrapping.
    if re.match(r"(nsu?|[isgb])=", start):
        parse_node_id(start)
        return OpcUaAddress(node=start)
    parse_path(start)
    return OpcUaAddress(path=start)


async def _place(session: Session, node: ua.NodeId) -> _Place:
    name, kind = await session.read([read_request(node, a) for a in (AttributeIds.BrowseName, AttributeIds.NodeClass)])
    if not isinstance(browse_name := good_value(name), ua.QualifiedName):
        raise ValueError(f"the server has no such node: {describe_status(name.StatusCode or ua.StatusCode())}")
    return _Place(node, (browse_name.Name,), good_value(kind) == ua.NodeClass.Variable)


async def _walk(session: Session, resolver: Resolver, root: _Place, limit: int) -> list[tuple[_Place, Found]]:
    found: list[tuple[_Place, Found]] = []
    queue = [root]
    seen = {root.node}
    while queue and len(found) < limit:
        batch, queue = queue[:MAX_NODES_PER_BROWSE], queue[MAX_NODES_PER_BROWSE:]
        properties: dict[tuple[_Place, str], ua.NodeId] = {}
        for place, references in zip(batch, await session.children([place.node for place in batch]), strict=True):
            for reference in references:
                node = resolver.child(reference)
                name = reference.BrowseName.Name or ""
                if name in ("EngineeringUnits", "EURange"):
                    properties[place, name] = node
                elif place.is_variable and reference.ReferenceTypeId == _HAS_PROPERTY:
                    continue
                elif node.NamespaceIndex and node not in seen and len(place.names) < MAX_DEPTH:
                    seen.add(node)
                    queue.append(_Place(node, (*place.names, name), reference.NodeClass == ua.NodeClass.Variable))
        if len(seen) > MAX_NODES_VISITED:
            raise ValueError(f"there are more than {MAX_NODES_VISITED} nodes here: start further down")
        variables = [place for place in batch if place.is_variable]
        read = await session.read(list(map(read_request, properties.values())))
        known = dict(zip(properties, map(good_value, read), strict=True))
        columns = [await session.read([read_request(place.node, each) for place in variables]) for each in _ATTRIBUTES]
        for place, value, data_type, described, access in zip(variables, *columns, strict=True):
            level, text = good_value(access), good_value(described)
            writable = "" if not isinstance(level, int) else ", writable" if level & CURRENT_WRITE else ", read-only"
            description = (text.Text or "") if isinstance(text, ua.LocalizedText) else ""
            about = _unit(known.get((place, "EngineeringUnits"))), _range(known.get((place, "EURange")))
            for index, note in _numbers(value, data_type):
                if len(found) == limit:
                    return found
                address: dict[str, object] = {"node": resolver.spell(place.node)}
                name = ".".join(place.names)
                if index is not None:
                    address["index"] = index
                    name = f"{name}_{index}"
                names = _names(place, "" if index is None else f"_{index}")
                own = description * (description != place.names[-1])  # some servers repeat the name
                found.append((place, Found(name, address, about[0], note + writable, False, own, about[1], names)))
    return found


def _numbers(result: ua.DataValue, data_type: ua.DataValue) -> Iterator[tuple[int | None, str]]:
    """The index and note of each value in a variable. A bad one has no type, so the declared one stands in."""
    variant = result.Value or ua.Variant()
    declared = good_value(data_type)
    kind = variant.VariantType
    if variant.Value is None and isinstance(declared, ua.NodeId):
        kind = _TYPE_BY_ID.get(declared, ua.VariantType.Null)
    if kind not in (*TYPE_NAMES, *_TEXTS, ua.VariantType.Null) or len(variant.Dimensions or ()) > 1:
        return
    for index in range(len(variant.Value)) if isinstance(variant.Value, list) else [None]:
        try:
            number = number_in(result, index)
            shown = f"{number:.7g}" if isinstance(number, float) else str(number).lower()
        except ValueError as error:
            shown = str(error) if (text := text_in(result, index)) is None else f'"{text:.40}"'
        yield index, f"{'Unknown type' if kind == ua.VariantType.Null else kind.name} = {shown}"


def _names(place: _Place, ending: str) -> tuple[str, ...]:
    """Each end of its path, and its node's own name."""
    paths = [".".join(place.names[first:]) for first in range(len(place.names))]
    return tuple(each + ending for each in (*paths, place.node.Identifier) if isinstance(each, str))


def _range(limits: object) -> tuple[float, float] | None:
    if isinstance(limits, ua.Range) and -math.inf < limits.Low < limits.High < math.inf:
        return float(limits.Low), float(limits.High)
    return None


def _unit(unit: object) -> str:
    return (unit.DisplayName.Text or "") if isinstance(unit, ua.EUInformation) else ""


def _shortened(entries: list[tuple[_Place, Found]]) -> list[Found]:
    """A tag goes by its own name where no other node shares it, and otherwise by its whole path."""
    uses = Counter(place.names[-1] for place in {place for place, _ in entries})
    return [
        replace(found, name=found.name.removeprefix("".join(f"{name}." for name in place.names[:-1])))
        if uses[place.names[-1]] == 1
        else found
        for place, found in entries
    ]
