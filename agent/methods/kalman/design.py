"""What commissioning works out for one section. Readings are standardised: x = (reading - centre) / scale.

With f the suspects' errors (reading less truth), b a baseline and e the slow model error, in regime k

    z(t) = mean[k] + signatures[k] (f + b + e) + v(t),    v ~ Student(covariance[k]),    e ~ N(0, model_error)
    innovation(t) = sum over steps of step_responses[t - onset] size + white noise of unit variance

The features z are the context (the inputs, how far each output lags its steady state, and each tag's recent change)
and then one checked value for each output. Only the checked values are evidence, given the context.
"""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache

import numpy as np

from agent.diagnosis.arrays import require_shapes
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.screening import TagStatistics
from agent.diagnosis.theory.residual_filter import PackedFilter
from agent.methods.kalman import constants as c

Products = tuple[tuple[int, int], ...]
NINE_IN_TEN = 1.28  # standard errors
_FOUND_WITHIN = 100  # samples


@dataclass(frozen=True, eq=False)
class Bank:
    """The constant-gain filters. They give the whitened innovations, and then the features."""

    products: Products  # of two tags, which drive the filters beside the tags themselves
    filters: tuple[PackedFilter, ...]  # one for all regimes, or in an upgraded design one for each
    settling: Array  # (ages, 2): the variance that a start adds to innovations and checked values, over the usual
    step_responses: Array  # (ages, outputs, suspects): of the innovations
    transients: Array  # (suspects,): the samples that the features take to follow a step

    @cached_property
    def warm_up(self) -> int:
        """The samples after a start until an error of twice the usual size can be seen."""
        return max(int((self.settling > 3).any(axis=1).sum()), 1)


@dataclass(frozen=True, eq=False)
class Regimes:
    """A mixture over the features."""

    count: Array  # (regimes,): of samples
    mean: Array  # (regimes, features)
    covariance: Array  # (regimes, features, features)
    signatures: Array  # (regimes, features, suspects): what a lasting unit error adds
    floor: Array  # (features,): variances that are added, for rounding

    @property
    def sums(self) -> Array:
        """(regimes, features + 1, features + 1): of [z, 1] [z, 1]' over the samples."""
        mean = np.column_stack([self.mean, np.ones(len(self.mean))])
        moments = mean[:, None] * mean[..., None]
        moments[:, :-1, :-1] += self.covariance
        return np.asarray(self.count[:, None, None] * moments)


@dataclass(frozen=True, eq=False)
class Ladder:
    """The time scales, and what they showed on running that the model had not seen.

    The hypotheses are an offset on each suspect, and then a gain error on each tag.
    """

    scales: Array  # (rungs,), in samples; the last is the horizon
    model_error: Array  # (tags, tags): the covariance of the slow model error, as offsets
    horizons: float  # how many that was measured on
    usual_weight: float  # of a sample
    spreads: Array  # (rungs, hypotheses): measured over theoretical standard errors
    limits: Array  # (rungs,), in standard errors
    misfit_limits: Array  # (rungs,)
    usual_errors: Array  # (tags,): standard errors on the middle rung, that nine looks in ten stay under

    def detectable(self, errors: Array) -> Array:
        """The smallest error that is found soon, nine times in ten, from the standard `errors` on each rung."""
        reached = 1 - (1 - 1 / self.scales) ** _FOUND_WITHIN
        return np.asarray((((self.limits * c.NO_TOLERANCE + NINE_IN_TEN) / reached)[:, None] * errors).min(axis=0))


@dataclass(frozen=True, eq=False)
class KalmanDesign:
    """The suspects are the tags, and then the declared faults."""

    roles: Roles
    faults: dict[str, float]  # the declared ones, each with the size that counts as one deviation
    tags: TagStatistics
    bank: Bank
    regimes: Regimes
    ladder: Ladder
    step_limits: Array  # (ages,), in standard errors
    noise_limit: float  # on an innovation's recent mean square
    detectable: Array  # (suspects,), in deviations; inf for one that nothing checks
    released_as: tuple[str, ...] = ()  # for an upgraded design: the fingerprints that its saved state may carry

    def __post_init__(self) -> None:
        m, n, s = len(self.roles.outputs), len(self.roles.tags), len(self.suspects)
        k, d, rungs = len(self.regimes.count), 2 * n + m, c.RUNGS
        numbers = [each.name for each in fields(self.tags) if each.name not in ("lively", "stale_limit")]
        require_shapes(self.tags, **dict.fromkeys(numbers, (n,)))
        require_shapes(self.bank, settling=(max(len(self.bank.settling), 1), 2))
        require_shapes(self.bank, step_responses=(c.WINDOW, m, s), transients=(s,))
        require_shapes(self, step_limits=(c.WINDOW,))
        require_shapes(self.regimes, count=(k,), mean=(k, d), covariance=(k, d, d), signatures=(k, d, s), floor=(d,))
        require_shapes(self.ladder, scales=(rungs,), model_error=(n, n), spreads=(rungs, s + n))
        require_shapes(self.ladder, limits=(rungs,), misfit_limits=(rungs,), usual_errors=(n,))
        sizes = {(each.residuals, each.terms) for each in self.bank.filters}
        if sizes != {(m + d, s + len(self.bank.products) + 1)} or len(self.bank.filters) not in (1, k):
            raise ValueError("`filters` does not match the tags; fit or calibrate again")
        named = all(0 <= tag < n for pair in self.bank.products for tag in pair)
        if len(self.tags.lively) != n or self.detectable.shape != (s,) or not named:
            raise ValueError("`lively`, `detectable` or `products` does not match the tags; fit or calibrate again")
        positive = np.concatenate([self.scale, self.detectable, self.step_limits, [self.noise_limit]])
        if not ((positive > 0).all() and _is_positive(self.bank, self.regimes, self.ladder)):
            raise ValueError("its scales, limits, weights and covariances must be positive; fit or calibrate again")

    @cached_property
    def suspects(self) -> tuple[str, ...]:
        return (*self.roles.tags, *self.faults)

    @cached_property
    def scale(self) -> Array:
        """(suspects,): one deviation, in each one's unit."""
        return np.array([*self.tags.scale, *self.faults.values()])

    @property
    def shape(self) -> Hashable:
        sizes = len(self.bank.filters), len(self.roles.inputs)
        return *sizes, self.bank.step_responses.shape, self.regimes.signatures.shape


@lru_cache(maxsize=8)  # identical units share these
def _is_positive(bank: Bank, regimes: Regimes, ladder: Ladder) -> bool:
    positive: list[Array | float] = [bank.settling + 1e-9, regimes.count, regimes.floor, ladder.scales - 0.999]
    positive += [ladder.horizons, ladder.usual_weight, ladder.spreads, ladder.limits, ladder.misfit_limits]
    model_error = ladder.model_error + 1e-9 * np.eye(len(ladder.model_error))
    positive += [
        np.linalg.eigvalsh(each).astype(float) for each in (model_error, regimes.covariance + np.diag(regimes.floor))
    ]
    return bool((np.concatenate([ladder.usual_errors, *map(np.ravel, positive)]) > 0).all())


DESIGN = KalmanDesign
