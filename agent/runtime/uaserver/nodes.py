"""Node ids, and the adding of nodes."""

from typing import Any, cast

from asyncua import ua
from asyncua.common.node import Node
from asyncua.server.server import Server
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

NAMESPACE = "urn:plantwatch"
INDEX = ua.Int16(2)  # after the standard's and the application's

_Links = tuple[int, int]  # the type of the reference from a node's parent, and its own type
_FOLDER = ObjectIds.Organizes, ObjectIds.FolderType
_COMPONENT = ObjectIds.HasComponent, ObjectIds.BaseDataVariableType
_PROPERTY = ObjectIds.HasProperty, ObjectIds.PropertyType


def status(code: int) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(code))


def standard(number: int) -> ua.NodeId:
    """The node of namespace 0 that has one of `ua.ObjectIds`."""
    return ua.NodeId(ua.Int32(number))


def node_id(*names: str) -> ua.NodeId:
    """Names joined by slashes. Escaping keeps two different paths from having one id."""
    return ua.NodeId(ua.String("/".join(name.replace("%", "%25").replace("/", "%2F") for name in names)), INDEX)


def _add(
    server: Server, parent: ua.NodeId, node: ua.NodeId, name: ua.QualifiedName, links: _Links, attributes: Any
) -> None:
    kind = ua.NodeClass.Object if isinstance(attributes, ua.ObjectAttributes) else ua.NodeClass.Variable
    attributes.DisplayName = ua.LocalizedText(name.Name)
    item = ua.AddNodesItem(RequestedNewNodeId=node, BrowseName=name, NodeClass=kind, NodeAttributes=attributes)
    item.ParentNodeId, item.ReferenceTypeId, item.TypeDefinition = parent, *map(standard, links)
    server.iserver.node_mgt_service.add_nodes([item])[0].StatusCode.check()


def add_object(server: Server, parent: ua.NodeId, node: ua.NodeId, name: str, *, events: bool = False) -> None:
    _add(
        server, parent, node, ua.QualifiedName(name, INDEX), _FOLDER, ua.ObjectAttributes(EventNotifier=ua.Byte(events))
    )


def add_variable(server: Server, parent: ua.NodeId, node: ua.NodeId, name: str, data_type: ua.NodeId) -> None:
    _add(server, parent, node, ua.QualifiedName(name, INDEX), _COMPONENT, _readable(data_type, ua.Variant()))


async def set_unit(server: Server, node: ua.NodeId, unit: str) -> None:
    """Sets the EngineeringUnits property, or removes it for "". A variable with a unit is of AnalogUnitType."""
    space = server.iserver.aspace
    child = ua.NodeId(ua.String(f"{node.Identifier!s}/EngineeringUnits"), INDEX)
    units = ua.Variant(ua.EUInformation(UnitId=ua.Int32(-1), DisplayName=ua.LocalizedText(unit)))
    if unit and child in space:
        await server.write_attribute_value(child, ua.DataValue(units))
    elif unit:
        name = ua.QualifiedName("EngineeringUnits", 0)
        _add(server, node, child, name, _PROPERTY, _readable(standard(ObjectIds.EUInformation), units))
    elif child in space:
        remove_node(server, child)
    kind = "AnalogUnitType" if unit else "BaseDataVariableType"
    for reference in space[node].references:
        if reference.ReferenceTypeId == standard(ObjectIds.HasTypeDefinition):
            reference.NodeId = cast(ua.ExpandedNodeId, standard(getattr(ObjectIds, kind)))
            reference.BrowseName = ua.QualifiedName(kind, 0)
            reference.DisplayName = ua.LocalizedText(kind)


async def set_description(server: Server, node: ua.NodeId, text: str) -> None:
    await server.write_attribute_value(node, ua.DataValue(ua.Variant(ua.LocalizedText(text))), AttributeIds.Description)


def remove_node(server: Server, node: ua.NodeId) -> None:
    """Removes a node and all below it. asyncua's own deletion walks the whole address space for each node."""
    space = server.iserver.aspace
    for reference in list(space[node].references):
        other = reference.NodeId
        if reference.IsForward and other.NamespaceIndex == INDEX:
            remove_node(server, other)
        elif not reference.IsForward:
            space[other].references[:] = [each for each in space[other].references if each.NodeId != node]
    del space[node]


async def add_enumeration(server: Server, name: str, labels: list[str]) -> ua.NodeId:
    base: Node = server.get_node(ObjectIds.Enumeration)
    node = await base.add_data_type(ua.NodeId(ua.String(f"/{name}"), INDEX), ua.QualifiedName(name, INDEX))
    await node.add_property(
        ua.NodeId(ua.String(f"/{name}/EnumStrings"), INDEX),
        ua.QualifiedName("EnumStrings", 0),
        [ua.LocalizedText(label) for label in labels],
    )
    return node.nodeid


def _readable(data_type: ua.NodeId, value: ua.Variant) -> ua.VariableAttributes:
    read = ua.Byte(ua.AccessLevel.CurrentRead.mask)
    return ua.VariableAttributes(
        Value=value, DataType=data_type, ValueRank=ua.Int32(-1), AccessLevel=read, UserAccessLevel=read
    )
