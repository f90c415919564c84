"""A list that people keep in a spreadsheet, with one thing to a row. It is found by its headings."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from agent.errors import InputError
from agent.records.columns import Columns
from agent.records.files import open_export
from agent.records.header import Header
from agent.records.names import bare
from agent.records.numbers import Numbers
from agent.records.options import RecordOptions
from agent.records.series import Array
from agent.records.table import Table
from agent.records.text import Text
from agent.records.time_columns import TimeColumns
from agent.records.times import TimeReader

MAX_LINES, MAX_COLUMNS = 200_000, 500
_HEADING_WITHIN = 100  # rows
_SEPARATORS = ",;\t|"
_NOTHING = re.compile(r"(?i)[-\u2013\u2014]+|#?n/?a|n\.a\.?|nan|null|none")

Headings = Mapping[str, str]  # by field: a pattern for its heading, in lower case and with only letters and digits
Fields = dict[str, list[int]]  # the columns of each field that has any


class Sheet:
    """`enough` says whether a row's fields make it the heading. `wanted` says in words what that takes."""

    def __init__(
        self, path: Path, options: RecordOptions, headings: Headings, enough: Callable[[Fields], bool], wanted: str
    ) -> None:
        content, self._options = open_export(path), options
        if isinstance(content, pl.LazyFrame):
            raise InputError(f"{path}: this is Parquet. Save the table as CSV or as a workbook.")
        text = Text(path, content, options.encoding)
        if text.lines > MAX_LINES:
            raise InputError(f"{path}: more than the limit of {MAX_LINES:,} lines. Split it.")
        whole = b"".join(text.blocks()).decode()
        for separator in _SEPARATORS:
            rows, above = _rows(path, whole, separator), []
            for line, names in itertools.islice(rows, _HEADING_WITHIN):
                above.append(names)
                if enough(fields := _fields(names[:MAX_COLUMNS], headings)):
                    self.fields, self.notes = fields, list(text.notes)
                    header = replace(Header.named(names), above=above, line=line)
                    self._table = _table(path, header, list(rows), separator)
                    self._numbers = Numbers(self._table, options.decimal)
                    return
        raise InputError(f"{path}: no row of headings was found. {wanted}")

    def __len__(self) -> int:
        return len(self._table.lines)

    def heading(self, column: int) -> str:
        return self._table.names[column]

    def error(self, row: int, problem: str) -> InputError:
        return self._table.error(row, problem)

    def texts(self, column: int | None) -> list[str]:
        """Blank throughout, for no column."""
        return [""] * len(self) if column is None else self._table.cells[column].fill_null("").to_list()

    def numbers(self, column: int) -> Array:
        """NaN for a cell that holds none."""
        return self._numbers(column)

    def times(self, date: int, hour: int | None = None) -> Array:
        """Seconds since 1970, and NaN for a cell that holds no time."""
        if not any(self.texts(date)):
            return np.full(len(self), np.nan)
        columns = TimeColumns((date,)) if hour is None else TimeColumns((date, hour), ("date", "hour"))
        stamps = TimeReader(self._table, self._numbers, self._options, sporadic=True).stamps(columns) / 1000
        return np.where((stamps >= 0) & (stamps < 1e11), stamps, np.nan)


def is_nothing(cell: str) -> bool:
    """Whether it is blank, or says so."""
    return not cell or bool(_NOTHING.fullmatch(cell))


def _fields(names: Sequence[str], headings: Headings) -> Fields:
    fields: Fields = {}
    for column, name in enumerate(map(bare, names)):
        if field := next((key for key, pattern in headings.items() if re.fullmatch(pattern, name)), None):
            fields.setdefault(field, []).append(column)
    return fields


def _rows(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """With the line that each begins on. Blank rows are left out."""
    reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            if any(cells := [re.sub(r"^'(?=[=+@-])", "", " ".join(cell.split())) for cell in row]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}:{line}: not a table of separated values: {error}.") from error


def _table(path: Path, header: Header, rows: list[tuple[int, list[str]]], separator: str) -> Table:
    width = len(header.names)
    rows = [(line, row) for line, row in rows if tuple(row) != header.names and not row[0].startswith("#")]
    for line, row in rows:
        if any(row[width:]):
            problem = f"{len(row)} cells, where the heading has {width}. Put text that holds {separator!r} in quotes."
            raise InputError(f"{path}:{line}: {problem}")
    columns = {
        str(column): pl.Series([row[column] or None if column < len(row) else None for _, row in rows], dtype=pl.String)
        for column in range(width)
    }
    lines = pl.Series([line for line, _ in rows], dtype=pl.Int64)
    return Table(path, header, Columns(path, [pl.DataFrame(columns)]), lines, separator)
