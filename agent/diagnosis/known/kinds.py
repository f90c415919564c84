"""Readings as numbers that can be compared: angles side by side, counters as rates, and sampled tags as events."""

import numpy as np

from agent.diagnosis import recurrences
from agent.diagnosis.interface import Array, Mask

HOUR_S = 3600.0


def wrapped(degrees: Array) -> Array:
    """From -180 up to 180."""
    return (degrees + 180) % 360 - 180


def mean_direction(degrees: Array) -> float:
    return float(np.degrees(np.angle(np.nansum(np.exp(1j * np.radians(degrees))))) % 360)


def aligned(degrees: Array, centres: Array) -> Array:
    """(..., angles), each moved by whole turns to lie beside the first that is read. So they pass north together."""
    turned = wrapped(degrees - centres)
    lead = np.take_along_axis(turned, np.isfinite(turned).argmax(axis=-1, keepdims=True), axis=-1)
    return np.asarray(centres + lead + wrapped(turned - lead))


def rates(totals: Array, before: Array, period_s: float) -> Array:
    """Per hour, down the first axis. A fall is a reset or a roll-over, and gives none."""
    steps = np.diff(totals, axis=0, prepend=before[None])
    return np.where(steps >= 0, steps * HOUR_S / period_s, np.nan)


def held(values: Array, before: Array) -> Array:
    """(1 + samples, ...): the last that was read, `before` the first sample and then at each."""
    return np.concatenate([before[None], recurrences.held(values, ~np.isnan(values), before)])


def updated(last: Array) -> Mask:
    """From `held`. The first value that is seen may be hours old, and is no update."""
    return np.asarray((last[1:] != last[:-1]) & np.isfinite(last[:-1]))
