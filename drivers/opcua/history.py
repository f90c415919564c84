"""Reads what a server has archived (OPC UA Part 11, 6.4.3)."""

import math
from collections.abc import AsyncIterator, Sequence
from datetime import UTC
from typing import Any

import numpy as np
from asyncua import ua
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaStatusCodeError

from drivers.interface import Archived
from drivers.opcua.failover import open_session
from drivers.opcua.resolver import Resolver
from drivers.opcua.session import Session
from drivers.opcua.settings import OpcUaAddress, OpcUaSettings
from drivers.opcua.values import describe_status, number_in

VALUES_PER_REQUEST = 2000
MAX_VALUES = 20_000_000  # of a tag


async def read_history(
    settings: OpcUaSettings, addresses: Sequence[OpcUaAddress], since: float, until: float
) -> AsyncIterator[Archived | str]:
    """One tag at a time, which spares the server."""
    session = await open_session(settings)
    try:
        resolver = Resolver(session)
        await resolver.look_up(addresses)
        for address in addresses:
            try:
                yield await _archived(
                    session, resolver.node(address), address.index, since, until, settings.handshake_s
                )
            except UaStatusCodeError as error:
                yield describe_status(ua.StatusCode(ua.UInt32(error.code)))
            except ValueError as error:
                yield str(error)
    finally:
        await session.close()


async def _archived(
    session: Session, node: ua.NodeId, index: int | None, since: float, until: float, patience_s: float
) -> Archived:
    start, end = (ua.DateTime.fromtimestamp(each, UTC) for each in (since, until))
    details = ua.ReadRawModifiedDetails(False, start, end, ua.UInt32(VALUES_PER_REQUEST), ReturnBounds=True)
    wanted = ua.HistoryReadValueId(NodeId=node)
    pages = [np.empty((0, 2))]
    count = 0
    while True:
        parameters = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, False, [wanted])
        (result,) = (await session.ask("HistoryRead", parameters, patience_s)).Results
        result.StatusCode.check()
        values = getattr(result.HistoryData, "DataValues", None) or []
        pages.append(np.reshape([_point(each, index) for each in values], (-1, 2)))
        if (count := count + len(values) + 1) > MAX_VALUES:
            raise ValueError(f"it has over {MAX_VALUES:,} values in that time")
        last = np.nanmax(pages[-1][:, 0], initial=-math.inf)
        if result.ContinuationPoint:
            wanted.ContinuationPoint = result.ContinuationPoint
        elif len(values) >= VALUES_PER_REQUEST and details.StartTime.timestamp() < last < until:
            # Some servers stop at the count, and offer no continuation.
            details.StartTime = ua.DateTime.fromtimestamp(last, UTC)
            wanted = ua.HistoryReadValueId(NodeId=node)
        else:
            break
    table = np.concatenate(pages)
    table = table[np.isfinite(table[:, 0])]
    if not np.isfinite(table[:, 1]).any():
        raise ValueError("the server has no good value of it in that time")
    return Archived(*table[np.argsort(table[:, 0], kind="stable")].T)


def _point(data: Any, index: int | None) -> tuple[float, float]:
    moment = data.SourceTimestamp or data.ServerTimestamp
    if data.StatusCode and data.StatusCode.value == StatusCodes.BadBoundNotFound:
        moment = None
    try:
        value = number_in(data, index)
    except ValueError:
        value = math.nan
    seconds = moment.timestamp() if moment else math.nan
    return seconds, value if math.isfinite(value) else math.nan
