"""When cycles are due. Tick k of a period is at origin + k * period, so lateness never accumulates."""

from collections.abc import Iterable

# Whole microseconds make the ticks of 0.1 s and 0.3 s meet exactly, so that they share a read.
_PER_SECOND = 1_000_000


class Schedule:
    def __init__(self, periods_s: Iterable[float], origin: float) -> None:
        self._origin = origin
        self._next: dict[float, int] = {}
        self.keep(periods_s, origin)

    def keep(self, periods_s: Iterable[float], now: float) -> None:
        """Periods that stay keep their phase. A new one is due at once, and then falls in with the others."""
        elapsed = round((now - self._origin) * _PER_SECOND)
        self._lengths = {period: max(1, round(period * _PER_SECOND)) for period in periods_s}
        self._next = {period: self._next.get(period, elapsed // length) for period, length in self._lengths.items()}

    def next_moment(self) -> float:
        return self._origin + min(self._next[period] * length for period, length in self._lengths.items()) / _PER_SECOND

    def take(self, now: float) -> dict[float, int]:
        """Each period that is due, once, with the number of its ticks that passed unserved."""
        elapsed = round((now - self._origin) * _PER_SECOND)
        due = {}
        for period, length in self._lengths.items():
            tick = elapsed // length
            if tick >= self._next[period]:
                due[period] = tick - self._next[period]
                self._next[period] = tick + 1
        return due
