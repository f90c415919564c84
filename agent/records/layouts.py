"""Which of a table's columns hold times, and whether one names each row's tag (long) or each is a tag (wide)."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.errors import InputError, suggest
from agent.records import quality
from agent.records.names import bare, folded, names_remark, names_tag, names_time, names_value
from agent.records.numbers import WITH_UNIT, Numbers, states_of
from agent.records.options import RecordOptions
from agent.records.patterns import CLOCK, DATE, NUMBER, TIME_OF_DAY, TIME_WORD, UNIT_CELL
from agent.records.qualifiers import find_qualifiers
from agent.records.series import Array
from agent.records.table import Table
from agent.records.time_columns import TimeColumns, named_parts, require_one_array, unnamed_parts
from agent.records.times import TimeReader
from agent.states import MODES

UNIT_HEADINGS = ("unit", "units", "uom", "engunits", "unitsabbreviation", "einheit")
_TRIED = 3  # columns of values that are tested for jumps where a label changes
_MILLISECONDS = re.compile(r"ms|msec|millitm|millis(ec(ond)?s?)?")
_ZONE = re.compile(r"tz|tzcd|timezone|timezonecode|utcoffset")
_ZONE_CELL = r"^([A-Z]{2,3}T|UTC|MES?Z|(UTC|GMT)?[-+]\d\d:?\d\d)$"


@dataclass(frozen=True)
class Layout:
    """`others` are the columns that hold neither times, nor qualifiers, nor remarks."""

    kinds: tuple[str, ...]  # by column: blank, number, date, clock or text
    times: tuple[TimeColumns, ...]
    others: tuple[int, ...]
    qualifiers: Mapping[int, int]  # with the column that each is about
    tag_column: int | None
    value_column: int | None  # if the user has given it

    @property
    def name(self) -> str:
        return "wide" if self.tag_column is None else "long"


def find_layout(table: Table, numbers: Numbers, clock: TimeReader, options: RecordOptions) -> Layout:
    kinds = tuple(_kind(table.sample(column)) for column in range(len(table.names)))
    time, tag, value = (_given(table, options, f"{each}_column") for each in ("time", "tag", "value"))
    times = tuple(_with_extras(table, kinds, at) for at in _times(table, kinds, numbers, options, time))
    taken = {column for at in times for column in at.columns}
    others = [i for i, kind in enumerate(kinds) if i not in taken and kind not in ("date", "clock")]
    for i in [i for i in others if names_remark(table.names[i]) and i not in (tag, value)]:
        if not table.sample(i).str.contains(NUMBER).any() and any(kinds[each] == "number" for each in {*others} - {i}):
            others.remove(i)
            table.notes.extend([f"the remarks in {table.names[i]!r} were left out."] * (kinds[i] != "blank"))
    qualifiers = {
        i: about
        for i, about in find_qualifiers(table, kinds, others).items()
        if i not in (tag, value) and (kinds[i] == "blank" or not quality.is_quality(table, i, long=False))
    }
    layout = Layout(kinds, times, tuple(i for i in others if i not in qualifiers), qualifiers, tag, value)
    return layout if tag is not None else replace(layout, tag_column=_tag_column(table, layout, numbers, clock))


def _times(
    table: Table, kinds: tuple[str, ...], numbers: Numbers, options: RecordOptions, given: int | None
) -> list[TimeColumns]:
    if any(map(names_time, table.names)):  # dates among the remarks are then not the rows' times
        kinds = tuple("text" if names_remark(name) else kind for name, kind in zip(table.names, kinds, strict=True))
    found = _dated(table, kinds)
    guessing = options.period_s is None
    if not any(_tells_time_of_day(table, kinds, at) for at in found) and (table.header.headed or guessing):
        split = named_parts(table, kinds)
        if not split and not found and not table.header.headed:
            split = unnamed_parts(table)
            if split and split[0].columns[0] and options.tag_column is None:
                require_one_array(table)
        # A whole time, or a count of seconds, tells more than days alone.
        if split and (not found or any("hour" in at.parts for at in split)):
            found = split
    if not found and guessing:
        columns = _elapsed(table, kinds, numbers, options) or _epochs(table, kinds)
        found = [TimeColumns((column,)) for column in columns]
    if given is not None:
        return [next((at for at in found if given in at.columns), TimeColumns((given,)))]
    return found


def _tells_time_of_day(table: Table, kinds: tuple[str, ...], time: TimeColumns) -> bool:
    """With its date, and by itself."""
    first, sample = time.columns[0], table.sample(time.columns[0])
    if kinds[first] == "number" and len(time.columns) == 1:
        return _is_epoch(sample.cast(pl.Float64, strict=False).drop_nulls().to_numpy())
    return len(time.columns) > 1 or (kinds[first] == "date" and sample.str.contains(TIME_OF_DAY).any())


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
            day_only = beside and not table.sample(i).str.contains(TIME_OF_DAY).any()
            found.append(TimeColumns((i,)).plus("hour", beside[0]) if day_only else TimeColumns((i,)))
    named = [i for i, name in enumerate(table.names) if names_time(name) and kinds[i] != "blank"]
    if found:
        varied = (at for at in found if table.sample(at.columns[-1]).n_unique() > 1 or {*at.columns} <= {*named})
        return list(varied) or found
    named = [i for i in named if bare(table.names[i]) == bare(table.names[named[0]])]
    return [TimeColumns((i,)) for i in named or clocks[:1]]


def _elapsed(table: Table, kinds: tuple[str, ...], numbers: Numbers, options: RecordOptions) -> list[int]:
    """Times as plain numbers, under no heading for times. Rising is not proof enough, as a counter rises too."""
    if kinds[0] != "number":
        return []
    first = numbers(0)
    first = first[np.isfinite(first)]
    serial = ((first > 32_874) & (first < 55_000)).all() and (np.diff(first) < 0.5).all()  # spreadsheet days
    alike = [i for i, name in enumerate(table.names) if name == table.names[0] and kinds[i] == "number"]
    stated = any(map(TIME_WORD.search, table.header.texts(0)))
    rising = (np.diff(first) >= 0).all()
    if (
        options.time_unit
        or table.names[0] == "t"
        or (rising and (_is_epoch(first) or serial or stated or len(alike) > 1))
    ):
        return alike
    return []


def _epochs(table: Table, kinds: tuple[str, ...]) -> list[int]:
    """In a long table the times need not come first, and start again with each tag."""
    for i in range(len(kinds)) if "text" in kinds or any(map(names_tag, table.names)) else ():
        values = table.sample(i).cast(pl.Float64, strict=False).to_numpy()
        if len(set(values)) > 2 and _is_epoch(values) and (np.diff(values) >= 0).mean() > 0.8:
            return [i]
    return []


def _is_epoch(values: Array) -> bool:
    return any(((values > 6e8 * per) & (values < 4e9 * per)).all() for per in (1, 1e3, 1e6, 1e9))


def _with_extras(table: Table, kinds: tuple[str, ...], time: TimeColumns) -> TimeColumns:
    """Milliseconds or a zone may follow a time, in a column of their own."""
    last = max(time.columns)
    if last + 1 == len(kinds):
        return time
    name, cells = table.names[last + 1], table.sample(last + 1)
    if _MILLISECONDS.fullmatch(bare(name)) and name != "MS" and cells.str.contains(r"^\d{1,3}$").all():
        return time.plus("ms", last + 1)
    if _ZONE.fullmatch(bare(name)) and len(cells) and cells.str.contains(_ZONE_CELL).all():
        local = table.sample(last).str.contains(r"(?i)(:\d\d(\.\d+)?|[AP]M)$").all()
        if local and not table.sample(last).str.contains(r":\d\d[.\d]* ?[-+]").any():
            return time if re.search("(?i)utc|gmt", table.names[last]) else time.plus("zone", last + 1)
    return time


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
    """Not units or modes, nor flags in braces, nor remarks on a few rows."""
    cells = table.sample(column).unique()
    units = bare(table.names[column]) in UNIT_HEADINGS or all(
        len(each) > 1 and UNIT_CELL.fullmatch(each) for each in cells
    )
    modes = table.sample(column).str.to_uppercase().is_in(MODES).sum() * 2 > len(table.sample(column))
    return not (
        units
        or modes
        or cells.str.contains(r"^\{[\pL, ]*\}$").all()
        or table.cells[column].null_count() * 4 > len(table.lines)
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
