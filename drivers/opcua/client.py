"""The OPC UA driver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes
from numpy.typing import NDArray

from drivers.interface import Address, LinkError, Readings, Value
from drivers.opcua.failover import FailoverMonitor, open_session
from drivers.opcua.reads import NodeKey, RepeatedReads, good_value, read_request
from drivers.opcua.resolver import Resolver
from drivers.opcua.session import Session
from drivers.opcua.settings import OpcUaAddress, OpcUaSettings
from drivers.opcua.subscriptions import Subscriptions
from drivers.opcua.targets import Target, Targets
from drivers.opcua.values import (
    CURRENT_WRITE,
    TYPE_NAMES,
    code_of,
    describe_status,
    number_in,
    set_by_hand,
    text_in,
    why_not_for,
)
from drivers.opcua.wire import Decoded
from drivers.plans import PlanCache


@dataclass
class _ReadPlan:
    """An array is requested once, however many of its elements are wanted."""

    reads: RepeatedReads = field(default_factory=lambda: RepeatedReads(()))
    sources: NDArray[np.intp] = field(default_factory=lambda: np.empty(0, np.intp))  # each position's request, or -1
    arrays: set[int] = field(default_factory=set)  # the requests of which an element is wanted
    unresolved: dict[int, str] = field(default_factory=dict)
    to_look_up: list[OpcUaAddress] = field(default_factory=list)
    scaling: NDArray[np.float64] | None = None  # the scales and the offsets, if there are any


class _Connection:
    """All that was learnt from one session, so that none of it reaches the next."""

    def __init__(self, settings: OpcUaSettings, session: Session) -> None:
        self.session = session
        self._settings = settings
        self._resolver = Resolver(session)
        self.targets = Targets(settings, session, self._resolver)
        self._plans = PlanCache(self._make_plan)
        self._planned_as_of = 0
        self.failover = FailoverMonitor(settings, session) if settings.standby else None
        self._subscriptions = Subscriptions(session) if settings.mode == "subscribe" else None

    async def numbers(self, plan: _ReadPlan, period_s: float) -> Decoded:
        # Half a period by default, so that the server's cache cannot give the previous sample's value again.
        max_age_s = period_s / 2 if self._settings.max_age is None else self._settings.max_age
        latest = await self._subscriptions.latest(plan.reads, period_s, max_age_s) if self._subscriptions else None
        return latest or await self.session.read_numbers(plan.reads, max_age_s)

    async def close(self) -> None:
        try:
            for part in (self._subscriptions, self.failover):
                if part:
                    await part.close()
        finally:
            await self.session.close()

    async def plan(self, addresses: tuple[Address, ...]) -> _ReadPlan:
        if missing := self._current_plan(addresses).to_look_up:
            await self._resolver.look_up(missing)
        return self._current_plan(addresses)

    def _current_plan(self, addresses: tuple[Address, ...]) -> _ReadPlan:
        if self._planned_as_of != self._resolver.changes:
            self._planned_as_of = self._resolver.changes
            self._plans.clear()
        return self._plans.get(addresses)

    def _make_plan(self, addresses: tuple[Address, ...]) -> _ReadPlan:
        self._settings.protect(addresses)
        plan = _ReadPlan(sources=np.full(len(addresses), -1))
        numbers: dict[NodeKey, int] = {}
        for position, address in enumerate(cast(tuple[OpcUaAddress, ...], addresses)):
            try:
                number = numbers.setdefault(self._resolver.key(address), len(numbers))
                plan.sources[position] = number
                if address.index is not None:
                    plan.arrays.add(number)
            except ValueError as error:
                plan.unresolved[position] = str(error)
                plan.to_look_up.append(address)
        plan.reads, own = RepeatedReads(list(numbers)), cast(tuple[OpcUaAddress, ...], addresses)
        if any(each.scaled for each in own):
            plan.scaling = np.array([(each.scale, each.offset) for each in own]).T
        return plan


class OpcUaDriver:
    """The `Driver` for one OPC UA server and its standbys."""

    def __init__(self, settings: OpcUaSettings) -> None:
        self._settings = settings
        self._connection: _Connection | None = None

    async def connect(self) -> None:
        await self.close()
        self._connection = _Connection(self._settings, await open_session(self._settings))

    async def read(self, addresses: tuple[Address, ...], period_s: float = 1.0) -> Readings:
        connection = self._connected()
        plan = await connection.plan(addresses)
        numbers, results = await connection.numbers(plan, period_s)
        if connection.failover:
            await connection.failover.require_best()
        values = np.append(numbers, np.nan)[plan.sources]
        for number in plan.arrays - results.keys():
            results[number] = ua.DataValue(ua.Variant(float(numbers[number])))
        problems = dict(plan.unresolved)
        uncertain = []
        codes, words = {}, {}
        # A path whose node has gone may now lead to a new one.
        plan.to_look_up = [cast(OpcUaAddress, addresses[position]) for position in plan.unresolved]
        for position in np.flatnonzero(np.isin(plan.sources, list(results))).tolist() if results else ():
            number = int(plan.sources[position])
            address = cast(OpcUaAddress, addresses[position])
            try:
                values[position] = number_in(results[number], address.index)
            except ValueError as error:
                problems[position] = str(error)
                if (text := text_in(results[number], address.index)) is not None:
                    words[position] = text
                status = results[number].StatusCode
                codes[position] = code_of(status)
                if status is not None and (status.is_uncertain() or set_by_hand(status)):
                    uncertain.append(position)
                elif codes[position] == StatusCodes.BadNodeIdUnknown and address.path:
                    plan.to_look_up.append(address)
        if plan.scaling is not None:
            with np.errstate(over="ignore"):
                values = values * plan.scaling[0] + plan.scaling[1]
        return replace(Readings.screened(values, problems, uncertain, _failed(codes, len(addresses))), words=words)

    def joins_writes(self) -> bool:
        return True

    async def write(self, items: Sequence[tuple[Address, Value]]) -> Mapping[int, str]:
        connection = self._connected()
        addresses = [cast(OpcUaAddress, address) for address, _ in items]
        targets, refused = await self._find_targets(addresses)
        requests: dict[int, ua.WriteValue | bytes] = {}
        build = Target.encoded if connection.session.direct else Target.request
        for position, target in targets.items():
            try:
                address, value = addresses[position], items[position][1]
                if address.scaled and not isinstance(value, str):
                    value = (value - address.offset) / address.scale
                requests[position] = build(target, value)
            except ValueError as error:
                refused[position] = str(error)
        for position, status in zip(requests, await connection.session.write(list(requests.values())), strict=True):
            if not status.is_good():
                refused[position] = describe_status(status)
                # The node's type may have changed: look again next time.
                connection.targets.forget(addresses[position])
        return refused

    async def why_not_writable(self, addresses: Sequence[Address], texts: Sequence[int] = ()) -> Mapping[int, str]:
        targets, refused = await self._find_targets(cast(Sequence[OpcUaAddress], addresses))
        for position, target in targets.items():
            if mismatch := why_not_for(target.kind, text=position in texts):
                refused[position] = mismatch
        for attribute, reason in (
            (AttributeIds.UserAccessLevel, "this user may not write the node"),
            (AttributeIds.AccessLevel, "the node is read-only"),
        ):
            levels = await self._connected().session.read([read_request(t.node, attribute) for t in targets.values()])
            for position, level in zip(targets, map(good_value, levels), strict=True):
                if isinstance(level, int) and not level & CURRENT_WRITE:
                    refused[position] = reason
        return refused

    async def whole_types(self, addresses: Sequence[Address]) -> Mapping[int, str]:
        """The type of each write target that holds no fractions."""
        targets, _ = await self._find_targets(cast(Sequence[OpcUaAddress], addresses))
        kinds = {position: target.kind for position, target in targets.items() if target.kind in TYPE_NAMES}
        kinds = {
            position: kind
            for position, kind in kinds.items()
            if abs(cast(OpcUaAddress, addresses[position]).scale) >= 1
        }
        return {position: kind.name for position, kind in kinds.items() if "float" not in TYPE_NAMES[kind]}

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            await connection.close()

    def _connected(self) -> _Connection:
        if self._connection is None:
            raise LinkError("not connected")
        return self._connection

    async def _find_targets(self, addresses: Sequence[OpcUaAddress]) -> tuple[dict[int, Target], dict[int, str]]:
        found = list(enumerate(await self._connected().targets.find(addresses)))
        return {i: t for i, t in found if isinstance(t, Target)}, {i: t for i, t in found if isinstance(t, str)}


def _failed(codes: Mapping[int, int], tags: int) -> list[int]:
    """The positions whose status blames the instrument. A device that fails with all the tags is their source."""
    blaming = {StatusCodes.BadSensorFailure}
    if tags == 1 or list(codes.values()).count(StatusCodes.BadDeviceFailure) < tags:
        blaming.add(StatusCodes.BadDeviceFailure)
    return [position for position, code in codes.items() if code in blaming]
