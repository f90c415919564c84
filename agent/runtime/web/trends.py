"""The latest readings and expected values. The event loop adds to them, and any thread may read them."""

from collections import deque
from collections.abc import Collection
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from agent.config.schema import Section
from agent.diagnosis.interface import Roles
from agent.monitor.snapshot import Group, GroupSnapshot

SAMPLES = 180

_Rows = dict[tuple[str, Roles], int]  # kept with each sample, since a reload may move a section or change its tags
_Samples = deque[tuple[float, _Rows, NDArray[np.float32]]]


class Trends:
    def __init__(self) -> None:
        self._of_section: dict[str, _Samples] = {}
        self._of_group: WeakKeyDictionary[Group, tuple[_Rows, _Samples]] = WeakKeyDictionary()

    def add(self, before: GroupSnapshot, after: GroupSnapshot) -> None:
        if after.samples == before.samples:
            return
        if (group := after.group) not in self._of_group:  # it goes on from the first of its sections that has run
            earlier = next(
                (self._of_section[each.name] for each in group.sections if each.name in self._of_section), ()
            )
            rows = {(each.name, each.model.roles): row for row, each in enumerate(group.sections)}
            self._of_group[group] = rows, deque(earlier, SAMPLES)
            self._of_section |= dict.fromkeys((each.name for each in group.sections), self._of_group[group][1])
        (rows, samples), expected = self._of_group[group], after.shown.verdicts.expected
        with np.errstate(over="ignore"):
            samples.append((after.wall, rows, np.array([after.values[:, : expected.shape[1]], expected], np.float32)))

    def keep_only(self, sections: Collection[str]) -> None:
        self._of_section = {name: each for name, each in self._of_section.items() if name in sections}

    def of(self, section: Section) -> tuple[list[float], NDArray[np.float32]]:
        """The times, and the measured and expected values as (samples, 2, tags)."""
        key, samples = (section.name, section.model.roles), self._of_section.get(section.name, deque()).copy()
        values = np.array([both[:, rows[key]] for _, rows, both in samples if key in rows], np.float32)
        return [wall for wall, rows, _ in samples if key in rows], values.reshape(-1, 2, len(key[1].tags))
