"""The agent's history as a record that `replay` and `fit` read."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from agent.commission.upkeep.running import Running
from agent.config.schema import Section
from agent.files import atomic_writer
from agent.wording.formats import spreadsheet_text


def write_record(path: Path, sections: Sequence[Section], runs: Mapping[str, Running]) -> int:
    """One row for each step of the sections' common period. Gives the number of rows."""
    step_ms = math.gcd(*(round(section.period_s * 1000) for section in sections))
    placed = {each.name: _steps(runs[each.name].times, round(each.period_s * 1000), step_ms) for each in sections}
    steps = np.unique(np.concatenate([each.ravel() for each in placed.values()]))
    columns: dict[str, np.ndarray] = {}
    for section in sorted(sections, key=lambda each: -each.period_s):  # a tag's fastest section has the last word
        rows = np.searchsorted(steps, placed[section.name])
        for name, values in zip(section.columns, runs[section.name].values.T, strict=True):
            column = columns.setdefault(name, np.full(len(steps), np.nan, np.float32))
            column[rows[np.isfinite(values)]] = values[np.isfinite(values), None]
    times = pl.Series("time (UTC)", steps * step_ms).cast(pl.Datetime("ms")).dt.to_string("%Y-%m-%dT%H:%M:%S%.3fZ")
    with atomic_writer(path) as file:
        readings = [pl.Series(spreadsheet_text(name), each) for name, each in columns.items()]
        file.write(pl.DataFrame([times, *readings]).write_csv())
    return len(steps)


def _steps(times: np.ndarray, period_ms: int, step_ms: int) -> np.ndarray:
    """(samples, steps in a period). Jitter is taken out within each unbroken run, and a sample holds for its period."""
    periods = times * 1000 / period_ms
    starts = np.flatnonzero(np.abs(np.diff(periods, prepend=-np.inf) - 1) > 0.5)
    first = starts[np.searchsorted(starts, np.arange(len(times)), "right") - 1]
    ticks = np.round(periods[first]).astype(np.int64) + np.arange(len(times)) - first
    return np.asarray(ticks[:, None] * (period_ms // step_ms) + np.arange(period_ms // step_ms))
