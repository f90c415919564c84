"""Measures what moving inputs, rough residuals and a fresh start do to the error."""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.fitting.regression import correlation_time, smooth
from agent.diagnosis.fitting.training import Training
from agent.diagnosis.interface import Array
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import HIGH_GAIN, LOW_GAIN, Bank
from agent.methods.kalman.filter_array import residuals_of, terms_of

_STARTS, _HORIZON = 32, 200
_DECAYS = 1 - 1 / np.array([2, 4, 8, 16, 32, 64])


@dataclass(frozen=True, eq=False)
class Residuals:
    """The trusted samples of a record, each in its own regime."""

    values: Array  # (samples, 2, outputs), out of fold
    regime: np.ndarray  # (samples,)


def movement_slopes(residuals: Array, movement: Array) -> Array:
    """Fits variance = c (1 + slopes . movement) by maximum likelihood, and keeps it if the record bears it out."""
    from scipy.optimize import nnls

    covariance = residuals.T @ residuals / len(residuals) + 1e-8 * np.eye(residuals.shape[1])
    energy = (residuals * np.linalg.solve(covariance, residuals.T).T).mean(axis=1) + 1e-9
    regressors = np.column_stack([np.ones(len(energy)), movement])
    variance = np.full(len(energy), energy.mean())
    for _ in range(4):
        weights = nnls(regressors / variance[:, None], energy / variance)[0]
        weights[0] = max(weights[0], 0.2 * energy.mean())
        variance = regressors @ weights
    gain = np.log(energy.mean()) + 1 - (np.log(variance) + energy / variance).mean()
    independent = len(energy) / correlation_time((energy - energy.mean())[:, None])[0]
    evidence = independent * gain * min(residuals.shape[1], 3)
    return np.asarray(weights[1:] / weights[0] * (evidence > np.log(independent) * np.count_nonzero(weights[1:])))


def roughness(residuals: Residuals, whitening: Array) -> tuple[Array, Array]:
    """Each regime's usual roughness, and each sample's factor on its low-gain weight. `whitening` is by regime."""
    changes = np.diff(residuals.values[:, LOW_GAIN], axis=0, prepend=residuals.values[:1, LOW_GAIN])
    energy = ((whitening[residuals.regime] @ changes[..., None]) ** 2).sum(axis=(1, 2))
    counts = np.bincount(residuals.regime, minlength=len(whitening))
    usual = np.bincount(residuals.regime, energy, len(whitening)) / np.maximum(counts, 1) + 1e-3
    course = smooth(np.minimum(energy / usual[residuals.regime], c.ROUGHNESS_CAP), 2, from_rest=True)
    return usual, 1 / (1 + c.ROUGHNESS_WEIGHT * course)


def rehearse_starts(training: Training, bank: Bank, labels: np.ndarray, whitening: Array) -> tuple[int, Array, Array]:
    """A start takes the plant to be settled. The variance of what that gets wrong dies away, under an envelope a d^k.

    Gives the warm-up, and a and d for each filter. `whitening` is (2, regimes, outputs, outputs).
    """
    trusted = np.flatnonzero(training.trusted)
    starts = trusted[np.linspace(0, len(trusted) - 1, _STARTS).astype(int)]
    times = np.clip(starts + np.arange(-_HORIZON, _HORIZON)[:, None], 0, len(labels) - 1)
    # The first half of the copies run up to each start. The others rest on its readings.
    copies = training.readings[np.hstack([times, np.maximum(times, starts)])]
    terms = terms_of(copies, bank.products, training.statistics)
    residuals = residuals_of(bank.filters, terms)[_HORIZON:]
    regime = labels[times[_HORIZON:]]
    errors = (residuals[:, _STARTS:] - residuals[:, :_STARTS])[np.arange(_HORIZON)[:, None], np.arange(_STARTS), regime]
    worst = ((whitening.swapaxes(0, 1)[regime] @ errors[..., None]) ** 2).sum(axis=(3, 4)).max(axis=1)
    warm_up = int(np.clip(np.flatnonzero(worst[:, HIGH_GAIN] > 1).max(initial=0) + 1, *c.WARM_UP))
    # An error well inside the noise needs no cover, and would stretch the envelope.
    uncovered = np.maximum(worst[warm_up:] - 0.1, 0)[..., None]
    heights = (uncovered / _DECAYS ** np.arange(warm_up + 1, _HORIZON + 1)[:, None, None]).max(axis=0)
    tightest = (heights * _DECAYS**warm_up / (1 - _DECAYS)).argmin(axis=1)
    return warm_up, heights[np.arange(2), tightest], _DECAYS[tightest]
