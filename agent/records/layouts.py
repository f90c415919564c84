"""Which of a table's columns hold times, and whether one names each row's tag (long) or each is a tag (wide)."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.errors import InputError, suggest
from agent.records import quality
from agent.records.names import bare, folded, names_tag, names_time, names_value
from agent.records.numbers import WITH_UNIT, Numbers, states_of
from agent.records.options import RecordOptions
from agent.records.patterns import CLOCK, DATE, NUMBER, TIME_WORD, UNIT_CELL
from agent.records.series import Array
from agent.records.table import Table
from agent.records.times import TimeReader

UNIT_HEADINGS = ("unit", "units", "uom", "engunits", "unitsabbreviation", "einheit")
_TRIED = 3  # columns of values that are tested for jumps where a label changes
_MILLISECONDS = re.compile(r"ms|msec|millitm|millis(ec(ond)?s?)?")

TimeColumns = tuple[int, ...]
"""One column; or a date and a time of day. Milliseconds may follow either."""


@dataclass(frozen=True)
class Layout:
    """`others` are the columns that hold no times."""

    kinds: tuple[str, ...]  # by column: blank, number, date, clock or text
    times: tuple[TimeColumns, ...]
    others: tuple[int, ...]
    tag_column: int | None
    value_column: int | None  # if the user has given it

    @property
    def name(self) -> str:
        return "wide" if self.tag_column is None else "long"


def find_layout(table: Table, numbers: Numbers, clock: TimeReader, options: RecordOptions) -> Layout:
    kinds = tuple(_kind(table.sample(column)) for column in range(len(table.names)))
    time, tag, value = (_given(table, options, f"{each}_column") for each in ("time", "tag", "value"))
    found = _dated(table, kinds)
    if not found and options.period_s is None:
        found = _elapsed(table, kinds, numbers, options) or _epochs(table, kinds)
    if time is not None:
        found = [next((at for at in found if time in at), (time,))]
    times = tuple(at + _milliseconds(table, kinds, at) for at in found)
    taken = {column for columns in times for column in columns}
    others = tuple(i for i, kind in enumerate(kinds) if i not in taken and kind not in ("date", "clock"))
    layout = Layout(kinds, times, others, tag, value)
    if tag is not None:
        return layout
    return Layout(kinds, times, others, _tag_column(table, layout, numbers, clock), value)


def _given(table: Table, options: RecordOptions, flag: str) -> int | None:
    if (text := getattr(options, flag)) is None:
        return None
    for column, pair in enumerate(zip(table.names, table.header.headings, strict=True)):
        if folded(text) in map(folded, pair):
            return column
    if text.isdecimal() and 1 <= int(text) <= len(table.names):
        return int(text) - 1
    raise InputError(f"{table.path}: --{flag.replace('_', '-')}: no column is {text!r}. {suggest(text, table.names)}")


def _kind(cells: pl.Series) -> str:
    if not len(cells):
        return "blank"
    if not cells.cast(pl.Float64, strict=False).has_nulls():
        return "number"
    for kind, pattern in (("date", DATE), ("clock", CLOCK)):
        if cells.str.contains(pattern).sum() * 2 >= len(cells):
            return kind
    return "number" if _numeric_share(cells) >= 0.5 else "text"


def _numeric_share(cells: pl.Series) -> float:
    cells = cells.str.replace(r"\s*\{.*\}$", "")
    numeric = cells.str.contains(f"{NUMBER}|{WITH_UNIT}") | cells.str.to_lowercase().is_in(list(states_of(cells)))
    return float(numeric.sum() / max(len(cells), 1))


def _dated(table: Table, kinds: tuple[str, ...]) -> list[TimeColumns]:
    found: list[TimeColumns] = []
    clocks = [i for i, kind in enumerate(kinds) if kind == "clock"]
    for i, kind in enumerate(kinds):
        if kind == "date" or (kind == "number" and bare(table.names[i]) in ("date", "datum") and clocks):
            beside = [j for j in (i + 1, i - 1) if j in clocks]
            day_only = beside and not table.sample(i).str.contains(r"[1-9]\d?:\d\d|:\d?[1-9]").any()
            found.append((i, beside[0]) if day_only else (i,))
    named: list[TimeColumns] = [(i,) for i, name in enumerate(table.names) if names_time(name) and kinds[i] != "blank"]
    if found:
        return [at for at in found if table.sample(at[-1]).n_unique() > 1 or at in named] or found
    named = [at for at in named if bare(table.names[at[0]]) == bare(table.names[named[0][0]])]
    return named or [(clock,) for clock in clocks[:1]]


def _elapsed(table: Table, kinds: tuple[str, ...], numbers: Numbers, options: RecordOptions) -> list[TimeColumns]:
    """Times as plain numbers, under no heading for times. Rising is not proof enough, as a counter rises too."""
    if kinds[0] != "number":
        return []
    first = numbers(0)
    first = first[np.isfinite(first)]
    serial = ((first > 32_874) & (first < 55_000)).all() and (np.diff(first) < 0.5).all()  # spreadsheet days
    alike = [(i,) for i, name in enumerate(table.names) if name == table.names[0] and kinds[i] == "number"]
    stated = any(map(TIME_WORD.search, table.header.texts(0)))
    rising = (np.diff(first) >= 0).all()
    if (
        options.time_unit
        or table.names[0] == "t"
        or (rising and (_is_epoch(first) or serial or stated or len(alike) > 1))
    ):
        return list(alike)
    return []


def _epochs(table: Table, kinds: tuple[str, ...]) -> list[TimeColumns]:
    """In a long table the times need not come first, and start again with each tag."""
    for i in range(len(kinds)) if "text" in kinds or any(map(names_tag, table.names)) else ():
        values = table.sample(i).cast(pl.Float64, strict=False).to_numpy()
        if len(set(values)) > 2 and _is_epoch(values) and (np.diff(values) >= 0).mean() > 0.8:
            return [(i,)]
    return []


def _is_epoch(values: Array) -> bool:
    return any(((values > 6e8 * per) & (values < 4e9 * per)).all() for per in (1, 1e3, 1e6, 1e9))


def _milliseconds(table: Table, kinds: tuple[str, ...], time: TimeColumns) -> tuple[int, ...]:
    after = max(time) + 1
    if after < len(kinds) and _MILLISECONDS.fullmatch(bare(table.names[after])):
        cells = table.sample(after)
        if table.names[after] != "MS" and cells.str.contains(r"^\d{1,3}$").all():
            return (after,)
    return ()


def _tag_column(table: Table, layout: Layout, numbers: Numbers, clock: TimeReader) -> int | None:
    kinds, others = layout.kinds, layout.others
    valued = layout.value_column is not None or any(names_value(table.names[i]) for i in others)
    named = [i for i in others if names_tag(table.names[i]) and kinds[i] != "blank"]
    if valued and named:
        return min(named, key=lambda i: (kinds[i] != "text", "name" not in bare(table.names[i])))
    if valued and any(names_tag(table.names[i]) for i in others):
        raise InputError(f"{table.path}: the column of tag names is empty. Export it again with the names.")
    plain = [i for i in others if kinds[i] != "blank" and not quality.is_quality(table, i, long=True)]
    numeric = value_columns(table, layout, plain)
    for i in sorted(plain, key=lambda i: (i not in named, kinds[i] != "text")) if layout.times else ():
        values = [each for each in numeric if each != i]
        sample = table.sample(i)
        worded = kinds[i] == "text" and not sample.str.contains(NUMBER).any()
        indexed = len(values) == 1 and sample.str.contains(r"^\d+$").all() and sample.n_unique() * 2 <= len(sample)
        if not values or not (worded or indexed or i in named) or not _may_hold_names(table, i):
            continue
        if len(values) == 1 and (i in named or (worded and (valued or not table.header.line))):
            return i
        stamps = clock.stamps(layout.times[0], table.cells[i].cast(pl.String))
        if _rows_are_of_tags(table.cells[i], stamps, map(numbers, values[:_TRIED]) if worded else None):
            return i
    return None


def value_columns(table: Table, layout: Layout, among: list[int]) -> list[int]:
    """Where the tags are of all kinds, only some of the values are numbers."""
    numeric = [i for i in among if layout.kinds[i] == "number"]
    return numeric or [i for i in among if _numeric_share(table.sample(i)) > 0]


def _may_hold_names(table: Table, column: int) -> bool:
    """Not units, nor flags in braces, nor remarks on a few rows."""
    cells = table.sample(column).unique()
    units = bare(table.names[column]) in UNIT_HEADINGS or all(
        len(each) > 1 and UNIT_CELL.fullmatch(each) for each in cells
    )
    return not (
        units or cells.str.contains(r"^\{[\pL, ]*\}$").all() or table.cells[column].null_count() * 4 > len(table.lines)
    )


def _rows_are_of_tags(labels: pl.Series, stamps: Array, columns: Iterable[Array] | None) -> bool:
    """Tags share times or alternate from row to row. The states or batches of a wide table do neither."""
    rows = pl.DataFrame({"label": labels, "time": stamps})
    if not 1 < labels.n_unique() <= len(labels) / 2 + 1:
        return False
    if rows.n_unique() > 1.3 * rows["time"].n_unique():
        return True
    if columns is None:
        return False
    # Where the file gives one tag after another, only the order of time shows them taking turns.
    order = np.argsort(stamps, kind="stable")
    changed = np.diff(labels.gather(order).rle_id().to_numpy()) > 0
    if changed.mean() > 0.5 or changed.sum() > 2 * (labels.rle_id().n_unique() - 1):
        return True
    lone_rows = (np.diff(np.flatnonzero(changed)) == 1).sum()
    brief = 2 * lone_rows + 1 >= changed.sum() / 2 > 2
    return bool(brief) and any(_jumps_where(changed, np.abs(np.diff(values[order]))) for values in columns)


def _jumps_where(changed: NDArray[np.bool_], steps: Array) -> bool:
    there, elsewhere = (steps[each & np.isfinite(steps)] for each in (changed, ~changed))
    return bool(len(there) and len(elsewhere) and np.median(there) > 5 * np.median(elsewhere))
