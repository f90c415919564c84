"""The only source of time in the runtime. A simulation gives it another."""

import asyncio
import time

from agent.monitor.events import Moment


class Clock:
    def now(self) -> float:
        """Monotonic seconds. Everything is scheduled by these."""
        return time.monotonic()

    def wall(self) -> float:
        """Seconds since 1970, for labels only."""
        return time.time()

    def moment(self) -> Moment:
        return Moment(self.now(), self.wall())

    async def sleep_until(self, moment: float) -> None:
        await asyncio.sleep(moment - self.now())
