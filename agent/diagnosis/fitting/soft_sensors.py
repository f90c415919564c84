"""Finds the tags that are sampled only now and then, and learns what each should read when it is."""

from collections.abc import Mapping

import numpy as np

from agent.diagnosis.fitting.regression import smooth
from agent.diagnosis.interface import Array
from agent.diagnosis.known.kinds import held, updated
from agent.diagnosis.soft_sensor import SoftSensor

FEWEST_UPDATES = 12
_LEAST_INTERVAL = 10  # samples: a tag that changes more often is as good as continuous
_LAGS = 1, 4, 16, 64, 256  # samples
_MOST_TERMS = 4
_MUST_LEAVE = 0.8, 0.5  # of the variance: each term, and all of them together


def updates_of(column: Array) -> np.ndarray:
    return np.flatnonzero(updated(held(column, np.array(np.nan))))


def update_interval(column: Array) -> float | None:
    """In samples, if it changes at fairly even times and by any amount. A coarse reading moves by its last digit."""
    times = updates_of(column)
    if len(times) < FEWEST_UPDATES or len(times) * _LEAST_INTERVAL > len(column):
        return None
    short, usual = np.quantile(np.diff(times), [0.1, 0.5])
    steps = np.abs(np.diff(column[times]))
    coarse = np.mean(steps < 1.5 * steps.min()) > 0.5
    return float(usual) if short >= max(_LEAST_INTERVAL, usual / 2) and not coarse else None


def soft_sensor(column: Array, others: Mapping[str, Array], updates_s: float) -> SoftSensor:
    """By forward selection, with each update left out in turn. It has no weights if nothing predicts it."""
    times, names = updates_of(column), [name for name, each in others.items() if np.isfinite(each).any()]
    if len(times) < FEWEST_UPDATES or not names:
        return SoftSensor(updates_s, {}, 0.0, 1.0, 1.0)
    values = np.column_stack([others[name] for name in names])
    times = times[np.isfinite(values[times]).mean(axis=1) > 0.5]
    values, target = held(values, np.nanmedian(values, axis=0))[1:], column[times]
    best = _left(np.zeros((len(times), 0)), target) * _MUST_LEAVE[1], 1, list[int]()
    for lag in _LAGS if len(times) >= FEWEST_UPDATES else ():
        features, chosen = smooth(values, lag)[times - 1], list[int]()
        left = _left(features[:, :0], target)
        while len(chosen) < min(_MOST_TERMS, len(times) // 6, len(names)):
            cost, term = min(
                (_left(features[:, [*chosen, each]], target), each) for each in range(len(names)) if each not in chosen
            )
            if cost > _MUST_LEAVE[0] * left:
                break
            left, chosen = cost, [*chosen, term]
        best = min(best, (left, lag, chosen)) if chosen else best
    left, lag, chosen = best
    if not chosen:
        return SoftSensor(updates_s, {}, 0.0, 1.0, 1.0)
    features = np.column_stack([smooth(values[:, chosen], lag)[times - 1], np.ones(len(times))])
    *weights, constant = np.linalg.lstsq(features, target)[0].tolist()
    named = {names[each]: weight for each, weight in zip(chosen, weights, strict=True)}
    return SoftSensor(updates_s, named, constant, float(lag), max(left**0.5, 1e-6 * float(np.std(target))))


def _left(features: Array, target: Array) -> float:
    """The mean square of the errors, each of a fit without that sample."""
    basis, sizes, _ = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
    basis, centred = basis[:, sizes > 1e-9 * sizes.max(initial=0)], target - target.mean()
    leverage = (basis**2).sum(axis=1) + 1 / len(target)
    return float(np.mean(((centred - basis @ (basis.T @ centred)) / np.maximum(1 - leverage, 1e-9)) ** 2))
