"""Sections that share a tag are each other's witnesses: what one has seen of it settles a tie in another.

A section goes by the others' own verdicts from just before its sample, so the order in which they run is of no account.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agent.diagnosis.certainty import in_its_terms, reweighed, support
from agent.diagnosis.interface import OF_LOOPS, Array, Diagnoses, Diagnosis, State, Verdicts
from agent.diagnosis.lasting import Lasting, causes_of, differing
from agent.monitor.snapshot import Group

_SOUND = 0.15  # on a suspect that a neighbour finds sound. It is not zero, since its model may have learned the error.
_PLAIN = 1.5  # times what a neighbour can detect, for it to have seen the error by now
_RELATED = 2.0  # tolerances that a relation can detect
_STALE = 3.0  # periods
_ALWAYS_KEPT, _MOST_KEPT = 8, 4096  # postings of one group


class _Posting(NamedTuple):
    times: Array  # of its samples, on the monotonic clock
    verdicts: Callable[[int], Verdicts]


class Neighbours:
    """A section may repeat, for another record. The n-th of each name go together."""

    def __init__(self, groups: Iterable[Group]) -> None:
        users: defaultdict[tuple[int, str], list[tuple[Group, int, int]]] = defaultdict(list)
        copies: Counter[str] = Counter()
        for group in groups:
            for row, section in enumerate(group.sections):
                copies[section.name] += 1
                for place, tag in enumerate(section.model.roles.tags):
                    users[copies[section.name], tag].append((group, row, place))
        self._users = {
            (group, row, tag): each for (_, tag), each in users.items() if len(each) > 1 for group, row, _ in each
        }
        self._postings = {group: deque[_Posting](maxlen=_MOST_KEPT) for group, _, _ in self._users}
        self._settled = dict.fromkeys(self._postings, -math.inf)  # the time up to which each needs no more
        self._untied: dict[Group, dict[int, object]] = {}  # the causes of the last diagnoses that had no rivals

    def __contains__(self, group: Group) -> bool:
        return group in self._postings

    def post(self, group: Group, times: Array, verdicts: Callable[[int], Verdicts]) -> None:
        """Its samples before these have been settled."""
        postings, self._settled[group] = self._postings[group], float(times[0])
        postings.append(_Posting(times, verdicts))
        while len(postings) > (_ALWAYS_KEPT if len(times) == 1 else 1) and postings[1].times[0] < min(
            self._settled.values()
        ):
            postings.popleft()

    def settled(
        self,
        group: Group,
        diagnoses: Diagnoses,
        now: float,
        values: Array,
        standing: Callable[[int], Sequence[Diagnosis]] = lambda row: (),
    ) -> Diagnoses:
        """At a group's first sample no neighbour has spoken yet, and the `standing` diagnoses do in their place."""
        found, first, untied = {}, len(self._postings[group]) == 1, self._untied.get(group, {})
        causes = dict(causes_of(diagnoses))
        for row in differing(untied, causes) & causes.keys():
            own = diagnoses[row]
            if any(len(each.suspects) > 1 for each in own):
                readings = dict(zip(group.sections[row].model.roles.tags, values[row].tolist(), strict=False))
                named = {each.subject for each in own}
                before = {name: factor for each in standing(row) if first for name, factor in support(each).items()}
                others = (self._reweighed(group, row, each, now, readings, before) for each in own)
                found[row] = tuple(
                    new if new.subject not in named - {old.subject} else old
                    for old, new in zip(own, others, strict=True)
                )
                causes[row] = object()
        self._untied[group] = {**causes, **dict.fromkeys(found)}
        return Lasting(causes, lambda row: found.get(row) or diagnoses[row])

    def _reweighed(
        self,
        group: Group,
        row: int,
        diagnosis: Diagnosis,
        now: float,
        readings: dict[str, float],
        before: Mapping[str, float],
    ) -> Diagnosis:
        factors = dict(before)
        for tag in diagnosis.suspects if len(diagnosis.suspects) > 1 else ():
            others = (each for each in self._users.get((group, row, tag), ()) if each[:2] != (group, row))
            views = [self._view(*each, diagnosis, tag, now) for each in others]
            if (factor := max(views) if max(views, default=1) > 1 else min(views, default=1)) != 1:
                factors[tag] = factor
        found = reweighed(diagnosis, factors, readings) if factors and diagnosis.kind not in OF_LOOPS else None
        return in_its_terms(found or diagnosis, group.sections[row].model.roles.valves)

    def _view(self, group: Group, row: int, place: int, diagnosis: Diagnosis, tag: str, now: float) -> float:
        """The factor on the odds of that suspect, by one neighbour."""
        verdicts = self._latest(group, now)
        if verdicts is None or verdicts.state[row] not in (State.OK, State.FAULT):
            return 1
        for own in verdicts.diagnoses.get(row, ()):
            if not own.suspects or set(diagnosis.suspects) <= set(own.suspects):
                return 1  # it cannot tell them apart either
            if tag in own.suspects:
                return support(own)[tag]
        tolerance, detectable = group.coverage.tolerance[row, place], group.coverage.detectable(verdicts)[row, place]
        least = _RELATED * tolerance if np.isnan(detectable) else np.fmax(detectable, tolerance)
        return _SOUND if abs(diagnosis.size_of(tag)) > _PLAIN * least and not verdicts.unchecked[row, place] else 1

    def _latest(self, group: Group, now: float) -> Verdicts | None:
        for times, verdicts in reversed(self._postings[group]):
            if before := int(np.searchsorted(times, now - 1e-6)):
                return verdicts(before - 1) if now - times[before - 1] <= _STALE * group.period_s else None
        return None
