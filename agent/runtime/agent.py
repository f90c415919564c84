"""Wires the monitor to its clock, links, store and outputs."""

import asyncio
import contextlib
import functools
from collections.abc import Callable, Collection, Coroutine, Iterable, Mapping
from typing import Any

import structlog

from agent.config.schema import Config
from agent.methods.table import METHODS
from agent.monitor.commands import Command
from agent.monitor.events import Changes, Event
from agent.monitor.findings import Finding
from agent.monitor.group import GroupMonitor
from agent.monitor.handover import Carried
from agent.monitor.site import Monitor, commands_for
from agent.monitor.snapshot import Group, GroupSnapshot
from agent.runtime.clock import Clock
from agent.runtime.cycle.assembly import Assembly, assemble
from agent.runtime.cycle.group_cycle import GroupCycle
from agent.runtime.cycle.schedule import Schedule
from agent.runtime.cycle.shared_read import SharedRead
from agent.runtime.feed import AgentStatus, CycleStatus, Feed
from agent.runtime.inputs.buttons import POLL_S, Buttons
from agent.runtime.inputs.clock_steps import ClockSteps
from agent.runtime.inputs.commands import AgentCommand, EnterFinding
from agent.runtime.link.link import Link
from agent.runtime.outputs.writer import Writer, write_once
from agent.runtime.store.findings_reader import FindingsReader
from agent.runtime.store.journal_file import event_of, read_journal
from agent.runtime.store.saving import StateSaver
from agent.runtime.worker import Worker

HANDOVER_S = 5.0  # how long a reload waits for verdicts under way; a section that takes longer warms up afresh
LAST_VERDICT_S = 1.0  # likewise at a stop

log = structlog.get_logger()


class Agent:
    """Runs every section of a config, each at its own period. It holds the state folder until it is closed.

    Inputs call `submit`, and outputs read `feed`.
    """

    def __init__(self, config: Config, clock: Clock, *, dry_run: bool = False) -> None:
        self.dry_run = dry_run
        self.handlers: dict[type, Callable[[Any], Coroutine[Any, Any, bool]]] = {}  # for commands not the monitor's
        self._clock = clock
        self._writer = Writer(dry_run=dry_run)
        self._worker = Worker("diagnosis")
        self._running: dict[Link, asyncio.Task[None]] = {}
        self._handling: set[asyncio.Task[bool]] = set()
        self._buttons: dict[str, Buttons] = {}
        self._clock_steps = ClockSteps(clock.moment(), self.submit)
        self._plan = functools.lru_cache(maxsize=64)(SharedRead)
        assembly = assemble(config, dry_run=dry_run)
        self._monitor = Monitor(assembly.groups)
        self._adopt(assembly, {each.group: self._new_cycle(each) for each in assembly.groups})
        self._findings = FindingsReader(config.finding_folders, self._apply)
        self.handlers[EnterFinding] = self._enter
        self._saver = StateSaver(self._monitor, folder := config.state_dir, clock, self._findings.known)
        self._journal = self._saver.journal
        self.feed = Feed(
            self._monitor.snapshot(), self._status, lambda at: map(event_of, read_journal(folder, after=at))
        )
        self.feed.cursor = self._saver.started_at
        self.feed.gauges |= {"state_unsaved": lambda: self._journal.failing, "reload_failed": lambda: False}
        self.feed.gauges["clock_steps_total"] = lambda: self._clock_steps.count
        self.feed.gauges["findings_unread"] = lambda: bool(self._findings.troubles)

    def close(self) -> None:
        """Saves all that can be saved, and lets go of the state folder."""
        try:
            free = (each.monitor for each in self._cycles.values() if not each.filters_lent)
            self._saver.save_last(self._monitor.take_changes(), (each for each in free if each.snapshot.samples))
        finally:
            self._journal.close()

    async def run(self) -> None:
        """Runs until cancelled, then marks every section `no-data` and closes the connections."""
        self._connect()
        try:
            await self._keep_schedule()
        finally:
            try:
                self._findings.close()
                await _cancel([*self._handling, *_tasks(self._cycles.values())])
                timeouts = [self.assembly.config.endpoints[name].settings.timeout for name in self.links]
                await self._writer.sign_off(self.feed.snapshot, 2 * max(timeouts, default=0.0))
                if turns := [each.turn for each in self._cycles.values() if each.turn]:
                    await asyncio.wait(turns, timeout=LAST_VERDICT_S)
            finally:
                await _cancel(self._running.values())

    def submit(self, command: AgentCommand) -> asyncio.Future[bool]:
        """Call it on the agent's own loop. The result is ready when the change has been stored and shown."""
        if handler := self.handlers.get(type(command)):
            self._handling.add(task := asyncio.create_task(handler(command)))
            task.add_done_callback(self._handling.discard)
            return task
        assert isinstance(command, Command), f"nothing handles {command}"
        self._route(command, answer := asyncio.get_running_loop().create_future())
        return answer

    async def reassemble(self, assembly: Assembly, relearned: Collection[str] = ()) -> None:
        """Swaps a running agent's groups and links between cycles. If this raises, nothing has changed."""
        retired = [cycle for cycle in self._cycles.values() if cycle.monitor not in assembly.groups]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(HANDOVER_S):
                while busy := _tasks(retired):
                    await asyncio.wait(busy)
        lent = {each.name for cycle in retired if cycle.filters_lent for each in cycle.monitor.group.sections}
        cycles = {each.group: self._cycles.get(each.group) or self._successor(each) for each in assembly.groups}
        self._monitor.regroup(
            assembly.groups, Carried(assembly.same_filter - lent, {*relearned} - lent), self._clock.moment()
        )
        added = [each for each in assembly.groups if each.group not in self._cycles]
        self._saver.restore_returned()
        for finding in commands_for(self._findings.known, added):  # before they run, so that none acts out of its time
            self._monitor.submit(finding, self._clock.moment())
        for task in _tasks(retired):
            task.cancel()
        parting = self._retire_links(assembly)
        self._adopt(assembly, cycles)
        self._connect()
        self._saver.forget_retired()
        self._saver.save(Changes().take(self._monitor.changes, *(each.changes for each in added)))
        self.feed.regroup(self._monitor.snapshot())
        for command, answer in [each for cycle in retired for each in cycle.commands]:
            self._route(command, answer)
        if parting:
            await asyncio.wait(parting)

    def stalled(self) -> bool:
        """Each group is held to its own period, so a fast one cannot vouch for a slow one."""
        return any(cycle.stalled(self._clock.now()) for cycle in self._cycles.values())

    async def settled(self) -> None:
        """Returns when the cycles under way are done and their writes sent."""
        while True:
            if busy := _tasks(self._cycles.values()):
                await asyncio.wait(busy)
            elif link := next((link for link in self.links.values() if not link.idle), None):
                await link.settled()
            else:
                return

    def _status(self) -> AgentStatus:
        cycles = {
            group: CycleStatus(cycle.busy_s, cycle.overruns, cycle.delay_s, self._writer.unwritten(group))
            for group, cycle in self._cycles.items()
        }
        links = {name: link.status() for name, link in self.links.items()}
        expiry, page = self.assembly.certificate_expiry, self.assembly.config.public_url
        return AgentStatus(self._clock.wall(), self.stalled(), cycles, links, expiry, page)

    def _apply(self, findings: Iterable[Finding]) -> None:
        for command in commands_for(findings, self._monitor.groups):
            self.submit(command)

    async def _enter(self, command: EnterFinding) -> bool:
        if added := await self._findings.enter(command.finding):
            await asyncio.gather(*map(self.submit, commands_for([command.finding], self._monitor.groups)))
        return added

    def _route(self, command: Command, answer: asyncio.Future[bool]) -> None:
        if place := self._monitor.places.get(command.section):
            self._cycles[place[0]].submit(command, answer)
        else:
            answer.set_result(self._monitor.submit(command, self._clock.moment()))
            self._saver.save(Changes().take(self._monitor.changes))

    async def _announce(self, cycle: GroupCycle, snapshots: list[GroupSnapshot]) -> None:
        """Stores a group's changes, and only then lets them be heard and seen."""
        group = cycle.monitor
        try:
            with self.feed.contained(self._saver):
                await self._saver.commit(group, filters_free=not cycle.turn)
        finally:  # a stop that comes while the disk is busy must not lose the verdict
            if group.group in self._cycles:
                self._hear()
                with self.feed.contained(self._writer):  # if this fails, the heartbeat stops
                    for row, error in self._writer.write(group.snapshot, self._clock.now(), cycled=bool(snapshots)):
                        group.fail([row], error, self._clock.moment())
                for snapshot in (*snapshots[:-1], group.snapshot):
                    self.feed.publish(snapshot)

    def _hear(self) -> None:
        while self._journal.news:
            news = self._journal.news.popleft()
            self.feed.announce(news) if isinstance(news, Event) else self.submit(news)

    def _retire_links(self, assembly: Assembly) -> list[asyncio.Task[None]]:
        """Gives the tasks that tell abandoned addresses that nothing watches them."""
        last, parting = self._writer.let_go(self.feed.snapshot, assembly.abandoned), []
        for name, wired in self.assembly.buttons.items():
            if assembly.links.get(name) is not self.links[name] or assembly.buttons.get(name) != wired:
                self._buttons.pop(name).close()
        read = {*assembly.config.tags, *(name for each in self._buttons.values() for name in each.names)}
        for name, link in self.links.items():
            link.keep_only({point.address for point in assembly.still_written if point.endpoint == name}, read)
            ending = None if assembly.links.get(name) is link else self._running[link]
            if name in last:
                timeout_s = self.assembly.config.endpoints[name].settings.timeout
                parting.append(asyncio.create_task(write_once(link, last[name], timeout_s, ending)))
            elif ending:
                ending.cancel()
        return parting

    def _adopt(self, assembly: Assembly, cycles: Mapping[Group, GroupCycle]) -> None:
        """Other threads read these, so each is replaced whole."""
        self.assembly, self.links, self._cycles = assembly, assembly.links, cycles
        for name in assembly.buttons.keys() - self._buttons.keys():
            self._buttons[name] = Buttons(self.links[name], assembly.buttons[name], self.submit)
        for link in self.links.values():
            link.guard = None if self.dry_run else assembly.config.guard
        for section in assembly.config.sections.values():
            if section.trouble:
                log.error(
                    "section is out" if section.is_out else "section runs without its model",
                    section=section.name,
                    reason=section.trouble.message,
                )
        for section in {(each.model_path, each.method): each for each in assembly.config.sections.values()}.values():
            if warning := section.ignored_edits:
                log.warning("model is out of date", reason=warning)
        self._writer.follow(assembly.written, self.links)
        self._plan.cache_clear()

    def _new_cycle(self, group: GroupMonitor) -> GroupCycle:
        worker = Worker("diagnosis") if METHODS[group.group.sections[0].method].slow else self._worker
        return GroupCycle(group, worker, self._clock, self._monitor.submit, self._announce)

    def _successor(self, group: GroupMonitor) -> GroupCycle:
        """No counter runs backwards for a section that was in another group."""
        cycle, places = self._new_cycle(group), self._monitor.places
        for old in {self._cycles[places[each.name][0]] for each in group.group.sections if each.name in places}:
            cycle.busy_s, cycle.overruns = max(cycle.busy_s, old.busy_s), max(cycle.overruns, old.overruns)
        return cycle

    def _connect(self) -> None:
        self._running = {link: task for link, task in self._running.items() if not task.done()}
        for link in self.links.values():
            if link not in self._running:
                self._running[link] = asyncio.create_task(link.run())

    async def _keep_schedule(self) -> None:
        schedule = Schedule((), self._clock.now())
        while True:
            now = self._clock.now()
            schedule.keep({POLL_S, *(group.period_s for group in self._cycles)}, now)
            self._start_cycles(schedule.take(now))
            await self._clock.sleep_until(schedule.next_moment())

    def _start_cycles(self, missed: Mapping[float, int]) -> None:
        """`missed` has each period that is due, with the number of its ticks that were skipped."""
        due = tuple(group for group in self._cycles if group.period_s in missed)
        plan, links, at = self._plan(due), self.links, self._clock.moment()
        answers = {endpoint: links[endpoint].read(tags) for endpoint, tags in plan.lists.items()}
        for group in due:
            self._cycles[group].overruns += missed[group.period_s]
            self._cycles[group].start(plan.routes[group], answers, at, lambda name: links[name].connecting)
        if POLL_S in missed:
            self._hear()
            self._journal.poll()
            self._findings.poll()
            self._clock_steps.poll(at)
            for buttons in self._buttons.values():
                buttons.poll()


def _tasks(cycles: Iterable[GroupCycle]) -> list[asyncio.Task[None]]:
    return [task for cycle in cycles for task in cycle.tasks]


async def _cancel(tasks: Iterable[asyncio.Task[Any]]) -> None:
    tasks = list(tasks)
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
