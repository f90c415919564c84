"""One sample of one section: from readings to residuals, weights, views and tests. It decides nothing."""

from agent.compiled import helper
from agent.diagnosis.interface import Array, Mask
from agent.methods.kalman.constants import CUT_OFF, ROUGHNESS_CAP, ROUGHNESS_WEIGHT
from agent.methods.kalman.design import HIGH_GAIN, LOW_GAIN, filter_of
from agent.methods.kalman.filter_array import SparseFilters, fill_terms, multiply
from agent.methods.kalman.monitor import Corrections, Ranges, WeightTables

_SUBSTITUTE_LIMIT = 100.0  # deviations: the filters were not designed to run on their own guesses
_FORGOTTEN = 1e-20  # a regime's weight, below which its sums are dropped


@helper
def filter_sample(
    filters: SparseFilters,
    row: int,
    regime: int,
    all_states: Array,
    readings: Array,
    lost: Mask,
    substitution: Array,
    residuals: Array,
    scratch: Array,
) -> None:
    """Fills `residuals`, (2, outputs). `lost` outputs get their expected values, given the past and the others."""
    states = all_states[filters.first_state[row] : filters.first_state[row + 1]]
    outputs = residuals.shape[1]
    for each in range(len(states)):
        scratch[each] = states[each]
    terms = scratch[len(states) :]
    first = filters.first_row[row] + len(states) + 2 * regime * outputs
    fill_terms(terms, readings, filters.pairs[row], filters.low[row], filters.high[row])
    innovations, known = residuals[HIGH_GAIN], False
    for output in range(len(lost)):
        if lost[output]:
            if not known:
                multiply(filters, first, scratch, innovations)
                known = True
            for other in range(outputs):
                readings[output] -= substitution[output, other] * innovations[other]
            terms[output] = readings[output] = min(max(readings[output], -_SUBSTITUTE_LIMIT), _SUBSTITUTE_LIMIT)
    multiply(filters, first, scratch, innovations)
    multiply(filters, first + outputs, scratch, residuals[LOW_GAIN])
    multiply(filters, filters.first_row[row], scratch, states)


@helper
def take_out_learned(
    ranges: Ranges, corrections: Corrections, row: int, regime: int, readings: Array, residuals: Array, excess: Array
) -> None:
    """Fills `excess`: how far each input is outside its regime's range, and each output where the model expects it."""
    outputs = residuals.shape[1]
    for tag in range(len(readings)):
        expected = readings[tag] - residuals[LOW_GAIN, tag] if tag < outputs else readings[tag]
        inside = min(max(expected, ranges.low[row, regime, tag]), ranges.high[row, regime, tag])
        excess[tag] = expected - inside if ranges.matters[row, tag] else 0.0
    for tag in range(len(readings)):
        for each in range(2 * outputs if excess[tag] else 0):
            residuals[each // outputs, each % outputs] -= corrections.learned[row, regime, each, tag] * excess[tag]


@helper
def roughness_of(whitening: Array, residuals: Array, before: Array, usual: float) -> float:
    """A residual that changes fast marks a transient that the model misses. A steady fault leaves no such mark."""
    energy = 0.0
    for output in range(len(residuals)):
        whitened = 0.0
        for other in range(output + 1):
            whitened += whitening[output, other] * (residuals[other] - before[other])
        energy += whitened * whitened
    return min(energy / usual, ROUGHNESS_CAP)


@helper
def fill_weights(
    weights: Array,
    tables: WeightTables,
    row: int,
    regime: int,
    age: int,
    movement: Array,
    roughness: float,
    readings: Array,
    residuals: Array,
) -> None:
    below = 0.0  # a meter that cannot read below zero says nothing while the model expects less
    for output in range(residuals.shape[1]):
        if abs(readings[output] - tables.cut_off[row, output]) < CUT_OFF:
            below = max(below, residuals[LOW_GAIN, output] / CUT_OFF)
    for each in range(2):
        variance = 1.0 + (tables.start[row, each] * tables.decay[row, each] ** float(age) if age < 5000 else 0.0)
        for tag in range(len(movement)):
            variance += tables.slopes[row, regime, each, tag] * movement[tag]
        weights[each] = 1 / variance / (1 + below * below)
    weights[LOW_GAIN] /= 1 + ROUGHNESS_WEIGHT * roughness


@helper
def average(sums: Array, rates: Array, regime: int, residuals: Array, weights: Array, excess: Array) -> None:
    """The sample adds to its own regime's sums, and all fade."""
    outputs = residuals.shape[1]
    for view in range(len(rates)):
        for other in range(sums.shape[1]):
            if sums[view, other, outputs]:
                kept = 1 - rates[view] if sums[view, other, outputs] > _FORGOTTEN else 0.0
                for each in range(sums.shape[2]):
                    faded = sums[view, other, each] * kept
                    sums[view, other, each] = faded if abs(faded) > 1e-100 else 0.0  # subnormal numbers are slow
        source = filter_of(view)
        share, own = rates[view] * weights[source], sums[view, regime]
        for output in range(outputs):
            own[output] += share * residuals[source, output]
        own[outputs] += share
        for tag in range(len(excess)):
            own[outputs + 1 + tag] += share * excess[tag]
