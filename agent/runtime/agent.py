"""The cycle: read, diagnose, raise alarms, write, tell the observers."""

import asyncio
import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from agent.config.schema import Config, Point, Section
from agent.diagnosis.interface import Array
from agent.runtime.alarm.delays import Shown
from agent.runtime.alarm.lifecycle import Moment, Transition
from agent.runtime.cycle.assembly import Assembly, assemble
from agent.runtime.cycle.clock import Clock
from agent.runtime.cycle.handover import hand_over
from agent.runtime.cycle.observers import Observers
from agent.runtime.cycle.schedule import Schedule
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.cycle.shared_read import Placement, SharedRead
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
"""Called after each cycle of a group, with the wall time of its sample."""

log = structlog.get_logger()


class Agent:
    """Runs every section of a config, each at its own period."""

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
        self._adopt(assemble(config, dry_run=dry_run))

    def keeping(self, state_dir: Path) -> Keeper:
        """Enter the result before `run`: it restores the saved state, and saves until it is left."""
        self.keeper = Keeper(lambda: self.groups, state_dir, self._clock)
        self.transition_observers.append(self.keeper.note)
        return self.keeper

    async def run(self) -> None:
        """Runs until cancelled, then marks every section `no-data` and closes the connections."""
        self._ended = dict.fromkeys(self.groups, self._clock.now())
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

    async def reassemble(self, assembly: Assembly) -> None:
        """Swaps a running agent's groups and links between cycles. If this raises, nothing has changed."""
        retired = set(self.groups).difference(assembly.groups)
        while busy := [cycle for group, cycle in self._cycles.items() if group in retired and not cycle.done()]:
            await asyncio.wait(busy)
        for group in set(assembly.groups).difference(self.groups):
            hand_over(self._rows, group, assembly)
        for name, link in assembly.links.items():
            link.keep_only({point.address for point in assembly.still_written if point.endpoint == name})
        for name, link in self.links.items():
            if assembly.links.get(name) is not link:
                self._running[link].cancel()
                self.certificate_expiry = {key: at for key, at in self.certificate_expiry.items() if key != name}
        for name, commands in self.assembly.commands.items():
            if assembly.links.get(name) is not self.links[name] or assembly.commands.get(name) != commands:
                del self._buttons[name]
        self._adopt(assembly)
        self._connect()
        self._notify(self.reload_observers)

    def stalled(self) -> bool:
        """Each group is held to its own period, so a fast one cannot vouch for a slow one."""
        now = self._clock.now()
        return any(now - at > STALL_PERIODS * group.period_s + STALL_GRACE_S for group, at in self._ended.items())

    def _adopt(self, assembly: Assembly) -> None:
        """Other threads read these, so each is replaced whole."""
        self.assembly, self.groups, self.links = assembly, assembly.groups, assembly.links
        self.certificate_expiry = {**self.certificate_expiry, **assembly.certificate_expiry}
        self._rows = {each.name: (group, row) for group in self.groups for row, each in enumerate(group.sections)}
        for name in assembly.commands.keys() - self._buttons.keys():
            self._buttons[name] = Buttons(self.links[name], assembly.commands[name], self._obey)
        self._cycles = {group: cycle for group, cycle in self._cycles.items() if group in self.groups}
        self._refreshed = {group: self._refreshed.get(group, -math.inf) for group in self.groups}
        self._ended = {group: self._ended.get(group, self._clock.now()) for group in self.groups}
        self._late_at = {key: at for key, at in self._late_at.items() if key[0] in self.groups}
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
        group, row = self._rows[section]
        done = group.lifecycle(row).acknowledge(self._moment(), subject, by)
        self._show_command(group, row)
        return done

    def _obey(self, section: str, command: str, level: bool) -> None:
        if section not in self._rows or command not in self.assembly.config.sections[section].commands:
            return  # read before a reload
        group, row = self._rows[section]
        if command == "acknowledge":
            self.acknowledge(section, None, HMI)
        elif command == "shelve":
            group.lifecycle(row).shelve(self._moment(), group.sections[row].shelve_s, HMI)
            self._show_command(group, row)
        else:
            group.held[row] = level

    def _moment(self) -> Moment:
        return Moment(self._clock.now(), self._clock.wall())

    def _show_command(self, group: SectionGroup, row: int) -> None:
        group.publish({row})
        self._write(group, group.outputs.of(group, [row]))
        self._announce(group)

    def _announce(self, group: SectionGroup) -> None:
        if transitions := group.take_transitions():
            self.recent = (*reversed(transitions), *self.recent)[:RECENT]
            for transition in transitions:
                self._notify(self.transition_observers, transition)

    async def _keep_schedule(self) -> None:
        schedule = Schedule((), self._clock.now())
        async with asyncio.TaskGroup() as cycles:
            while True:
                now = self._clock.now()
                schedule.keep({POLL_S, *(group.period_s for group in self.groups)}, now)
                self._start_cycles(schedule.take(now), cycles)
                await self._clock.sleep_until(schedule.next_moment())

    def _start_cycles(self, missed: Mapping[float, int], cycles: asyncio.TaskGroup) -> None:
        due = tuple(group for group in self.groups if group.period_s in missed)
        plan = self._plan(due)
        answers = {endpoint: self.links[endpoint].read(tags) for endpoint, tags in plan.lists.items()}
        if POLL_S in missed:
            for buttons in self._buttons.values():
                buttons.poll()
        now, wall = self._clock.now(), self._clock.wall()
        for group in due:
            busy = group in self._cycles and not self._cycles[group].done()
            group.skip(missed[group.period_s] + busy)
            if not busy:
                self._cycles[group] = cycles.create_task(self._cycle(group, plan.routes[group], answers, now, wall))

    async def _cycle(
        self,
        group: SectionGroup,
        routes: Mapping[str, Placement],
        answers: Mapping[str, asyncio.Future[Array]],
        now: float,
        wall: float,
    ) -> None:
        began = time.perf_counter()
        await self._wait([answers[endpoint] for endpoint in routes], now + READ_SHARE * group.period_s)
        values = np.full(len(group.sources), np.nan)
        late = []
        for endpoint, route in routes.items():
            if answers[endpoint].done():
                values[route.target] = answers[endpoint].result()[route.source]
            else:
                late.append(endpoint)
        # An endpoint that hovers at the deadline is late every other cycle, and is reported once.
        calm_s = max(CALM_S, 3 * group.period_s)
        if newly := [name for name in late if now - self._late_at.get((group, name), -math.inf) > calm_s]:
            log.warning("no answer in time for the cycle", endpoints=newly, period_s=group.period_s)
        self._late_at.update({(group, name): now for name in late})

        if group.slow:
            deadline = now + VERDICT_SHARE * group.period_s
            shown = await group.step_on_thread(values, Moment(now, wall), lambda answer: self._wait([answer], deadline))
        else:
            shown = group.step(values, Moment(now, wall))
        try:
            if self.keeper:
                self._announce(group)
                await self.keeper.secure(group)
        finally:  # a stop that comes while the disk is busy must not lose the verdict
            self._publish(group, shown, Moment(now, wall), began)

    def _publish(self, group: SectionGroup, shown: Shown, at: Moment, began: float) -> None:
        now, wall = at.now, at.wall
        refresh = now - self._refreshed[group] >= REFRESH_S
        if refresh:
            self._refreshed[group] = now
        self._write(group, group.outputs.after(group, group.alarmed, everything=refresh), refresh=refresh)
        group.cycles_s += time.perf_counter() - began
        self._ended[group] = self._clock.now()
        self._announce(group)
        self._notify(self.observers, wall, group.sections, shown)

    async def _wait(self, answers: Iterable[asyncio.Future[Any]], deadline: float) -> None:
        timer = asyncio.create_task(self._clock.sleep_until(deadline))
        try:
            for answer in answers:
                if not answer.done():
                    either: list[asyncio.Future[Any]] = [answer, timer]
                    await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            timer.cancel()

    def _write(self, group: SectionGroup, values: Iterable[tuple[Point, Value]], *, refresh: bool = False) -> None:
        """The only way to an endpoint's `write`. An empty list still retries what was refused."""
        if self.dry_run:
            return
        items: dict[str, list[tuple[Address, Value]]] = {endpoint: [] for endpoint in group.outputs.endpoints}
        for point, value in values:
            items[point.endpoint].append((point.address, value))
        for endpoint, link_items in items.items():
            self.links[endpoint].write(link_items, refresh=refresh)

    async def _sign_off(self) -> None:
        for group in self.groups:
            self._write(group, group.outputs.on_exit(group))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(LAST_WRITE_S):
                for link in self.links.values():
                    await link.settled()
