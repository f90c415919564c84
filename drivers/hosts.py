"""Host names and addresses: which spellings are refused, and which mean the same."""

import contextlib
import ipaddress
import re
import socket

_NUMBER = re.compile(r"[0-9]+|0x[0-9a-f]*")
LOCAL = "localhost"


def check_host(host: str) -> None:
    """Raises ValueError for a numeric host that the resolver would misread, such as 010, which is octal for 8."""
    parts = _ascii(host).split(".")
    if not all(map(_NUMBER.fullmatch, parts)):
        return
    if len(parts) != 4 or not all(part.isdecimal() and len(part) <= 3 and int(part) < 256 for part in parts):
        raise ValueError("write an IP address as four decimal numbers up to 255, such as 192.168.0.10")
    if any(part.startswith("0") and int(part) > 7 for part in parts):
        meant = ".".join(str(int(part)) for part in parts)
        raise ValueError(f"a leading zero makes a number octal, which is another host. If you mean {meant}, write that")


def canonical(host: str) -> str:
    """One spelling for each address or name, without asking a name server."""
    host = _ascii(host)
    if re.fullmatch(r"[0-9]{1,3}(\.[0-9]{1,3}){3}", host):
        host = ".".join(str(int(part)) for part in host.split("."))
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host
    address = getattr(address, "ipv4_mapped", None) or address
    return LOCAL if address.compressed in ("127.0.0.1", "::1") or address.is_unspecified else address.compressed


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == LOCAL


def is_name(host: str) -> bool:
    """Whether the host needs a DNS lookup: it is neither an IP address nor localhost."""
    with contextlib.suppress(ValueError):
        ipaddress.ip_address(canonical(host))
        return False
    return canonical(host) != LOCAL


def addresses_of(host: str) -> frozenset[str]:
    """The canonical addresses, or an empty set if the lookup fails. It may block for seconds."""
    try:
        return frozenset(canonical(str(each[4][0])) for each in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM))
    except (OSError, UnicodeError):
        return frozenset()


def _ascii(host: str) -> str:
    """As the resolver gets it: full-width digits become plain ones."""
    with contextlib.suppress(UnicodeError):
        host = host.encode("idna").decode()
    return host.lower().rstrip(".")
