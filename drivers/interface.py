"""The driver seam: what every protocol offers, and what travels over it."""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from pathlib import Path
from typing import Annotated, Literal, Protocol
from urllib.parse import urlsplit

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from drivers.hosts import check_host

LOOPBACK = "127.0.0.1"

Value = float | str
"""What can be written."""


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    if not path.parts or not str(path).isprintable():
        raise ValueError("expected a path. Write it with forward slashes")
    return Path((info.context or {}).get("folder", ""), path)


ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
"""A path in settings. A relative one starts at the `folder` of the validation context: that of the config file."""


def seconds_in(value: object, cure: str = "write it like 3s or 500ms", *, needs_unit: bool = False) -> object:
    """Text such as 500ms as a number. Anything but text is left to its field's type."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) ?(ms|s)?", value)
    if not match or (needs_unit and not match[2]):
        raise ValueError(cure)
    return float(match[1]) / (1000 if match[2] == "ms" else 1)


Seconds = Annotated[float, Field(ge=0, le=600, strict=True), BeforeValidator(seconds_in)]


class Settings(BaseModel):
    """The keys of one entry under `endpoints`. Each protocol adds its own."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    url: str
    """`opc.tcp://HOST[:4840][/PATH]`, `modbus+tcp://HOST[:502]`, `modbus+rtu+tcp://HOST[:502]` for a gateway that
    passes bytes on unchanged, `modbus+rtu:///dev/DEVICE` or `modbus+rtu://COM3`."""
    timeout: Annotated[Seconds, Field(gt=0)] = 3.0
    """Seconds allowed for connecting and for each request, up to 600. On Modbus RTU the default is 1: raise it below
    4800 baud."""

    def urls(self) -> tuple[str, ...]:
        """Of every server that the endpoint may reach."""
        return (self.url,)

    def device_number(self) -> int | None:
        """Which of the devices behind one URL is meant. None where there is one, or it could be any."""
        return None

    def serial_port(self) -> Hashable | None:
        """The port of this machine that it uses, under one name however the URL spells it."""
        return None

    def sole_line(self) -> Hashable | None:
        """The line that it uses, if only one process at a time may."""
        return None

    def certificate_expiry(self) -> float | None:
        """When our own certificate expires, in seconds since 1970. None where there is none."""
        return None

    def server_certificate_expiry(self) -> float | None:
        """When the first of the certificates that its servers have shown expires."""
        return None

    def protect(self, addresses: Iterable["Address"]) -> None:
        """Never write to these under another spelling, where only the server can tell that two are the same."""


def check_url(url: str, example: str) -> None:
    """Raise ValueError unless `url` names a host under the scheme of `example`. The URL is not echoed."""
    try:
        parts = urlsplit(url)
        sound = parts.scheme == urlsplit(example).scheme and bool(parts.hostname) and parts.port != 0
    except ValueError:
        sound = False
    if "@" in url:
        raise ValueError("the URL must not hold a user name or password")
    if not sound or re.search(r"\s", url):
        raise ValueError(f"write the URL like {example}")
    check_host(parts.hostname or "")


_KEY_SETS: dict[frozenset[str], set[str]] = {}


class Address(BaseModel):
    """Where one value lives on an endpoint. Each protocol adds its keys; `str()` gives it as a user would say it."""

    __slots__ = ("_hash",)
    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    def model_post_init(self, _: object) -> None:
        # A large site has 200,000 addresses, and they give the same few sets of keys.
        given = self.model_fields_set
        object.__setattr__(self, "__pydantic_fields_set__", _KEY_SETS.setdefault(frozenset(given), given))
        object.__setattr__(self, "_hash", hash(tuple(self.__dict__.values())))

    def __hash__(self) -> int:
        """Kept, since each value that is written passes through half a dozen dictionaries."""
        try:
            return self._hash  # type: ignore[attr-defined, no-any-return]
        except AttributeError:  # of a copy
            return hash(tuple(self.__dict__.values()))

    def footprint(self) -> frozenset[Hashable]:
        """The storage that this address covers. Two addresses overlap when their footprints meet."""
        return frozenset([self])

    def parts(self) -> list[tuple[Hashable, int | None]]:
        """Each cell in use, with the one bit of it that is meant, or None for all."""
        return [(cell, None) for cell in self.footprint()]

    def why_not_writable(self) -> str | None:
        """The reason, where the address alone shows that it cannot be written."""
        return None

    def sharing_a_write(self, following: Iterable["Address"]) -> int:
        """How many of `following` can join this one in a request, where a request otherwise carries one value."""
        return 0

    def holds_text(self) -> bool | None:
        """None where only the server can tell."""
        return None


class Quality(IntEnum):
    GOOD = 0
    UNCERTAIN = 1
    BAD = 2


@dataclass(frozen=True)
class Readings:
    """One batch, in the order asked for. A value that is not good is NaN, and has its reason in `problems`."""

    values: NDArray[np.float64]
    quality: NDArray[np.uint8]
    problems: Mapping[int, str]
    failed: Sequence[int] = ()  # the bad values whose instrument is reported to have failed
    words: Mapping[int, str] = field(default_factory=dict)  # the values that are bad only for being text

    def with_words(self, places: Iterable[int], code: Callable[[str], float]) -> "Readings":
        """With any text at these places as its `code`, and good."""
        codes = {each: code(self.words[each]) for each in places if each in self.words}
        if not (codes := {place: each for place, each in codes.items() if math.isfinite(each)}):
            return self
        values, quality = self.values.copy(), self.quality.copy()
        values[list(codes)], quality[list(codes)] = list(codes.values()), Quality.GOOD
        problems = {place: each for place, each in self.problems.items() if place not in codes}
        return replace(self, values=values, quality=quality, problems=problems)

    @classmethod
    def screened(
        cls,
        values: NDArray[np.float64],
        problems: Mapping[int, str],
        uncertain: Sequence[int] = (),
        failed: Sequence[int] = (),
    ) -> "Readings":
        """Mark every value that has a problem or is not finite. Changes `values` in place."""
        not_finite = np.flatnonzero(~np.isfinite(values)).tolist()
        reasons = {**dict.fromkeys(not_finite, "the value is not a finite number"), **problems}
        quality = np.zeros(len(values), dtype=np.uint8)
        if reasons:
            values[list(reasons)] = np.nan
            quality[list(reasons)] = Quality.BAD
            quality[list(uncertain)] = Quality.UNCERTAIN
        return cls(values, quality, reasons, failed)


@dataclass(frozen=True)
class Archived:
    """A tag's past, in time order. A value is NaN where bad, and from where nothing more is known."""

    times: NDArray[np.float64]  # seconds since 1970
    values: NDArray[np.float64]
    sloped: bool = False  # whether a line joins two good values. Otherwise each holds until the next.
    warnings: Sequence[str] = ()  # each reads on from the tag's name

    def at(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        held = np.append(np.nan, self.values)[np.searchsorted(self.times, times + 1e-6, "right")]
        if not self.sloped:
            return held
        joined = np.interp(times, self.times, self.values)
        return np.where(np.isnan(joined) | np.isnan(held), held, joined)


class LinkError(Exception):
    """The connection failed or timed out. Close the driver and connect afresh."""


class Driver(Protocol):
    """One connection. Every call has a deadline, and raises only `LinkError`. Callers make one call at a time."""

    async def connect(self) -> None:
        """Drop any earlier connection and make a new one."""

    async def read(self, addresses: tuple[Address, ...], period_s: float = 1.0) -> Readings:
        """Pass the same tuple each cycle: the request plan is kept for it. `period_s` is the time between cycles."""

    def joins_writes(self) -> bool:
        """Whether addresses that are `sharing_a_write` would now go in one request."""

    async def write(self, items: Sequence[tuple[Address, Value]]) -> Mapping[int, str]:
        """Cast each value to its address's type. Returns the reason for each item that was refused."""

    async def why_not_writable(self, addresses: Sequence[Address], texts: Sequence[int] = ()) -> Mapping[int, str]:
        """The reason for each address that the protocol shows would refuse a write. Never writes.

        `texts` are the positions that are to take text.
        """

    async def close(self) -> None:
        """Never raises, and is safe at any time."""


@dataclass(frozen=True)
class Found:
    """One value that browsing came upon."""

    name: str
    address: dict[str, object]  # its config keys
    unit: str
    note: str  # its type and present value
    alternative: bool = False  # another decoding of the same storage as the entry before
    description: str = ""
    range: tuple[float, float] | None = None
    names: tuple[str, ...] = ()  # all that it may go by


@dataclass(frozen=True)
class ServedTag:
    """One value of a simulated server. Clients may write it only if it is `writable`."""

    name: str
    kind: Literal["float", "int", "bool", "text"]
    writable: bool
    unit: str = ""


class Server(Protocol):
    """A simulated PLC on loopback that holds named values."""

    async def start(self) -> None:
        """Raises OSError if the port is taken. Read-only floats are bad until published; all else starts at 0."""

    def endpoint(self) -> dict[str, object]:
        """The config entry that reaches this server, once started."""

    def address(self, name: str) -> dict[str, object]:
        """The config keys that address a name."""

    async def publish(self, values: Mapping[str, Value]) -> None:
        """Set values all at once, so that no read sees half of a sample. NaN is served as a bad value."""

    async def stop(self) -> None: ...
