"""Follows a standing fault: its size, whether it is an offset or a gain error, and whether it is still there."""

from typing import NamedTuple

import numpy as np

from agent.compiled import helper, kernel
from agent.diagnosis.interface import Array, Kind
from agent.diagnosis.screening import WINDOW
from agent.methods.kalman.constants import (
    GAIN_AFTER,
    GAIN_FITS_BETTER,
    GAIN_MEMORY,
    LEAST_INFORMATION,
    LIMIT_SIGMAS,
    MISFIT_FREEDOM,
    SIGNATURE_ERROR,
    SIGNIFICANT,
    SIZE_WANDER,
    TRACK_EVERY,
)
from agent.methods.kalman.design import LOW_1, LOW_4, LOW_16, LOW_64, LOW_GAIN, VIEWS, is_possible_gain
from agent.methods.kalman.lifecycle import TrackedFault
from agent.methods.kalman.memory import SectionMemory
from agent.methods.kalman.monitor import Recent
from agent.methods.kalman.statistics import NO_WEIGHT, Whitened, whiten


class Estimates(NamedTuple):
    """A fault's whole size by each view, as an offset and as a gain error. Arrays are (views, 2)."""

    sizes: Array
    variances: Array
    contradicted: bool  # some view finds no error where it would see one of either kind; a zero reading hides a gain


def estimate(memory: SectionMemory, tables: Whitened, fault: TrackedFault) -> Estimates:
    """`tables` must not allow for this fault."""
    effect = memory.lasting_effect(fault.corrections())
    sizes, variances, scratch = np.zeros((3, VIEWS, 2))
    limits, usual = memory.design.arrays.limits, memory.design.arrays.usual_weight
    contradicted = _estimate(sizes, variances, scratch, memory.all_sums, effect, tables, fault.direction, usual, limits)
    return Estimates(sizes, variances, contradicted)


@kernel
def _estimate(
    sizes: Array,
    variances: Array,
    expected: Array,
    sums: Array,
    effect: Array,
    tables: Whitened,
    direction: Array,
    usual: Array,
    limits: Array,
) -> bool:
    """`expected` is scratch space for the sizes that the views would find, were the held size right."""
    _, regimes, outputs = effect.shape
    n, contradicted = len(direction), False
    for view in range(VIEWS):
        energy, information = 0.0, variances[view]
        information[:] = LEAST_INFORMATION
        for regime in range(regimes):
            weight, whitening = sums[view, regime, outputs], tables.whitening[view, regime]
            factor = 2 / (weight + usual[view, regime])
            for output in range(outputs if weight >= NO_WEIGHT else 0):
                own = whiten(whitening, effect[view, regime], output)
                whole = own + whiten(whitening, sums[view, regime], output)
                energy += whole * whole * factor / (weight + 1e-12)
                for kind in range(2):
                    signature = _along(direction, tables.signatures[view, regime, output, kind * n :])
                    sizes[view, kind] += whole * factor * signature
                    expected[view, kind] += own * factor * signature
                    information[kind] += factor * weight * signature * signature
        explained = max(sizes[view, 0] ** 2 / information[0], sizes[view, 1] ** 2 / information[1])
        misfit = 1 + (energy - explained) / (MISFIT_FREEDOM * outputs)
        gone = view >= LOW_4
        for kind in range(2):
            limit = 0.0
            for tag in range(n):
                limit += limits[view, 1 + kind * n + tag] * direction[tag] ** 2
            sizes[view, kind] /= information[kind]
            held = expected[view, kind] / information[kind]
            variances[view, kind] = (limit / LIMIT_SIGMAS) ** 2 * misfit / information[kind]
            llr = held * (held - 2 * sizes[view, kind]) / (2 * variances[view, kind])
            gone = gone and llr > SIGNIFICANT and sizes[view, kind] * held < held * held / 3
        contradicted = contradicted or gone
    return contradicted


@helper
def _along(direction: Array, values: Array) -> float:
    total = 0.0
    for tag in range(len(direction)):
        total += direction[tag] * values[tag]
    return total


def resized(fault: TrackedFault, found: Estimates) -> tuple[float, float]:
    """Its size and variance after one step of a Kalman filter, in which the size wanders by a share of itself."""
    kind = int(fault.kind == Kind.GAIN)
    at = LOW_64 if 4 * found.variances[LOW_64, kind] < found.variances[LOW_16, kind] else LOW_16, kind
    at = (LOW_4, kind) if found.variances[LOW_4, kind] < (SIGNATURE_ERROR * fault.size) ** 2 else at
    variance = min(fault.variance + (SIZE_WANDER * fault.size) ** 2, fault.size**2)
    gain = variance / (variance + found.variances[at])
    return float(fault.size + gain * (found.sizes[at] - fault.size)), float((1 - gain) * variance)


def likeliest_kind(memory: SectionMemory, tables: Whitened, fault: TrackedFault, age: int) -> tuple[Kind, float]:
    """Regresses each sample's error on 1, and on the true value. Gives the kind that fits, and its size.

    Either may creep, lest a drift that comes with a season pass for a gain error.
    """
    tag, monitor, row, arrays = fault.suspect, memory.monitor, memory.row, memory.design.arrays
    own = Whitened(tables.whitening[LOW_1], tables.signatures[LOW_1], tables.lengths[LOW_1])
    correction = monitor.offset[row, tag], monitor.gain[row, tag], arrays.zero[tag], arrays.rms[tag]
    offset, as_offset, gain, as_gain = _regress(
        fault.moments, memory.rings, memory.newest, own, tag, correction, age / GAIN_MEMORY
    )
    better = GAIN_FITS_BETTER[age > GAIN_AFTER]
    # A fault's size is a share of the reading, and the regression gives a share of the truth.
    of_reading = gain / max(1 + gain / float(arrays.rms[tag]), 0.1)
    if not is_possible_gain(of_reading, arrays.rms[tag]):
        return (Kind.BIAS, offset) if fault.kind == Kind.GAIN else (fault.kind, fault.size)
    if fault.kind == Kind.GAIN:
        return (Kind.BIAS, offset) if as_offset < better * as_gain else (Kind.GAIN, of_reading)
    return (Kind.GAIN, of_reading) if as_gain < better * as_offset else (fault.kind, fault.size)


@kernel
def _regress(
    moments: Array,
    rings: Recent,
    newest: int,
    tables: Whitened,
    tag: int,
    correction: tuple[float, float, float, float],
    age: float,
) -> tuple[float, float, float, float]:
    """Adds the latest samples to `moments`. Gives the present offset and its misfit, then the same of a gain error."""
    offset, gain, zero, rms = correction
    for i in range(5):
        for j in range(5):
            moments[i, j] *= 1 - TRACK_EVERY / GAIN_MEMORY
    for since in range(TRACK_EVERY):
        time = (newest + since) % WINDOW
        regime, reading, match = rings.regime[time], rings.readings[time, tag], 0.0
        for output in range(rings.residuals.shape[2]):
            whitened = whiten(tables.whitening[regime], rings.residuals[time, LOW_GAIN], output)
            match += tables.signatures[regime, output, tag] * whitened
        information = tables.lengths[regime, tag] + 1e-12
        raw = (reading + offset) / (1 - gain)
        error = raw - reading + match / information
        level = (raw - error + zero) / rms
        terms = 1.0, age, level, level * age, error
        for i in range(5):
            for j in range(5):
                moments[i, j] += information * rings.weights[time, LOW_GAIN] * terms[i] * terms[j]
    return _fitted(moments, 0, age) + _fitted(moments, 2, age)


@helper
def _fitted(moments: Array, first: int, age: float) -> tuple[float, float]:
    """The present size and the misfit, from a regression on term `first` and its creep, with a ridge on the creep."""
    a, b = moments[first, first] + 1e-12, moments[first, first + 1]
    d = moments[first + 1, first + 1] + 1e-12 + 0.01 * moments[first, first]
    p, q = moments[first, 4], moments[first + 1, 4]
    determinant = a * d - b * b
    slope = (d * p - b * q) / determinant
    creep = (a * q - b * p) / determinant
    return slope + creep * age, moments[4, 4] - slope * p - creep * q
