"""Where simulated readings come from: a plant's equations, or a record. Either can be written as a record."""

import csv
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from agent.diagnosis.interface import Array
from agent.errors import as_input_error
from agent.files import atomic_writer
from agent.records import RecordOptions
from agent.records.reader import read_record
from agent.wording.formats import format_times, spreadsheet_text
from plants.faults import Fault, FaultInjector
from plants.interface import Plant, fault_units

_PLANT_START = np.datetime64("2025-01-01T00:00:00", "ms")  # fixed, so that a seed gives one file


@dataclass(frozen=True)
class Source:
    """The samples that a stand-in PLC serves."""

    name: str
    tags: tuple[str, ...]
    units: Mapping[str, str]
    ranges: Mapping[str, tuple[float, float]]
    period_s: float
    start: np.datetime64
    samples: Iterator[Array]  # one per period
    count: int | None  # None when endless
    faults: tuple[str, ...] = ()  # the plant's fault parameters

    def lasting(self, duration_s: float) -> "Source":
        count = math.ceil(round(duration_s / self.period_s, 6))
        count = count if self.count is None else min(count, self.count)
        return replace(self, samples=itertools.islice(self.samples, count), count=count)


def plant_source(plant: Plant, faults: Sequence[Fault], seed: int, moves: bool) -> Source:
    """Samples of a simulated plant."""
    with as_input_error("--fault: "):
        samples = plant.simulate(faults, seed, moves)
    tags = plant.outputs + plant.inputs
    parameters = tuple(fault_units(plant))
    return Source(plant.name, tags, plant.units, plant.ranges, plant.period_s, _PLANT_START, samples, None, parameters)


def record_source(path: Path, reading: RecordOptions, faults: Sequence[Fault]) -> Source:
    """Samples of a record, with faults added."""
    record = read_record(path, reading)
    tags = tuple(record.names)
    with as_input_error("--fault: "):
        injector = FaultInjector(tags, faults)
    values = record.columns(tags)
    samples = (injector.apply(index * record.period_s, row) for index, row in enumerate(values))
    return Source(path.stem, tags, {}, {}, record.period_s, record.times[0], samples, len(values))


def write_record(source: Source, path: Path) -> None:
    """A CSV of a source that ends. Bad readings are empty cells."""
    assert source.count is not None
    offsets_ms = np.round(np.arange(source.count) * source.period_s * 1000).astype("timedelta64[ms]")
    with atomic_writer(path) as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(["time", *map(spreadsheet_text, source.tags)])
        for time, readings in zip(format_times(source.start + offsets_ms), source.samples, strict=True):
            rows.writerow([time, *("" if math.isnan(value) else f"{value:.12g}" for value in readings.tolist())])
