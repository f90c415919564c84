"""Turns the monitor's results, and the sections' reports, into a verdict for each sample."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.compiled import helper
from agent.diagnosis.interface import Array, FindingsBySample, Mask, State, VerdictBlock
from agent.diagnosis.screening import Counts, ScreenedReadings
from agent.methods.kalman.constants import EXTRAPOLATING
from agent.methods.kalman.findings import Report
from agent.methods.kalman.section import SectionState

_STARTING, _OK, _FAULT, _NO_DATA, _SUSPENDED = map(int, State)


class Decisions(NamedTuple):
    """What the latest decisions left, (sections, suspects); and the tags' statistics."""

    unchecked: Mask
    stuck: Mask
    coarsening: Array
    reports: Counts  # (sections,): the key of its reports, or 0
    centre: Array
    scale: Array
    low: Array
    high: Array


class Results(NamedTuple):
    """Arrays are (samples, sections, ...). The first seven are those of a `VerdictBlock`."""

    state: NDArray[np.int8]
    score: Array
    expected: Array
    unchecked: Mask
    spikes: Mask
    extrapolating: Mask
    coarsening: Array
    counted: Mask  # the section is running, warm, and has an output to look at
    watching: Mask  # counted, and some suspect is checked
    estimated: Array  # the corrected readings, with stand-ins, in their units
    reports: Counts
    dead: Mask  # screening has found some reading broken or frozen

    @classmethod
    def empty(cls, samples: int, sections: int, tags: int) -> "Results":
        each, by_tag = (samples, sections), (samples, sections, tags)
        return cls(
            state=np.empty(each, np.int8),
            score=np.empty(each),
            expected=np.empty(by_tag),
            unchecked=np.empty(by_tag, bool),
            spikes=np.empty(by_tag, bool),
            extrapolating=np.empty(each, bool),
            coarsening=np.empty(by_tag),
            counted=np.empty(each, bool),
            watching=np.empty(each, bool),
            estimated=np.empty(by_tag),
            reports=np.empty(each, np.int64),
            dead=np.empty(each, bool),
        )


@helper
def record_sample(
    results: Results,
    decisions: Decisions,
    time: int,
    row: int,
    readings: Array,
    residuals: Array,
    score: float,
    counted: bool,
) -> None:
    """What the monitor found, before any review."""
    beyond = False
    for tag in range(results.expected.shape[2]):
        centre, scale, expected = decisions.centre[row, tag], decisions.scale[row, tag], np.nan
        if tag < len(residuals):
            expected = centre + scale * (readings[tag] - residuals[tag])
        else:
            excess = max(readings[tag] - decisions.high[row, tag], decisions.low[row, tag] - readings[tag])
            beyond |= excess > EXTRAPOLATING
        results.expected[time, row, tag] = expected
        results.estimated[time, row, tag] = centre + scale * readings[tag]
    results.score[time, row] = score
    results.counted[time, row] = counted
    results.extrapolating[time, row] = counted and beyond


@helper
def announce(
    results: Results,
    decisions: Decisions,
    screened: ScreenedReadings,
    time: int,
    row: int,
    outputs: int,
    dark: bool,
    suspended: bool,
) -> None:
    """What the section shows, after any review."""
    counted = results.counted[time, row]
    all_unchecked = True
    stuck = dead = False
    for tag in range(decisions.stuck.shape[1]):
        all_unchecked = all_unchecked and decisions.unchecked[row, tag]
        stuck = stuck or decisions.stuck[row, tag]
        dead = dead or screened.broken_for[time, row, tag] > 0 or screened.frozen[time, row, tag]
    results.watching[time, row] = watching = counted and not all_unchecked
    for tag in range(results.spikes.shape[2]):
        results.unchecked[time, row, tag] = decisions.unchecked[row, tag] or not watching
        results.coarsening[time, row, tag] = decisions.coarsening[row, tag]
        # The filters judge an output's spikes better.
        results.spikes[time, row, tag] = watching and tag >= outputs and screened.spiked[time, row, tag]
    results.reports[time, row] = reports = decisions.reports[row] if (counted or stuck) and not suspended else 0
    results.dead[time, row] = dead = dead and not suspended
    quiet = _NO_DATA if dark or (all_unchecked and counted) else _OK if watching else _STARTING
    results.state[time, row] = _SUSPENDED if suspended else _FAULT if reports or dead else quiet


def verdicts_of(
    results: Results,
    screened: ScreenedReadings,
    decisions: Decisions,
    sections: Sequence[SectionState],
    reports: dict[int, list[Report]],
    clocks: Counts,
) -> VerdictBlock:
    """`clocks` are those of the last sample. Only samples that have something to say are looped over."""
    findings: FindingsBySample = {}
    at = times, rows = (results.state == _FAULT).nonzero()
    if len(times):
        raw = decisions.centre[rows] + decisions.scale[rows] * screened.readings[at]
        sample_clocks = clocks[rows] + times + 1 - len(results.state)
        columns = times, rows, sample_clocks, results.reports[at], raw, results.estimated[at]
        dead = _dead_readings(results, screened, at)
        for time, row, clock, key, read, estimated, own in zip(*(each.tolist() for each in columns), dead, strict=True):
            shown = sections[row].with_dead(reports[key], clock, *own) if own else reports[key]
            findings.setdefault(time, {})[row] = tuple([each.at(clock, read, estimated) for each in shown])
    return VerdictBlock(results.state, findings, *results[1:7])


def _dead_readings(results: Results, screened: ScreenedReadings, at: tuple[np.ndarray, ...]) -> list[tuple[Any, ...]]:
    """For each place: the arguments that `with_dead` needs, or none."""
    found: list[tuple[Any, ...]] = [()] * len(at[0])
    places = np.flatnonzero(results.dead[at])
    at = tuple(each[places] for each in at)
    columns = screened.broken_for[at], screened.steady_for[at] * screened.frozen[at], results.watching[at]
    for place, *own in zip(places.tolist(), *(each.tolist() for each in columns), strict=True):
        found[place] = tuple(own)
    return found
