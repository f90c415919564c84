"""Tells measurements from the other things that a historian holds."""

import numpy as np

from agent.diagnosis.fitting.training import MIN_SAMPLES
from agent.diagnosis.interface import Array

_WILD = 5  # spans of the central 90% of the readings
_RARELY = 0.05  # of the samples


def despiked(column: Array) -> Array:
    """Wild readings become NaN, and a median of three takes out lone spikes."""
    column = np.where(np.isfinite(column), column, np.nan)
    good = np.flatnonzero(~np.isnan(column))
    if len(good) < 3:
        return column
    low, high = np.quantile(column[good], [0.05, 0.95])
    reach = _WILD * (high - low) if high > low else 1e6 * max(abs(high), 1)
    column[(column < low - reach) | (column > high + reach)] = np.nan
    good = np.flatnonzero(~np.isnan(column))
    kept = column[good]
    column[good[1:-1]] = np.median([kept[:-2], kept[1:-1], kept[2:]], axis=0)
    return column


def why_unusable(raw: Array, clean: Array, rows: int) -> str | None:
    """`clean` is `raw` despiked. `rows` is how many samples hold a value for some tag."""
    good = ~np.isnan(clean)
    if good.sum() < max(MIN_SAMPLES, rows / 2):
        return "too few good samples"
    if np.ptp(clean[good][1:-1]) == 0:
        return "constant"
    steps = np.diff(raw[good])
    rises, falls = steps[steps > 0], -steps[steps < 0]
    # A counter only rises, except when it is reset or rolls over.
    if len(rises) >= 20 and len(falls) <= 0.1 * len(rises) and (falls > 5 * np.median(rises)).all():
        return "counter or clock"
    return None


def moves_in_steps(column: Array) -> bool:
    """True of a set point, command or switch. A coarse, slow measurement also rests, but then moves by little."""
    good = column[~np.isnan(column)]
    steps = np.abs(np.diff(good))
    steps = steps[steps > 0]
    return bool(0 < len(steps) < _RARELY * len(good) and np.median(steps) > 0.1 * np.ptp(good))


def tracks(measurement: Array, set_point: Array) -> bool:
    """Whether a measurement stays at a set point, far closer than the set point moves."""
    apart = np.abs(measurement - set_point)
    apart = apart[~np.isnan(apart)]
    return bool(len(apart) and np.quantile(apart, 0.75) < 0.3 * np.nanstd(set_point))
