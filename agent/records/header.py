"""What the rows above the samples say: the columns' names and units, and how the times are written."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, dropwhile

from agent.records.body import SampleShape, cell_at
from agent.records.names import bare, calendar_parts, names_tag, names_time, names_value, split_unit
from agent.records.patterns import NUMBER_CELL, TIME_CELL, TIME_WORD, UNIT_CELL
from agent.records.splitting import Row

_CANDIDATES = 60  # rows above the samples
_FORMAT = re.compile(
    r"(?i)(?<![a-z])([dt]{1,2}|m{1,3}|[yj]{2,4})[-/.](?:[dt]{1,2}|m{1,3})[-/.](?:[dt]{1,2}|[yj]{2,4})\b"
)
_ROW_LABEL = re.compile(r"(data|signal|sensor)?(type|typ|description|comment|location|device|mode|range)")
_PLACEHOLDER = re.compile(r"([^\W\d_]{3,})[ _]?([0-9]+)")


@dataclass(frozen=True)
class Header:
    """Each tuple has an entry for every column."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    headings: tuple[str, ...]  # as written, where a name was made from more
    above: Sequence[Row] = ()  # all the rows above the samples
    line: int = 0  # of the names; 0 for none

    @classmethod
    def named(cls, names: Sequence[str]) -> "Header":
        return cls(tuple(names), tuple(split_unit(name)[1] for name in names), tuple(names))

    @property
    def headed(self) -> bool:
        """Parquet has names, but no line for them."""
        return bool(self.line) or self.names[:1] != ("c1",)

    def texts(self, column: int) -> list[str]:
        """A column's name, and then all else that stands above it, nearest first."""
        cells = (cell_at(row, column) for row in reversed(self.above[-_CANDIDATES:]))
        return [self.names[column], *filter(None, cells)]

    def date_order(self, column: int) -> str | None:
        """From a format such as dd/MM/yyyy, above the column or anywhere in the preamble."""
        texts = [*self.texts(column), *(cell for row in self.above[:_CANDIDATES] for cell in row[:3])]
        found = next(filter(None, map(_FORMAT.search, texts)), None)
        return {"m": "mdy", "y": "ymd", "j": "ymd"}.get(found[1][0].lower(), "dmy") if found else None

    def key(self, ids: Collection[str]) -> dict[str, str] | None:
        """By id, the name that a legend in the preamble gives it. None unless every id gets a name of its own."""
        for column in range(min(max(map(len, self.above), default=0), 4)):
            keyed = {cell: row for row in self.above if (cell := cell_at(row, column).rstrip(":")) in ids}
            for other in range(4) if len(keyed) == len(ids) else ():
                names = {each: cell_at(row, other) for each, row in keyed.items()}
                worded = all(name and not NUMBER_CELL.match(name) for name in names.values())
                if other != column and worded and len(set(names.values())) == len(ids):
                    return names
        return None


def read_header(above: list[Row], shape: SampleShape, line: int | None) -> Header:
    """`line` is that of the names, if the user has given it. Without names, the columns are called c1, c2, ..."""
    row = _row_of_names(above, shape) if line is None else (line - 1 if line else None)
    if row is None:
        return replace(Header.named([f"c{i + 1}" for i in range(shape.width)]), above=above)
    headings = [re.sub(r"^'(?=[=+@-])", "", cell) for cell in above[row]]  # the apostrophe only guards spreadsheets
    headings[0] = headings[0].lstrip("#; ")
    others = [each + [""] * (len(headings) - len(each)) for each in above[max(row - 4, 0) :]]
    at = min(row, 4)
    names = _of_blocks(headings, others[at - 1]) if at else list(headings)
    if not names_time(names[0]) and any(names_time(each[0]) for each in others[at + 1 :]):
        names = ["time" if name == names[0] and (name or not i) else name for i, name in enumerate(names)]
    names = _told_apart(names, shape, [*reversed(others[:at]), *others[at + 1 :]])
    below = next(filter(_is_units, others[at + 1 :]), [""] * len(names))
    units = [split_unit(name)[1] or unit.strip("[]()") for name, unit in zip(names, below, strict=False)]
    if placeholders := _placeholders(names):
        key = Header((), (), (), above[:row]).key(placeholders) or {}
        names = [key.get(name, name) for name in names]
    return Header(tuple(names), tuple(units), tuple(headings), above, row + 1)


def _row_of_names(above: list[Row], shape: SampleShape) -> int | None:
    width = shape.width
    valued = [column for column in shape.numbers or range(width) if column != shape.column]

    def merit(i: int) -> tuple[bool, ...]:
        """The signs that a row holds the names, compared in order: each outweighs all that follow it."""
        row, below = above[i], above[i + 1 :]
        cells = [cell_at(row, column) for column in valued]
        over_times = cell_at(row, shape.column)
        worded = not any(map(NUMBER_CELL.match, cells))
        mentions_time = any(map(_tells_of_time, [over_times] if shape.pattern is TIME_CELL else row))
        units_under_names = _is_units(row) and i > 0 and len(above[i - 1]) == len(row) and all(above[i - 1][1:])
        return (
            sum(map(bool, row[1:])) * 2 >= width - 1,
            not row[0].startswith("#"),
            not any(map(TIME_CELL.match, row)),
            not units_under_names,
            len(row) >= width,
            _names_calendar(row),
            sum(len(each) < width for each in below if any(each)) < 3,  # no keys and values follow it
            len(set(cells) - {""}) * 2 > len(cells) or sum(map(names_value, cells)) > 1,
            worded or names_time(over_times),
            mentions_time or names_tag(over_times),
            worded,
            any(map(names_time, row)),
            not any(map(_has_columns, dropwhile(_has_columns, below))),  # it is in the last paragraph
            len(set(cells)) == len(cells),
            mentions_time,
            any(map(names_tag, row[:3])),
            len(row) == width and all(cells),
        )

    rows = range(max(len(above) - _CANDIDATES, 0), len(above))
    candidates = [i for i in rows if _has_columns(above[i]) or (any(above[i]) and len(above[i]) >= width)]
    candidates = [i for i in candidates if len(above[i]) >= width or not _is_remark_or_numbers(above[i])]
    metadata = {row for i in candidates if _starts_metadata(above[i:], shape) for row in (i, i + 1)}
    return max((i for i in candidates if i not in metadata), key=merit, default=None)


def _is_remark_or_numbers(row: Row) -> bool:
    return row[0].startswith("#") or sum(bool(NUMBER_CELL.match(cell)) for cell in row) * 2 > len(row)


def _starts_metadata(rows: list[Row], shape: SampleShape) -> bool:
    """Whether `rows` start with a row of keys and a row of their values, and the names come further down."""
    if len(rows) < 3 or not all(map(_has_columns, rows[:2])):
        return False
    keys, values, *below = rows
    key, value = cell_at(keys, shape.column), cell_at(values, shape.column)
    if not key or names_tag(key) or _is_units(values) or _names_calendar(keys) or any(map(_is_value, keys)):
        return False
    names = next((row for row in below if _could_be_names(row, shape.width)), None)
    if names is None or ((names_time(key) or _FORMAT.search(key)) and not TIME_CELL.match(value)):
        return False
    if any(each and not cell_at(names, i) for i, each in enumerate(keys)):  # more keys than columns
        return True
    return any(map(_is_value, values)) and (not _tells_of_time(key) or _is_value(value))


def _could_be_names(row: Row, width: int) -> bool:
    cells = row[:width]
    distinct = len(set(cells) - {""}) == width
    return distinct and not (_is_units(row) or _ROW_LABEL.fullmatch(bare(row[0])) or any(map(_is_value, cells)))


def _is_value(cell: str) -> bool:
    return bool(NUMBER_CELL.match(cell) or TIME_CELL.match(cell))


def _names_calendar(row: Row) -> bool:
    """Single letters may as well be units."""
    parts = {part for cell in row[:20] if len(cell) > 1 for part in calendar_parts(cell)[:1]}
    return "year" in parts and len(parts) >= 3


def _has_columns(row: Row) -> bool:
    return sum(map(bool, row)) > 1


def _tells_of_time(heading: str) -> bool:
    return names_time(heading) or bool(_FORMAT.search(heading) or TIME_WORD.search(heading))


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row[1:] if cell]
    labelled = bool(row) and bare(row[0]) in ("unit", "units", "engunits", "einheit")
    return labelled or sum(bool(UNIT_CELL.fullmatch(cell)) for cell in cells) * 2 > len(cells)


def _of_blocks(names: list[str], above: Row) -> list[str]:
    """Each block of `Time,Value` has its tag over it."""
    if sum(map(names_value, names)) < 2 or any(map(names_tag, names)):
        return list(names)
    return [(above[i] or above[i - 1] or name) if names_value(name) else name for i, name in enumerate(names)]


def _told_apart(names: list[str], shape: SampleShape, others: list[Row]) -> list[str]:
    """One quantity on several devices takes its device's name from another row, which may span several columns."""
    columns = [column for column in shape.numbers if column < len(names) and names[column] != names[0]]
    counts = Counter(names[column] for column in columns)
    for row in others if max(counts.values(), default=0) > 1 and not any(map(names_value, names)) else ():
        spread: Row = list(accumulate(row, lambda left, cell: cell or left, initial=""))[1:]
        longer = {column: f"{spread[column]} {names[column]}" for column in columns}
        if (
            len(set(longer.values())) == len(columns)
            and all(spread[column] for column in columns)
            and not _is_units(row)
        ):
            return [longer.get(column, name) for column, name in enumerate(names)]
    return names


def _placeholders(names: list[str]) -> list[str]:
    """Names such as Point_1, Point_2, which only number the columns."""
    found = [match for name in names if (match := _PLACEHOLDER.fullmatch(name))]
    counted = [(match[1], int(match[2]) - place) for place, match in enumerate(found)]
    return [match[0] for match in found] if len(set(counted)) == 1 and counted[0][1] in (0, 1) else []
