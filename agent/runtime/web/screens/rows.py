"""One line each for an instrument, a section, an event and a finding."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from agent.diagnosis.interface import State
from agent.methods.table import METHODS
from agent.monitor.events import AGENT, ANNUNCIATED, Alarm, Event
from agent.monitor.findings import Applied
from agent.monitor.worklist import NEEDS_WORK, Standing, WorkItem, work_items
from agent.runtime.outputs.work_orders import story_address
from agent.runtime.web.screens import buttons
from agent.runtime.web.screens.blocks import Row, Say, Tone, address
from agent.runtime.web.screens.census import Place, Sight
from agent.runtime.web.screens.scene import Scene
from agent.runtime.web.status import summary_of
from agent.wording import events, findings, formats, worklist
from agent.wording import page as words
from agent.wording.alarms import past_claim

_TOGETHER_S = 60.0


def items_at(places: Sequence[Place]) -> list[WorkItem]:
    """In their order, with each group's standings worked out once."""
    found: dict[Place, WorkItem] = {}
    for snapshot in {each.snapshot for each in places}:
        own = [each for each in places if each.snapshot is snapshot]
        found |= zip(own, work_items(snapshot, [(each.row, each.column) for each in own]), strict=True)
    return [found[each] for each in places]


def instruments(scene: Scene, places: Iterable[Place]) -> list[Row]:
    given = list(places)
    return [instrument(scene, place, item) for place, item in zip(given, items_at(given), strict=True)]


def instrument(scene: Scene, place: Place, item: WorkItem) -> Row:
    section, sight = place.snapshot.group.sections[place.row], place.sight
    offset, _, _, tolerance = worklist.figures(item._asdict())
    status, detail = _standing(place, item), words.offset_line(offset, tolerance)
    if sight >= Sight.UNCHECKED:
        state = State(place.snapshot.shown.state[place.row])
        blind = sight == Sight.UNREAD or (sight == Sight.IDLE and state == State.NO_DATA)
        reason = words.STATES[state] if sight == Sight.IDLE else words.SIGHTS[sight.name.lower()]
        age_s = scene.now - scene.trends.checked_at(section)[place.column]
        work = item.status in NEEDS_WORK and sight != Sight.OUT_OF_SERVICE
        detail = words.staleness(age_s, offset and (offset if work else f"{item.status}, at {offset}"))
        if work:
            detail = f"{reason.capitalize()}. {detail}"
        else:
            status = Say(reason, Tone.BLIND if blind else Tone.IDLE)
    elif sight == Sight.POOR:
        if item.status not in NEEDS_WORK:
            status, detail = Say(words.SIGHTS["poor"], Tone.IDLE), ""
        detail = f"{detail} {words.least_found(item.detectable, item.unit)}".strip()
    return Row(item.tag, item.tag, status, address(tag=item.tag), item.description, detail)


def _standing(place: Place, item: WorkItem) -> Say:
    alarms = place.snapshot.alarms_of(place.row)
    if item.status in NEEDS_WORK:
        sounding = any(each.subject == item.tag and each.state in ANNUNCIATED for each in alarms)
        return Say(worklist.status(item._asdict(), formats.local_day), Tone.ALARM if sounding else Tone.DUE)
    if item.status == Standing.UNKNOWN.label:
        will_know = METHODS[place.snapshot.group.sections[place.row].method].keeps_offsets
        return Say(words.NOT_KNOWN_YET if will_know else words.NO_OFFSETS)
    return Say(item.status)


def section(scene: Scene, name: str) -> Row:
    snapshot, row = scene.site.place(name)
    summary, state = summary_of(snapshot, row, stalled=False), State(snapshot.shown.state[row])
    unread = summary["unread"] = summary["unread"] * (state != State.SUSPENDED)
    explained = {*unread, *summary["out_of_service"], *summary["flags"]}
    summary["unchecked"] = [each for each in summary["unchecked"] if each not in explained]
    sounding = any(each.state in ANNUNCIATED for each in scene.site.alarms_of(name))
    tones = {State.OK: Tone.PLAIN, State.FAULT: Tone.ALARM if sounding else Tone.PLAIN, State.NO_DATA: Tone.BLIND}
    status = Say(words.STATES[state], tones.get(state, Tone.IDLE))
    if unread and state == State.OK:
        status = Say(words.unread_count(len(unread)), Tone.BLIND)
    last_checked = scene.trends.checked_at(scene.section(name))
    since = np.fmax.reduce(last_checked, initial=snapshot.blind_since.get(row, math.nan))
    notes = [
        words.blind_since(since, scene.now) * (state == State.NO_DATA),
        summary["trouble"],
        words.section_limits(summary),
        summary["extrapolating"] and words.EXTRAPOLATING,
    ]
    return Row(f"#{name}", name, status, address(section=name), detail=" ".join(filter(None, notes)))


def together(given: Iterable[Event]) -> list[list[Event]]:
    """What befell many sections at once is one run."""

    def kind(event: Event) -> tuple[object, ...]:
        return event.name, _subject(event), event.by, event.finding, event.time // _TOGETHER_S

    return [list(run) for _, run in itertools.groupby(given, kind)]


def happening(scene: Scene, run: Sequence[Event]) -> Row:
    last, name = run[0], _subject(run[0])
    detail = "" if last.name in ("blind", "watching") else last.note
    to = address(tag=name) if name in scene.census.index.numbers else ""
    if alarm := last.alarm:
        detail, to = _past_claim(scene, alarm), story_address(alarm)
    sections = sorted({each.section for each in run} - {""})
    title = events.happened(last.name, name, sections, "" if last.by == AGENT else last.by)
    when, where = Say(formats.moment(last.time, scene.now)), events.where(sections) if name else ""
    return Row(str(run[-1].sequence), title, when, to, where, detail)


def _subject(event: Event) -> str:
    return event.alarm.subject if event.alarm else event.tag


def _past_claim(scene: Scene, alarm: Alarm) -> str:
    return past_claim(alarm.section, alarm.diagnosis, scene.unit(alarm.section, alarm.subject))


def past_alarms(scene: Scene, ends: Iterable[Event]) -> list[Row]:
    return [
        Row(
            alarm.id,
            _past_claim(scene, alarm),
            Say(formats.moment(alarm.raised, scene.now)),
            story_address(alarm),
            detail=f"{events.ended(end.name, end.time, alarm.raised, scene.now)}.",
        )
        for end in ends
        if (alarm := end.alarm)
    ]


def entered(scene: Scene, section_name: str, applied: Iterable[Applied]) -> list[Row]:
    """Newest first."""
    rows = []
    for each in sorted((each.finding for each in applied), key=lambda each: -each.time):
        unit = scene.unit(section_name, each.tag)
        said = findings.finding(each.tag or section_name, each.outcome, unit, each.as_found, each.as_left)
        title = said if each.withdrawn is None else findings.RETRACTED.format(finding=said)
        when, detail = Say(formats.moment(each.time, scene.now)), words.signed(each.by, each.note)
        rows.append(Row(each.id, title, when, detail=detail, buttons=buttons.withdraw(scene, each, said)))
    return rows
