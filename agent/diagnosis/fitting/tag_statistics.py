"""Learns how each tag behaves by itself: its range, its jumps, and how long it rests."""

import numpy as np

from agent.diagnosis.fitting.regression import smooth
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.screening import ROUGHNESS_MEMORY, TagStatistics, run_lengths

# A signal that repeats so seldom, and never for longer, has noise well above its resolution.
_LIVELY_REPEATS, _LIVELY_RUN = 0.4, 12
_NEVER = 1e15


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
    low, high = np.nanmin(standard, axis=0) - declared * _NEVER, np.nanmax(standard, axis=0) + declared * _NEVER
    if earlier is not None:
        low[:tags], high[:tags] = (
            np.minimum(low[:tags], earlier.low[:tags]),
            np.maximum(high[:tags], earlier.high[:tags]),
        )

    jumps = [np.diff(column[~np.isnan(column)]) for column in standard.T]
    longest = np.array([run_lengths((each == 0)[:, None]).max() for each in jumps])
    # A controller's output may rest at a limit or in manual, however lively it was in training.
    measured = [tag in roles.outputs or tag in roles.controlled for tag in roles.tags] + [False] * (len(jumps) - tags)
    repeats = np.array([(each == 0).mean() for each in jumps])
    still = int(run_lengths((np.diff(standard, axis=0) == 0).all(axis=1)[:, None]).max())
    return TagStatistics(
        centre=centre,
        scale=scale,
        low=low,
        high=high,
        steady_limit=4.0 * longest + 12 + declared * _NEVER,
        usual_jump=np.array([max(np.quantile(np.abs(each), 0.9), each.std() / 2) for each in jumps])
        + constant * _NEVER,
        jump_limit=np.array([1.5 * np.abs(each).max() for each in jumps]) + constant * _NEVER,
        roughness_limit=np.array([2 * smooth(each**2, ROUGHNESS_MEMORY, from_rest=True).max() for each in jumps]),
        lively=tuple((measured & (repeats < _LIVELY_REPEATS) & (longest <= _LIVELY_RUN)).tolist()),
        stale_limit=2 * still + 4 if still <= _LIVELY_RUN and tags > 1 else None,
    )
