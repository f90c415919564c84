"""What the agent and its server process tell each other, over a pipe that only they hold.

The server sends its port once it listens, notices for the log, and commands, which are answered with a Boolean.
"""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from agent.config.schema import Section, Tag
from agent.monitor.snapshot import GroupSnapshot

SIZE_BYTES = 4  # before each pickle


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
class GroupUpdate:
    group: int
    taken: float  # by the monotonic clock, which all processes share
    snapshot: GroupSnapshot  # without its group, which is large, or its offsets


def encode(message: object) -> bytes:
    body = pickle.dumps(message)
    return len(body).to_bytes(SIZE_BYTES) + body
