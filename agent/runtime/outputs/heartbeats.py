"""A section's heartbeat moves only when every value that the section writes has been accepted, on any endpoint."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from agent.config.schema import Section
from agent.config.wiring import Point
from drivers.casting import Count
from drivers.interface import Address, Value

WRAP = 32768  # fits a signed 16-bit register, and is even so that a Boolean toggles across the wrap
_NOT_DUE = np.iinfo(np.int64).max


class Heartbeats:
    """One group's heartbeats. Stamps number the batches of writes, so that a beat need not wait for later ones."""

    def __init__(self, sections: Sequence[Section]) -> None:
        self.counts = np.zeros(len(sections), np.int64)
        self.unwritten = np.zeros(len(sections), np.bool_)  # values of an earlier cycle have not been accepted
        self._points = [section.write.heartbeat for section in sections]
        self._due = np.full(len(sections), _NOT_DUE)  # the stamp of the first cycle that no beat has vouched for
        self._rows: defaultdict[str, dict[Address, int]] = defaultdict(dict)
        self._addresses: list[dict[str, list[Address]]] = [{} for _ in sections]  # by row and endpoint
        for row, section in enumerate(sections):
            for point in section.write.points().values():
                self._addresses[row].setdefault(point.endpoint, []).append(point.address)
                self._rows[point.endpoint][point.address] = row

    @property
    def waiting(self) -> bool:
        return bool((self._due != _NOT_DUE).any())

    def after_cycle(
        self, stamp: int, failed: Iterable[int], owed: Mapping[str, Mapping[Address, int]]
    ) -> list[tuple[Point, Value]]:
        """The values of the `failed` rows could not be worked out."""
        self._due = np.minimum(self._due, stamp)
        self._due[list(failed)] = _NOT_DUE
        beats = self.release(owed)
        self.unwritten = self._due < stamp
        return beats

    def release(self, owed: Mapping[str, Mapping[Address, int]]) -> list[tuple[Point, Value]]:
        """`owed` gives, by endpoint, the stamp since which each address has been out of date."""
        free = self._due != _NOT_DUE
        for endpoint, rows in self._rows.items():
            if len(late := owed.get(endpoint, {})) > len(free):  # as at a start, when a row's first address will tell
                for row in np.flatnonzero(free).tolist():
                    own = self._addresses[row].get(endpoint, ())
                    free[row] = all(late.get(address, _NOT_DUE) > self._due.item(row) for address in own)
            else:
                for address, since in late.items():
                    if (place := rows.get(address)) is not None and since <= self._due[place]:
                        free[place] = False
        self._due[free] = _NOT_DUE
        self.counts = (self.counts + free) % WRAP
        beating = zip(self._points, free.tolist(), self.counts.tolist(), strict=True)
        return [(point, Count(count)) for point, goes, count in beating if goes and point]
