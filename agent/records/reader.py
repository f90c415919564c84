"""From files to each tag's own samples, and from those to a record."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from agent.errors import InputError
from agent.records.alignment import align
from agent.records.layouts import Layout
from agent.records.names import find, folded
from agent.records.options import RecordOptions
from agent.records.record import Record
from agent.records.series import Series
from agent.records.table import read_table
from agent.records.times import AmbiguousDatesError

Progress = Callable[[float], None]


@dataclass(frozen=True)
class Export:
    """What some files hold, before any alignment."""

    layout: str
    series: tuple[Series, ...]
    notes: tuple[str, ...]


def read_record(
    paths: Path | Sequence[Path],
    options: RecordOptions | None = None,
    tags: Iterable[str] | None = None,
    wanted_s: float | None = None,
    progress: Progress = lambda share: None,
) -> Record:
    """Several files are one record. Only `tags` are aligned, at `wanted_s` if they have no regular period."""
    files = [Path(paths)] if isinstance(paths, str | Path) else list(paths)
    options = options or RecordOptions()
    export = read_export(files, options, progress)
    series = export.series
    if tags is not None:
        names = [one.name for one in series]
        series = tuple(series[i] for i in sorted({find(tag, names, files[0]) for tag in tags}))
    record = align(files[0], series, options, wanted_s)
    bad = {one.name: int(np.isnan(one.values).sum()) for one in series}
    return replace(record, bad=bad, notes=(*record.notes, *export.notes, *oddities(series)))


def read_export(paths: Sequence[Path], options: RecordOptions, progress: Progress = lambda share: None) -> Export:
    """One or more files as one export, with each tag on its own times."""
    parts: dict[int, Export] = {}
    orders: set[str] = set()

    def read(i: int, options: RecordOptions) -> None:
        table = read_table(paths[i])
        progress((len(parts) + 0.4) / len(paths))
        layout = Layout(table, options)
        series = tuple(one for one in layout.series() if len(one.stamps))
        if not series:
            raise InputError(f"{paths[i]}: no tag was found. A record needs a column of values beside its times.")
        if not layout.timed and i:  # rows with no times follow those of the file before, after a gap
            after = parts[i - 1].series[0].stamps[-1] + 2 * round((options.period_s or 0) * 1000)
            series = tuple(replace(one, stamps=one.stamps + after) for one in series)
        orders.update(filter(None, [layout.clock.date_order]))
        parts[i] = Export(layout.name, series, tuple(layout.notes))
        progress(len(parts) / len(paths))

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
    exports = [parts[i] for i in range(len(paths))]
    layouts = " and ".join(dict.fromkeys(export.layout for export in exports))
    return Export(layouts, _joined(exports), tuple(dict.fromkeys(n for export in exports for n in export.notes)))


def oddities(series: Sequence[Series]) -> list[str]:
    """Notes on wild values and repeated times."""
    notes = []
    for one in series:
        if (wild := one.wild()).any():
            notes.append(
                f"{one.name} has {wild.sum():,} spikes beyond any measurement, up to "
                f"{np.abs(one.values[wild]).max():.3g}. They are left out as outliers."
            )
    if repeats := max(int((np.diff(one.stamps) == 0).sum()) for one in series):
        notes.append(
            f"up to {repeats:,} samples of a tag repeat a time, and the last stands. "
            "If they are several tags, export their names; if clocks went back, give `--timezone`."
        )
    return notes


def _joined(exports: Sequence[Export]) -> tuple[Series, ...]:
    if len(exports) == 1:
        return exports[0].series
    counts = [Counter(folded(one.name) for one in export.series) for export in exports]
    alike = {name for count in counts for name, times in count.items() if times > 1}
    pieces: dict[tuple[str, int], list[Series]] = {}
    for export in exports:
        seen: Counter[str] = Counter()
        for one in export.series:
            key = one.name if folded(one.name) in alike else folded(one.name)
            seen[key] += 1
            pieces.setdefault((key, seen[key]), []).append(one)
    joined = []
    for same in pieces.values():
        stamps, values = np.concatenate([one.stamps for one in same]), np.concatenate([one.values for one in same])
        order = np.argsort(stamps, kind="stable")
        joined.append(replace(same[0], stamps=stamps[order], values=values[order]))
    return tuple(joined)
