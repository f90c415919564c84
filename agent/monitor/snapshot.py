"""What a site shows at one moment. Nothing here changes once it is made, so any thread may read it."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Array, Counts, Diagnoses, Diagnosis, Mask, State, Verdicts
from agent.methods.table import METHODS
from agent.monitor.coverage import Coverage
from agent.monitor.events import Alarm
from agent.monitor.findings import Applied
from agent.monitor.incidents import Incident, incidents_of
from plants.control import Loop

MOST_IN_A_GROUP = 2048  # sections, which bounds the memory of one step and the time that others wait for it


@dataclass(frozen=True, eq=False)
class Group:
    """Sections that advance as one array, with a row each."""

    sections: tuple[Section, ...]
    tags: Mapping[str, Tag]

    @property
    def period_s(self) -> float:
        return self.sections[0].period_s

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage(self.sections, self.tags)


def groups_of(sections: Iterable[Section], tags: Mapping[str, Tag]) -> list[Group]:
    """No section waits for a slow method or an endpoint that is not its own. A section may repeat."""
    groups: dict[Hashable, list[Section]] = defaultdict(list)
    for section in sections:
        columns = section.columns
        endpoints = frozenset(point.endpoint for name in columns if name in tags and (point := tags[name].point))
        shape = section.name if METHODS[section.method].slow else section.design.shape
        groups[section.period_s, section.method, shape, len(columns), endpoints].append(section)
    return [
        Group(tuple(each[first : first + MOST_IN_A_GROUP]), tags)
        for each in groups.values()
        for first in range(0, len(each), MOST_IN_A_GROUP)
    ]


@dataclass(frozen=True)
class Shown:
    """Verdicts as the operator sees them, after the alarm delays."""

    state: NDArray[np.int8]  # (sections,) of State
    diagnoses: Diagnoses  # of every standing alarm, also while its section is blind
    verdicts: Verdicts  # before the delays
    extrapolating: Mask  # (sections,): outside the training range, after its own delays
    poor: Mask  # (sections, tags): watched too coarsely to be called healthy

    def saturated(self, row: int, section: Section) -> list[Loop]:
        """The row's loops that can do no more, with nothing wrong with their valves."""
        mask, tags = self.verdicts.saturated, section.model.roles.tags
        if mask is None or self.state[row] not in (State.OK, State.FAULT):
            return []
        return [each for each in section.loops if mask[row, tags.index(each.valve)]]

    def blinded(self, rows: Sequence[int], states: Sequence[State]) -> "Shown":
        """Nothing is checked in these rows, and those in one of `states` show `no-data`. Flags stay up."""
        state, unchecked = self.state.copy(), self.verdicts.unchecked.copy()
        state[rows] = np.where(np.isin(state[rows], states), State.NO_DATA, state[rows])
        unchecked[rows] = True
        return replace(self, state=state, verdicts=replace(self.verdicts, unchecked=unchecked))

    def without(self, row: int, left: tuple[Diagnosis, ...], unchecked: Mask) -> "Shown":
        """A finding has `left` the row only these diagnoses, and these tags are `unchecked` from now on."""
        state, verdicts = self.state.copy(), replace(self.verdicts, unchecked=self.verdicts.unchecked.copy())
        verdicts.unchecked[row] |= unchecked
        if state[row] == State.FAULT and not left:
            state[row] = State.STARTING  # the next sample decides
        diagnoses = {each: kept for each, found in self.diagnoses.items() if (kept := left if each == row else found)}
        return replace(self, state=state, diagnoses=diagnoses, verdicts=verdicts)


def flagged(diagnoses: Sequence[Diagnosis]) -> tuple[str, ...]:
    """The names whose flags are up: the first suspect of each diagnosis."""
    return tuple(dict.fromkeys(diagnosis.suspects[0] for diagnosis in diagnoses if diagnosis.suspects))


@dataclass(frozen=True, eq=False)
class GroupSnapshot:
    group: Group
    shown: Shown
    values: Array  # (sections, columns), as last read
    judged: Mask  # (sections,): has had an `ok` or `fault` since the start
    spikes: Counts  # (sections, tags), so far
    failures: Counts  # (sections,), so far
    offsets: Mapping[str, np.ndarray]  # see `Offsets.figures`
    alarms_as_changed: Mapping[int, tuple[Alarm, ...]]  # by row; each is the same object until it next changes
    wall: float = 0.0  # of the last sample
    samples: int = 0  # so far
    findings: Mapping[int, tuple[Applied, ...]] = field(default_factory=dict)  # by row
    out_of_service: Mask | None = None  # (sections, columns)
    blind_since: Mapping[int, float] = field(default_factory=dict)  # by row, on the wall clock

    @cached_property
    def alarms(self) -> Mapping[int, tuple[Alarm, ...]]:
        return {row: self.alarms_of(row) for row in self.alarms_as_changed}

    def alarms_of(self, row: int) -> tuple[Alarm, ...]:
        diagnoses = self.shown.diagnoses.get(row, ())
        return tuple([each.as_of(self.wall, diagnoses) for each in self.alarms_as_changed.get(row, ())])

    @property
    def tolerance(self) -> Array:
        """(sections, tags), at the present readings."""
        coverage = self.group.coverage
        return coverage.tolerance_at(self.offsets["level"]) if coverage.share.any() else coverage.tolerance

    @property
    def checked(self) -> Mask:
        """(sections, tags): those that the last verdict covers."""
        watching = (self.shown.state == State.OK.value) | (self.shown.state == State.FAULT.value)
        return np.asarray(watching[:, None] & ~self.shown.verdicts.unchecked)

    @property
    def unread(self) -> Mask:
        """(sections, columns): in service, but without a good reading in the last sample."""
        missing = np.isnan(self.values) & bool(self.samples)
        return missing if self.out_of_service is None else missing & ~self.out_of_service

    @property
    def tags_out_of_service(self) -> Mask:
        """(sections, tags)."""
        if self.out_of_service is None:
            return np.zeros(self.spikes.shape, bool)
        return self.out_of_service[:, : self.spikes.shape[1]]


@dataclass(frozen=True, eq=False)
class Snapshot:
    groups: Mapping[Group, GroupSnapshot]
    places: Mapping[str, tuple[Group, int]]  # of each section; the same object until the sections are changed

    def place(self, section: str) -> tuple[GroupSnapshot, int]:
        group, row = self.places[section]
        return self.groups[group], row

    @property
    def alarms(self) -> list[Alarm]:
        return [alarm for group in self.groups.values() for each in group.alarms.values() for alarm in each]

    @property
    def incidents(self) -> list[Incident]:
        """Those that are active, then those that have ended and are still on show."""
        alarms = self.alarms
        kinds = ([each for each in alarms if each.active == active] for active in (True, False))
        return [incident for kind in kinds for incident in incidents_of(kind, self.period_of)]

    @property
    def sections(self) -> Iterator[Section]:
        return (section for group in self.groups for section in group.sections)

    def period_of(self, section: str) -> float:
        return self.places[section][0].period_s

    def findings_of(self, section: str) -> tuple[Applied, ...]:
        snapshot, row = self.place(section)
        return snapshot.findings.get(row, ())

    def alarms_of(self, section: str) -> tuple[Alarm, ...]:
        snapshot, row = self.place(section)
        return snapshot.alarms_of(row)
