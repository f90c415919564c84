"""Cells as numbers. The decimal mark is settled by the column, then by the rest of the file."""

import re
from functools import cached_property

import numpy as np
import polars as pl

from agent.records.patterns import GOOD_QUALITY, NUMBER
from agent.records.series import Array
from agent.records.table import Table
from agent.states import MODES, SWITCHES, state_code

_MOST_STATES = 1000
_NEGATED = re.compile(r"(?:un|in|dis|de|non?|not|nicht)[-_ ]?(.{3,})")
_FLAGGED = r"^(.*\S)\s*\{([^{}]*)\}(?: @ \S+)?$"  # as in `21.5 {ok}`
WITH_UNIT = r"^([-+]?\d[\d.,]*)(?: ?([%°]\S*)| ((?:deg |in )?[\p{L}][\p{L}/²³\d]{0,7}))$"

_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_WRITTEN = {
    "point": r"^[-+]?(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?([eE][-+]?\d+)?$",
    "comma": r"^[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?$",
}


def states_of(cells: pl.Series) -> dict[str, float]:
    """Words for 1 and 0: the usual ones, and any word of these cells beside its own negation."""
    words = set(cells.head(10_000).str.to_lowercase().drop_nulls().unique())
    pairs = [(match[1], word) for word in words if (match := _NEGATED.fullmatch(word)) and match[1] in words]
    return {word: float(not off) for pair in pairs for off, word in enumerate(pair)} | SWITCHES


def _marks(cells: pl.Series) -> set[str]:
    """The decimal marks that some cell proves."""
    telling = cells.filter(cells.str.contains(NUMBER) & ~cells.str.contains(_EITHER))
    point, comma = (telling.str.contains(pattern) for pattern in _WRITTEN.values())
    return {mark for mark, only in (("point", point & ~comma), ("comma", comma & ~point)) if only.any()}


def as_states(cells: pl.Series, values: Array, *, declared: bool) -> Array:
    """One tag's `values`, with its words as codes if it is `declared` to have them, or holds a controller's modes."""
    if cells.dtype != pl.String or not (declared or np.isnan(values).all()):
        return values
    words = cells.str.replace(_FLAGGED, "${1}")
    if not declared and words.str.to_uppercase().is_in(MODES).sum() * 2 <= words.count():
        return values
    codes = {word: state_code(word) for word in words.drop_nulls().unique().head(_MOST_STATES)}
    found = words.replace_strict(codes, default=None, return_dtype=pl.Float64).to_numpy()
    flags = cells.str.extract(_FLAGGED, 2).str.to_lowercase()
    return np.where(flags.str.contains(GOOD_QUALITY).fill_null(True).to_numpy(), found, np.nan)


class Numbers:
    def __init__(self, table: Table, decimal: str | None) -> None:
        self._table = table
        self._decimal = decimal

    @cached_property
    def _file_marks(self) -> set[str]:
        return _marks(pl.concat(self._table.sample(i) for i in range(len(self._table.names))))

    def __call__(self, column: int) -> Array:
        """NaN for whatever is not a finite number or the state of a switch."""
        cells = self._table.cells[column]
        values = cells.cast(pl.Float64, strict=False)
        if cells.dtype == pl.String and not self._is_plain(cells, values):
            values = self._with_commas(cells)
            if values.null_count() > cells.null_count():
                values = self._written(cells)
        numbers = values.to_numpy()
        return np.where(np.isfinite(numbers), numbers, np.nan)

    def _is_plain(self, cells: pl.Series, values: pl.Series) -> bool:
        if self._decimal == "comma" or values.null_count() > cells.null_count():
            return False
        return bool(self._decimal or "point" in _marks(cells.head(20)) or "comma" not in self._file_marks)

    def _with_commas(self, cells: pl.Series) -> pl.Series:
        """The quick way for plain decimal commas. It gives nulls for anything else."""
        marks = {self._decimal} if self._decimal else _marks(cells.head(20))
        if marks != {"comma"} or cells.str.contains(".", literal=True).any():
            return cells.clear(len(cells)).cast(pl.Float64)
        return cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)

    def _written(self, cells: pl.Series) -> pl.Series:
        if cells.str.contains("[\uff10-\uff19]").any():  # digits as East Asian keyboards type them
            cells = cells.str.normalize("NFKC")
        if (flagged := cells.str.contains(_FLAGGED)).any():
            good = cells.str.extract(_FLAGGED, 2).str.to_lowercase().str.contains(GOOD_QUALITY)
            cells = cells.str.replace(_FLAGGED, "${1}").set(flagged & ~good, "bad")
        if cells.str.contains(r"[\u2212'\u2019\s%°]").any():
            cells = (
                cells.str.replace("\u2212", "-", literal=True).str.strip_prefix("'").str.replace(r"^([-+]) +", "${1}")
            )
            cells = self._without_unit(cells.str.replace_all(r"['\u2019\s](\d{3})", "${1}"))
        if cells.str.contains(r"\d[-)]$").any():  # negatives as accountants write them
            cells = cells.str.replace(r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$", "-${1}${2}")
        mark = self._decimal or self._mark(cells)
        fits = cells.str.contains(_WRITTEN[mark])
        other = cells.str.contains(_WRITTEN["comma" if mark == "point" else "point"])
        if (misfit := ~fits & other & cells.str.contains(r"\d")).any():
            row = misfit.arg_true()[0]
            raise self._table.error(row, f"{cells[row]!r:.40} has no decimal {mark}. Use one mark in a column.")
        digits = cells.str.replace_all("," if mark == "point" else ".", "", literal=True)
        values = digits.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).set(~fits, None)
        if values.null_count() == cells.null_count():
            return values
        return values.fill_null(
            cells.str.to_lowercase().replace_strict(states_of(cells.filter(values.is_null())), default=None)
        )

    def _without_unit(self, cells: pl.Series) -> pl.Series:
        carries = cells.str.contains(WITH_UNIT)
        if carries.sum() <= cells.str.contains(NUMBER).sum():
            return cells
        units = cells.str.replace(WITH_UNIT, "${2}${3}").filter(carries).unique().sort()
        with_and_without_prefix = {unit[1:] for unit in units} & set(units)
        bases = [unit[1:] for unit in units if unit[0] in "kMGmµ"]
        if with_and_without_prefix or len(set(bases)) < len(bases):
            problem = f"values carry scaled units ({', '.join(units[:4])}). Export them unformatted."
            raise self._table.error(carries.arg_true()[0], problem)
        return cells.str.replace(WITH_UNIT, "${1}")

    def _mark(self, cells: pl.Series) -> str:
        if marks := _marks(cells):
            return max(marks)
        either = cells.str.contains(_EITHER)
        if not either.any():
            return "point"
        if len(self._file_marks) == 1:
            return max(self._file_marks)
        if not self._file_marks and not (either & cells.str.contains(",", literal=True)).any():
            return "point"
        if self._table.separator == ";" and not self._file_marks and not cells.str.contains(r"^-?\d{3}$").any():
            return "comma"  # locales with a decimal comma separate cells by semicolons
        row = either.arg_true()[0]
        raise self._table.error(
            row,
            f"the mark in {cells[row]!r:.40} may be for decimals or thousands. "
            "Give `--decimal comma` or `--decimal point`.",
        )
