"""Tables whose headings are times: a row for each tag, or for each tag and day. They are turned into long ones."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise, takewhile

import polars as pl

from agent.errors import InputError
from agent.records.body import cell_at, is_filled
from agent.records.names import names_tag, names_time
from agent.records.patterns import CLOCK, DATE, NUMBER_CELL, TIME_CELL, UNIT_CELL
from agent.records.splitting import Row, Splitter
from agent.records.text import Text

_DATE_NUMBER = re.compile(r"\d{10,14}|4\d{4}([.,]\d+)?")  # Unix time, packed digits or a spreadsheet's day
_LEAST_TIMES = 3
_MOST_LABELS = 20  # columns before the times


@dataclass(frozen=True)
class Sideways:
    start: int  # the index of the first line below the times
    first: int  # the first column of values
    times: tuple[str, ...]
    labels: dict[int, str]  # the columns that describe a row, with their headings; the tag's comes first
    day_column: int | None
    time_heading: str
    width: int  # with any totals after the times

    @classmethod
    def of(cls, head: list[Row], tail: list[Row]) -> "Sideways | None":
        filled = [i for i, row in enumerate(head) if is_filled(row)]
        for i, below in pairwise(filled):
            if not (columns := _columns_of_times(head[i])):
                continue
            times, start = head[i][columns.start : columns.stop], i + 1
            clocks = head[below][columns.start : columns.stop]
            if len(clocks) == len(times) and all(re.match(CLOCK, each) for each in clocks):
                times, start = [f"{day} {clock}" for day, clock in zip(times, clocks, strict=True)], below + 1
            rows = [row for row in head[start:] if is_filled(row) and any(row[columns.start :])]
            late = [row for row in tail[-len(rows) :] if is_filled(row) and any(row[columns.start :])]
            valued = rows and not any(TIME_CELL.match(cell_at(row, columns.start)) for row in rows)
            distinct = len(set(times)) * 2 > len(times)
            if valued and distinct and (found := cls._labelled(head[i], times, start, columns.start, rows + late)):
                return found
        return None

    @classmethod
    def _labelled(cls, heading: Row, times: Row, start: int, first: int, rows: list[Row]) -> "Sideways | None":
        """None unless the rows are told apart by names or days. Under a preamble's row of times, they are not."""
        cells = {i: [cell for row in rows if (cell := cell_at(row, i))] for i in range(first)}
        timed = [i for i in cells if sum(bool(TIME_CELL.match(cell)) for cell in cells[i]) * 2 > len(rows)]
        words = {i: [cell for cell in cells[i] if not NUMBER_CELL.match(cell)] for i in cells if i not in timed}
        worded = [i for i in words if len(words[i]) * 2 > len(rows) or (names_tag(heading[i]) and cells[i])]
        day = None
        if timed:
            if not re.match(CLOCK, times[0]) or not re.match(DATE, cells[timed[0]][0]):
                return None
            day, times = timed[0], _within_a_day(times)
        elif not worded:
            return None
        worded.sort(key=lambda i: (not words[i], not names_tag(heading[i]), all(map(UNIT_CELL.fullmatch, cells[i])), i))
        corner, width = heading[first - 1], len(heading)
        labels = {i: heading[i] if at else "Tag name" for at, i in enumerate(worded)}
        return cls(start, first, tuple(times), labels, day, corner if names_time(corner) else "Time", width)

    @property
    def names(self) -> list[str]:
        return [*self.labels.values(), self.time_heading, "Value"]

    def parts(self, text: Text, splitter: Splitter) -> Iterator[pl.DataFrame]:
        """The column `line`, and then those of `names`, with a row for each filled cell."""
        for first_line, body in text.bodies(self.start):
            rows = splitter.rows(body.decode().split("\n"))
            frames = [self._cells(row, line, splitter) for line, row in enumerate(rows, first_line) if is_filled(row)]
            if frames:
                yield pl.concat(frames).filter(pl.col("value") != "")

    def _cells(self, row: Row, line: int, splitter: Splitter) -> pl.DataFrame:
        values = row[self.first : self.first + len(self.times)]
        if any(row[self.width :]):
            raise InputError(
                f"{splitter.path}:{line}: more values than the {len(self.times):,} times above them. Correct the row."
            )
        time = pl.col("time")
        if self.day_column is not None:
            time = cell_at(row, self.day_column).removesuffix(" 00:00:00") + " " + time
        return pl.DataFrame(
            {"time": self.times[: len(values)], "value": values}, {"time": pl.String, "value": pl.String}
        ).select(
            pl.lit(line, pl.UInt32).alias("line"),
            *(pl.lit(cell_at(row, i) or None, pl.String).alias(str(i)) for i in self.labels),
            time.alias("time"),
            "value",
        )


def _columns_of_times(row: Row) -> range | None:
    """Times side by side, after a row's labels. Plain numbers count if they rise, and are dates or called times."""
    for first in range(1, min(len(row) - _LEAST_TIMES, _MOST_LABELS) + 1):
        counted = names_time(row[first - 1]) or _DATE_NUMBER.fullmatch(row[first])
        pattern = NUMBER_CELL if counted and NUMBER_CELL.match(row[first]) else TIME_CELL
        cells = list(takewhile(pattern.match, islice(row, first, None)))
        if len(cells) >= _LEAST_TIMES and (pattern is TIME_CELL or _rise(cells)):
            return range(first, first + len(cells))
    return None


def _rise(cells: Row) -> bool:
    numbers = pl.Series(cells).str.replace(",", ".").cast(pl.Float64, strict=False)
    return not numbers.has_nulls() and bool((numbers.diff() > 0).all())


def _within_a_day(clocks: Row) -> Row:
    """A span such as 06:00-06:30 counts by its start, and a last 00:00 is the day's end."""
    clocks = [re.sub(r" ?[-\u2013].*", "", clock) for clock in clocks]
    return [*clocks[:-1], "24:00"] if re.fullmatch(r"[0:]+", clocks[-1]) else clocks
