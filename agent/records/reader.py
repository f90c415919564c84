"""From files to each tag's own samples, and from those to a record.

The steps: `files`, `text`, `splitting`, `body` and `header` make a `table`, or else `labview` or `sideways` does;
`layouts` and `tags` read it with `times`, `numbers` and `quality`; then come `joining` and `alignment`.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from agent.errors import InputError
from agent.records import runs
from agent.records.alignment import align
from agent.records.joining import joined, stem
from agent.records.names import AbsentColumnError, find, spellings
from agent.records.options import LAYOUT_FLAGS, RecordOptions
from agent.records.record import Record
from agent.records.series import Series
from agent.records.table import read_table
from agent.records.tags import TagReader
from agent.records.times import AmbiguousDatesError

Progress = Callable[[float], None]


@dataclass(frozen=True)
class Export:
    """What some files hold, before any alignment."""

    layout: str
    series: tuple[Series, ...]
    notes: tuple[str, ...]
    lines: Counter[str]  # the files' lines, counted by what became of them
    run_starts: tuple[int, ...] = ()  # where files were put end to end


def read_record(
    paths: Path | Sequence[Path],
    options: RecordOptions | None = None,
    tags: Iterable[str] | None = None,
    wanted_s: float | None = None,
    progress: Progress = lambda share: None,
    *,
    optional: bool = False,
) -> Record:
    """Several files are one record. Only `tags` are read, and aligned at `wanted_s` if they have no regular period.

    If they are `optional`, it is enough that the files have one of them.
    """
    files = [Path(paths)] if isinstance(paths, str | Path) else list(paths)
    options = options or RecordOptions()
    tags = None if tags is None else list(tags)
    export = read_export(files, options, progress, tags)
    series = list(export.series) if tags is None else _chosen(export.series, tags, files[0], optional)
    read = {one.name for one in series}
    unread, notes = tuple(one.name for one in export.series if one.name not in read), export.notes
    run_starts = export.run_starts
    del export  # `align` lets go of each tag's samples as it goes
    bad = {one.name: int(np.isnan(one.values).sum()) for one in series}
    if run_starts:
        parts = [align(files[0], run, options, wanted_s) for run in runs.split(series, run_starts)]
        record = runs.end_to_end(parts, tuple(bad))
    else:
        record = align(files[0], series, options, wanted_s)
    return replace(record, bad=bad, notes=(*record.notes, *notes), unread=unread)


def read_export(
    paths: Sequence[Path],
    options: RecordOptions,
    progress: Progress = lambda share: None,
    tags: Sequence[str] | None = None,
) -> Export:
    """One or more files as one export, with each tag on its own times. Those not among `tags` have no samples."""
    paths = list(dict.fromkeys(paths))
    parts: dict[Path, Export] = {}
    orders: set[str] = set()

    def read(i: int, options: RecordOptions) -> None:
        path = paths[i]
        try:
            table = read_table(path, options, lambda share: progress((len(parts) + 0.6 * share) / len(paths)))
            reader = TagReader(table, options, _wanted(tags, path if len(paths) > 1 else None))
            series = []
            for one in reader.series():
                series.append(one if options.keep_codes else _without_codes(one, table.notes))
                progress((len(parts) + 0.6 + 0.4 * min(len(series) / len(table.names), 1)) / len(paths))
        except MemoryError:
            raise InputError(f"{path}: there is too little memory to read it. Split it, or use fewer tags.") from None
        if not series or not table.counts["samples"]:
            raise InputError(f"{path}: no tag was found. A record needs values beside its times. {LAYOUT_FLAGS}")
        if reader.clock.date_order:
            orders.add(reader.clock.date_order)
        parts[path] = Export(reader.layout.name, tuple(series), tuple(table.notes), table.counts)

    unsettled = {}
    for i in range(len(paths)):
        try:
            read(i, options)
        except AmbiguousDatesError as error:
            unsettled[i] = error
    for i, refusal in unsettled.items():
        if len(orders) != 1:
            raise refusal
        read(i, replace(options, date_order=min(orders)))
    notes = [note for path in paths for note in parts[path].notes]
    files = [parts[path].series for path in paths]
    run_starts: list[int] = []
    if runs.are_runs(files):
        files, run_starts = runs.one_after_another(files)
        notes.append(f"the times of each file count from its own start, so the {len(files)} were put end to end.")
    series = joined(dict(zip(paths, files, strict=True)), notes)
    if tags is None:
        _require_plausible(paths[0], series)
    layouts = " and ".join(dict.fromkeys(each.layout for each in parts.values()))
    lines = sum((each.lines for each in parts.values()), Counter[str]())
    return Export(layouts, series, tuple(dict.fromkeys([*notes, *_oddities(series)])), lines, tuple(run_starts))


def _wanted(tags: Sequence[str] | None, path: Path | None) -> Callable[[str], bool]:
    """Among several files, a tag may turn out to be named after its `path`."""
    asked = {each for tag in tags or () for each in spellings(tag)}
    if tags is None or (path and any(tag.startswith((stem(path), str(path))) for tag in tags)):
        return lambda _: True
    return lambda name: not asked.isdisjoint(spellings(name))


def _chosen(series: Sequence[Series], tags: Sequence[str], path: Path, optional: bool) -> list[Series]:
    """A column that a legend has renamed can still be asked for by its heading."""
    names = [one.name for one in series]
    headings = [one.heading for one in series]
    places, chosen, absent = {name: at for at, name in enumerate(names) if names.count(name) == 1}, {}, []
    for tag in dict.fromkeys(tags):
        if tag not in places and tag not in names and headings.count(tag) == 1:
            chosen[headings.index(tag)] = replace(series[headings.index(tag)], name=tag)
            continue
        try:
            at = places[tag] if tag in places else find(tag, names, path)
            chosen[at] = series[at]
        except AbsentColumnError as error:
            absent.append(error)
    if absent and not (optional and chosen):
        raise absent[0]
    return [chosen[at] for at in sorted(chosen)]


def _without_codes(one: Series, notes: list[str]) -> Series:
    if not (codes := one.codes()).any():
        return one
    first = one.values[codes.argmax()]
    notes.append(f"{one.name}: {codes.sum():,} spikes or over-range codes, such as {first:.9g}, count as bad.")
    return replace(one, values=np.where(codes, np.nan, one.values))


def _require_plausible(path: Path, series: Sequence[Series]) -> None:
    if not any(np.isfinite(one.values).any() for one in series):
        names = ", ".join(f"{one.name!r:.30}" for one in series[:5])
        raise InputError(f"{path}: none of its tags ({names}) has a single good value. {LAYOUT_FLAGS}")


def _oddities(series: Sequence[Series]) -> list[str]:
    notes = []
    if empty := [one.name for one in series if len(one.values) and np.isnan(one.values).all()]:
        notes.append(
            f"{', '.join(empty[:5])}{' and others' * (len(empty) > 5)}: no value is a good number or a known state."
        )
    if repeats := max(int((one.stamps[1:] == one.stamps[:-1]).sum()) for one in series):
        notes.append(
            f"up to {repeats:,} samples of a tag repeat a time, and the last stands. "
            "If they are several tags, give `--tag-column`; if clocks went back, give `--timezone`."
        )
    return notes
