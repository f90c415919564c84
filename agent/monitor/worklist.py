"""The calibration worklist: each tag's error, where it is heading, and how urgent that is."""

import math
from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from agent.diagnosis.interface import OF_LOOPS, Array, Kind, Mask, State
from agent.durations import DAY_S
from agent.monitor.calibrations import Interval, intervals, next_due
from agent.monitor.offsets import FIGURES
from agent.monitor.snapshot import GroupSnapshot
from agent.wording.formats import iso
from agent.wording.sections import how_watched

SURE = 2.0  # standard errors, for being in or out of tolerance, and for a trend
CLEAR = 3.0  # standard errors, for an offset on a tag that has no tolerance
HORIZON_S = 2 * 365 * 86_400.0  # no trend is followed further
NOTICE_S = 7 * 86_400.0  # before its next date, from which a tag is due
_FAILED = Kind.FROZEN, Kind.BROKEN, Kind.NOISE, *OF_LOOPS


class Standing(IntEnum):
    """Worst first."""

    FAILED = 0  # in a way that no calibration mends
    OUT_OF_TOLERANCE = 1
    OFFSET = 2  # significant, on a tag that has no tolerance
    IN_ALARM = 3  # which its offset does not yet bear out
    LEAVING_TOLERANCE = 4
    DUE = 5  # by the drift before its past calibrations
    OUT_OF_SERVICE = 6
    UNDECIDED = 7  # the tolerance lies within the uncertainty
    UNKNOWN = 8
    NO_OFFSET_SEEN = 9
    IN_TOLERANCE = 10

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


NEEDS_WORK = {each.label for each in Standing if each <= Standing.OUT_OF_SERVICE}


class WorkItem(NamedTuple):
    """One tag. Sizes are in its unit, and None where unknown."""

    section: str
    tag: str
    unit: str
    status: str
    offset: float | None  # reading less truth
    error: float | None  # one standard error
    gain_percent: float | None
    gain_error_percent: float | None
    trend_per_day: float | None
    trend_error_per_day: float | None
    tolerance: float | None
    days_left: float | None  # in tolerance, if the trend goes on
    detectable: float | None
    poorly_watched: bool
    coverage: str
    description: str = ""
    asset: str = ""
    next_due: str | None = None  # ISO 8601
    calibrations: tuple[dict[str, Any], ...] = ()  # oldest first, each with the drift of the interval that it ended


def due_times(snapshot: GroupSnapshot) -> Array:
    """When each tag should next be calibrated, going by its past intervals. NaN where they do not say."""
    tolerance = snapshot.tolerance
    due = np.full(tolerance.shape, np.nan)
    for row, applied in snapshot.findings.items():
        found = {each.finding.tag for each in applied}
        for place, tag in enumerate(snapshot.group.sections[row].model.roles.tags):
            if tag in found:
                due[row, place] = next_due(intervals(applied, tag), tolerance[row, place])
    return due


def seconds_left(snapshot: GroupSnapshot) -> Array:
    """Until a tag that is in tolerance leaves it. NaN without a clear trend."""
    offset, trend, tolerance = snapshot.offsets["offset"], snapshot.offsets["trend"], snapshot.tolerance
    with np.errstate(divide="ignore", invalid="ignore"):
        left = (tolerance - np.sign(trend) * offset) / np.abs(trend)
    clear = (np.abs(trend) > SURE * snapshot.offsets["trend_error"]) & (np.abs(offset) <= tolerance)
    return np.where(clear & (left < HORIZON_S), left, np.nan)


def in_alarm(snapshot: GroupSnapshot) -> tuple[Mask, Mask]:
    """The tags that an active alarm names first, and those of them that have failed."""
    alarmed, failed = np.zeros((2, *snapshot.spikes.shape), bool)
    for row, alarms in snapshot.alarms.items():
        tags = snapshot.group.sections[row].model.roles.tags
        for alarm in alarms:
            if alarm.active and alarm.subject in tags:
                at = row, tags.index(alarm.subject)
                alarmed[at], failed[at] = True, alarm.diagnosis.kind in _FAILED
    return alarmed, failed


def standings(snapshot: GroupSnapshot) -> tuple[np.ndarray, Array]:
    """Each tag's `Standing`, and a key by which all tags sort with the most urgent first: those in alarm lead."""
    size, error = np.abs(snapshot.offsets["offset"]), snapshot.offsets["error"]
    tolerance = snapshot.tolerance
    untoleranced, (alarmed, failed) = np.isnan(tolerance), in_alarm(snapshot)
    rules = {  # the first that holds decides
        Standing.FAILED: failed,
        Standing.OUT_OF_SERVICE: snapshot.tags_out_of_service,
        Standing.OUT_OF_TOLERANCE: (size > tolerance) & (size > SURE * error),
        Standing.OFFSET: untoleranced & (size > CLEAR * error),
        Standing.IN_ALARM: alarmed,
        Standing.LEAVING_TOLERANCE: np.isfinite(seconds_left(snapshot)),
        Standing.DUE: due_times(snapshot) - NOTICE_S < snapshot.wall,
        Standing.UNKNOWN: np.isnan(size),
        Standing.NO_OFFSET_SEEN: untoleranced,
        Standing.UNDECIDED: (size + SURE * error > tolerance) | snapshot.shown.poor,
    }
    standing = np.select(list(rules.values()), list(map(int, rules)), int(Standing.IN_TOLERANCE))
    share = np.nan_to_num(size / np.where(untoleranced, CLEAR * error, tolerance))
    return standing, standing + 1 / (2 + share) - len(Standing) * alarmed


def work_items(snapshot: GroupSnapshot, places: Iterable[tuple[int, int]]) -> list[WorkItem]:
    """`places` are rows and columns."""
    group, shown = snapshot.group, snapshot.shown
    standing, left, detectable = (
        standings(snapshot)[0],
        seconds_left(snapshot),
        group.coverage.detectable(shown.verdicts),
    )
    tolerance = snapshot.tolerance
    due, items = np.fmin(due_times(snapshot), snapshot.wall + left), []
    for at in places:
        section = group.sections[at[0]]
        tag = section.model.roles.tags[at[1]]
        unit = section.unit(tag, group.tags)
        offset, error, trend, trend_error, gain, gain_error = (snapshot.offsets[name][at] for name in FIGURES)
        left_out = shown.state[at[0]] in (State.OK, State.FAULT) and shown.verdicts.unchecked[at]
        left_out |= standing[at] == Standing.OUT_OF_SERVICE
        checked, poor = not left_out and detectable[at] != np.inf, shown.poor[at]
        numbers = [offset, error, 100 * gain, 100 * gain_error, DAY_S * trend, DAY_S * trend_error]
        numbers += [tolerance[at], left[at] / DAY_S, detectable[at] if checked else np.nan]
        known: list[Any] = [float(each) if math.isfinite(each) else None for each in numbers]
        known += [bool(poor and checked), how_watched(detectable[at], unit, poor=poor, checked=checked)]
        known += [about.description, about.asset] if (about := group.tags.get(tag)) else ["", ""]
        known += [iso(due[at]) if math.isfinite(due[at]) else None]
        known += [tuple(map(_calibration, intervals(snapshot.findings.get(at[0], ()), tag)))]
        items.append(WorkItem(section.name, tag, unit, Standing(standing[at]).label, *known))
    return items


def _calibration(interval: Interval) -> dict[str, Any]:
    finding, rates = interval.finding, {"drift_per_day": interval.drift, "drift_error_per_day": interval.drift_error}
    return {
        "time": iso(finding.time),
        **{key: getattr(finding, key) for key in ("outcome", "as_found", "as_left")},
        **{key: DAY_S * rate if math.isfinite(rate) else None for key, rate in rates.items()},
    }


def worst_first(
    snapshots: Iterable[GroupSnapshot], most: int | None = None, wanted: Callable[[str], bool] = lambda section: True
) -> list[WorkItem]:
    ranked: list[tuple[float, WorkItem]] = []
    for snapshot in snapshots:
        urgency = standings(snapshot)[1]
        order = np.argsort(urgency, axis=None, kind="stable")
        chosen = np.array([wanted(each.name) for each in snapshot.group.sections])
        order = order[chosen[order // urgency.shape[1]]][:most]
        places = [divmod(place, urgency.shape[1]) for place in order.tolist()]
        ranked += zip(urgency.ravel()[order].tolist(), work_items(snapshot, places), strict=True)
    return [item for _, item in sorted(ranked, key=lambda each: each[0])[:most]]
