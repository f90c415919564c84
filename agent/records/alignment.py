"""Tags on one regular grid. A value is never used before its time, nor held across a long gap."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from agent.durations import format_duration
from agent.errors import InputError
from agent.records.holding import HOLD_STEPS, Holding, listed
from agent.records.options import RecordOptions
from agent.records.record import Record
from agent.records.series import Series, Stamps, distinct, usual_step

MAX_FILLED_VALUES = 100_000_000
MAX_GAP_VALUES = 20_000_000


def all_stamps(series: Sequence[Series]) -> Stamps:
    """Every time at which some tag has a value, in order."""
    first = series[0].stamps
    others = [one.stamps for one in series if one.stamps is not first and not np.array_equal(one.stamps, first)]
    return distinct(np.sort(np.concatenate([first, *others]), kind="stable") if others else first)


def row_step(stamps: Stamps, series: Sequence[Series]) -> int | None:
    """The step between rows, if they are regular and some tag is in most of them."""
    step = usual_step(stamps)
    if step is None or max(len(one.stamps) for one in series) < 0.9 * len(stamps):
        return None
    ratios = np.diff(stamps) / step
    whole = np.rint(ratios)
    on_grid = (whole >= 1) & ((np.abs(ratios - whole) <= 0.25) | (whole > HOLD_STEPS))
    return step if np.mean(on_grid) >= 0.9 and np.mean(whole == 1) >= 0.5 else None


def natural_step(stamps: Stamps, series: Sequence[Series]) -> int | None:
    """The step of the rows, or else that of the median tag."""
    if step := row_step(stamps, series):
        return step
    steps = sorted(step for one in series if (step := usual_step(one.stamps)))
    return steps[(len(steps) - 1) // 2] if steps else usual_step(stamps)


def align(path: Path, series: list[Series], options: RecordOptions, wanted_s: float | None) -> Record:
    """`wanted_s` is the period for samples that have no regular one. `series` is emptied, to spare memory."""
    stamps = all_stamps(series)
    regular = row_step(stamps, series) if options.max_gap_s is None or not options.period_s else None
    step = regular or round((options.period_s or wanted_s or 0) * 1000) or natural_step(stamps, series)
    if not step or len(stamps) < 2:
        raise InputError(f"{path}: every row has the same time. Export the time of day as well as the date.")
    # Tags of one scan are stamped moments apart, so the grid starts when the last of them has been logged.
    start = stamps[0] if regular else max(s.stamps[0] for s in series if s.stamps[0] <= stamps[0] + step // 2)
    slots = _slots(stamps, step) if regular else None
    last_slot = slots[-1] if slots is not None else -((start - stamps[-1]) // step)  # rounded up
    length = int(last_slot) + 1
    if (length - len(stamps)) * (len(series) + 1) > (MAX_GAP_VALUES if regular else MAX_FILLED_VALUES):
        after = stamps[np.argmax(np.diff(stamps)) + 1].astype("datetime64[ms]")
        raise InputError(
            f"{path}: the gaps are too long to fill every {format_duration(step / 1000)}; the longest ends at {after}. "
            "Correct that time, or split the record there." + ("" if regular else " Or give a longer `--period`.")
        )
    taken_at = start + np.arange(length) * step
    if slots is not None:
        taken_at[slots] = stamps
    holding = Holding(stamps, series, step, regular=bool(regular))
    lapses = holding.lapse_notes(series) if options.max_gap_s is None else []
    names = tuple(one.name for one in series)
    held = []
    values = np.empty((length, len(names)), order="F")
    for i in range(len(names)):
        one = series.pop(0)
        values[:, i] = np.nan
        if slots is not None and options.max_gap_s is None and holding.is_in_rows(one):
            same = len(one.stamps) == len(stamps) and np.array_equal(one.stamps, stamps)
            at = slots if same else slots[np.searchsorted(stamps, one.stamps)]
            last = np.append(np.diff(at) > 0, True)
            values[at[last], i] = one.values[last]
            continue
        values[:, i] = holding.held(one, taken_at, options.max_gap_s)
        held.append(one.name)
    notes = []
    if held:
        every = format_duration(step / 1000)
        notes.append(f"{listed(held)}: each sample, {every} apart, is the last value logged by then.")
    absent = int(np.isnan(values).all(axis=1).sum()) if slots is None else length - len(distinct(slots))
    if absent:
        notes.append(f"{absent:,} of {length:,} samples, {format_duration(step / 1000)} apart, fall in gaps.")
    if slots is not None and (dropped := len(stamps) - len(distinct(slots))):
        notes.append(f"{dropped:,} of {len(stamps):,} rows share a sample time with a later row, and were left out.")
    times = (start + np.arange(length) * step).view("datetime64[ms]")
    record = Record(path, times, names, values, step / 1000, (*notes, *lapses))
    return record.at_period(options.period_s) if options.period_s else record


def _slots(stamps: Stamps, step: int) -> Stamps:
    """Each row's place on the grid. A logger that runs a little slow or fast keeps one sample for each row."""
    nearest = (stamps - stamps[0] + step // 2) // step
    counted = np.append(0, np.cumsum((np.diff(stamps) + step // 2) // step))
    drifts = np.abs(counted - nearest).max() <= 3 and counted[-1] == len(stamps) - 1
    return np.asarray(counted if drifts else nearest, dtype=np.int64)
