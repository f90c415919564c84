"""How wrong each relation may be outside the range that it was fitted on."""

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.screening import TagStatistics
from agent.methods.kalman.constants import SLOPE_BEND, SLOPE_ERROR
from agent.methods.kalman.design import HIGH_16, LOW_64, Bank, Views
from agent.methods.kalman.regimes import Regimes


def slope_errors(tags: TagStatistics, regimes: Regimes, bank: Bank, views: Views, independent: Array) -> Array:
    """A design's `slope_errors`, given how many `independent` values of each input its record held.

    A slope is in doubt by a share of itself. One that was too small to measure may be anything that the record's
    noise could hide, up to "a change of 1% may move the others by 1%".
    """
    m = bank.steady.shape[2]
    noise = np.sqrt(np.diagonal(views.covariances[[HIGH_16, LOW_64]], axis1=2, axis2=3)).swapaxes(0, 1)
    hidden = noise[..., None] / ((regimes.high - regimes.low)[:, m:] / 4 + 1e-9)[:, None, None]
    natural = np.abs(bank.steady[..., :m]) @ _proportional(tags, m)[:m]
    standard_errors = np.minimum(hidden, natural) * np.clip(independent**-0.5, SLOPE_ERROR, 1)
    return _for_inputs(np.hypot(SLOPE_ERROR * bank.steady[..., m:], standard_errors), m)


def bends(tags: TagStatistics, bank: Bank, readings: Array) -> Array:
    """What the plant's curvature adds to `slope_errors`.

    With several regimes, the plant acts like the whole away from a regime's own range. A relation that holds in all
    of them, as between two thermometers side by side, gains nothing. With one, any output may bend by itself.
    """
    m = bank.steady.shape[2]
    centred = readings - readings.mean(axis=0)
    inputs = centred[:, m:]
    overall = np.linalg.solve(inputs.T @ inputs + 0.01 * len(inputs) * np.eye(inputs.shape[1]), inputs.T @ centred).T
    overall[m:] = np.eye(inputs.shape[1])
    most = 1.5 * _proportional(tags, m)
    overall = np.clip(overall, -most, most)
    if len(bank.filters) > 1:
        return _for_inputs(SLOPE_BEND * np.abs(bank.steady @ overall), m)
    others = np.abs(bank.steady[..., :m]) * (1 - np.eye(m))
    return _for_inputs(SLOPE_ERROR * others @ np.abs(overall[:m]), m)


def _proportional(tags: TagStatistics, outputs: int) -> Array:
    """(suspects, inputs): the standardised slopes at which 1% of an input is 1% of a tag."""
    magnitude = np.hypot(1, tags.centre / tags.scale)
    return np.asarray(magnitude[:, None] / magnitude[outputs:])


def _for_inputs(errors: Array, outputs: int) -> Array:
    return np.pad(errors, ((0, 0), (0, 0), (0, 0), (outputs, 0)))
