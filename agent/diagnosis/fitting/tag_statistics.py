"""Learns how each tag behaves by itself: its range, its jumps, and how long it rests."""

import numpy as np

from agent.diagnosis.fitting.regression import smooth
from agent.diagnosis.interface import Array, Mask, Roles
from agent.diagnosis.recurrences import run_lengths
from agent.diagnosis.screening import NEVER, ROUGHNESS_MEMORY, NormalReadings, TagStatistics

# A signal that repeats so seldom, and never for longer, has noise well above its resolution.
_LIVELY_REPEATS, _LIVELY_RUN = 0.4, 12
_WILD = 10  # spans of the central 98% of the readings


def tag_statistics(values: Array, roles: Roles, earlier: TagStatistics | None) -> TagStatistics:
    """Columns of `values` beyond the tags stand for declared faults."""
    tags = len(roles.tags)
    declared = np.arange(values.shape[1]) >= tags
    centre = np.nanmean(values, axis=0)
    constant = np.nanmax(values, axis=0) == np.nanmin(values, axis=0)
    scale = np.where(constant, np.maximum(np.abs(centre), 1), np.nanstd(values, axis=0))
    if earlier is not None:
        centre[:tags], scale[:tags] = earlier.centre[:tags], earlier.scale[:tags]
    standard = (values - centre) / scale
    low, high = np.nanmin(standard, axis=0) - declared * NEVER, np.nanmax(standard, axis=0) + declared * NEVER
    if earlier is not None:
        low[:tags] = np.minimum(low[:tags], earlier.low[:tags])
        high[:tags] = np.maximum(high[:tags], earlier.high[:tags])

    jumps = [np.diff(column[~np.isnan(column)]) for column in standard.T]
    longest = np.array([run_lengths((each == 0)[:, None]).max() for each in jumps])
    # A controller's output may rest at a limit or in manual, however lively it was in training.
    measured = [tag in roles.outputs or tag in roles.controlled for tag in roles.tags] + [False] * (len(jumps) - tags)
    exact = NEVER * np.isin(np.arange(len(jumps)), [roles.tags.index(tag) for tag in roles.valves])  # a command
    repeats = np.array([(each == 0).mean() for each in jumps])
    still = int(run_lengths((np.diff(standard, axis=0) == 0).all(axis=1)[:, None]).max())
    lively = measured & (repeats < _LIVELY_REPEATS) & (longest <= _LIVELY_RUN)
    # One repeat is allowed for in any plant, since two clocks at the same rate give one now and then.
    stale_limit = 1 if still == 0 and lively.sum() > 1 else 2 * still + 4
    return TagStatistics(
        centre=centre,
        scale=scale,
        low=low,
        high=high,
        steady_limit=4.0 * longest + 12 + declared * NEVER + exact,
        usual_jump=np.array([max(np.quantile(np.abs(each), 0.9), each.std() / 2) for each in jumps])
        + constant * NEVER
        + exact,
        jump_limit=np.array([1.5 * np.abs(each).max() for each in jumps]) + constant * NEVER + exact,
        roughness_limit=np.array([2 * smooth(each**2, ROUGHNESS_MEMORY, from_rest=True).max() for each in jumps])
        + exact,
        lively=tuple(lively.tolist()),
        stale_limit=stale_limit,
    )


def wild_readings(values: Array) -> Mask:
    low, high = np.nanquantile(values, [0.01, 0.99], axis=0)
    # A tag that rests on one value has no span to judge by, so only an error code counts as wild there.
    reach = np.where(high > low, _WILD * (high - low), 1e6 * np.maximum(np.abs(high), 1))
    return np.asarray((values < low - reach) | (values > high + reach))


def normal_readings(values: Array, roles: Roles, earlier: TagStatistics | None = None) -> NormalReadings | None:
    """For screening. What was normal `earlier` stays so. None if some tag was hardly read."""
    values = np.where(np.isfinite(values), values, np.nan)
    if np.isfinite(values).sum(axis=0).min() < 3:
        return None
    found = tag_statistics(np.where(wild_readings(values), np.nan, values), roles, earlier)
    return NormalReadings(roles.tags, found.widened(earlier) if earlier else found)
