"""The ways in which one pair of filters can serve a record, and the choice of the one whose errors last least."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from agent.diagnosis.fitting import declared
from agent.diagnosis.fitting.realisation import run
from agent.diagnosis.fitting.regression import FOLDS
from agent.diagnosis.fitting.training import Training
from agent.diagnosis.interface import Array, Counts, Mask
from agent.diagnosis.model import SectionModel
from agent.diagnosis.theory.residual_filter import Filter
from agent.methods.kalman import constants as c
from agent.methods.kalman.bank import FilterPair
from agent.methods.kalman.clustering import cluster, regimes_of
from agent.methods.kalman.design import Bank, Products, Regimes
from agent.methods.kalman.features import bank_of, fault_scales, rescaled, with_features
from agent.methods.kalman.held_out import HeldOut, settled, signals_of
from agent.methods.kalman.precedent import Form
from agent.methods.kalman.signals import Signals

_DISREGARD = 10.0  # times a feature's variance: with so much added, it corrects next to nothing
_LEAST_VARIANCE = 1e-6
_REGIME_SAMPLES = 150  # fewer cannot support a covariance


class Candidate(NamedTuple):
    bank: Bank
    fault_sizes: Array  # (declared faults,): what counts as one deviation
    regimes: Regimes
    record: HeldOut
    form: Form | None = None


def best_candidate(
    model: SectionModel,
    training: Training,
    pair: FilterPair,
    products: Products,
    horizon: int,
    form: Form | None = None,
) -> Candidate:
    """Each doubling of the regimes must earn its place, on stretches that they have not seen."""
    if form and (found := next(_candidates(model, training, pair, products, *form), None)):
        return found

    def costed(relations_hold: bool, context_corrects: bool) -> Iterator[tuple[float, Candidate]]:
        fixed = model.plant is None and relations_hold
        for each in _candidates(model, training, pair, products, relations_hold, context_corrects):
            handicap = c.REGIME_GAIN * np.log2(len(each.regimes.count)) + c.FIXED_GAIN * fixed
            yield float(np.log(each.record.offset_variances(max(horizon // 4, c.WINDOW))).mean() + handicap), each

    return min(chain(costed(model.plant is not None, True), costed(True, False)), key=itemgetter(0))[1]


def with_faults(
    model: SectionModel, training: Training, filters: Sequence[Filter], products: Products
) -> tuple[Bank, Array]:
    """The bank with the model's declared faults in it, and their `fault_sizes`."""
    tags, outputs = len(model.roles.tags), len(model.roles.outputs)
    if model.faults:
        filters = [declared.with_tag_effects(each, training, model.faults, model.period_s) for each in filters]
    sizes = np.min([fault_scales(each, tags, len(model.suspects), outputs) for each in filters], axis=0)
    return bank_of([rescaled(each, sizes) for each in filters], products, outputs), sizes[tags:]


def held_out(signals: Signals, training: Training, regimes: Callable[[Mask], Regimes]) -> HeldOut:
    """`regimes` gives those of some rows."""
    trusted, tags = training.trusted, training.statistics.first(len(training.roles.tags))
    fold = np.minimum(np.cumsum(trusted) * FOLDS // trusted.sum(), FOLDS - 1)
    return HeldOut(
        signals, fold, [regimes(trusted & (fold != each)) for each in range(FOLDS)], tags.centre / tags.scale
    )


def rounding(training: Training) -> Array:
    """(outputs,): the least variance of each. A useless one has nothing to check, and is given that of its readings."""
    outputs = len(training.roles.outputs)
    useless = [output in training.useless for output in range(outputs)]
    return np.asarray(np.minimum(training.resolution[:outputs] ** 2 / 12, 0.01) + _LEAST_VARIANCE + useless)


def _candidates(
    model: SectionModel,
    training: Training,
    pair: FilterPair,
    products: Products,
    relations_hold: bool,
    context_corrects: bool,
    only: int | None = None,
) -> Iterator[Candidate]:
    tags, outputs, trusted = len(model.roles.tags), len(model.roles.outputs), training.trusted
    faint = np.isin(np.arange(tags), training.faint)
    useful = ~np.isin(np.arange(tags), list(training.useless)) | faint
    innovations = pair.residuals[:, :outputs]
    whitening = np.linalg.inv(
        np.linalg.cholesky(innovations.T @ innovations / len(innovations) + np.diag(rounding(training)))
    )
    filter_ = with_features(pair.filter, whitening.astype(float), useful, relations_hold=relations_hold)
    bank, sizes = with_faults(model, training, [filter_], products)

    # A faint input may move this far before a sample is strange, and nothing is put down to it.
    allowed = faint * (c.FAINT * training.statistics.centre / training.statistics.scale)[:tags] ** 2
    least = np.r_[np.r_[allowed[outputs:], np.zeros(outputs), allowed] + _LEAST_VARIANCE, rounding(training)]
    signals, floor = signals_of(bank, training), least.copy()
    floor[:-outputs] += (not context_corrects) * _DISREGARD * signals.features[0, trusted, 0, :-outputs].var(axis=0)
    bank = settled(bank, training, regimes_of(bank, signals, trusted[None], floor, faint))
    del signals  # as large as the ones that replace them
    signals = signals_of(bank, training)

    # The limits are set on the filters' errors out of fold, where it is the filters that are checked.
    optimism = np.zeros((len(trusted), 2 * outputs))
    optimism[trusted] = pair.residuals - run(pair.filter, training.terms(products))[trusted]
    unseen = signals._replace(features=signals.features.copy(), innovations=signals.innovations.copy())
    unseen.features[0, :, 0, -outputs:] += optimism[:, outputs:] * relations_hold
    unseen.innovations[0, -len(trusted) :] += (
        optimism[:, :outputs] @ whitening.T * (signals.innovations[0, -len(trusted) :] != 0)
    )

    def with_labels(labels: Counts, doublings: int) -> Candidate:
        def regimes(rows: Mask) -> Regimes:
            return regimes_of(bank, signals, rows & (labels == np.arange(labels.max() + 1)[:, None]), floor, faint)

        return Candidate(
            bank,
            sizes,
            regimes(trusted),
            held_out(unseen, training, regimes),
            Form(relations_hold, context_corrects, doublings),
        )

    most = min(c.MOST_REGIMES, trusted.sum() // max(_REGIME_SAMPLES, 10 * len(floor)))
    for doublings in range(max(int(most), not context_corrects).bit_length()):
        if only in (None, doublings):
            labels = np.zeros(len(trusted), np.int64)
            labels[trusted] = cluster(signals.features[0, trusted, 0], 2**doublings, least)
            yield with_labels(labels, doublings)
