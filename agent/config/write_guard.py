"""Keeps every write clear of the instruments, and of every other write.

Endpoints are compared by the device that they reach, so that a second name for it changes nothing.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

from agent.config.wiring import Endpoint, Point
from drivers import hosts
from drivers.interface import Address

LOOKUP_S = 3.0  # for all names at once; one that takes longer is looked up again when it is connected to

Device = tuple[Hashable, int | None, int | None]  # host or serial line, port, unit id; None stands for any


@dataclass(frozen=True, slots=True)
class Claim:
    point: Point
    owner: str


class Overlaps:
    """The storage that has been claimed so far."""

    def __init__(self, devices: Mapping[str, Sequence[Device]]) -> None:
        self._devices = devices
        self._claims: defaultdict[Hashable, list[tuple[tuple[int | None, ...], Claim]]] = defaultdict(list)

    def add(self, claim: Claim) -> None:
        for place, within in self._places(claim.point):
            self._claims[place].append((within, claim))

    def find(self, point: Point) -> Claim | None:
        for place, ours in self._places(point):
            for theirs, claim in self._claims.get(place, ()):
                if all(one == other or None in (one, other) for one, other in zip(ours, theirs, strict=True)):
                    return claim
        return None

    def _places(self, point: Point) -> list[tuple[Hashable, tuple[int | None, ...]]]:
        return [
            ((device, cell), (port, unit, bit))
            for device, port, unit in self._devices[point.endpoint]
            for cell, bit in point.address.parts()
        ]


class WriteGuard:
    """Bars writes that overlap once host names are resolved. The loader compares endpoints only as they are spelt."""

    def __init__(self, endpoints: Mapping[str, Endpoint], reads: Sequence[Claim], writes: Sequence[Claim]) -> None:
        self.barred: Mapping[str, Mapping[Address, str]] = {}  # by endpoint, with the reason; replaced, never changed
        self._endpoints = endpoints
        self._reads = reads
        self._writes = writes
        self._addresses: dict[str, frozenset[str]] = {}
        self._lock = threading.Lock()
        devices = devices_of(endpoints)
        self._shared = _shared(devices)
        serial = any(each.settings.serial_port() for each in endpoints.values())
        named = serial or any(map(hosts.is_name, self._host_names(endpoints)))
        distinct = {device for reached in devices.values() for device, _, _ in reached}
        self.may_change = bool(writes) and named and len(distinct) > 1  # whether `resolve` could bar a write

    def resolve(self, endpoints: Iterable[str]) -> None:
        """Looks these endpoints up afresh, and brings `barred` up to date. It may take seconds."""
        lookups = [
            threading.Thread(target=self._look_up, args=(name,), daemon=True)
            for name in filter(hosts.is_name, self._host_names(endpoints))
        ]
        for lookup in lookups:
            lookup.start()
        ends = time.monotonic() + LOOKUP_S
        for lookup in lookups:
            lookup.join(max(ends - time.monotonic(), 0))
        with self._lock:
            devices = devices_of(self._endpoints, self._addresses)
            if (shared := _shared(devices)) != self._shared:
                self._shared, self.barred = shared, self._conflicts(Overlaps(devices))

    def _host_names(self, endpoints: Iterable[str]) -> set[str]:
        return {host for name in endpoints for host, _ in _hosts(self._endpoints[name])}

    def _look_up(self, name: str) -> None:
        if addresses := hosts.addresses_of(name):
            self._addresses[name] = addresses

    def _conflicts(self, overlaps: Overlaps) -> dict[str, dict[Address, str]]:
        barred: dict[str, dict[Address, str]] = {}
        for claim in self._reads:
            overlaps.add(claim)
        for claim in self._writes:
            if other := overlaps.find(claim.point):
                barred.setdefault(claim.point.endpoint, {})[claim.point.address] = (
                    f"{claim.owner} overlaps {other.owner}, since the endpoints '{claim.point.endpoint}' and "
                    f"'{other.point.endpoint}' reach the same device. Give this write an address of its own"
                )
            overlaps.add(claim)
        return barred


def devices_of(
    endpoints: Mapping[str, Endpoint], addresses: Mapping[str, frozenset[str]] = {}
) -> dict[str, list[Device]]:
    """The devices that each endpoint may reach. A URL without a port matches any port, and its path is ignored."""
    devices: dict[str, list[Device]] = {}
    for name, endpoint in endpoints.items():
        unit = endpoint.settings.device_number()
        devices[name] = [
            ((endpoint.protocol.name, address), port, unit)
            for host, port in _hosts(endpoint)
            for address in (host, *addresses.get(host, ()))
        ]
        if serial_port := endpoint.settings.serial_port():
            devices[name].append((serial_port, None, unit))
    return devices


def _hosts(endpoint: Endpoint) -> list[tuple[str, int | None]]:
    urls = map(urlsplit, endpoint.settings.urls())
    return [(hosts.canonical(url.hostname), url.port) for url in urls if url.hostname]


def _shared(devices: Mapping[str, Sequence[Device]]) -> set[frozenset[str]]:
    """The sets of endpoints that reach one host."""
    users = defaultdict(set)
    for name, reached in devices.items():
        for device, _, _ in reached:
            users[device].add(name)
    return {frozenset(each) for each in users.values() if len(each) > 1}
