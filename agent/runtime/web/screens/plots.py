"""Lines over time, laid out with their axes and legend."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from agent.diagnosis.interface import Array, Mask
from agent.runtime.web.screens.blocks import Plot
from agent.wording import formats
from agent.wording import page as words

_SIDE = 1000
_MOST_TICKS = 6
_FINEST = 1e-6  # of a value: single precision holds little more
_TIME_FORMS = (600, "%H:%M:%S"), (20 * 3600, "%H:%M"), (7 * 86_400, "%m-%d %H:%M"), (math.inf, "%Y-%m-%d")


class _Frame:
    """The axes that hold these times and values, of which one at least is finite."""

    def __init__(self, times: Array, values: Array) -> None:
        self._first, self._last = times.min(), times.max()
        low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
        margin = max(0.08 * (high - low), _MOST_TICKS * _FINEST * max(abs(low), abs(high))) or 1.0
        self._low, self._high = low - margin, high + margin

    def plot(self, blank: Plot, paths: Mapping[str, str]) -> Plot:
        lines = [(style, words.LEGEND[style], path) for style, path in paths.items() if path]
        return replace(blank, across=list(self._across()), down=list(self._down()), lines=lines)

    def line(self, times: Array, values: Array, joined: Mask) -> str:
        """`joined` says which points follow on from the one before. A point that is alone is drawn as a dot."""
        return "".join(
            f"M{self._points(times[run], values[run])}{'h0' * (len(run) == 1)}" for run in _runs(values, joined)
        )

    def band(self, times: Array, low: Array, high: Array, joined: Mask) -> str:
        outlines = (
            (np.r_[times[run], times[run][::-1]], np.r_[low[run], high[run][::-1]]) for run in _runs(low, joined)
        )
        return "".join(f"M{self._points(*each)}Z" for each in outlines)

    def marks(self, times: Sequence[float]) -> str:
        inside = [each for each in times if self._first <= each <= self._last]
        return "".join(f"M{x:.0f} 0V{_SIDE}" for x in self._x(np.array(inside)))

    def _points(self, times: Array, values: Array) -> str:
        return "L".join(f"{x:.0f} {y:.0f}" for x, y in zip(self._x(times), self._y(values), strict=True))

    def _x(self, times: Array) -> Array:
        span = self._last - self._first
        return np.asarray(_SIDE * (times - self._first) / span if span else np.full(len(times), _SIDE / 2))

    def _y(self, values: Array) -> Array:
        return np.asarray(_SIDE * ((self._high - values) / (self._high - self._low)).clip(-1, 2))

    def _across(self) -> Iterator[tuple[float, str]]:
        form = next(form for most, form in _TIME_FORMS if self._last - self._first < most)
        if self._last > self._first:
            for at, moment in ((0, self._first), (_SIDE / 2, (self._first + self._last) / 2)):
                yield at, time.strftime(form, time.localtime(moment))
        yield self._x(np.array([self._last])).item(), formats.local(self._last, form)

    def _down(self) -> Iterator[tuple[float, str]]:
        least = (self._high - self._low) / _MOST_TICKS
        steps = (float(f"{digit}e{math.floor(math.log10(least))}") for digit in (1, 2, 5, 10))
        step = next(each for each in steps if each >= least)
        values = step * np.arange(math.ceil(self._low / step), math.floor(self._high / step) + 1, dtype=float)
        for y, value in zip(self._y(values).round(), values, strict=True):
            yield y, formats.reading(value, step)


def trend(blank: Plot, times: Array, lines: Mapping[str, Array], period_s: float, onsets: Sequence[float]) -> Plot:
    """`lines` are by style. A missing reading or a skipped cycle is a gap."""
    lines = {style: np.asarray(each, float) for style, each in lines.items()}
    if not np.isfinite(values := np.concatenate(list(lines.values()))).any():
        return replace(blank, empty=words.NO_READINGS)
    frame, joined = _Frame(times, values), np.abs(np.diff(times, prepend=np.inf)) < 1.5 * period_s
    paths = {style: frame.line(times, each, joined) for style, each in lines.items()}
    return frame.plot(blank, paths | {"onset": frame.marks(onsets)})


def offsets(blank: Plot, looks: Array, findings: Sequence[float]) -> Plot:
    """`looks` are rows of the time, offset, standard error and tolerance. Old ones are further apart than new ones."""
    if not np.isfinite(looks[:, 1]).any():
        return replace(blank, empty=words.NO_LOOKS)
    times, offset, error, tolerance = looks.T
    gaps = np.diff(times, prepend=-np.inf)
    beside = np.maximum(np.r_[0, 0, gaps[1:-1]][: len(gaps)], np.r_[gaps[1:], 0])
    joined = (gaps <= 4 * beside) | (len(gaps) == 2)  # else the agent was stopped
    # The errors of a time without evidence must not flatten the rest.
    usual = np.fmin(error, 3 * np.nanmedian(error[np.isfinite(offset)]))
    frame = _Frame(times, np.r_[offset - 2 * usual, offset + 2 * usual, offset, tolerance, -tolerance, 0])
    always = np.ones(len(times), bool)
    return frame.plot(
        blank,
        {
            "tolerance": frame.band(times, -tolerance, tolerance, always),
            "doubt": frame.band(times, offset - 2 * error, offset + 2 * error, joined),
            "offset": frame.line(times, offset, joined),
            "finding": frame.marks(findings),
        },
    )


def _runs(values: Array, joined: Mask) -> list[np.ndarray]:
    """The places of each unbroken stretch."""
    places = np.flatnonzero(np.isfinite(values))
    breaks = np.flatnonzero((np.diff(places) > 1) | ~joined[places[1:]]) + 1
    return np.split(places, breaks) if len(places) else []
