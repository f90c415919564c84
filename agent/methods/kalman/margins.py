"""Rehearses starts and lost tags on the training record, to measure how far the tests must give way."""

from dataclasses import replace

import numpy as np

from agent.diagnosis.fitting.realisation import run
from agent.diagnosis.fitting.training import Training
from agent.diagnosis.interface import Array
from agent.methods.kalman.design import AVERAGING, FILTER_OF_VIEW, VIEWS, KalmanDesign, Margins
from agent.methods.kalman.monitor import Monitor
from agent.methods.kalman.statistics import apply, lengths

_REHEARSAL_SAMPLES = 2500
_STARTS, _HORIZON = 100, 400
_WARM_UP_RANGE = (5, 30)
_DECAYS = 1 - 1 / np.array([2, 4, 8, 16, 32, 64, 128, 256])


def rehearse(design: KalmanDesign, training: Training) -> KalmanDesign:
    design = replace(design, margins=_start_margins(design, training))
    return replace(design, margins=replace(design.margins, loss=_losses(design, training)))


def _start_margins(design: KalmanDesign, training: Training) -> Margins:
    """A start takes the plant to be settled. What that gets wrong dies away, under an envelope a d^k."""
    bank, terms = design.bank, training.terms(design.products)[-20 * _REHEARSAL_SAMPLES :]
    states = run(bank, terms)[1]
    errors = (states - terms @ bank.settled.T)[training.trusted[-len(terms) :]]
    errors = errors[np.linspace(0, len(errors) - 1, _STARTS).astype(int)]
    residuals = np.empty((_HORIZON, _STARTS, VIEWS, len(design.roles.outputs)))
    for age in range(_HORIZON):
        residuals[age] = (errors @ bank.read.T).reshape(_STARTS, 2, -1)[:, FILTER_OF_VIEW]
        errors = errors @ bank.psi.T
    raw = lengths(apply(design.tests.whitening[0], residuals[:, :, 0])).max(axis=1)
    warm_up = int(np.clip(np.flatnonzero(raw > 1).max(initial=0) + 1, *_WARM_UP_RANGE))

    averages, worst = np.zeros(residuals.shape[1:]), np.empty((_HORIZON - warm_up, VIEWS))
    for age, residual in enumerate(residuals[warm_up:]):
        averages += AVERAGING[:, None] * (residual - averages)
        worst[age] = lengths(apply(design.tests.whitening, averages)).max(axis=0)
    # An error well inside the noise needs no cover, and would stretch the envelope.
    uncovered = np.maximum(worst - 0.3, 0)[:, :, None] / _DECAYS ** np.arange(1, len(worst) + 1)[:, None, None]
    heights = uncovered.max(axis=0)
    tightest = (heights / (1 - _DECAYS)).argmin(axis=1)
    decay = np.maximum(_DECAYS[tightest], 1 - np.minimum(AVERAGING, 1 / 16))
    return replace(design.margins, warm_up=warm_up, start_allowance=heights[np.arange(VIEWS), tightest], decay=decay)


def _losses(design: KalmanDesign, training: Training) -> Array:
    """Run the monitor once whole and once without each tag, and compare the peaks of its tests."""
    tags = len(design.suspects)
    missing = np.eye(tags + 1, tags, dtype=bool)
    monitor = Monitor([design] * (tags + 1))
    for tag in range(tags):
        monitor.ignore(tag, [tag])
    peaks = np.zeros((tags + 1, VIEWS))
    rows = np.flatnonzero(training.trusted)[-_REHEARSAL_SAMPLES:]
    for row, after_gap in zip(rows, np.diff(rows, prepend=rows[0]) > 3, strict=True):
        monitor.age *= not after_gap
        monitor.advance(np.tile(training.readings[row], (tags + 1, 1)), missing)
        np.maximum(peaks, monitor.ratios, out=peaks)
    return np.asarray(np.maximum(peaks[:-1] / np.maximum(peaks[-1], 0.5), 1))
