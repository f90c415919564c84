"""Running records through the monitor. Many records advance at once, each with rows of its own."""

import csv
import functools
import heapq
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.commission.alarm_spans import AlarmSpan, Courses
from agent.commission.columns import on_record
from agent.commission.findings.timing import TimedFindings
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Array, Diagnosis, Mask
from agent.errors import InputError
from agent.files import atomic_writer
from agent.monitor.events import Event
from agent.monitor.findings import Finding
from agent.monitor.group import GroupMonitor
from agent.monitor.site import Monitor
from agent.records import Record
from agent.records.record import Times
from agent.runtime.outputs.verdict_file import COLUMNS, cells_of, unmeasured_of

BATCH_ROWS = 128  # records times sections
BATCH_VALUES = 10_000_000
_BLOCK_SAMPLES, _LEAST_BLOCK = 8192, 1000  # over all the rows, and in each while they are no more than BATCH_ROWS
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
    diagnoses: Mapping[int, tuple[Diagnosis, ...]]  # by sample
    extrapolating: Mask  # (samples,)
    spikes: Mask  # (samples, tags)
    poor: Mask  # (samples, tags)
    saturated: Mask  # (samples, tags): the valves whose loops are
    alarms: list[AlarmSpan]
    trace: Trace | None = None  # kept only on request, as it doubles the memory
    learned: tuple[str, ...] = ()  # the tags beyond whose training range the model was extended
    unmeasured: Mapping[int, Mapping[str, float]] = field(default_factory=dict)  # by the sample that estimated them
    findings: Sequence[Event] = ()  # what each did
    findings_after: int = 0  # that were entered after the last sample


def replay(
    sections: Sequence[Section],
    tags: Mapping[str, Tag],
    records: Iterable[Record],
    progress: Callable[[float], None] = lambda records_done: None,
    traced: bool = False,
    findings: Callable[[Record], Sequence[Finding]] = lambda record: (),
) -> Iterator[tuple[Record, list[History]]]:
    """Each record runs from a fresh state. `records` is drawn on one batch at a time, which bounds the memory."""
    done = 0
    for batch in _batches(records, max(BATCH_ROWS // len(sections), 1)):
        own = [on_record(each, batch[0]) for each in sections]
        monitor = Monitor.of(own * len(batch), tags)
        # A section that is out may have no period that suits the record.
        periods = {s.period_s: s.is_out for s in sorted(own, key=lambda each: not each.is_out)}
        at_period = {
            period_s: [
                each.at_period(each.period_s * max(round(period_s / each.period_s), 1) if out else period_s)
                for each in batch
            ]
            for period_s, out in periods.items()
        }
        found = [findings(each) for each in batch]
        runs = [_Run(group, at_period[group.group.period_s], found, traced) for group in monitor.groups]
        for _, share in heapq.merge(*(run.blocks() for run in runs)):  # so that the groups keep abreast
            monitor.take_changes()
            progress(done + share * len(batch))
        histories = {key: history for run in runs for key, history in run.histories()}
        for index, record in enumerate(batch):
            yield record, [histories[index, section.name] for section in sections]
        done += len(batch)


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
    """Rows with no diagnoses mostly differ only in time, so the rest of a row is formatted only when it changes."""
    stamps = pl.Series(history.times.astype("datetime64[ms]").astype(np.int64))
    form = "%Y-%m-%dT%H:%M:%S%.3fZ" if (stamps % 1000 != 0).any() else "%Y-%m-%dT%H:%M:%SZ"
    times = stamps.cast(pl.Datetime("ms")).dt.to_string(form)
    parts = np.column_stack([history.states, history.extrapolating, history.poor, history.saturated])
    changed = np.append(True, (parts[1:] != parts[:-1]).any(axis=1))
    found = np.zeros(len(changed) + 1, bool)
    found[[*history.diagnoses, *history.unmeasured]] = True
    changed = changed | found[:-1] | np.roll(found, 1)[:-1]
    samples = np.flatnonzero(changed)
    columns = (
        samples,
        stamps.to_numpy()[samples],
        *(each[samples] for each in (history.states, history.extrapolating, history.poor, history.saturated)),
    )
    loops = [(history.section.model.roles.tags.index(each.valve), each) for each in history.section.loops]
    endings: list[str] = []
    csv.writer(SimpleNamespace(write=endings.append), lineterminator="\n").writerows(
        cells_of(
            stamp,
            history.section,
            state,
            history.diagnoses.get(sample, ()),
            outside,
            poor,
            (loop for tag, loop in loops if saturated[tag]),
            history.unmeasured.get(sample, {}),
        )
        for sample, stamp, state, outside, poor, saturated in zip(*(each.tolist() for each in columns), strict=True)
    )
    return pl.DataFrame({"time": stamps, "row": times + "," + pl.Series(endings).gather(changed.cumsum() - 1)})


def _seconds(times: Times) -> Array:
    return times.astype("datetime64[ms]").astype(np.int64) / 1000


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _batches(records: Iterable[Record], most: int) -> Iterator[list[Record]]:
    batch: list[Record] = []
    for record in records:
        padded = (len(batch) + 1) * max(each.values.size for each in (*batch, record))
        if batch and (
            len(batch) == most
            or padded > BATCH_VALUES
            or len(record.names) != len(batch[0].names)
            or not all(map(record.has, batch[0].names))
        ):
            yield batch
            batch = []
        batch.append(record)
    if batch:
        yield batch


class _Run:
    """One group's way through the records. A section's n-th row reads the n-th record, and then blanks."""

    def __init__(
        self, monitor: GroupMonitor, records: Sequence[Record], findings: Sequence[Sequence[Finding]], traced: bool
    ) -> None:
        self._monitor, self._records, self._traced = monitor, records, traced
        seen: Counter[str] = Counter()
        self._rows = []
        for section in monitor.group.sections:
            self._rows.append(_Row(section, seen[section.name], len(records[seen[section.name]].times)))
            seen[section.name] += 1
        self._findings = {
            index: TimedFindings(monitor, index, findings[row.record], _seconds(records[row.record].times))
            for index, row in enumerate(self._rows)
            if findings[row.record]
        }
        self._kept: list[list[np.ndarray]] = []

    def blocks(self) -> Iterator[tuple[float, float]]:
        """Stops between diagnosing each and concluding it, with the time that it reaches and the share that is done."""
        count, longest = len(self._rows), max(row.length for row in self._rows)
        size = max(_BLOCK_SAMPLES // count, min(_LEAST_BLOCK, _LEAST_BLOCK * BATCH_ROWS // count), 1)
        # A block ends where each record ends, so that what was learned from it is read before its blanks are run.
        ends = {*range(0, longest, size), *(row.length for row in self._rows)}
        for first, end in itertools.pairwise(sorted(ends.union(*(each.samples for each in self._findings.values())))):
            for index, each in self._findings.items():
                if first < self._rows[index].length:
                    each.apply_before(first)
            values, walls = self._block(first, end)
            diagnosed = self._monitor.diagnose_block(values)
            yield end * self._monitor.group.period_s, end / longest
            shown, alarms = self._monitor.conclude_block(values, walls, *diagnosed)
            seen = shown.verdicts
            trace = (values[..., : seen.spikes.shape[2]], seen.expected, seen.unchecked, seen.score)
            self._kept.append(
                [shown.state, shown.extrapolating, seen.spikes, shown.poor, shown.saturated, *trace[: 4 * self._traced]]
            )
            for time, index, alarm in alarms:
                if (row := self._rows[index]).length >= end:
                    row.courses.add(first + time, alarm)
                    row.diagnoses[first + time] = shown.diagnoses[time][index]
            for time, estimates in seen.estimates.items():
                for index, named in estimates.items():
                    if (row := self._rows[index]).length >= end and (own := unmeasured_of(row.section, named)):
                        row.unmeasured[first + time] = own
            for index, row in enumerate(self._rows):
                if row.length == end and (health := self._monitor.examine(index)):
                    row.learned = tuple(itertools.compress(row.section.model.roles.tags, health.learned))

    def histories(self) -> Iterator[tuple[tuple[int, str], History]]:
        """By record and section."""
        kept = [np.concatenate(each) for each in zip(*self._kept, strict=True)]
        for index, row in enumerate(self._rows):
            states, outside, spikes, poor, saturated, *trace = (each[: row.length, index] for each in kept)
            alarms = row.courses.spans(states, functools.partial(row.section.unit, tags=self._monitor.group.tags))
            seen = self._records[row.record].times, states, row.diagnoses, outside, spikes, poor, saturated, alarms
            events, left = (timed.events, timed.left) if (timed := self._findings.get(index)) else ((), 0)
            yield (
                (row.record, row.section.name),
                History(
                    row.section, *seen, Trace(*trace) if trace else None, row.learned, row.unmeasured, events, left
                ),
            )

    def _block(self, first: int, end: int) -> tuple[Array, Array]:
        values = np.full((end - first, *self._monitor.snapshot.values.shape), np.nan)
        walls = np.zeros(values.shape[:2])
        for index, row in enumerate(self._rows):
            if row.length >= end:
                record = self._records[row.record]
                part = replace(record, times=record.times[first:end], values=record.values[first:end])
                values[:, index] = part.columns(row.section.columns)
                walls[:, index] = _seconds(part.times)
        return values, walls


@dataclass
class _Row:
    section: Section
    record: int
    length: int
    diagnoses: dict[int, tuple[Diagnosis, ...]] = field(default_factory=dict)
    courses: Courses = field(default_factory=Courses)
    learned: tuple[str, ...] = ()
    unmeasured: dict[int, Mapping[str, float]] = field(default_factory=dict)
