"""What a loop makes of an error in its measurement: the reading goes back to its set point, and the plant moves.

To the controller, a reading that is f too high is a set point that is f too low. So each tag answers as the record
shows it answering the set point. Where that is absent or never moves, the loop is taken to be fast, and the tags to
answer the measurement itself.
"""

from collections.abc import Mapping

import numpy as np

from agent.config.schema import Section
from agent.diagnosis.fitting.regression import Dictionary, Prediction, smooth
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
    moves = np.ptp(filled, axis=0) > 0
    moving = np.flatnonzero(moves).tolist()
    scale = np.where(moves, filled.std(axis=0), 1)
    standard = (filled - filled.mean(axis=0)) / scale
    loops = section.known.knowledge.every_loop if section.known else ()
    set_points = {each.pv: at for each in loops if each.sp and (at := section.columns.index(each.sp)) in moving}
    dictionary, found = Dictionary(standard, moving, trusted), {}
    for tag in roles.controlled:
        own = roles.tags.index(tag)
        driver = set_points.get(tag, own)
        free = [at for at, each in enumerate(roles.tags) if each in roles.inputs and each not in (tag, *roles.valves)]
        step = np.ones(samples) if driver != own else smooth(np.r_[0.0, np.ones(samples - 1)], _FAST_LOOP)
        response = np.zeros((samples, values.shape[1]))
        for column in (at for at in moving if at < len(roles.tags) and at not in (*free, driver)):
            # Only an output answers a set point at once. Anything else that seems to is what has moved it.
            at_once = driver == own or roles.tags[column] in roles.valves
            allowed = np.isin(dictionary.sources, free) | ((dictionary.sources == driver) & at_once)
            allowed |= np.isin(dictionary.sources, [driver, column]) & (dictionary.delays > 0)
            prediction = dictionary.predict(standard[:, column], allowed, _MOST_TERMS)
            response[:, column] = _answer(prediction, driver, column, step) * scale[column] / scale[driver]
        if response.any():
            response[:, own] += step * (driver == own)
            found[tag] = response
    return found


def through_loop(errors: Array, response: Array) -> Array:
    """(samples, columns): what the loop adds to the readings, when its measurement has these `errors`."""
    changes = np.diff(errors, prepend=0)
    return -np.column_stack([np.convolve(changes, each)[: len(errors)] for each in response.T])


def _answer(prediction: Prediction, driver: int, column: int, step: Array) -> Array:
    """From rest. The column's own past is fed back."""
    driven, own, ages = np.zeros(len(step)), np.zeros(len(step)), np.arange(len(step))
    for (source, delay, lag), weight in prediction.weights.items():
        pulse = weight * (ages >= delay) * (1 - 1 / lag) ** np.maximum(ages - delay, 0) / lag
        driven += np.convolve(step, pulse)[: len(step)] * (source == driver)
        own += pulse * (source == column)
    for age in ages[1:].tolist():
        driven[age] += own[age:0:-1] @ driven[:age]
    return driven
