"""Periods of a record that were not normal running."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from agent.errors import InputError
from agent.records import Record
from agent.wording.formats import format_times


@dataclass(frozen=True)
class Exclusion:
    """From `start_ms` up to, but not including, `end_ms`: milliseconds since 1970, UTC."""

    text: str
    start_ms: float
    end_ms: float


def parse_exclusion(text: str) -> Exclusion:
    """START..END, with times as a record has them. A side left empty reaches to that end of the record."""
    sides = [side.strip() for side in text.split("..")]
    if len(sides) != 2 or not any(sides) or "..." in text:
        raise ValueError("write START..END, such as 2024-01-31T14:00..2024-02-01T06:00")
    start = parse_time(sides[0]) if sides[0] else -np.inf
    end = parse_time(sides[1]) if sides[1] else np.inf
    if start >= end:
        raise ValueError("START must come before END")
    return Exclusion(text, start, end)


def without(record: Record, exclusions: Sequence[Exclusion]) -> Record:
    """The excluded rows become a gap. A period that misses the record is refused, as a likely slip."""
    if not exclusions:
        return record
    stamps = record.times.astype(np.int64)
    excluded = np.zeros(len(stamps), dtype=np.bool_)
    for period in exclusions:
        inside = (stamps >= period.start_ms) & (stamps < period.end_ms)
        if not inside.any():
            first, last = format_times(record.times[[0, -1]])
            raise InputError(
                f"{record.path}: --exclude {period.text} holds no sample. The record runs from {first} to {last}."
            )
        excluded |= inside
    note = f"{excluded.sum():,} of {len(stamps):,} samples were excluded."
    return replace(record, values=np.where(excluded[:, None], np.nan, record.values), notes=(*record.notes, note))


def parse_time(text: str) -> int:
    """Milliseconds since 1970. Raises ValueError."""
    if re.fullmatch(r"-?[0-9]{1,11}(\.[0-9]{1,9})?", text):
        return round(float(text) * 1000)
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text!r:.40} is not a time. Write times as 2024-01-31T14:00:00Z, or as seconds") from None
    return round(time.replace(tzinfo=time.tzinfo or UTC).timestamp() * 1000)
