"""Endpoints, and the addresses on them that a config reads and writes."""

from collections.abc import Mapping
from typing import Any

from agent.config.document import ConfigError, Document, Location
from agent.config.wiring import Endpoint, Point
from agent.config.write_guard import Claim, Overlaps, WriteGuard, devices_of
from agent.errors import suggest
from drivers.protocols import PROTOCOLS, protocol_for


def mapping(document: Document, data: Any, location: Location) -> dict[str, Any]:
    if data is not None and not isinstance(data, dict):
        raise document.error(location, "expected keys and values")
    return dict(data or {})


def endpoint(document: Document, name: str, data: Any) -> Endpoint:
    location = ("endpoints", name)
    keys = mapping(document, data, location)
    if not isinstance(keys.get("url"), str):
        known = {key for protocol in PROTOCOLS.values() for key in protocol.settings.model_fields}
        _refuse_unknown(document, keys, known, location)
        raise document.error((*location, "url"), 'this is required, such as "opc.tcp://plc1:4840"')
    try:
        protocol = protocol_for(keys["url"])
    except ValueError as error:
        raise document.error((*location, "url"), str(error)) from error
    return Endpoint(name, protocol, document.validate(protocol.settings, keys, location))


class Addresses:
    """Claim all that is read before any write. `named` also has the endpoints that could not be made."""

    def __init__(self, document: Document, endpoints: Mapping[str, Endpoint], named: Mapping[str, Any]) -> None:
        self._document, self._endpoints, self._named = document, endpoints, named
        self._overlaps = Overlaps(devices_of(endpoints))
        self._read: list[Claim] = []
        self._written: list[Claim] = []
        self._shared: set[tuple[Point, object]] = set()

    def guard(self) -> WriteGuard:
        return WriteGuard(self._endpoints, self._read, self._written)

    def read(self, data: Any, location: Location, owner: str, also: tuple[str, ...] = ()) -> Point:
        point = self._point(data, location, also)
        if point.address.holds_text():
            raise self._document.error(location, "only numbers can be read. Give a numeric `type`")
        self._read.append(Claim(point, f"{owner}, which the agent only reads"))
        self._overlaps.add(self._read[-1])
        self._endpoints[point.endpoint].settings.protect([point.address])
        return point

    def write(self, data: Any, location: Location, *, text: bool = False, shared_as: object = None) -> Point:
        """Writes that are `shared_as` the same thing may have one address."""
        point = self._point(data, location)
        if (point, shared_as) in self._shared:
            return point
        if point.address.holds_text() not in (None, text):
            cure = "is text: give `type: string` and a `length`" if text else "is a number: give a numeric `type`"
            raise self._document.error(location, f"this {cure}")
        reason = point.address.why_not_writable()
        if not reason and (other := self._overlaps.find(point)):
            reason = f"it overlaps {other.owner}. Give this write an address of its own"
        if reason:
            raise self._document.error(location, f"cannot write to {point.address}: {reason}")
        self._written.append(Claim(point, f"the write {'.'.join(map(str, location))}"))
        self._overlaps.add(self._written[-1])
        if shared_as:
            self._shared.add((point, shared_as))
        return point

    def _point(self, data: Any, location: Location, also: tuple[str, ...] = ()) -> Point:
        keys = mapping(self._document, data, location)
        name = keys.pop("endpoint", None)
        if not isinstance(name, str):
            known = {key for protocol in PROTOCOLS.values() for key in protocol.address.model_fields}
            _refuse_unknown(self._document, keys, {"endpoint", *known, *also}, location)
            raise self._document.error((*location, "endpoint"), "an address needs the name of one of the `endpoints`")
        if name not in self._named:
            problem = f"no endpoint is called {name!r}. {suggest(name, self._named)}"
            raise self._document.error((*location, "endpoint"), problem)
        if name not in self._endpoints:
            raise ConfigError(())  # its endpoint's own error says it all
        address = self._endpoints[name].protocol.address
        return Point(name, self._document.validate(address, keys, location, ("endpoint", *also)))


def _refuse_unknown(document: Document, data: Mapping[str, Any], known: set[str], location: Location) -> None:
    errors = [
        document.error((*location, key), f"unknown key. {suggest(key, sorted(known))}")
        for key in data
        if key not in known
    ]
    if errors:
        raise ConfigError(problem for each in errors for problem in each.problems)
