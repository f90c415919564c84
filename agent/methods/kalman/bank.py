"""The two constant-gain filters, identified from data or built on a first-principles model, and their features.

The high-gain filter sees a step at once and then absorbs it. The low-gain one keeps seeing it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.diagnosis.fitting.realisation import as_filter, direct, kalman_filter, run, stacked, summed
from agent.diagnosis.fitting.regression import Dictionary, Feature, Prediction
from agent.diagnosis.fitting.training import Training
from agent.diagnosis.interface import Array
from agent.diagnosis.theory.residual_filter import Filter
from agent.methods.kalman.design import Products
from agent.methods.kalman.precedent import Terms
from plants.linear import StateSpace

_MOST_TERMS = 48  # per regression
_COPY_MAY_LEAVE = 3.0  # times the error variance that the same terms left on the unit that chose them
_PRESENT_MUST_LEAVE = 0.5  # of the error variance, for the high-gain filter to use the inputs' present readings
_CURVATURE_MUST_LEAVE = 0.7  # of the error variance, where no controlled input gives a reason to expect curvature


@dataclass(frozen=True, eq=False)
class FilterPair:
    filter: Filter  # the high-gain residuals, and then the low-gain ones
    residuals: Array  # (the training's trusted samples, 2 outputs), out of fold
    terms: list[Terms]


def identify(training: Training, products: Products, chosen: Sequence[Terms] = ()) -> FilterPair:
    """The high-gain filter may use every tag's past. The low-gain one never looks at the output that it predicts.

    Terms that were `chosen` for a copy of the unit are kept, if they serve this one about as well.
    """
    terms, outputs = training.terms(products), len(training.roles.outputs)
    watched = np.array([output not in training.useless for output in range(outputs)])
    readings = direct(np.vstack([np.eye(outputs, terms.shape[1]) * watched[:, None]] * 2))
    if only := frozenset[Feature]().union(*(each.features for each in chosen)):
        few = Dictionary(terms, _sources(training, products, 0), training.trusted, training.run, only)
        kept = [
            few.predict(
                terms[:, index % outputs] * watched[index % outputs],
                np.array([each in own.features for each in few.features], bool),
                _MOST_TERMS,
                [own.ridge],
            )
            for index, own in enumerate(chosen)
        ]
        if all(new.residual.var() <= _COPY_MAY_LEAVE * own.variance for new, own in zip(kept, chosen, strict=True)):
            return _pair(readings, kept)
    dictionary = Dictionary(terms, _sources(training, products, 0), training.trusted, training.run)
    causal = (dictionary.sources >= outputs) | (dictionary.delays > 0)
    speculative = (dictionary.sources >= training.readings.shape[1]) & (not training.roles.controlled_inputs)
    predictions = []
    for index in range(2 * outputs):
        output = index % outputs
        allowed = causal if index < outputs else dictionary.sources != output
        allowed = allowed & watched[output]
        target = terms[:, output] * watched[output]
        prediction = dictionary.predict(target, allowed & ~speculative, _MOST_TERMS)
        if speculative.any():
            curved = dictionary.predict(target, allowed, _MOST_TERMS)
            if curved.residual.var() < _CURVATURE_MUST_LEAVE * prediction.residual.var():
                prediction = curved
        if index < outputs and any(each.delay == 0 for each in prediction.weights):
            # A controller that answers the output at once makes its input a slight witness, but a false one.
            past = dictionary.predict(target, allowed & ~speculative & (dictionary.delays > 0), _MOST_TERMS)
            if prediction.residual.var() > _PRESENT_MUST_LEAVE * past.residual.var():
                prediction = past
        predictions.append(prediction)
    return _pair(readings, predictions)


def from_model(training: Training, products: Products, system: StateSpace, gains: tuple[Array, Array]) -> FilterPair:
    """Kalman filters on the model, less whatever part of their error the inputs predict.

    That part is the baseline, wrong gains and lags, and the curvature that linearisation dropped.
    """
    terms, outputs = training.terms(products), len(training.roles.outputs)
    filters = stacked([kalman_filter(training, system, gain, terms.shape[1]) for gain in gains])
    dictionary = Dictionary(terms, _sources(training, products, outputs), training.trusted, training.run)
    # Where the model lets no input act at once, one that seems to is a controller's answer to the very reading.
    at_once = np.r_[system.d.any(axis=1), np.ones(outputs, bool)]
    measured = [training.readings.shape[1] + at for at, pair in enumerate(products) if min(pair) < outputs]
    allowed = at_once[:, None] & ~np.isin(dictionary.sources, measured) | (dictionary.delays > 0)
    errors = run(filters, terms).T
    return _pair(filters, [dictionary.predict(*each, _MOST_TERMS) for each in zip(errors, allowed, strict=True)])


def _sources(training: Training, products: Products, first: int) -> list[int]:
    """The terms, from this one on, that hold no useless tag."""
    factors = [*((tag,) for tag in range(training.readings.shape[1])), *products]
    return [term for term in range(first, len(factors)) if training.useless.keys().isdisjoint(factors[term])]


def _pair(base: Filter, predictions: list[Prediction]) -> FilterPair:
    filter_ = summed(base, stacked([as_filter(prediction, base.feed.shape[1]) for prediction in predictions]))
    terms = [Terms(frozenset(each.weights), each.ridge, float(each.residual.var())) for each in predictions]
    return FilterPair(filter_, np.column_stack([prediction.residual for prediction in predictions]), terms)
