"""Plots, as SVG in data URIs. Those over time share one axis, so they line up down the page."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC

import numpy as np
from matplotlib import dates, style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from agent.diagnosis.interface import Array, Mask
from agent.records.record import Times
from agent.reports.thinning import bands, envelope, stretches

INK, GREY, PALE, RED, AMBER = "#24272b", "#9a9fa6", "#d9dbde", "#b3261e", "#e0a526"
_LABEL_LENGTH = 20
_SCORE_RANGE = (0.05, 1000.0)
DRAWN_AS_LINE = 20_000  # samples
_WILD_SPREADS = 20
_STYLE = {
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "plantwatch",
    "text.parse_math": False,
    "font.size": 8.5,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 0.8,
    "legend.frameon": False,
}


class TimePlots:
    def __init__(self, times: Times, period_s: float, samples: int | None = None) -> None:
        self._first = float((times[0] - np.datetime64(0, "ms")) / np.timedelta64(1, "D"))
        self._step = period_s / 86_400  # Matplotlib counts time in days
        self._samples = samples or len(times)

    def timeline(self, rows: Sequence[tuple[str, Mask, str]]) -> str:
        """Each row is a label, the samples to mark, and a colour."""
        with self._figure(0.24 * len(rows)) as (figure, [axes]):
            for y, (_, mask, colour) in enumerate(rows):
                axes.broken_barh(self._bars(mask), (y - 0.32, 0.64), color=colour, linewidth=0.6)
            axes.set_yticks(range(len(rows)), [_label(row[0]) for row in rows])
            axes.set_ylim(len(rows) - 0.5, -0.5)
            return _uri(figure)

    def evidence(self, score: Array, alarmed: Mask) -> str:
        with self._figure(1.3) as (figure, [axes]):
            samples, shown = envelope(np.clip(score, *_SCORE_RANGE))
            axes.plot(self._days(samples), shown, color=INK)
            axes.axhline(1, color=INK, linestyle="--")
            axes.set_yscale("log")
            axes.set_ylim(_SCORE_RANGE[0], 1.5 * np.nanmax(shown, initial=2))
            axes.yaxis.set_major_formatter(lambda value, _: "threshold" if value == 1 else f"{value:g}")
            axes.yaxis.set_minor_locator(ticker.NullLocator())
            self._shade(axes, alarmed)
            return _uri(figure)

    def trend(self, measured: Array, expected: Array, blamed: Mask) -> str:
        """With the difference beneath, where there is an expected value: a small bias is lost in a trend."""
        compared = bool(np.isfinite(measured - expected).any())
        with self._figure(*((1.1, 0.55) if compared else (0.8,))) as (figure, panels):
            self._line(panels[0], measured, color=GREY, linewidth=1.4, label="measured")
            if compared:
                self._line(panels[0], expected, color=INK, linewidth=0.7, label="expected")
                self._line(panels[1], measured - expected, color=GREY)
                panels[1].axhline(0, color=INK, linewidth=0.5)
                panels[1].set_ylabel("difference")
                panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderpad=0, borderaxespad=0.1)
            for axes in panels:
                self._shade(axes, blamed)
            return _uri(figure)

    def offset(self, samples: Array, offsets: Array, errors: Array, tolerance: float | None) -> str:
        with self._figure(0.9) as (figure, [axes]):
            days = self._first + self._step * samples
            axes.fill_between(days, offsets - 2 * errors, offsets + 2 * errors, color=PALE, linewidth=0)
            axes.plot(days, offsets, color=INK)
            axes.axhline(0, color=GREY, linewidth=0.5)
            for limit in (-tolerance, tolerance) if tolerance else ():
                axes.axhline(limit, color=RED, linestyle="--")
            # The errors of a time without evidence, or a brief excursion, must not flatten the rest.
            usual = np.minimum(known := np.nan_to_num(errors), 3 * np.median(known[known > 0]) if known.any() else 0)
            reach = 1.15 * max(np.nanquantile(np.abs(offsets) + 2 * usual, 0.97), tolerance or 0)
            axes.set_ylim(-reach, reach)
            return _uri(figure)

    @contextmanager
    def _figure(self, *heights: float) -> Iterator[tuple[Figure, list[Axes]]]:
        """Heights are in inches."""
        with _styled():
            height = sum(heights) + 0.6
            figure = Figure(figsize=(9, height))
            frame = {"left": 0.15, "right": 0.98, "top": 1 - 0.18 / height, "bottom": 0.42 / height, "hspace": 0.15}
            grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights, gridspec_kw=frame)
            axes = grid[-1, 0]
            locator = dates.AutoDateLocator(tz=UTC)  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=UTC))  # type: ignore[no-untyped-call]
            axes.set_xlim(self._first, self._first + self._samples * self._step)
            yield figure, list(grid[:, 0])

    def _days(self, samples: NDArray[np.intp]) -> Array:
        return self._first + self._step * samples.astype(np.float64)

    def _bars(self, mask: Mask) -> list[tuple[float, float]]:
        return [(self._first + self._step * start, self._step * (end - start)) for start, end in stretches(mask)]

    def _shade(self, axes: Axes, mask: Mask) -> None:
        bottom, top = axes.get_ylim()
        axes.broken_barh(self._bars(mask), (bottom, top - bottom), color=RED, alpha=0.15, linewidth=0.6)
        axes.set_ylim(bottom, top)

    def _line(self, axes: Axes, values: Array, color: str, linewidth: float = 0.8, label: str = "") -> None:
        """A wild value would flatten the rest, so it is left out of the line and marked at the top."""
        good = values[np.isfinite(values)]
        if len(good):
            low, high = np.quantile(good, [0.01, 0.99], method="nearest")
            margin = _WILD_SPREADS * (high - low) or max(abs(high), 1.0)
            wild = (values < low - margin) | (values > high + margin)
            values = np.where(wild, np.nan, values)
            marks = [start + length / 2 for start, length in self._bars(wild)]
            axes.plot(marks, [0.95] * len(marks), "x", color=INK, markersize=4, transform=axes.get_xaxis_transform())
        if len(values) > DRAWN_AS_LINE:  # more would be a solid scribble
            samples, (least, middle, most) = bands(values)
            axes.fill_between(self._days(samples), least, most, color=color, alpha=0.25 * linewidth, linewidth=0)
            axes.plot(self._days(samples), middle, color=color, linewidth=linewidth, label=label)
        else:
            samples, shown = envelope(values)
            axes.plot(self._days(samples), shown, color=color, linewidth=linewidth, label=label)


def share_bars(names: Sequence[str], panels: Mapping[str, Array]) -> str:
    """Side by side, by title: a fraction for each name. The first panel stands out."""
    with _styled():
        height = 0.22 * len(names) + 0.6
        figure = Figure(figsize=(9, height))
        frame = {"left": 0.15, "right": 0.97, "top": 1 - 0.3 / height, "bottom": 0.3 / height, "wspace": 0.22}
        grid = figure.subplots(1, len(panels), sharey=True, squeeze=False, gridspec_kw=frame)[0]
        for axes, (title, shares) in zip(grid, panels.items(), strict=True):
            axes.barh(range(len(names)), shares, height=0.64, color=INK if axes is grid[0] else GREY)
            axes.set_title(title, loc="left", fontsize="medium")
            axes.set_xticks([0, 0.5, 1], ["0", "50%", "100%"])
            axes.set_xlim(0, 1)
        grid[0].set_yticks(range(len(names)), [_label(name) for name in names])
        grid[0].set_ylim(len(names) - 0.5, -0.5)
        return _uri(figure)


@contextmanager
def _styled() -> Iterator[None]:
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _label(name: str) -> str:
    """Shortened in the middle, as tags tend to differ at their ends. XML cannot hold control characters."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    half = _LABEL_LENGTH // 2
    return text if len(text) <= _LABEL_LENGTH else f"{text[: half - 2]}…{text[-half:]}"


def _uri(figure: Figure) -> str:
    drawing = io.BytesIO()
    figure.savefig(drawing, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}"
