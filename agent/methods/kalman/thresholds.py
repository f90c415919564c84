"""The views' covariances and limits, all measured on residuals that the model had not seen.

Nothing here trusts a theoretical covariance. A limit starts from the largest value in the record and is carried
out to the promised false-alarm interval along a Student or Hotelling tail, whose degrees of freedom are the
independent samples behind it. So a short record, or a slow signal, gets a high limit.
"""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.fitting.regression import correlation_time, folds, smooth
from agent.diagnosis.interface import Array
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import FILTER_OF_VIEW, LOW_GAIN, VIEWS, Bank
from agent.methods.kalman.statistics import Whitened, hypotheses, weigh
from agent.methods.kalman.weighting import Residuals

_DRIFT_CHANCE = 1e-5
_LASTING_LAG = 8  # samples; what is still correlated after this long is wander, not noise
_SPENT_FREEDOM = 1.5  # on the mean, and on the shortening of a correlation time that is measured about it
_POOLING = 0.15  # in a sum of squares the errors of the variances cancel, but only a little on real plants


def view_scales(samples: int) -> Array:
    slowest = max(c.SLOW_SCALE, round(samples * c.SLOWEST_SHARE))
    return np.array(
        [*c.FAST_SCALES, *c.FAST_SCALES, c.SLOW_SCALE, round((c.SLOW_SCALE * slowest) ** 0.5), slowest], float
    )


@dataclass(frozen=True, eq=False)
class Course:
    """One view over a record. Slow views are thinned, to `stride` samples a step."""

    index: int
    scale: float
    stride: int
    sums: Array  # (regimes, steps, outputs)
    weights: Array  # (regimes, steps)

    @classmethod
    def of(cls, index: int, scale: float, residuals: Residuals, weights: Array, regimes: int) -> "Course":
        """`weights` is (samples, 2)."""
        filter_, stride = FILTER_OF_VIEW[index], max(1, int(scale) // 16)
        own = np.eye(regimes)[residuals.regime] * weights[:, filter_, None]
        sums = smooth(own[..., None] * residuals.values[:, None, filter_], scale, from_rest=True)[::stride]
        usual = own.mean(axis=0)
        return cls(index, scale, stride, sums.swapaxes(0, 1), (smooth(own - usual, scale, True) + usual)[::stride].T)

    @property
    def usual_weight(self) -> Array:
        return np.asarray(((self.weights**2).sum(axis=1) + 1e-9) / (self.weights.sum(axis=1) + 1e-6))

    def moments(self, without: slice = slice(0)) -> Array:
        """Second moments of each regime's mean, so a bias counts as noise."""
        sums, weights = (np.delete(each, without, axis=1) for each in (self.sums, self.weights))
        return np.asarray(sums.mT @ sums / ((weights**2).sum(axis=1) + 1e-12)[:, None, None])


class Covariances:
    """Adds to a view's measured moments what a record is too short to show."""

    def __init__(self, residuals: Residuals, bank: Bank, resolution: Array) -> None:
        regimes, _, outputs, _ = bank.steady.shape
        self._bank, self._outputs = bank, outputs
        self._rounding = resolution**2 / 12 + 1e-8
        members = [residuals.values[residuals.regime == regime] for regime in range(regimes)]
        self._counts = np.array([len(each) for each in members])
        self._independent = np.array(
            [[len(each) / correlation_time(each[:, f], 2).mean() for f in (0, 1)] for each in members]
        )
        drift = np.array([_unseen_drift(each[:, LOW_GAIN]) for each in members])
        on_outputs = bank.steady[..., :outputs]
        self._drift = (on_outputs * drift[:, None, None]) @ on_outputs.mT
        if regimes == 1:  # else the ends of a regime's samples are other seasons, which the slope errors cover
            self._drift += bank.fragility[..., None] * np.eye(outputs)

    def of(self, course: Course, raw: Course, without: slice = slice(0)) -> Array:
        """(regimes, outputs, outputs). `raw` is the same filter's unaveraged view, which lends its correlations."""
        filter_, eye = FILTER_OF_VIEW[course.index], np.eye(self._outputs)
        left_out = slice(without.start and without.start * course.stride, without.stop * course.stride)
        raw_moments = raw.moments(left_out)
        correlations, deviations = _split(raw_moments + self._rounding * eye)
        correlations += self._share(self._independent[:, filter_]) * (eye - correlations)
        scatter = correlations * deviations
        averaged = 1 if filter_ == LOW_GAIN else 1 / (2 * course.scale - 1)
        covariances = scatter
        if course.scale > 1:
            own, deviations = _split(course.moments(without) + averaged * self._rounding * eye)
            independent = np.minimum(self._counts.sum() / course.scale, self._counts / min(course.scale, 16))
            covariances = (own + self._share(independent) * (correlations - own)) * deviations
            lasting = 1 if len(scatter) > 1 else min(course.scale / c.LASTING_FROM, 1)
            covariances += (filter_ == LOW_GAIN) * lasting * c.LASTING_ERROR**2 * scatter
        signatures = self._bank.signatures[:, filter_]
        return np.asarray(
            covariances + self._drift[:, filter_] + averaged * c.TOLERANCE**2 * signatures @ signatures.mT
        )

    def _share(self, independent: Array) -> Array:
        return np.asarray((self._outputs / (self._outputs + independent))[:, None, None])


def _split(moments: Array) -> tuple[Array, Array]:
    deviations = np.sqrt(np.diagonal(moments, axis1=1, axis2=2))
    products = deviations[:, :, None] * deviations[:, None]
    return moments / products, products


def _unseen_drift(residuals: Array) -> Array:
    """Per output, the variance of the wander that a record of this length is too short to have shown."""
    from scipy import stats

    slow = smooth(residuals, 4, from_rest=True)
    lasting = np.maximum((slow[_LASTING_LAG:] * slow[:-_LASTING_LAG]).mean(axis=0), 0)
    freedom = np.maximum(len(slow) / correlation_time(slow) - _SPENT_FREEDOM, 1)
    growth = np.minimum(stats.t.isf(_DRIFT_CHANCE, freedom) / stats.norm.isf(_DRIFT_CHANCE), c.UNSEEN_DRIFT)
    return np.asarray((growth - 1) ** 2 * lasting)


def view_limits(
    course: Course, raw: Course, covariances: Covariances, bank: Bank, levels: Array, quiet: float
) -> Array:
    """(1 + 2 suspects,). `quiet` is the promised interval, in samples."""
    signatures = hypotheses(bank.signatures[:, FILTER_OF_VIEW[course.index]], levels)
    several = len(levels) > 1
    parts = []
    for fold in folds(course.weights.shape[1]):
        # Each fold is tested with the others' covariances, unless that could leave a regime without samples.
        tables = Whitened.of(covariances.of(course, raw, slice(0) if several else fold), signatures)
        evidence = weigh(course.sums[:, fold], course.weights[:, fold], course.usual_weight, tables)
        parts.append(evidence.tests() * np.sign(np.column_stack([np.ones(len(evidence.match)), evidence.match])))
    limits = _limits(np.vstack(parts), course, bank.steady.shape[2], quiet, several)
    # Whether an odd event of the record fell on one suspect's test or another's is chance.
    by_suspect = limits[1:].reshape(2, -1).max(axis=0)
    limits[1:] = np.tile(np.maximum(by_suspect, np.median(by_suspect)), 2)
    if several:
        limits *= c.NONLINEAR_MARGIN if course.scale < c.SLOW_SCALE else 1
        limits[0] *= c.NONLINEAR_MARGIN
    return limits


def _limits(tests: Array, course: Course, outputs: int, quiet: float, several: bool) -> Array:
    """`tests` is (steps, tests): the length of the whitened means, then each signed t."""
    from scipy import stats

    count = len(tests) * course.stride
    t_tests = tests.shape[1] - 1
    terms = np.r_[outputs, np.ones(t_tests)]
    energy = tests**2
    mean = np.maximum(energy.mean(axis=0), 1e-100)

    def quantile(chance: Array | float, freedom: Array | float) -> Array:
        return np.asarray(np.sqrt(terms * stats.f.isf(chance, terms, freedom)))

    memory = correlation_time(tests[:, 1:], 2)
    independent = len(tests) / np.r_[memory[:outputs].mean(), memory]
    freedom = np.maximum(np.minimum(independent, count / course.scale), 3) * terms**_POOLING
    # Half of the promise goes to the chi-squared tests and half to the suspects' tests, shared evenly.
    shared_among = np.r_[1, np.full(t_tests, t_tests / 2)]
    chance = np.minimum(course.scale**0.5 / (c.SAFETY * 2 * VIEWS * quiet * shared_among), 1e-3)
    # A peak that chance would give in one record of four is no sign of a heavy tail.
    seen = min(0.25 * course.scale**0.5 / count, 0.3)
    # A Student variable with n degrees of freedom has an excess kurtosis of 6 / (n - 4).
    # Two standard errors of it are let off.
    kurtosis = (energy**2).mean(axis=0) / mean**2 / (1 + 2 / terms)
    excess = np.maximum(kurtosis - 1 - 2 * np.sqrt(24 / independent) / 3, 0)
    heavy = 1 / (1 / freedom + 1 / (4 + 2 / np.maximum(excess, 1e-9)))
    by_peak = np.sqrt(energy.max(axis=0)) * np.minimum(quantile(chance, heavy) / quantile(seen, heavy), c.BEYOND_PEAK)
    by_spread = np.sqrt(mean / terms) * quantile(chance, freedom)
    least = gaussian = quantile(chance, 1e6)
    margin = 1.0
    if course.scale >= c.SLOW_SCALE:
        margin = (c.SLOW_MARGINS_SEVERAL if several else c.SLOW_MARGINS_ONE)[bool(course.scale > c.SLOW_SCALE)]
        least = np.full(len(terms), c.SLOW_LEAST) if several else gaussian
    return np.asarray(np.max([margin * np.sqrt(mean / terms) * gaussian, margin * least, by_spread, by_peak], axis=0))
