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
from agent.states import holds_modes, state_codes, usual_words
from agent.wording.formats import format_times, spreadsheet_text
from plants.control import MODES, Loop
from plants.faults import Fault, FaultInjector
from plants.interface import Plant, fault_units, tags_of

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
    faults: tuple[str, ...] = ()  # the plant's fault parameters and valves
    loops: tuple[Loop, ...] = ()
    modes: tuple[str, ...] = ()  # the tags whose values are the codes of words

    def lasting(self, duration_s: float) -> "Source":
        count = math.ceil(round(duration_s / self.period_s, 6))
        count = count if self.count is None else min(count, self.count)
        return replace(self, samples=itertools.islice(self.samples, count), count=count)


def plant_source(plant: Plant, faults: Sequence[Fault], seed: int, moves: bool) -> Source:
    """Samples of a simulated plant."""
    with as_input_error("--fault: "):
        samples = plant.simulate(faults, seed, moves)
    tags, loops, modes = tags_of(plant), plant.declared_loops, tuple(each.mode for each in plant.declared_loops)
    places, codes = [tags.index(each) for each in modes], np.array(state_codes(MODES))

    def with_codes(readings: Array) -> Array:
        readings[places] = codes[readings[places].astype(int)]
        return readings

    about = plant.name, tags, plant.units, plant.ranges, plant.period_s, _PLANT_START
    return Source(*about, map(with_codes, samples), None, tuple(fault_units(plant)), loops, modes)


def record_source(path: Path, reading: RecordOptions, faults: Sequence[Fault]) -> Source:
    """Samples of a record, with faults added."""
    record = read_record(path, reading)
    tags = tuple(record.names)
    with as_input_error("--fault: "):
        injector = FaultInjector(tags, faults)
    values = record.columns(tags)
    samples = (injector.apply(index * record.period_s, row) for index, row in enumerate(values))
    modes = tuple(tag for tag, column in zip(tags, values.T, strict=True) if holds_modes(column))
    return Source(path.stem, tags, {}, {}, record.period_s, record.times[0], samples, len(values), modes=modes)


def write_record(source: Source, path: Path) -> None:
    """A CSV of a source that ends. Bad readings are empty cells."""
    assert source.count is not None
    offsets_ms = np.round(np.arange(source.count) * source.period_s * 1000).astype("timedelta64[ms]")
    with atomic_writer(path) as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(["time", *map(spreadsheet_text, source.tags)])
        for time, readings in zip(format_times(source.start + offsets_ms), source.samples, strict=True):
            cells = (usual_words().get(value) or f"{value:.12g}" for value in readings.tolist())
            rows.writerow([time, *(cell * (cell != "nan") for cell in cells)])
