"""From a table and its layout to each tag's own samples."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.errors import InputError
from agent.records import quality
from agent.records.files import MAX_VALUES
from agent.records.holding import listed
from agent.records.layouts import UNIT_HEADINGS, find_layout, value_columns
from agent.records.names import bare, names_time, names_value, spellings
from agent.records.numbers import Numbers, as_states
from agent.records.options import LAYOUT_FLAGS, RecordOptions
from agent.records.qualifiers import condemned
from agent.records.series import Array, Series, Stamps, usual_step
from agent.records.table import MAX_COLUMNS, Table
from agent.records.time_columns import TimeColumns
from agent.records.times import TimeReader

Rows = NDArray[np.intp] | slice

_NO_TIMES, _NO_VALUES = np.empty(0, np.int64), np.empty(0)


class TagReader:
    """A tag that is not `wanted` is given without its samples."""

    def __init__(self, table: Table, options: RecordOptions, wanted: Callable[[str], bool]) -> None:
        self._table = table
        self._options = options
        self._wanted = wanted
        self._states = {each for tag in options.states for each in spellings(tag)}
        self._numbers = Numbers(table, options.decimal)
        self.clock = TimeReader(table, self._numbers, options)
        self.layout = find_layout(table, self._numbers, self.clock, options)
        self._timed = np.zeros(len(table.lines), bool)
        self._events = np.zeros(len(table.lines), bool)

    def series(self) -> Iterator[Series]:
        table, tag_column = self._table, self.layout.tag_column
        yield from self._wide() if tag_column is None else self._long(tag_column)
        timed, events = table.count_lines(self._timed), table.count_lines(self._events)
        table.counts.update({"samples": timed - events, "without a time": table.count_lines() - timed})
        table.counts["events, or without a tag"] = events
        if used := [table.names[i] for i in self.layout.qualifiers if self.layout.kinds[i] != "blank"]:
            table.notes.append(
                f"{', '.join(used[:5])}{' and others' * (len(used) > 5)}: taken for qualifiers. "
                "A value counts whatever its code, unless that is a word such as Bad."
            )

    def _stamps(self, columns: TimeColumns | None, tags: pl.Series | None = None) -> Array:
        if columns is not None:
            stamps = self.clock.stamps(columns, tags)
        elif self._options.period_s is None or tags is not None:
            cure = "Give the time between rows, such as `--period 10s`." if tags is None else "Export them too."
            raise InputError(f"{self._table.path}: no column holds times. {cure} {LAYOUT_FLAGS}")
        else:
            stamps = np.arange(len(self._timed), dtype=np.float64) * float(round(self._options.period_s * 1000))
        self._timed |= ~np.isnan(stamps)
        return stamps

    def _has_states(self, *names: str) -> bool:
        return any(not self._states.isdisjoint(spellings(name)) for name in names) if self._states else False

    def _values(self, column: int, untimed: NDArray[np.bool_], tags: Iterable[tuple[Rows, bool]]) -> Array:
        """`tags` has the rows of each in the column, and whether it is declared to have states."""
        table = self._table
        values = self._numbers(column)
        for rows, declared in tags if table.cells[column].dtype == pl.String else ():
            if declared or np.isnan(values[rows]).all():
                values[rows] = as_states(table.cells[column][rows], values[rows], declared=declared)
        for qualifier, about in self.layout.qualifiers.items():
            if about == column:
                values[condemned(table, qualifier)] = np.nan
        if count := int((untimed & ~np.isnan(values)).sum()):
            table.notes.append(f"{count:,} values of {table.names[column]} have no time, and were left out.")
        return values

    def _require_room(self, columns: int) -> None:
        if columns * len(self._timed) > MAX_VALUES:
            raise InputError(
                f"{self._table.path}: over the limit of {MAX_VALUES:,} values. Use fewer tags, or split it."
            )

    def _wide(self) -> Iterator[Series]:
        table, layout = self._table, self.layout
        filled_columns = [i for i in layout.others if layout.kinds[i] != "blank"]
        qualities = [i for i in filled_columns if quality.is_quality(table, i, long=False)]
        columns = [i for i in layout.others if i not in qualities and layout.value_column in (None, i)]
        if unnamed := [str(i + 1) for i in columns if not table.names[i] and layout.kinds[i] != "blank"]:
            table.notes.append(f"column {', '.join(unnamed[:5])} has no name, and was left out.")
        columns = [i for i in columns if table.names[i]]
        covered = {i: self._covered_by(i, columns, len(qualities)) for i in qualities}
        blocks: dict[TimeColumns | None, list[int]] = {}
        starts = [at for at in layout.times if not any(min(at.columns) - 1 in each.columns for each in layout.times)]
        for column in columns:  # a column takes the nearest times to its left
            left = [at for at in starts if at.columns[0] < column]
            blocks.setdefault(left[-1] if left else next(iter(starts), None), []).append(column)
        suffix = r"(?i)(?<=\w)(\.| +)(value|ValueY)$" if qualities or len(blocks) > 1 else "$^"
        names = {i: (re.sub(suffix, "", table.names[i]), table.header.headings[i]) for i in columns}
        chosen = {i for i in columns if any(map(self._wanted, names[i]))}
        self._require_room(len(chosen))
        blanked = []
        for at, block in blocks.items():
            stamps, rows, untimed = _in_order(self._stamps(at))
            step = usual_step(stamps) or 0
            for column in block:
                name, heading = names[column]
                unit = table.header.units[column]
                if column not in chosen:
                    yield Series(name, unit, _NO_TIMES, _NO_VALUES, heading)
                    continue
                values = self._values(column, untimed, [(slice(None), self._has_states(name, heading))])
                filled = table.cells[column].is_not_null().to_numpy()[rows]
                for quality_column in qualities:
                    if column in covered[quality_column]:
                        values[~quality.trusted(table, quality_column, ~np.isnan(values), table.notes)] = np.nan
                skips = _is_sparse(stamps, filled, step)
                if not skips and _is_often_blank(filled):
                    skips = self._options.max_gap_s is not None
                    blanked += [] if skips else [name]
                kept = filled if skips else slice(None)
                yield Series(name, unit, stamps[kept], values[rows][kept], heading)
        if blanked:
            table.notes.append(
                f"{listed(blanked)}: many cells are blank, and count as bad. "
                "If a blank means no change, give `--max-gap` and the longest time to hold a value."
            )

    def _covered_by(self, quality_column: int, columns: list[int], quality_count: int) -> list[int]:
        """The tag that a quality column names; or every tag, if it is alone; or the tag to its left."""
        about = quality.subject(self._table.names[quality_column])
        named = [i for i in columns if about and bare(self._table.names[i]) in (about, about + "value")]
        to_its_left = [i for i in columns if i < quality_column][-1:]
        return named or (columns if quality_count == 1 and not about else to_its_left)

    def _long(self, tag_column: int) -> Iterator[Series]:
        table, layout = self._table, self.layout
        rest = [i for i in layout.others if i != tag_column and layout.kinds[i] != "blank"]
        qualities = [i for i in rest if i != layout.value_column and quality.is_quality(table, i, long=True)]
        rest = [i for i in rest if i not in qualities]
        tags = table.cells[tag_column].cast(pl.String)
        named = [at for at in layout.times if names_time(table.names[at.columns[0]])]
        times = self._stamps(next(iter(named or layout.times), None), tags)
        valued = [
            i
            for i in rest
            if (names_value(table.names[i]) if layout.value_column is None else i == layout.value_column)
        ]
        columns = valued[:1] or self._measured(value_columns(table, layout, rest), tags)
        if len(columns) > 1 and not table.header.line:
            raise InputError(
                f"{table.path}: several columns may hold the values. Add a header, or give `--value-column`."
            )
        self._require_room(len(columns))
        unit_column = next((i for i in rest if bare(table.names[i]) in UNIT_HEADINGS), None)
        frame = pl.DataFrame({"tag": tags, "time": times}).with_row_index("row")
        for i in rest:  # one field from several devices is several tags
            if layout.kinds[i] == "text" and i not in (*valued, *columns, unit_column):
                frame = _qualified(frame, table.cells[i])
        if unused := [table.names[i] for i in rest if i not in (*valued, *columns, unit_column)]:
            table.notes.append(f"no values were taken from {', '.join(f'{name!r:.30}' for name in unused[:5])}.")
        groups = self._rows_by_tag(frame)
        key = table.header.key(groups.keys()) if layout.kinds[tag_column] == "number" else None
        for column in columns:
            suffix = f".{table.names[column]}" if len(columns) > 1 else ""
            own = (
                (rows, self._has_states(tag + suffix, (key or {}).get(tag, tag) + suffix))
                for tag, rows in groups.items()
            )
            values = self._values(column, np.isnan(times), own)
            for other in valued[1:]:  # whole numbers and fractions may have a column each
                values = np.where(table.cells[column].is_null().to_numpy(), self._numbers(other), values)
            numeric = ~np.isnan(values)
            for quality_column in qualities:
                values[~quality.trusted(table, quality_column, numeric, table.notes)] = np.nan
            for tag, members in groups.items():
                name = (key[tag] if key else tag) + suffix
                heading = tag + suffix
                wanted = self._wanted(name) or self._wanted(heading)
                rows = members[np.argsort(times[members], kind="stable")] if wanted else members[:0]
                unit = "" if unit_column is None else str(table.cells[unit_column][int(members[0])] or "")
                yield Series(name, unit, times[rows].astype(np.int64), values[rows], heading)

    def _measured(self, columns: Sequence[int], tags: pl.Series) -> list[int]:
        """`columns`, less those that only number the rows or the tags."""

        def numbers_something(column: int) -> bool:
            cells = self._table.cells[column]
            counts = (cells.cast(pl.Int64, strict=False).diff().drop_nulls() == 1).sum() == len(cells) - 1
            return counts or pl.DataFrame({"tag": tags, "cell": cells}).n_unique() == tags.n_unique() < len(tags)

        columns = [i for i in columns if not names_time(self._table.names[i])]
        return [i for i in columns if len(columns) == 1 or not numbers_something(i)] or list(columns)

    def _rows_by_tag(self, frame: pl.DataFrame) -> dict[str, np.ndarray]:
        frame = frame.filter(pl.col("time").is_not_nan())
        samples = frame.filter(~pl.col("tag").str.contains(r"^\$.*\$$"))  # $RT_OFF$ marks an event
        self._events[frame["row"].to_numpy()] = True
        self._events[samples["row"].to_numpy()] = False
        if samples["tag"].n_unique() > MAX_COLUMNS:
            raise InputError(f"{self._table.path}: over the limit of {MAX_COLUMNS:,} tags. Export only those you need.")
        groups = samples.group_by("tag", maintain_order=True).agg("row")
        return {tag: rows.to_numpy() for tag, rows in zip(groups["tag"], groups["row"], strict=True)}


def _in_order(times: Array) -> tuple[Stamps, Rows, NDArray[np.bool_]]:
    """The ascending times, the rows that give them, and a mask of the rows without a time."""
    untimed = np.isnan(times)
    if not untimed.any() and (times[1:] >= times[:-1]).all():
        return times.astype(np.int64), slice(None), untimed
    rows = np.argsort(times, kind="stable")[: len(times) - int(untimed.sum())]
    return times[rows].astype(np.int64), rows, untimed


def _is_sparse(stamps: Stamps, filled: NDArray[np.bool_], step: int) -> bool:
    """Whether blanks mean that a tag is logged less often than the rows, rather than that it was bad."""
    if not filled.any() or (~filled).sum() < 2:
        return False
    return (usual_step(stamps[filled]) or np.inf) > 1.5 * step


def _is_often_blank(filled: NDArray[np.bool_]) -> bool:
    """Between a tag's first value and its last."""
    count, span = filled.sum(), len(filled) - filled.argmax() - filled[::-1].argmax()
    return bool(count > 1 and span > 1.25 * count + 1)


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
