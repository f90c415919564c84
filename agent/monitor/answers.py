"""What a finding does to one section's filters, flags and offsets. The table is in the manual's how-to."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from agent.diagnosis.interface import Diagnosis
from agent.monitor.events import AGENT, Alarm, Event
from agent.monitor.findings import (
    ACCEPTANCES,
    REPAIRS,
    SERVICE,
    Applied,
    Finding,
    in_force,
    offset_breaks,
    out_of_service,
)
from agent.monitor.incidents import incidents_of
from agent.monitor.offsets import Offsets
from agent.monitor.pipeline import Pipeline
from agent.monitor.snapshot import Group, flagged
from agent.wording import findings as words

STILL_THERE_S = 7 * 86_400.0  # after a repair is entered, in which an alarm on that tag says so
_OF_TOLERANCE = 0.7


class Effect(NamedTuple):
    said: str  # for the journal
    ended: tuple[str, ...] = ()  # the subjects whose alarms end


class Answers:
    """Of one group. `applied` is by row, and is replaced, never changed."""

    def __init__(self, group: Group, pipeline: Pipeline, offsets: Offsets) -> None:
        self.applied: Mapping[int, tuple[Applied, ...]] = {}
        self._group, self._pipeline, self._offsets = group, pipeline, offsets

    def apply(self, row: int, finding: Finding, wall: float, alarms: Sequence[Alarm]) -> Effect | None:
        """None if the row has had it already, or it was withdrawn before the row could."""
        known = next((each for each in self.applied.get(row, ()) if each.finding.id == finding.id), None)
        if known is None and finding.withdrawn is None:
            return self._enter(row, finding, wall, alarms)
        if known and known.finding.withdrawn is None and finding.withdrawn is not None:
            return self._withdraw(row, known, finding.withdrawn)
        return None

    def entry(self, row: int, finding: Finding, effect: Effect, wall: float) -> Event:
        """For the journal."""
        section = self._group.sections[row]
        name, unit = finding.tag or section.name, section.unit(finding.tag, self._group.tags)
        said = words.finding(name, finding.outcome, unit, finding.as_found, finding.as_left)
        event, note = "finding", " ".join(filter(None, (said, effect.said, finding.note and f"Note: {finding.note}")))
        if finding.withdrawn is not None:
            event, note = "retract", words.RETRACTED.format(finding=said)
        return Event(wall, section.name, event, note, finding.by or AGENT, finding=finding.id, tag=finding.tag)

    def remark(self, row: int, name: str) -> tuple[str, float]:
        """What an alarm on this suspect adds, if it is raised before that time."""
        latest = in_force(self.applied.get(row, ()), name)[-1:]
        if not latest or (finding := latest[0].finding).outcome not in REPAIRS:
            return "", -math.inf
        since = finding.time if finding.imported else latest[0].at
        return words.still_there(finding.outcome, finding.time), since + STILL_THERE_S

    def cover(self, row: int, lost: Collection[str]) -> str:
        """What the row cannot see without these tags."""
        section = self._group.sections[row]
        if conditions := [each.tag for each in section.suspend_when if each.tag in lost]:
            return words.NO_CONDITION.format(tag=conditions[0])
        factors = self._pipeline.containment.adjust(row, lambda filters, at: filters.coarsening_without(at, lost))
        if factors is None:
            return ""
        tags = zip(section.model.roles.tags, self._group.coverage.designed[row], factors, strict=True)
        unit = functools.partial(section.unit, tags=self._group.tags)
        kept = {tag: (unit(tag), before, factor) for tag, before, factor in tags if tag not in lost}
        return words.cover_lost(kept)

    def save(self, row: int) -> list[dict[str, Any]]:
        return [each.to_data() for each in self.applied.get(row, ())]

    def restore(self, row: int, saved: Sequence[Mapping[str, Any]]) -> None:
        if saved or row in self.applied:
            self._keep(row, tuple(map(Applied.from_data, saved)))

    def _enter(self, row: int, finding: Finding, wall: float, alarms: Sequence[Alarm]) -> Effect:
        before, applied, tag = self.applied.get(row, ()), Applied(finding, wall), finding.tag
        places = {name: place for place, name in enumerate(self._group.sections[row].model.roles.tags)}
        if tag in places and finding.outcome in REPAIRS:  # the trend of a sensor that was right is the process's
            since = max(each for each in offset_breaks(before, tag) if each < finding.time)
            drift, error = self._offsets.drift(row, places[tag], since, finding.time)
            applied = replace(applied, drift=drift, drift_error=error)
        standing = any(each.active and each.subject == tag and each.raised <= finding.time for each in alarms)
        effect = Effect("")
        if finding.outcome in ACCEPTANCES and (standing or not finding.imported):
            effect, accepted = self._accept(row, finding, alarms)
            applied = replace(applied, accepted=accepted)
        elif finding.outcome in REPAIRS and (standing or not finding.imported):
            self._renew(row, [tag])
            effect = Effect("", (tag,))
        if changed := self._keep(row, (*before, applied)):
            self._renew(row, changed)
            lost = self._out_of_service(row)
            effect = Effect(self.cover(row, lost) if lost else "", tuple(changed & lost))
        closed = tuple(each.id for each in alarms if each.subject in effect.ended)
        self._keep(row, (*before, replace(applied, closed=closed)))
        self._restart_offsets(row, applied)
        for subject in effect.ended:
            self._pipeline.delays.drop(row, subject)
        return effect

    def _withdraw(self, row: int, known: Applied, withdrawn: float) -> Effect:
        gone = replace(known, finding=replace(known.finding, withdrawn=withdrawn))
        self._pipeline.containment.adjust(row, lambda filters, at: filters.revoke(at, known.finding.id))
        changed = self._keep(row, tuple(gone if each is known else each for each in self.applied[row]))
        self._restart_offsets(row, known)
        if changed:
            self._renew(row, changed)
        for tag in (ended := tuple(changed & self._out_of_service(row))):
            self._pipeline.delays.drop(row, tag)
        return Effect("", ended)

    def _accept(self, row: int, finding: Finding, alarms: Sequence[Alarm]) -> tuple[Effect, tuple[str, ...]]:
        section, standing = self._group.sections[row], self._pipeline.delays.standing(row)
        own: Diagnosis | None = next((each for each in standing if each.subject == finding.tag), None)
        if not finding.tag and own is None:
            return Effect(words.NO_UPSET), ()
        # An error that was measured stays one, but it must not bring back the alarm on a sensor that was found right.
        most = _OF_TOLERANCE * self._pipeline.tolerance_of(row, finding.tag)
        tags = {finding.tag: min(max(finding.error_left, -most), most)}
        ended: tuple[str, ...] = (finding.tag,)
        if not finding.tag:  # a tag keeps a fault of its own, unless that began with the upset
            incidents = incidents_of((each for each in alarms if each.active), lambda _: section.period_s)
            named = [[alarm.subject for alarm in each] for each in incidents]
            ended = tuple(next((each for each in named if "" in each), ended))
            others = [tag for tag in section.model.roles.outputs if tag not in flagged(standing)]
            tags = dict.fromkeys([*others, *filter(None, ended)], 0.0)
        sizes = self._pipeline.containment.adjust(
            row, lambda filters, at: filters.accept(at, tags, finding.id, upset=not finding.tag)
        )
        units = {tag: section.unit(tag, self._group.tags) for tag in tags}
        return Effect(words.accepted(sizes or {}, units, own), ended), tuple(sizes or ())

    def _renew(self, row: int, suspects: Collection[str]) -> None:
        self._pipeline.containment.adjust(row, lambda filters, at: filters.renew(at, suspects))

    def _restart_offsets(self, row: int, cause: Applied) -> None:
        moved = {*cause.accepted, *[cause.finding.tag] * (cause.finding.outcome in REPAIRS)}
        for place, tag in enumerate(self._group.sections[row].model.roles.tags):
            if tag in moved:
                self._offsets.restart(row, place, max(offset_breaks(self.applied[row], tag)))

    def _out_of_service(self, row: int) -> set[str]:
        return out_of_service(each.finding for each in self.applied.get(row, ()) if each.finding.outcome in SERVICE)

    def _keep(self, row: int, applied: tuple[Applied, ...]) -> set[str]:
        """Gives the tags that this takes out of service, or brings back."""
        before, sections = self._out_of_service(row), self._group.sections
        self.applied = {**self.applied, row: applied}
        if changed := before ^ (lost := self._out_of_service(row)):
            known = self._pipeline.out_of_service
            mask = np.zeros((len(sections), len(sections[0].columns)), bool) if known is None else known.copy()
            mask[row] = [tag in lost for tag in sections[row].columns]
            tags = sections[row].model.roles.tags
            mask[row, : len(tags)] |= [tag in lost for tag in tags]  # a valve has its output's place
            self._pipeline.out_of_service = mask if mask.any() else None
        return changed
