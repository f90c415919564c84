"""`calibrate` on a fitted design: its filters stay, and each regime that the record visits gets a new baseline."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.ndimage import median_filter

from agent.diagnosis.fitting import declared
from agent.diagnosis.fitting.regression import folds
from agent.diagnosis.fitting.training import MIN_SAMPLES, Training
from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.model import SectionModel
from agent.diagnosis.theory.residual_filter import PackedFilter
from agent.methods.kalman.bank import FilterPair, FittedBank
from agent.methods.kalman.clustering import Movement, label, regimes_of
from agent.methods.kalman.constants import LEVEL_SAMPLES, SAME_LEVEL
from agent.methods.kalman.design import LOW_GAIN, KalmanDesign
from agent.methods.kalman.filter_array import residuals_of, terms_of
from agent.methods.kalman.regimes import features

_Part = TypeVar("_Part")


def rebased(
    earlier: KalmanDesign, model: SectionModel, training: Training, movement: Movement, *, at_end: bool = False
) -> tuple[FittedBank, Mask, Training]:
    """The bank of the visited regimes, a mask of those regimes, and the training with only their samples trusted.

    With `at_end`, the baseline is the level at which the record ends, and shifts of level are not counted as noise.
    """
    old, outputs, tags = earlier.regimes, len(model.roles.outputs), len(model.roles.tags)

    def resized(array: Array, fill: float) -> Array:
        """With a column for each fault that is now declared."""
        padding = [(0, 0)] * (array.ndim - 1) + [(0, len(model.faults))]
        return np.pad(array[..., : tags - outputs], padding, constant_values=fill)

    mixture = resized(old.centre, 0), resized(old.spread, 1e6), old.share
    labels = label(mixture, features(training.readings[:, outputs:], movement.movement))
    counts = np.bincount(labels[training.trusted], minlength=len(old.share))
    visited = (counts >= MIN_SAMPLES) | (counts == counts.max())
    if counts.max() < MIN_SAMPLES / 2 or (not visited.all() and earlier.suspects != model.suspects):
        raise ValueError(
            f"The record has enough samples of only {(counts >= MIN_SAMPLES).sum()} of the model's {len(visited)} "
            "operating regimes. Give a longer one, or fit again."
        )
    training = replace(training, trusted=training.trusted & visited[labels])
    labels = np.maximum(np.cumsum(visited)[labels] - 1, 0)
    regimes = regimes_of((mixture[0][visited], mixture[1][visited], old.share[visited]), training, labels)
    low, high = (np.pad(each[visited, :tags], ((0, 0), (0, len(model.faults)))) for each in (old.low, old.high))
    regimes = replace(regimes, low=np.minimum(regimes.low, low), high=np.maximum(regimes.high, high))

    filters = [
        declared.without_effects(earlier.bank.filters[regime].unpacked(), tags, len(earlier.faults), len(model.faults))
        for regime in np.flatnonzero(visited)
    ]
    errors = _residuals([PackedFilter.of(each) for each in filters], earlier, training, labels)
    pairs = []
    for regime, (filter_, optimism) in enumerate(zip(filters, earlier.bank.optimism[visited], strict=True)):
        own = errors[training.trusted & (labels == regime)]
        baseline, left_out = (_last_level if at_end else _mean_level)(own)
        feed = filter_.feed.copy()
        feed[:, -1] -= baseline.ravel()
        moved = replace(filter_, feed=feed)
        moved = declared.with_tag_effects(moved, training, model.faults, model.period_s) if model.faults else moved
        # The record may be the one that the filters were fitted on, hence the optimism.
        pairs.append(FilterPair(moved, left_out * optimism, optimism, earlier.bank.fragility[visited][regime]))
    return FittedBank(regimes, labels, earlier.bank.products, pairs), visited, training


def _mean_level(errors: Array) -> tuple[Array, Array]:
    left_out = [errors[fold] - np.delete(errors, fold, axis=0).mean(axis=0) for fold in folds(len(errors))]
    return errors.mean(axis=0), np.concatenate(left_out)


def _last_level(errors: Array) -> tuple[Array, Array]:
    """The mean over all the time spent at the level where the record ends. A running median keeps a shift's edge."""
    levels = median_filter(errors, (LEVEL_SAMPLES, 1, 1), mode="reflect")
    distance = np.abs(levels - np.median(errors[-LEVEL_SAMPLES:], axis=0)) / ((errors - levels).std(axis=0) + 1e-12)
    distance = distance[:, LOW_GAIN].max(axis=1)
    return errors[distance <= max(SAME_LEVEL, distance.min())].mean(axis=0), errors - levels


def no_sharper(design: KalmanDesign, earlier: KalmanDesign) -> KalmanDesign:
    """The earlier design with the new baselines and ranges. Its noise grows only where the new one's is greater."""
    root = np.linalg.cholesky(earlier.views.covariances)
    growth, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, design.views.covariances).mT))
    covariances = (root @ axes * np.maximum(growth, 1)[..., None, :]) @ (root @ axes).mT
    return replace(
        earlier,
        tags=design.tags.widened(earlier.tags),
        regimes=replace(earlier.regimes, low=design.regimes.low, high=design.regimes.high),
        bank=replace(earlier.bank, filters=design.bank.filters),
        views=replace(earlier.views, covariances=covariances),
        released_as="",
    )


def _residuals(filters: list[PackedFilter], earlier: KalmanDesign, training: Training, labels: np.ndarray) -> Array:
    terms = terms_of(training.readings, earlier.bank.products, training.statistics)
    return np.asarray(residuals_of(filters, terms)[np.arange(len(labels)), labels])


def with_unvisited(design: KalmanDesign, earlier: KalmanDesign, visited: Mask) -> tuple[KalmanDesign, list[str]]:
    """Puts back, as they were, the regimes that the record did not visit."""
    if visited.all():
        return design, []

    def merged(new: Array, old: Array, axis: int = 0) -> Array:
        whole = old.copy()
        np.moveaxis(whole, axis, 0)[visited] = np.moveaxis(new, axis, 0)
        return whole

    def part(new: _Part, old: _Part, *names: str, axis: int = 0, **others: Any) -> _Part:
        arrays = {name: merged(getattr(new, name), getattr(old, name), axis) for name in names}
        return replace(new, **arrays, **others)  # type: ignore[type-var]

    renewed = iter(design.bank.filters)
    filters = tuple(next(renewed) if new else old for old, new in zip(earlier.bank.filters, visited, strict=True))
    limits = np.maximum(design.views.limits, earlier.views.limits)
    whole = replace(
        design,
        tags=design.tags.widened(earlier.tags),
        regimes=part(design.regimes, earlier.regimes, *vars(design.regimes)),
        bank=part(design.bank, earlier.bank, "signatures", "steady", "optimism", "fragility", filters=filters),
        weighting=part(design.weighting, earlier.weighting, "slopes", "roughness"),
        views=part(design.views, earlier.views, "covariances", axis=1, limits=limits, **_layout(earlier)),
        slope_errors=np.maximum(merged(design.slope_errors, earlier.slope_errors), earlier.slope_errors),
    )
    return whole, [
        f"{(~visited).sum()} of the {len(visited)} operating regimes are not in this record, and keep their baseline."
    ]


def _layout(design: KalmanDesign) -> dict[str, Array]:
    """A record that lacks some regimes says nothing of how they all share the time."""
    return {"scales": design.views.scales, "usual_weight": design.views.usual_weight}
