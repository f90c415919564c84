"""Every tag's present offset, alarm or not.

An error on one tag also moves the estimates of the tags that it contradicts. So the clearest errors are taken first,
and each other tag is estimated with those allowed for.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from agent.diagnosis.interface import Array, Kind
from agent.methods.kalman import constants as c
from agent.methods.kalman.ladder import FIRST, LEARNED, least_offsets
from agent.methods.kalman.rungs import PRESENCE, SYSTEM, WEIGHT
from agent.methods.kalman.tracker import Tracker

_CLEAR = 2.0  # standard errors
_UNSEEN = 1.0  # deviations: with a larger standard error, there is no evidence to go by
_LASTED = 3  # time scales of a rung, for it to show an upset in full
_BRIEF = 1  # the rung that follows the reading's level


def offsets_now(tracker: Tracker, row: int) -> Array:
    """(4, tags), in deviations: the offsets and their standard errors, and then both from the last few samples."""
    tags, faults = tracker.zero.shape[1], tracker.faults[row].shown()
    hypotheses = np.arange(tracker.state["levels"].shape[1])
    free, pending = np.isin(hypotheses, [each.hypothesis for each in faults]), list(range(tags))
    figures, tests_given = np.full((4, tags), np.nan), tracker.tester(row)
    for fault in [each for each in faults if each.suspect < tags]:
        pending.remove(tag := fault.suspect)
        if fault.kind != Kind.NOISE:
            tests = tests_given(free & (hypotheses != fault.hypothesis))
            figures[:, tag] = fault.size, fault.error, tests.size[_BRIEF, FIRST, tag], tests.error[_BRIEF, FIRST, tag]
    while pending:
        tests = tests_given(free)
        size, error = tests.size[:, FIRST], tests.error[:, FIRST]
        rungs = [tests.rung(tag, FIRST) for tag in pending]
        figures[:, pending] = size[rungs, pending], error[rungs, pending], size[_BRIEF, pending], error[_BRIEF, pending]
        clearest = max(pending, key=lambda tag: tests.llr[:, FIRST, tag].max())
        if abs(figures[0, clearest]) < _CLEAR * figures[1, clearest] or free.sum() >= c.MOST_FAULTS:
            break
        free[clearest] = True
        pending.remove(clearest)
    return figures


def disagreement(tracker: Tracker, row: int, tags: Mapping[int, float]) -> tuple[Array, Array]:
    """Of these tags, with all other faults allowed for: their errors by hypothesis, and the learned model's shift.

    Each tag comes with its true error, which is no part of that.
    """
    levels = tracker.state["levels"][row]
    faults = {each.suspect: each for each in tracker.faults[row].shown() if each.kind != Kind.NOISE}
    hypotheses = {tag: tag for tag in tags} | {suspect: each.hypothesis for suspect, each in faults.items()}
    errors, shift = np.zeros(len(levels)), np.zeros(tracker.zero.shape[1])
    longest = tracker.faults[row].rung_within_upset(int(tracker.state["clock"][row]))
    for tag, true_error in tags.items():
        own = hypotheses[tag]
        tests = tracker.tester(row)(
            np.isin(np.arange(len(levels)), [each for each in hypotheses.values() if each != own])
        )
        rung = min(tests.rung(own, LEARNED), longest)
        size, error = tests.size[rung, :, own], tests.error[rung, LEARNED, own]
        shift[tag] = (size[FIRST] - size[LEARNED]) * levels[own]
        if tag in faults and (faults[tag].step or error > abs(faults[tag].size)):  # the ladder knows it less well
            errors[own] = faults[tag].size - (size[FIRST] - size[LEARNED]) * (faults[tag].reference == FIRST)
        elif tag in faults or abs(size[LEARNED]) > error:
            errors[own] = size[LEARNED]
        if error < _UNSEEN:
            errors[tag] -= true_error
    return errors, shift


def upset_offsets(tracker: Tracker, row: int, tags: Sequence[int]) -> tuple[Array, Array]:
    """As `disagreement`, for those of these tags that are outputs, and that an upset has moved.

    Its samples fit no regime, and weigh next to nothing. So they are taken at face value, with no model error.
    """
    tracker.settle(np.array([row]))
    sums, design, upset = tracker.sums[row], tracker.designs[row], tracker.faults[row].upset
    weights, age = sums[WEIGHT] / (sums[PRESENCE] + 1e-12), tracker.state["clock"][row] - (upset.raised if upset else 0)
    within = (_LASTED * design.ladder.scales <= age) & (weights <= 2 * weights[_BRIEF])
    rung = max([_BRIEF, *np.flatnonzero(within).tolist()])
    system = sums[rung][SYSTEM] / (sums[rung][WEIGHT] + 1e-300)
    errors, shift = np.zeros(len(system)), np.zeros(tracker.zero.shape[1])
    for fault in tracker.faults[row].shown():
        system[:, -1] -= (
            system[:, fault.hypothesis] * fault.size * (fault.kind != Kind.NOISE and fault.suspect not in tags)
        )
    offsets, learned = least_offsets(system, len(design.roles.outputs)), tracker.learner.shift[row]
    for tag in (each for each in tags if each < len(offsets)):
        if max(abs(offsets[tag]), abs(offsets[tag] + learned[tag])) > design.ladder.usual_errors[tag]:
            errors[tag], shift[tag] = offsets[tag], learned[tag]
    return errors, shift
