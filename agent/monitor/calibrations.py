"""A tag's drift from one calibration to the next, and when it is due again."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from agent.monitor.findings import REPAIRS, Applied, Finding, Outcome, in_force

SURE = 2.0  # standard errors, for a drift that the agent has estimated
GONE_BY = 3  # of the latest intervals, the one that drifted fastest sets the date
USED = 0.8  # of the time that it would take to leave its tolerance
LONGEST_S = 2 * 365 * 86_400.0


class Interval(NamedTuple):
    """Up to one calibration. Rates are per second, and NaN where unknown."""

    finding: Finding
    drift: float
    drift_error: float  # NaN for a drift that was measured, as found less as left the time before


def intervals(applied: Iterable[Applied], tag: str) -> list[Interval]:
    """Oldest first. A check that changed nothing counts, if it gave an as-found error."""
    found: list[Interval] = []
    for each in in_force(applied, tag):
        finding, before = each.finding, found[-1].finding if found else None
        if finding.outcome in REPAIRS or (finding.outcome == Outcome.SENSOR_RIGHT and finding.as_found is not None):
            if before and finding.as_found is not None and finding.time > before.time:
                grown = finding.as_found - before.error_left
                found.append(Interval(finding, grown / (finding.time - before.time), math.nan))
            else:
                found.append(Interval(finding, each.drift, each.drift_error))
    return found


def next_due(past: Sequence[Interval], tolerance: float) -> float:
    """NaN without a tolerance, or a drift that is known."""
    drifts = [each.drift for each in past[-GONE_BY:] if not abs(each.drift) <= SURE * each.drift_error]
    if not (drifts := [each for each in drifts if math.isfinite(each)]) or math.isnan(tolerance):
        return math.nan
    last = past[-1].finding
    room = [(tolerance - math.copysign(1, each) * last.error_left) / abs(each) for each in drifts if each]
    return last.time + min(USED * max(min(room, default=math.inf), 0), LONGEST_S)
