"""The screens of one instrument, and of one section."""

import math
from dataclasses import replace
from itertools import compress

import numpy as np

from agent.diagnosis.interface import Array
from agent.methods.table import METHODS
from agent.monitor.findings import in_force
from agent.monitor.witnesses import witnesses_of
from agent.monitor.worklist import WorkItem, in_alarm
from agent.runtime.web.screens import buttons, plots, rows
from agent.runtime.web.screens.alarm import cards
from agent.runtime.web.screens.blocks import Panel, Plot, Row, Say, Screen, Tone, address, known
from agent.runtime.web.screens.census import Place, Sight
from agent.runtime.web.screens.scene import Scene
from agent.runtime.web.trends import MEASURED, OTHERS
from agent.wording import page as words
from agent.wording import worklist
from agent.wording.formats import local_day

MOST_LISTED = 30  # past alarms, findings or sections
MOST_TRENDS = 12
_NAMED_WITNESSES = 8


def instrument(scene: Scene, tag: str) -> Screen | None:
    if (number := scene.census.index.numbers.get(tag)) is None:
        return None
    place = scene.census.lead(number)
    (item,), fresh = rows.items_at([place]), place.sight < Sight.UNCHECKED
    row, trend = rows.instrument(scene, place, item), _trend(scene, place, item, Say(words.with_unit(tag, item.unit)))
    figures = zip(map(str.capitalize, worklist.FIGURES), worklist.figures(item._asdict()), strict=True)
    facts = dict(zip(words.COMPARED, _comparison(scene, place, item), strict=True))
    facts |= (dict(figures) if fresh else {}) | {words.NEXT_DUE: local_day(item.next_due) if item.next_due else ""}
    text = [row.status, *[Say(row.detail)] * (place.sight > Sight.WATCHED)]
    applied = [each for each in scene.site.findings_of(item.section) if each.finding.tag == tag]
    standing = [each for each in scene.incidents if any(tag in alarm.diagnosis.suspects for alarm in each)]
    calibrations = [
        worklist.calibration(each, item.unit, local_day) for each in reversed(item.calibrations[-MOST_LISTED:])
    ]
    entering = [] if any(each[0].subject == tag for each in standing) else buttons.finding(scene, item.section, tag)
    panels = [
        *[Panel("alarms", cards=cards(scene, standing[:MOST_LISTED]), wide=True)] * bool(standing),
        Panel("now", words.TITLES["now"], text, facts=known(facts), plots=[trend], buttons=entering),
        _offsets(scene, place, item, [each.finding.time for each in in_force(applied)]),
        Panel("witnesses", words.TITLES["witnesses"], rows=_witnesses(scene, number)),
        _listed("past", rows.past_alarms(scene, scene.past.ended(MOST_LISTED, tag=tag))),
        _listed("findings", rows.entered(scene, item.section, applied)[:MOST_LISTED]),
    ]
    if calibrations:
        heads = [each.capitalize() for each in worklist.CALIBRATION]
        panels.append(Panel("calibrations", words.TITLES["calibrations"], table=[heads, *calibrations]))
    return Screen("instrument", tag, panels, words.about_tag(item.description, item.asset))


def section(scene: Scene, name: str) -> Screen | None:
    if name not in scene.site.places:
        return None
    places, own = list(scene.census.places_of_section(name)), rows.section(scene, name)
    listed = [(rows.instrument(scene, *each), *each) for each in zip(places, rows.items_at(places), strict=True)]
    listed.sort(key=lambda each: list(Tone).index(each[0].status.tone))
    drawn = [
        _trend(scene, place, item, Say(words.with_unit(item.tag, item.unit), row.status.tone, row.to), noted=True)
        for row, place, item in listed[:MOST_TRENDS]
    ]
    more = [Say(words.FIRST_OF.format(shown=MOST_TRENDS, count=len(listed)))] * (len(listed) > MOST_TRENDS)
    standing = [each for each in scene.incidents if any(alarm.section == name for alarm in each)]
    text = [own.status, *[Say(own.detail)] * bool(own.detail)]
    panels = [
        Panel("alarms", text=text, cards=cards(scene, standing), wide=True),
        Panel("instruments", words.TITLES["instruments"], rows=[row for row, *_ in listed], wide=True),
        Panel("trends", words.TITLES["trends"], more, plots=drawn, wide=True),
        _listed("past", rows.past_alarms(scene, scene.past.ended(MOST_LISTED, section=name))),
    ]
    if applied := [each for each in scene.site.findings_of(name) if not each.finding.tag]:
        panels.append(_listed("findings", rows.entered(scene, name, applied)[:MOST_LISTED]))
    return Screen("section", name, panels, words.about_section(len(places), scene.section(name).period_s))


def _listed(key: str, listed: list[Row]) -> Panel:
    return Panel(key, words.TITLES[key], [] if listed else [Say(words.EMPTY[key])], rows=listed)


def _comparison(scene: Scene, place: Place, item: WorkItem) -> tuple[str, str]:
    """With digits enough for the least error that is known of, or that matters."""
    values = scene.trends.of(scene.section(item.section))[1][:, [MEASURED, OTHERS], place.column].astype(float)
    reading, expected = values[-1] if len(values) else (math.nan, math.nan)
    sizes = [each for each in (item.error, item.tolerance and item.tolerance / 10, item.detectable) if each]
    return words.comparison(reading, expected, min(sizes, default=math.nan), item.unit)


def _trend(scene: Scene, place: Place, item: WorkItem, title: Say, *, noted: bool = False) -> Plot:
    own = scene.section(item.section)
    times, values = scene.trends.of(own)
    styles = "output" if item.tag in own.model.roles.valves else "reading", "others"
    note = words.trend_note(*_comparison(scene, place, item)) if noted else ""
    onsets = [each.onset for each in scene.site.alarms_of(own.name) if each.active and each.subject in (item.tag, "")]
    lines: dict[str, Array] = dict(zip(styles, values[:, [MEASURED, OTHERS], place.column].T, strict=True))
    return plots.trend(
        Plot(item.tag, title, item.description * noted, note), np.array(times), lines, own.period_s, onsets
    )


def _offsets(scene: Scene, place: Place, item: WorkItem, findings: list[float]) -> Panel:
    stored = scene.stories.offsets(item.section, item.tag)
    figures = (item.offset, item.error) if place.sight < Sight.UNCHECKED else (None, None)
    present = np.array([[scene.now, *figures, item.tolerance]], float)
    looks = present if stored is None else np.vstack([stored[stored[:, 0] <= scene.now], present])
    plot = plots.offsets(Plot("offset", Say(words.with_unit(item.tag, item.unit)), "", ""), looks, findings)
    if plot.empty and not METHODS[scene.section(item.section).method].keeps_offsets:
        plot = replace(plot, empty=words.NONE_KEPT)
    text = [Say(words.OFFSET_MEANS), *[Say(words.NO_HISTORY)] * (stored is None)]
    return Panel("offset", words.TITLES["offset"], text, plots=[plot])


def _witnesses(scene: Scene, tag: int) -> list[Row]:
    """Each section that watches it, and then the instruments that it is checked against."""
    census, found = scene.census, []
    places = list(census.places_of_tag(tag))[:MOST_LISTED]
    named: dict[str, None] = {}
    for place, item in zip(places, rows.items_at(places), strict=True):
        checked = place.sight < Sight.UNCHECKED
        own = scene.section(item.section)
        witnesses = witnesses_of(own, item.tag) if checked else []
        sound = set(
            compress(own.model.roles.tags, place.snapshot.checked[place.row] & ~in_alarm(place.snapshot)[0][place.row])
        )
        named |= dict.fromkeys(each for each in witnesses if each in census.index.numbers)
        status, detail = (
            rows.section(scene, item.section).status,
            words.vouching([each for each in witnesses if each in sound], item.coverage * checked),
        )
        found.append(
            Row(f"#{item.section}", item.section, status, address(section=item.section), words.SECTION, detail)
        )
    leads = (census.lead(census.index.numbers[each]) for each in list(named)[:_NAMED_WITNESSES])
    return found + rows.instruments(scene, leads)
