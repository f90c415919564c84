"""Gathers each cycle's sample in memory, and hands the store one batch every few minutes, to spare flash."""

import functools
from collections.abc import Sequence
from concurrent.futures import Future

import numpy as np
from numpy.typing import NDArray

from agent.config.schema import Section
from agent.monitor.events import Alarm, Event
from agent.monitor.snapshot import Group, GroupSnapshot
from agent.runtime.feed import Feed
from agent.runtime.store.history.offsets import Looks, turn_of
from agent.runtime.store.history.parts import Part
from agent.runtime.store.history.store import HistoryStore, stretch_of

BATCH_SAMPLES, BATCH_S, BATCH_BYTES = 128, 900.0, 24_000_000  # whichever comes first

Batch = list[tuple[float, NDArray[np.float32]]]  # the time of each sample, and its row for each section


class HistoryRecorder:
    def __init__(self, feed: Feed, store: HistoryStore) -> None:
        self._feed = feed
        self._store = store
        self._batches: dict[Group, Batch] = {}
        self._alarms: list[tuple[Alarm, float, float]] = []
        self._looks: dict[Group, Looks] = {}
        feed.observers.append(self._observe)
        feed.reload_observers.append(self.flush)
        feed.follow(self._note)
        feed.gauges |= {"history_bytes": lambda: store.size, "history_unsaved": lambda: store.failing}

    def _observe(self, before: GroupSnapshot, after: GroupSnapshot) -> None:
        if after.samples == before.samples:
            return
        group, shown, wall = after.group, after.shown, after.wall
        batch = self._batches.get(group)
        if batch and stretch_of(wall, group.period_s) != stretch_of(batch[0][0], group.period_s):
            self._hand_over(group)
        with np.errstate(over="ignore"):
            rows = np.column_stack([after.values, shown.verdicts.expected, shown.state]).astype(np.float32)
        for row, diagnoses in shown.diagnoses.items():  # an input's only expected value is a diagnosis's corrected one
            inputs = group.sections[row].model.roles.inputs
            first_input = rows.shape[1] - 1 - len(inputs)
            for diagnosis in diagnoses:
                if diagnosis.suspects and diagnosis.suspects[0] in inputs:
                    rows[row, first_input + inputs.index(diagnosis.suspects[0])] = diagnosis.corrected
        batch = self._batches.setdefault(group, [])
        batch.append((wall, rows))
        site_bytes = rows[0].nbytes * len(self._feed.snapshot.places)  # about, for one sample
        if len(batch) >= min(BATCH_SAMPLES, BATCH_BYTES / site_bytes) or abs(wall - batch[0][0]) >= BATCH_S:
            self._hand_over(group)
        # The looks of groups that are due together go to the store as one job, lest they fill its queue.
        due = before.samples and turn_of(wall, group.period_s) != turn_of(before.wall, group.period_s)
        if not due or group in self._looks:
            self._hand_over_looks()
        if due:
            self._looks[group] = _look_at(after)
        if self._alarms:
            self._store.note(self._alarms)
            self._alarms = []

    def _note(self, event: Event) -> None:
        place = self._feed.snapshot.places.get(event.section)
        if place and event.alarm and event.name in ("raise", "update", "clear", "close"):
            self._alarms.append((event.alarm, event.time, place[0].period_s))

    def unsaved(self, section: str) -> list[Part]:
        """The samples that the store has not been given yet. Any thread may call it."""
        group, row = self._feed.snapshot.places[section]
        return _parts(group.sections, list(self._batches.get(group, ())), [row])

    def flush(self) -> Future[None]:
        for group in list(self._batches):
            self._hand_over(group)
        self._hand_over_looks()
        return self._store.written()

    def close(self) -> None:
        self.flush()
        self._store.close()

    def _hand_over(self, group: Group) -> None:
        if batch := self._batches.pop(group, None):
            self._store.add(functools.partial(_parts, group.sections, batch, range(len(group.sections))))

    def _hand_over_looks(self) -> None:
        if self._looks:
            site = self._feed.snapshot
            tags = sum(each.spikes.size for each in site.groups.values())
            self._store.keep_offsets(list(self._looks.values()), len(site.places), tags)
            self._looks = {}


def _look_at(snapshot: GroupSnapshot) -> Looks:
    """An offset that is only remembered is not stored as if it were new."""
    known = [np.where(snapshot.checked, snapshot.offsets[name], np.nan) for name in ("offset", "error")]
    return Looks(snapshot.group.sections, snapshot.wall, np.stack([*known, snapshot.tolerance], axis=1))


def _parts(sections: Sequence[Section], batch: Batch, rows: Sequence[int]) -> list[Part]:
    if not batch:
        return []
    times = np.array([time for time, _ in batch])
    tables = np.stack([each[list(rows)] for _, each in batch], axis=1)
    chosen = (sections[row] for row in rows)
    return [
        Part(each.name, each.period_s, each.columns, times, table) for each, table in zip(chosen, tables, strict=True)
    ]
