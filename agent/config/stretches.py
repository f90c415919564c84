"""Stretches of time, as people write them."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime


@dataclass(frozen=True)
class Stretch:
    """From `start_ms` up to, but not including, `end_ms`: milliseconds since 1970, UTC."""

    text: str
    start_ms: float
    end_ms: float


def parse_stretch(text: str) -> Stretch:
    """START..END, with times as a record has them. A side left empty reaches to that end of the record."""
    sides = [side.strip() for side in text.split("..")]
    if len(sides) != 2 or not any(sides) or "..." in text:
        raise ValueError("write START..END, such as 2024-01-31T14:00..2024-02-01T06:00")
    start = parse_time(sides[0]) if sides[0] else -math.inf
    end = parse_time(sides[1]) if sides[1] else math.inf
    if start >= end:
        raise ValueError("START must come before END")
    return Stretch(text, start, end)


def parse_time(text: str) -> int:
    """Milliseconds since 1970. Raises ValueError."""
    if re.fullmatch(r"-?[0-9]{1,11}(\.[0-9]{1,9})?", text):
        return round(float(text) * 1000)
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text!r:.40} is not a time. Write times as 2024-01-31T14:00:00Z, or as seconds") from None
    return round(time.replace(tzinfo=time.tzinfo or UTC).timestamp() * 1000)
