"""A file as a table of cells: text, then rows, then the samples' start, the header, and the columns."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.errors import InputError
from agent.records.body import SampleShape, is_filled
from agent.records.columns import Columns
from agent.records.files import open_export
from agent.records.header import Header, read_header
from agent.records.labview import LabviewFile, line_of_names
from agent.records.options import LAYOUT_FLAGS, RecordOptions
from agent.records.sideways import Sideways
from agent.records.splitting import Row, Splitter
from agent.records.text import Text

MAX_COLUMNS = 20_000
MAX_PREAMBLE = 100_000  # lines
_FIRST_LOOK = 100  # lines
_REPEATABLE = 30  # rows at each end of the preamble that are looked for among the samples


@dataclass(frozen=True)
class Table:
    """`counts` says what became of the file's lines. `TagReader` adds the samples to it."""

    path: Path
    header: Header
    cells: Columns
    lines: pl.Series  # each row's line in the file
    separator: str = ","
    counts: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> tuple[str, ...]:
        return self.header.names

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}:{self.lines[row]}: {problem}")

    def count_lines(self, rows: NDArray[np.bool_] | None = None) -> int:
        """Of all rows, or of those marked. Where times run across, one line gives many rows."""
        lines = self.lines.to_numpy() if rows is None else self.lines.to_numpy()[rows]
        return int(np.count_nonzero(lines[1:] != lines[:-1])) + bool(len(lines))

    def sample(self, column: int) -> pl.Series:
        return self.cells.sample(column)


def read_table(path: Path, options: RecordOptions, progress: Callable[[float], None]) -> Table:
    content = open_export(path)
    if isinstance(content, pl.LazyFrame):
        header = Header.named([name.strip() for name in content.collect_schema().names()])
        lines = pl.int_range(1, content.select(pl.len()).collect().item() + 1, eager=True)
        table = Table(path, header, Columns(path, content), lines)
    else:
        table = _text_table(path, Text(path, content, options.encoding), options.header_line, progress)
    if len(table.lines) < 2:
        raise _too_few(path)
    return table


def _too_few(path: Path) -> InputError:
    return InputError(f"{path}: a record needs at least two rows of samples, with a time or a number in each.")


def _text_table(path: Path, text: Text, header_line: int | None, progress: Callable[[float], None]) -> Table:
    head = text.head(_FIRST_LOOK)
    if (at := line_of_names(head)) is not None and header_line in (None, at + 1):
        file = LabviewFile(path, text, head[: at + 1])
        return _assembled(path, text, file.header, file.parts(progress), file.separator, file.counts)
    splitter = Splitter.of(path, head, text.tail)
    tail = splitter.rows(text.tail)
    if header_line is None and (sideways := Sideways.of(splitter.rows(head), tail)):
        counts = Counter({"above the samples": sideways.start})
        header = replace(Header.named(sideways.names), above=splitter.rows(head[: sideways.start]), line=sideways.start)
        table = _assembled(path, text, header, sideways.parts(text, splitter), splitter.separator, counts)
        table.notes.append(f"the times run across, in line {sideways.start}. If that is wrong, give `--header-line`.")
        return table
    if (shape := SampleShape.of(tail)) is None:
        raise _too_few(path)
    rows, start = _first_sample(path, text, splitter, shape, header_line)
    header = read_header(rows[:start], shape, header_line)
    if not header.line:
        width = max(
            shape.width, *(i + 1 for row in rows[start:] for i, cell in enumerate(row) if cell and is_filled(row))
        )
        header = read_header(rows[:start], replace(shape, width=width), 0)
    if (width := len(header.names)) > MAX_COLUMNS:
        raise InputError(f"{path}: more than the limit of {MAX_COLUMNS:,} columns. Export only the tags you need.")
    counts = Counter({"above the samples": start})

    def parts() -> Iterator[pl.DataFrame]:
        for first_line, body in text.bodies(start):
            frame = splitter.frame(body, width, first_line)
            samples = _without_repeats(path, frame, rows[:start], width)
            counts["repeated headings"] += frame.height - samples.height
            progress(first_line / text.lines)
            yield samples

    table = _assembled(path, text, header, parts(), splitter.separator, counts)
    if sum(len(row) >= width for row in rows[:start]) > 1 and header_line is None:
        table.notes.append(f"the names were taken from line {header.line}. If that is wrong, give `--header-line`.")
    return table


def _assembled(
    path: Path, text: Text, header: Header, parts: Iterator[pl.DataFrame], separator: str, counts: Counter[str]
) -> Table:
    """Each of `parts` has the column `line`, and then the cells."""
    lines: list[pl.Series] = []

    def without_lines() -> Iterator[pl.DataFrame]:
        for part in parts:
            lines.append(part["line"])
            yield part.drop("line")
        if not lines:
            raise _too_few(path)

    cells = Columns(path, without_lines())
    table = Table(path, header, cells, pl.concat(lines), separator, counts, list(text.notes))
    counts["blank or comments"] = text.lines - table.count_lines() - counts.total()
    return table


def _first_sample(
    path: Path, text: Text, splitter: Splitter, shape: SampleShape, header_line: int | None
) -> tuple[list[Row], int]:
    """The file's first rows, and the index of the first sample among them."""
    above = header_line or 0
    count = _FIRST_LOOK
    while above + count <= MAX_PREAMBLE + _FIRST_LOOK:
        rows = splitter.rows(text.head(above + count))
        if above and (above > len(rows) or not any(rows[above - 1])):
            raise InputError(f"{path}: line {above} holds no names. Correct `--header-line`.")
        start = shape.first_sample(rows[above:], whole=len(rows) >= text.lines, headless=header_line is not None)
        if start is not None:
            return rows, above + start
        if len(rows) >= text.lines:
            raise _too_few(path)
        count *= 10
    raise InputError(f"{path}: no run of samples was found in its first {MAX_PREAMBLE:,} lines. {LAYOUT_FLAGS}")


def _without_repeats(path: Path, frame: pl.DataFrame, above: list[Row], width: int) -> pl.DataFrame:
    """Exports joined end to end repeat their headings."""
    for row in filter(any, above[:_REPEATABLE] + above[_REPEATABLE:][-_REPEATABLE:]):
        same = [pl.nth(i + 1).eq_missing(cell or None) for i, cell in enumerate(row[: min(width, 8)])]
        if (repeated := frame.select(pl.all_horizontal(same)).to_series()).any():
            others = frame.filter(repeated).iter_rows()
            if len(row) == width and any([cell or "" for cell in other[1:]] != row for other in others):
                raise InputError(f"{path}: the header changes part of the way down. Split the file there.")
            frame = frame.filter(~repeated)
    return frame
