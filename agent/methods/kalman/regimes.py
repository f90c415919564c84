"""What one sample says of each suspect's error.

With y a sample's distance from its regime's mean and U the signatures, both whitened, and c the checked rows,

    gradient g = Uc' yc        information J = Uc' Uc        weight w = min(1, (d + TAILS) / (TAILS + y'y))^2

for d features. The regime and the weight are chosen as if any one suspect might be wrong, so that a fault cannot
choose the regime that excuses it.
"""

from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Counts, Mask
from agent.diagnosis.recurrences import any_tag
from agent.diagnosis.theory.normal_equations import TINY, diagonal, eliminate, project_out
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import Regimes


class Mixture(NamedTuple):
    """Regimes, ready for use. Arrays are (sections, regimes, ...)."""

    mean: Array  # (..., features)
    whitening: Array  # (..., features, features): lower triangular, so the last rows are given the context
    signatures: Array  # (..., features, suspects): whitened
    information: Array  # (..., suspects): of each alone
    cost: Array  # minus the logarithm of a regime's share and of its density's peak

    @classmethod
    def of(cls, sums: Array, signatures: Array, floor: Array) -> "Mixture":
        """Each regime has one more sample with the covariance of them all, lest a narrow one be singular."""
        count, mean, scatter = moments(sums)
        pooled = scatter.sum(axis=1, keepdims=True) / count.sum(axis=1)[:, None, None, None]
        covariance = (scatter + pooled) / (count + 1)[..., None, None] + floor[:, None, None] * np.eye(mean.shape[-1])
        root = np.linalg.cholesky(covariance)
        whitening = np.linalg.inv(root).astype(float)
        cost = np.log(diagonal(root)).sum(axis=-1) - np.log(count / count.sum(axis=1, keepdims=True))
        signatures = whitening @ signatures
        return cls(mean, whitening, signatures, (signatures**2).sum(axis=-2), cost)

    @classmethod
    def alone(cls, regimes: Regimes) -> "Mixture":
        """Of one section."""
        return cls.of(regimes.sums[None], regimes.signatures[None], regimes.floor[None])


class Evidence(NamedTuple):
    """Arrays are (sections, samples, ...)."""

    regime: Counts
    checked: Array  # (..., outputs, suspects + 1): [Uc, yc], less what the missing tags' errors could explain
    weight: Array
    distance: Array  # y'y
    misfit: Array  # the logarithm of what no one suspect explains, where the context is no excuse
    excess: Array  # (..., suspects): each reading less what all the others say of it
    worst: Mask  # (..., suspects): the one that was allowed to be wrong
    sensitivity: Array  # (..., suspects): the share of its information that the missing tags leave

    @property
    def system(self) -> Array:
        """(..., suspects, suspects + 1): [J, g]."""
        return self.checked[..., :-1].mT @ self.checked

    def true(self, readings: Array) -> Array:
        """With the one that was allowed to be wrong as the others give it."""
        return np.asarray(readings - (self.excess * self.worst)[..., : readings.shape[-1]])


def moments(sums: Array) -> tuple[Array, Array, Array]:
    """The count, mean and scatter about the mean, from `Regimes.sums`."""
    count = sums[..., -1, -1] + TINY
    mean = sums[..., -1, :-1] / count[..., None]
    return count, mean, sums[..., :-1, :-1] - sums[..., -1:, :-1] * mean[..., None]


def sums_of(features: Array, shares: Array) -> Array:
    """`Regimes.sums` of features (..., samples, features), with shares (..., regimes, samples)."""
    rows = np.concatenate([features, np.ones_like(features[..., :1])], axis=-1)[..., None, :, :]
    return np.asarray((rows.mT * shares[..., None, :]) @ rows)


def weigh(mixture: Mixture, features: Array, missing: Mask, still: Mask, outputs: int) -> Evidence:
    """`features` is (sections, samples, 1 or regimes, features). Any known errors have been taken off."""
    signatures, size = mixture.signatures, features.shape[-1]
    y = (features.swapaxes(1, 2) - mixture.mean[:, :, None]) @ mixture.whitening.mT
    y, gradient = y.swapaxes(1, 2), (y @ signatures).swapaxes(1, 2)  # (sections, samples, regimes, ...)
    distance = np.einsum("...i,...i->...", y, y)
    excess = gradient / _positive(mixture.information)[:, None]
    explained = gradient * excess
    if len((gaps := any_tag(missing).nonzero())[0]):
        free = np.pad(missing[gaps], ((0, 0), (0, signatures.shape[-1] - missing.shape[-1])))
        distance[gaps], excess[gaps], explained[gaps] = _with_gaps(signatures[gaps[0]], y[gaps], free)
    forgiven = np.maximum(distance - _largest(explained), 0)
    regime = (mixture.cost[:, None] + (size + c.TAILS) / 2 * np.log1p(forgiven / c.TAILS)).argmin(axis=2)

    chosen = np.arange(len(y))[:, None], np.arange(y.shape[1]), regime
    forgiven, explained = forgiven[chosen], explained[chosen]
    checked = np.concatenate([signatures[chosen[0], regime, -outputs:], y[(*chosen, np.s_[-outputs:], None)]], axis=3)
    left = usual = np.einsum("...ij,...ij->...j", checked, checked)
    if len(gaps[0]):
        checked[gaps] = project_out(checked[gaps], free)
        left = np.einsum("...ij,...ij->...j", checked, checked)
    gradient = np.einsum("...ij,...i->...j", checked, checked[..., -1])
    unexplained = np.maximum(left[..., -1] - _largest((gradient**2 / _positive(left))[..., :-1]), 0)
    excuse = np.maximum((c.TAILS + forgiven - unexplained) / (c.TAILS + size - outputs), 1)
    worst = explained.argmax(axis=2, keepdims=True) == np.arange(explained.shape[2])
    # A reading that has stuck lacks the others' changes too, which must not discount the evidence against it.
    stuck = np.einsum("...i,...i->...", explained[..., : still.shape[2]], worst[..., : still.shape[2]] & still)
    room = 1 + 2 * c.SIGNATURE_ERROR**2 * stuck / size
    weight = np.minimum(1, (size + c.TAILS) / (c.TAILS + forgiven / room)) ** 2
    misfit = np.log1p(unexplained / outputs / excuse)
    sensitivity = (left / (usual + TINY))[..., :-1]
    return Evidence(regime, checked, weight, distance[chosen], misfit, excess[chosen], worst, sensitivity)


def _with_gaps(signatures: Array, y: Array, free: Mask) -> tuple[Array, Array, Array]:
    """The distance, and each suspect's excess and what that explains, if the `free` ones may be anything."""
    columns = np.concatenate([signatures, y[..., None]], axis=-1)
    gram = columns.mT @ columns
    tracked = np.broadcast_to(-np.eye(*gram.shape[-2:])[:-1], gram[..., :-1, :].shape)  # ends as the estimates
    gram, solved = np.split(eliminate(np.concatenate([gram, tracked], axis=2), free), [gram.shape[2]], 2)
    gradient = gram[..., :-1, -1]
    excess = gradient / _positive(diagonal(gram)[..., :-1])
    return gram[..., -1, -1], np.where(free[:, None], solved[..., -1], excess), gradient * excess


def _largest(values: Array) -> Array:
    """Along the last axis, where NumPy is slow if that is short."""
    return np.asarray(values.reshape(-1, values.shape[-1]).T.copy().max(axis=0).reshape(values.shape[:-1]))


def _positive(information: Array) -> Array:
    """What an elimination has left of nothing is rounding, and must not divide."""
    return np.asarray(np.abs(information) + 1e-4)
