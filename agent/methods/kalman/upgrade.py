"""Makes a design from what a model file of an earlier version holds, without its training record.

Its filters and their covariances carry over, and no offset raises an alarm that is smaller than it had to be before.
"""

from dataclasses import dataclass, replace

import numpy as np

from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.screening import NEVER, TagStatistics
from agent.diagnosis.theory.normal_equations import diagonal
from agent.diagnosis.theory.residual_filter import PackedFilter
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import KalmanDesign, Ladder, Products, Regimes
from agent.methods.kalman.features import bank_of, fault_scales, rescaled, term_slopes, with_features, with_transients
from agent.methods.kalman.ladder import given_model_error, scales_up_to
from agent.methods.kalman.regimes import Mixture
from agent.methods.kalman.steps import detectable_steps, smallest_detectable

_SAMPLES = 2000  # that its regimes are taken to rest on
_ANY_CHANGE = 4.0  # the variance of a recent change, which no earlier version measured
_LIMIT = 6.0  # standard errors, as the earlier versions took their limits to be


@dataclass(frozen=True, eq=False)
class Released:
    """Tags include the declared faults. A view is the high-gain residual, and then the low-gain one at each scale."""

    roles: Roles
    faults: tuple[str, ...]
    tags: TagStatistics
    products: Products
    filters: tuple[PackedFilter, ...]  # by regime
    share: Array  # (regimes,)
    mean: Array  # (regimes, suspects)
    ranges: Array  # (regimes, suspects)
    scales: Array
    covariances: Array  # (views, regimes, outputs, outputs)
    limits: Array  # (views, 1 + suspects): on the whitened length, and on an offset on each suspect
    warm_up: int

    def __post_init__(self) -> None:
        sizes = 2 * len(self.roles.outputs), len(self.tags.scale) + len(self.products) + 1
        named = all(0 <= tag < len(self.roles.tags) for pair in self.products for tag in pair)
        if {(each.residuals, each.terms) for each in self.filters} != {sizes} or not named:
            raise ValueError("its filters do not match the tags; fit or calibrate again")
        positive = self.tags.scale, self.share, self.scales - 0.5, self.limits, np.linalg.eigvalsh(self.covariances)
        if not all((each > 0).all() for each in positive):
            raise ValueError("its scales, limits, weights and covariances must be positive; fit or calibrate again")


def upgraded(old: Released) -> KalmanDesign:
    tags, outputs, suspects = len(old.roles.tags), len(old.roles.outputs), len(old.tags.scale)
    whitenings = np.linalg.inv(np.linalg.cholesky(old.covariances[0])).astype(float)
    filters = [
        with_features(each.unpacked(), whitening, np.ones(tags, bool), relations_hold=True)
        for each, whitening in zip(old.filters, whitenings, strict=True)
    ]
    sizes = np.min([fault_scales(each, tags, suspects, outputs) for each in filters], axis=0)
    filters = [rescaled(each, sizes) for each in filters]
    slopes = [term_slopes(old.products, point, suspects) for point in old.mean]
    regimes = _regimes(
        old, np.array([each.steady_gain()[outputs:] @ own for each, own in zip(filters, slopes, strict=True)])
    )
    settling = np.full((int(np.clip(old.warm_up, 1, c.FILTER_MEMORY)), 2), _LIMIT)
    bank = replace(with_transients(bank_of(filters, old.products, outputs), regimes), settling=settling)
    ladder, slow = _ladder(old, regimes)
    # One regime's innovations say nothing while the plant is in another.
    limit = max(old.limits[0, 1:].max(), _LIMIT) if len(filters) == 1 else NEVER
    step_limits = np.full(c.WINDOW, limit)
    detectable = smallest_detectable(slow, detectable_steps(bank.step_responses, step_limits))
    faults = dict(zip(old.faults, (old.tags.scale * sizes)[tags:].tolist(), strict=True))
    return KalmanDesign(old.roles, faults, old.tags.first(tags), bank, regimes, ladder, step_limits, limit, detectable)


def _regimes(old: Released, signatures: Array) -> Regimes:
    """The context only chooses the regime, by the inputs' ranges."""
    tags, outputs = len(old.roles.tags), len(old.roles.outputs)
    mean = np.pad(old.mean[:, outputs:tags], ((0, 0), (0, tags + 2 * outputs)))
    variances = np.pad(np.maximum(old.ranges[:, outputs:tags] / 4, 0.1) ** 2, ((0, 0), (0, tags + 2 * outputs)))
    covariance = variances[..., None] * np.eye(mean.shape[1])
    covariance[:, -outputs:, -outputs:] = old.covariances[1]
    floor = np.repeat([1e-6, _ANY_CHANGE, 1e-9], [tags - outputs, outputs + tags, outputs])
    return Regimes(_SAMPLES * old.share, mean, covariance, signatures, floor)


def _ladder(old: Released, regimes: Regimes) -> tuple[Ladder, Array]:
    """Also gives each suspect's smallest error that it finds."""
    tags, outputs, share = len(old.roles.tags), len(old.roles.outputs), old.share / old.share.sum()
    lasting = regimes.signatures[:, -outputs:]
    as_offsets = np.linalg.pinv(lasting[..., :tags])
    model_error = np.tensordot(share, as_offsets @ old.covariances[-1] @ as_offsets.mT, 1)
    scales = scales_up_to(max(int(old.scales[-1]), c.LEAST_HORIZON))

    def by_rung(by_view: Array) -> Array:
        return np.array([np.interp(np.log(scales), np.log(old.scales), each) for each in by_view.T]).T

    information = np.einsum("k,koi,vkop,kpi->vi", share, lasting, np.linalg.inv(old.covariances[1:]), lasting)
    before = by_rung(old.limits[1:, 1:] / np.sqrt(information + 1e-9))
    checked = Mixture.alone(regimes).signatures[0, :, -outputs:]
    noise = c.NOISE_LEFT ** np.linspace(0, 1, c.RUNGS)[:, None, None]
    errors = (
        np.abs(diagonal(given_model_error(np.tensordot(share, checked.mT @ checked, 1), noise, model_error))) + 1e-9
    ) ** -0.5
    spreads = np.clip(before / (_LIMIT * errors), 1, 100)
    misfit_limits = np.log1p(by_rung(old.limits[1:, :1])[:, 0] ** 2 / outputs * np.geomspace(1, 0.25, c.RUNGS)).clip(
        min=2
    )
    ladder = Ladder(
        *(scales, (model_error + model_error.T) / 2, float(c.HORIZONS_MEASURED), 0.9),
        *(np.hstack([spreads, spreads[:, :tags]]), np.full(c.RUNGS, _LIMIT), misfit_limits),
        usual_errors=1.5 * (errors * spreads)[c.RUNGS // 2, :tags],
    )
    return ladder, ladder.detectable(errors * spreads)
