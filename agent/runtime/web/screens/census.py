"""Every instrument of a site once, however many sections watch it: how well it is seen, and how urgent it is."""

from collections.abc import Iterator
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import State
from agent.methods.table import METHODS
from agent.monitor.snapshot import GroupSnapshot, Snapshot
from agent.monitor.worklist import Standing, standings

Numbers = NDArray[np.intp]


class Sight(IntEnum):
    """Best first. From UNCHECKED on, its figures are stale."""

    WATCHED = 0
    POOR = 1
    UNCHECKED = 2
    IDLE = 3  # its section is not watching
    UNREAD = 4
    OUT_OF_SERVICE = 5


class Place(NamedTuple):
    """A tag in one section."""

    snapshot: GroupSnapshot
    row: int
    column: int
    sight: Sight


class Index:
    """What changes only with the config. A seat is a tag in one section, counted through the groups in turn."""

    def __init__(self, site: Snapshot) -> None:
        self.places, self.groups = site.places, tuple(site.groups)
        self.sections = [each.name for each in site.sections]
        seats = [(tag, number) for number, each in enumerate(site.sections) for tag in each.model.roles.tags]
        self.tags = sorted({tag for tag, _ in seats})
        self.numbers = {tag: number for number, tag in enumerate(self.tags)}
        self.tag_at = np.array([self.numbers[tag] for tag, _ in seats], np.intp)
        self.section_at = np.array([number for _, number in seats], np.intp)
        self.keeps_offsets = np.array([METHODS[each.method].keeps_offsets for each in site.sections], bool)
        self.by_name = np.argsort(np.argsort(self.sections))

    def matching(self, text: str) -> Numbers:
        """The tags whose name, description and asset number hold every word."""
        wanted = text.casefold().split()
        return np.flatnonzero([all(word in each for word in wanted) for each in self._texts])

    @cached_property
    def _texts(self) -> list[str]:
        about = self.groups[0].tags if self.groups else {}
        known = ((name, about.get(name)) for name in self.tags)
        return [(f"{name} {tag.description} {tag.asset}" if tag else name).casefold() for name, tag in known]


class Census:
    """`sight`, `standing` and `urgency` are by tag, and `states` by section, in the orders of the index."""

    def __init__(self, site: Snapshot, index: Index) -> None:
        self.index, self._site = index, site
        snapshots = [site.groups[each] for each in index.groups]
        parts = [(_sights(each), *standings(each)) for each in snapshots]
        self._sights, standing, urgency = (np.concatenate([[], *(each[i].ravel() for each in parts)]) for i in range(3))
        self.states = np.concatenate([[], *(each.shown.state for each in snapshots)])
        # A tag goes by the section that has it in alarm, or else by one that checks it now and has most to say.
        work, stale = standing <= Standing.DUE, self._sights >= Sight.UNCHECKED
        order = np.lexsort((np.where(work, urgency, -standing), ~work * self._sights, ~work, stale, urgency >= 0))
        self._leads = order[np.unique(index.tag_at[order], return_index=True)[1]]
        self.standing, self.urgency = standing[self._leads], urgency[self._leads]
        self.sight = np.full(len(index.tags), float(max(Sight)))
        np.minimum.at(self.sight, index.tag_at, self._sights)

    @cached_property
    def due(self) -> Numbers:
        return self.worst_first(np.flatnonzero(self.standing <= Standing.DUE))

    @cached_property
    def unknown(self) -> int:
        """The tags of which it cannot be said now whether they need work."""
        unsure = (self.standing == Standing.UNKNOWN) | (self.sight >= Sight.UNCHECKED)
        return int((unsure & (self.standing > Standing.OUT_OF_SERVICE)).sum())

    @cached_property
    def unmeasured(self) -> int:
        """Those of the `unknown` that will stay so, since their method keeps no offsets."""
        never = ~self.index.keeps_offsets[self.index.section_at[self._leads]]
        return int((never & (self.standing == Standing.UNKNOWN)).sum())

    @cached_property
    def unread_signals(self) -> dict[str, str]:
        """The set points, modes and conditions that cannot be read while other tags can, each with a section."""
        found = {}
        for snapshot in self._site.groups.values():
            unread, first = snapshot.unread, snapshot.spikes.shape[1]
            telling = ~unread.all(axis=1) & (snapshot.shown.state != State.SUSPENDED)
            for row, column in np.argwhere(unread[:, first:] & telling[:, None]).tolist():
                section = snapshot.group.sections[row]
                found[section.columns[first + column]] = section.name
        return {name: section for name, section in found.items() if name not in self.index.numbers}

    @cached_property
    def unwatched(self) -> Numbers:
        """Worst first. Left out are a tag that its alarm speaks for, and one whose whole section is not watching."""
        dark = self._per_section(self._sights == Sight.UNREAD) == self._per_section(
            self._sights != Sight.OUT_OF_SERVICE
        )
        alone = (self.sight == Sight.UNREAD) & ~dark[self.index.section_at[self._leads]]
        listed = np.isin(self.sight, (Sight.POOR, Sight.UNCHECKED, Sight.OUT_OF_SERVICE)) & (self.urgency >= 0)
        found = np.flatnonzero(alone | listed)
        return found[np.lexsort((-self.sight[found], ~alone[found]))]

    @cached_property
    def sections(self) -> Numbers:
        """Trouble first, and then by name."""
        unread = self._per_section(self._sights == Sight.UNREAD) > 0
        idle, limited = self.states != State.OK, self._per_section(self._sights > Sight.WATCHED) > 0
        kinds = self.states == State.FAULT, self.states == State.NO_DATA, unread, idle, limited
        return np.lexsort((self.index.by_name, *(~each for each in reversed(kinds))))

    def worst_first(self, tags: Numbers) -> Numbers:
        """Those that need no work go by name, so that they do not change places as their offsets move."""
        work = self.standing[tags] <= Standing.DUE
        return tags[np.lexsort((tags, np.where(work, np.floor(self.urgency[tags] * 20), np.inf)))]

    def lead(self, tag: int) -> Place:
        return self._place(self._leads[tag])

    def places_of_tag(self, tag: int) -> Iterator[Place]:
        return map(self._place, np.flatnonzero(self.index.tag_at == tag).tolist())

    def places_of_section(self, name: str) -> Iterator[Place]:
        return map(self._place, np.flatnonzero(self.index.section_at == self.index.sections.index(name)).tolist())

    def _place(self, seat: int) -> Place:
        section = self.index.section_at[seat]
        column = int(seat - np.searchsorted(self.index.section_at, section))
        return Place(*self._site.place(self.index.sections[section]), column, Sight(int(self._sights[seat])))

    def _per_section(self, seats: np.ndarray) -> np.ndarray:
        return np.bincount(self.index.section_at, seats, len(self.index.sections))


def _sights(snapshot: GroupSnapshot) -> np.ndarray:
    shown, checked = snapshot.shown, snapshot.checked
    rules = {  # the first that holds decides
        Sight.OUT_OF_SERVICE: snapshot.tags_out_of_service,
        Sight.UNREAD: snapshot.unread[:, : checked.shape[1]] & (shown.state != State.SUSPENDED)[:, None],
        Sight.IDLE: ~np.isin(shown.state, (State.OK, State.FAULT))[:, None],
        Sight.UNCHECKED: ~checked | (snapshot.group.coverage.detectable(shown.verdicts) == np.inf),
        Sight.POOR: shown.poor,
    }
    return np.select(list(rules.values()), list(map(int, rules)), int(Sight.WATCHED))
