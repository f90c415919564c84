"""A simulated OPC UA server on loopback."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC

from asyncua import ua
from asyncua.common.node import Node
from asyncua.server.server import Server
from asyncua.ua.status_codes import StatusCodes

from drivers.casting import fit_to_type
from drivers.interface import LOOPBACK, ServedTag, Value
from drivers.libraries import silence

NAMESPACE = "urn:plant"

_TYPES = {
    "float": (ua.VariantType.Double, "float64"),
    "int": (ua.VariantType.Int32, "int32"),
    "text": (ua.VariantType.String, "string"),
    "bool": (ua.VariantType.Boolean, "bool"),
}


class OpcUaServer:
    """Clients are anonymous, and can change nothing but the values of writable tags."""

    def __init__(self, tags: Sequence[ServedTag], port: int) -> None:
        self._port = port
        self._tags: dict[str, ServedTag] = {}
        for tag in tags:
            if tag.name in self._tags:
                raise ValueError(f"{tag.name} is served twice")
            self._tags[tag.name] = tag
        self._nodes: dict[str, ua.NodeId] = {}
        self._server: Server | None = None

    async def start(self) -> None:
        silence("asyncua")
        server = Server()
        await server.init()
        server.set_endpoint(self._url())
        server.set_server_name("plantwatch simulator")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        server.allow_remote_admin(False)
        index = ua.Int16(await server.register_namespace(NAMESPACE))
        folder = await server.nodes.objects.add_folder(ua.NodeId(ua.Int32(1), index), ua.QualifiedName("Plant", index))
        for tag in self._tags.values():
            self._nodes[tag.name] = await _add_variable(folder, index, tag)
        await self._set(
            server, {n: math.nan for n, tag in self._tags.items() if tag.kind in ("float", "text") and not tag.writable}
        )
        try:
            await server.start()
        except OSError as error:
            raise OSError(f"cannot listen on {LOOPBACK}:{self._port}: the port is in use or not allowed") from error
        self._server = server
        if server.bserver:
            self._port = server.bserver.port
        for description in server.iserver.endpoints:
            description.EndpointUrl = ua.String(self._url())

    def endpoint(self) -> dict[str, object]:
        return {"url": self._url(), "security": "none"}

    def address(self, name: str) -> dict[str, object]:
        return {"node": f"nsu={NAMESPACE};s={self._tags[name].name}"}

    async def publish(self, values: Mapping[str, Value]) -> None:
        if self._server is None:
            raise RuntimeError("start the server before publishing")
        await self._set(self._server, values)

    async def stop(self) -> None:
        server, self._server = self._server, None
        if server:
            await server.stop()

    def _url(self) -> str:
        return f"opc.tcp://{LOOPBACK}:{self._port}"

    async def _set(self, server: Server, values: Mapping[str, Value]) -> None:
        now = ua.DateTime.now(UTC)
        updates = [(self._nodes[name], _data_value(self._tags[name], value, now)) for name, value in values.items()]
        # These calls never yield to the event loop, so no read falls between two of them.
        for node, value in updates:
            await server.write_attribute_value(node, value)


async def _add_variable(folder: Node, index: ua.Int16, tag: ServedTag) -> ua.NodeId:
    kind, type_name = _TYPES[tag.kind]
    node_id = ua.NodeId(ua.String(tag.name), index)
    initial = "" if tag.kind == "text" else fit_to_type(0, type_name)
    node = await folder.add_variable(node_id, ua.QualifiedName(tag.name, index), initial, kind)
    if tag.writable:
        await node.set_writable()
    if tag.unit:
        unit = ua.EUInformation(UnitId=ua.Int32(-1), DisplayName=ua.LocalizedText(tag.unit))
        await node.add_property(ua.NodeId(NamespaceIndex=index), ua.QualifiedName("EngineeringUnits", 0), unit)
    return node_id


def _data_value(tag: ServedTag, value: Value, now: ua.DateTime) -> ua.DataValue:
    if isinstance(value, str):
        return ua.DataValue(ua.Variant(value, ua.VariantType.String), SourceTimestamp=now)
    if not math.isfinite(value):
        return ua.DataValue(StatusCode=ua.StatusCode(ua.UInt32(StatusCodes.BadNoData)), SourceTimestamp=now)
    kind, type_name = _TYPES[tag.kind]
    return ua.DataValue(ua.Variant(fit_to_type(value, type_name), kind), SourceTimestamp=now)
