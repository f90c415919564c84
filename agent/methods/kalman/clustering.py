"""Sorts a record's features into regimes."""

import numpy as np

from agent.diagnosis.interface import Array, Counts, Mask
from agent.methods.kalman.design import Bank, Regimes
from agent.methods.kalman.features import term_slopes
from agent.methods.kalman.regimes import Mixture, moments, sums_of
from agent.methods.kalman.signals import Signals

_MOST_POINTS = 4000
_ROUNDS = 20


def cluster(features: Array, count: int, floor: Array) -> Counts:
    """Each sample's regime, by expectation maximisation from halvings of the widest cluster."""
    points = features[:: 1 + len(features) // _MOST_POINTS]
    labels = np.zeros(len(points), int)
    for new in range(1, count):
        clusters = [points[labels == each] for each in range(new)]
        centred = [each - each.sum(axis=0) / max(len(each), 1) for each in clusters]
        widest = int(np.argmax([np.sum(each**2) for each in centred]))
        axis = np.linalg.eigh(centred[widest].T @ centred[widest])[1][:, -1]
        labels[np.flatnonzero(labels == widest)[centred[widest] @ axis > 0]] = new
    shares = np.eye(count)[labels].T
    for _ in range(_ROUNDS if count > 1 else 1):
        mixture = Mixture.of(sums_of(points, shares)[None], np.zeros((len(floor), 0)), floor[None])
        shares = np.exp((costs := _costs(mixture, points)).min(axis=0) - costs)
        shares /= shares.sum(axis=0)
    parts = np.array_split(features, 1 + len(features) // _MOST_POINTS)
    labels = np.concatenate([_costs(mixture, part).argmin(axis=0) for part in parts])
    return np.unique(labels, return_inverse=True)[1]


def regimes_of(bank: Bank, signals: Signals, members: Mask, floor: Array, faint: Mask) -> Regimes:
    """`members` is (regimes, samples). The signatures are linearised at each regime's mean readings."""
    outputs, suspects = bank.step_responses.shape[1:]
    steady = [each.unpacked().steady_gain()[outputs:] for each in bank.filters]
    sums, signatures = [], []
    for regime, rows in enumerate(members):
        own = regime % len(steady)
        sums.append(sums_of(signals.features[0, rows, own], np.ones((1, rows.sum())))[0])
        point = signals.readings[0, rows].sum(axis=0) / max(rows.sum(), 1)
        signatures.append(steady[own] @ term_slopes(bank.products, point, suspects))
    count, mean, scatter = moments(np.array(sums))
    return Regimes(
        count,
        mean,
        scatter / count[:, None, None],
        np.array(signatures) * ~np.pad(faint, (0, suspects - len(faint))),
        floor,
    )


def _costs(mixture: Mixture, points: Array) -> Array:
    """(regimes, points): minus the logarithm of the likelihood."""
    whitened = (points - mixture.mean[0, :, None]) @ mixture.whitening[0].mT
    return np.asarray(mixture.cost[0, :, None] + (whitened**2).sum(axis=2) / 2)
