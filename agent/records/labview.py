"""LabVIEW measurement files: comments after the values, a header for each segment, and times that may be implied."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl

from agent.errors import InputError
from agent.records.header import Header
from agent.records.series import Array
from agent.records.splitting import Row
from agent.records.text import Text

_TIMES = "X_Value"
_NAMES = re.compile(rf"{_TIMES}([\t,;]).*\1Comment\1*")
_HEADER_LINE = r"^(\*\*\*|[A-Za-z])"


def line_of_names(head: list[str]) -> int | None:
    """Its index, if the file is LabVIEW's."""
    return next((i for i, line in enumerate(head) if _NAMES.fullmatch(line)), None)


@dataclass
class _Segment:
    line: int
    start_s: float  # by the wall clock, after the first segment
    first_x: float
    step: float
    shift: float | None = None  # of its X values; None until its first row is seen
    rows: int = 0


class LabviewFile:
    def __init__(self, path: Path, text: Text, above: list[str]) -> None:
        """`above` are the lines down to that of the names."""
        self._path, self._text = path, text
        self.separator = above[-1][len(_TIMES)]
        rows = [[cell.strip() for cell in line.split(self.separator)] for line in above]
        self._names = rows[-1][: rows[-1].index("Comment") + 1]
        self._facts = {row[0]: row[1:] for row in rows}
        self._began = self._wall_clock()
        self._first_x: float | None = None
        self._segments = [self._segment(len(rows))]
        self.counts = Counter({"above the samples": len(rows)})
        header = Header.named(self._names)
        labels = ["", *self._facts.get("Y_Unit_Label", ()), *[""] * len(self._names)]
        units = tuple(own or label for own, label in zip(header.units, labels, strict=False))
        self.header = replace(header, units=units, above=rows, line=len(rows))

    def parts(self, progress: Callable[[float], None]) -> Iterator[pl.DataFrame]:
        """The column `line`, and then the cells."""
        for first_line, body in self._text.bodies(self.header.line):
            frame = pl.read_csv(
                self.separator.join(map(str, range(len(self._names)))).encode() + b"\n" + body,
                separator=self.separator,
                infer_schema=False,
                quote_char=None,  # a comment may hold anything
                truncate_ragged_lines=True,
            ).with_row_index("line", first_line)
            if b" " in body:
                frame = frame.with_columns(pl.exclude("line").str.strip_chars().replace("", None))
            heads = frame["0"].str.contains(_HEADER_LINE).fill_null(False)
            for line, *cells in frame.filter(heads).iter_rows():
                self._take_header_line(line, [cell or "" for cell in cells])
            self.counts["repeated headings"] += int(heads.sum())
            progress(first_line / self._text.lines)
            yield self._timed(frame.filter(~heads & pl.any_horizontal(pl.col(frame.columns[1:-1]).is_not_null())))

    def _take_header_line(self, line: int, row: Row) -> None:
        self._facts[row[0]] = row[1:]
        if row[0] == _TIMES:
            if row != self._names:
                raise InputError(f"{self._path}:{line}: the channels change here. Split the file at this segment.")
            self._segments.append(self._segment(line))

    def _segment(self, line: int) -> _Segment:
        return _Segment(line, self._wall_clock() - self._began, self._number("X0"), self._number("Delta_X"))

    def _number(self, key: str) -> float:
        """NaN unless all channels agree on it."""
        try:
            (value,) = {float(cell.replace(",", ".")) for cell in self._facts[key] if cell}
        except (KeyError, ValueError):
            return np.nan
        return value

    def _wall_clock(self) -> float:
        try:
            text = f"{self._facts['Date'][0].replace('/', '-')} {self._facts['Time'][0]}+00:00"
            return datetime.fromisoformat(text).timestamp()
        except (LookupError, ValueError):
            return np.nan

    def _timed(self, frame: pl.DataFrame) -> pl.DataFrame:
        implied = not frame["0"].count()
        columns = [str(i) for i, name in enumerate(self._names) if name == _TIMES]
        frame = frame.with_columns(pl.col(columns).str.replace(",", "."))
        times = frame.select(pl.col(columns).cast(pl.Float64, strict=False)).to_numpy().copy()
        starts = np.searchsorted(frame["line"].to_numpy(), [each.line for each in self._segments])
        for segment, rows in zip(self._segments, np.split(times, starts[1:]), strict=True):
            if len(rows):
                self._place(segment, rows, implied=implied)
        if not implied and not any(each.shift for each in self._segments):
            return frame
        return frame.with_columns(
            pl.Series(name, times[:, i], nan_to_null=True).cast(pl.String) for i, name in enumerate(columns)
        )

    def _place(self, segment: _Segment, times: Array, *, implied: bool) -> None:
        """Fills in the `times` of a segment's rows. One that counts afresh is placed by its header's clock."""
        if implied:
            times[:, 0] = segment.first_x + (segment.rows + np.arange(len(times))) * segment.step
            segment.rows += len(times)
        if self._first_x is None:
            self._first_x, segment.shift = times[0, 0], 0.0
        elif segment.shift is None:
            segment.shift = (segment.start_s or np.nan) if times[0, 0] <= self._first_x else 0.0
        if np.isnan(segment.shift) or (implied and np.isnan(times[0, 0])):
            raise InputError(
                f"{self._path}:{segment.line}: the header does not tell the times of the rows below. "
                "Save the file with one header, and with a column of X values."
            )
        times += segment.shift
