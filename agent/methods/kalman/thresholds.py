"""Covariances and limits, all measured on residuals that the model had not seen.

Nothing here trusts a theoretical covariance. A limit starts from the largest value in the record and is carried
out to the promised false-alarm interval along a Student or Hotelling tail, whose degrees of freedom are the
independent samples behind it. So a short record, or a slow signal, gets a high limit.
"""

import numpy as np

from agent.diagnosis.fitting.regression import correlation_time, folds, smooth
from agent.diagnosis.fitting.training import Training
from agent.diagnosis.interface import Array
from agent.methods.kalman import statistics
from agent.methods.kalman.bank import Bank
from agent.methods.kalman.design import AVERAGING, FILTER_OF_VIEW, LOW_GAIN, SCALES, VIEWS, Tests, view
from agent.methods.kalman.signatures import steady_signatures, step_responses
from agent.methods.kalman.statistics import lengths

_PEAK_WITHIN = 100  # samples after a step
_MIN_DEVIATION = 1e-4  # of a tag's spread: no model is better than this
_MAX_DRIFT = 30.0  # times the wander seen in the record
_DRIFT_CHANCE = 1e-5
_LASTING_LAG = 8  # samples; what is still correlated after this long is wander, not noise
_SPENT_FREEDOM = 1.5  # on the mean, and on the shortening of a correlation time that is measured about it
_POOLING = 0.15  # in a sum of squares the errors of the variances cancel, but only a little on real plants
# Per scale. Averaging removes noise and leaves model error, which is worst at points that no record visited.
_SLOW_ERROR = (1.0, 1.05, 1.2, 1.4)
_MOVE_CAUTION = 2.0  # a record holds few large moves, and seldom the worst
_SAFETY = 3.0  # aiming at the promised rate itself would break the promise in one interval of four
_MAX_BEYOND_PEAK = 2.0


def design_tests(training: Training, bank: Bank, quiet_samples: float) -> Tests:
    """`quiet_samples` is the promised interval between false alarms."""
    tags, outputs = training.readings.shape[1], len(training.roles.outputs)
    views = _views(bank.residuals)
    activity, cap = _activity(training)
    slopes = np.array([_activity_slopes(views[:, index], activity[:, index]) for index in range(VIEWS)])
    views = views / np.sqrt(1 + np.einsum("vi,tvi->tv", slopes, activity))[..., None]

    steady = steady_signatures(bank.filter, tags)[:, :outputs]
    drift = np.einsum("vti,t,vtj->vij", steady, _unseen_drift(bank.residuals[:, LOW_GAIN]), steady)
    drift += bank.caution.fragility[FILTER_OF_VIEW, None] * np.eye(outputs)
    floor = np.maximum(training.resolution[:outputs] ** 2 / 12, _MIN_DEVIATION**2)
    floors = np.where((FILTER_OF_VIEW == LOW_GAIN)[:, None], floor, floor * (AVERAGING / (2 - AVERAGING))[:, None])
    covariances = _covariances(views, floors)
    whitening = _whiten(covariances + drift)

    responses, _ = step_responses(bank.filter, tags, _PEAK_WITHIN)
    peaks = lengths(responses @ whitening.swapaxes(1, 2)).argmax(axis=0)
    directions = np.take_along_axis(responses, peaks[None, ..., None], axis=0)[0]

    whitened, along = np.empty_like(views), np.empty((len(views), VIEWS, tags))
    for fold in folds(len(views)):
        others = _whiten(_covariances(np.delete(views, fold, axis=0), floors) + drift)
        whitened[fold] = statistics.apply(others, views[fold])
        along[fold] = statistics.apply(statistics.unit_directions(others, directions), whitened[fold])
    limits = _limits(whitened, along, quiet_samples)
    return Tests(whitening, directions, limits, _MOVE_CAUTION * slopes, cap, _whiten(covariances)[view(LOW_GAIN, 16)])


def _views(residuals: Array) -> Array:
    each = [
        smooth(residuals[:, filter_], 1 / rate, from_rest=True)
        for filter_, rate in zip(FILTER_OF_VIEW, AVERAGING, strict=True)
    ]
    return np.stack(each, axis=1)


def _activity(training: Training) -> tuple[Array, Array]:
    """Each input's movement as the monitor follows it, (trusted samples, views, inputs), and its largest value."""
    inputs = training.readings[:, len(training.roles.outputs) :]
    smoothed = smooth(inputs, 1 / statistics.INPUT_SMOOTHING)
    moves = np.vstack([inputs[:1] * 0, inputs[1:] - smoothed[:-1]]) ** 2
    cap = moves[training.trusted].max(axis=0, initial=0)
    moves = np.minimum(moves, cap)
    for index in range(1, len(moves)):
        np.maximum(moves[index], statistics.ACTIVITY_DECAY * moves[index - 1], out=moves[index])
    return np.stack([smooth(moves, 1 / rate)[training.trusted] for rate in AVERAGING], axis=1), cap


def _activity_slopes(residuals: Array, activity: Array) -> Array:
    """Fits variance = c (1 + slopes . activity) by maximum likelihood, and keeps it if the record bears it out."""
    from scipy.optimize import nnls

    covariance = residuals.T @ residuals / len(residuals) + _MIN_DEVIATION**2 * np.eye(residuals.shape[1])
    energy = lengths(residuals @ _whiten(covariance).T) ** 2 / residuals.shape[1] + 1e-9
    regressors = np.column_stack([np.ones(len(energy)), activity])
    variance = np.full(len(energy), energy.mean())
    for _ in range(4):
        weights = nnls(regressors / variance[:, None], energy / variance)[0]
        weights[0] = max(weights[0], 0.2 * energy.mean())
        variance = regressors @ weights
    gain = np.log(energy.mean()) + 1 - (np.log(variance) + energy / variance).mean()
    independent = len(energy) / correlation_time((energy - energy.mean())[:, None])[0]
    evidence = independent * gain * min(residuals.shape[1], 3)
    return np.asarray(weights[1:] / weights[0] * (evidence > np.log(independent) * np.count_nonzero(weights[1:])))


def _unseen_drift(residuals: Array) -> Array:
    """Per output, the variance of the wander that a record of this length is too short to have shown."""
    from scipy import stats

    slow = smooth(residuals, 4, from_rest=True)
    lasting = np.maximum((slow[_LASTING_LAG:] * slow[:-_LASTING_LAG]).mean(axis=0), 0)
    freedom = np.maximum(len(slow) / correlation_time(slow) - _SPENT_FREEDOM, 1)
    growth = np.minimum(stats.t.isf(_DRIFT_CHANCE, freedom) / stats.norm.isf(_DRIFT_CHANCE), _MAX_DRIFT)
    return np.asarray((growth - 1) ** 2 * lasting)


def _covariances(views: Array, floors: Array) -> Array:
    """Second moments, so a bias counts as noise. Slow views borrow correlations from the raw one."""
    count, outputs = len(views), views.shape[2]
    moments = np.moveaxis(views, 0, 2) @ np.moveaxis(views, 0, 1) / count
    variances = np.diagonal(moments, axis1=1, axis2=2)
    deviations = np.sqrt(np.maximum(variances, floors))
    correlations = moments / (deviations[:, :, None] * deviations[:, None, :])
    correlations[:, np.arange(outputs), np.arange(outputs)] = 1
    raw = slice(None, None, len(SCALES))
    independent = count * AVERAGING
    independent[raw] = count / np.array([correlation_time(each, 2).mean() for each in views[:, raw].swapaxes(0, 1)])
    share = (outputs / (outputs + independent))[:, None, None]
    correlations[raw] += share[raw] * (np.eye(outputs) - correlations[raw])
    correlations += share * (correlations[raw][FILTER_OF_VIEW] - correlations)
    return np.asarray(correlations * deviations[:, :, None] * deviations[:, None, :])


def _whiten(covariances: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariances)).astype(float)


def _limits(whitened: Array, along: Array, quiet_samples: float) -> Array:
    """Whitened views (samples, views, outputs) and their parts along each tag's direction, to (views, 1 + tags)."""
    from scipy import stats

    count, _, outputs = whitened.shape
    tags = along.shape[2]
    terms = np.r_[outputs, np.ones(tags)]
    energy = np.concatenate([lengths(whitened)[..., None], along], axis=2) ** 2
    mean = np.maximum(energy.mean(axis=0), 1e-100)

    def quantile(chance: Array, freedom: Array | float) -> Array:
        return np.asarray(np.sqrt(terms * stats.f.isf(chance, terms, freedom)))

    shares = (whitened**2).mean(axis=0) / mean[:, :1]
    memory = np.array(
        [np.r_[shares[v] @ correlation_time(whitened[:, v], 2), correlation_time(along[:, v], 2)] for v in range(VIEWS)]
    )
    independent = count / np.maximum(memory, 1)
    freedom = np.maximum(np.minimum(independent, count * AVERAGING[:, None]), 3)
    freedom *= terms**_POOLING
    # Half of the promise goes to the chi-squared tests and half to the tags' tests, shared evenly.
    tries = 2 * VIEWS * quiet_samples * np.sqrt(AVERAGING[:, None]) * np.r_[1, np.full(tags, tags)]
    chance = np.minimum(1 / (_SAFETY * tries), 1e-3)
    # A peak that chance would give in one record of four is no sign of a heavy tail.
    seen = np.minimum(0.25 / (count * np.sqrt(AVERAGING[:, None])), 0.3)
    peak = np.sqrt(energy.max(axis=0))

    # A Student variable with n degrees of freedom has an excess kurtosis of 6 / (n - 4).
    # Two standard errors of it are let off.
    kurtosis = (energy**2).mean(axis=0) / mean**2 / (1 + 2 / terms)
    excess = np.maximum(kurtosis - 1 - 2 * np.sqrt(24 / independent) / 3, 0)
    heavy = 1 / (1 / freedom + 1 / (4 + 2 / np.maximum(excess, 1e-9)))
    by_peak = peak * np.minimum(quantile(chance, heavy) / quantile(seen, heavy), _MAX_BEYOND_PEAK)
    by_spread = np.sqrt(mean / terms) * quantile(chance, freedom)
    least = np.tile(_SLOW_ERROR, 2)[:, None] * quantile(chance, 1e6)
    return np.asarray(np.max([least, by_spread, by_peak], axis=0))
