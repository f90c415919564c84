"""Sparse linear prediction: picks sources, delays and time constants one at a time, and stops by cross-validation.

A feature is one source, smoothed by a first-order lag and then delayed. The whole selection is repeated without
each fold, so the out-of-fold residuals pay for the choosing as well as for the fitting.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Mask

FOLDS = 5
_MAX_FEATURES = 1500
_RIDGES = (1e-7, 1e-3, 3e-2)
_LEAST_GAIN = 3e-4  # of the held-out error variance, per term

Path = tuple[list[int], Array, Array]  # the features in the order chosen, and each nested model's weights and constant


class Feature(NamedTuple):
    source: int
    delay: int  # samples
    lag: int  # time constant in samples; 1 is no smoothing


@dataclass(frozen=True, eq=False)
class Prediction:
    """target(k) = constant + the sum of weight * feature(k), in standardised units."""

    weights: dict[Feature, float]
    constant: float
    residual: Array  # out of fold, for the trusted rows


def smooth(signals: Array, lag: float, from_rest: bool = False) -> Array:
    """y(k) = y(k-1) + (x(k) - y(k-1)) / lag down the first axis, starting settled or from zero."""
    from scipy.signal import lfilter

    start = 0 if from_rest else signals[:1]
    return np.asarray(lfilter([1 / lag], [1, 1 / lag - 1], signals - start, axis=0) + start, float)


def correlation_time(signals: Array, power: int = 1) -> Array:
    """Per column, how many samples are worth one independent sample: for a mean (power 1) or a variance (2)."""
    count = len(signals)
    spectrum = np.abs(np.fft.rfft(signals, 2 * count, axis=0)) ** 2
    covariances = np.fft.irfft(spectrum, axis=0)[: count // 2]
    correlations = covariances / np.maximum(covariances[0], 1e-300)
    before_noise = np.logical_and.accumulate(correlations > 0, axis=0)
    return np.asarray(np.maximum(1, 2 * (correlations**power * before_noise).sum(axis=0) - 1))


def folds(count: int) -> list[slice]:
    """`FOLDS` unbroken stretches of a record, each to be left out of a fit in turn."""
    edges = np.linspace(0, count, FOLDS + 1).astype(int)
    return [slice(start, stop) for start, stop in pairwise(edges)]


class Dictionary:
    """Every feature on offer, with the sums of products that any regression on them needs."""

    def __init__(self, signals: Array, sources: Sequence[int], trusted: Mask, run: float = np.inf) -> None:
        """No feature reaches back further than the plant's usual `run` between stops allows."""
        self.rows = np.flatnonzero(trusted)
        forms = _forms(min(len(self.rows) / 25, run / 8))[: max(3, _MAX_FEATURES // max(1, len(sources)))]
        self.features = [Feature(source, delay, lag) for delay, lag in forms for source in sources]
        self.sources, self.delays, lags = np.array(self.features, int).reshape(-1, 3).T
        smoothed = {lag: smooth(signals[:, list(sources)], lag) for lag in {lag for _, lag in forms}}
        self._columns = np.hstack([smoothed[lag][np.maximum(self.rows - delay, 0)] for delay, lag in forms])
        self._folds = folds(len(self.rows))
        self._grams = [self._columns[fold].T @ self._columns[fold] for fold in self._folds]
        self._total = np.sum(self._grams, axis=0)
        self._sums = np.array([self._columns[fold].sum(axis=0) for fold in self._folds])
        # Among features that predict equally well, the short one gives a smaller filter that starts sooner.
        self._preference = 1 / (1 + 0.03 * self.delays + 0.02 * np.log2(lags))

    def predict(self, target: Array, allowed: Mask, max_terms: int = 48) -> Prediction:
        """`target` has a value for every sample, trusted or not."""
        target = target[self.rows]
        max_terms = min(max_terms, len(target) // 12, int(allowed.sum()))
        products = np.array([target[fold] @ self._columns[fold] for fold in self._folds])
        best: tuple[float, float, int, Array] | None = None
        for ridge in _RIDGES:
            residuals = np.empty((len(target), max_terms + 1))
            for index, fold in enumerate(self._folds):
                chosen, weights, constants = self._select(target, products, allowed, max_terms, ridge, [index])
                residuals[fold] = target[fold, None] - self._columns[fold][:, chosen] @ weights - constants
            costs = np.log((residuals**2).mean(axis=0) + 1e-12)
            independent = len(target) / correlation_time(residuals[:, [costs.argmin()]])[0]
            costs += np.arange(max_terms + 1) * max(1 / independent, _LEAST_GAIN)
            if best is None or costs.min() < best[0]:
                best = costs.min(), ridge, int(costs.argmin()), residuals[:, costs.argmin()]
        assert best is not None
        _, ridge, terms, residual = best
        chosen, weights, constants = self._select(target, products, allowed, terms, ridge, [])
        named = {self.features[index]: float(weight) for index, weight in zip(chosen, weights[:, -1], strict=True)}
        return Prediction(named, float(constants[-1]), residual)

    def _select(
        self, target: Array, products: Array, allowed: Mask, terms: int, ridge: float, without: list[int]
    ) -> Path:
        """Orthogonal least squares. Column k of the weights, and constant k, are the model with k terms."""
        kept = ~np.isin(np.arange(FOLDS), without)
        count = sum(fold.stop - fold.start for fold, keep in zip(self._folds, kept, strict=True) if keep)
        means = self._sums[kept].sum(axis=0) / count
        mean = sum(target[fold].sum() for fold, keep in zip(self._folds, kept, strict=True) if keep) / count
        left_out = sum(np.diagonal(self._grams[fold]) for fold in without)
        energy = np.maximum(np.diagonal(self._total) - left_out - count * means**2, 0)
        penalty = ridge * count
        match = products[kept].sum(axis=0) - count * means * mean
        remaining = energy + penalty  # of each feature, once those chosen are projected out
        preference = self._preference * allowed
        factors = np.zeros((terms, len(means)))
        projections = np.zeros(terms)
        chosen: list[int] = []
        for step in range(terms):
            pick = int((preference * match**2 / np.maximum(remaining, penalty)).argmax())
            if not preference[pick]:
                break
            row = self._total[pick] - count * means[pick] * means - factors[:step, pick] @ factors[:step]
            for fold in without:
                row -= self._grams[fold][pick]
            row[pick] = max(remaining[pick], penalty)
            factors[step] = row / row[pick] ** 0.5
            projections[step] = match[pick] / row[pick] ** 0.5
            match = match - factors[step] * projections[step]
            remaining = remaining - factors[step] ** 2
            preference[pick] = 0
            chosen.append(pick)
        size = len(chosen)
        nested = projections[:size, None] * (np.arange(size)[:, None] < np.arange(terms + 1))
        weights = np.linalg.solve(np.triu(factors[:size, chosen]), nested).astype(float)
        return chosen, weights, mean - means[chosen] @ weights


def _forms(reach: float) -> list[tuple[int, int]]:
    """The (delay, lag) pairs that reach back so many samples at most, the most useful first."""
    plain = [(delay, 1) for delay in (*range(9), 10, 12, 14, 16, 20, 24, 28, 32)]
    smoothed = [
        (delay, lag) for delay in (1, 4, 8, 16, 24) for lag in (2, 4, 8, 16, 32, 64) if delay < 16 or lag in (4, 16)
    ]
    forms = [(delay, lag) for delay, lag in plain + smoothed if delay + lag <= max(4, reach)]
    return sorted(forms, key=lambda form: form[0] + np.log2(form[1]))
