"""Builds the one filter that a design runs, from a high-gain and a low-gain one, and works out its signatures.

The filters are linear, so an error adds its own response, whatever the plant does. That holds for an input under
control too: the loop moves the plant, but the reading still exceeds the truth by the error.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.theory.residual_filter import Filter, PackedFilter
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import Bank, Products, Regimes
from agent.methods.kalman.regimes import Mixture


def with_features(pair: Filter, whitening: Array, useful: Mask, *, relations_hold: bool) -> Filter:
    """The whitened innovations, then the features. `useful` is (tags,).

    Where the low-gain filter's `relations_hold`, its residuals are checked. Otherwise the outputs themselves are, and
    the filter only says how far each lags its steady state: every regime then finds relations of its own.
    """
    outputs, tags, (states, terms) = len(whitening), len(useful), pair.drive.shape
    readings = np.hstack([np.zeros((tags, tags + states)), np.eye(tags, terms)]) * useful[:, None]
    changes = readings - np.eye(*readings.shape) * useful[:, None]
    high, low = np.split(np.hstack([np.zeros((2 * outputs, tags)), pair.read, pair.feed]), 2)
    lags = low - pair.steady_gain()[outputs:, :tags] @ readings
    rows = [whitening @ high, readings[outputs:], lags * (not relations_hold), changes]
    read, feed = np.hsplit(np.vstack([*rows, low if relations_hold else readings[:outputs]]), [tags + states])
    psi = np.zeros((tags + states, tags + states))
    psi[:tags, :tags], psi[tags:, tags:] = (1 - 1 / c.CHANGE_MEMORY) * np.eye(tags), pair.psi
    return Filter(psi, np.vstack([np.eye(tags, terms) / c.CHANGE_MEMORY, pair.drive]), read, feed)


def bank_of(filters: Sequence[Filter], products: Products, outputs: int) -> Bank:
    """Its `settling` and `transients` are yet to be measured."""
    suspects = filters[0].feed.shape[1] - len(products) - 1
    responses = step_responses(filters[0], suspects)[:, :outputs]
    return Bank(products, tuple(map(PackedFilter.of, filters)), np.zeros((1, 2)), responses, np.zeros(suspects))


def with_transients(bank: Bank, regimes: Regimes) -> Bank:
    """They last until the commonest regime's checked values are within their scatter of a unit step's signature."""
    (outputs, suspects), regime = bank.step_responses.shape[1:], int(regimes.count.argmax())
    filter_, whitening = (
        bank.filters[regime % len(bank.filters)].unpacked(),
        Mixture.alone(regimes).whitening[0, regime, -outputs:],
    )
    left = (
        whitening
        @ (step_responses(filter_, suspects, c.FILTER_MEMORY) - filter_.steady_gain()[:, :suspects])[:, outputs:]
    )
    return replace(
        bank, transients=np.logical_or.accumulate(((left**2).sum(axis=1) > 0.5)[::-1]).sum(axis=0).astype(float)
    )


def term_slopes(products: Products, point: Array, suspects: int) -> Array:
    """(terms, suspects): how the filters' terms change with each suspect, near the readings `point`."""
    slopes = np.eye(suspects + len(products) + 1, suspects)
    for row, (first, second) in enumerate(products, suspects):
        slopes[row, first] += point[second]
        slopes[row, second] += point[first]
    return slopes


def step_responses(filter_: Filter, suspects: int, ages: int = c.WINDOW) -> Array:
    """(ages, rows, suspects): from the onset of a unit step on each suspect, at the centre of the training range."""
    states, responses = np.zeros((len(filter_.psi), suspects)), []
    for _ in range(ages):
        responses.append(filter_.read @ states + filter_.feed[:, :suspects])
        states = filter_.psi @ states + filter_.drive[:, :suspects]
    return np.array(responses)


def rescaled(filter_: Filter, scales: Array) -> Filter:
    """For suspects that are counted in units this many times larger."""
    scales = np.pad(scales, (0, filter_.feed.shape[1] - len(scales)), constant_values=1)
    return replace(filter_, drive=filter_.drive * scales, feed=filter_.feed * scales)


def fault_scales(filter_: Filter, tags: int, suspects: int, outputs: int) -> Array:
    """(suspects,): 1 for a tag. For a declared fault, the size that moves some checked value by one deviation.

    Its unit is the user's choice, and must not change a verdict.
    """
    largest = np.abs(step_responses(filter_, suspects, 4 * c.WINDOW)[:, -outputs:]).max(axis=(0, 1))
    return np.asarray(1 / np.where((np.arange(suspects) < tags) | (largest == 0), 1, largest))
