"""What one destination has been told, and what it has yet to be told.

It compares that with the site as it stands, and follows no events. So a full disk, a restart or a new destination
misses nothing that still holds.
"""

import copy
import uuid
from collections.abc import Container, Iterator, Mapping
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from agent.config.notify_keys import DestinationKeys
from agent.diagnosis.interface import State
from agent.monitor.events import ANNUNCIATED, AlarmState
from agent.monitor.findings import Finding
from agent.monitor.incidents import Incident
from agent.monitor.snapshot import Snapshot
from agent.monitor.worklist import NEEDS_WORK, WorkItem, worst_first
from agent.runtime.outputs.work_orders import work_order
from agent.wording import findings, formats
from agent.wording import messages as words

VERSION = 1
CHANGE_S = 30.0  # after a message, before one that it has changed
REPEAT_S = 86_400.0  # before a change back to what was already said, lest a verdict that swings flood anyone
BLIND_TOGETHER_S = 60.0
MOST_LISTED = 50  # in each list of a digest

Message = dict[str, Any]


class Site(NamedTuple):
    snapshot: Snapshot
    threads: Mapping[str, Incident]
    in_lull: Container[str]  # the threads whose alarms have cleared, and may yet return
    wall: float
    page_url: str
    settled: bool  # it has run long enough to have a worklist


def message(event: str, wall: float, alarm: str | None = None, **details: Any) -> Message:
    head = {"version": VERSION, "id": uuid.uuid4().hex, "alarm": alarm, "event": event, "time": formats.iso(wall)}
    return head | {"section": None, "suspects": []} | details


class Briefing:
    """`state` is plain data."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        self.state: dict[str, Any] = {"alarms": {}, "blind": {}, "digest": None} | copy.deepcopy(dict(state))

    def news(self, keys: DestinationKeys, site: Site) -> list[Message]:
        if keys.digest:
            return list(self._digest(keys, keys.digest, site))
        return [*self._alarms(keys, site), *self._blindness(keys, site)]

    def _alarms(self, keys: DestinationKeys, site: Site) -> Iterator[Message]:
        told: dict[str, Any] = self.state["alarms"]
        own = {key: heard for key, each in site.threads.items() if (heard := _heard(keys, each))}
        for key in [key for key in told if key not in own and key not in site.in_lull]:
            yield _cleared(key, told.pop(key), site)
        for key, incident in own.items():
            alarm, before = incident[0], told.get(key)
            if before:
                before["members"] = sorted({*before["members"], *(each.id for each in incident)})[-MOST_LISTED:]
            if alarm.state not in ANNUNCIATED or not alarm.active:
                continue
            gist = [alarm.subject, alarm.diagnosis.certainty.value, alarm.priority.value]
            if before is None:
                due = alarm.priority.rank >= keys.least_priority.rank
            else:
                wait_s = REPEAT_S if gist in before["gists"] else CHANGE_S
                due = gist != before["gists"][-1] and abs(site.wall - before["at"]) >= wait_s
            if due:
                order = work_order(site.snapshot, incident, site.page_url)
                gists = [*(each for each in (before["gists"] if before else ()) if each != gist), gist]
                told[key] = {"gists": gists, "at": site.wall, "order": order, "members": [each.id for each in incident]}
                yield message("changed" if before else "raised", site.wall, key, **order)

    def _blindness(self, keys: DestinationKeys, site: Site) -> Iterator[Message]:
        """Sections that lose their sight together, as behind one link, share a thread."""
        told: dict[str, dict[str, list[str]]] = self.state["blind"]
        places = (
            (each.group.sections[row].name, since, each.shown.state[row] == State.SUSPENDED)
            for each in site.snapshot.groups.values()
            for row, since in each.blind_since.items()
        )
        blind = {name: (since, suspended) for name, since, suspended in places if keys.hears_of(name)}
        for key, thread in list(told.items()):  # one that has recovered is told of again if it goes blind again
            thread["still"] = [name for name in thread["still"] if name in blind]
            if not thread["still"]:
                names = told.pop(key)["sections"]
                kept = [name for name in names if name in site.snapshot.places]
                summary = words.WATCHING.format(sections=formats.listing(kept)) if kept else words.UNWATCHED
                yield message("watching", site.wall, key, section=names[0], sections=names, summary=summary)
        known = {name for thread in told.values() for name in thread["still"]}
        new = {name: since for name, (since, suspended) in blind.items() if name not in known and not suspended}
        if new and site.wall - (first := min(new.values())) > keys.blind_after:
            names = sorted(name for name, since in new.items() if since <= first + BLIND_TOGETHER_S)
            told[key := uuid.uuid4().hex[:12]] = {"sections": names, "still": names}
            summary = words.BLIND.format(sections=formats.listing(names), lasted=formats.span(round(site.wall - first)))
            details = {"onset": formats.iso(first), "action": words.BLIND_ACTION, "link": site.page_url or None}
            yield message("blind", site.wall, key, section=names[0], sections=names, summary=summary, **details)

    def _digest(self, keys: DestinationKeys, at: tuple[int, int], site: Site) -> Iterator[Message]:
        now = datetime.fromtimestamp(site.wall)
        latest = (now - timedelta(days=(now.hour, now.minute) < at)).date().isoformat()
        if self.state["digest"] is None:
            self.state["digest"] = latest
        if self.state["digest"] == latest or not site.settled:
            return
        self.state["digest"] = latest
        heard = [own for each in site.threads.values() if (own := _heard(keys, each))]
        heard = [each for each in heard if each[0].state != AlarmState.SHELVED]
        heard = [each for each in heard if each[0].priority.rank >= keys.least_priority.rank]
        heard.sort(key=lambda each: -each[0].priority.rank)
        groups = site.snapshot.groups.values()
        worst: dict[str, WorkItem] = {}  # each tag once, as its worst section has it
        for item in worst_first(groups, 10 * MOST_LISTED, keys.hears_of):
            worst.setdefault(item.tag, item)
        work = [item for item in worst.values() if item.status in NEEDS_WORK]
        unwatched = [
            section.name
            for each in groups
            for section, state in zip(each.group.sections, each.shown.state.tolist(), strict=True)
            if state not in (State.OK, State.FAULT) and keys.hears_of(section.name)
        ]
        yield message(
            *("digest", site.wall),
            summary=words.digest_summary(len(heard), len(work), len(unwatched)),
            alarms=[work_order(site.snapshot, each, site.page_url) for each in heard[:MOST_LISTED]],
            worklist=[item._asdict() for item in work[:MOST_LISTED]],
            not_watched=unwatched[:MOST_LISTED],
            link=site.page_url or None,
        )


def _heard(keys: DestinationKeys, incident: Incident) -> Incident:
    return tuple(each for each in incident if keys.hears_of(each.section))


def _cleared(key: str, told: Mapping[str, Any], site: Site) -> Message:
    order, members = told["order"], set(told["members"])
    applied = (each for group in site.snapshot.groups.values() for own in group.findings.values() for each in own)
    finding: Finding | None = next((each.finding for each in applied if members.intersection(each.closed)), None)
    merged = next(
        (other for other, each in site.threads.items() if other != key and members & {a.id for a in each}), None
    )
    if merged:
        why = words.MERGED.format(alarm=merged)
    elif finding:
        figures = order["unit"], finding.as_found, finding.as_left
        why = findings.finding(finding.tag or finding.section, finding.outcome, *figures)
    else:
        why = words.ENDED if order["section"] in site.snapshot.places else words.UNWATCHED
    ending = {"outcome": finding and finding.outcome.value, "merged_into": merged, "action": None}
    return message("cleared", site.wall, key, **order | ending | {"summary": f"{why} It was: {order['summary']}"})
