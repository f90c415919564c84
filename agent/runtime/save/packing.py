"""One section's state as bytes: a SHA-256 of the rest, then compressed JSON."""

import hashlib
import json
import zlib
from typing import Any

import numpy as np

from agent.config.codec import encode
from agent.config.schema import Section

VERSION = 1
MOST_BYTES = 64 << 20
_DIGEST = 32


def fingerprint(section: Section) -> str:
    """Of all that gives a filter's state its meaning."""
    return hashlib.sha256(json.dumps([section.method, section.period_s, encode(section.design)]).encode()).hexdigest()


def pack(record: dict[str, Any]) -> bytes:
    body = zlib.compress(json.dumps({**record, "version": VERSION}, default=_plain).encode(), 1)
    return hashlib.sha256(body).digest() + body


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be saved")


def unpack(packed: bytes, model: str) -> dict[str, Any]:
    """Raises ValueError unless it is whole, and was saved for the model with this fingerprint."""
    body = packed[_DIGEST:]
    if hashlib.sha256(body).digest() != packed[:_DIGEST]:
        raise ValueError("it is damaged")
    record: dict[str, Any] = json.loads(zlib.decompressobj().decompress(body, MOST_BYTES))
    if record["version"] != VERSION:
        raise ValueError("it is from another version of plantwatch")
    if record["model"] != model:
        raise ValueError("it is from another model")
    return record
