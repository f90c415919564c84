"""The documents under /api/v1. They are built on the server's thread from what the last cycle left behind."""

import heapq
import math
from collections import Counter, deque
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import State
from agent.monitor.events import Alarm, Event
from agent.monitor.incidents import Incident, pressing
from agent.monitor.snapshot import GroupSnapshot, Snapshot, flagged
from agent.monitor.worklist import WorkItem, work_items, worst_first
from agent.runtime.feed import CycleStatus, Feed
from agent.runtime.outputs.work_orders import work_order
from agent.runtime.web.stories import Stories, tags_to_plot
from agent.runtime.web.trends import EXPECTED, MEASURED, Trends

PAGE_SIZE = 50
MAX_ALARMS = 100
MAX_WORKLIST = 20
MAX_HISTORY = 30
TROUBLE_FIRST = tuple(state.label for state in (State.FAULT, State.NO_DATA, State.STARTING, State.SUSPENDED, State.OK))
_ALARM_KEYS = "id", "message", *(key for key in Alarm._fields if key not in ("diagnosis", "wording", "remark"))
_ORDER_KEYS = "size", "size_error", "corrected", "unit", "tolerance", "description", "asset", "action"

Document = dict[str, Any]


class Status:
    def __init__(self, feed: Feed, stories: Stories, trends: Trends) -> None:
        self._feed = feed
        self._stories = stories
        self._trends = trends
        self._recent: deque[Event] = deque(maxlen=MAX_HISTORY)  # newest first
        feed.follow(self._recent.appendleft, after=feed.cursor - MAX_HISTORY)

    def overview(self, search: str, state: str, page: int) -> Document:
        """`search` narrows sections and alarms, `state` only sections. The counts cover the whole agent."""
        site, agent, needle = self._feed.snapshot, self._feed.status(), search.strip().casefold()
        rows = [summary_of(*site.place(name), agent.stalled) for name in site.places]
        counts = Counter(row["state"] for row in rows)
        sought = {
            each.name
            for each in site.sections
            if not needle or needle in "\n".join((each.name, *each.columns, *each.model.roles.valves)).casefold()
        }
        found = [row for row in rows if row["name"] in sought and state in ("", row["state"])]
        found.sort(key=_urgency)
        pages = max(1, math.ceil(len(found) / PAGE_SIZE))
        page = min(page, pages)

        alarms, incidents = site.alarms, site.incidents

        def listed(every: Iterable[Incident]) -> list[Incident]:
            wanted = (each for each in every if any(alarm.section in sought for alarm in each))
            return heapq.nsmallest(MAX_ALARMS, wanted, key=pressing)

        return {
            "time": agent.wall,
            "cycling": not agent.stalled,
            "counts": {label: counts[label] for label in TROUBLE_FIRST},
            "matches": len(found),
            "page": page,
            "pages": pages,
            "sections": found[(page - 1) * PAGE_SIZE : page * PAGE_SIZE],
            "alarm_count": len(alarms),
            "alarms": [_alarm(site, alarm) for (alarm,) in listed(zip(alarms))],
            "incident_count": len(incidents),
            "incidents": [_incident(site, each) for each in listed(incidents)],
            "destinations": [{"name": name, **each._asdict()} for name, each in self._feed.deliveries.items()],
            "links": [
                {"name": name, "up": None if agent.stalled else link.up, "write_failures": link.write_failures}
                for name, link in agent.links.items()
            ],
            "history": [
                {"time": each.time, "section": each.section, "event": each.name, "by": each.by}
                | {"subject": each.alarm.subject if each.alarm else each.tag, "note": "" if each.alarm else each.note}
                for each in self._recent.copy()
            ],
        }

    def section(self, name: str) -> Document | None:
        site, agent = self._feed.snapshot, self._feed.status()
        if name not in site.places:
            return None
        snapshot, row = site.place(name)
        group, section = snapshot.group, snapshot.group.sections[row]
        times, trend = self._trends.of(section)
        items = work_items(snapshot, [(row, column) for column in range(len(section.model.roles.tags))])
        return summary_of(snapshot, row, agent.stalled) | {
            "period_s": section.period_s,
            "overruns": agent.cycles.get(group, CycleStatus()).overruns,
            "alarms": [_alarm(site, alarm) for alarm in site.alarms_of(name)],
            "past_alarms": [_alarm(site, alarm) for alarm in self._stories.past(name) if not alarm.active],
            "times": times,
            "tags": [
                {
                    "name": tag,
                    "unit": section.unit(tag, group.tags),
                    "measured": _series(trend[:, MEASURED, column]),
                    "expected": _series(trend[:, EXPECTED, column]),
                    "health": self._health(site, items[column], agent.stalled),
                }
                for column, tag in enumerate(section.model.roles.tags)
            ],
        }

    def worklist(self) -> Document:
        """The whole agent's most urgent tags."""
        site, stalled = self._feed.snapshot, self._feed.status().stalled
        return {"tags": [self._health(site, item, stalled) for item in worst_first(site.groups.values(), MAX_WORKLIST)]}

    def story(self, name: str, raised: float, opened_as: str) -> Document | None:
        if name not in (site := self._feed.snapshot).places:
            return None
        group, row = site.places[name]
        section = group.sections[row]
        alarms = (*site.alarms_of(name), *self._stories.past(name, raised + 1e-3))
        for alarm in alarms:
            if abs(alarm.raised - raised) < 1e-3 and alarm.opened_as == opened_as:
                parts = tags_to_plot(alarm, section)
                times, measured, expected = self._stories.series(alarm, section, list(parts))
                tags = [
                    {"name": tag, "unit": section.unit(tag, group.tags), "part": part}
                    | {"description": group.tags[tag].description if tag in group.tags else ""}
                    | {"measured": _series(measured[:, column]), "expected": _series(expected[:, column])}
                    for column, (tag, part) in enumerate(parts.items())
                ]
                return {
                    "alarm": _alarm(site, alarm),
                    "period_s": section.period_s,
                    "times": times.tolist(),
                    "tags": tags,
                }
        return None

    def _health(self, site: Snapshot, item: WorkItem, stalled: bool) -> Document:
        snapshot, row = site.place(item.section)
        section = snapshot.group.sections[row]
        column = section.model.roles.tags.index(item.tag)
        stale = stalled or not snapshot.checked[row, column]
        return item._asdict() | {"stale": stale, "checked": _number(self._trends.checked_at(section)[column])}


def unready(feed: Feed) -> str | None:
    """Why the agent is not yet, or no longer, watching the plant."""
    agent = feed.status()
    if agent.stalled:
        return "cycles have stopped"
    if not all(each.samples for each in feed.snapshot.groups.values()):
        return "the first cycle has not ended"
    if down := [name for name, link in agent.links.items() if not link.up]:
        return f"no answer from {', '.join(down)}"
    deaf = [name for name, link in agent.links.items() if link.deaf_to]
    return f"writes are refused by {', '.join(deaf)}" if deaf else None


def _incident(site: Snapshot, incident: Incident) -> Document:
    return _alarm(site, incident[0]) | {"also": [_alarm(site, each) for each in incident[1:]]}


def _alarm(site: Snapshot, alarm: Alarm) -> Document:
    order, diagnosis = work_order(site, (alarm,), ""), alarm.diagnosis
    chances = zip(diagnosis.suspects, diagnosis.probabilities, strict=False)
    return {
        **{key: getattr(alarm, key) for key in _ALARM_KEYS},
        **{key: getattr(diagnosis, key) for key in ("kind", "certainty", "witnesses", "shows_on")},
        **{key: order[key] for key in _ORDER_KEYS},
        "one_witness": bool(diagnosis.one_witness),
        "suspects": [{"name": name, "probability": _number(chance)} for name, chance in chances],
    }


def summary_of(snapshot: GroupSnapshot, row: int, stalled: bool) -> Document:
    section, shown = snapshot.group.sections[row], snapshot.shown
    state = State.NO_DATA if stalled else State(int(shown.state[row]))
    judged = shown if state in (State.OK, State.FAULT) else None
    unchecked = np.flatnonzero(judged.verdicts.unchecked[row]).tolist() if judged else []
    poor = np.flatnonzero(judged.poor[row]).tolist() if judged else []
    return {
        "name": section.name,
        "state": state.label,
        "trouble": section.trouble and section.trouble.message,
        "flags": () if stalled else flagged(shown.diagnoses.get(row, ())),
        "score": _number(judged.verdicts.score[row]) if judged else None,
        "unchecked": [section.model.roles.tags[column] for column in unchecked],
        "unread": [tag for tag, unread in zip(section.columns, snapshot.unread[row], strict=True) if unread],
        "out_of_service": [
            tag for tag, out in zip(section.model.roles.tags, snapshot.tags_out_of_service[row], strict=True) if out
        ],
        "poorly_watched": [section.model.roles.tags[column] for column in poor if column not in unchecked],
        "saturated": [each.name for each in judged.saturated(row, section)] if judged else [],
        "extrapolating": bool(judged and judged.extrapolating[row]),
    }


def _urgency(row: Document) -> tuple[int, bool, str]:
    return (
        TROUBLE_FIRST.index(row["state"]),
        not (row["unchecked"] or row["poorly_watched"] or row["extrapolating"] or row["saturated"]),
        row["name"],
    )


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _series(values: NDArray[np.floating]) -> list[float | None]:
    """By way of text, which keeps only the digits that single precision has."""
    return [_number(float(str(value))) for value in values.astype(np.float32)]
