"""What a loop makes of an error in its measurement: the reading goes back to its set point, and the plant moves.

To the controller, a reading that is f too high is a set point that is f too low. So each column answers as the record
shows it answering the set point. Where that is absent or never moves, the loop is taken to be fast, and the columns to
answer the measurement itself.
"""

from collections.abc import Mapping

import numpy as np

from agent.config.schema import Section
from agent.diagnosis.fitting.regression import Dictionary, smooth
from agent.diagnosis.interface import Array
from agent.diagnosis.known.kinds import held

_MOST_SAMPLES, _MOST_TERMS = 20_000, 16
_FAST_LOOP = 1.5  # samples


def loop_responses(section: Section, values: Array, samples: int) -> Mapping[str, Array]:
    """By controlled tag, (samples, columns): after its set point steps by one. Not for one that moves nothing."""
    roles, values = section.model.roles, values[-_MOST_SAMPLES:]
    trusted = np.asarray(np.isfinite(values[:, : len(roles.tags)]).all(axis=1))
    if not roles.controlled or trusted.sum() < samples:
        return {}
    filled = np.nan_to_num(held(values, values[trusted.argmax()])[1:])
    scale = np.where(np.ptp(filled, axis=0) > 0, filled.std(axis=0), np.inf)
    standard = (filled - filled.mean(axis=0)) / scale
    set_points = {each.pv: section.columns.index(each.sp) for each in section.loops if each.sp}
    found = {}
    for tag in roles.controlled:
        own = roles.tags.index(tag)
        driver = set_points[tag] if np.isfinite(scale[set_points.get(tag, own)]) and tag in set_points else own
        free = [at for at, each in enumerate(roles.tags) if each in roles.inputs and each not in (tag, *roles.valves)]
        moved = [at for at in range(len(roles.tags)) if at not in free and at != driver]
        step = np.ones(samples) if driver != own else smooth(np.r_[0.0, np.ones(samples - 1)], _FAST_LOOP)
        dictionary, response = Dictionary(standard, [driver, *free], trusted), np.zeros((samples, values.shape[1]))
        for column in (each for each in moved if np.isfinite(scale[each])):
            weights = dictionary.predict(
                standard[:, column], np.ones(len(dictionary.features), bool), _MOST_TERMS
            ).weights
            for (source, delay, lag), weight in weights.items():
                answer = np.pad(smooth(step, lag, from_rest=True), (delay, 0))[:samples]
                response[:, column] += answer * weight * scale[column] / scale[driver] * (source == driver)
        if response.any():
            response[:, own] += step * (driver == own)
            found[tag] = response
    return found


def through_loop(errors: Array, response: Array) -> Array:
    """(samples, columns): what the loop adds to the readings, when its measurement has these `errors`."""
    changes = np.diff(errors, prepend=0)
    return -np.column_stack([np.convolve(changes, each)[: len(errors)] for each in response.T])
