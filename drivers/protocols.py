"""The table of protocols. A wire library is imported only when its client or server is made."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from drivers.interface import Address, Archived, Driver, Found, ServedTag, Server, Settings
from drivers.modbus.settings import ModbusAddress, ModbusSettings
from drivers.opcua.settings import OpcUaAddress, OpcUaSettings


@dataclass(frozen=True)
class WireProtocol:
    """One protocol's config keys, client and simulated server. `server` takes a port, or 0 for any."""

    name: str
    schemes: tuple[str, ...]
    settings: type[Settings]
    address: type[Address]
    client: Callable[[Settings], Driver]
    server: Callable[[Sequence[ServedTag], int], Server]
    browse: Callable[[Settings, str | None, int], Awaitable[list[Found]]]
    """Takes where to start and how much to list. Raises LinkError, or ValueError for a bad start."""
    whole_types: Callable[[Any, Sequence[Any]], Awaitable[Mapping[int, str]]]
    """Given its connected driver and write targets, the type of each that would round a value to a whole number."""
    values_per_write: int = 1
    """How many values one request can carry."""
    other_readings: Callable[[Address, float], list[tuple[str, float]]] = lambda address, value: []
    """What an address that gave this value would read with other keys, where its keys say how to decode it."""
    history: Callable[[Settings, Sequence[Address], float, float], AsyncIterator[Archived | str]] | None = None
    """Each address's values between two times, or why it has none. Raises LinkError."""


def _lazy(name: str) -> Callable[..., Any]:
    return lambda *arguments: resolve_name(f"drivers.{name}")(*arguments)


async def _whole_cells(_: Driver, addresses: Sequence[ModbusAddress]) -> Mapping[int, str]:
    """A smaller `scale` gives an integer its fractions."""
    coarse = {position: address.type for position, address in enumerate(addresses) if abs(address.scale) >= 1}
    return {position: kind for position, kind in coarse.items() if not kind.startswith(("float", "string"))}


PROTOCOLS: dict[str, WireProtocol] = {
    "opcua": WireProtocol(
        "opcua",
        ("opc.tcp",),
        OpcUaSettings,
        OpcUaAddress,
        _lazy("opcua.client:OpcUaDriver"),
        _lazy("opcua.server:OpcUaServer"),
        _lazy("opcua.browse:browse"),
        _lazy("opcua.client:OpcUaDriver.whole_types"),
        values_per_write=1000,
        history=_lazy("opcua.history:read_history"),
    ),
    "modbus": WireProtocol(
        "modbus",
        ("modbus+tcp", "modbus+rtu", "modbus+rtu+tcp"),
        ModbusSettings,
        ModbusAddress,
        _lazy("modbus.client:ModbusDriver"),
        _lazy("modbus.server:ModbusServer"),
        _lazy("modbus.browse:browse"),
        _whole_cells,
        other_readings=_lazy("modbus.misreadings:other_readings"),
    ),
}


def protocol_for(url: str) -> WireProtocol:
    """The protocol that a URL's scheme names."""
    by_prefix = {f"{scheme}://": protocol for protocol in PROTOCOLS.values() for scheme in protocol.schemes}
    for prefix, protocol in by_prefix.items():
        if url.startswith(prefix):
            return protocol
    raise ValueError(f"the URL must start with {' or '.join(by_prefix)}")
