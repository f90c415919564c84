"""Completes a design: measures, on the filters' out-of-fold residuals, all that the tests need."""

import numpy as np

from agent.diagnosis.fitting.training import Training
from agent.diagnosis.interface import Array
from agent.diagnosis.model import SectionModel
from agent.diagnosis.theory.residual_filter import PackedFilter
from agent.methods.kalman import constants as c
from agent.methods.kalman import weighting
from agent.methods.kalman.bank import FittedBank
from agent.methods.kalman.clustering import Movement
from agent.methods.kalman.design import (
    FILTER_OF_VIEW,
    HIGH_1,
    HIGH_GAIN,
    LOW_1,
    LOW_GAIN,
    Bank,
    KalmanDesign,
    Views,
    Weighting,
    levels,
)
from agent.methods.kalman.extrapolation import bends, slope_errors
from agent.methods.kalman.signatures import signatures_of, term_slopes
from agent.methods.kalman.thresholds import Course, Covariances, view_limits, view_scales
from agent.methods.kalman.weighting import Residuals


def measured_design(
    model: SectionModel, training: Training, movement: Movement, fitted: FittedBank, linearised: bool = False
) -> tuple[KalmanDesign, Residuals]:
    """Filters that were `linearised` from equations are in doubt wherever the outputs are out of range, too."""
    trusted, outputs, count = training.trusted, len(model.roles.outputs), len(fitted.pairs)
    residuals = Residuals(np.empty((trusted.sum(), 2, outputs)), fitted.labels[trusted])
    moves, slopes = movement.movement[trusted], []
    for regime, pair in enumerate(fitted.pairs):
        own = residuals.regime == regime
        residuals.values[own] = pair.residuals
        slopes.append([weighting.movement_slopes(each, moves[own]) for each in pair.residuals.swapaxes(0, 1)])
    bank, tags, regimes = _bank(fitted), training.statistics, fitted.regimes
    weights = 1 / (1 + (np.array(slopes)[residuals.regime] @ moves[..., None])[..., 0])

    covariances = Covariances(residuals, bank, training.resolution[:outputs])
    raw = [Course.of(view, 1, residuals, weights, count) for view in (HIGH_1, LOW_1)]
    whitening = _whitening(np.array([covariances.of(each, each) for each in raw]))
    weights[:, LOW_GAIN] *= weighting.roughness(residuals, whitening[LOW_GAIN])[1]
    raw[LOW_GAIN] = Course.of(LOW_1, 1, residuals, weights, count)

    scales = view_scales(len(weights))
    quiet = model.false_alarm_interval_s / model.period_s
    parts = []
    for view, (scale, filter_) in enumerate(zip(scales, FILTER_OF_VIEW, strict=True)):
        course = Course.of(view, scale, residuals, weights, count)
        limits = view_limits(course, raw[filter_], covariances, bank, levels(tags, regimes.mean), quiet)
        parts.append((covariances.of(course, raw[filter_]), course.usual_weight, limits))
    views = Views(scales, *map(np.array, zip(*parts, strict=True)))

    roughness, _ = weighting.roughness(residuals, _whitening(views.covariances[LOW_1]))
    starts = weighting.rehearse_starts(training, bank, fitted.labels, whitening)
    sample_weights = Weighting(c.MOVEMENT_CAUTION * np.array(slopes), movement.most, roughness, *starts)
    errors = slope_errors(tags, regimes, bank, views, movement.independent)
    errors += bends(tags, bank, training.readings[trusted])
    errors[..., :outputs] += c.LINEARISATION_ERROR * linearised
    errors[..., len(model.roles.tags) :] = 0  # a declared fault has no range to leave
    faults = tuple(fault.name for fault in model.faults)
    return KalmanDesign(model.roles, faults, tags, regimes, bank, sample_weights, views, errors), residuals


def _bank(fitted: FittedBank) -> Bank:
    effects = []
    for pair, mean in zip(fitted.pairs, fitted.regimes.mean, strict=True):
        noise = np.hypot(pair.residuals[:, HIGH_GAIN].std(axis=0), c.TOLERANCE)
        effects.append(signatures_of(pair.filter, term_slopes(fitted.products, mean), noise))
    signatures, steady = map(np.array, zip(*effects, strict=True))
    filters = tuple(PackedFilter.of(pair.filter) for pair in fitted.pairs)
    optimism = np.array([pair.optimism for pair in fitted.pairs])
    fragility = np.array([pair.fragility for pair in fitted.pairs])
    return Bank(fitted.products, filters, signatures, steady, optimism, fragility)


def _whitening(covariances: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariances)).astype(float)
