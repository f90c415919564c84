"""Starts each group's cycles on time, passes the operator's commands on, and takes up reloads."""

import asyncio
import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from agent.config.schema import Config, Section
from agent.methods.table import METHODS
from agent.runtime.alarm.delays import Shown
from agent.runtime.alarm.lifecycle import AGENT, Alarm, Entry, Moment, Remark, endings
from agent.runtime.cycle.assembly import Assembly, assemble
from agent.runtime.cycle.clock import Clock
from agent.runtime.cycle.group_cycle import GroupCycle, Surroundings
from agent.runtime.cycle.handover import hand_over
from agent.runtime.cycle.observers import Observers
from agent.runtime.cycle.schedule import Schedule
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.cycle.shared_read import SharedRead
from agent.runtime.cycle.writer import Writer
from agent.runtime.diagnose.worker import Worker
from agent.runtime.link.link import Link
from agent.runtime.read.commands import POLL_S, Buttons
from agent.runtime.save.keeper import Keeper

HANDOVER_S = 5.0  # how long a reload waits for verdicts under way; a section that takes longer warms up afresh
LAST_VERDICT_S = 1.0  # likewise at a stop
RECENT = 200  # journal entries
HMI = "hmi"

Observer = Callable[[float, Sequence[Section], Shown], None]
"""Called after each cycle of a group, with the wall time of its sample."""


class Agent:
    """Runs every section of a config, each at its own period."""

    def __init__(
        self, config: Config, clock: Clock, *, dry_run: bool = False, observers: Sequence[Observer] = ()
    ) -> None:
        self._clock = clock
        self.dry_run = dry_run
        self.observers = list(observers)
        self.entry_observers: list[Callable[[Entry], None]] = []
        self.reload_observers: list[Callable[[], None]] = []
        self.on_relearn: Callable[[str], None] = lambda section: None  # when the HMI asks for it
        self.notify = Observers()
        self.keeper: Keeper | None = None
        self.recent: tuple[Entry, ...] = ()  # newest first
        self.reload_failed = False
        self.certificate_expiry: dict[str, float] = {}
        self.gauges: dict[str, Callable[[], float]] = {}  # metrics of the parts around the agent, by name
        self._writer = Writer(dry_run=dry_run)
        self._worker = Worker()
        self._around = Surroundings(clock, self._writer, self._secure, self._report)
        self._running: dict[Link, asyncio.Task[None]] = {}
        self._buttons: dict[str, Buttons] = {}
        self._plan = functools.lru_cache(maxsize=64)(SharedRead)
        self._cycles: dict[SectionGroup, GroupCycle] = {}
        self._adopt(assemble(config, dry_run=dry_run))

    def keeping(self, state_dir: Path) -> Keeper:
        """Enter the result before `run`: it restores the saved state, and saves until it is left."""
        self.keeper = Keeper(lambda: self.groups, state_dir, self._clock)
        self.entry_observers.append(self.keeper.note)
        return self.keeper

    async def run(self) -> None:
        """Runs until cancelled, then marks every section `no-data` and closes the connections."""
        self._cycles = {group: self._new_cycle(group) for group in self.groups}
        self._connect()
        try:
            await self._keep_schedule()
        finally:
            try:
                await _cancel(task for cycle in self._cycles.values() for task in cycle.tasks)
                timeouts = [self.assembly.config.endpoints[name].settings.timeout for name in self.links]
                await self._writer.sign_off(2 * max(timeouts, default=0.0))
                if turns := [asyncio.wrap_future(group.turn) for group in self.groups if group.diagnosing]:
                    await asyncio.wait(turns, timeout=LAST_VERDICT_S)
            finally:
                await _cancel(self._running.values())

    async def reassemble(self, assembly: Assembly) -> None:
        """Swaps a running agent's groups and links between cycles. If this raises, nothing has changed."""
        retired = [cycle for group, cycle in self._cycles.items() if group not in assembly.groups]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(HANDOVER_S):
                while busy := [task for cycle in retired for task in cycle.tasks]:
                    await asyncio.wait(busy)
        now = self._moment()
        added = [group for group in assembly.groups if group not in self.groups]
        for group in added:
            hand_over(self._rows, group, assembly, now)
        entries = [entry for group in (*self.groups, *added) for entry in group.take_entries()]
        for name in self._rows.keys() - assembly.config.sections.keys():
            group, row = self._rows[name]
            entries += endings(name, group.save_alarms(row), now)
        for task in [task for cycle in retired for task in cycle.tasks]:
            task.cancel()
        self._retire_links(assembly)
        self._adopt(assembly)
        self._cycles = {group: self._cycles.get(group) or self._new_cycle(group) for group in self.groups}
        self._connect()
        self.notify(self.reload_observers)
        self._announce(entries)

    def stalled(self) -> bool:
        """Each group is held to its own period, so a fast one cannot vouch for a slow one."""
        now = self._clock.now()
        return any(cycle.stalled(now) for cycle in self._cycles.values())

    async def settled(self) -> None:
        """Returns when the cycles under way are done and their writes sent."""
        while True:
            if busy := [task for cycle in self._cycles.values() for task in cycle.tasks]:
                await asyncio.wait(busy)
            elif link := next((link for link in self.links.values() if not link.idle), None):
                await link.settled()
            else:
                return

    def acknowledge(self, section: str, subject: str | None, by: str) -> bool:
        """Whether any alarm was acknowledged. A `subject` of None means all. Call it on the agent's own loop."""
        if section not in self._rows:
            return False
        group, row = self._rows[section]
        done = group.lifecycle(row).acknowledge(self._moment(), subject, by)
        self._show_command(group, row)
        return done

    def alarms_of(self, section: str) -> tuple[Alarm, ...]:
        group, row = self._rows[section]
        return group.alarms.get(row, ())

    def remark(self, section: str, event: str, message: str, by: str = AGENT) -> None:
        """Puts an entry about a whole section in the journal."""
        self._announce([Remark(self._clock.wall(), section, event, message, by)])

    def _retire_links(self, assembly: Assembly) -> None:
        read = {*assembly.config.tags, *(name for each in self._buttons.values() for name in each.names)}
        for name, commands in self.assembly.commands.items():
            if assembly.links.get(name) is not self.links[name] or assembly.commands.get(name) != commands:
                read.difference_update(self._buttons.pop(name).names)
        for name, link in self.links.items():
            link.keep_only({point.address for point in assembly.still_written if point.endpoint == name}, read)
            if assembly.links.get(name) is not link:
                self._running[link].cancel()
                self.certificate_expiry = {key: at for key, at in self.certificate_expiry.items() if key != name}

    def _adopt(self, assembly: Assembly) -> None:
        """Other threads read these, so each is replaced whole."""
        self.assembly, self.groups, self.links = assembly, assembly.groups, assembly.links
        self.certificate_expiry = {**self.certificate_expiry, **assembly.certificate_expiry}
        self._rows = {each.name: (group, row) for group in self.groups for row, each in enumerate(group.sections)}
        for name in assembly.commands.keys() - self._buttons.keys():
            self._buttons[name] = Buttons(self.links[name], assembly.commands[name], self._obey)
        for link in self.links.values():
            link.guard = None if self.dry_run else assembly.config.guard
        self._writer.follow(self.groups, self.links)
        self._plan.cache_clear()

    def _new_cycle(self, group: SectionGroup) -> GroupCycle:
        return GroupCycle(group, Worker() if METHODS[group.sections[0].method].slow else self._worker, self._around)

    def _connect(self) -> None:
        self._running = {link: task for link, task in self._running.items() if not task.done()}
        for link in self.links.values():
            if link not in self._running:
                self._running[link] = asyncio.create_task(link.run())

    async def _keep_schedule(self) -> None:
        schedule = Schedule((), self._clock.now())
        while True:
            now = self._clock.now()
            schedule.keep({POLL_S, *(group.period_s for group in self.groups)}, now)
            self._start_cycles(schedule.take(now))
            await self._clock.sleep_until(schedule.next_moment())

    def _start_cycles(self, missed: Mapping[float, int]) -> None:
        """`missed` has each period that is due, with the number of its ticks that were skipped."""
        due = tuple(group for group in self.groups if group.period_s in missed)
        plan = self._plan(due)
        links = self.links
        at = self._moment()
        answers = {endpoint: links[endpoint].read(tags) for endpoint, tags in plan.lists.items()}
        for group in due:
            group.overruns += missed[group.period_s]
            self._cycles[group].start(plan.routes[group], answers, at, lambda name: links[name].connecting)
        if POLL_S in missed:
            for buttons in self._buttons.values():
                buttons.poll()
            self.notify.retry(self.reload_observers)

    async def _secure(self, group: SectionGroup) -> None:
        self._announce(group.take_entries())
        if self.keeper:
            with self.notify.contained(self.keeper):
                await self.keeper.secure(group)

    def _report(self, group: SectionGroup) -> None:
        self.notify(self.observers, group.wall, group.sections, group.shown)

    def _obey(self, section: str, command: str, level: bool) -> None:
        if section not in self._rows or command not in self.assembly.config.sections[section].commands:
            return  # read before a reload
        group, row = self._rows[section]
        try:
            if command == "acknowledge":
                self.acknowledge(section, None, HMI)
            elif command == "shelve":
                group.lifecycle(row).shelve(self._moment(), group.sections[row].shelve_s, HMI)
                self._show_command(group, row)
            elif command == "relearn":
                self.on_relearn(section)
            else:
                group.held[row] = level
        except Exception as error:
            group.fail(row, error)

    def _moment(self) -> Moment:
        return Moment(self._clock.now(), self._clock.wall())

    def _show_command(self, group: SectionGroup, row: int) -> None:
        group.publish({row})
        self._writer.after_command(group, row)
        self._announce(group.take_entries())

    def _announce(self, entries: Sequence[Entry]) -> None:
        if entries:
            self.recent = (*reversed(entries), *self.recent)[:RECENT]
        for entry in entries:
            self.notify(self.entry_observers, entry)


async def _cancel(tasks: Iterable[asyncio.Task[None]]) -> None:
    tasks = list(tasks)
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
