"""How much of each tag's changes the present and past of other tags explain.

One tag explains another when it predicts the other's changes beyond chance, over 3 to 48 samples, once trends are taken
out. Changes are compared because any two drifting levels look alike. A cause explains its effect better than the
reverse, since no future value is a regressor. All is worked out from one matrix of second moments.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent.diagnosis.fitting.regression import smooth
from agent.diagnosis.interface import Array, Mask

_LAGS = (1, 2, 5, 14)  # time constants in samples; 1 is the tag itself
_SPANS = (3, 12, 48)  # samples over which a change is taken
_FEWEST_SPANS = 100  # the longest span is used only if the record holds so many of it
_TREND = 8  # spans: what is slower, as the weather is, may be shared by tags that have nothing to do with each other
_OUTLYING = 3.0  # standard deviations of a change, beyond which its sample is down-weighted: start-ups are not linear
_PARENTS = 5
_RIDGE = 1e-3
_CHANCE = 0.01  # the probability of any false relation among all the tags
_WEAKEST = 0.02  # the least share of a tag's unexplained variance that counts as a relation


@dataclass(frozen=True, eq=False)
class Explainer:
    """Tags are numbered as the columns given to `of`."""

    moments: Array  # (tags, lags, tags, lags)
    chance: float  # a smaller share than this proves nothing

    @classmethod
    def of(cls, values: Array) -> "Explainer":
        """`values` is (samples, tags) on a regular grid, NaN where bad."""
        from scipy.stats import chi2

        index = np.arange(len(values))
        missing = np.isnan(values)
        tags = values.shape[1]
        filled = np.column_stack([np.interp(index, index[~np.isnan(x)], x[~np.isnan(x)]) for x in values.T])
        filled = (filled - filled.mean(axis=0)) / (filled.std(axis=0) + 1e-300)
        features = np.stack([smooth(filled, lag) for lag in _LAGS], axis=-1)
        moments = np.zeros((tags * len(_LAGS),) * 2)
        effective_samples = 0.0
        spans = _SPANS if len(values) >= _FEWEST_SPANS * _SPANS[-1] else _SPANS[:-1]
        for span in spans:
            means = smooth(features, span / 3)
            changes = (means[span:] - means[:-span]) * ~(missing[span:] | missing[:-span])[..., None]
            changes -= smooth(changes, _TREND * span, from_rest=True)
            largest = np.abs(changes[..., 0] / (changes[..., 0].std(axis=0) + 1e-12)).max(axis=1)
            changes /= np.maximum(largest / _OUTLYING, 1)[:, None, None] ** 2
            changes /= np.linalg.norm(changes[..., :1], axis=0) + 1e-12
            flat = changes.reshape(len(changes), -1)
            moments += flat.T @ flat / len(spans)
            effective_samples += (~missing).sum(axis=0).min() / span / len(spans)
        chance = chi2.isf(_CHANCE / tags**2, len(_LAGS)) / effective_samples
        return cls(moments.reshape(tags, len(_LAGS), tags, -1), max(-np.expm1(-chance), _WEAKEST))

    @property
    def left(self) -> Array:
        """By tag: the share of the variance of its changes that is not explained."""
        return np.asarray(np.diagonal(self.moments[:, 0, :, 0]) + _RIDGE)

    @cached_property
    def gains(self) -> Array:
        """(sources, tags): the share of what is left of each tag that each source would explain; 0 for chance."""
        own = np.einsum("iaib->iab", self.moments) + _RIDGE * np.eye(len(_LAGS))
        across = self.moments[..., 0]
        shares = (across * np.linalg.solve(own, across)).sum(axis=1) / self.left
        np.fill_diagonal(shares, 0)
        return np.asarray(shares * (shares > self.chance))

    @property
    def lead(self) -> Array:
        """(tags, tags): how much better each explains the other than the reverse."""
        return np.asarray(self.gains - self.gains.T)

    def among(self, tags: Sequence[int]) -> "Explainer":
        return Explainer(self.moments[list(tags)][:, :, list(tags)], self.chance)

    def given(self, tags: Iterable[int]) -> "Explainer":
        """What remains once these tags have explained what they can."""
        moments = self.moments
        for tag in tags:
            across = moments[tag].reshape(len(_LAGS), -1)
            weights = np.linalg.solve(moments[tag, :, tag] + _RIDGE * np.eye(len(_LAGS)), across)
            moments = moments - (across.T @ weights).reshape(moments.shape)
        return Explainer(moments, self.chance)

    def parents(self, tag: int, barred: Mask) -> dict[int, float]:
        """The tags that best explain `tag`, by forward selection, each with its share of what was then left."""
        own = np.einsum("iaib->iab", self.moments) + _RIDGE * np.eye(len(_LAGS))
        across = self.moments[:, :, tag, 0].copy()
        left = self.left[tag]
        factors = np.zeros((0, *across.shape))
        found: dict[int, float] = {}
        while len(found) < _PARENTS:
            shares = (across * np.linalg.solve(own, across[..., None])[..., 0]).sum(axis=1) / left
            shares[[tag, *found]] = shares[barred] = 0
            best = int(shares.argmax())
            if shares[best] <= self.chance:
                break
            found[best] = float(shares[best])
            left = left * (1 - shares[best])
            block = self.moments[best] - np.einsum("ka,kib->aib", factors[:, best], factors)
            whiten = np.linalg.inv(np.linalg.cholesky(own[best]))
            new = np.einsum("ca,aib->cib", whiten, block)
            across = across - np.einsum("c,cib->ib", whiten @ across[best], new)
            own = own - np.einsum("cia,cib->iab", new, new)
            factors = np.concatenate([factors, new])
            own[best] = np.eye(len(_LAGS))
        return found


def left_by(parents: Mapping[int, float]) -> float:
    """The share of a tag that these parents leave unexplained."""
    return math.prod(1 - share for share in parents.values())
