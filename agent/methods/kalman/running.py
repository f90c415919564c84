"""Runs each section through a block of samples, as far as the first at which it needs a decision."""

from typing import NamedTuple

import numpy as np

from agent.compiled import helper, kernel
from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.screening import SPIKE_SAMPLES, WINDOW, Counts, ScreenedReadings
from agent.methods.kalman.constants import JUMP_RATIO, LEARN_EVERY, TOLERANCE, ZERO_SIGMAS, ZERO_TRUTH
from agent.methods.kalman.design import LOW_1, LOW_4, LOW_GAIN, VIEWS
from agent.methods.kalman.filter_array import SparseFilters
from agent.methods.kalman.gaps import Gaps, Presence, count_gaps, find_presence
from agent.methods.kalman.monitor import Corrections, MonitorState, Ranges, Recent, ViewTables, WeightTables
from agent.methods.kalman.regimes import RegimeTables, follow_regime
from agent.methods.kalman.statistics import Whitened, of_view, squared_test, strongest_ratio, weigh_view
from agent.methods.kalman.stepping import average, fill_weights, filter_sample, roughness_of, take_out_learned
from agent.methods.kalman.verdicts import Decisions, Results, announce, record_sample

# Where a section stands at its sample: it has not begun; it waits to be started or blinded; it waits for a review.
NEXT, GAP, REVIEW = range(3)


class Triggers(NamedTuple):
    """What calls for a review. Arrays are (sections,), or (sections, suspects)."""

    clock: Counts
    since_jump: Counts  # of an input
    period: Counts  # samples between the reviews that it needs even if no test trips; 0 for none
    zero: Array  # a reading of zero, standardised
    jump: Array  # a larger change is a jump
    at_zero: Mask  # this and the next two are the `Hints` of the sample that it has reached
    dead: Mask
    jumped: Mask


class Progress(NamedTuple):
    time: Counts  # (sections,)
    stage: Counts


@kernel
def run_sections(
    filters: SparseFilters,
    regimes: RegimeTables,
    ranges: Ranges,
    weighting: WeightTables,
    views: ViewTables,
    corrections: Corrections,
    tables: Whitened,
    state: MonitorState,
    recent: Recent,
    newest: Counts,
    filter_states: Array,
    gaps: Gaps,
    now: Presence,
    triggers: Triggers,
    decisions: Decisions,
    scratch: Array,
    screened: ScreenedReadings,
    suspended: Mask,
    progress: Progress,
    results: Results,
) -> int:
    """Gives the number of sections that wait. Call it again once they have been seen to."""
    outputs, suspects = recent.residuals.shape[3], recent.readings.shape[2]
    waiting = 0
    excess, match, information = scratch[0, :suspects], scratch[1, : 2 * suspects], scratch[2, : 2 * suspects]
    for row in range(len(newest)):
        time, stage = progress.time[row], progress.stage[row]
        while time < len(suspended):
            if stage == NEXT:
                stuck, stopped = decisions.stuck[row], state.age[row] == 0
                find_presence(
                    now, gaps, row, screened.missing[time, row], stuck, outputs, suspended[time, row], stopped
                )
                if now.starting[row] or now.changed[row] or (triggers.period[row] == 1 and not now.running[row]):
                    stage = GAP
                    break
            if stage != REVIEW:
                before, at = newest[row], (newest[row] - 1) % WINDOW
                readings = recent.readings[row, at]
                residuals = recent.residuals[row, at]
                weights = recent.weights[row, at]
                for tag in range(suspects):
                    raw = screened.readings[time, row, tag]
                    readings[tag] = raw * (1 - corrections.gain[row, tag]) - corrections.offset[row, tag]
                state.age[row] = age = state.age[row] + 1 if now.running[row] else 0
                regime = follow_regime(
                    regimes, row, readings[outputs:], state.smoothed[row], state.movement[row], excess
                )
                newest[row] = at
                recent.regime[row, at] = regime
                if now.dark[row]:
                    _follow_innovations(corrections.substitution[row])
                lost = now.missing[row, : outputs if now.running[row] else 0]
                substitution = corrections.substitution[row, regime]
                filter_sample(filters, row, regime, filter_states, readings, lost, substitution, residuals, scratch[3])
                take_out_learned(ranges, corrections, row, regime, readings, residuals, excess)
                count_gaps(gaps, row, now.missing[row])

                counted = now.running[row] and not now.blind[row] and age > weighting.warm_up[row]
                score = 0.0
                state.roughness[row] /= 2
                weights[0] = weights[1] = 0.0
                _mark_zeros(triggers, row, screened.readings[time, row])
                if counted:
                    whitening, earlier = tables.whitening[row, LOW_1, regime], recent.residuals[row, before, LOW_GAIN]
                    state.roughness[row] += (
                        roughness_of(whitening, residuals[LOW_GAIN], earlier, weighting.roughness[row, regime]) / 2
                    )
                    movement, roughness = state.movement[row], state.roughness[row]
                    fill_weights(weights, weighting, row, regime, age, movement, roughness, readings, residuals)
                    average(state.sums[row], views.rates[row], regime, residuals, weights, excess)
                    for view in range(VIEWS):
                        sums, own = state.sums[row, view], of_view(of_view(tables, row), view)
                        energy = weigh_view(
                            sums, sums[:, outputs], views.usual_weight[row, view], own, match, information
                        )
                        score = max(
                            strongest_ratio(energy, match, information, views.limits[row, view], outputs), score
                        )
                        if view == LOW_4:
                            _mark_dead(
                                triggers,
                                row,
                                screened.steady_for[time, row],
                                now.ignored[row],
                                outputs,
                                energy,
                                match,
                                information,
                            )
                record_sample(results, decisions, time, row, readings, residuals[LOW_GAIN], score, counted)
                jumps, stuck = screened.jumps[time, row], decisions.stuck[row]
                if _is_due(triggers, row, jumps, now.ignored[row], stuck, state.sums[row], outputs, score, counted):
                    stage = REVIEW
                    break
            announce(results, decisions, screened, time, row, outputs, now.dark[row], suspended[time, row])
            time, stage = time + 1, NEXT
        progress.time[row], progress.stage[row] = time, stage
        waiting += stage != NEXT
    return waiting


@helper
def _follow_innovations(substitution: Array) -> None:
    """Sets the identity in every regime: with no output read, each takes its own predicted value."""
    for regime in range(len(substitution)):
        for output in range(substitution.shape[1]):
            for other in range(substitution.shape[1]):
                substitution[regime, output, other] = output == other


@helper
def _mark_zeros(triggers: Triggers, row: int, readings: Array) -> None:
    for tag in range(len(readings)):
        triggers.at_zero[row, tag] = abs(readings[tag] - triggers.zero[row, tag]) < TOLERANCE
        triggers.dead[row, tag] = False


@helper
def _mark_dead(
    triggers: Triggers,
    row: int,
    steady_for: Counts,
    ignored: Mask,
    outputs: int,
    energy: float,
    match: Array,
    information: Array,
) -> None:
    """An output that rests at zero, while the others put it clearly farther from there."""
    for tag in range(outputs):
        if triggers.at_zero[row, tag] and steady_for[tag] >= SPIKE_SAMPLES and not ignored[tag]:
            clear = squared_test(energy, match[tag], information[tag], outputs) > ZERO_SIGMAS**2
            triggers.dead[row, tag] = (
                clear and np.sign(triggers.zero[row, tag]) * match[tag] / information[tag] > ZERO_TRUTH
            )


@helper
def _is_due(
    triggers: Triggers,
    row: int,
    jumps: Array,
    ignored: Mask,
    stuck: Mask,
    sums: Array,
    outputs: int,
    score: float,
    counted: bool,
) -> bool:
    """Whether the section needs a review at this sample. Also advances its clock."""
    triggers.clock[row] += 1
    triggers.since_jump[row] = min(triggers.since_jump[row] + 1, WINDOW)
    due = score > 1
    revived = False
    for tag in range(len(jumps)):
        if tag >= outputs and abs(jumps[tag]) > triggers.jump[row, tag] and not ignored[tag]:
            triggers.since_jump[row] = 0
        due = due or triggers.dead[row, tag]
        revived = revived or (stuck[tag] and jumps[tag] != 0)
    triggers.jumped[row] = triggers.since_jump[row] < WINDOW - 1 and score > JUMP_RATIO
    due = due or triggers.jumped[row] or (triggers.period[row] > 0 and triggers.clock[row] % triggers.period[row] == 0)
    for view in range(VIEWS if triggers.clock[row] % LEARN_EVERY == 0 else 0):
        for regime in range(sums.shape[1]):
            for each in range(outputs + 1, sums.shape[2]):
                due = due or abs(sums[view, regime, each]) > 1e-4  # the view holds samples from outside the range
    return (counted and due) or revived
