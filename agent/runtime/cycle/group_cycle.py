"""One group's cycle: read, diagnose, raise alarms, save, write, tell the observers.

Reading keeps to the schedule, and the rest follows as fast as it can. So overload delays verdicts, and loses none.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import structlog

from agent.diagnosis.interface import Array, Verdicts
from agent.runtime.alarm.lifecycle import Moment
from agent.runtime.cycle.clock import Clock
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.cycle.shared_read import Placement
from agent.runtime.cycle.writer import Writer
from agent.runtime.diagnose.backlog import Reading
from agent.runtime.diagnose.worker import Worker
from agent.runtime.link.link_log import CALM_S

READ_SHARE = 0.8  # of a period: a later answer no longer counts as this sample
LATE_PERIODS, LATE_S = 1.0, 2.0  # verdicts that trail their readings by both are too late to show `ok`
STALL_PERIODS, STALL_GRACE_S = 2, 5.0
STUCK_S = 600.0  # without a verdict, after which only a restart can help

log = structlog.get_logger()


@dataclass(frozen=True)
class Surroundings:
    """What every group's cycle shares."""

    clock: Clock
    writer: Writer
    secure: Callable[[SectionGroup], Awaitable[None]]  # puts changes of alarm on disk
    report: Callable[[SectionGroup], None]  # to the observers


class GroupCycle:
    """The agent calls `start` at each tick of the group's period."""

    def __init__(self, group: SectionGroup, worker: Worker, around: Surroundings) -> None:
        self.group = group
        self._worker = worker
        self._around = around
        self._clock = around.clock
        self._reading: asyncio.Task[None] | None = None
        self._judging: asyncio.Task[None] | None = None
        self._read_at = self._clock.now()
        self._unjudged_since = math.inf  # the time of the oldest sample that awaits its verdict
        self._judged_at = 0.0
        self._behind = False
        self._late_at: dict[str, float] = {}  # by endpoint

    @property
    def tasks(self) -> list[asyncio.Task[None]]:
        """Those under way."""
        return [task for task in (self._reading, self._judging) if task and not task.done()]

    def stalled(self, now: float) -> bool:
        period_s = self.group.period_s
        stuck = now - max(self._unjudged_since, self._judged_at) > STUCK_S + period_s
        return stuck or now - self._read_at > STALL_PERIODS * period_s + STALL_GRACE_S

    def start(
        self,
        routes: Mapping[str, Placement],
        answers: Mapping[str, asyncio.Future[Array]],
        at: Moment,
        connecting: Callable[[str], bool],
    ) -> None:
        """`answers` are those of this cycle's reads, by endpoint."""
        if self._reading and not self._reading.done():
            self.group.overruns += 1
        else:
            self._reading = asyncio.create_task(self._read(routes, answers, at, connecting))

    async def _read(
        self,
        routes: Mapping[str, Placement],
        answers: Mapping[str, asyncio.Future[Array]],
        at: Moment,
        connecting: Callable[[str], bool],
    ) -> None:
        group = self.group
        began = time.perf_counter()
        with self._contained():
            await self._wait([answers[endpoint] for endpoint in routes], at.now + READ_SHARE * group.period_s)
            self._read_at = self._clock.now()
            if not group.shown and any(map(connecting, routes)):
                return  # stay `starting`, rather than begin with a blank sample
            group.add(self._gathered(routes, answers, at.now), at)
            group.cycles_s += time.perf_counter() - began
            if self._judging and not self._judging.done():
                group.overruns += 1
                if self._follow_delay(at.now - self._unjudged_since):
                    self._around.writer.after_cycle(group, at.now)
            else:
                self._unjudged_since = at.now
                self._judging = asyncio.create_task(self._judge())

    def _gathered(
        self, routes: Mapping[str, Placement], answers: Mapping[str, asyncio.Future[Array]], now: float
    ) -> Array:
        values = np.full(len(self.group.sources), np.nan)
        late = []
        for endpoint, route in routes.items():
            if answers[endpoint].done():
                values[route.target] = answers[endpoint].result()[route.source]
            else:
                late.append(endpoint)
        # An endpoint that hovers at the deadline is late every other cycle, and is reported once.
        calm_s = max(CALM_S, 3 * self.group.period_s)
        if newly := [name for name in late if now - self._late_at.get(name, -math.inf) > calm_s]:
            log.warning("no answer in time for the cycle", endpoints=newly, period_s=self.group.period_s)
        self._late_at.update(dict.fromkeys(late, now))
        return values

    async def _judge(self) -> None:
        group = self.group
        while group.backlog:
            began = time.perf_counter()
            with self._contained():
                for index, (reading, verdicts) in enumerate(await self._diagnosed()):
                    if index:
                        self._around.report(group)
                        await asyncio.sleep(0)  # lets a read that is due start on time
                    group.take(reading, verdicts)
                    self._judged_at = self._clock.now()
                    self._unjudged_since = reading.at.now + group.period_s
                    self._follow_delay(self._judged_at - self._unjudged_since)
                try:
                    await self._around.secure(group)
                finally:  # a stop that comes while the disk is busy must not lose the verdict
                    self._around.writer.after_cycle(group, self._clock.now())
                    self._around.report(group)
            group.cycles_s += time.perf_counter() - began
        self._unjudged_since = math.inf

    async def _diagnosed(self) -> list[tuple[Reading, Verdicts]]:
        turn = self._worker.submit(self.group.backlog.work_off)
        self.group.turn = turn
        return await asyncio.wrap_future(turn)

    def _follow_delay(self, delay_s: float) -> bool:
        """Records how far verdicts trail readings. Returns whether that is too far to show `ok`."""
        group = self.group
        group.delay_s = max(delay_s, 0.0)
        behind = delay_s >= max(LATE_PERIODS * group.period_s, LATE_S) * (1 - 1e-6)
        if behind:
            group.show_late()
        if behind and not self._behind:
            log.warning("verdicts are late", sections=len(group.sections), first=group.sections[0].name)
        self._behind = behind or (self._behind and delay_s > 0)
        return behind

    @contextlib.contextmanager
    def _contained(self) -> Iterator[None]:
        """Whatever no narrower guard has caught blinds this group for one cycle."""
        try:
            yield
        except Exception as error:
            for row in range(len(self.group.sections)):
                self.group.fail(row, error)
            with contextlib.suppress(Exception):  # if this fails too, the heartbeat stops
                self._around.writer.after_cycle(self.group, self._clock.now())
            self._around.report(self.group)

    async def _wait(self, answers: Iterable[asyncio.Future[Any]], deadline: float) -> None:
        timer = asyncio.create_task(self._clock.sleep_until(deadline))
        try:
            for answer in answers:
                if not answer.done():
                    either: list[asyncio.Future[Any]] = [answer, timer]
                    await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            timer.cancel()
