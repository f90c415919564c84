"""Which tags move together, and which moves first.

r_ij(k) = corr(d_i(t), d_j(t + k)), where d is the change from one block mean to the next, for several block lengths.
Changes are compared because any two drifting levels look alike. A correlation counts only if chance cannot explain
it, by Bartlett's variance sum_k rho_i(k) rho_j(k) / n, which also discounts a cycle that two tags share.
"""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.fitting.regression import smooth
from agent.diagnosis.interface import Array

_BLOCKS = (1, 2, 4, 8, 16, 32, 64)  # samples
_LAGS = 4  # blocks
_SMOOTHING = (1, 2, 4, 8, 16, 32)  # time constants in samples; 1 is the tag itself
_FEWEST_BLOCKS = 60
_WEAKEST = 0.3
_CHANCE = 0.01  # of one false relation in the whole record, if the changes were Gaussian
_CLEAR = 3.0  # standard errors, for saying which tag moves first


@dataclass(frozen=True, eq=False)
class Relations:
    strength: Array  # (tags, tags), symmetric: the largest |r|, or 0 where unrelated
    lead: Array  # (tags, tags), antisymmetric: positive where the row's tag clearly moves first


def relate(values: Array) -> Relations:
    """`values` is (samples, tags) on a regular grid, NaN where bad."""
    tags = values.shape[1]
    trials = tags**2 * len(_BLOCKS) * (2 * _LAGS + 1) / 2
    needed = np.sqrt(2 * np.log(max(trials, 1) / _CHANCE))
    strength, lead = np.zeros((tags, tags)), np.zeros((tags, tags))
    for block in _BLOCKS:
        if len(values) // block < _FEWEST_BLOCKS:
            break
        changes, present = _changes(values, block)
        independent = present.T @ present / _redundancy(changes)
        root = np.sqrt(np.maximum(independent - 3, 0))
        together = np.abs(_correlation(changes, present, 0))
        ahead = np.max([np.abs(_correlation(changes, present, lag)) for lag in range(1, _LAGS + 1)], axis=0)
        best = np.maximum(together, np.maximum(ahead, ahead.T))
        related = (best > _WEAKEST) & (np.arctanh(best) * root > needed)
        strength = np.maximum(strength, best * related)
        gap = ahead - ahead.T
        clear = related & (np.abs(gap) * root > _CLEAR * np.sqrt(2)) & (np.abs(gap) > 0.2 * best)
        lead = np.where(clear & (np.abs(gap) > np.abs(lead)), gap, lead)
    np.fill_diagonal(strength, 0)
    return Relations(strength, lead)


def unexplained(values: Array) -> Array:
    """Each tag less what the other tags' past and present explain, which uncovers its weaker drivers.

    The weights are fitted to changes, so that a slow driver that is missing does not bend them.
    """
    index = np.arange(len(values))
    filled = np.column_stack([np.interp(index, index[~np.isnan(x)], x[~np.isnan(x)]) for x in values.T])
    filled = (filled - filled.mean(axis=0)) / filled.std(axis=0)
    features = np.hstack([smooth(filled, lag) for lag in _SMOOTHING])
    changes = features[_LAGS:] - features[:-_LAGS]
    products = changes.T @ changes
    tags = values.shape[1]
    left = np.empty_like(filled)
    for tag in range(tags):
        others = np.arange(len(products)) % tags != tag
        gram = products[np.ix_(others, others)]
        weights = np.linalg.solve(gram + 1e-3 * np.diag(np.diag(gram) + 1e-9), products[others, tag])
        left[:, tag] = filled[:, tag] - features[:, others] @ weights
    return np.where(np.isnan(values).any(axis=1, keepdims=True), np.nan, left)


def _changes(values: Array, block: int) -> tuple[Array, Array]:
    """Standardised changes, 0 where unknown; and 1 where they are known."""
    blocks = values[: len(values) // block * block].reshape(-1, block, values.shape[1])
    counts = (~np.isnan(blocks)).sum(axis=1)
    changes = np.diff(np.nansum(blocks, axis=1) / np.where(counts > block / 2, counts, np.nan), axis=0)
    present = ~np.isnan(changes)
    for column, known in zip(changes.T, present.T, strict=True):
        seen = column[known]
        column[:] = 0
        if len(seen) and np.ptp(seen) > 0:
            seen -= np.median(seen)
            limit = np.quantile(np.abs(seen[seen != 0]), 0.98)  # one jump that many tags share proves little
            seen = np.clip(seen / limit, -1, 1)
            column[known] = (seen - seen.mean()) / max(seen.std(), 1e-12)
    return changes, present.astype(float)


def _correlation(changes: Array, present: Array, lag: int) -> Array:
    early, late = slice(len(changes) - lag), slice(lag, None)
    energy = (changes[early].T ** 2 @ present[late]) * (present[early].T @ changes[late] ** 2)
    return np.asarray(np.clip(changes[early].T @ changes[late] / np.sqrt(np.maximum(energy, 1e-12)), -0.9999, 0.9999))


def _redundancy(changes: Array) -> Array:
    """For each pair, how many changes are worth one independent change."""
    spectrum = np.abs(np.fft.rfft(changes, 2 * len(changes), axis=0)) ** 2
    covariances = np.fft.irfft(spectrum, axis=0)[: len(changes) // 4]
    rho = covariances[1:] / np.maximum(covariances[0], 1e-12)
    return np.asarray(np.maximum(1 + 2 * rho.T @ rho, 1))
