"""Long records, cut into stretches that advance together along the pipeline's sections axis.

A step costs far more than a section in it does. So each stretch starts `LEAD_IN` samples early, to forget its start,
and then its state must be the one in which the stretch before it ended. Where that seam does not hold, as under a
standing fault, the stretch runs again from the true state.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Array, Finding
from agent.methods.table import METHODS
from agent.runtime.alarm.delays import Shown
from agent.runtime.diagnose.readings_to_alarms import Pipeline

LEAD_IN = 1200  # samples; the slowest average keeps (63/64)^1200 = 6e-9 of its start
TOLERANCE = 1e-7  # at a seam; the state is in standard deviations
_SECTIONS_PER_STEP = 80  # this many cost as much as the step itself


@dataclass(frozen=True)
class Course:
    """What one record gave."""

    arrays: list[np.ndarray]  # samples first
    findings: dict[int, tuple[Finding, ...]]  # by sample


def advance(
    section: Section,
    tags: Mapping[str, Tag],
    records: Sequence[Array],
    keep: Callable[[Shown], Sequence[np.ndarray]],
    progress: Callable[[float], None],
) -> list[Course]:
    """Runs each (samples, columns) record from a fresh state. `keep` picks the arrays to collect at each sample."""
    lengths = [len(record) for record in records]
    stride = _stride(lengths) if METHODS[section.method].forgets else None
    lead_in, stride = (LEAD_IN, stride) if stride else (0, max(lengths))
    offsets = [range(0, max(length - lead_in, 1), stride) for length in lengths]
    pieces = [record[at : at + lead_in + stride] for record, own in zip(records, offsets, strict=True) for at in own]
    stretches = _Stretches(section, tags, pieces, keep)
    firsts = np.cumsum([0, *map(len, offsets)]).tolist()
    stretches.run(lead_in, sorted(set(range(len(pieces))) - set(firsts)), progress)
    return [
        stretches.joined(first, own, lead_in, length)
        for first, own, length in zip(firsts, offsets, lengths, strict=False)
    ]


def alike(one: Any, other: Any) -> bool:
    """Of saved states: real numbers within the tolerance, and all else exactly."""
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=TOLERANCE, abs_tol=TOLERANCE) or (math.isnan(one) and math.isnan(other))
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(alike(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(alike, one, other))
    return bool(one == other)


def _stride(lengths: Sequence[int]) -> int | None:
    """The s that minimises the cost (LEAD_IN + s) (_SECTIONS_PER_STEP + samples / s). None if it gains too little."""
    best = max(LEAD_IN, math.sqrt(LEAD_IN * sum(lengths) / _SECTIONS_PER_STEP))
    rest = max(lengths) - LEAD_IN
    count = int(rest / best)
    return math.ceil(rest / count) if count > 2 else None


class _Stretches:
    """Arrays are (steps, stretches, ...)."""

    def __init__(
        self,
        section: Section,
        tags: Mapping[str, Tag],
        pieces: Sequence[Array],
        keep: Callable[[Shown], Sequence[np.ndarray]],
    ) -> None:
        self._section, self._tags, self._keep = section, tags, keep
        self._values = np.full((max(map(len, pieces)), len(pieces), len(section.columns)), np.nan)
        for i, piece in enumerate(pieces):
            self._values[: len(piece), i] = piece
        self._kept: list[np.ndarray] = []
        self._findings: list[dict[int, tuple[Finding, ...]]] = [{} for _ in pieces]

    def run(self, lead_in: int, followers: Sequence[int], progress: Callable[[float], None]) -> None:
        """`followers` are the stretches that carry on from the one before."""
        every, body = range(len(self._findings)), range(lead_in, len(self._values))
        pipeline = Pipeline([self._section] * len(every), self._tags)
        self._step(pipeline, every, range(lead_in), progress)
        starts = {i: pipeline.save(i) for i in followers}
        for i in followers:
            self._findings[i].clear()
        self._step(pipeline, every, body, progress)
        ends = {i - 1: pipeline.save(i - 1) for i in followers}

        broken = {i for i in followers if not alike(starts[i], ends[i - 1])}
        # Behind a broken seam the true state is not known yet, so only the first of each run of them is due.
        while due := sorted(i for i in broken if i - 1 not in broken):
            pipeline = Pipeline([self._section] * len(due), self._tags)
            for row, i in enumerate(due):
                pipeline.restore(row, ends[i - 1])
                starts[i], self._findings[i] = ends[i - 1], {}
            self._step(pipeline, due, body, lambda share: None)
            for row, i in enumerate(due):
                broken -= {i, i + 1}
                ends[i] = pipeline.save(row)
                if i + 1 in starts and not alike(starts[i + 1], ends[i]):
                    broken.add(i + 1)

    def joined(self, first: int, offsets: range, lead_in: int, length: int) -> Course:
        """One record's stretches, end to end."""
        own = range(first, first + len(offsets))
        arrays = [
            np.concatenate([kept[:lead_in, first], *(kept[lead_in:, i] for i in own)])[:length] for kept in self._kept
        ]
        findings = {
            offset + step: found
            for i, offset in zip(own, offsets, strict=True)
            for step, found in self._findings[i].items()
            if offset + step < length
        }
        return Course(arrays, findings)

    def _step(self, pipeline: Pipeline, which: Sequence[int], steps: range, progress: Callable[[float], None]) -> None:
        rows = slice(None) if len(which) == len(self._findings) else np.array(which)
        for step in steps:
            shown = pipeline.step(self._values[step, rows])
            parts = self._keep(shown)
            if not self._kept:
                self._kept = [np.empty((len(self._values), *part.shape), part.dtype) for part in parts]
            for kept, part in zip(self._kept, parts, strict=True):
                kept[step, rows] = part
            for row, found in shown.findings.items():
                self._findings[which[row]][step] = found
            if step % 256 == 0:
                progress(step / len(self._values))
