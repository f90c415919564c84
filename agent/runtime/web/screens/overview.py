"""The first screen, each of its lists in full, and the search."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import State
from agent.runtime.web.screens import rows
from agent.runtime.web.screens.alarm import cards
from agent.runtime.web.screens.blocks import Panel, Row, Say, Screen, Tone, address
from agent.runtime.web.screens.census import Numbers, Sight
from agent.runtime.web.screens.headline import needs_now, troubles_of
from agent.runtime.web.screens.scene import Scene
from agent.wording import page as words
from agent.wording.worklist import NO_WORK

PAGE_SIZE = 50
_AT_FIRST = {"alarms": PAGE_SIZE, "due": 6, "unwatched": 6, "history": 8, "sections": 10, "links": 10}
_EVENTS = 500  # that the history goes back


class _List(NamedTuple):
    length: int
    part: Callable[[slice], Panel]


def overview(scene: Scene) -> Screen:
    panels = []
    for key, most in _AT_FIRST.items():
        whole = LISTS[key](scene)
        panel = whole.part(slice(most))
        more = [Say(words.ALL_OF.format(count=whole.length), to=address(list=key))] * (whole.length > most)
        panels.append(replace(panel, title=words.TITLES[key], links=[*more, *panel.links]))
    return Screen("overview", words.OVERVIEW, panels)


def listing(scene: Scene, query: Mapping[str, str]) -> Screen:
    """`query` has a `search`, or else a `list` that is one of LISTS."""
    if text := query.get("search", "").strip():
        title, whole, place = words.SEARCH.format(text=text), _search(scene, text), {"search": text}
    else:
        title, whole, place = words.TITLES[query["list"]], LISTS[query["list"]](scene), {"list": query["list"]}
    pages, asked = max(math.ceil(whole.length / PAGE_SIZE), 1), query.get("page", "")
    page = min(max(int(asked), 1), pages) if asked.isdecimal() and len(asked) < 9 else 1
    turns = {words.PREVIOUS: page - 1, words.NEXT: page + 1}
    links = [Say(label, to=address(**place, page=each)) for label, each in turns.items() if 1 <= each <= pages]
    panel = whole.part(slice((page - 1) * PAGE_SIZE, page * PAGE_SIZE))
    about = words.position(page, pages, whole.length) if pages > 1 else ""
    return Screen("list", title, [replace(panel, links=[*links, *panel.links], wide=True)], about)


def _alarms(scene: Scene) -> _List:
    troubles = list(troubles_of(scene))
    text = [] if scene.incidents else [replace(needs_now(scene), tone=Tone.PLAIN)]
    return _List(
        len(scene.incidents), lambda part: Panel("alarms", "", text, cards(scene, scene.incidents[part]), rows=troubles)
    )


def _due(scene: Scene) -> _List:
    census, tags = scene.census, len(scene.census.index.tags)
    text = [Say(NO_WORK)] * (not len(census.due) and census.unknown < tags)
    text += [Say(each, Tone.IDLE) for each in words.due_unknown(census.unknown, census.unmeasured, tags)]
    links = [Say(words.ALL_INSTRUMENTS, to=address(list="instruments"))]
    return _List(len(census.due), lambda part: Panel("due", "", text, rows=_tags(scene, census.due[part]), links=links))


def _unwatched(scene: Scene) -> _List:
    """What needs a person comes first: links, then tags that are not read, and sections with no data."""
    census = scene.census
    first = [
        Row(f"@{name}", words.NO_LINK.format(name=name), Say(words.FAILING, Tone.BLIND), detail=words.NO_LINK_DETAIL)
        for name, link in scene.agent.links.items()
        if link.up is False
    ]
    first += [
        Row(name, name, Say(words.SIGHTS["unread"], Tone.BLIND), address(section=section), detail=words.signal(section))
        for name, section in census.unread_signals.items()
    ]
    unread = census.sight[census.unwatched] == Sight.UNREAD
    idle = census.sections[~np.isin(census.states[census.sections], (State.OK, State.FAULT))]
    return _joined(
        "unwatched",
        (len(first), first.__getitem__),
        (int(unread.sum()), lambda part: _tags(scene, census.unwatched[unread][part])),
        (len(idle), lambda part: _sections(scene, idle[part])),
        (int((~unread).sum()), lambda part: _tags(scene, census.unwatched[~unread][part])),
    )


def _all_sections(scene: Scene) -> _List:
    order = scene.census.sections
    return _joined("sections", (len(order), lambda part: _sections(scene, order[part])))


def _all_instruments(scene: Scene) -> _List:
    order = scene.census.worst_first(np.arange(len(scene.census.index.tags)))
    return _joined("instruments", (len(order), lambda part: _tags(scene, order[part])))


def _history(scene: Scene) -> _List:
    runs = rows.together(scene.past.recent(_EVENTS))
    return _joined("history", (len(runs), lambda part: [rows.happening(scene, each) for each in runs[part]]))


def _links(scene: Scene) -> _List:
    listed = [
        Row(
            f"@{name}",
            name,
            Say(words.LINK_STATES[link.up], Tone.BLIND if link.up is False else Tone.PLAIN),
            detail=words.FAILED_WRITES.format(link.write_failures) * bool(link.write_failures),
        )
        for name, link in scene.agent.links.items()
    ]
    for name, each in scene.feed.deliveries.items():
        status = Say(words.FAILING, Tone.BLIND) if each.trouble else Say(words.SENT.format(each.sent))
        listed.append(
            Row(name, name, status, "", words.DESTINATION, words.DROPPED.format(each.dropped) * bool(each.dropped))
        )
    listed.sort(key=lambda row: row.status.tone != Tone.BLIND)
    return _joined("links", (len(listed), listed.__getitem__))


def _search(scene: Scene, text: str) -> _List:
    census, wanted = scene.census, text.casefold().split()
    tags = census.index.matching(text)
    exact = np.array([census.index.tags[each].casefold() == text.casefold() for each in tags], bool)
    tags = np.r_[tags[exact], census.worst_first(tags[~exact])]
    names = [census.index.sections[each].casefold() for each in census.sections]
    sections = census.sections[np.array([all(word in name for word in wanted) for name in names], bool)]
    return _joined(
        "search",
        (len(sections), lambda part: [replace(row, about=words.SECTION) for row in _sections(scene, sections[part])]),
        (len(tags), lambda part: _tags(scene, tags[part])),
    )


def _joined(key: str, *parts: tuple[int, Callable[[slice], list[Row]]]) -> _List:
    """Lists of rows, one after the other. Each has its length, and makes only the rows that are asked for."""
    starts = [0, *itertools.accumulate(length for length, _ in parts)]

    def panel(part: slice) -> Panel:
        first, end, _ = part.indices(starts[-1])
        own = (make(slice(max(first - at, 0), max(end - at, 0))) for at, (_, make) in zip(starts, parts, strict=False))
        found = [row for each in own for row in each]
        return Panel(key, text=[] if found else [Say(words.EMPTY[key])], rows=found)

    return _List(starts[-1], panel)


def _tags(scene: Scene, numbers: Numbers) -> list[Row]:
    return rows.instruments(scene, map(scene.census.lead, numbers))


def _sections(scene: Scene, numbers: Numbers) -> list[Row]:
    return [rows.section(scene, scene.census.index.sections[each]) for each in numbers]


LISTS: Mapping[str, Callable[[Scene], _List]] = {
    "alarms": _alarms,
    "due": _due,
    "unwatched": _unwatched,
    "sections": _all_sections,
    "instruments": _all_instruments,
    "history": _history,
    "links": _links,
}
