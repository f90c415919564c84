"""The three answers that stand above every screen: what needs me now, what is due, and what is not watched."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agent.diagnosis.interface import State
from agent.monitor.events import ANNUNCIATED, AWAITING
from agent.runtime.web.screens.blocks import Row, Say, Tone, address
from agent.runtime.web.screens.census import Sight
from agent.runtime.web.screens.scene import Scene
from agent.wording import page as words


def headline(scene: Scene) -> list[Say]:
    answers = {"alarms": needs_now(scene), "due": _falling_due(scene), "unwatched": _not_watched(scene)}
    return [replace(each, to=address(list=key)) for key, each in answers.items()]


def needs_now(scene: Scene) -> Say:
    sounding = [each for each in scene.incidents if each[0].state in ANNUNCIATED]
    new = sum(any(alarm.state in AWAITING for alarm in each) for each in sounding)
    ended = sum(not each[0].active and any(alarm.state in AWAITING for alarm in each) for each in scene.incidents)
    silent = sum(first.active for first, *_ in scene.incidents) - len(sounding)
    troubles, watching = (
        len(list(troubles_of(scene))),
        bool(np.isin(scene.census.states, (State.OK, State.FAULT)).any()),
    )
    text = words.needs_now(len(sounding), new, ended, silent, troubles, watching=watching)
    return _toned(text, alarm=sounding, blind=troubles, past=ended, idle=silent or not watching)


def _falling_due(scene: Scene) -> Say:
    census, due = scene.census, len(scene.census.due)
    text = words.falling_due(due, census.unknown, census.unmeasured, len(census.index.tags))
    return _toned(text, due=due, idle=census.unknown)


def _not_watched(scene: Scene) -> Say:
    census = scene.census
    unread = int((census.sight == Sight.UNREAD).sum()) + len(census.unread_signals)
    if unread + (blind := int((census.states == State.NO_DATA).sum())):
        unchecked = int(np.isin(census.sight, (Sight.UNCHECKED, Sight.IDLE)).sum())
        return Say(words.blindness(unread, blind, unchecked), Tone.BLIND)
    idle, weak = int(np.isin(census.states, (State.STARTING, State.SUSPENDED)).sum()), len(census.unwatched)
    return _toned(words.watching(idle, weak, len(census.index.tags)), idle=idle + weak)


def _toned(text: str, **tones: object) -> Say:
    """In the first of the tones that holds."""
    return Say(text, next((Tone(name) for name, holds in tones.items() if holds), Tone.PLAIN))


def troubles_of(scene: Scene) -> Iterator[Row]:
    """The ways in which the agent is not heard, or keeps no record."""
    failing = Say(words.FAILING, Tone.BLIND)
    for name, link in scene.agent.links.items():
        if link.deaf_to:
            yield Row(f"@{name}", words.DEAF.format(name=name), failing, detail=words.DEAF_DETAIL)
    for name, each in scene.feed.deliveries.items():
        if each.trouble:
            detail = words.UNDELIVERED_DETAIL.format(**each._asdict())
            yield Row(f">{name}", words.UNDELIVERED.format(name=name), failing, detail=detail)
    for gauge, (sound, title, detail) in words.TROUBLES.items():
        if gauge in scene.feed.gauges and scene.feed.gauges[gauge]() != sound:
            yield Row(gauge, title, failing, detail=detail)
