"""Reads what a server has archived, through lost connections, and says where the archive is not to be believed."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
from asyncua import ua
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.uaerrors import UaStatusCodeError

from drivers.interface import Archived, LinkError
from drivers.opcua.failover import open_session
from drivers.opcua.history_pages import MODEST_VALUES, Pages, number_or_nan
from drivers.opcua.reads import good_value, read_request
from drivers.opcua.resolver import Resolver
from drivers.opcua.session import Session
from drivers.opcua.settings import OpcUaAddress, OpcUaSettings

VALUES_PER_REQUEST = 2000
RETRY_AFTER_S = (0.0, 2.0, 8.0)  # each failure in a row that brought nothing new
MAX_TAGS_LOST = 3  # in a row, before the server is given up
PRESENT_AGE_S = 5.0  # lets a gateway answer from its cache

# An archive has stopped, or has a hole, if it is silent for so many of its usual intervals, and for so many seconds.
STOPPED_INTERVALS, STOPPED_S = 3, 60.0
HOLE_INTERVALS, HOLE_S = 20, 600.0
_USUAL_SHARE = 0.95  # of the intervals are no longer than the usual one
_FEWEST_INTERVALS = 10  # that show a rhythm


async def read_history(
    settings: OpcUaSettings, addresses: Sequence[OpcUaAddress], since: float, until: float
) -> AsyncIterator[Archived | str]:
    """One tag at a time, which spares the server."""
    server = _Server(settings, addresses)
    count, lost = VALUES_PER_REQUEST, 0
    try:
        present = await server.present_values()
        for address in addresses:
            pages = Pages(address.index, since, until, count)
            trouble: Exception | None = None
            try:
                await server.read(address, pages)
                count = pages.count
            except (LinkError, ValueError) as error:
                trouble = error
            sloped = address in server.sloped and not pages.boolean
            found = _archived(pages, until, present.get(address, math.nan), trouble, sloped=sloped)
            yield (
                found
                if isinstance(found, str)
                else replace(found, values=found.values * address.scale + address.offset)
            )
            lost = lost + 1 if isinstance(trouble, LinkError) else 0
            if trouble and lost and (lost == MAX_TAGS_LOST or not server.reachable):
                raise trouble
    finally:
        await server.close()


class _Server:
    """Connects again whenever it must."""

    def __init__(self, settings: OpcUaSettings, addresses: Sequence[OpcUaAddress]) -> None:
        self.reachable = False  # at the last attempt
        self.sloped: set[OpcUaAddress] = set()
        self._settings, self._addresses = settings, addresses
        self._connection: tuple[Session, Resolver] | None = None

    async def present_values(self) -> dict[OpcUaAddress, float]:
        """Of the tags that have one: a historian need not."""
        session, resolver = await self._connected()
        requests = {}
        for address in self._addresses:
            with contextlib.suppress(ValueError):
                requests[address] = read_request(resolver.node(address))
        try:
            results = await session.read(list(requests.values()), PRESENT_AGE_S)
        except LinkError:
            return {}
        return {at: number_or_nan(result, at.index) for at, result in zip(requests, results, strict=True)}

    async def read(self, address: OpcUaAddress, pages: Pages) -> None:
        failures = 0
        while True:
            before = pages.reached
            try:
                session, resolver = await self._connected()
                node = resolver.node(address)
                if await _is_sloped(session, resolver, node):
                    self.sloped.add(address)
                return await pages.read_on(session, node, self._settings.handshake_s)
            except LinkError:
                await self.close()
                failures = 0 if pages.reached > before else failures
                if failures == len(RETRY_AFTER_S):
                    raise
            pages.ask_for_fewer(MODEST_VALUES)  # the page may have been too much for the server
            await asyncio.sleep(RETRY_AFTER_S[failures])
            failures += 1

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            await connection[0].close()

    async def _connected(self) -> tuple[Session, Resolver]:
        if self._connection is None:
            self.reachable = False
            session = await open_session(self._settings)
            self._connection = session, Resolver(session)
            await self._connection[1].look_up(self._addresses)
            self.reachable = True
        return self._connection


async def _is_sloped(session: Session, resolver: Resolver, node: ua.NodeId) -> bool:
    """By `Stepped` in the node's configuration, or else in the server's default (OPC UA Part 11, 5.2.2 and 5.7.3)."""
    found, default = [node], ua.NodeId(ua.Int32(ObjectIds.DefaultHAConfiguration_Stepped))
    try:
        for name in ("HA Configuration", "Stepped"):
            children = [child for each in await session.children(found) for child in each]
            found = [resolver.child(child) for child in children if child.BrowseName.Name == name]
        stepped = map(good_value, await session.read([read_request(each) for each in (*found, default)]))
    except LinkError as error:
        if not isinstance(error.__cause__, UaStatusCodeError):
            raise
        return False
    return not next((each for each in stepped if isinstance(each, bool)), True)


def _archived(pages: Pages, until: float, present: float, trouble: Exception | None, *, sloped: bool) -> Archived | str:
    times, values = pages.table().T
    if not np.isfinite(values).any():
        return str(trouble or "the server has no good value of it in that time")
    intervals = np.diff(times)
    usual_s = float(np.quantile(intervals, _USUAL_SHARE, method="lower")) if len(intervals) else 0.0
    warnings = []
    end = until
    if trouble:
        end = pages.reached
        warnings.append(f"was read only up to {_time(end)}, and is Bad from then on: {trouble}")
    elif (
        until - times[-1] > max(STOPPED_INTERVALS * usual_s, STOPPED_S)
        and math.isfinite(values[-1])
        # An archive of changes is rightly silent while the value rests. It may keep fewer digits.
        and not math.isclose(values[-1], present, rel_tol=1e-6)
    ):
        end = times[-1] + usual_s
        now = f"it now reads {present:.7g}" if math.isfinite(present) else "it has no good value now"
        warnings.append(
            f"was last archived at {_time(times[-1])}, as {values[-1]:.7g}, and {now}. "
            "It is Bad from then on: check that the server still archives it"
        )
    silences = np.diff(times, append=end) * np.isfinite(values)
    holes = np.flatnonzero(silences > max(HOLE_INTERVALS * usual_s, HOLE_S))
    if len(holes) and len(intervals) >= _FEWEST_INTERVALS:
        longest = silences.argmax()
        warnings.append(
            f"has nothing archived from {_time(times[longest])} to {_time(times[longest] + silences[longest])}"
            f"{f', the longest of {len(holes)} such stretches' if len(holes) > 1 else ''}. "
            "The rows are filled in: unless it was at rest, leave that time out of a fit"
        )
    if end < until:
        times, values = np.append(times, end + 1e-3), np.append(values, np.nan)
    return Archived(times, values, sloped, warnings)


def _time(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"
