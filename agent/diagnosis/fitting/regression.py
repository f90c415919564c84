"""Sparse linear prediction: picks sources, delays and time constants one at a time, and stops by cross-validation.

A feature is one source, smoothed by a first-order lag and then delayed. The whole selection is repeated without
each fold, so the out-of-fold residuals pay for the choosing as well as for the fitting.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Array, Mask

FOLDS = 5
_MAX_FEATURES = 1500
_RIDGES = (1e-7, 1e-3, 3e-2)
_LEAST_GAIN = 3e-4  # of the held-out error variance, per term
_NUMBERS_AT_ONCE = 500_000  # of features. All of a long record's would take hundreds of megabytes.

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
    ridge: float = 0.0


def smooth(signals: Array, lag: float, from_rest: bool = False) -> Array:
    """y(k) = y(k-1) + (x(k) - y(k-1)) / lag down the first axis, starting settled or from zero."""
    # The recursion is a bidiagonal system. Importing scipy.signal for it would take 50 MB.
    from scipy.linalg.lapack import dtbtrs

    if not signals.size:
        return np.zeros(signals.shape)
    columns = signals.reshape(len(signals), -1)
    start = 0.0 if from_rest else columns[:1]
    bands = np.tile([1, 1 / lag - 1], (len(signals), 1)).T
    solved, _ = dtbtrs(bands, np.subtract(columns, start, order="F") / lag, uplo="L", diag="U", overwrite_b=True)
    return np.asarray(np.add(solved, start, order="C").reshape(signals.shape), float)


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

    def __init__(
        self,
        signals: Array,
        sources: Sequence[int],
        trusted: Mask,
        run: float = np.inf,
        only: Collection[Feature] | None = None,
    ) -> None:
        """No feature reaches back further than the plant's usual `run` between stops allows."""
        self.rows = np.flatnonzero(trusted)
        forms = _forms(min(len(self.rows) / 25, run / 8))[: max(3, _MAX_FEATURES // max(1, len(sources)))]
        self.features = [Feature(source, delay, lag) for delay, lag in forms for source in sources]
        self.features = [each for each in self.features if only is None or each in only]
        self.sources, self.delays, lags = np.array(self.features, int).reshape(-1, 3).T
        # A feature is a stretch of one smoothed source, which has rested at its first value before the record.
        distinct, rest = sorted(set(lags)), self.delays.max(initial=0)
        self._smoothed = np.empty((len(distinct), len(sources), rest + len(signals)))
        for by_source, lag in zip(self._smoothed, distinct, strict=True):
            for smoothed, source in zip(by_source, sources, strict=True):
                smoothed[:rest], smoothed[rest:] = signals[0, source], smooth(signals[:, source], lag)
        series = np.searchsorted(distinct, lags) * len(sources) + np.array(
            [sources.index(each) for each in self.sources.tolist()], int
        )
        self._starts = series * (rest + len(signals)) + rest - self.delays
        self._folds = folds(len(self.rows))
        self._known: dict[int, Array] = {}
        self._grams, self._sums = np.zeros((FOLDS, len(lags), len(lags))), np.zeros((FOLDS, len(lags)))
        for gram, sums, fold in zip(self._grams, self._sums, self._folds, strict=True):
            for _, columns in self._columns(self._starts, fold):
                gram += columns @ columns.T
                sums += columns.sum(axis=1)
        self._total = self._grams.sum(axis=0)
        # Among features that predict equally well, the short one gives a smaller filter that starts sooner.
        self._preference = 1 / (1 + 0.03 * self.delays + 0.02 * np.log2(lags))

    def predict(
        self, target: Array, allowed: Mask, max_terms: int = 48, ridges: Sequence[float] = _RIDGES
    ) -> Prediction:
        """`target` has a value for every sample, trusted or not."""
        target = target[self.rows]
        max_terms = min(max_terms, len(target) // 12, int(allowed.sum()))
        if (key := hash(target.tobytes())) not in self._known:  # each output is predicted in several ways
            self._known[key] = np.array([self._products(target, fold) for fold in self._folds])
        products = self._known[key]
        best: tuple[float, float, int, Array] | None = None
        for ridge in ridges:
            paths = [self._select(target, products, allowed, max_terms, ridge, [fold]) for fold in range(FOLDS)]
            squares = np.sum([(each**2).sum(axis=0) for each in self._residuals(target, paths, slice(None))], axis=0)
            costs = np.log(squares / len(target) + 1e-12)
            independent = len(target) / correlation_time(self._residual(target, paths, costs)[:, None])[0]
            costs += np.arange(max_terms + 1) * max(1 / independent, _LEAST_GAIN)
            if best is None or costs.min() < best[0]:
                best = costs.min(), ridge, int(costs.argmin()), self._residual(target, paths, costs)
        assert best is not None
        _, ridge, terms, residual = best
        chosen, weights, constants = self._select(target, products, allowed, terms, ridge, [])
        named = {self.features[index]: float(weight) for index, weight in zip(chosen, weights[:, -1], strict=True)}
        return Prediction(named, float(constants[-1]), residual, ridge)

    def _columns(self, starts: NDArray[np.intp], fold: slice) -> Iterator[tuple[slice, Array]]:
        """The fold in parts, each with the (features, rows) of the features that have these `_starts`."""
        step = _NUMBERS_AT_ONCE // max(len(starts), 1)
        for first in range(fold.start, fold.stop, step):
            part = slice(first, min(first + step, fold.stop))
            yield part, self._smoothed.take(starts[:, None] + self.rows[part])

    def _products(self, target: Array, fold: slice) -> Array:
        """Of the target with each feature."""
        rows, smoothed = self.rows[fold], self._smoothed.ravel()
        spread = np.bincount(rows - rows[0], target[fold])  # zero where not trusted
        return np.array([smoothed[first : first + len(spread)] @ spread for first in self._starts + rows[0]])

    def _residuals(self, target: Array, paths: list[Path], models: slice) -> Iterator[Array]:
        """In parts of (rows, models): each fold's, by the nested models that were fitted without it."""
        for fold, (chosen, weights, constants) in zip(self._folds, paths, strict=True):
            used = chosen[: models.stop]
            for part, columns in self._columns(self._starts[used], fold):
                yield target[part, None] - columns.T @ weights[: len(used), models] - constants[models]

    def _residual(self, target: Array, paths: list[Path], costs: Array) -> Array:
        """Of the nested model that costs least."""
        terms = int(costs.argmin())
        return np.concatenate(list(self._residuals(target, paths, slice(terms, terms + 1))))[:, 0]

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
