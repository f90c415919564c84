"""States the services' limits in the Server object, where clients look for them (Part 5, 6.3.2)."""

from asyncua import ua
from asyncua.server.server import Server
from asyncua.ua.object_ids import ObjectIds

from agent.runtime.uaserver.nodes import standard
from agent.runtime.uaserver.services.attributes import MAX_CONTINUATION_POINTS
from agent.runtime.uaserver.services.refusal import MAX_OPERATIONS

_OPERATIONS = "MaxNodesPerRead MaxNodesPerWrite MaxNodesPerBrowse MaxNodesPerMethodCall MaxMonitoredItemsPerCall"


async def state_limits(server: Server) -> None:
    """Call it once the server has its standard nodes."""
    limits = {f"OperationLimits_{name}": (MAX_OPERATIONS, ua.VariantType.UInt32) for name in _OPERATIONS.split()}
    limits["MaxBrowseContinuationPoints"] = MAX_CONTINUATION_POINTS, ua.VariantType.UInt16
    for name, value in limits.items():
        node = standard(getattr(ObjectIds, f"Server_ServerCapabilities_{name}"))
        await server.write_attribute_value(node, ua.DataValue(ua.Variant(*value)))
