"""One group's cycle: read, diagnose, conclude, obey commands, announce.

Reading keeps to the schedule, and the rest follows as fast as it can. So overload delays verdicts, and loses none.
The event loop owns the group's monitor, and lends its filters to a worker for one turn at a time.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any

import numpy as np
import structlog

from agent.diagnosis.interface import Array
from agent.monitor.commands import ApplyFinding, Command
from agent.monitor.events import Moment
from agent.monitor.filters import Diagnosed, Reading
from agent.monitor.group import GroupMonitor
from agent.monitor.snapshot import GroupSnapshot
from agent.runtime.clock import Clock
from agent.runtime.cycle.shared_read import Placement
from agent.runtime.link.link_log import CALM_S
from agent.runtime.worker import Worker

READ_SHARE = 0.8  # of a period: a later answer no longer counts as this sample
MAX_BACKLOG = 64  # samples; sections that fall further behind drop them, and warm up afresh with their faults held
TURN_S = 0.05  # of real time, after which a group lets the others have the worker
PATIENCE_S = 1.0  # for a turn to end. Then the commands that touch no filter are obeyed without it.
LATE_PERIODS, LATE_S = 1.0, 2.0  # verdicts that trail their readings by both are too late to show `ok`
STALL_PERIODS, STALL_GRACE_S = 2, 5.0
STUCK_S = 600.0  # without a verdict, after which only a restart can help

Answers = Mapping[str, asyncio.Future[Array]]  # of one cycle's reads, by endpoint
Waiting = tuple[Command, asyncio.Future[bool]]

log = structlog.get_logger()


class GroupCycle:
    """`announce` gets the snapshots of new samples or of their absence, and none after commands alone."""

    def __init__(
        self,
        monitor: GroupMonitor,
        worker: Worker,
        clock: Clock,
        obey: Callable[[Command, Moment], bool],
        announce: Callable[["GroupCycle", list[GroupSnapshot]], Awaitable[None]],
    ) -> None:
        self.monitor = monitor
        self.commands: deque[Waiting] = deque()
        self.turn: asyncio.Future[list[Diagnosed]] | None = None  # until its verdicts have been taken
        self.busy_s, self.overruns, self.delay_s = 0.0, 0, 0.0
        self._worker, self._clock, self._obey, self._announce = worker, clock, obey, announce
        self._period_s = monitor.group.period_s
        self._backlog: deque[Reading] = deque()
        self._reading: asyncio.Task[None] | None = None
        self._working: asyncio.Task[None] | None = None
        self._read_at = clock.now()
        self._unjudged_since = math.inf  # the time of the oldest sample that awaits its verdict
        self._judged_at = 0.0
        self._behind = False
        self._late_at: dict[str, float] = {}  # by endpoint

    @property
    def tasks(self) -> list[asyncio.Task[None]]:
        """Those under way."""
        return [task for task in (self._reading, self._working) if task and not task.done()]

    @property
    def filters_lent(self) -> bool:
        return bool(self.turn and not self.turn.done())

    def stalled(self, now: float) -> bool:
        stuck = now - max(self._unjudged_since, self._judged_at) > STUCK_S + self._period_s
        return stuck or now - self._read_at > STALL_PERIODS * self._period_s + STALL_GRACE_S

    def start(
        self, routes: Mapping[str, Placement], answers: Answers, at: Moment, connecting: Callable[[str], bool]
    ) -> None:
        """Call at each tick of the group's period."""
        if self._reading in self.tasks:
            self.overruns += 1
        else:
            self._reading = asyncio.create_task(self._read(routes, answers, at, connecting))

    def submit(self, command: Command, answer: asyncio.Future[bool]) -> None:
        self.commands.append((command, answer))
        self._wake()

    def _wake(self) -> None:
        if self._working not in self.tasks:
            self._working = asyncio.create_task(self._work())

    async def _read(
        self, routes: Mapping[str, Placement], answers: Answers, at: Moment, connecting: Callable[[str], bool]
    ) -> None:
        began = time.perf_counter()
        await self._wait([answers[endpoint] for endpoint in routes], at.now + READ_SHARE * self._period_s)
        self._read_at = self._clock.now()
        if not self.monitor.snapshot.samples and any(map(connecting, routes)):
            return  # stay `starting`, rather than begin with a blank sample
        if len(self._backlog) >= MAX_BACKLOG:
            self._backlog.clear()
        try:
            self._backlog.append(self.monitor.read(self._gathered(routes, answers, at.now), at))
        except Exception as error:
            self._fail(error)
        self.busy_s += time.perf_counter() - began
        self.overruns += self._unjudged_since < math.inf
        self._unjudged_since = min(self._unjudged_since, at.now)
        self._wake()

    def _gathered(self, routes: Mapping[str, Placement], answers: Answers, now: float) -> Array:
        values = np.full(self.monitor.snapshot.values.size, np.nan)
        late = []
        for endpoint, (source, target) in routes.items():
            if answers[endpoint].done():
                values[target] = answers[endpoint].result()[source]
            else:
                late.append(endpoint)
        # An endpoint that hovers at the deadline is late every other cycle, and is reported once.
        calm_s = max(CALM_S, 3 * self._period_s)
        if newly := [name for name in late if now - self._late_at.get(name, -math.inf) > calm_s]:
            log.warning("no answer in time for the cycle", endpoints=newly, period_s=self._period_s)
        self._late_at.update(dict.fromkeys(late, now))
        return values

    async def _work(self) -> None:
        while True:
            began = time.perf_counter()
            try:
                snapshots = await self._judge() if self.turn or self._backlog else []
            except Exception as error:
                snapshots = [self._fail(error)]
            ready, held = deque[Waiting](), deque[Waiting]()
            for each in self.commands:
                (held if self.turn and isinstance(each[0], ApplyFinding) else ready).append(each)
            self.commands = held
            answers = [(answer, self._obeyed(command)) for command, answer in ready]
            try:
                await self._announce(self, snapshots)
            finally:
                for answer, done in answers:
                    if not answer.done():
                        answer.set_result(done)
            self.busy_s += time.perf_counter() - began
            if not (self.turn or self._backlog):
                self._unjudged_since = math.inf
                if not self.commands:
                    return

    async def _judge(self) -> list[GroupSnapshot]:
        turn = self.turn = self.turn or asyncio.wrap_future(self._worker.submit(self._diagnose))
        await self._wait([turn], self._clock.now() + min(PATIENCE_S, self._period_s))
        if not turn.done():
            return [self.monitor.overdue(self._clock.moment())] if self._follow_delay() else []
        self.turn, snapshots = None, list[GroupSnapshot]()
        for diagnosed in turn.result():
            if snapshots:
                await asyncio.sleep(0)  # lets a read that is due start on time
            self._judged_at, self._unjudged_since = self._clock.now(), diagnosed.reading.at.now + self._period_s
            snapshots.append(self.monitor.conclude(diagnosed, late=self._follow_delay()))
        return snapshots

    def _diagnose(self) -> list[Diagnosed]:
        """On the worker: the oldest samples, for one turn."""
        done: list[Diagnosed] = []
        ends = time.perf_counter() + TURN_S
        while not done or time.perf_counter() < ends:
            try:
                reading = self._backlog.popleft()
            except IndexError:
                break
            done.append(self.monitor.filters.diagnose(reading))
        return done

    def _obeyed(self, command: Command) -> bool:
        at, judged = self._clock.moment(), self.monitor.snapshot
        if isinstance(command, ApplyFinding) and judged.samples and (self._backlog or self._reading in self.tasks):
            # Dated before the sample that is under way, so that a replay applies it between the same two.
            at = at._replace(wall=min(at.wall, judged.wall + self._period_s / 2))
        try:
            return self._obey(command, at)
        except Exception:
            log.exception("command failed", section=command.section)
            return False

    def _fail(self, error: Exception) -> GroupSnapshot:
        """Whatever no narrower guard has caught blinds this group for one cycle."""
        return self.monitor.fail(range(len(self.monitor.group.sections)), error, self._clock.moment())

    def _follow_delay(self) -> bool:
        """Records how far verdicts trail readings. Returns whether that is too far to show `ok`."""
        self.delay_s = max(self._clock.now() - self._unjudged_since, 0.0)
        behind = self.delay_s >= max(LATE_PERIODS * self._period_s, LATE_S) * (1 - 1e-6)
        if behind and not self._behind:
            sections = self.monitor.group.sections
            log.warning("verdicts are late", sections=len(sections), first=sections[0].name)
        self._behind = behind or (self._behind and self.delay_s > 0)
        return behind

    async def _wait(self, answers: Iterable[asyncio.Future[Any]], deadline: float) -> None:
        timer = asyncio.create_task(self._clock.sleep_until(deadline))
        try:
            for answer in answers:
                if not answer.done():
                    either: list[asyncio.Future[Any]] = [answer, timer]
                    await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            timer.cancel()
