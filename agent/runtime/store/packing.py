"""One section's state as bytes: a SHA-256 of the rest, then compressed JSON."""

import hashlib
import json
import zlib
from typing import Any

import numpy as np
import pydantic_core

VERSION = 4
MOST_BYTES = 64 << 20
_DIGEST = 32


def pack(record: dict[str, Any]) -> bytes:
    record = {**record, "version": VERSION}
    try:  # many times faster on numbers, during which no other thread can run
        text = pydantic_core.to_json(record, inf_nan_mode="constants", fallback=_plain)
    except ValueError:  # as for text that is not valid Unicode
        text = json.dumps(record, default=_plain).encode()
    body = zlib.compress(text, 1)
    return hashlib.sha256(body).digest() + body


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be saved")


def unpack(packed: bytes) -> dict[str, Any]:
    """Raises ValueError unless it is whole, and of a known version."""
    body = packed[_DIGEST:]
    if hashlib.sha256(body).digest() != packed[:_DIGEST]:
        raise ValueError("it is damaged")
    record: dict[str, Any] = json.loads(zlib.decompressobj().decompress(body, MOST_BYTES))
    if record["version"] not in range(1, VERSION + 1):
        raise ValueError("it is from another version of plantwatch")
    return record
