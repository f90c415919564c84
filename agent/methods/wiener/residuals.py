"""The Wiener method's residuals, each output less what the inputs predict, and how each fault shows in them."""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.fitting import declared
from agent.diagnosis.fitting.gains import choose_gains
from agent.diagnosis.fitting.realisation import as_filter, direct, kalman_filter, run, stacked, summed
from agent.diagnosis.fitting.regression import Dictionary, folds
from agent.diagnosis.fitting.training import Training, likely_products
from agent.diagnosis.interface import Array
from agent.diagnosis.model import SectionModel
from agent.diagnosis.theory.residual_filter import Filter
from agent.methods.wiener.estimator import GRID
from agent.methods.wiener.settings import RESPONSES, suspects_of

_SLOWEST_POLE = 0.995  # a slower plant, run open loop, would not forget its start


@dataclass(frozen=True, eq=False)
class Generator:
    filter: Filter
    products: tuple[tuple[int, int], ...]
    residuals: Array  # (trusted samples, outputs), out of fold


def residual_generator(model: SectionModel, training: Training) -> Generator:
    """The plant, a regression on the inputs, or both where set points bring curvature. `model` has no `equations`."""
    products = likely_products(training) if model.roles.controlled else ()
    outputs = len(model.roles.outputs)
    terms = training.terms(products)
    base = direct(np.eye(outputs, terms.shape[1]))
    if model.plant is not None:
        system = declared.with_state_effects(model.plant, model.faults).discretise(model.period_s)
        gain = np.zeros(system.c.T.shape)
        if np.abs(np.linalg.eigvals(system.a)).max(initial=0) > _SLOWEST_POLE:
            gain = choose_gains(system, model.tuning, training)[0][1]
        base = kalman_filter(training, system, gain, terms.shape[1])
    errors = run(base, terms)
    sources = [source for source in range(outputs, terms.shape[1] - 1) if source not in training.useless]
    # Under feedback a regression learns the controller too, and bends the signatures of a plant's declared faults.
    if sources and not (model.plant is not None and model.faults):
        dictionary = Dictionary(terms, sources, training.trusted)
        predictions = [dictionary.predict(error, np.ones(len(dictionary.features), bool)) for error in errors.T]
        correction = stacked([as_filter(each, terms.shape[1]) for each in predictions])
        residuals = np.column_stack([each.residual for each in predictions])
    else:
        errors = errors[training.trusted]
        correction = direct(-np.outer(errors.mean(axis=0), np.eye(terms.shape[1])[-1]))
        residuals = np.vstack([errors[fold] - np.delete(errors, fold, 0).mean(axis=0) for fold in folds(len(errors))])
    filter_ = summed(base, correction)
    if model.faults:
        filter_ = declared.with_tag_effects(filter_, training, model.faults, model.period_s)
    return Generator(filter_, products, residuals)


def step_responses(model: SectionModel, training: Training, generator: Filter) -> dict[str, Array]:
    """By suspect, the residuals after a unit step, as (samples, outputs). A response that the user gave comes first."""
    tags = model.roles.tags
    scale = training.statistics.scale
    names = model.suspects
    responses = {}
    for name in suspects_of(model):
        terms = np.zeros((1 + GRID, generator.feed.shape[1]))
        if name in RESPONSES.of(model):
            for tag, change in RESPONSES.of(model)[name].items():
                held = np.pad(change, (0, GRID - len(change)), mode="edge")
                terms[1:, tags.index(tag)] = held / scale[tags.index(tag)]
        else:
            # A declared fault is an input that reads zero, so its bias is minus its size.
            terms[1:, names.index(name)] = (1 if name in tags else -1) / scale[names.index(name)]
        responses[name] = run(generator, terms)[1:]
        responses[name][:, [output for output in training.useless if output < len(generator.feed)]] = 0
    return responses
