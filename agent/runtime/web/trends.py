"""The latest readings, what the model and the other instruments say of each, and when each was last checked.

The event loop adds to them, and any thread may read them.
"""

from collections import deque
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from agent.config.schema import Section
from agent.diagnosis.interface import OF_VALVES, Array, Roles
from agent.monitor.snapshot import Group, GroupSnapshot
from agent.runtime.feed import Feed

SAMPLES, _LEAST_SAMPLES = 180, 30
_MOST_READINGS = 1_000_000  # of a whole site, which keeps fewer samples if it is large
MEASURED, EXPECTED, OTHERS = PLANES = range(3)

_Rows = dict[tuple[str, Roles], int]  # kept with each sample, since a reload may move a section or change its tags


class _Kept(NamedTuple):
    """Of one group."""

    rows: _Rows
    samples: deque[tuple[float, _Rows, NDArray[np.float32]]]
    checked_at: Array  # (sections, tags)


class Trends:
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._of_section: dict[str, _Kept] = {}
        self._of_group: WeakKeyDictionary[Group, _Kept] = WeakKeyDictionary()
        feed.observers.append(self._add)
        feed.reload_observers.append(self._forget_retired)

    def of(self, section: Section) -> tuple[list[float], NDArray[np.float32]]:
        """The times, and the values as (samples, PLANES, tags)."""
        key, kept = _key(section), self._of_section.get(section.name)
        samples = [each for each in kept.samples.copy() if key in each[1]] if kept else []
        values = np.array([planes[:, rows[key]] for _, rows, planes in samples], np.float32)
        return [wall for wall, _, _ in samples], values.reshape(len(samples), len(PLANES), len(key[1].tags))

    def checked_at(self, section: Section) -> Array:
        """(tags,). NaN for one that has not been checked since the start."""
        key, kept = _key(section), self._of_section.get(section.name)
        return kept.checked_at[kept.rows[key]] if kept and key in kept.rows else np.full(len(key[1].tags), np.nan)

    def _add(self, before: GroupSnapshot, after: GroupSnapshot) -> None:
        if after.samples == before.samples:
            return
        kept = self._of_group.get(after.group) or self._begin(after.group)
        kept.checked_at[after.checked] = after.wall
        with np.errstate(over="ignore", invalid="ignore"):
            readings = after.values[:, : kept.checked_at.shape[1]]
            planes = readings, after.shown.verdicts.expected, _from_others(after, readings)
            kept.samples.append((after.wall, kept.rows, np.array(planes, np.float32)))

    def _begin(self, group: Group) -> _Kept:
        """Its samples go on from those of the first of its sections that has run."""
        known = [self._of_section[each.name] for each in group.sections if each.name in self._of_section]
        rows = {_key(each): row for row, each in enumerate(group.sections)}
        checked_at = np.array([self.checked_at(each) for each in group.sections])
        samples = min(max(_MOST_READINGS // max(len(group.tags), 1), _LEAST_SAMPLES), SAMPLES)
        self._of_group[group] = kept = _Kept(rows, deque(known[0].samples if known else (), samples), checked_at)
        self._of_section |= dict.fromkeys((each.name for each in group.sections), kept)
        return kept

    def _forget_retired(self) -> None:
        self._of_section = {name: each for name, each in self._of_section.items() if name in self._feed.snapshot.places}


def _key(section: Section) -> tuple[str, Roles]:
    return section.name, section.model.roles


def _from_others(snapshot: GroupSnapshot, readings: Array) -> Array:
    """The reading less its fault or its offset. The model's prediction follows a slow drift, so it only fills in."""
    corrected = np.where(snapshot.checked, readings - snapshot.offsets["offset"], np.nan)
    for row, diagnoses in snapshot.shown.diagnoses.items():
        tags = snapshot.group.sections[row].model.roles.tags
        for each in diagnoses:
            if each.subject in tags:
                corrected[row, tags.index(each.subject)] = np.nan if each.kind in OF_VALVES else each.corrected
    return np.where(np.isnan(corrected), snapshot.shown.verdicts.expected, corrected)
