"""How well a model's equations predict a record, beside a regression that is fitted to the same samples.

Each is set right by the readings, and then runs on the inputs alone for HORIZON samples. One sample ahead, any model
looks good. Left alone for ever, even the right one drifts away from a plant that integrates or is disturbed.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from agent.diagnosis.fitting.tracking import SETTLING, Tracker
from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.model import SectionModel

HORIZON = 30  # samples
_LAGS = 8  # of the fitted model
_MUCH_WORSE = 3.0  # times its error
_MOST_PRODUCTS = 100
_RIDGE = 1e-8


@dataclass(frozen=True, eq=False)
class Adequacy:
    """The first three are (samples, outputs), over the whole record, and NaN where they are not known."""

    readings: Array
    by_equations: Array
    by_fit: Array
    noise: Array  # (outputs,)
    solved: bool  # the equations had a finite solution throughout

    @property
    def errors(self) -> tuple[Array, Array]:
        """By output, the root mean square of the equations' errors, and of the fitted model's."""
        squares = [(each - self.readings) ** 2 for each in (self.by_equations, self.by_fit)]
        with np.errstate(invalid="ignore"):
            own, fitted = (np.sqrt(np.nansum(each, axis=0) / (~np.isnan(each)).sum(axis=0)) for each in squares)
        return own, fitted

    @property
    def much_worse(self) -> Mask:
        own, fitted = self.errors
        return np.asarray(own > _MUCH_WORSE * np.fmax(fitted, self.noise))


def adequacy_of(model: SectionModel, values: Array) -> Adequacy:
    tracker, outputs = Tracker(model, values), len(model.roles.outputs)
    by_equations, by_fit = np.full((2, len(values), outputs), np.nan)
    fitted, solved = _Regression(tracker), True
    for stretch in tracker.stretches:
        tracked = tracker.follow(stretch, tracker.dynamics.normal)
        solved &= tracked is not None
        for first in range(SETTLING, len(stretch.values), HORIZON):
            inputs = stretch.values[first : first + HORIZON, outputs:]
            rows = slice(stretch.first + first, stretch.first + first + len(inputs))
            by_fit[rows] = fitted.ahead(stretch.values[first - _LAGS : first], inputs)
            if tracked:
                by_equations[rows] = _ahead(tracker, tracked.states[first], inputs)
    return Adequacy(values[:, :outputs], by_equations, by_fit, tracker.noise, solved)


def _ahead(tracker: Tracker, x: Array, inputs: Array) -> Array:
    dynamics, rows = tracker.dynamics, []
    for u in inputs:
        rows.append(dynamics.measure(x, u, dynamics.normal))
        x = dynamics.step(x, u, dynamics.normal).clip(dynamics.low, dynamics.high)
    return np.array(rows)


class _Regression:
    """Each output from the last _LAGS samples of every tag, and from the present inputs that the equations give it.

    It also has each input times each tag, as a flow times a temperature, or it would be too easy to beat.
    Any other present input may be a controller's answer to the very reading.
    """

    def __init__(self, tracker: Tracker) -> None:
        outputs, stretches = len(tracker.noise), [_held(each.values) for each in tracker.stretches]
        every = np.vstack([np.zeros((0, outputs + len(tracker.dynamics.inputs))), *stretches])
        tags = every.shape[1]
        pairs = [(one, other) for one in range(outputs, tags) for other in range(one + 1)][:_MOST_PRODUCTS]
        self._pairs = np.array(pairs, int).reshape(-1, 2).T
        self._weights = np.full((outputs, (_LAGS + 1) * tags + len(pairs) + 1), np.nan)
        self._centre, self._scale = np.zeros(every.shape[1]), np.ones(every.shape[1])
        if not np.isfinite(every).all(axis=1).any():
            return
        self._centre, self._scale = np.nanmean(every, axis=0), np.nanstd(every, axis=0) + 1e-12
        windows = [sliding_window_view((each - self._centre) / self._scale, _LAGS + 1, axis=0).mT for each in stretches]
        terms = self._terms(np.concatenate(windows))
        terms = terms[np.isfinite(terms).all(axis=1)]
        moments, past = terms.T @ terms, _LAGS * every.shape[1]
        for output, at_once in enumerate(tracker.dynamics.output_incidence.u):
            used = np.r_[np.ones(past, bool), np.zeros(outputs, bool), at_once, np.ones(len(pairs) + 1, bool)]
            curvature = moments[np.ix_(used, used)] + _RIDGE * max(len(terms), 1) * np.eye(used.sum())
            self._weights[output] = 0
            self._weights[output, used] = np.linalg.solve(curvature, moments[used, past + output])

    def _terms(self, windows: Array) -> Array:
        """From (samples, _LAGS + 1, tags)."""
        products = windows[:, -2, self._pairs[0]] * windows[:, -2, self._pairs[1]]
        return np.column_stack([windows.reshape(len(windows), -1), products, np.ones(len(windows))])

    def ahead(self, before: Array, inputs: Array) -> Array:
        outputs = len(self._weights)
        blank = np.column_stack([np.tile(self._centre[:outputs], (len(inputs), 1)), inputs])
        rows = (np.vstack([_held(before), blank]) - self._centre) / self._scale
        for at in range(_LAGS, len(rows)):
            rows[at, :outputs] = self._weights @ self._terms(rows[None, at - _LAGS : at + 1])[0]
        return np.asarray((rows * self._scale + self._centre)[_LAGS:, :outputs])


def _held(values: Array) -> Array:
    """With each missing reading replaced by the one before."""
    source = np.maximum.accumulate(np.arange(len(values))[:, None] * np.isfinite(values), axis=0)
    return np.take_along_axis(values, source, axis=0)
