"""Sections that advance as one array from their readings to their alarms."""

import asyncio
import functools
from collections import defaultdict
from collections.abc import Awaitable, Callable, Hashable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from agent.config.schema import Config, Point, Section, Tag
from agent.diagnosis.interface import Array, State, Verdicts
from agent.methods.table import METHODS
from agent.runtime.alarm.delays import Shown
from agent.runtime.alarm.lifecycle import Alarm, Lifecycle, Moment, Transition
from agent.runtime.alarm.sentences import sentence
from agent.runtime.diagnose.containment import blind_verdicts
from agent.runtime.diagnose.readings_to_alarms import Pipeline
from agent.runtime.diagnose.slow_section import LONG_GAP
from agent.runtime.write.outputs import Outputs


class SectionGroup:
    """Sections with the same period, method, design shape, number of columns and endpoints; or one slow one."""

    def __init__(self, sections: Sequence[Section], tags: Mapping[str, Tag]) -> None:
        self.sections = tuple(sections)
        self.period_s = sections[0].period_s
        self.sources = [source for section in sections for source in _sources(section, tags)]
        self.outputs = Outputs(sections)
        self.shown: Shown | None = None
        # Like `shown`, these are replaced and never changed, so that other threads may read them.
        self.values = np.full((len(sections), len(sections[0].columns)), np.nan)
        self.wall = 0.0
        self.alarms: Mapping[int, tuple[Alarm, ...]] = {}
        self.judged = np.zeros(len(sections), dtype=np.bool_)  # at some time since the start
        self.alarmed: set[int] = set()  # the rows whose alarms can change with time alone
        self.held = np.zeros(len(sections), dtype=np.bool_)  # suspended by an operator
        self._tags = tags
        self._lifecycles: dict[int, Lifecycle] = {}
        self._transitions: list[Transition] = []
        self.cycles = 0
        self.cycles_s = 0.0  # spent in them, by the real clock
        self.overruns = 0
        self.spikes = np.zeros((len(sections), len(sections[0].model.roles.tags)), dtype=np.int64)
        self._pipeline = Pipeline(sections, tags, contained=True)
        assert self._pipeline.containment
        self.containment = self._pipeline.containment
        self.slow = self._pipeline.slow
        self._missed = 0  # samples since the last that was stepped
        self._judged_before = self.judged.copy()  # counts only once there are findings to show with it

    def skip(self, ticks: int) -> None:
        self.overruns += ticks
        self._missed += ticks

    def step(self, values: Array, at: Moment) -> Shown:
        """`values` is flat, in the order of `sources`."""
        values = values.reshape(len(self.sections), -1)
        if self._missed:
            # The plant moved on meanwhile. One blank sample says so, lest the jump be taken for a fault.
            self._pipeline.step(np.full_like(values, np.nan), self.held)
            self._missed = 0
        return self._take(self._pipeline.step(values, self.held), values, at)

    async def step_on_thread(
        self, values: Array, at: Moment, wait: Callable[[asyncio.Future[Verdicts]], Awaitable[None]]
    ) -> Shown:
        """As `step`, for a slow section. Without a verdict by the end of `wait`, the cycle shows no data."""
        assert self.slow
        values = values.reshape(1, -1)
        screened = self._pipeline.screen(values, self.held.copy())
        answer = asyncio.wrap_future(self.slow.submit(screened.sample, self._missed))
        self._missed = 0
        try:
            await wait(answer)
        finally:
            late = answer.cancel()
        self.overruns += late
        if late or answer.exception():
            state = State.SUSPENDED if screened.sample.suspended[0] else State.NO_DATA
            verdicts = blind_verdicts(screened.sample.values.shape, state)
        else:
            verdicts = answer.result()
        return self._take(self._pipeline.show(screened, verdicts), values, at)

    def is_current(self, row: int) -> bool:
        """Whether `save` gives a filter that can carry on from the last sample."""
        return not (self.slow and self.slow.behind) and not self.containment.is_down(row)

    def _take(self, shown: Shown, values: Array, at: Moment) -> Shown:
        self.shown, self.values, self.wall = shown, values, at.wall
        self.judged = self.judged | (shown.verdicts.state == State.OK.value) | (shown.state == State.FAULT.value)
        self.judged |= self._judged_before
        self.spikes += shown.verdicts.spikes
        self.cycles += 1
        if rows := self.alarmed.union(shown.findings):
            for row in sorted(rows):
                suspended = bool(shown.state[row] == State.SUSPENDED.value)
                self.lifecycle(row).step(at, shown.findings.get(row, ()), suspended=suspended)
            self.publish(rows)
        return shown

    def continue_from(self, old: "SectionGroup") -> None:
        """No counter runs backwards for a section that comes from `old`."""
        self.cycles, self.cycles_s = max(self.cycles, old.cycles), max(self.cycles_s, old.cycles_s)
        self.overruns, self.wall = max(self.overruns, old.overruns), max(self.wall, old.wall)
        self.outputs.beat = max(self.outputs.beat, old.outputs.beat)
        self._missed = max(self._missed, old._missed)

    def note_gap(self) -> None:
        """Samples have been missed since the state that was restored."""
        self._missed = LONG_GAP

    def save(self, row: int) -> dict[str, Any]:
        """Plain data, which shares nothing with the group."""
        return {
            **self._pipeline.save(row),
            "alarms": self._lifecycles[row].save() if row in self._lifecycles else None,
            "judged": bool(self.judged[row] or self._judged_before[row]),
            "held": bool(self.held[row]),
        }

    def restore(self, row: int, saved: Mapping[str, Any], *, warm_up: bool = False, shift_s: float = 0.0) -> None:
        """Into a row that has not run. With `warm_up` the filters start afresh, and only the faults are kept."""
        self._pipeline.restore(row, saved, warm_up=warm_up)
        self._judged_before[row] = saved["judged"]
        self.held[row] = saved["held"] and "suspend" in self.sections[row].commands
        if self._lifecycles.pop(row, None) or saved["alarms"]:
            if saved["alarms"]:
                self.lifecycle(row).restore(saved["alarms"], shift_s)
            self.publish({row})

    def lifecycle(self, row: int) -> Lifecycle:
        """Call `publish` after changing it."""
        if row not in self._lifecycles:
            section = self.sections[row]
            describe = functools.partial(sentence, section, self._tags)
            self._lifecycles[row] = Lifecycle(section.name, section.period_s, describe, self._transitions.append)
        return self._lifecycles[row]

    def publish(self, rows: set[int]) -> None:
        alarms = {**self.alarms, **{row: self.lifecycle(row).alarms for row in rows}}
        self.alarms = {row: each for row, each in alarms.items() if each}
        self.alarmed = (self.alarmed - rows) | {row for row in rows if not self.lifecycle(row).resting}

    def take_transitions(self) -> list[Transition]:
        taken = self._transitions.copy()
        self._transitions.clear()
        return taken


def groups_of(config: Config) -> list[SectionGroup]:
    """Endpoints are part of the key, so that no section waits for an endpoint that it does not read."""
    groups: dict[Hashable, list[Section]] = defaultdict(list)
    for section in config.sections.values():
        endpoints = frozenset(point.endpoint for _, point in _sources(section, config.tags))
        kin = section.name if METHODS[section.method].slow else section.design.shape
        groups[section.period_s, section.method, kin, len(section.columns), endpoints].append(section)
    return [SectionGroup(sections, config.tags) for sections in groups.values()]


def _sources(section: Section, tags: Mapping[str, Tag]) -> list[tuple[str, Point]]:
    """`require_live` has checked that each has an address."""
    return [(name, cast(Point, tags[name].point)) for name in section.columns]
