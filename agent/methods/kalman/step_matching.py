"""h'x and h'h of the recent residuals, for a change of each shape on each suspect at each onset. See `sudden`.

Every shape is a sum of steps, so only a step's response is matched, and the others follow by sums and differences.
"""

import functools
import threading
from typing import NamedTuple

import numpy as np

from agent.compiled import helper, kernel
from agent.diagnosis.interface import Array
from agent.diagnosis.screening import SPIKE_SAMPLES, WINDOW
from agent.methods.kalman.constants import FAST_SCALES, LEAST_INFORMATION
from agent.methods.kalman.design import HIGH_1, HIGH_4, HIGH_16, HIGH_GAIN, LOW_16, LOW_GAIN, DesignArrays, KalmanDesign
from agent.methods.kalman.monitor import Recent
from agent.methods.kalman.signatures import step_responses
from agent.methods.kalman.statistics import Whitened, whiten

STEP, RAMP = 0, 1  # and then a spike of each length
_AGES = np.arange(WINDOW)
SHAPES = np.array([np.ones(WINDOW), _AGES + 1, *(length >= _AGES for length in range(SPIKE_SAMPLES))], float)  # by age
_SINCE = _AGES[:, None] - _AGES
_STEPS = np.diff(SHAPES, prepend=0)[:, np.maximum(_SINCE, 0)] * (_SINCE >= 0)  # each shape as a sum of steps
_RATE = 1 / FAST_SCALES[-1]


class StepTables(NamedTuple):
    """By regime. Real innovations are biased, so the high-gain ones are turned to axes where that is independent."""

    whitening: Array  # (regimes, outputs, outputs)
    bias: Array  # (regimes, outputs): its variance
    high: Array  # (regimes, WINDOW, outputs * suspects): a step's whitened response
    squares: Array  # (regimes, WINDOW, shapes * suspects): the squared length of each shape's
    low_whitening: Array
    low: Array

    @classmethod
    def of(cls, design: KalmanDesign, tables: Whitened, *, again: bool) -> "StepTables":
        whitening, low_whitening = tables.whitening[HIGH_1], tables.whitening[LOW_16]
        responses = step_responses(design, keep=again)  # a sound section needs these tables only once
        variances, axes = np.linalg.eigh(whitening @ design.views.covariances[HIGH_16] @ whitening.mT)
        bias = np.maximum(variances - 1 / (2 * design.views.scales[HIGH_16] - 1), 0)
        whitening = axes.mT @ whitening
        high, low = (
            (matrix[:, None] @ responses[:, :, source]).reshape(len(bias), WINDOW, -1)
            for matrix, source in ((whitening, HIGH_GAIN), (low_whitening, LOW_GAIN))
        )
        squares = ((_STEPS @ high[:, None]) ** 2).reshape(len(bias), len(SHAPES), WINDOW, bias.shape[1], -1).sum(axis=3)
        squares = squares.swapaxes(1, 2).reshape(len(bias), WINDOW, -1)
        return cls._make(np.ascontiguousarray(each) for each in (whitening, bias, high, squares, low_whitening, low))


class Matches(NamedTuple):
    """Arrays are (shapes, onsets, suspects). An onset counts the samples since."""

    match: Array
    information: Array
    in_window: Array  # the energy that each explains of the high-gain residuals alone
    energy: Array  # (onsets,): x'x since then
    counts: Array  # (onsets,): how many numbers that is


class _Scratch(NamedTuple):
    weights: Array  # (WINDOW,)
    seen: Array  # (WINDOW, outputs)
    shrink: Array  # (outputs,)
    totals: Array  # (shapes, WINDOW, outputs * suspects)
    products: Array  # (shapes, WINDOW, suspects)
    squares: Array  # (WINDOW, shapes * suspects)


def match_changes(
    design: DesignArrays, steps: StepTables, rings: Recent, newest: int, sums: Array
) -> tuple[Matches, float]:
    """The matches, and the greatest log-likelihood ratio among them."""
    outputs, suspects = design.steady.shape[2:]
    by_shape, by_onset = np.zeros((3, len(SHAPES), WINDOW, suspects)), np.zeros((2, WINDOW))
    found = Matches(by_shape[0], by_shape[1], by_shape[2], by_onset[0], by_onset[1])
    return found, _match(found, design, steps, rings, newest, sums, _scratch(outputs, suspects, threading.get_ident()))


@functools.lru_cache(maxsize=64)
def _scratch(outputs: int, suspects: int, thread: int) -> _Scratch:
    """`thread` is only a key of the cache, so that no two threads share the arrays."""
    by_shape = len(SHAPES), WINDOW
    sizes = (
        WINDOW,
        (WINDOW, outputs),
        outputs,
        (*by_shape, outputs * suspects),
        (*by_shape, suspects),
        (WINDOW, len(SHAPES) * suspects),
    )
    return _Scratch._make(map(np.empty, sizes))


@kernel
def _match(
    found: Matches, design: DesignArrays, steps: StepTables, rings: Recent, newest: int, sums: Array, scratch: _Scratch
) -> float:
    outputs, suspects = design.steady.shape[2:]
    for regime in range(len(design.share)):
        total = 0.0
        for age in range(WINDOW):
            time = (newest + age) % WINDOW
            weight = rings.weights[time, HIGH_GAIN] if rings.regime[time] == regime else 0.0
            # Weighted as by `statistics.trust`, and less where heavy tails have raised the limits.
            trusted = 2 * weight / (weight + design.usual_weight[HIGH_1, regime])
            scratch.weights[age] = trusted * min(1.0, design.information_factor[HIGH_4])
            total += scratch.weights[age]
        if total:
            _match_high_gain(found, steps, regime, rings.residuals[:, HIGH_GAIN], newest, total, scratch)
    for shape in range(len(SHAPES)):
        for onset in range(WINDOW):
            least = LEAST_INFORMATION * max(SHAPES[shape, onset], 1.0) ** 2
            for tag in range(suspects):
                information = max(found.information[shape, onset, tag], 0.0) + least
                found.information[shape, onset, tag] = information
                found.in_window[shape, onset, tag] = found.match[shape, onset, tag] ** 2 / information
    for regime in range(len(design.share)):
        total, share = 0.0, _RATE
        for age in range(WINDOW):
            time = (newest + age) % WINDOW
            scratch.weights[age] = share * rings.weights[time, LOW_GAIN] if rings.regime[time] == regime else 0.0
            total += scratch.weights[age]
            share *= 1 - _RATE
        if total:
            weight = sums[LOW_16, regime, outputs]
            trust = 2 / (weight + design.usual_weight[LOW_16, regime])
            factor = trust / (weight + 1e-12) * min(1.0, design.information_factor[LOW_16])
            _match_low_gain(found, steps, regime, sums[LOW_16, regime], factor, scratch)
    most = 0.0
    for shape in range(len(SHAPES)):
        for onset in range(WINDOW):
            for tag in range(suspects):
                most = max(most, found.match[shape, onset, tag] ** 2 / found.information[shape, onset, tag])
    return most / 2


@helper
def _match_high_gain(
    found: Matches, steps: StepTables, regime: int, residuals: Array, newest: int, total: float, scratch: _Scratch
) -> None:
    outputs, suspects = residuals.shape[1], found.match.shape[2]
    for output in range(outputs):
        scratch.shrink[output] = shrink = steps.bias[regime, output] / (1 + steps.bias[regime, output] * total)
        running = squares = counted = 0.0
        for age in range(WINDOW):
            seen = 0.0
            for other in range(outputs):
                seen += steps.whitening[regime, output, other] * residuals[(newest + age) % WINDOW, other]
            scratch.seen[age, output] = seen
            running += scratch.weights[age] * seen
            squares += scratch.weights[age] * seen * seen
            counted += scratch.weights[age] > 0
            found.energy[age] += squares - running * running * shrink
            found.counts[age] += counted
        for age in range(WINDOW):
            scratch.seen[age, output] = scratch.weights[age] * (scratch.seen[age, output] - shrink * running)
    spread, by_output = scratch.totals[STEP, 0], scratch.totals[RAMP]  # borrowed until `totals` is filled below
    responses = steps.high[regime]
    by_output[:] = 0.0
    for time in range(WINDOW - 1, -1, -1):
        for output in range(outputs):
            spread[output * suspects : (output + 1) * suspects] = scratch.seen[time, output]
        for age in range(WINDOW - time):
            for each in range(len(spread)):
                by_output[time + age, each] += spread[each] * responses[age, each]
    for onset in range(WINDOW):
        for tag in range(suspects):
            product = 0.0
            for output in range(outputs):
                product += by_output[onset, output * suspects + tag]
            scratch.products[STEP, onset, tag] = product
    _convolve(scratch.totals[STEP], scratch.weights, steps.high[regime])
    _convolve(scratch.squares, scratch.weights, steps.squares[regime])
    _other_shapes(scratch.totals)
    _other_shapes(scratch.products)
    for shape in range(len(SHAPES)):
        for onset in range(WINDOW):
            for tag in range(suspects):
                found.match[shape, onset, tag] += scratch.products[shape, onset, tag]
                found.information[shape, onset, tag] += scratch.squares[onset, shape * suspects + tag]
                for output in range(outputs):
                    effect = scratch.totals[shape, onset, output * suspects + tag]
                    found.information[shape, onset, tag] -= scratch.shrink[output] * effect**2


@helper
def _match_low_gain(
    found: Matches, steps: StepTables, regime: int, sums: Array, factor: float, scratch: _Scratch
) -> None:
    """One low-gain view goes on seeing what the high-gain filter absorbs."""
    suspects = found.match.shape[2]
    _convolve(scratch.totals[STEP], scratch.weights, steps.low[regime])
    _other_shapes(scratch.totals)
    for output in range(len(scratch.shrink)):
        seen = whiten(steps.low_whitening[regime], sums, output)
        for shape in range(len(SHAPES)):
            for onset in range(WINDOW):
                for tag in range(suspects):
                    effect = scratch.totals[shape, onset, output * suspects + tag]
                    found.match[shape, onset, tag] += factor * seen * effect
                    found.information[shape, onset, tag] += factor * effect * effect


@helper
def _convolve(out: Array, weights: Array, responses: Array) -> None:
    """out[onset] = the sum over ages of weights[onset - age] responses[age]."""
    flat, given, width = out.reshape(-1), responses.reshape(-1), out.shape[1]  # one long loop runs on vector units
    flat[:] = 0.0
    for time in range(WINDOW - 1, -1, -1):
        weight, later = weights[time], flat[time * width :]
        for each in range(len(later) if weight else 0):
            later[each] += weight * given[each]


@helper
def _other_shapes(by_shape: Array) -> None:
    """From what is linear in a step: a ramp is the sum of steps since, and a spike is a step less a later one."""
    for onset in range(WINDOW):
        for each in range(by_shape.shape[2]):
            shorter = by_shape[RAMP, onset - 1, each] if onset else 0.0
            by_shape[RAMP, onset, each] = by_shape[STEP, onset, each] + shorter
        for length in range(1, SPIKE_SAMPLES + 1):
            for each in range(by_shape.shape[2]):
                later = by_shape[STEP, onset - length, each] if onset >= length else 0.0
                by_shape[RAMP + length, onset, each] = by_shape[STEP, onset, each] - later
