"""An alarm's card, and the screen that tells its story."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from agent.config.schema import Tag
from agent.diagnosis.interface import Kind
from agent.monitor.events import ANNUNCIATED, AWAITING, Alarm, AlarmState, Event
from agent.monitor.incidents import Incident
from agent.runtime.outputs.work_orders import story_address, work_order
from agent.runtime.web.screens import buttons, plots
from agent.runtime.web.screens.blocks import Card, Panel, Plot, Say, Screen, Tone, address, known
from agent.runtime.web.screens.scene import Scene
from agent.runtime.web.stories import tags_to_plot
from agent.wording import acting, events
from agent.wording import page as words
from agent.wording.alarms import past_claim, true_value
from agent.wording.formats import moment

_MOST_LINKS = 4  # to sections
_SLACK_S = 1e-3  # a link has its alarm's time rounded


def cards(scene: Scene, incidents: Sequence[Incident]) -> list[Card]:
    ends = scene.past.ends_of([first for first, *_ in incidents])
    return [_card(scene, each, ends.get(each[0].id)) for each in incidents]


def story(scene: Scene, query: Mapping[str, str]) -> Screen | None:
    if (incident := _find(scene, query)) is None:
        return None
    alarm, (card,) = incident[0], cards(scene, [incident])
    section, (group, _) = scene.section(alarm.section), scene.site.places[alarm.section]
    parts = tags_to_plot(alarm, section)
    times, measured, expected = scene.stories.series(alarm, section, list(parts))
    drawn = []
    for column, (tag, part) in enumerate(parts.items()):
        tone = card.status.tone if part == "suspect" and alarm.active else Tone.PLAIN
        title = Say(words.with_unit(tag, scene.unit(section.name, tag)), tone, _link_to(scene, tag))
        blank = Plot(tag, title, group.tags.get(tag, Tag(tag)).description, words.PARTS[part])
        lines = (
            {"output": measured} if tag in section.model.roles.valves else {"reading": measured, "expected": expected}
        )
        own = {style: each[:, column] for style, each in lines.items()}
        drawn.append(plots.trend(blank, times, own, section.period_s, [alarm.onset]))
    text = [Say(each) for each in words.evidence(alarm.diagnosis, has_readings=bool(len(times)))]
    card = replace(card, links=card.links[1:], facts=known({**card.facts, **_figures(scene, alarm)}))
    panels = [
        Panel("alarms", cards=[card], wide=True),
        Panel("evidence", words.TITLES["evidence"], text, plots=drawn if len(times) else [], wide=True),
    ]
    return Screen("story", words.story_title(alarm.section, alarm.raised), panels)


def _find(scene: Scene, query: Mapping[str, str]) -> Incident | None:
    """With the alarm that is meant first. One that is no longer on show is as it stood at its end."""
    section, opened_as, raised = query.get("section", ""), query.get("opened_as", ""), math.nan
    with contextlib.suppress(ValueError):
        raised = float(query.get("raised", ""))
    for incident in scene.incidents:
        for alarm in incident:
            if (alarm.section, alarm.opened_as) == (section, opened_as) and abs(alarm.raised - raised) < _SLACK_S:
                return alarm, *(each for each in incident if each is not alarm)
    if section not in scene.site.places or not (first := scene.past.raised(section, raised, opened_as, _SLACK_S)):
        return None
    end = scene.past.ends_of([first._replace(active=False)]).get(first.id)
    last = end.alarm if end and end.alarm else first
    return (last._replace(active=False, state=AlarmState.NORMAL, shelved_until=None),)


def _card(scene: Scene, incident: Incident, end: Event | None) -> Card:
    alarm, now = incident[0], scene.now
    order, waiting = work_order(scene.site, incident, ""), any(each.state in AWAITING for each in incident)
    state = AlarmState.UNACKNOWLEDGED if waiting else alarm.state
    status = words.alarm_status(alarm.priority * alarm.active, state, alarm.shelved_until, now)
    if alarm.active:
        tone, message = Tone.ALARM if alarm.state in ANNUNCIATED else Tone.IDLE, alarm.message
        text = [*dict.fromkeys(each.message for each in incident if each.subject != alarm.subject)][:_MOST_LINKS]
        text.append(words.WHAT_TO_DO.format(action=order["action"]))
    else:
        ended = events.ended(end.name, end.time, alarm.raised, now) if end else events.END_UNKNOWN
        tone, status = Tone.PAST, "; ".join(filter(None, (ended, status)))
        message = past_claim(alarm.section, alarm.diagnosis, scene.unit(alarm.section, alarm.subject))
        text = [events.NO_REPAIR] if end and end.name == "clear" else []
    links = [Say(words.WHY, to=story_address(alarm))]
    links += [Say(alarm.subject, to=to)] if (to := _link_to(scene, alarm.subject)) else []
    links += [Say(each, to=address(section=each)) for each in order["sections"][:_MOST_LINKS]]
    facts = {words.INSTRUMENT: words.about_tag(order["description"], order["asset"])}
    facts[words.RAISED] = moment(alarm.raised, now)
    return Card(
        *(alarm.id, Say(status, tone), waiting, words.without_codes(message), [*map(words.without_codes, text)]),
        *(known(facts), _hints(scene, alarm, waiting=waiting), buttons.for_incident(scene, incident), links),
    )


def _figures(scene: Scene, alarm: Alarm) -> dict[str, str]:
    diagnosis, tolerance = alarm.diagnosis, work_order(scene.site, (alarm,), "")["tolerance"]
    true = alarm.active and math.isfinite(diagnosis.corrected) and diagnosis.kind != Kind.PROCESS
    unit = scene.unit(alarm.section, alarm.subject)
    figures = words.alarm_facts(diagnosis, unit, tolerance, true_value(diagnosis) if true else "")
    return {words.BEGAN: moment(alarm.onset, scene.now), **figures}


def _hints(scene: Scene, alarm: Alarm, *, waiting: bool) -> list[str]:
    hints, section = [], scene.section(alarm.section)
    if waiting and "operator" not in scene.roles:
        hints.append(acting.how_to_acknowledge(alarm.subject or alarm.id, on_hmi="acknowledge" in section.commands))
    if alarm.active and not scene.roles:
        hints.append(acting.how_to_enter(alarm.subject or alarm.section, upset=not alarm.subject))
    return hints


def _link_to(scene: Scene, tag: str) -> str:
    """Empty for what is no instrument."""
    return address(tag=tag) if tag in scene.census.index.numbers else ""
