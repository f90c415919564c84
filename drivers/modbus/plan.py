"""Turn raw cell values into readings: bits, sentinels, quality registers and scaling."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from drivers.interface import Readings
from drivers.modbus.blocks import plan_blocks
from drivers.modbus.settings import Cells, ModbusAddress


class ReadPlan:
    """The raw batch holds the tags, then each distinct quality register."""

    def __init__(self, addresses: Sequence[ModbusAddress], longest: int | None = None) -> None:
        qualities = list(dict.fromkeys(at.quality for at in addresses if at.quality))
        places = {quality: place for place, quality in enumerate(qualities, start=len(addresses))}
        cells: list[Cells] = [*addresses, *qualities]
        self.size = len(cells)
        self.blocks = plan_blocks(cells, longest)
        self._scale = np.array([at.scale for at in addresses])
        self._offset = np.array([at.offset or -0.0 for at in addresses])  # Adding +0 would change a -0.
        self._bit_places = np.array([place for place, at in enumerate(cells) if at.bit is not None], dtype=np.intp)
        self._bit_weights = np.array([2.0**at.bit for at in cells if at.bit is not None])
        self._sentinels = _ValueMatcher(
            [(place, at.as_stored(value)) for place, at in enumerate(addresses) for value in at.sentinels]
        )
        self._good = _ValueMatcher([(place, at.as_stored(value)) for at, place in places.items() for value in at.good])
        self._qualities = {place: at.quality for place, at in enumerate(addresses) if at.quality}
        self._qualified = np.array(list(self._qualities), dtype=np.intp)
        self._sources = np.array([places[quality] for quality in self._qualities.values()], dtype=np.intp)

    def readings(self, raw: NDArray[np.float64], refused: dict[int, str]) -> Readings:
        """`raw` is NaN where refused."""
        count = len(self._scale)
        problems = {place: reason for place, reason in refused.items() if place < count}
        with np.errstate(over="ignore", invalid="ignore"):
            raw[self._bit_places] = raw[self._bit_places] // self._bit_weights % 2
            for place in np.flatnonzero(self._sentinels.matches(raw)).tolist():
                problems[place] = f"the device sends the sentinel {raw[place]:.10g}"
            not_good = ~self._good.matches(raw)[self._sources]
            for place, source in zip(self._qualified[not_good].tolist(), self._sources[not_good].tolist(), strict=True):
                quality = self._qualities[place]
                if source in refused:
                    problems.setdefault(place, f"its quality at {quality} cannot be read: {refused[source]}")
                else:
                    problems.setdefault(place, f"its quality at {quality} is {raw[source]:.10g}, which is not `good`")
            return Readings.screened(raw[:count] * self._scale + self._offset, problems)


class _ValueMatcher:
    """Pairs of a place in the batch and a value to look for there."""

    def __init__(self, pairs: Sequence[tuple[int, float]]) -> None:
        self._places = np.array([place for place, _ in pairs], dtype=np.intp)
        self._values = np.array([value for _, value in pairs], dtype=np.float64)

    def matches(self, raw: NDArray[np.float64]) -> NDArray[np.bool_]:
        found = np.zeros(len(raw), dtype=np.bool_)
        found[self._places[raw[self._places] == self._values]] = True
        return found
