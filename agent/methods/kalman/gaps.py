"""Which tags the tests must not look at, and which sections run at all. Arrays are (sections, suspects)."""

from typing import NamedTuple

import numpy as np

from agent.compiled import helper
from agent.diagnosis.interface import Mask
from agent.diagnosis.screening import BRIEF_GAP, WINDOW, Counts
from agent.methods.kalman.constants import LONG_ABSENCE


class Gaps(NamedTuple):
    """All that carries over."""

    absent_for: Counts
    ignored_for: Counts  # further samples
    spoilt: Mask  # absent for long enough to have marked the views

    def returned(self, row: int, ignored: Mask) -> Mask:
        """The tags that are looked at again after a long absence. Each is given once."""
        spoilt = self.spoilt[row].copy()
        self.spoilt[row] &= ignored
        return np.asarray(spoilt & ~ignored)


class Presence(NamedTuple):
    """What holds at the sample that each section has reached."""

    missing: Mask
    ignored: Mask  # those, and the ones whose stand-ins the filters still remember
    was_missing: Mask  # at the sample before
    was_ignored: Mask  # as the tests now have it
    dark: Mask  # (sections,): no output is read
    blind: Mask  # (sections,): no output may be looked at
    running: Mask  # (sections,)
    starting: Mask  # (sections,)
    changed: Mask  # (sections,): the tests must be blinded anew


@helper
def find_presence(
    now: Presence, gaps: Gaps, row: int, absent: Mask, stuck: Mask, outputs: int, suspended: bool, stopped: bool
) -> None:
    """A section rides out a brief loss of all its outputs, and then stops. One that starts forgets its gaps."""
    missing = now.missing[row]
    dark = long_dark = True
    resumed = False
    for tag in range(len(missing)):
        now.was_missing[row, tag] = missing[tag]
        missing[tag] = absent[tag] or stuck[tag]
        if tag < outputs:
            dark = dark and missing[tag]
            long_dark = long_dark and gaps.absent_for[row, tag] >= BRIEF_GAP
        else:  # the filters remember a long guess at an input for longer than the tests ignore it
            resumed = resumed or (not missing[tag] and gaps.absent_for[row, tag] >= LONG_ABSENCE)
    running = not suspended and not (dark and (stopped or long_dark))
    starting = (stopped or resumed) and running
    blind = True
    ignored_changed = missing_changed = any_missing = False
    for tag in range(len(missing)):
        if starting:
            gaps.ignored_for[row, tag] = 0
            gaps.spoilt[row, tag] = gaps.spoilt[row, tag] and not stopped
        now.ignored[row, tag] = ignored = missing[tag] or gaps.ignored_for[row, tag] > 0
        blind = blind and (ignored or tag >= outputs)
        any_missing = any_missing or missing[tag]
        ignored_changed = ignored_changed or ignored != now.was_ignored[row, tag]
        missing_changed = missing_changed or missing[tag] != now.was_missing[row, tag]
    now.dark[row], now.blind[row], now.running[row], now.starting[row] = dark, blind, running, starting
    # One late read blanks every section at once. A blind section runs no tests, so its tables need no rebuilding.
    now.changed[row] = (ignored_changed and not blind) or (missing_changed and any_missing and not dark)


@helper
def count_gaps(gaps: Gaps, row: int, missing: Mask) -> None:
    for tag in range(len(missing)):
        gaps.absent_for[row, tag] = absent_for = min(gaps.absent_for[row, tag] + 1, WINDOW) if missing[tag] else 0
        gaps.ignored_for[row, tag] = max(gaps.ignored_for[row, tag] - 1, min(2 * absent_for, WINDOW))
        gaps.spoilt[row, tag] |= absent_for > BRIEF_GAP
