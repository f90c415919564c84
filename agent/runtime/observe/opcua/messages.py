"""What the agent and its server process tell each other, over a pipe that only they hold."""

import asyncio
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Array, Mask
from agent.runtime.alarm.delays import Shown
from agent.runtime.alarm.lifecycle import Alarm


@dataclass(frozen=True)
class Setup:
    listen: tuple[str, int]
    pki: Path | None  # None for no security
    passwords: Mapping[str, str] = field(repr=False)


@dataclass(frozen=True)
class ServedSections:
    """The sections to serve. It follows the `Setup`, and comes again with each reload that changes them."""

    groups: tuple[tuple[Section, ...], ...]
    tags: Mapping[str, Tag]
    estimates: Mapping[str, tuple[str, ...]]  # by section


@dataclass(frozen=True)
class Snapshot:
    """One group after a cycle."""

    group: int
    taken: float  # by the monotonic clock, which all processes share
    cycles: int
    wall: float
    shown: Shown
    values: Array
    judged: Mask
    alarms: Mapping[int, tuple[Alarm, ...]]


@dataclass(frozen=True)
class Listening:
    port: int


@dataclass(frozen=True)
class Acknowledge:
    section: str
    subject: str
    user: str


@dataclass(frozen=True)
class Acknowledged:
    done: bool


@dataclass(frozen=True)
class Notice:
    """A warning for the agent's log."""

    event: str
    fields: Mapping[str, str]


def encode(message: object) -> bytes:
    body = pickle.dumps(message)
    return len(body).to_bytes(4) + body


async def receive(reader: asyncio.StreamReader) -> object:
    """Raises EOFError or ConnectionError when the other process has gone."""
    size = int.from_bytes(await reader.readexactly(4))
    return pickle.loads(await reader.readexactly(size))
