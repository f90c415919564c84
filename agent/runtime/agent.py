"""The cycle: read, diagnose, raise alarms, write, tell the observers."""

import asyncio
import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import structlog

from agent.config.schema import Config, Point, Section
from agent.diagnosis.interface import Array
from agent.runtime.alarm.delays import Shown
from agent.runtime.alarm.lifecycle import Moment, Transition
from agent.runtime.cycle.assembly import Assembly, wire
from agent.runtime.cycle.clock import Clock
from agent.runtime.cycle.handover import hand_over
from agent.runtime.cycle.schedule import Schedule
from agent.runtime.cycle.section_group import Placement, SectionGroup, SharedRead
from agent.runtime.observe.logs import Observers
from agent.runtime.read.commands import POLL_S, Buttons
from agent.runtime.read.link import Link
from agent.runtime.read.link_log import CALM_S
from agent.runtime.save.keeper import Keeper
from drivers.interface import Address, Value

READ_SHARE = 0.8  # of a period: a later answer no longer counts as this sample
VERDICT_SHARE = 0.95  # of a period: a slow section that has not judged its sample by then shows no data
REFRESH_S = 30.0
LAST_WRITE_S = 1.0
RECENT = 200  # transitions
STALL_PERIODS, STALL_GRACE_S = 2, 5.0
HMI = "hmi"

Observer = Callable[[float, Sequence[Section], Shown], None]
"""Called after each cycle of a batch, with the wall time of its sample."""

log = structlog.get_logger()


class Agent:
    def __init__(
        self, config: Config, clock: Clock, *, dry_run: bool = False, observers: Sequence[Observer] = ()
    ) -> None:
        self._clock = clock
        self.dry_run = dry_run
        self.observers = list(observers)
        self.transition_observers: list[Callable[[Transition], None]] = []
        self.keeper: Keeper | None = None
        self.recent: tuple[Transition, ...] = ()  # newest first
        self.reload_observers: list[Callable[[], None]] = []
        self.reload_failed = False
        self.certificate_expiry: dict[str, float] = {}
        self._notify = Observers()
        self._running: dict[Link, asyncio.Task[None]] = {}
        self._buttons: dict[str, Buttons] = {}
        self._plan = functools.lru_cache(maxsize=64)(SharedRead)
        self._cycles: dict[SectionGroup, asyncio.Task[None]] = {}
        self._refreshed: dict[SectionGroup, float] = {}
        self._ended: dict[SectionGroup, float] = {}
        self._late_at: dict[tuple[SectionGroup, str], float] = {}
        self._adopt(wire(config, dry_run=dry_run))

    async def run(self) -> None:
        """Runs until cancelled, then marks every section `no-data` and closes the connections."""
        self._ended = dict.fromkeys(self.batches, self._clock.now())
        self._connect()
        try:
            await self._keep_schedule()
        finally:
            try:
                await self._sign_off()
            finally:
                for task in self._running.values():
                    task.cancel()
                await asyncio.gather(*self._running.values(), return_exceptions=True)

    async def rewire(self, wiring: Assembly) -> None:
        """Swaps a running agent's batches and links between cycles. If this raises, nothing has changed."""
        retired = set(self.batches).difference(wiring.batches)
        while busy := [cycle for batch, cycle in self._cycles.items() if batch in retired and not cycle.done()]:
            await asyncio.wait(busy)
        for batch in set(wiring.batches).difference(self.batches):
            hand_over(self._rows, batch, wiring)
        for name, link in wiring.links.items():
            link.keep_only({point.address for point in wiring.still_written if point.endpoint == name})
        for name, link in self.links.items():
            if wiring.links.get(name) is not link:
                self._running[link].cancel()
                self.certificate_expiry = {key: at for key, at in self.certificate_expiry.items() if key != name}
        self._buttons = {
            name: buttons
            for name, buttons in self._buttons.items()
            if wiring.links.get(name) is self.links[name] and wiring.commands.get(name) == self.wiring.commands[name]
        }
        self._adopt(wiring)
        self._connect()
        self._notify(self.reload_observers)

    def stalled(self) -> bool:
        """Each batch is held to its own period, so a fast one cannot vouch for a slow one."""
        now = self._clock.now()
        return any(now - at > STALL_PERIODS * batch.period_s + STALL_GRACE_S for batch, at in self._ended.items())

    def _adopt(self, wiring: Assembly) -> None:
        """Other threads read these, so each is replaced whole."""
        self.wiring, self.batches, self.links = wiring, wiring.batches, wiring.links
        self.certificate_expiry = {**self.certificate_expiry, **wiring.certificate_expiry}
        self._rows = {each.name: (batch, row) for batch in self.batches for row, each in enumerate(batch.sections)}
        for name in wiring.commands.keys() - self._buttons.keys():
            self._buttons[name] = Buttons(self.links[name], wiring.commands[name], self._obey)
        self._cycles = {batch: cycle for batch, cycle in self._cycles.items() if batch in self.batches}
        self._refreshed = {batch: self._refreshed.get(batch, -math.inf) for batch in self.batches}
        self._ended = {batch: self._ended.get(batch, self._clock.now()) for batch in self.batches}
        self._late_at = {key: at for key, at in self._late_at.items() if key[0] in self.batches}
        self._plan.cache_clear()

    def _connect(self) -> None:
        self._running = {link: task for link, task in self._running.items() if not task.done()}
        for link in self.links.values():
            if link not in self._running:
                self._running[link] = asyncio.create_task(link.run())

    async def settled(self) -> None:
        """Returns when the cycles under way are done and their writes sent."""
        for cycle in list(self._cycles.values()):
            await asyncio.shield(cycle)
        for link in self.links.values():
            await link.settled()

    def acknowledge(self, section: str, subject: str | None, by: str) -> bool:
        """None stands for all of the section's alarms. False if none awaited it. Call it on the agent's own loop."""
        if section not in self._rows:
            return False
        batch, row = self._rows[section]
        done = batch.lifecycle(row).acknowledge(self._moment(), subject, by)
        self._show_command(batch, row)
        return done

    def _obey(self, section: str, command: str, level: bool) -> None:
        if section not in self._rows or command not in self.wiring.config.sections[section].commands:
            return  # read before a reload
        batch, row = self._rows[section]
        if command == "acknowledge":
            self.acknowledge(section, None, HMI)
        elif command == "shelve":
            batch.lifecycle(row).shelve(self._moment(), batch.sections[row].shelve_s, HMI)
            self._show_command(batch, row)
        else:
            batch.held[row] = level

    def _moment(self) -> Moment:
        return Moment(self._clock.now(), self._clock.wall())

    def _show_command(self, batch: SectionGroup, row: int) -> None:
        batch.publish({row})
        self._write(batch, batch.outputs.of(batch, [row]))
        self._announce(batch)

    def _announce(self, batch: SectionGroup) -> None:
        if transitions := batch.take_transitions():
            self.recent = (*reversed(transitions), *self.recent)[:RECENT]
            for transition in transitions:
                self._notify(self.transition_observers, transition)

    async def _keep_schedule(self) -> None:
        schedule = Schedule((), self._clock.now())
        async with asyncio.TaskGroup() as cycles:
            while True:
                now = self._clock.now()
                schedule.keep({POLL_S, *(batch.period_s for batch in self.batches)}, now)
                self._start_cycles(schedule.take(now), cycles)
                await self._clock.sleep_until(schedule.next_moment())

    def _start_cycles(self, missed: Mapping[float, int], cycles: asyncio.TaskGroup) -> None:
        due = tuple(batch for batch in self.batches if batch.period_s in missed)
        plan = self._plan(due)
        answers = {endpoint: self.links[endpoint].read(tags) for endpoint, tags in plan.lists.items()}
        if POLL_S in missed:
            for buttons in self._buttons.values():
                buttons.poll()
        now, wall = self._clock.now(), self._clock.wall()
        for batch in due:
            busy = batch in self._cycles and not self._cycles[batch].done()
            batch.skip(missed[batch.period_s] + busy)
            if not busy:
                self._cycles[batch] = cycles.create_task(self._cycle(batch, plan.routes[batch], answers, now, wall))

    async def _cycle(
        self,
        batch: SectionGroup,
        routes: Mapping[str, Placement],
        answers: Mapping[str, asyncio.Future[Array]],
        now: float,
        wall: float,
    ) -> None:
        began = time.perf_counter()
        await self._wait([answers[endpoint] for endpoint in routes], now + READ_SHARE * batch.period_s)
        values = np.full(len(batch.sources), np.nan)
        late = []
        for endpoint, route in routes.items():
            if answers[endpoint].done():
                values[route.target] = answers[endpoint].result()[route.source]
            else:
                late.append(endpoint)
        # An endpoint that hovers at the deadline is late every other cycle, and is reported once.
        calm_s = max(CALM_S, 3 * batch.period_s)
        if newly := [name for name in late if now - self._late_at.get((batch, name), -math.inf) > calm_s]:
            log.warning("no answer in time for the cycle", endpoints=newly, period_s=batch.period_s)
        self._late_at.update({(batch, name): now for name in late})

        if batch.aside:
            deadline = now + VERDICT_SHARE * batch.period_s
            shown = await batch.step_aside(values, Moment(now, wall), lambda answer: self._wait([answer], deadline))
        else:
            shown = batch.step(values, Moment(now, wall))
        try:
            if self.keeper:
                self._announce(batch)
                await self.keeper.secure(batch)
        finally:  # a stop that comes while the disk is busy must not lose the verdict
            self._publish(batch, shown, Moment(now, wall), began)

    def _publish(self, batch: SectionGroup, shown: Shown, at: Moment, began: float) -> None:
        now, wall = at.now, at.wall
        refresh = now - self._refreshed[batch] >= REFRESH_S
        if refresh:
            self._refreshed[batch] = now
        self._write(batch, batch.outputs.after(batch, everything=refresh), refresh=refresh)
        batch.cycles_s += time.perf_counter() - began
        self._ended[batch] = self._clock.now()
        self._announce(batch)
        self._notify(self.observers, wall, batch.sections, shown)

    async def _wait(self, answers: Iterable[asyncio.Future[Any]], deadline: float) -> None:
        timer = asyncio.create_task(self._clock.sleep_until(deadline))
        try:
            for answer in answers:
                if not answer.done():
                    either: list[asyncio.Future[Any]] = [answer, timer]
                    await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            timer.cancel()

    def _write(self, batch: SectionGroup, values: Iterable[tuple[Point, Value]], *, refresh: bool = False) -> None:
        """The only way to an endpoint's `write`. An empty list still retries what was refused."""
        if self.dry_run:
            return
        items: dict[str, list[tuple[Address, Value]]] = {endpoint: [] for endpoint in batch.outputs.endpoints}
        for point, value in values:
            items[point.endpoint].append((point.address, value))
        for endpoint, link_items in items.items():
            self.links[endpoint].write(link_items, refresh=refresh)

    async def _sign_off(self) -> None:
        for batch in self.batches:
            self._write(batch, batch.outputs.on_exit(batch))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(LAST_WRITE_S):
                for link in self.links.values():
                    await link.settled()
