"""Operating conditions: when a section is suspended, and when that cannot be known.

some condition holds                suspended; the resume delay starts again
none holds, but one has no value    undecided; past a brief gap the resume delay starts again
none holds                          suspended until the resume delay has passed, then running
"""

from collections.abc import Sequence

import numpy as np

from agent.config.schema import Section
from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.recurrences import counted, run_lengths

_BRIEF_GAP = 2  # samples; in a longer gap the plant may have stopped and started unseen


class Suspension:
    """Evaluates `suspend_when` for sections with equally many `columns`."""

    def __init__(self, sections: Sequence[Section]) -> None:
        listed = [(row, each) for row, section in enumerate(sections) for each in section.suspend_when]
        self._rows = np.array([row for row, _ in listed], dtype=np.intp)
        self._columns = np.array([sections[row].columns.index(each.tag) for row, each in listed], dtype=np.intp)
        # An absent limit becomes NaN, with which every comparison is false.
        limits = np.array([(each.below, each.above, each.equals) for _, each in listed], dtype=np.float64)
        self._below, self._above, self._equals = limits.reshape(-1, 3).T
        self._delay = np.array([section.resume_delay for section in sections])
        self._wait, self._undecided_for = np.zeros((2, len(sections)), dtype=np.int64)
        self.watched = np.zeros((len(sections), len(sections[0].columns)), dtype=np.bool_)
        self.watched[self._rows, self._columns] = True

    def step(self, values: Array) -> tuple[Mask, Mask]:
        """Which sections are suspended, and which undecided. `values` is (..., sections, columns), NaN where bad."""
        read = values.reshape(-1, *values.shape[-2:])[:, self._rows, self._columns]
        holds = self._by_section((read < self._below) | (read > self._above) | (read == self._equals))
        undecided = self._by_section(np.isnan(read)) & ~holds
        undecided_for = run_lengths(undecided, self._undecided_for)
        running = ~holds & ~undecided
        ran_for = counted(running, holds | (undecided_for > _BRIEF_GAP), self._delay - self._wait)
        self._wait, self._undecided_for = np.maximum(self._delay - ran_for[-1], 0), undecided_for[-1].copy()
        holds |= running & (ran_for <= self._delay)
        return holds.reshape(values.shape[:-1]), undecided.reshape(values.shape[:-1])

    def save(self, section: int) -> list[int]:
        return [int(self._wait[section]), int(self._undecided_for[section])]

    def restore(self, section: int, saved: Sequence[int]) -> None:
        self._wait[section] = min(saved[0], self._delay[section])
        self._undecided_for[section] = saved[1]

    def _by_section(self, conditions: Mask) -> Mask:
        some = np.zeros((len(conditions), len(self._delay)), dtype=np.bool_)
        times, which = conditions.nonzero()
        some[times, self._rows[which]] = True
        return some
