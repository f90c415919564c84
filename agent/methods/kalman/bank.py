"""One regime's two filters: identified from data, or built on a first-principles model."""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.fitting.realisation import as_filter, direct, kalman_filter, run, stacked, summed
from agent.diagnosis.fitting.regression import Dictionary, Prediction
from agent.diagnosis.fitting.training import Training
from agent.diagnosis.interface import Array
from agent.diagnosis.theory.residual_filter import Filter
from agent.methods.kalman.filter_array import Products
from agent.methods.kalman.regimes import Regimes
from plants.linear import StateSpace

_CURVATURE_MUST_LEAVE = 0.7  # of the error variance, where no controlled input gives a reason to expect curvature


@dataclass(frozen=True, eq=False)
class FilterPair:
    """`optimism` and `fragility` are (2, outputs), as in `Bank`."""

    filter: Filter
    residuals: Array  # (the training's trusted samples, 2, outputs), out of fold
    optimism: Array
    fragility: Array


def identify(training: Training, products: Products, most_terms: int) -> FilterPair:
    """The high-gain filter may use every tag's past. The low-gain one never looks at the output that it predicts."""
    terms, outputs = training.terms(products), len(training.roles.outputs)
    dictionary = Dictionary(terms, _sources(training, products, 0), training.trusted)
    causal = (dictionary.sources >= outputs) | (dictionary.delays > 0)
    watched = np.array([output not in training.useless for output in range(outputs)])
    speculative = (dictionary.sources >= training.readings.shape[1]) & (not training.roles.controlled)
    predictions = []
    for index in range(2 * outputs):
        output = index % outputs
        allowed = causal if index < outputs else dictionary.sources != output
        allowed = allowed & watched[output]
        target = terms[:, output] * watched[output]
        prediction = dictionary.predict(target, allowed & ~speculative, most_terms)
        if speculative.any():
            curved = dictionary.predict(target, allowed, most_terms)
            if curved.residual.var() < _CURVATURE_MUST_LEAVE * prediction.residual.var():
                prediction = curved
        predictions.append(prediction)
    readings = np.eye(outputs, terms.shape[1]) * watched[:, None]
    return _pair(direct(np.vstack([readings, readings])), predictions)


def from_model(
    training: Training, products: Products, most_terms: int, system: StateSpace, gains: tuple[Array, Array]
) -> FilterPair:
    """Kalman filters on the model, less whatever part of their error the inputs predict.

    That part is the baseline, wrong gains and lags, and the curvature that linearisation dropped.
    """
    terms, outputs = training.terms(products), len(training.roles.outputs)
    filters = stacked([kalman_filter(training, system, gain, terms.shape[1]) for gain in gains])
    dictionary = Dictionary(terms, _sources(training, products, outputs), training.trusted)
    every = np.ones(len(dictionary.features), bool)
    return _pair(filters, [dictionary.predict(error, every, most_terms) for error in run(filters, terms)[0].T])


def _sources(training: Training, products: Products, first: int) -> list[int]:
    """The terms, from this one on, that hold no useless tag."""
    factors = [*((tag,) for tag in range(training.readings.shape[1])), *products]
    return [term for term in range(first, len(factors)) if training.useless.keys().isdisjoint(factors[term])]


def _pair(base: Filter, predictions: list[Prediction]) -> FilterPair:
    filter_ = summed(base, stacked([as_filter(prediction, base.feed.shape[1]) for prediction in predictions]))
    residuals = np.column_stack([prediction.residual for prediction in predictions])
    optimism = np.reshape([each.optimism for each in predictions], (2, -1))
    fragility = np.reshape([each.fragility for each in predictions], (2, -1))
    return FilterPair(filter_, residuals.reshape(len(residuals), 2, -1), optimism, fragility)


@dataclass(frozen=True, eq=False)
class FittedBank:
    """The regimes of a training record, and a pair of filters for each."""

    regimes: Regimes
    labels: np.ndarray  # (samples,): each one's regime
    products: Products
    pairs: list[FilterPair]
