"""Where a file's samples begin. Its last rows show what a sample looks like, however long the preamble is."""

from collections import Counter
from dataclasses import dataclass
from itertools import product
from re import Pattern

from agent.records.names import names_time
from agent.records.patterns import NUMBER_CELL, TIME_CELL
from agent.records.splitting import Row

_RUN = 5  # samples in a row: fewer may be the dates and numbers of a preamble
_LAST_ROWS = 20, 4  # how many of them the shape is taken from, tried in turn


@dataclass(frozen=True)
class SampleShape:
    """A sample has a time in `column` or, in a file without any, a number."""

    column: int
    pattern: Pattern[str]
    numbers: frozenset[int]  # the columns that mostly hold numbers
    width: int
    least_cells: int

    @classmethod
    def of(cls, tail: list[Row]) -> "SampleShape | None":
        filled = [row for row in tail if is_filled(row)]
        wide = [row for row in filled if len(row) > 1] or filled
        for pattern, most in product((TIME_CELL, NUMBER_CELL), _LAST_ROWS):
            late = wide[len(wide) // 2 :][-most:]
            if columns := _mostly(pattern, late):
                late = [row for row in late if pattern.match(cell_at(row, min(columns)))]
                width = max(i + 1 for row in late for i, cell in enumerate(row) if cell)
                return cls(min(columns), pattern, frozenset(_mostly(NUMBER_CELL, late)), width, min(map(len, late)))
        return None

    def fits(self, row: Row) -> bool:
        return bool(self.pattern.match(cell_at(row, self.column)))

    def first_sample(self, rows: list[Row], *, whole: bool, headless: bool) -> int | None:
        """Its index in `rows`, or None. `whole`: they reach the end of the file. `headless`: they hold no header."""
        filled = [i for i, row in enumerate(rows) if is_filled(row)]
        fitting = [self.fits(rows[i]) and self._has_cells(rows[i]) for i in filled]
        runs = (at for at in range(len(filled) - _RUN + 1) if all(fitting[at : at + _RUN]))
        at = next(runs, None)
        if at is None and whole:
            at = next((at for at in reversed(range(len(filled))) if self.fits(rows[filled[at]])), None)
        if at is None:
            return None
        while at and self._is_sample(rows[filled[at - 1]], top=at == 1 and not headless):
            at -= 1
        return filled[at]

    def _has_cells(self, row: Row) -> bool:
        """False for a preamble's key and value, which has too few cells, or words where a sample has numbers."""
        worded = sum(_is_words(cell_at(row, column)) for column in self.numbers)
        return len(row) * 2 > self.least_cells and worded * 2 <= len(self.numbers)

    def _is_sample(self, row: Row, *, top: bool) -> bool:
        """Rows with a bad value or an unreadable time count, so that they are reported and not dropped."""
        own = cell_at(row, self.column)
        valued = [cell_at(row, column) for column in self.numbers]
        if self.fits(row):
            return len(row) * 2 > self.least_cells
        if top and self.pattern is NUMBER_CELL:
            return all(NUMBER_CELL.match(cell) or cell.lower() in ("", "nan") for cell in row)
        numeric = sum(bool(NUMBER_CELL.match(cell)) for cell in valued)
        labelled = self.pattern is NUMBER_CELL and own in row[self.column + 1 :] and _is_words(own)
        return (
            not (top or labelled or names_time(own))
            and numeric * 2 >= max(len(valued), 1)
            and len(row) >= self.least_cells
        )


def is_filled(row: Row) -> bool:
    return any(row) and not row[0].startswith("#")


def cell_at(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def _is_words(cell: str) -> bool:
    return bool(cell) and not NUMBER_CELL.match(cell)


def _mostly(pattern: Pattern[str], rows: list[Row]) -> list[int]:
    counts = Counter(i for row in rows for i, cell in enumerate(row) if pattern.match(cell))
    return [i for i, count in counts.items() if count * 2 >= len(rows)]
