"""Decides what is saved when, and how saved state is taken up again. The wall clock has no say in either."""

import asyncio
import functools
import threading
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

import structlog

from agent.config.model_file import fingerprint
from agent.config.schema import Section
from agent.diagnosis.interface import Design
from agent.runtime.alarm.delays import flagged
from agent.runtime.alarm.lifecycle import Transition
from agent.runtime.cycle.clock import Clock
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.save.journal import Journal
from agent.runtime.save.packing import pack, unpack

QUIET_EVERY_S, ALARMED_EVERY_S = 900.0, 30.0
SAVES_PER_CYCLE = 5  # routine ones; a change of alarm is never put off
COMMIT_WAIT_S = 0.5  # the longest that a flag waits for the disk
SHORT_GAP = 3  # samples; after more, a restored filter is too far behind the plant

log = structlog.get_logger()


def boot_id() -> str:
    """Monotonic times compare only within one boot."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii")
    except OSError:
        return uuid.uuid4().hex


class Keeper:
    """Enter it before the agent runs. It locks `state_dir`, restores, and saves until it is left."""

    def __init__(self, groups: Callable[[], Sequence[SectionGroup]], state_dir: Path, clock: Clock) -> None:
        self._groups, self._state_dir, self._clock, self._boot = groups, state_dir, clock, boot_id()
        self._followed: list[SectionGroup] = []
        self._rows: dict[str, tuple[SectionGroup, int]] = {}
        self._fingerprints: dict[tuple[int, float], tuple[Design, str]] = {}
        self._marks: dict[SectionGroup, dict[int, tuple[str, ...]]] = {}  # the flags, as last saved
        self._routine: dict[str, None] = {}  # names, in the order of their turn
        self._transitions: list[Transition] = []
        self._quiet_at = self._alarmed_at = clock.now()

    def __enter__(self) -> Self:
        self._journal = Journal(self._state_dir)
        self._follow()
        for name, packed in self._journal.states():
            if name in self._rows:
                self._restore(name, packed)
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._follow()
            self._save({name for name, (group, _row) in self._rows.items() if group.shown})
        finally:
            self._journal.close()

    @property
    def failing(self) -> bool:
        return self._journal.failing

    async def secure(self, group: SectionGroup) -> None:
        """Call between a step and its writes, so that no flag goes up that a restart would not know of."""
        self._follow()
        findings = group.shown.findings if group.shown else {}
        marks, before = {row: flagged(each) for row, each in findings.items()}, self._marks.get(group, {})
        self._marks[group] = marks
        changed = {group.sections[row].name for row in {*marks, *before} if marks.get(row) != before.get(row)}
        if changed or self._transitions:
            stored = self._save(changed)
            if not self.failing:
                await asyncio.to_thread(stored.wait, COMMIT_WAIT_S)
        elif turn := self._take_turn():
            self._save(turn)

    def _take_turn(self) -> set[str]:
        now = self._clock.now()
        if now - self._quiet_at >= QUIET_EVERY_S:
            self._quiet_at = now
            self._routine |= dict.fromkeys(self._rows)
        if now - self._alarmed_at >= ALARMED_EVERY_S:
            self._alarmed_at = now
            alarmed = [group.sections[row].name for group in self._followed for row in group.alarmed]
            self._routine = dict.fromkeys([name for name in alarmed if name not in self._routine]) | self._routine
        turn = {name for name, _ in zip(self._routine, range(SAVES_PER_CYCLE), strict=False)}
        for name in turn:
            del self._routine[name]
        return turn

    def _follow(self) -> None:
        if self._followed != list(self._groups()):
            self._followed = list(self._groups())
            self._rows = {each.name: (b, row) for b in self._followed for row, each in enumerate(b.sections)}
            self._marks = {group: marks for group, marks in self._marks.items() if group in self._followed}
            self._fingerprints = {}

    def note(self, transition: Transition) -> None:
        """Takes a transition for the journal."""
        if not self._transitions:
            asyncio.get_running_loop().call_soon(self._save, set())  # an operator's command comes between cycles
        self._transitions.append(transition)

    def _save(self, names: set[str]) -> threading.Event:
        """The waiting transitions go in one transaction with the state that they led to."""
        self._follow()
        transitions, self._transitions = self._transitions, []
        states = {}
        for name in self._rows.keys() & names.union(each.alarm.section for each in transitions):
            group, row = self._rows[name]
            record = {"boot": self._boot, "now": self._clock.now(), "state": group.save(row)}
            states[name] = functools.partial(self._pack, group.sections[row], record)
        return self._journal.store(transitions, states)

    def _pack(self, section: Section, record: dict[str, object]) -> bytes:
        return pack(record | {"model": self._fingerprint(section)})

    def _fingerprint(self, section: Section) -> str:
        key, known = (id(section.design), section.period_s), self._fingerprints
        if key not in known:
            known[key] = (
                section.design,
                fingerprint(section.method, section.period_s, section.design),
            )  # holding the design keeps its id its own
        return known[key][1]

    def _restore(self, name: str, packed: bytes) -> None:
        group, row = self._rows[name]
        fresh = group.save(row)
        try:
            section = group.sections[row]
            record = unpack(packed, self._fingerprint(section), getattr(section.design, "released_as", ""))
            state, stopped_s = record["state"], self._clock.now() - record["now"]
            same_boot = record["boot"] == self._boot and stopped_s >= 0
            # Flags are not ours to lower on the word of a state that may be old.
            state["judged"] = bool(state["delays"]["standing"])
            short = same_boot and stopped_s <= SHORT_GAP * group.period_s
            short &= record["model"] == self._fingerprint(section)  # an upgraded design keeps only the faults
            group.restore(row, state, warm_up=not short, shift_s=0.0 if same_boot else stopped_s)
            group.note_gap()
        except Exception as error:  # no saved state may keep the agent from starting
            group.restore(row, fresh)
            self._journal.set_aside(name)
            log.warning("saved state set aside", section=name, reason=str(error))
