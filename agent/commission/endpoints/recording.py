"""Polls tags at a fixed rate and hands on each sample. Nothing here can write to an endpoint."""

import asyncio
import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import structlog

from agent.config.schema import Tag
from agent.config.wiring import Endpoint
from agent.diagnosis.interface import Array
from agent.runtime.clock import Clock
from agent.runtime.cycle.group_cycle import READ_SHARE
from agent.runtime.link.link import Link, ReadList
from agent.runtime.link.link_log import CALM_S

log = structlog.get_logger()


class Recorder:
    """Reads tags at a fixed period, and never writes."""

    def __init__(self, endpoints: Mapping[str, Endpoint], tags: Sequence[Tag], period_s: float, clock: Clock) -> None:
        self._period_s = period_s
        self._clock = clock
        self._low, self._high = np.array([tag.range or (-np.inf, np.inf) for tag in tags]).T
        self._sources: list[tuple[Link, ReadList, list[int]]] = []
        self._late_at: dict[str, float] = {}
        for name, endpoint in endpoints.items():
            own = {
                index: tag.point.address for index, tag in enumerate(tags) if tag.point and tag.point.endpoint == name
            }
            if own:
                link = Link(name, functools.partial(endpoint.protocol.client, endpoint.settings))
                states = tuple(place for place, index in enumerate(own) if tags[index].has_states)
                reads = ReadList(tuple(tags[index].name for index in own), tuple(own.values()), period_s, states)
                self._sources.append((link, reads, list(own)))

    async def run(self, keep: Callable[[np.datetime64, Array], None], duration_s: float | None = None) -> None:
        """Samples fall on whole multiples of the period, so that a later run continues the same grid."""
        clock, period_s = self._clock, self._period_s
        links = [asyncio.create_task(link.run()) for link, _, _ in self._sources]
        first = math.floor(clock.wall() / period_s) + 1
        origin = clock.now() + first * period_s - clock.wall()
        ticks = math.inf if duration_s is None else math.ceil(round(duration_s / period_s, 6))
        tick = 0
        try:
            while tick < ticks:
                due = origin + tick * period_s
                await clock.sleep_until(due)
                deadline = due + READ_SHARE * period_s
                if clock.now() < deadline:  # after a stall, a reading must not be given an earlier time
                    keep(np.datetime64((first + tick) * round(period_s * 1000), "ms"), await self._sample(deadline))
                tick = max(tick + 1, math.floor((clock.now() - origin) / period_s))
        finally:
            for task in links:
                task.cancel()
            await asyncio.gather(*links, return_exceptions=True)

    async def _sample(self, deadline: float) -> Array:
        """NaN where bad, late or outside the tag's range."""
        answers = [link.read(reads) for link, reads, _ in self._sources]
        timer = asyncio.create_task(self._clock.sleep_until(deadline))
        values = np.full(len(self._low), np.nan)
        try:
            for answer, (link, _, columns) in zip(answers, self._sources, strict=True):
                either: list[asyncio.Future[Array] | asyncio.Future[None]] = [answer, timer]
                await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
                if answer.done():
                    values[columns] = answer.result()
                else:
                    self._note_late(link.name, deadline)
        finally:
            timer.cancel()
        return np.where(np.isfinite(values) & (values >= self._low) & (values <= self._high), values, np.nan)

    def _note_late(self, endpoint: str, now: float) -> None:
        if now - self._late_at.get(endpoint, -math.inf) > max(CALM_S, 3 * self._period_s):
            log.warning("no answer in time for the sample", endpoint=endpoint, period_s=self._period_s)
        self._late_at[endpoint] = now
