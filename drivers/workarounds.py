"""What a driver learns about a device. Workarounds expire, so that a transient failure leaves none behind."""

import asyncio
import math
import time
import weakref
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

FIRST_TERM_S, LONGEST_TERM_S = 15.0, 3600.0
_GROWTH = 4

Kept = TypeVar("Kept")
now = time.monotonic


class WorkaroundTimer:
    """A workaround's timer, with exponential back-off: if the normal request fails again, the next term is longer."""

    def __init__(self) -> None:
        self._term_s = 0.0
        self.until = -math.inf

    @property
    def holds(self) -> bool:
        return now() < self.until

    @property
    def stale(self) -> bool:
        """Whether it expired so long ago that the back-off starts afresh."""
        return now() > self.until + LONGEST_TERM_S

    def start(self) -> None:
        if not self.holds:
            self._term_s = FIRST_TERM_S if self.stale else min(_GROWTH * self._term_s, LONGEST_TERM_S)
            self.until = now() + self._term_s

    def forget(self) -> None:
        self.until = -math.inf


class PerDevice(Generic[Kept]):
    """State that outlives a connection and is shared by all connections to one device. It ends with the event loop."""

    def __init__(self, make: Callable[[], Kept]) -> None:
        self._make = make
        self._kept = weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, dict[Hashable, Kept]]()

    def __getitem__(self, device: Hashable) -> Kept:
        kept = self._kept.setdefault(asyncio.get_running_loop(), {})
        if device not in kept:
            kept[device] = self._make()
        return kept[device]
