"""A clock that moves only when told to."""

import asyncio

from agent.runtime.clock import Clock

_ROUNDING_S = 1e-7  # 3 * 0.1 and 0.3 are the same moment


class SteppedClock(Clock):
    """Plant time for simulations. It starts at zero, which is `epoch` on the wall clock."""

    def __init__(self, epoch: float = 0.0) -> None:
        self._epoch = epoch
        self._now = 0.0
        self._sleepers: dict[asyncio.Future[None], float] = {}

    def now(self) -> float:
        return self._now

    def wall(self) -> float:
        return self._epoch + self._now

    async def sleep_until(self, moment: float) -> None:
        if self._reached(moment):
            await asyncio.sleep(0)
            return
        woken = asyncio.get_running_loop().create_future()
        self._sleepers[woken] = moment
        try:
            await woken
        finally:
            del self._sleepers[woken]

    async def advance_to(self, moment: float) -> None:
        """Returns once each sleeper that is due has run to its next await."""
        self._now = moment
        for woken, due in self._sleepers.items():
            if self._reached(due) and not woken.done():
                woken.set_result(None)
        await asyncio.sleep(0)

    def _reached(self, moment: float) -> bool:
        return moment <= self._now + _ROUNDING_S
