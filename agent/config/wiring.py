"""Where values live: endpoints, and addresses on them."""

from dataclasses import dataclass

from drivers.interface import Address, Settings
from drivers.protocols import WireProtocol


@dataclass(frozen=True)
class Endpoint:
    """A server or device, and how to reach it."""

    name: str
    protocol: WireProtocol
    settings: Settings


@dataclass(frozen=True, slots=True)
class Point:
    """An address on a named endpoint."""

    endpoint: str
    address: Address
