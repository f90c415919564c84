"""A file as a table of cells: its separator, its header, and the rows that hold samples."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import polars as pl

from agent.errors import InputError
from agent.records.files import load
from agent.records.names import bare, names_tag, names_time, names_value, split_unit

MAX_COLUMNS = 20_000
MONTH = r"(?:jan|feb|m[aä]r|mrz|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
DATE = (
    rf"(?i)^(?:[a-z]{{3,9}},? )?(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)"
    r"|\d{8}[ T]\d\d:?\d\d\S*"
    rf"|\d{{1,4}}[-/. ]*{MONTH}[-/., ]*\d{{2,4}}|{MONTH}[-/. ]+\d\d?[-/., ]+\d.*)(?:[ T,_:]|$)"
)
CLOCK = r"^\d{1,3}:\d\d"
NUMBER = r"^[-+\u2212]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?$"

_HEAD_LINES = 200
_TIME, _NUMBER = re.compile(f"{DATE}|{CLOCK}"), re.compile(NUMBER)
_BROKEN_CELL = re.compile(rb'(?<![^,;\t\n])"[^"\n]*(?:\n[^"\n]*){1,2}"(?![^,;\t\n])')
_UNIT = re.compile(
    r"(?i)[\[(].*[\])]|units?|[-%]|°.?|deg ?[cf]|[cfkvasm]|sec|m?bar[ag]?|psi[ag]?|[kmh]?pa|[km]?wh?|rpm|hz|ma|mm|gpm"
    r"|\w{1,3}/(h|hr|s|min|d)"
)


@dataclass(frozen=True)
class Table:
    path: Path
    names: tuple[str, ...]
    units: tuple[str, ...]
    cells: tuple[pl.Series, ...]  # one for each name: text or Float64, null where blank
    lines: pl.Series  # each row's line in the file
    separator: str
    headed: bool = True

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}:{self.lines[row]}: {problem}")

    def sample(self, column: int) -> pl.Series:
        """Up to a few hundred filled cells as text, from all along the column."""
        cells = self.cells[column].drop_nulls()
        return cells.gather_every(len(cells) // 200 | 1).cast(pl.String)


def read_table(path: Path) -> Table:
    """Columns of a file with no header are called c1, c2, ..."""
    data = load(path)
    if isinstance(data, pl.DataFrame):
        names = tuple(name.strip() for name in data.columns)
        lines = pl.int_range(1, data.height + 1, eager=True)
        table = Table(path, names, tuple(split_unit(name)[1] for name in names), tuple(data.get_columns()), lines, ",")
    else:
        table = _text_table(path, data.rstrip(b"\x1a"))
    if len(table.lines) < 2:
        raise InputError(f"{path}: a record needs at least two rows of samples.")
    return table


def _text_table(path: Path, data: bytes) -> Table:
    if not data or data.isspace():
        raise InputError(f"{path}: the file is empty.")
    head = _head(data)
    if any(line.count('"') % 2 for line in head):
        data = _BROKEN_CELL.sub(lambda cell: cell[0].replace(b"\n", b" "), data)
        head = _head(data)
    stated = re.fullmatch(r'(?i)"?sep=(.)"?[,;\t]*', head[0])
    separator = stated[1] if stated and stated[1].isascii() and stated[1] != '"' else _separator(head)
    if separator == " ":
        data, separator = _blanks_to_tabs(data), "\t"
        head = _head(data)
    try:
        rows = [
            [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
            for line in head
        ]
    except csv.Error as error:
        raise InputError(f"{path}: not a table of separated values: {error}.") from error
    if stated:
        rows[0] = []
    start = _first_sample(rows)
    if start is None:
        raise InputError(f"{path}: a record needs at least two rows of samples. None is in its first 200 lines.")
    width = max(i + 1 for row in rows[start:] for i, cell in enumerate(row) if cell)
    header = _header(rows[:start], width)
    width = width if header is None else len(rows[header])
    if width > MAX_COLUMNS:
        raise InputError(f"{path}: more than the limit of {MAX_COLUMNS:,} columns. Export only the tags you need.")
    body = io.BytesIO(data)
    for _ in range(start):
        body.readline()
    frame = _cells(path, body.read(), separator, width, start + 1)
    if header is None:
        names, units = [f"c{i + 1}" for i in range(width)], [""] * width
    else:
        names, units = _labels(rows[:start], header)
        for row in filter(any, rows[:start]):  # exports joined end to end repeat their headings
            same = [pl.nth(i + 1).eq_missing(cell or None) for i, cell in enumerate(row[: min(width, 8)])]
            if (repeated := frame.select(pl.all_horizontal(same)).to_series()).any():
                if len(row) == width and any(
                    [cell or "" for cell in other[1:]] != row for other in frame.filter(repeated).iter_rows()
                ):
                    raise InputError(f"{path}: the header changes part of the way down. Split the file there.")
                frame = frame.filter(~repeated)
    cells = tuple(frame.drop("line").get_columns())
    return Table(path, tuple(names), tuple(units), cells, frame["line"], separator, header is not None)


def _head(data: bytes) -> list[str]:
    lines, size = [], 0
    for line in islice(io.BytesIO(data), _HEAD_LINES):
        lines.append(line.decode().rstrip("\n"))
        if (size := size + len(line)) > 50_000 and len(lines) > 40:
            break
    return lines


def _separator(head: list[str]) -> str:
    lines = [re.sub(r'"[^"]*"', "x", line) for line in head if line.strip() and not line.startswith("#")] or [""]
    late = lines[len(lines) // 2 :]
    for mark in "\t;|,":
        if sum(mark in line for line in late) * 2 <= len(late):
            continue
        if mark == "\t" and re.search(r"^  .*\t  ", late[0]) and "\t\t" not in "".join(late):
            continue  # tabs among padding are only more padding
        if mark == "," and not re.search(r",\D", "".join(lines)) and re.search(r"\d\s+-?\d+,\d+(\s|$)", late[0]):
            continue  # decimal commas between blanks
        return mark
    return " "


def _blanks_to_tabs(data: bytes) -> bytes:
    lines = pl.Series([data.decode()]).str.split("\n")[0].str.strip_chars().str.replace_all(r"\s+", "\t")
    lines = lines.str.replace_all(r"\t([AP]M\b|[\[(])", " ${1}")
    if not lines.head(_HEAD_LINES).str.contains(r"(?i)\b(date\ttime|datum\t(uhr)?zeit)\b").any():
        lines = lines.str.replace_all(r"(\d[-/.]\w+[-/.]\d+)\t(\d\d?:)", "${1} ${2}")
    joined: str = lines.str.join("\n").item()
    return joined.encode()


def _first_sample(rows: list[list[str]]) -> int | None:
    """The first row with a time where later rows have one, or failing that with a number."""
    filled = [(i, row) for i, row in enumerate(rows) if any(row) and not row[0].startswith("#")]
    late = [row for _, row in filled[len(filled) // 2 :]][-10:]
    for pattern in (_TIME, _NUMBER):
        counts = Counter(i for row in late for i, cell in enumerate(row) if pattern.match(cell))
        columns = [i for i, count in counts.items() if count * 2 >= len(late)]
        if not columns:
            continue
        column = min(columns)
        cells = [(i, row[column]) for i, row in filled if len(row) > column]
        named = next((i for i, cell in cells[:40] if names_time(cell)), -1)  # a title above it may hold a date
        if sum(i < named and bool(pattern.match(cell)) for i, cell in cells) > 4:
            named = -1
        first = next((i for i, cell in cells if i > named and pattern.match(cell)), None)
        if first is not None and pattern is _NUMBER:  # rows that start with a bad sample are samples too
            while first - 1 > max(named, 0) and sum(bool(_NUMBER.match(cell)) for cell in rows[first - 1]) > 0:
                first -= 1
            if first == 1 and rows[0] and all(_NUMBER.match(c) or c.lower() in ("", "nan") for c in rows[0]):
                first = 0
        return first
    return None


def _is_units(row: list[str]) -> bool:
    cells = [cell for cell in row[1:] if cell]
    labelled = bool(row) and bare(row[0]) in ("unit", "units", "engunits", "einheit")
    return labelled or sum(bool(_UNIT.fullmatch(cell)) for cell in cells) * 2 > len(cells)


def _header(rows: list[list[str]], width: int) -> int | None:
    """Of the rows above the samples, the one that names the columns."""

    def merit(i: int) -> tuple[bool, ...]:
        row = rows[i]
        return (
            sum(map(bool, row[1:])) * 2 >= width - 1,
            not row[0].startswith("#"),
            not any(map(_TIME.match, row)),
            not (_is_units(row) and i > 0 and len(rows[i - 1]) == len(row) and all(rows[i - 1][1:])),
            len(row) >= width,
            any(map(names_time, row)) or names_tag(row[0]),
        )

    candidates = [i for i, row in enumerate(rows) if sum(map(bool, row)) > 1 or (any(row) and len(row) >= width)]
    candidates = [i for i in candidates if len(rows[i]) >= width or not rows[i][0].startswith("#")]
    return max(candidates, key=merit, default=None)


def _labels(rows: list[list[str]], header: int) -> tuple[list[str], list[str]]:
    names = [rows[header][0].lstrip("# "), *rows[header][1:]]
    padded = [row + [""] * len(names) for row in rows]
    if header and sum(map(names_value, names)) > 1 and not any(map(names_tag, names)):
        above = padded[header - 1]  # each block of `Time,Value` has its tag over it
        names = [(above[i] or above[i - 1] or name) if names_value(name) else name for i, name in enumerate(names)]
    below = next((row for row in padded[header + 1 :] if _is_units(row)), [""] * len(names))
    if not names_time(names[0]) and any(names_time(row[0]) for row in padded[header + 1 :]):
        names[0] = "time"
    names = [re.sub(r"^'(?=[=+@-])", "", name) for name in names]  # the apostrophe only guards spreadsheets
    return names, [split_unit(name)[1] or unit.strip("[]()") for name, unit in zip(names, below, strict=False)]


def _cells(path: Path, body: bytes, separator: str, width: int, first_line: int) -> pl.DataFrame:
    mark = separator.encode()
    if b"#" in body:
        body = re.sub(rb"(?m)^#(?![A-Z/0]+[!?]|N/A).*", b"", body)
    if b'"' in body and b' "' in body:
        body = re.sub(re.escape(mark) + rb' +"', lambda _: mark + b'"', body)
    spare = [str(width), str(width + 1)]  # room for separators at the ends of lines
    heading = mark.join(b"%d" % i for i in range(width + 2)) + b"\n"
    try:
        frame = pl.read_csv(heading + body, separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError as error:
        raise _broken_row(path, body, separator, width, first_line) from error
    if _may_be_padded(body, mark):
        frame = frame.select(pl.all().str.strip_chars().replace("", None))
    if any(frame[name].count() for name in spare):
        raise _broken_row(path, body, separator, width, first_line)
    frame = frame.drop(spare).with_row_index("line", first_line)
    return frame.filter(pl.any_horizontal(pl.exclude("line").is_not_null()))


def _may_be_padded(body: bytes, mark: bytes) -> bool:
    """Searching the bytes is many times quicker than stripping every cell."""
    if not body.isascii() or any(byte in body for byte in b'"\t\v\f\r' if byte not in mark):
        return True
    edges = (mark + b" ", b" " + mark, b"\n ", b" \n")
    return b" " in body and (body.startswith(b" ") or body.endswith(b" ") or any(edge in body for edge in edges))


def _broken_row(path: Path, body: bytes, separator: str, width: int, first_line: int) -> InputError:
    for number, raw in enumerate(io.BytesIO(body), first_line):
        line = raw.decode().rstrip()
        if line.count('"') % 2:
            return InputError(f"{path}:{number}: a quote is not closed on this line. Close or remove it.")
        if (count := re.sub(r'"[^"]*"', "x", line).rstrip(separator).count(separator) + 1) > width:
            return InputError(f"{path}:{number}: {count} cells, where the header has {width}. No row may be wider.")
    return InputError(f"{path}: not a table of separated values. Export it as CSV.")
