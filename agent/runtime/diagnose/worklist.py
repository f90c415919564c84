"""The calibration worklist: each tag's error, where it is heading, and how urgent that is."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Array, Kind, Mask, State, TagHealth
from agent.diagnosis.offset_track import OffsetTrack
from agent.durations import DAY_S
from agent.methods.table import METHODS
from agent.runtime.alarm.delays import Shown
from agent.runtime.diagnose.coverage import Coverage, in_words

SURE = 2.0  # standard errors, for being in or out of tolerance, and for a trend
CLEAR = 3.0  # standard errors, for an offset on a tag that has no tolerance
HORIZON_S = 2 * 365 * 86_400.0  # no trend is followed further
FIGURES = ("offset", "error", "trend", "trend_error", "gain", "gain_error")


class Standing(IntEnum):
    """Worst first."""

    FAILED = 0  # frozen, broken or noisy
    OUT_OF_TOLERANCE = 1
    OFFSET = 2  # significant, on a tag that has no tolerance
    LEAVING_TOLERANCE = 3
    UNDECIDED = 4  # the tolerance lies within the uncertainty
    UNKNOWN = 5
    NO_OFFSET_SEEN = 6
    IN_TOLERANCE = 7

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True)
class WorkItem:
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

    def to_data(self) -> dict[str, Any]:
        return asdict(self)


class Worklist:
    """For the sections of one pipeline. `figures` holds a (sections, tags) array for each of FIGURES."""

    def __init__(self, sections: Sequence[Section], tags: Mapping[str, Tag], coverage: Coverage) -> None:
        self._sections = sections
        self._tags = tags
        self.coverage = coverage
        shape = coverage.designed.shape
        self.figures = {name: np.full(shape, np.nan) for name in FIGURES}
        self.learned = np.zeros(shape, bool)
        self.keeps_offsets = METHODS[sections[0].method].keeps_offsets
        self._tracks: dict[int, OffsetTrack] = {}

    def add(self, row: int, time_s: float, health: TagHealth) -> None:
        """While no tag can be judged, as in a gap or a suspension, the last figures stand."""
        self.learned[row] = health.learned
        if self.keeps_offsets and np.isnan(health.offset).all():
            return
        track = self._track(row)
        track.add(time_s, health)
        figures = vars(track.slopes(health.error)) | {"offset": health.offset, "error": health.error}
        for name, values in figures.items():
            self.figures[name][row] = values

    def save(self, row: int) -> dict[str, Any] | None:
        return self._tracks[row].save() if row in self._tracks else None

    def restore(self, row: int, saved: Mapping[str, Any] | None) -> None:
        if saved:
            self._track(row).restore(saved)

    def seconds_left(self) -> Array:
        """Until a tag that is in tolerance leaves it. NaN without a clear trend."""
        offset, trend, tolerance = self.figures["offset"], self.figures["trend"], self.coverage.tolerance
        with np.errstate(divide="ignore", invalid="ignore"):
            left = (tolerance - np.sign(trend) * offset) / np.abs(trend)
        clear = (np.abs(trend) > SURE * self.figures["trend_error"]) & (np.abs(offset) <= tolerance)
        return np.where(clear & (left < HORIZON_S), left, np.nan)

    def standings(self, shown: Shown | None) -> tuple[np.ndarray, Array]:
        """Each tag's `Standing`, and a key by which all tags sort with the most urgent first."""
        size = np.abs(self.figures["offset"])
        error = self.figures["error"]
        tolerance = self.coverage.tolerance
        untoleranced = np.isnan(tolerance)
        poor = self.coverage.poor(shown.verdicts if shown else None)
        rules = {  # the first that holds decides
            Standing.FAILED: self._failed(shown),
            Standing.UNKNOWN: np.isnan(size),
            Standing.OUT_OF_TOLERANCE: (size > tolerance) & (size > SURE * error),
            Standing.OFFSET: untoleranced & (size > CLEAR * error),
            Standing.NO_OFFSET_SEEN: untoleranced,
            Standing.LEAVING_TOLERANCE: np.isfinite(self.seconds_left()),
            Standing.UNDECIDED: (size + SURE * error > tolerance) | poor,
        }
        standing = np.select(list(rules.values()), list(map(int, rules)), int(Standing.IN_TOLERANCE))
        share = np.nan_to_num(size / np.where(untoleranced, CLEAR * error, tolerance))
        return standing, standing + 1 / (2 + share)

    def items(self, shown: Shown | None, places: Sequence[tuple[int, int]]) -> list[WorkItem]:
        """`places` are rows and columns."""
        standing = self.standings(shown)[0]
        left = self.seconds_left()
        verdicts = shown.verdicts if shown else None
        detectable = self.coverage.detectable(verdicts)
        poor = self.coverage.poor(verdicts)
        items = []
        for row, column in places:
            section = self._sections[row]
            at = (row, column)
            offset, error, trend, trend_error, gain, gain_error = (self.figures[name][at] for name in FIGURES)
            tag = section.model.roles.tags[column]
            unit = section.unit(tag, self._tags)
            watching = shown and shown.state[row] in (State.OK, State.FAULT)
            checked = not (watching and verdicts and verdicts.unchecked[at]) and detectable[at] != np.inf
            numbers = [offset, error, 100 * gain, 100 * gain_error, DAY_S * trend, DAY_S * trend_error]
            numbers += [self.coverage.tolerance[at], left[at] / DAY_S, detectable[at] if checked else np.nan]
            known: list[Any] = [float(each) if math.isfinite(each) else None for each in numbers]
            known += [bool(poor[at] and checked), in_words(detectable[at], unit, poor=poor[at], checked=checked)]
            items.append(WorkItem(section.name, tag, unit, Standing(standing[at]).label, *known))
        return items

    def _track(self, row: int) -> OffsetTrack:
        if row not in self._tracks:
            self._tracks[row] = OffsetTrack(len(self.learned[row]))
        return self._tracks[row]

    def _failed(self, shown: Shown | None) -> Mask:
        failed = np.zeros(self.learned.shape, bool)
        for row, findings in shown.findings.items() if shown else ():
            dead = {each.suspects[0] for each in findings if each.kind in (Kind.FROZEN, Kind.BROKEN, Kind.NOISE)}
            failed[row] = [tag in dead for tag in self._sections[row].model.roles.tags]
        return failed


def worst_first(lists: Sequence[tuple[Worklist, Shown | None]], most: int | None = None) -> list[WorkItem]:
    """The tags of several worklists, each with what its sections last showed."""
    ranked: list[tuple[float, WorkItem]] = []
    for worklist, shown in lists:
        urgency = worklist.standings(shown)[1]
        order = np.argsort(urgency, axis=None, kind="stable")[:most]
        places = [divmod(place, urgency.shape[1]) for place in order.tolist()]
        ranked += zip(urgency.ravel()[order].tolist(), worklist.items(shown, places), strict=True)
    return [item for _, item in sorted(ranked, key=lambda each: each[0])[:most]]
