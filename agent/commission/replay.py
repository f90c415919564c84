"""Running records through the live pipeline. Many records advance at once, along its sections axis."""

import csv
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.commission.incidents import AlarmSpan, incidents
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Array, Finding, Mask
from agent.errors import InputError
from agent.files import atomic_writer
from agent.records import Record
from agent.records.record import Times
from agent.runtime.alarm.delays import ShownBlock
from agent.runtime.diagnose.readings_to_alarms import Pipeline
from agent.runtime.observe.verdict_file import COLUMNS, cells_of

GROUP_RECORDS = 128
GROUP_VALUES = 10_000_000
_BLOCK_SAMPLES = 8192  # over all the records
_ROWS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Trace:
    """What lay behind the verdicts. See `Verdicts` for the meanings."""

    measured: Array  # (samples, tags)
    expected: Array  # (samples, tags)
    unchecked: Mask  # (samples, tags)
    score: Array  # (samples,)


@dataclass(frozen=True)
class History:
    """What the operator would have seen of one section over one record."""

    section: Section
    times: Times
    states: NDArray[np.int8]
    findings: Mapping[int, tuple[Finding, ...]]  # by sample
    extrapolating: Mask  # (samples,)
    spikes: Mask  # (samples, tags)
    poor: Mask  # (samples, tags)
    trace: Trace | None = None  # kept only on request, as it doubles the memory
    learned: tuple[str, ...] = ()  # the tags beyond whose training range the model was extended

    def alarms(self) -> list[AlarmSpan]:
        return incidents(self.findings, self.states, self.section.period_s)


def replay(
    sections: Sequence[Section],
    tags: Mapping[str, Tag],
    records: Iterable[Record],
    progress: Callable[[float], None] = lambda records_done: None,
    traced: bool = False,
) -> Iterator[tuple[Record, list[History]]]:
    """Each record runs from a fresh state. `records` is drawn on one group at a time, which bounds the memory."""
    done = 0.0
    for group in _groups(records):
        weight = len(group) / len(sections)
        by_section = []
        for section in sections:

            def report(share: float, done: float = done, weight: float = weight) -> None:
                progress(done + share * weight)

            by_section.append(_advance(section, tags, group, report, traced))
            done += weight
        yield from zip(group, map(list, zip(*by_section, strict=True)), strict=True)


def verdict_paths(records: Sequence[Path], folder: Path, others: Sequence[Path]) -> list[Path]:
    """Where each record's verdicts go. Refuses to put two in one file, or one over a record or any of `others`."""
    inputs = {_identity(path): path for path in (*records, *others) if path.exists()}
    taken: dict[str, Path] = {}
    paths = [folder / f"{record.stem}.csv" for record in records]
    for record, path in zip(records, paths, strict=True):
        name = path.name.casefold()  # some file systems ignore case
        if name in taken:
            raise InputError(f"{taken[name]} and {record} would both be written to {path}. Rename one.")
        if path.exists() and _identity(path) in inputs:
            raise InputError(f"The verdicts would overwrite {inputs[_identity(path)]}. Choose another --out.")
        taken[name] = record
    return paths


def write_verdicts(path: Path, histories: Sequence[History]) -> None:
    """Rows are in time order, then in the order of the sections."""
    rows = pl.concat(map(_rows, histories)).sort("time", maintain_order=True)["row"]
    with atomic_writer(path) as file:
        file.write(",".join(COLUMNS) + "\n")
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            file.write(rows.slice(start, _ROWS_AT_ONCE).str.join("").item())


def _rows(history: History) -> pl.DataFrame:
    """Rows with no findings mostly differ only in time, so the rest of a row is formatted only when it changes."""
    stamps = pl.Series(history.times.astype("datetime64[ms]").astype(np.int64))
    form = "%Y-%m-%dT%H:%M:%S%.3fZ" if (stamps % 1000 != 0).any() else "%Y-%m-%dT%H:%M:%SZ"
    times = stamps.cast(pl.Datetime("ms")).dt.to_string(form)
    parts = np.column_stack([history.states, history.extrapolating, history.poor])
    changed = np.append(True, (parts[1:] != parts[:-1]).any(axis=1))
    found = np.zeros(len(changed) + 1, bool)
    found[list(history.findings)] = True
    changed = changed | found[:-1] | np.roll(found, 1)[:-1]
    samples = np.flatnonzero(changed)
    columns = (
        samples,
        stamps.to_numpy()[samples],
        *(each[samples] for each in (history.states, history.extrapolating, history.poor)),
    )
    endings: list[str] = []
    csv.writer(SimpleNamespace(write=endings.append), lineterminator="\n").writerows(
        cells_of(stamp, history.section, state, history.findings.get(sample, ()), outside, poor)
        for sample, stamp, state, outside, poor in zip(*(each.tolist() for each in columns), strict=True)
    )
    return pl.DataFrame({"time": stamps, "row": times + "," + pl.Series(endings).gather(changed.cumsum() - 1)})


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _groups(records: Iterable[Record]) -> Iterator[list[Record]]:
    group: list[Record] = []
    for record in records:
        padded = (len(group) + 1) * max(each.values.size for each in (*group, record))
        if group and (len(group) == GROUP_RECORDS or padded > GROUP_VALUES):
            yield group
            group = []
        group.append(record)
    if group:
        yield group


def _advance(
    section: Section, tags: Mapping[str, Tag], group: Sequence[Record], progress: Callable[[float], None], traced: bool
) -> list[History]:
    records = [record.at_period(section.period_s) for record in group]
    lengths = [len(record.times) for record in records]
    values = np.full((max(lengths), len(records), len(section.columns)), np.nan)
    for row, record in enumerate(records):
        values[: lengths[row], row] = record.columns(section.columns)
    pipeline = Pipeline([section] * len(records), tags)
    blocks = []
    findings: list[dict[int, tuple[Finding, ...]]] = [{} for _ in records]
    learned: dict[int, tuple[str, ...]] = {}
    # A block ends where each record ends, so that what was learned from it is read before its padding is run.
    cuts = sorted({*range(0, len(values), max(_BLOCK_SAMPLES // len(records), 1000)), *lengths})
    for first, end in itertools.pairwise(cuts):
        shown = pipeline.run(values[first:end])
        blocks.append(_kept(shown, traced))
        for time, by_row in shown.findings.items():
            for row, found in by_row.items():
                if first + time < lengths[row]:
                    findings[row][first + time] = found
        for row, length in enumerate(lengths):
            if length == end and (health := pipeline.health(row)):
                learned[row] = tuple(itertools.compress(section.model.roles.tags, health.learned))
        progress(first / len(values))
    kept = [np.concatenate(each) for each in zip(*blocks, strict=True)]
    histories = []
    for row, record in enumerate(records):
        states, extrapolating, spikes, poor, *for_trace = (each[: lengths[row], row] for each in kept)
        trace = Trace(values[: lengths[row], row, : spikes.shape[1]], *for_trace) if traced else None
        histories.append(
            History(
                section, record.times, states, findings[row], extrapolating, spikes, poor, trace, learned.get(row, ())
            )
        )
    return histories


def _kept(shown: ShownBlock, traced: bool) -> list[np.ndarray]:
    seen = shown.verdicts
    return [
        shown.state,
        shown.extrapolating,
        seen.spikes,
        shown.poor,
        *((seen.expected, seen.unchecked, seen.score) if traced else ()),
    ]
