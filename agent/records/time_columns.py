"""Which columns make up a time that is split into year, month, day, hour and the like."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from agent.errors import InputError
from agent.records.names import bare, calendar_parts, names_tag, names_time
from agent.records.patterns import COMPACT_DATE, MONTH, TIME_OF_DAY
from agent.records.series import Array
from agent.records.table import Table

_DATE_WORD = re.compile(r"(?i)dat[eu]|time|stamp|ymd|yymmdd|fecha")
_RANGES = {"month": (1, 12), "day": (1, 31), "day of year": (0, 367), "minute": (0, 60), "second": (0, 60)}
_FOLLOWS = {"minute": ("hour",), "second": ("hour", "minute"), "half": ("hour", "minute", "second")}
# What loggers write with no header, from the first or second column on. `hour` may be HHMM.
_UNNAMED = (
    ("year", "day of year", "month", "day", "hour", "minute"),
    *(("year", "month", "day", "hour", "minute", "second")[:count] for count in (3, 4, 5, 6)),
    ("year", "day of year", "hour"),
    ("year", "day of year", "hour", "minute"),
    ("year", "day of year", "hour", "second"),
    ("day of year", "hour"),
)
_TRIED_ROWS = 200


@dataclass(frozen=True)
class TimeColumns:
    """The columns that give one time, and the part that each holds. A `date` may be the whole time."""

    columns: tuple[int, ...]
    parts: tuple[str, ...] = ("date",)

    def plus(self, part: str, column: int) -> "TimeColumns":
        return TimeColumns((*self.columns, column), (*self.parts, part))

    def by_part(self) -> dict[str, int]:
        return dict(zip(self.parts, self.columns, strict=True))


def named_parts(table: Table, kinds: Sequence[str]) -> list[TimeColumns]:
    """By their headings, where the cells agree. Each further year or date starts another time."""
    groups: list[dict[str, int]] = [{}]
    for column, kind in enumerate(kinds):
        possible = ["date"] if _holds_dates(table, column, kind) else calendar_parts(table.names[column])
        if not table.header.headed and groups[-1].get("date") == column - 1:
            possible = possible or ["hour"] * table.sample(column).str.contains(r"^\d{4}(\d\d)?$").all()
        if "hour" in groups[-1] and "minute" in possible:
            possible = ["minute"]
        for part in possible:
            if kind == "blank" or not _agrees(table, column, part, kind, groups[-1]):
                continue
            if part in ("year", "date") and part in groups[-1]:
                groups.append({})
            groups[-1].setdefault(part, column)
            break
    return [time for group in groups if (time := _complete(table, group))]


def is_compact(cells: pl.Series) -> bool:
    """Whether these numbers are dates such as 20240131, with or without a time. Few Unix times pass for one."""
    return cells.str.contains(COMPACT_DATE).sum() > 0.95 * len(cells)


def is_serial_day(cells: pl.Series) -> bool:
    """Whether these are whole days as a spreadsheet counts them, from 1982 to 2064."""
    return cells.str.contains(r"^[345]\d{4}(\.0+)?$").all()


def _holds_dates(table: Table, column: int, kind: str) -> bool:
    if kind != "number":
        return kind == "date"
    name, cells = table.names[column], table.sample(column)
    if _DATE_WORD.search(name) or (column < 2 and not any(map(names_time, table.names))):
        short = bare(name) in ("date", "datum", "yymmdd") and cells.str.contains(r"^\d{6}$").all()
        return short or is_compact(cells) or (bare(name) in ("date", "datum") and is_serial_day(cells))
    return False


def _agrees(table: Table, column: int, part: str, kind: str, group: dict[str, int]) -> bool:
    """`Min` may be a minimum, `Y` a position and `Day` a weekday."""
    cells = table.sample(column)
    if names_tag(table.names[column]) and "monat" not in map(bare, table.names):  # `Tag` is a day only in German
        return False
    abbreviated = not bare(table.names[column]).startswith(part)
    if abbreviated and part in _FOLLOWS and column - 1 not in map(group.get, _FOLLOWS[part]):
        return False
    if part == "second" and "minute" not in group and len(table.names[column]) < 3:
        return False
    if part in ("date", "half") or (part, kind) == ("hour", "clock"):
        return True
    if part == "month" and cells.str.contains(f"(?i)^{MONTH}$").all():
        return True
    if kind != "number" or (part == "minute" and "max" in map(bare, table.names[column + 1 : column + 3])):
        return False
    values = cells.str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()
    low, high = _RANGES.get(part, (0, np.inf))
    fits = (values >= low) & (values <= (366 if part == "day" and "month" not in group else high))
    if part == "year":
        fits &= (values < 100) | ((values >= 1900) & (values < 2200))
    if part in ("year", "month", "minute"):
        fits &= values == np.rint(values)
    return bool(fits.mean() > 0.9)


def _complete(table: Table, group: dict[str, int]) -> TimeColumns | None:
    """The parts, if they tell a time. A year alone, or a month and an hour, do not."""
    if "day" in group and "month" not in group and "date" not in group and {"year", "hour"} <= group.keys():
        group.setdefault("day of year", group.pop("day"))
    by_calendar = {"month", "day"} <= group.keys() or "day of year" in group
    days: list[str]
    if by_calendar and ("year" in group or ("hour" in group and "date" not in group)):
        days = [part for part in ("year", "month", "day", "day of year") if part in group]
    elif "date" in group:
        days = ["date"]
        if table.sample(group["date"]).str.contains(rf"{TIME_OF_DAY}|^\d{{10}}").any():
            return TimeColumns((group["date"],))
    elif {"hour", "minute"} <= group.keys():
        days = []
    else:
        return None
    clock = [part for part in ("hour", "minute", "second", "half") if part in group and "hour" in group]
    if days == ["date"] and "hour" in group and not _is_time_of_day(table, group["date"], group["hour"]):
        clock = []
    parts = (*days, *clock)
    return TimeColumns(tuple(group[part] for part in parts), parts)


def _is_time_of_day(table: Table, date: int, hour: int) -> bool:
    """Beside daily rows, an `Hour` or a `Time` is something measured, unless it is the same each day."""
    return table.sample(hour).n_unique() == 1 or not table.cells[date].is_unique().all()


def unnamed_parts(table: Table) -> list[TimeColumns]:
    """Where there is no header: the usual order of parts that makes the first rows follow one another most evenly."""
    head = table.cells.head(_TRIED_ROWS)[:, :8].select(pl.all().cast(pl.Float64, strict=False)).to_numpy()
    best, found = 0.8, []
    for parts in _UNNAMED:
        for first in (0, 1):
            rows = head[head[:, 0] == head[0, 0]] if first else head
            if len(rows) > 3 and first + len(parts) < len(table.names):
                evenness = _evenness(dict(zip(parts, rows[:, first:].T, strict=False)))
                if evenness > best:
                    best, found = evenness, [TimeColumns(tuple(range(first, first + len(parts))), parts)]
    return found


def _evenness(parts: dict[str, Array]) -> float:
    """The share of steps that are the usual one; 0 if these cannot be the parts of rising times."""
    hour = parts.get("hour", np.zeros(1))
    packed = "minute" not in parts and "month" not in parts
    ranges = _RANGES | {"year": (1950, 2100), "hour": (0, 2400 if packed else 24)}
    for part, values in parts.items():
        whole = part == "second" or (values % 1 == 0).all()
        if not (whole and values.min() >= ranges[part][0] and values.max() <= ranges[part][1]):
            return 0
    if packed and hour.max() > 24:
        if (hour % 100 >= 60).any():
            return 0
        hour = hour // 100 + hour % 100 / 60
    if "year" not in parts and (parts["hour"].max() < 100 or np.ptp(hour) < 1):
        return 0
    months = (parts.get("year", 1970) - 1970) * 12 + parts.get("month", np.ones(len(hour))) - 1
    days = months.astype("datetime64[M]").astype("datetime64[D]").astype(float)
    days = days + parts["day" if "day" in parts else "day of year"]
    steps = np.diff(np.round(days * 86_400 + hour * 3600 + parts.get("minute", 0) * 60 + parts.get("second", 0), 3))
    usual = np.median(steps)
    return float(np.mean(np.isclose(steps, usual, atol=0.002))) if usual else 0


def require_one_array(table: Table) -> None:
    """A Campbell logger writes all its tables into one file, with the table's number first in each row."""
    arrays = table.cells[0]
    if len(others := ((arrays != arrays[0]) & table.cells[1].is_not_null()).arg_true()):
        raise InputError(
            f"{table.path}:{table.lines[others[0]]}: rows of array {arrays[others[0]]} are mixed with those of "
            f"{arrays[0]}, and their columns mean other things. Save each array as a file of its own."
        )
