"""Follows each tag's offset, and its trend, from one health check to the next."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from agent.diagnosis.interface import TagHealth
from agent.diagnosis.offset_track import OffsetTrack
from agent.monitor.events import LEAST_CLOCK_STEP_S, Moment

FIGURES = ("offset", "error", "trend", "trend_error", "gain", "gain_error")


class Offsets:
    """`figures` has a (sections, tags) array for each of FIGURES, `level` and `learned`. It is never changed."""

    def __init__(self, shape: tuple[int, ...], *, kept_in_gaps: bool) -> None:
        self.figures = {name: np.full(shape, np.nan) for name in (*FIGURES, "level")} | {"learned": np.zeros(shape)}
        self._kept_in_gaps = kept_in_gaps
        self._clock_offset = np.nan
        self._tracks: dict[int, OffsetTrack] = {}

    def follow_clock(self, at: Moment) -> None:
        step, self._clock_offset = at.wall - at.now - self._clock_offset, at.wall - at.now
        for track in self._tracks.values() if abs(step) >= LEAST_CLOCK_STEP_S else ():
            track.redate(step)

    def add(self, health: Mapping[int, TagHealth], wall: float) -> None:
        if health:
            self.figures = {name: each.copy() for name, each in self.figures.items()}
        for row, each in health.items():
            found: dict[str, np.ndarray] = {"learned": each.learned}
            if not (self._kept_in_gaps and np.isnan(each.offset).all()):
                self._track(row).add(wall, each)
                found |= vars(self._track(row).slopes(each.error)) | {
                    "offset": each.offset,
                    "error": each.error,
                    "level": each.level,
                }
            for name, values in found.items():
                self.figures[name][row] = values

    def drift(self, row: int, tag: int, since: float, until: float) -> tuple[float, float]:
        """Per second, and its standard error."""
        return self._track(row).drift(tag, since, until, self.figures["error"][row, tag])

    def restart(self, row: int, tag: int, since: float) -> None:
        """Nothing is known of the tag until the next health check, which goes by the time `since` then."""
        self._track(row).restart(tag, since)
        self.figures = {name: each.copy() for name, each in self.figures.items()}
        for name in FIGURES:
            self.figures[name][row, tag] = np.nan

    def save(self, row: int) -> dict[str, Any] | None:
        return self._tracks[row].save() if row in self._tracks else None

    def restore(self, row: int, saved: Mapping[str, Any] | None) -> None:
        if saved:
            self._track(row).restore(saved)

    def _track(self, row: int) -> OffsetTrack:
        if row not in self._tracks:
            self._tracks[row] = OffsetTrack(self.figures["offset"].shape[1])
        return self._tracks[row]
