"""What a fault does to the filters.

They are linear, so a bias adds its own response to the residuals, whatever the plant does. That holds for an input
under control too: the loop moves the plant, but the reading still exceeds the truth by the bias.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.screening import WINDOW
from agent.diagnosis.theory.residual_filter import Filter
from agent.methods.kalman.design import HIGH_GAIN, LOW_GAIN, KalmanDesign
from agent.methods.kalman.filter_array import Products

_RESPONSES: WeakKeyDictionary[KalmanDesign, Array] = WeakKeyDictionary()


def term_slopes(products: Products, point: Array) -> Array:
    """(terms, suspects): how the filters' terms change with each reading, near the readings `point`."""
    slopes = np.eye(len(point) + len(products) + 1, len(point))
    for row, (first, second) in enumerate(products, len(point)):
        slopes[row, first] += point[second]
        slopes[row, second] += point[first]
    return slopes


def step_response(filter_: Filter, slopes: Array) -> Array:
    """(WINDOW, 2, outputs, suspects): the residuals from the onset of a unit step on each suspect."""
    states = np.zeros((WINDOW, len(filter_.psi), slopes.shape[1]))
    drive = filter_.drive @ slopes
    for before, after in itertools.pairwise(states):
        np.dot(filter_.psi, before, out=after)
        after += drive
    return np.reshape(filter_.read @ states + filter_.feed @ slopes, (WINDOW, 2, -1, slopes.shape[1]))


def signatures_of(filter_: Filter, slopes: Array, noise: Array) -> tuple[Array, Array]:
    """One regime's `signatures` and `steady` of a `Bank`. `noise` is the scatter of each high-gain residual."""
    steady = (filter_.steady_gain() @ slopes).reshape(2, -1, slopes.shape[1])
    early = step_response(filter_, slopes)[:, HIGH_GAIN]
    peak = ((early / noise[:, None]) ** 2).sum(axis=1).argmax(axis=0)
    return np.array([np.take_along_axis(early, peak[None, None], axis=0)[0], steady[LOW_GAIN]]), steady


def fault_scales(filters: Sequence[Filter], tags: int, suspects: int) -> Array:
    """(suspects,): 1 for a tag. For a declared fault, the size that moves some residual by one deviation."""
    effects = [
        np.abs(step_response(each, np.eye(each.feed.shape[1], suspects))).max(axis=(0, 1, 2)) for each in filters
    ]
    largest = np.max(effects, axis=0)
    return np.asarray(1 / np.where((np.arange(suspects) < tags) | (largest == 0), 1, largest))


def rescaled(filter_: Filter, scales: Array) -> Filter:
    """For suspects that are counted in units this many times larger."""
    scales = np.pad(scales, (0, filter_.feed.shape[1] - len(scales)), constant_values=1)
    return replace(filter_, drive=filter_.drive * scales, feed=filter_.feed * scales)


def step_responses(design: KalmanDesign, *, keep: bool = True) -> Array:
    """(regimes, WINDOW, 2, outputs, suspects). Built when first needed, since most sections are quiet."""
    if (found := _RESPONSES.get(design)) is None:
        pairs = zip(design.bank.filters, design.regimes.mean, strict=True)
        found = np.array([step_response(each.unpacked(), term_slopes(design.bank.products, at)) for each, at in pairs])
        if keep:
            _RESPONSES[design] = found
    return found
