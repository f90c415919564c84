"""The designs of model files of versions 1 and 2. Field names are those formats', so none may change."""

from dataclasses import dataclass, replace

import numpy as np

from agent.diagnosis.arrays import require_shapes
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.model import SectionModel
from agent.diagnosis.screening import NormalReadings, TagStatistics
from agent.diagnosis.theory.residual_filter import PackedFilter
from agent.methods.kalman.design import Products
from agent.methods.kalman.upgrade import Released, upgraded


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
    """One regime. It had scales of 1, 4, 16 and 64 samples, for the high-gain filter and then the low-gain one."""

    roles: Roles
    faults: tuple[str, ...]
    habits: _Habits
    products: Products
    system: PackedFilter
    caution: _Caution
    tests: _Tests
    margins: _Margins

    def __post_init__(self) -> None:
        n, m = len(self.roles.tags) + len(self.faults), len(self.roles.outputs)
        require_shapes(self.habits, **dict.fromkeys(("centre", "scale", "low", "high", "roughness_limit"), (n,)))
        require_shapes(self.tests, whitening=(8, m, m), limits=(8, 1 + n))

    def added_to(self, model: SectionModel, method: str, fingerprint: str) -> SectionModel:
        """With the statistics for screening too, which version 1 kept only in the design."""
        old, whitening = self.habits, self.tests.whitening[[0, 4, 5, 6, 7], None]
        usual_jump = np.where(old.roughness_limit > 0, np.sqrt(np.abs(old.roughness_limit)) / 2, old.jump_limit)
        tags = TagStatistics(usual_jump=usual_jump, **vars(old))
        released = Released(
            *(self.roles, self.faults, tags, self.products, (self.system,)),
            share=np.ones(1),
            mean=np.zeros((1, len(old.scale))),
            ranges=(old.high - old.low)[None],
            scales=np.array([1.0, 4, 16, 64]),
            covariances=np.linalg.inv(whitening.mT @ whitening).astype(float),
            limits=self.tests.limits[[0, 4, 5, 6, 7]],
            warm_up=self.margins.warm_up,
        )
        readings = NormalReadings(self.roles.tags, tags.first(len(self.roles.tags)))
        return _with_design(replace(model, readings=readings), method, released, fingerprint)


@dataclass(frozen=True, eq=False)
class _Regimes:
    centre: Array
    spread: Array
    share: Array
    mean: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class _Bank:
    products: Products
    filters: tuple[PackedFilter, ...]
    signatures: Array
    steady: Array
    optimism: Array
    fragility: Array


@dataclass(frozen=True, eq=False)
class _Weighting:
    slopes: Array
    most_movement: Array
    roughness: Array
    warm_up: int
    start: Array
    decay: Array


@dataclass(frozen=True, eq=False)
class _Views:
    scales: Array
    covariances: Array
    usual_weight: Array
    limits: Array


@dataclass(frozen=True, eq=False)
class KalmanVersion2:
    """A pair of filters for each regime. Of its nine scales, the first three were the high-gain filter's."""

    roles: Roles
    faults: tuple[str, ...]
    tags: TagStatistics
    regimes: _Regimes
    bank: _Bank
    weighting: _Weighting
    views: _Views
    slope_errors: Array
    released_as: str = ""

    def __post_init__(self) -> None:
        n, m, k = len(self.roles.tags) + len(self.faults), len(self.roles.outputs), len(self.bank.filters)
        require_shapes(self.tags, **dict.fromkeys(("centre", "scale", "usual_jump"), (n,)))
        require_shapes(self.regimes, share=(k,), mean=(k, n), low=(k, n), high=(k, n))
        require_shapes(self.views, scales=(9,), covariances=(9, k, m, m), limits=(9, 1 + 2 * n))

    def added_to(self, model: SectionModel, method: str, fingerprint: str) -> SectionModel:
        kept = [0, *range(3, 9)]
        released = Released(
            *(self.roles, self.faults, self.tags, self.bank.products, self.bank.filters),
            share=self.regimes.share,
            mean=self.regimes.mean,
            ranges=self.regimes.high - self.regimes.low,
            scales=self.views.scales[3:],
            covariances=self.views.covariances[kept],
            limits=self.views.limits[kept, : 1 + len(self.tags.scale)],
            warm_up=self.weighting.warm_up,
        )
        return _with_design(model, method, released, fingerprint, self.released_as)


def _with_design(model: SectionModel, method: str, released: Released, *fingerprints: str) -> SectionModel:
    design = replace(upgraded(released), released_as=tuple(filter(None, fingerprints)))
    detectable = (design.detectable * design.scale)[: len(design.roles.tags)]
    return replace(
        model, detectable={**model.detectable, method: detectable}, designs={**model.designs, method: design}
    )
