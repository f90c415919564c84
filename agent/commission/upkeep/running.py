"""A stretch of one section's running, from a record or from the agent's own history."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from agent.commission.upkeep.timeline import ascending
from agent.config.schema import Section
from agent.diagnosis.interface import Array, State
from agent.diagnosis.per_section import BRIDGED_GAP
from agent.records import Record
from agent.runtime.store.history.parts import read_parts
from agent.wording.sections import redated

MOST_SAMPLES = 2_000_000  # of a longer history, the latest are kept


@dataclass(frozen=True, eq=False)
class Running:
    """Consecutive rows are one period apart, save that a few blank rows stand for a long gap."""

    times: Array  # seconds since 1970
    values: Array  # (samples, the section's columns)

    def between(self, since: float, until: float) -> "Running":
        inside = (since <= self.times) & (self.times < until)
        return Running(self.times[inside], self.values[inside])

    @property
    def read(self) -> int:
        """How many samples hold a reading."""
        return int(np.isfinite(self.values).any(axis=1).sum())


def from_record(record: Record, section: Section) -> Running:
    """At the section's period."""
    record = record.at_period(section.period_s)
    return Running(record.times.astype("datetime64[ms]").astype(np.int64) / 1000, record.columns(section.columns))


def from_history(
    state_dir: Path,
    section: Section,
    limits: tuple[float, float],
    tell: Callable[[str], None],
    slowest_period_s: float,
    *,
    suspended: bool = False,
) -> Running:
    """What was read while the section was suspended is blank, unless `suspended`. `tell` hears what is amiss.

    Sections that are given the same `slowest_period_s` stay abreast where the clock was set back.
    """
    blocks = [np.empty((0, 1 + len(section.columns)))]
    for part in read_parts(state_dir, section.name, *limits, tell):
        if math.isclose(part.period_s, section.period_s):
            kept = np.where((part.states == State.SUSPENDED)[:, None] & (not suspended), np.nan, part.values)
            columns = dict(zip(part.columns, kept.T, strict=True))
            blank = np.full(len(part.times), np.nan)
            blocks.append(np.column_stack([part.times, *(columns.get(name, blank) for name in section.columns)]))
    table = np.concatenate(blocks)[-MOST_SAMPLES:]
    times = ascending(table[:, 0], (BRIDGED_GAP + 2) * slowest_period_s)
    if (moved := np.abs(times - table[:, 0])).any():
        tell(redated(section.name, int((moved > 0).sum()), moved.max(), times[moved > 0][-1]))
    return _with_gaps(times, table[:, 1:], section.period_s).between(*limits)


def _with_gaps(times: Array, values: Array, period_s: float) -> Running:
    steps = np.clip(np.round(np.diff(times) / period_s), 1, BRIDGED_GAP + 2).astype(int)
    rows = np.concatenate([[0], np.cumsum(steps)])[: len(times)]
    count = rows[-1] + 1 if len(rows) else 0
    spread = np.full((count, values.shape[1]), np.nan)
    spread[rows] = values
    latest = np.searchsorted(rows, np.arange(count), "right") - 1
    return Running(times[latest] + (np.arange(count) - rows[latest]) * period_s, spread)
