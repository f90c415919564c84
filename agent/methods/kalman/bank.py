"""The two filters of a section: identified from data, or built on a first-principles model."""

from dataclasses import dataclass, replace

import numpy as np

from agent.diagnosis.fitting.realisation import as_filter, direct, kalman_filter, run, stacked, summed
from agent.diagnosis.fitting.regression import Dictionary, Prediction, folds
from agent.diagnosis.fitting.training import Training, likely_products
from agent.diagnosis.interface import Array
from agent.diagnosis.method import Progress
from agent.diagnosis.theory.residual_filter import Filter
from agent.methods.kalman.design import Caution
from plants.linear import StateSpace

_CURVATURE_MUST_LEAVE = 0.7  # of the error variance, where no controlled input gives a reason to expect curvature


@dataclass(frozen=True, eq=False)
class Bank:
    filter: Filter
    products: tuple[tuple[int, int], ...]
    residuals: Array  # (trusted samples, 2, outputs), out of fold
    caution: Caution


def identify(training: Training, progress: Progress) -> Bank:
    """The high-gain filter may use every tag's past. The low-gain one never looks at the output that it predicts."""
    products, outputs = likely_products(training), len(training.roles.outputs)
    terms = training.terms(products)
    sources = [source for source in range(terms.shape[1] - 1) if source not in training.useless]
    dictionary = Dictionary(terms, sources, training.trusted)
    causal = (dictionary.sources >= outputs) | (dictionary.delays > 0)
    watched = np.array([output not in training.useless for output in range(outputs)])
    speculative = (dictionary.sources >= training.readings.shape[1]) & (not training.roles.controlled)
    predictions = []
    for index in range(2 * outputs):
        output = index % outputs
        allowed = causal if index < outputs else dictionary.sources != output
        target, allowed = terms[:, output] * watched[output], allowed & watched[output]
        prediction = dictionary.predict(target, allowed & ~speculative)
        if speculative.any():
            curved = dictionary.predict(target, allowed)
            prediction = (
                curved if curved.residual.var() < _CURVATURE_MUST_LEAVE * prediction.residual.var() else prediction
            )
        predictions.append(prediction)
        progress((index + 1) / (2 * outputs))
    readings = np.eye(outputs, terms.shape[1]) * watched[:, None]
    return _bank(training, direct(np.vstack([readings, readings])), predictions, products)


def from_model(training: Training, system: StateSpace, gains: tuple[Array, Array], progress: Progress) -> Bank:
    """Kalman filters on the model, less whatever part of their error the inputs predict.

    That part is the baseline, wrong gains and lags, and the curvature that linearisation dropped.
    """
    products, outputs = likely_products(training) if training.roles.controlled else (), len(training.roles.outputs)
    terms = training.terms(products)
    filters = stacked([kalman_filter(training, system, gain, terms.shape[1]) for gain in gains])
    errors, _ = run(filters, terms)
    sources = [source for source in range(outputs, terms.shape[1] - 1) if source not in training.useless]
    dictionary = Dictionary(terms, sources, training.trusted)
    predictions = []
    for error in errors.T:
        predictions.append(dictionary.predict(error, np.ones(len(dictionary.features), bool)))
        progress(len(predictions) / (2 * outputs))
    return _bank(training, filters, predictions, products)


def rebase(training: Training, filter_: Filter, products: tuple[tuple[int, int], ...], caution: Caution) -> Bank:
    """Fitted filters with a new baseline. The record may be the one that they were fitted on, hence the optimism."""
    errors = run(filter_, training.terms(products))[0][training.trusted]
    residuals = np.vstack([errors[fold] - np.delete(errors, fold, axis=0).mean(axis=0) for fold in folds(len(errors))])
    feed = filter_.feed.copy()
    feed[:, -1] -= errors.mean(axis=0)
    return Bank(
        replace(filter_, feed=feed), products, residuals.reshape(len(errors), 2, -1) * caution.optimism, caution
    )


def _bank(
    training: Training, base: Filter, predictions: list[Prediction], products: tuple[tuple[int, int], ...]
) -> Bank:
    filter_ = summed(base, stacked([as_filter(prediction, base.feed.shape[1]) for prediction in predictions]))
    residuals = np.column_stack([prediction.residual for prediction in predictions])
    in_sample = run(filter_, training.terms(products))[0][training.trusted]
    optimism = np.clip(residuals.std(axis=0) / (in_sample.std(axis=0) + 1e-12), 1, 10)
    caution = Caution(optimism.reshape(2, -1), np.reshape([each.fragility for each in predictions], (2, -1)))
    return Bank(filter_, products, residuals.reshape(len(residuals), 2, -1), caution)
