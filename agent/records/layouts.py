"""From a table to tags: a column each (wide), or named row by row (long)."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.errors import InputError
from agent.records import quality
from agent.records.names import bare, names_tag, names_time, names_value
from agent.records.numbers import SWITCH_WORDS, WITH_UNIT, Numbers
from agent.records.options import RecordOptions
from agent.records.series import Array, Series, Stamps, usual_step
from agent.records.table import CLOCK, DATE, MAX_COLUMNS, NUMBER, Table
from agent.records.times import TimeReader

_UNIT_HEADINGS = ("unit", "units", "uom", "engunits", "unitsabbreviation")


class Layout:
    def __init__(self, table: Table, options: RecordOptions) -> None:
        self._table, self._options = table, options
        self._numbers = Numbers(table, options.decimal)
        self.clock = TimeReader(table, self._numbers, options)
        self.notes = self.clock.notes
        self._kinds = [self._kind(column) for column in range(len(table.names))]
        self._times = self._time_columns()
        taken = {column for columns in self._times for column in columns}
        self._others = [i for i, kind in enumerate(self._kinds) if i not in taken and kind not in ("date", "clock")]
        self._tag_column = self._find_tag_column()
        self.name = "wide" if self._tag_column is None else "long"
        self.timed = bool(self._times)

    def series(self) -> list[Series]:
        return list(self._wide() if self._tag_column is None else self._long(self._tag_column))

    def _kind(self, column: int) -> str:
        cells = self._table.sample(column)
        if not len(cells):
            return "blank"
        if not cells.cast(pl.Float64, strict=False).has_nulls():
            return "number"
        for kind, pattern in (("date", DATE), ("clock", CLOCK)):
            if cells.str.contains(pattern).sum() * 2 >= len(cells):
                return kind
        numeric = cells.str.contains(f"{NUMBER}|{WITH_UNIT}") | cells.str.to_lowercase().is_in(list(SWITCH_WORDS))
        return "number" if numeric.sum() * 2 >= len(cells) else "text"

    def _time_columns(self) -> list[tuple[int, ...]]:
        table, kinds = self._table, self._kinds
        found: list[tuple[int, ...]] = []
        clocks = [i for i, kind in enumerate(kinds) if kind == "clock"]
        for i, kind in enumerate(kinds):
            if kind == "date" or (kind == "number" and bare(table.names[i]) in ("date", "datum") and clocks):
                beside = [j for j in (i + 1, i - 1) if j in clocks]
                day_only = beside and not table.sample(i).str.contains(r"[1-9]\d?:\d\d|:\d?[1-9]").any()
                found.append((i, beside[0]) if day_only else (i,))
        named: list[tuple[int, ...]] = [
            (i,) for i, name in enumerate(table.names) if names_time(name) and kinds[i] != "blank"
        ]
        if found:
            varying = [at for at in found if table.sample(at[-1]).n_unique() > 1 or at in named] or found
            return varying
        named = [at for at in named if bare(table.names[at[0]]) == bare(table.names[named[0][0]])]
        if named or clocks:
            return named or [(clocks[0],)]
        if kinds[0] == "number" and self._options.period_s is None:
            first = self._numbers(0)
            epoch = any(((first > 6e8 * per) & (first < 4e9 * per)).all() for per in (1, 1e3, 1e6, 1e9))
            serial = ((first > 32_874) & (first < 55_000)).all() and (np.diff(first) < 0.5).all()
            if self._options.time_unit or table.names[0] == "t" or ((epoch or serial) and (np.diff(first) >= 0).all()):
                return [(0,)]
        return []

    def _find_tag_column(self) -> int | None:
        table, kinds = self._table, self._kinds
        valued = any(names_value(table.names[i]) for i in self._others)
        named = [i for i in self._others if names_tag(table.names[i]) and kinds[i] != "blank"]
        if valued and named:
            return min(named, key=lambda i: (kinds[i] != "text", "name" not in bare(table.names[i])))
        if valued and any(names_tag(table.names[i]) for i in self._others):
            raise InputError(f"{table.path}: the column of tag names is empty. Export it again with the names.")
        if not self._times:
            return None
        numeric = [i for i in self._others if kinds[i] == "number" and not quality.is_quality(table, i, long=True)]
        for i in sorted(self._others, key=lambda i: i not in named):
            if not numeric or (kinds[i] != "text" and i not in named) or quality.is_quality(table, i, long=True):
                continue
            cells = table.cells[i]
            if cells.has_nulls() or bare(table.names[i]) in _UNIT_HEADINGS:
                continue
            if i not in named and table.sample(i).str.contains(NUMBER).any():
                continue
            alone = len(numeric) == 1 and (valued or i in named or not table.headed)
            times = pl.DataFrame([table.cells[j] for j in self._times[0]])
            if alone or times.with_columns(cells).n_unique() > 1.3 * times.n_unique():
                return i
        return None

    def _stamps(self, columns: tuple[int, ...] | None, tags: pl.Series | None = None) -> Array:
        if columns is not None:
            return self.clock.stamps(columns, tags)
        if self._options.period_s is None or tags is not None:
            cure = "Give the time between rows, such as `--period 10s`." if tags is None else "Export them too."
            raise InputError(f"{self._table.path}: no column holds times. {cure}")
        return np.arange(len(self._table.lines), dtype=np.float64) * float(round(self._options.period_s * 1000))

    def _note_untimed(self, stamps: Array, values: Array, name: str) -> None:
        if count := int((np.isnan(stamps) & ~np.isnan(values)).sum()):
            self.notes.append(f"{count:,} values of {name} have no time, and were left out.")

    def _wide(self) -> Iterator[Series]:
        table = self._table
        judges = [i for i in self._others if self._kinds[i] != "blank" and quality.is_quality(table, i, long=False)]
        columns = [i for i in self._others if i not in judges and table.names[i]]
        judged = {judge: self._judged(judge, columns, len(judges)) for judge in judges}
        blocks: dict[tuple[int, ...] | None, list[int]] = {}
        starts = [at for at in self._times if not any(at[0] - 1 in other for other in self._times)]
        for column in columns:  # a column takes the nearest times to its left
            left = [at for at in starts if at[0] < column]
            blocks.setdefault(left[-1] if left else next(iter(starts), None), []).append(column)
        for at, block in blocks.items():
            times = self._stamps(at)
            rows = np.argsort(times, kind="stable")[: int((~np.isnan(times)).sum())]
            stamps = times[rows].astype(np.int64)
            step = usual_step(stamps) or 0
            for column in block:
                name, values = table.names[column], self._numbers(column)
                self._note_untimed(times, values, name)
                for judge in (judge for judge in judges if column in judged[judge]):
                    values[~quality.trusted(table, judge, ~np.isnan(values), self.notes)] = np.nan
                name = re.sub(r"(?i)(?<=\w)(\.| +)(value|ValueY)$", "", name) if judges or len(blocks) > 1 else name
                filled = table.cells[column].is_not_null().to_numpy()[rows]
                if _is_sparse(stamps, filled, step):
                    yield Series(name, table.units[column], stamps[filled], values[rows[filled]])
                else:
                    yield Series(name, table.units[column], stamps, values[rows])

    def _judged(self, judge: int, columns: list[int], judges: int) -> list[int]:
        """The tag that a quality column names; or every tag, if it is alone; or the tag to its left."""
        about = quality.subject(self._table.names[judge])
        named = [i for i in columns if about and bare(self._table.names[i]) in (about, about + "value")]
        return named or (columns if judges == 1 and not about else [i for i in columns if i < judge][-1:])

    def _long(self, tag_column: int) -> Iterator[Series]:
        table = self._table
        rest = [i for i in self._others if i != tag_column and self._kinds[i] != "blank"]
        judges = [i for i in rest if quality.is_quality(table, i, long=True)]
        rest = [i for i in rest if i not in judges]
        valued = [i for i in rest if names_value(table.names[i])]
        columns = valued[:1] or [i for i in rest if self._kinds[i] == "number" and not names_time(table.names[i])]
        if not table.headed and len(columns) > 1:
            raise InputError(
                f"{table.path}: several columns may hold the values. Add a header: tag,time,value,quality."
            )
        tags = table.cells[tag_column].cast(pl.String)
        named = [at for at in self._times if names_time(table.names[at[0]])]
        times = self._stamps(next(iter(named or self._times), None), tags)
        units = next((table.cells[i] for i in rest if bare(table.names[i]) in _UNIT_HEADINGS), None)
        frame = pl.DataFrame({"tag": tags, "time": times}).with_row_index("row")
        for i in rest:  # one field from several devices is several tags
            if self._kinds[i] == "text" and i not in valued and table.cells[i] is not units:
                frame = _qualified(frame, table.cells[i])
        keep = pl.col("time").is_not_nan() & ~pl.col("tag").str.contains(r"^\$.*\$$")  # $RT_OFF$ marks an event
        groups = frame.filter(keep).group_by("tag", maintain_order=True).agg("row")
        if groups.height > MAX_COLUMNS:
            raise InputError(f"{table.path}: more than the limit of {MAX_COLUMNS:,} tags. Export only those you need.")
        for column in columns:
            values = self._numbers(column)
            for other in valued[1:]:  # whole numbers and fractions may have a column each
                values = np.where(
                    table.cells[column].is_null().to_numpy() & np.isnan(values), self._numbers(other), values
                )
            self._note_untimed(times, values, table.names[column])
            numeric = ~np.isnan(values)
            for judge in judges:
                values[~quality.trusted(table, judge, numeric, self.notes)] = np.nan
            for tag, members in zip(groups["tag"], groups["row"], strict=True):
                rows = members.to_numpy()
                rows = rows[np.argsort(times[rows], kind="stable")]
                name = tag if len(columns) == 1 else f"{tag}.{table.names[column]}"
                unit = "" if units is None else str(units[int(rows[0])] or "")
                yield Series(name, unit, times[rows].astype(np.int64), values[rows])


def _is_sparse(stamps: Stamps, filled: NDArray[np.bool_], step: int) -> bool:
    """Whether blanks mean that a tag is logged less often than the rows, rather than that it was bad."""
    if not filled.any() or (~filled).sum() < 2:
        return False
    return (usual_step(stamps[filled]) or np.inf) > 1.5 * step


def _qualified(frame: pl.DataFrame, labels: pl.Series) -> pl.DataFrame:
    """Puts the label before each tag that has several labels running at the same time."""
    if labels.n_unique() == 1:
        return frame
    labelled = frame.with_columns(label=labels)
    spans = labelled.drop_nulls().group_by("tag", "label").agg(start=pl.min("time"), end=pl.max("time"))
    overlap = pl.col("start") < pl.col("end").shift().over("tag")
    shared = spans.sort("start").filter(overlap)["tag"].unique().implode()
    longer = pl.concat_str("label", "tag", separator=".", ignore_nulls=True)
    return labelled.with_columns(tag=pl.when(pl.col("tag").is_in(shared)).then(longer).otherwise("tag")).drop("label")
