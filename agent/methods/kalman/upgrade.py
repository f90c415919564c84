"""The design of a version 1 model file, which becomes a bank of one regime. Its field names are that format's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agent.diagnosis.arrays import require_shapes
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.model import SectionModel
from agent.diagnosis.screening import NormalReadings, TagStatistics
from agent.diagnosis.theory.residual_filter import PackedFilter
from agent.methods.kalman.allowances import smallest_detectable
from agent.methods.kalman.constants import FAST_SCALES, FEW_VALUES, SLOW_SCALE
from agent.methods.kalman.design import LOW_GAIN, VIEWS, Bank, KalmanDesign, Views, Weighting
from agent.methods.kalman.extrapolation import slope_errors
from agent.methods.kalman.regimes import Regimes
from agent.methods.kalman.signatures import fault_scales, rescaled

_OLD_VIEWS = [0, 1, 2, 4, 5, 6, 7, 7, 7]  # version 1 had scales of 1, 4, 16 and 64 samples for each filter
_NEVER_ROUGH = 1e12


@dataclass(frozen=True, eq=False)
class _Habits:
    centre: Array
    scale: Array
    low: Array
    high: Array
    steady_limit: Array
    jump_limit: Array
    roughness_limit: Array
    lively: tuple[bool, ...]
    stale_limit: int | None


@dataclass(frozen=True, eq=False)
class _Caution:
    optimism: Array
    fragility: Array


@dataclass(frozen=True, eq=False)
class _Tests:
    whitening: Array
    directions: Array
    limits: Array
    activity_slopes: Array
    activity_cap: Array
    level_whitening: Array


@dataclass(frozen=True, eq=False)
class _Margins:
    warm_up: int
    start_allowance: Array
    decay: Array
    loss: Array


@dataclass(frozen=True, eq=False)
class KalmanVersion1:
    """Its filters, covariances and limits carry over unchanged."""

    roles: Roles
    faults: tuple[str, ...]
    habits: _Habits
    products: tuple[tuple[int, int], ...]
    system: PackedFilter
    caution: _Caution
    tests: _Tests
    margins: _Margins

    def __post_init__(self) -> None:
        n, m = len(self.roles.tags) + len(self.faults), len(self.roles.outputs)
        require_shapes(self.habits, **dict.fromkeys(("centre", "scale", "low", "high", "roughness_limit"), (n,)))
        require_shapes(self.tests, whitening=(8, m, m), directions=(8, n, m), limits=(8, 1 + n))
        require_shapes(self.tests, activity_slopes=(8, n - m))
        require_shapes(self.margins, start_allowance=(8,), decay=(8,))
        if (self.system.residuals, self.system.terms) != (2 * m, n + len(self.products) + 1):
            raise ValueError("`system` does not match the tags; fit or calibrate again")

    def upgraded(self, fingerprint: str) -> KalmanDesign:
        old, tests = self.habits, self.tests
        n, m = tests.directions.shape[1:]
        usual_jump = np.where(old.roughness_limit > 0, np.sqrt(old.roughness_limit) / 2, old.jump_limit)
        scales = fault_scales([self.system.unpacked()], len(self.roles.tags), n)
        tags = TagStatistics(usual_jump=usual_jump, **vars(replace(old, scale=old.scale * scales)))
        filter_ = rescaled(self.system.unpacked(), scales)
        everywhere = np.ones((1, 2, n - m))
        regimes = Regimes(0 * everywhere, everywhere, np.ones(1), np.zeros((1, n)), old.low[None], old.high[None])
        steady = filter_.steady_gain()[:, :n].reshape(1, 2, m, n)
        signatures = np.array([[tests.directions[0].T * scales, steady[0, LOW_GAIN]]])
        caution = self.caution.optimism[None], self.caution.fragility[None]
        bank = Bank(self.products, (PackedFilter.of(filter_),), signatures, steady, *caution)
        whitening, limits = tests.whitening[_OLD_VIEWS, None], tests.limits[_OLD_VIEWS]
        views = Views(
            scales=np.array([*FAST_SCALES, *FAST_SCALES, *[SLOW_SCALE] * 3], float),
            covariances=np.linalg.inv(whitening.mT @ whitening).astype(float),
            usual_weight=np.ones((VIEWS, 1)),
            limits=np.hstack([limits, limits[:, 1:]]),
        )
        errors = slope_errors(tags, regimes, bank, views, np.full(n - m, 2.0 * FEW_VALUES))
        errors[..., len(self.roles.tags) :] = 0
        return KalmanDesign(self.roles, self.faults, tags, regimes, bank, self._weighting(), views, errors, fingerprint)

    def added_to(self, model: SectionModel, method: str, fingerprint: str) -> SectionModel:
        """With what a model file now keeps beside a design."""
        design, count = self.upgraded(fingerprint), len(self.roles.tags)
        own: dict[str, Any] = {name: each[:count] for name, each in vars(design.tags).items() if name != "stale_limit"}
        return replace(
            model,
            readings=NormalReadings(self.roles.tags, replace(design.tags, **own)),
            detectable={**model.detectable, method: smallest_detectable(design)[:count]},
            designs={**model.designs, method: design},
        )

    def _weighting(self) -> Weighting:
        """Version 1's wider limits become lower weights: one of 1 / (1 + 2 s) multiplies a view's variance by 1 + s."""
        margins, slopes = self.margins, self.tests.activity_slopes
        by_filter = slopes.reshape(2, 4, slopes.shape[1])[:, :2].max(axis=1)
        widening = ((1 + margins.start_allowance / self.tests.limits[:, 0]) ** 2 - 1).reshape(2, 4).max(axis=1)
        decay = np.maximum(margins.decay.reshape(2, 4)[:, :3].max(axis=1), 0.5)
        start = 2 * widening / decay**margins.warm_up
        return Weighting(
            2 * by_filter[None], self.tests.activity_cap, np.array([_NEVER_ROUGH]), margins.warm_up, start, decay
        )
