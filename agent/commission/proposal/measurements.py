"""Tells measurements from the other things that a historian holds.

A tag is unusable if it is constant, a counter, or good in under half the samples or under 100. Spikes are taken out
before tags are compared, and the daily cycle before inputs are chosen.
"""

import numpy as np

from agent.diagnosis.fitting.regression import correlation_time
from agent.diagnosis.fitting.training import MIN_SAMPLES
from agent.diagnosis.interface import Array
from agent.states import holds_modes

COUNTER = "counter or clock"
_WILD = 5  # widths of the central 90% of the readings: further outside it is an outlier
_RARELY = 0.05  # of the samples
_TWIN_SHARE = 0.8  # of each twin's changes that the other explains, at least
_TWIN_SCATTER = 0.1  # the standard deviation of their difference over that of the reading, at most
_FEWEST_DAYS, _FEWEST_A_DAY = 7, 12
_STEADY_SAMPLES = 25  # the longest correlation time of a steady tag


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
    if holds_modes(raw):
        return "a controller's mode"
    if np.ptp(clean[good][1:-1]) == 0:
        return "constant"
    steps = np.diff(raw[good])
    rises, falls = steps[steps > 0], -steps[steps < 0]
    # A counter only rises, except when it is reset or rolls over.
    if len(rises) >= 20 and len(falls) <= 0.1 * len(rises) and (falls > 5 * np.median(rises)).all():
        return COUNTER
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


def redundant_pairs(values: Array, gains: Array) -> dict[int, int]:
    """Each column that reads what an earlier one reads, with that one. `gains` are those of an `Explainer`."""
    twins: dict[int, int] = {}
    for later, earlier in np.argwhere(np.tril(np.minimum(gains, gains.T) > _TWIN_SHARE)).tolist():
        apart = values[:, later] - values[:, earlier]
        spread = np.nanstd(values[:, earlier])
        if earlier not in twins and np.nanstd(apart) < _TWIN_SCATTER * spread and abs(np.nanmean(apart)) < spread / 2:
            twins.setdefault(later, earlier)
    return twins


def holds_steady(column: Array) -> bool:
    """Whether it keeps coming back to one level, so that its own past can check it."""
    good = column[~np.isnan(column)]
    return bool(correlation_time((good - good.mean())[:, None])[0] < _STEADY_SAMPLES)


def is_switched(column: Array) -> bool:
    """True of a pump's flow: it is often zero, and seldom only a little."""
    share = np.abs(column[~np.isnan(column)]) / (np.nanmax(column) - np.nanmin(column))
    off = (share < 0.02).mean()
    little = ((share >= 0.02) & (share < 0.1)).mean()
    return bool(off > 2 * _RARELY and little < _RARELY * (1 - off))


def without_daily_cycle(values: Array, slots: np.ndarray) -> Array:
    """Less the mean at each time of day, which `slots` numbers. Any two tags that follow the sun look related."""
    counts = np.bincount(slots)
    if np.count_nonzero(counts >= _FEWEST_DAYS) < max(_FEWEST_A_DAY, 0.9 * np.count_nonzero(counts)):
        return values
    means = [
        np.bincount(slots, np.nan_to_num(column)) / np.maximum(np.bincount(slots, ~np.isnan(column)), 1)
        for column in values.T
    ]
    return np.asarray(values - np.transpose(means)[slots])
