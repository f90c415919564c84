"""What commissioning works out for one section. Readings are standardised: z = (reading - centre) / scale.

Each regime has two constant-gain filters. The high-gain one sees a step at once and then absorbs it. The low-gain
one keeps seeing it, but carries all the model error. A view is one filter's residual, averaged over one time scale.
"""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agent.compiled import helper
from agent.diagnosis.arrays import require_shapes
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.screening import TagStatistics
from agent.diagnosis.theory.residual_filter import PackedFilter
from agent.methods.kalman.constants import FAST_SCALES, GAIN_RANGE, LIMIT_SIGMAS
from agent.methods.kalman.regimes import Regimes

HIGH_GAIN, LOW_GAIN = 0, 1
FILTER_OF_VIEW = np.repeat([HIGH_GAIN, LOW_GAIN], [len(FAST_SCALES), len(FAST_SCALES) + 3])
VIEWS = len(FILTER_OF_VIEW)
LOW_VIEWS = FILTER_OF_VIEW == LOW_GAIN
HIGH_1, HIGH_4, HIGH_16, LOW_1, LOW_4, LOW_16, LOW_64, LOW_SLOW, LOW_SLOWEST = range(VIEWS)


@dataclass(frozen=True, eq=False)
class Bank:
    """The filters, which all run all the time, so that a change of regime finds the next pair settled."""

    products: tuple[tuple[int, int], ...]  # of two tags, which drive the filters beside the tags themselves
    filters: tuple[PackedFilter, ...]  # by regime: the high-gain residuals, then the low-gain ones
    signatures: Array  # (regimes, 2, outputs, suspects): a unit step's largest effect (high gain) and its last (low)
    steady: Array  # (regimes, 2, outputs, suspects): its last effect on both
    optimism: Array  # (regimes, 2, outputs): out-of-fold over in-sample error, kept for later calibrations
    fragility: Array  # (regimes, 2, outputs): slow error variance where each end of the record was left out


@dataclass(frozen=True, eq=False)
class Weighting:
    """A sample's weight is 1 / (1 + slopes . movement + start decay^age). A rough residual lowers it further."""

    slopes: Array  # (regimes, 2, inputs)
    most_movement: Array  # (inputs,): as seen in training
    roughness: Array  # (regimes,): the usual whitened square of the low-gain residual's change in one sample
    warm_up: int  # samples after a start that have no weight at all
    start: Array  # (2,)
    decay: Array  # (2,)


@dataclass(frozen=True, eq=False)
class Views:
    """See `statistics` for the tests."""

    scales: Array  # (views,), in samples
    covariances: Array  # (views, regimes, outputs, outputs): of a regime's mean residual, out of fold
    usual_weight: Array  # (views, regimes): the weight that a regime has in a view while it matters
    limits: Array  # (views, 1 + 2 suspects): chi, then an offset on each suspect, then a gain error on each


class DesignArrays(NamedTuple):
    """What the kernels of a review need of a design."""

    signatures: Array
    steady: Array
    covariances: Array
    usual_weight: Array
    limits: Array
    information_factor: Array
    share: Array
    zero: Array  # (suspects,): centre over scale
    rms: Array  # (suspects,): of the readings in training, over scale
    levels: Array  # (regimes, suspects): of each regime's mean readings


@dataclass(frozen=True, eq=False)
class KalmanDesign:
    """Inputs include the declared faults."""

    roles: Roles
    faults: tuple[str, ...]  # the names of the declared ones
    tags: TagStatistics
    regimes: Regimes
    bank: Bank
    weighting: Weighting
    views: Views
    slope_errors: Array  # (regimes, 2, outputs, suspects): of a residual, per deviation that a tag is out of range
    released_as: str = ""  # for an upgraded design: the fingerprint that its saved state still carries

    def __post_init__(self) -> None:
        n, m, k = len(self.suspects), len(self.roles.outputs), len(self.bank.filters)
        numbers = [each.name for each in fields(self.tags) if each.name not in ("lively", "stale_limit")]
        require_shapes(self.tags, **dict.fromkeys(numbers, (n,)))
        require_shapes(self.regimes, centre=(k, 2, n - m), spread=(k, 2, n - m), share=(k,), mean=(k, n))
        require_shapes(self.regimes, low=(k, n), high=(k, n))
        require_shapes(self.bank, signatures=(k, 2, m, n), steady=(k, 2, m, n), optimism=(k, 2, m), fragility=(k, 2, m))
        require_shapes(self.weighting, slopes=(k, 2, n - m), most_movement=(n - m,), roughness=(k,))
        require_shapes(self.weighting, start=(2,), decay=(2,))
        require_shapes(self.views, scales=(VIEWS,), covariances=(VIEWS, k, m, m), usual_weight=(VIEWS, k))
        require_shapes(self.views, limits=(VIEWS, 1 + 2 * n))
        require_shapes(self, slope_errors=(k, 2, m, n))
        if {(each.residuals, each.terms) for each in self.bank.filters} != {(2 * m, n + len(self.bank.products) + 1)}:
            raise ValueError("`filters` does not match the tags; fit or calibrate again")
        if len(self.tags.lively) != n or not all(0 <= tag < n for pair in self.bank.products for tag in pair):
            raise ValueError("`lively` or `products` does not match the tags; fit or calibrate again")
        positive = [
            self.tags.scale,
            self.views.limits,
            self.views.usual_weight,
            self.regimes.spread,
            self.regimes.share,
            self.weighting.roughness,
            self.views.scales - 0.5,
            np.linalg.eigvalsh(self.views.covariances).astype(float),
        ]
        if not all((each > 0).all() for each in positive):
            raise ValueError("its scales, limits, weights and covariances must be positive; fit or calibrate again")

    @cached_property
    def suspects(self) -> tuple[str, ...]:
        return self.roles.tags + self.faults

    @cached_property
    def information_factor(self) -> Array:
        """(views,): the factor on a view's information at which its limits are LIMIT_SIGMAS standard errors."""
        return np.asarray((LIMIT_SIGMAS / self.views.limits[:, 1:].mean(axis=1)) ** 2)

    @cached_property
    def arrays(self) -> DesignArrays:
        bank, views, zero = self.bank, self.views, self.tags.centre / self.tags.scale
        arrays = DesignArrays(
            signatures=bank.signatures,
            steady=bank.steady,
            covariances=views.covariances,
            usual_weight=views.usual_weight,
            limits=views.limits,
            information_factor=self.information_factor,
            share=self.regimes.share,
            zero=zero,
            rms=np.hypot(1, zero),
            levels=levels(self.tags, self.regimes.mean),
        )
        return DesignArrays._make(np.ascontiguousarray(each, np.float64) for each in arrays)

    @property
    def shape(self) -> Hashable:
        return len(self.roles.outputs), len(self.roles.inputs), len(self.faults), len(self.bank.filters)


def levels(tags: TagStatistics, readings: Array) -> Array:
    """What a unit gain error adds to standardised readings: each reading over its root-mean-square in training."""
    zero = tags.centre / tags.scale
    return np.asarray((readings + zero) / np.hypot(1, zero))


@helper
def filter_of(view: int) -> int:
    return HIGH_GAIN if view < LOW_1 else LOW_GAIN


@helper
def is_possible_gain(size: float, rms: float) -> bool:
    """Whether a gain error is within GAIN_RANGE. Its `size` is the error at a reading of `rms`."""
    return (1 - 1 / GAIN_RANGE[0]) * rms < size < (1 - 1 / GAIN_RANGE[1]) * rms


DESIGN = KalmanDesign
