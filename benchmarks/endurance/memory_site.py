"""The real runtime on injected time, between devices in memory. It checks the agent's promises after every step.

One PLC gives the readings and takes the flags. A second takes the heartbeats and holds the operator's buttons.
"""

import asyncio
import contextlib
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import numpy as np

from agent.config.schema import Config, Section, Tag, Writes
from agent.config.wiring import Point
from agent.diagnosis.interface import State
from agent.monitor.snapshot import flagged
from agent.runtime.agent import Agent
from agent.runtime.cycle.assembly import assemble
from agent.runtime.link import link
from agent.runtime.outputs.hmi import section_tags
from agent.runtime.outputs.writer import Writer
from agent.runtime.store.journal_file import read_journal
from agent.runtime.store.saving import StateSaver
from agent.simulation.clock import SteppedClock
from benchmarks.endurance import mixer
from tests.peers.memory_plc import MODBUS, MemoryPlc

METHODS = ("kalman", "pca")  # each runs in a section named after it
BIAS = 3.0
CLEARS_WITHIN = 60  # watched samples after a repair
STALE_WITHIN = 2  # repeated samples
BUTTONS = {"acknowledge": 90, "shelve": 91, "suspend": 92}
HEALTH, FLAGS = 10, 20  # offsets from a section's first register


@dataclass(frozen=True)
class Variant:
    """What a reload may change."""

    without: str = ""  # a tag
    methods: tuple[str, ...] = METHODS
    off_delay: int = 5
    commands: bool = True


def point(endpoint, register):
    return Point(endpoint, MODBUS.address(table="holding", address=register, type="int16"))


class MemorySite:
    def __init__(self, folder, variant):
        self.folder = folder
        self.clock = SteppedClock(1.7e9)
        self.variant = variant
        self.plc, self.hmi = MemoryPlc("plc", self._check_write), MemoryPlc("hmi", self._check_write)
        self.agent = None
        self.faulty = None
        self.repeating = 0
        self.counts = Counter()
        self._sample = 2000
        self._misplaced = []
        self._sound_for = dict.fromkeys(METHODS, CLEARS_WITHIN)
        self._flags = dict.fromkeys(METHODS, ())
        self._alarms_before = {}
        self._configure()

    async def __aenter__(self):
        self._stack = contextlib.ExitStack()
        self._stack.enter_context(mock.patch.object(link, "backoff_s", lambda failures: 0.001))
        await self.start()
        return self

    async def __aexit__(self, *_):
        with self._stack:
            if self.agent:
                await self._end()

    async def tick(self):
        self._sample += 1
        if self.repeating:  # a PLC in STOP
            self.repeating += 1
        else:
            bias = BIAS * (np.array(mixer.TAGS) == self.faulty)
            self.plc.cells |= dict(enumerate(mixer.reading(self._sample) + bias))
        beats = dict(self.hmi.cells)
        await self.clock.advance_to(self.clock.now() + mixer.PERIOD_S)
        if self.agent:
            self._task = self._task or asyncio.create_task(self.agent.run())
            await asyncio.sleep(0)
            await self.agent.settled()
            self.counts["ticks"] += 1
            for group in self.agent.feed.snapshot.groups.values():
                self._check_flags(group)
                self._check_health(group, beats)
        assert not self._misplaced, "a write went outside `write`"

    def fail(self, tag):
        """Biases one tag, or repairs the fault if `tag` is None."""
        self.counts["faults"] += tag is not None
        self.faulty = tag
        self._flags = dict.fromkeys(METHODS, ())
        self._sound_for = dict.fromkeys(METHODS, 0)

    async def connect(self, *, up):
        self.counts["outages"] += not up
        self.plc.up = up
        while up and self._task and self.agent.links["plc"].up is False:  # noqa: ASYNC110
            await asyncio.sleep(0.001)

    async def press(self, button):
        self.counts["commands"] += 1
        register = BUTTONS[button]
        toggle, pulse = (1 - self.hmi.cells.get(register, 0),), (0, 1, 0)
        for level in toggle if button == "suspend" else pulse:
            self.hmi.cells[register] = level
            await self.tick()

    async def reload(self, variant):
        self.counts["reloads"] += 1
        self.variant = variant
        if self.agent and not self._task:
            await self.tick()
        if self.agent:
            self._alarms_before = self._alarms()
        before = self._writable
        self._configure()
        if self.agent:
            after, self._writable = self._writable, self._writable | before  # which are told that nothing watches
            await self.agent.reassemble(assemble(self.config, dry_run=False, before=self.agent.assembly))
            self._writable = after
            await self._check_alarms()

    async def start(self):
        self.agent = Agent(self.config, self.clock)
        self._task = None
        await self._check_alarms()

    async def stop(self):
        self.counts["stops"] += 1
        ran = bool(self._task)
        writable = self.plc.up and self.agent.links["plc"].up
        await self._end()
        for section in self.config.sections.values() if ran and writable else ():
            assert self.plc.cells[section.write.state.address.address] == State.NO_DATA, "a stop left its state"

    async def kill(self):
        """Nothing more is written or saved."""
        self.counts["kills"] += 1
        await self._flush()
        with mock.patch.object(Writer, "sign_off", mock.AsyncMock()), mock.patch.object(StateSaver, "save"):
            await self._end()

    async def _end(self):
        self._alarms_before = self._alarms()
        agent, self.agent = self.agent, None
        task, self._task = self._task, None
        if task:
            task.cancel()
            await asyncio.wait([task])
            assert task.cancelled()
        agent.close()

    def _configure(self):
        variant = self.variant
        sections = {}
        commands = {name: point("hmi", register) for name, register in BUTTONS.items()} if variant.commands else {}
        for method in variant.methods:
            model = mixer.model(method, variant.without)
            first = 100 * (1 + METHODS.index(method))
            health, flags = (
                {tag: point("plc", first + start + mixer.TAGS.index(tag)) for tag in model.roles.tags}
                for start in (HEALTH, FLAGS)
            )
            write = Writes(state=point("plc", first), heartbeat=point("hmi", first), health=health, flags=flags)
            section = Section(method, mixer.PERIOD_S, method, Path(), model, write=write, commands=commands)
            sections[method] = replace(section, off_delay=variant.off_delay, shelve_s=600.0)
        tags = {tag: Tag(tag, point("plc", register)) for register, tag in enumerate(mixer.TAGS)}
        endpoints = {"plc": self.plc.endpoint, "hmi": self.hmi.endpoint}
        self.config = Config(Path(), None, self.folder, endpoints, tags, sections)
        self._writable = {each for section in sections.values() for each in section.write.points().values()}
        for method in METHODS:
            if method not in variant.methods or self.faulty == variant.without:
                self._flags[method] = ()

    def _check_write(self, endpoint, address, value):
        if Point(endpoint, address) not in self._writable:
            self._misplaced.append((endpoint, address, value))

    def _check_flags(self, group):
        name = group.group.sections[0].name
        shown = group.shown
        flags = flagged(shown.diagnoses.get(0, ()))
        if self.faulty in self._flags[name]:
            assert self.faulty in flags, f"{name} dropped the flag of {self.faulty}"
        if self.faulty is None:
            self._sound_for[name] += shown.verdicts.state[0] in (State.OK, State.FAULT)
            assert not shown.diagnoses or self._sound_for[name] < CLEARS_WITHIN, f"{name} flags a sound plant: {flags}"
        self._flags[name] = flags

    def _check_health(self, group, beats):
        section = group.group.sections[0]
        state = group.shown.state[0]
        assert state != State.OK or (self.plc.up and self.repeating <= STALE_WITHIN), f"{section.name} is ok and blind"
        if self.hmi.cells.get(beat := section.write.heartbeat.address.address) != beats.get(beat):
            self.counts["heartbeats"] += 1
            tags = section_tags(group, 0)
            for key, each in section.write.points().items():
                if key != "heartbeat" and np.isfinite(tags[key]):
                    assert self.plc.cells.get(each.address.address) == tags[key], f"a beat vouches for a stale {key}"

    def _alarms(self):
        site = self.agent.feed.snapshot
        alarms = [alarm for name in site.places for alarm in site.alarms_of(name)]
        held = {
            (each.group.sections[0].name, "(held)"): True
            for each in self.agent.assembly.groups
            if each.pipeline.held[0]
        }
        return held | {(alarm.section, alarm.subject): (alarm.state, alarm.acknowledged) for alarm in alarms}

    async def _check_alarms(self):
        """Each alarm or hold from before a reload or a stop is unchanged, or has just ended with a journal entry."""
        now = self._alarms()
        if lost := {key for key, was in self._alarms_before.items() if now.get(key) != was}:
            await self._flush()
            entries = [row for row in read_journal(self.folder, None, 20) if row["time"] == self.clock.wall()]
            ended = {(row["section"], row["subject"]) for row in entries if row["event"] == "withdraw"}
            ended |= {(row["section"], "(held)") for row in entries if row["event"] == "resume"}
            assert lost <= ended, f"lost without an entry: {lost - ended}"
            self.counts["withdrawn"] += len(lost)

    async def _flush(self):
        await asyncio.sleep(0)
        await asyncio.wrap_future(self.agent._journal.poll())
