"""One group of sections, from their readings to their alarms."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agent.config.schema import Tag
from agent.diagnosis.interface import Array, Diagnoses, State, TagHealth, VerdictBlock
from agent.diagnosis.lasting import changed_rows
from agent.methods.table import METHODS
from agent.monitor.alarms import GroupAlarms
from agent.monitor.answers import Answers
from agent.monitor.blindness import Blindness
from agent.monitor.commands import AlarmCommand, ApplyFinding, Command, Shelve, Suspend
from agent.monitor.containment import blind_verdicts
from agent.monitor.events import Alarm, Changes, Event, Moment, Notice
from agent.monitor.filters import Diagnosed, Filters, Reading
from agent.monitor.findings import Finding
from agent.monitor.lifecycle import Lifecycle, Subject
from agent.monitor.neighbours import Neighbours
from agent.monitor.offsets import Offsets
from agent.monitor.pipeline import Pipeline, Screened, ShownBlock
from agent.monitor.snapshot import Group, GroupSnapshot, Shown, flagged
from agent.wording import findings as words
from agent.wording.sections import RESUMED, SUSPECT_GONE, SWITCH_GONE


class GroupMonitor:
    """A sample passes through `read`, `filters.diagnose` and `conclude`. `step` does all three, and `run` a block.

    While `filters` is lent to another thread, nothing may be called that has `filters` in its name, nor `step`, `run`
    or `examine`, and no finding may be obeyed.
    """

    def __init__(self, group: Group) -> None:
        count, tags = shape = group.coverage.designed.shape
        self.group = group
        self.changes = Changes()
        self.alarms = GroupAlarms(self._new_lifecycle)
        self.neighbours: Neighbours | None = None  # of the site, if a section here shares a tag
        self.pipeline = Pipeline(group.sections, group.tags, group.coverage)
        self.filters = Filters(self.pipeline.containment, count, tags, group.period_s)
        self._offsets = Offsets(shape, kept_in_gaps=METHODS[group.sections[0].method].keeps_offsets)
        self.answers = Answers(group, self.pipeline, self._offsets)
        self._subjects: dict[tuple[int, str], Subject] = {}
        self._blindness = Blindness(group.sections, self.changes.events.append)
        self._failed_at: dict[int, int] = {}  # by row: the count of samples at its latest failure
        self._judged_before = np.zeros(count, np.bool_)  # restored; joins `judged` at the next verdict
        verdicts = blind_verdicts(shape, State.STARTING)
        self.snapshot = GroupSnapshot(
            group,
            Shown(verdicts.state.copy(), {}, verdicts, verdicts.extrapolating.copy(), group.coverage.poor()),
            values=np.full((count, len(group.sections[0].columns)), np.nan),
            judged=np.zeros(count, np.bool_),
            spikes=np.zeros(shape, np.int64),
            failures=np.zeros(count, np.int64),
            offsets=self._offsets.figures,
            alarms_as_changed={},
        )

    def step(self, values: Array, at: Moment) -> GroupSnapshot:
        return self.conclude(self.filters.diagnose(self.read(values, at)))

    def read(self, values: Array, at: Moment) -> Reading:
        """`values` has each section's `columns` in turn. NaN is missing or bad."""
        values = values.reshape(self.snapshot.values.shape)
        return Reading(values, self.pipeline.screen(values), at)

    def conclude(self, diagnosed: Diagnosed, *, late: bool = False) -> GroupSnapshot:
        """Verdicts that are `late` call nothing healthy."""
        reading, before = diagnosed.reading, self.snapshot.shown.diagnoses
        verdicts = diagnosed.verdicts
        if self.neighbours:
            self.neighbours.post(self.group, np.array([reading.at.now]), lambda _: diagnosed.verdicts)
            settled = self.neighbours.settled(
                self.group, verdicts.diagnoses, reading.at.now, reading.values, self.pipeline.delays.standing
            )
            verdicts = replace(verdicts, diagnoses=settled)
        shown = self.pipeline.show(reading.screened, verdicts)
        self._offsets.follow_clock(reading.at)
        self._offsets.add(diagnosed.health, reading.at.wall)
        self._count(shown, reading.values, reading.at.wall, 1, shown.verdicts.spikes)
        self.changes.notices += [notice for _, notice in diagnosed.notices]
        self._count_failures([row for row, notice in diagnosed.notices if notice.level == "error"])
        for row in sorted(changed_rows(before, shown.diagnoses)):
            if _flags(before, row) != _flags(shown.diagnoses, row):
                self.changes.flagged.append(self.group.sections[row].name)
        for row, error in self._step_alarms(shown.diagnoses, shown.state, lambda _: reading.at).items():
            self.fail([row], error, reading.at)
        self._show_alarms()
        return self.overdue(reading.at) if late else self._follow_blindness(reading.at)

    def run(self, block: Array, walls: Array) -> tuple[ShownBlock, list[tuple[int, int, Alarm]]]:
        """As `step` for samples without gaps: `block` is (samples, sections, columns), `walls` (samples, sections).

        It also gives the sample, row and alarm of each diagnosis.
        """
        return self.conclude_block(block, walls, *self.diagnose_block(block))

    def diagnose_block(self, block: Array) -> tuple[Screened, VerdictBlock]:
        """The first half of `run`. Before the second, any neighbours must have been diagnosed as far."""
        screened, verdicts = self.pipeline.advance(block)
        if self.neighbours:
            times = (self.snapshot.samples + np.arange(len(block), dtype=np.float64)) * self.group.period_s
            self.neighbours.post(self.group, times, functools.lru_cache(1)(verdicts.__getitem__))
        return screened, verdicts

    def conclude_block(
        self, block: Array, walls: Array, screened: Screened, verdicts: VerdictBlock
    ) -> tuple[ShownBlock, list[tuple[int, int, Alarm]]]:
        first, period_s = self.snapshot.samples, self.group.period_s
        if self.neighbours:
            settle = functools.partial(self.neighbours.settled, self.group)
            settled = {
                time: settle(each, (first + time) * period_s, block[time]) for time, each in verdicts.diagnoses.items()
            }
            verdicts = replace(verdicts, diagnoses=settled)
        shown = self.pipeline.show_block(screened, verdicts)
        changed = (np.diff(shown.state, axis=0, prepend=-1) != 0).any(axis=1).tolist()
        found: list[tuple[int, int, Alarm]] = []

        def moment(time: int, row: int) -> Moment:
            return Moment((first + time) * period_s, walls.item(time, row))

        for time in range(len(block)):
            if self.alarms.restless or time in shown.diagnoses:
                diagnoses = shown.diagnoses.get(time, {})
                for error in self._step_alarms(diagnoses, shown.state[time], functools.partial(moment, time)).values():
                    raise error
                for row in sorted(diagnoses):
                    found += [(time, row, alarm) for alarm in self.alarms.of(row).alarms_of(diagnoses[row])]
            if changed[time] or self._blindness.changing:
                self._blindness.step(shown.state[time], functools.partial(moment, time))
        self._count(shown[-1], block[-1], walls[-1, 0], len(block), shown.verdicts.spikes.sum(axis=0))
        self._show_alarms(*shown.diagnoses.get(len(block) - 1, ()))
        return shown, found

    def examine(self, row: int) -> TagHealth | None:
        """Brings a row's offsets up to date, which `step` does by turns and `run` never."""
        if health := self.pipeline.containment.health(row):
            self._offsets.add({row: health}, self.snapshot.wall)
            self.snapshot = replace(self.snapshot, offsets=self._offsets.figures)
        return health

    def obey(self, command: Command, row: int, at: Moment) -> bool:
        section, held = self.group.sections[row], self.pipeline.held
        if isinstance(command, AlarmCommand):
            shelve_s = (isinstance(command, Shelve) and command.duration_s) or section.shelve_s
            done = self.alarms.of(row).command(type(command).__name__.lower(), at, command.alarm, command.by, shelve_s)
            self._show_alarms(row)
            return done
        if isinstance(command, ApplyFinding):
            return self._apply(command.finding, row, at)
        if isinstance(command, Suspend) and "suspend" in section.commands and held[row] != command.on:
            held[row] = command.on
            self.changes.flagged.append(section.name)
            return True
        return False

    def fail(self, rows: Sequence[int], error: Exception, at: Moment) -> GroupSnapshot:
        """These sections are not watching at this sample, and keep their flags. Each spell is logged once."""
        for row in rows:
            if self._failed_at.get(row, -2) < self.snapshot.samples - 1:
                fields = {"section": self.group.sections[row].name, "reason": repr(error)}
                self.changes.notices.append(Notice("error", "section failed", fields))
            self._failed_at[row] = self.snapshot.samples
        self._count_failures(rows)
        self.snapshot = replace(self.snapshot, shown=self.snapshot.shown.blinded(rows, (State.OK, State.FAULT)))
        return self._follow_blindness(at)

    def overdue(self, at: Moment) -> GroupSnapshot:
        """Turns `ok` to `no-data`, since the last verdicts are too old. A fault still shows."""
        rows, states = range(len(self.group.sections)), (State.OK, *[State.STARTING] * (not self.snapshot.samples))
        self.snapshot = replace(self.snapshot, shown=self.snapshot.shown.blinded(rows, states))
        return self._follow_blindness(at)

    def save_alarms(self, row: int) -> dict[str, Any]:
        """All that the operator has set or been told, as plain data that shares nothing with the group."""
        return {
            **self.pipeline.save_alarms(row),
            "alarms": self.alarms.of(row).save() if row in self.alarms else None,
            "judged": bool(self.snapshot.judged[row] or self._judged_before[row]),
            "held": bool(self.pipeline.held[row]),
            "blindness": self._blindness.save(row),
            "findings": self.answers.save(row),
        }

    def save_filters(self, row: int) -> dict[str, Any]:
        filters = self.pipeline.containment
        sampled_at = -np.inf if filters.is_down(row) else float(self.filters.sampled_at[row])
        return {"diagnoser": filters.save(row), "sampled_at": sampled_at, "offsets": self._offsets.save(row)}

    def restore_alarms(self, row: int, saved: Mapping[str, Any], at: Moment, shift_s: float = 0.0) -> None:
        """Into a row that has not run. What the section can no longer hold ends with an event that says why."""
        section = self.group.sections[row]
        self.pipeline.restore_alarms(row, saved)
        self._judged_before[row] = saved["judged"]
        self._blindness.restore(row, saved.get("blindness", [math.nan]), shift_s)
        self.answers.restore(row, saved.get("findings", ()))
        if row in self.answers.applied or self._blindness.since:
            self._show_findings()
        self.pipeline.held[row] = saved["held"] and "suspend" in section.commands
        if saved["held"] and not self.pipeline.held[row]:
            self.changes.events.append(Event(at.wall, section.name, "resume", RESUMED.format(why=SWITCH_GONE)))
        if self.alarms.forget(row) or saved["alarms"]:
            if saved["alarms"]:
                self.alarms.of(row).restore(saved["alarms"], shift_s)
                self.alarms.of(row).withdraw(at, SUSPECT_GONE, ("", *section.design.suspects))
            self._show_alarms(row)

    def restore_filters(self, row: int, saved: Mapping[str, Any] | None, *, warm_up: bool = False) -> None:
        """After `restore_alarms`. With `warm_up`, or with nothing `saved`, only the faults are kept."""
        filters = self.pipeline.containment
        self._offsets.restore(row, saved and saved.get("offsets"))
        if saved is None or warm_up:
            filters.recall(row, saved["diagnoser"] if saved else filters.save(row), self.pipeline.delays.standing(row))
        else:
            filters.restore(row, saved["diagnoser"])
            self.filters.sampled_at[row] = saved["sampled_at"]

    def _count(self, shown: Shown, values: Array, wall: float, samples: int, spikes: np.ndarray) -> None:
        was = self.snapshot
        judged = was.judged | (shown.verdicts.state == State.OK.value) | (shown.state == State.FAULT.value)
        self.snapshot = GroupSnapshot(
            *(self.group, shown, values, judged | self._judged_before, was.spikes + spikes, was.failures),
            *(self._offsets.figures, was.alarms_as_changed, wall, was.samples + samples),
            *(was.findings, was.out_of_service, self._blindness.since),
        )

    def _apply(self, finding: Finding, row: int, at: Moment) -> bool:
        section, was = self.group.sections[row], self.snapshot
        if (effect := self.answers.apply(row, finding, at.wall, was.alarms_of(row))) is None:
            return False
        self.changes.events.append(event := self.answers.entry(row, finding, effect, at.wall))
        why = words.outcome_of(finding.tag or section.name, finding.outcome)
        for subject in effect.ended:
            self.alarms.of(row).close(at, subject, finding.id, event.by, why)
        self.changes.adjusted.append(section.name)
        self._show_findings()
        shown = was.shown.without(row, self.pipeline.delays.standing(row), self.snapshot.tags_out_of_service[row])
        self.snapshot = replace(self.snapshot, shown=shown, offsets=self._offsets.figures)
        self._show_alarms(row)
        return True

    def _show_findings(self) -> None:
        self._subjects.clear()
        self.snapshot = replace(
            self.snapshot,
            findings=self.answers.applied,
            out_of_service=self.pipeline.out_of_service,
            blind_since=self._blindness.since,
        )

    def _count_failures(self, rows: Sequence[int]) -> None:
        if rows:
            added = np.bincount(rows, minlength=len(self.group.sections))
            self.snapshot = replace(self.snapshot, failures=self.snapshot.failures + added)

    def _step_alarms(
        self, diagnoses: Diagnoses, state: NDArray[np.int8], moment_of: Callable[[int], Moment]
    ) -> dict[int, Exception]:
        return self.alarms.step(diagnoses, lambda row: state.item(row) == State.SUSPENDED, moment_of)

    def _show_alarms(self, *changed: int) -> None:
        for row in changed:
            self.alarms.touch(row)
        if (alarms := self.alarms.as_changed()) is not self.snapshot.alarms_as_changed:
            self.snapshot = replace(self.snapshot, alarms_as_changed=alarms)

    def _follow_blindness(self, at: Moment) -> GroupSnapshot:
        """A section that fails after each verdict is blind, though the next verdict shows for a moment."""
        state = self.snapshot.shown.state.copy()
        self._failed_at = {row: count for row, count in self._failed_at.items() if count >= self.snapshot.samples - 1}
        state[list(self._failed_at)] = State.NO_DATA
        self._blindness.step(state, lambda _: at)
        if self.snapshot.blind_since is not self._blindness.since:
            self.snapshot = replace(self.snapshot, blind_since=self._blindness.since)
        return self.snapshot

    def _new_lifecycle(self, row: int) -> Lifecycle:
        section, describe = self.group.sections[row], functools.partial(self._subject, row)
        return Lifecycle(section.name, section.period_s, describe, self.changes.events.append)

    def _subject(self, row: int, name: str) -> Subject:
        if (row, name) not in self._subjects:
            section, tags = self.group.sections[row], self.group.tags
            tag = replace(tags.get(name, Tag(name)), unit=section.unit(name, tags))
            controlled = name in section.model.roles.controlled
            self._subjects[row, name] = Subject(tag, controlled, *self.answers.remark(row, name), section.model.id)
        return self._subjects[row, name]


def _flags(diagnoses: Diagnoses, row: int) -> tuple[str, ...] | None:
    return flagged(diagnoses[row]) if row in diagnoses else None
