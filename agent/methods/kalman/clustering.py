"""Finds a record's regimes, and how many of them are worth having."""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.fitting.regression import correlation_time, folds, smooth
from agent.diagnosis.fitting.training import Training
from agent.diagnosis.interface import Array
from agent.methods.kalman import constants as c
from agent.methods.kalman.regimes import Regimes, features, follow_movement, likeliest

_MOST_POINTS = 6000
_ROUNDS = 40

Mixture = tuple[Array, Array, Array]  # the centre, spread and share of `Regimes`


@dataclass(frozen=True, eq=False)
class Movement:
    """The inputs of a training record, as the monitor follows them."""

    movement: Array  # (samples, inputs)
    most: Array  # (inputs,)
    independent: Array  # (inputs,): how many independent values the record holds

    @classmethod
    def of(cls, training: Training, earlier_most: Array | None = None) -> "Movement":
        inputs, trusted = training.readings[:, len(training.roles.outputs) :], training.trusted
        departures = inputs[1:] - smooth(inputs, 1 / c.INPUT_SMOOTHING)[:-1]
        most = (departures[trusted[1:]] ** 2).max(axis=0, initial=0)
        measured = slice(len(training.roles.inputs))
        if earlier_most is not None:
            most[measured] = np.maximum(most[measured], earlier_most[measured])
        independent = trusted.sum() / correlation_time(inputs[trusted] - inputs[trusted].mean(axis=0))
        moving = np.ptp(inputs[trusted], axis=0) > 0
        return cls(follow_movement(inputs, inputs[0], 0 * most, most)[1], most, np.where(moving, independent, 1))


def find_regimes(training: Training, movement: Movement, errors: Array) -> tuple[Regimes, np.ndarray]:
    """The regimes, and each sample's. `errors` are the trusted samples' residuals under one model for them all."""
    outputs, trusted = len(training.roles.outputs), training.trusted
    seen = features(training.readings[:, outputs:], movement.movement)
    # A slow input would only cut the record into its seasons, and say nothing of later ones.
    seen[..., movement.independent < c.FEW_VALUES / 2] = 0
    most = min(c.REGIME_RESIDUALS // outputs, trusted.sum() // c.REGIME_SAMPLES) if seen.any() else 1
    to_beat = -np.inf
    for count in (each for each in c.REGIME_COUNTS if each <= max(most, 1)):
        mixture, labels = _cluster(seen, trusted, count)
        fit = _held_out_likelihood(training.readings[trusted, outputs:], errors, labels[trusted])
        if fit > to_beat:
            best = mixture, labels
            to_beat = fit + outputs * c.REGIME_GAIN[len(mixture[2]) > 1]
    return regimes_of(best[0], training, best[1]), best[1]


def regimes_of(mixture: Mixture, training: Training, labels: np.ndarray) -> Regimes:
    members = [training.readings[training.trusted & (labels == regime)] for regime in range(len(mixture[2]))]
    ends = np.array([np.quantile(each, [c.REGIME_TAIL, 1 - c.REGIME_TAIL], axis=0) for each in members])
    low, high = ends.swapaxes(0, 1)
    return Regimes(*mixture, np.array([each.mean(axis=0) for each in members]), low, high)


def label(mixture: Mixture, seen: Array) -> np.ndarray:
    """Each sample's regime, worked out in parts to bound the memory."""
    return np.concatenate([likeliest(*mixture, part) for part in np.array_split(seen, 1 + len(seen) // _MOST_POINTS)])


def _cluster(seen: Array, trusted: np.ndarray, count: int) -> tuple[Mixture, np.ndarray]:
    """Expectation maximisation, from halvings of the widest cluster. Regimes with too few samples are dropped."""
    points = seen[trusted][:: 1 + trusted.sum() // _MOST_POINTS]
    points = points.reshape(len(points), -1)
    blur = c.REGIME_BLUR * points.var(axis=0) + 1e-6 + 1e12 * (np.ptp(points, axis=0) == 0)
    labels = np.zeros(len(points), int)
    for new in range(1, count):
        clusters = [points[labels == each] / blur**0.5 for each in range(new)]
        centred = [each - each.sum(axis=0) / max(len(each), 1) for each in clusters]
        widest = int(np.argmax([np.sum(each**2) for each in centred]))
        axis = np.linalg.svd(centred[widest], full_matrices=False)[2][0]
        labels[np.flatnonzero(labels == widest)[centred[widest] @ axis > 0]] = new
    shares = np.eye(count)[labels]
    for _ in range(_ROUNDS if count > 1 else 1):
        sizes = shares.sum(axis=0) + 1e-9
        centre = shares.T @ points / sizes[:, None]
        variance = np.maximum(shares.T @ points**2 / sizes[:, None] - centre**2, 0) + blur
        logs = np.log(sizes) - ((points[:, None] - centre) ** 2 / variance + np.log(variance)).sum(axis=2) / 2
        shares = np.exp(logs - logs.max(axis=1, keepdims=True))
        shares /= shares.sum(axis=1, keepdims=True)
    shape = count, *seen.shape[1:]
    centre, spread, share = centre.reshape(shape), np.sqrt(variance).reshape(shape), sizes / sizes.sum()
    while True:
        labels = label((centre, spread, share), seen)
        counts = np.bincount(labels[trusted], minlength=len(share))
        if counts.min() >= c.REGIME_SAMPLES or len(counts) == 1:
            return (centre, spread, share / share.sum()), labels
        centre, spread, share = (np.delete(each, counts.argmin(), axis=0) for each in (centre, spread, share))


def _held_out_likelihood(inputs: Array, errors: Array, labels: np.ndarray) -> float:
    """Per sample, when each regime corrects the errors by its own regression and has its own covariance."""
    total, outputs = 0.0, errors.shape[1]
    terms = np.column_stack([inputs, np.ones(len(inputs))])
    for regime in range(labels.max() + 1):
        x, y = terms[labels == regime], errors[labels == regime]
        for fold in folds(len(x)):
            known, wanted = np.delete(x, fold, axis=0), np.delete(y, fold, axis=0)
            slopes = np.linalg.solve(known.T @ known + 1e-3 * len(known) * np.eye(x.shape[1]), known.T @ wanted)
            left = wanted - known @ slopes
            root = np.linalg.cholesky(left.T @ left / len(left) + c.TOLERANCE**2 * np.eye(outputs))
            distances = (np.linalg.solve(root, (y[fold] - x[fold] @ slopes).T) ** 2).sum(axis=0)
            # Student's tails, lest one odd stretch decide.
            total -= float(((8 + outputs) / 2 * np.log1p(distances / 8) + np.log(np.diagonal(root)).sum()).sum())
    return total / len(errors)
