"""Gathers each cycle's sample in memory, and hands the store one batch every few minutes, to spare flash."""

import functools
import threading
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from agent.config.schema import Section
from agent.runtime.alarm.delays import Shown
from agent.runtime.alarm.lifecycle import Alarm, Entry, Transition
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.history.parts import Part
from agent.runtime.history.store import HistoryStore, stretch_of

BATCH_SAMPLES, BATCH_S, BATCH_BYTES = 128, 900.0, 24_000_000  # whichever comes first

Batch = list[tuple[float, NDArray[np.float32]]]  # the time of each sample, and its row for each section


class Historian:
    """An observer of cycles, journal entries and reloads."""

    def __init__(self, groups: Callable[[], Sequence[SectionGroup]], store: HistoryStore) -> None:
        self.store = store
        self._groups = groups
        self._batches: dict[SectionGroup, Batch] = {}
        self._alarms: list[tuple[Alarm, float, float]] = []
        self.follow()

    def follow(self) -> None:
        for group in self._batches.keys() - self._groups():
            self._hand_over(group)
        self._batches = {group: self._batches.get(group, []) for group in self._groups()}
        self._places = {each.name: (group, row) for group in self._batches for row, each in enumerate(group.sections)}

    def __call__(self, wall: float, sections: Sequence[Section], shown: Shown) -> None:
        group, _ = self._places[sections[0].name]
        batch = self._batches[group]
        if batch and wall == batch[-1][0]:
            return
        if batch and stretch_of(wall, group.period_s) != stretch_of(batch[0][0], group.period_s):
            self._hand_over(group)
        with np.errstate(over="ignore"):
            rows = np.column_stack([group.values, shown.verdicts.expected, shown.state]).astype(np.float32)
        for row, findings in shown.findings.items():  # an input's only expected value is a finding's corrected one
            inputs = sections[row].model.roles.inputs
            first_input = rows.shape[1] - 1 - len(inputs)
            for finding in findings:
                if finding.suspects and finding.suspects[0] in inputs:
                    rows[row, first_input + inputs.index(finding.suspects[0])] = finding.corrected
        batch = self._batches[group]
        batch.append((wall, rows))
        if len(batch) >= min(BATCH_SAMPLES, BATCH_BYTES / rows.nbytes) or abs(wall - batch[0][0]) >= BATCH_S:
            self._hand_over(group)
        if self._alarms:
            self.store.note(self._alarms)
            self._alarms = []

    def note(self, entry: Entry) -> None:
        if (
            isinstance(entry, Transition)
            and entry.event in ("raise", "update", "clear")
            and entry.section in self._places
        ):
            self._alarms.append((entry.alarm, entry.time, self._places[entry.section][0].period_s))

    def unsaved(self, section: str) -> list[Part]:
        """The samples that the store has not been given yet. Any thread may call it."""
        group, row = self._places[section]
        return _parts(group.sections, list(self._batches.get(group, ())), [row])

    def flush(self) -> threading.Event:
        for group in self._batches:
            self._hand_over(group)
        return self.store.written()

    def close(self) -> None:
        self.flush()
        self.store.close()

    def _hand_over(self, group: SectionGroup) -> None:
        if batch := self._batches[group]:
            self.store.add(functools.partial(_parts, group.sections, batch, range(len(group.sections))))
        self._batches[group] = []


def _parts(sections: Sequence[Section], batch: Batch, rows: Sequence[int]) -> list[Part]:
    if not batch:
        return []
    times = np.array([time for time, _ in batch])
    tables = np.stack([each[list(rows)] for _, each in batch], axis=1)
    chosen = (sections[row] for row in rows)
    return [
        Part(each.name, each.period_s, each.columns, times, table) for each, table in zip(chosen, tables, strict=True)
    ]
