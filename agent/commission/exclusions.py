"""Periods of a record that were not normal running."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agent.config.stretches import Stretch
from agent.diagnosis.interface import Mask
from agent.errors import InputError
from agent.records import Record
from agent.wording.formats import format_times


def without(record: Record, exclusions: Sequence[Stretch], within: Sequence[Stretch] = ()) -> Record:
    """The excluded rows, and any not `within`, become a gap. A period that misses the record is refused."""
    if not (exclusions or within):
        return record
    stamps = record.times.astype(np.int64)

    def rows(periods: Sequence[Stretch], key: str) -> Mask:
        found = [(stamps >= each.start_ms) & (stamps < each.end_ms) for each in periods]
        for period, inside in zip(periods, found, strict=True):
            if not inside.any():
                first, last = format_times(record.times[[0, -1]])
                raise InputError(
                    f"{record.path}: {key} {period.text} holds no sample. The record runs from {first} to {last}."
                )
        return np.asarray(np.any([np.zeros(len(stamps), bool), *found], axis=0))

    excluded = rows(exclusions, "the exclusion") | (~rows(within, "the training period") & bool(within))
    note = f"{excluded.sum():,} of {len(stamps):,} samples were excluded."
    return replace(record, values=np.where(excluded[:, None], np.nan, record.values), notes=(*record.notes, note))
