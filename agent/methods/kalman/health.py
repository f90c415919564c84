"""Every tag's present offset, alarm or not.

An error on one tag also moves the estimates of the tags that it contradicts. So the clearest errors are taken first,
and each other tag is estimated with those allowed for.
"""

from collections.abc import Sequence

import numpy as np

from agent.diagnosis.interface import Array, Kind
from agent.methods.kalman import constants as c
from agent.methods.kalman.ladder import FIRST, LEARNED
from agent.methods.kalman.tracker import Tracker

_CLEAR = 2.0  # standard errors
_BRIEF = 1  # the rung that follows the reading's level


def offsets_now(tracker: Tracker, row: int) -> Array:
    """(4, tags), in deviations: the offsets and their standard errors, and then both from the last few samples."""
    tags, faults = tracker.zero.shape[1], tracker.faults[row].shown()
    hypotheses = np.arange(tracker.state["levels"].shape[1])
    free, pending = np.isin(hypotheses, [each.hypothesis for each in faults]), list(range(tags))
    figures = np.full((4, tags), np.nan)
    for fault in [each for each in faults if each.suspect < tags]:
        pending.remove(tag := fault.suspect)
        if fault.kind != Kind.NOISE:
            tests = tracker.tests(row, free & (hypotheses != fault.hypothesis))
            figures[:, tag] = fault.size, fault.error, tests.size[_BRIEF, FIRST, tag], tests.error[_BRIEF, FIRST, tag]
    while pending:
        tests = tracker.tests(row, free)
        size, error = tests.size[:, FIRST], tests.error[:, FIRST]
        rungs = [tests.rung(tag, FIRST) for tag in pending]
        figures[:, pending] = size[rungs, pending], error[rungs, pending], size[_BRIEF, pending], error[_BRIEF, pending]
        clearest = max(pending, key=lambda tag: tests.llr[:, FIRST, tag].max())
        if abs(figures[0, clearest]) < _CLEAR * figures[1, clearest] or free.sum() >= c.MOST_FAULTS:
            break
        free[clearest] = True
        pending.remove(clearest)
    return figures


def disagreement(tracker: Tracker, row: int, tags: Sequence[int]) -> tuple[Array, Array]:
    """Of these tags, with all other faults allowed for: their errors by hypothesis, and the learned model's shift."""
    levels = tracker.state["levels"][row]
    faults = {each.suspect: each for each in tracker.faults[row].shown() if each.kind != Kind.NOISE}
    hypotheses = {tag: tag for tag in tags} | {suspect: each.hypothesis for suspect, each in faults.items()}
    errors, shift = np.zeros(len(levels)), np.zeros(tracker.zero.shape[1])
    longest = tracker.faults[row].rung_within_upset(int(tracker.state["clock"][row]))
    for tag in tags:
        own = hypotheses[tag]
        tests = tracker.tests(
            row, np.isin(np.arange(len(levels)), [each for each in hypotheses.values() if each != own])
        )
        size = tests.size[min(tests.rung(own, LEARNED), longest), :, own]
        errors[own], shift[tag] = size[LEARNED], (size[FIRST] - size[LEARNED]) * levels[own]
        if tag in faults and faults[tag].step:
            errors[own] = faults[tag].size
    return errors, shift
