"""The JSON documents. They are built on the server's thread from what the last cycle left behind."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agent.config.schema import Tag
from agent.diagnosis.interface import State
from agent.runtime.agent import Agent
from agent.runtime.alarm.delays import Shown, flagged
from agent.runtime.alarm.lifecycle import ANNUNCIATED, Alarm
from agent.runtime.cycle.clock import Clock
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.diagnose.worklist import worst_first
from agent.runtime.observe.web.stories import Stories, tags_to_plot
from agent.runtime.observe.web.watch import Watch

PAGE_SIZE = 50
MAX_ALARMS = 100
MAX_WORKLIST = 20
MAX_HISTORY = 30
TROUBLE_FIRST = tuple(state.label for state in (State.FAULT, State.NO_DATA, State.STARTING, State.SUSPENDED, State.OK))

Document = dict[str, Any]


class Status:
    def __init__(self, agent: Agent, tags: Mapping[str, Tag], clock: Clock, watch: Watch, stories: Stories) -> None:
        self._stories = stories
        self._agent = agent
        self._tags = tags
        self._clock = clock
        self._trends = watch.trends
        self._places = {s.name: (group, row) for group in agent.groups for row, s in enumerate(group.sections)}
        self._words = {
            section.name: "\n".join((section.name, *section.columns)).casefold()
            for group in agent.groups
            for section in group.sections
        }

    def unready(self) -> str | None:
        """Why the agent is not yet, or no longer, watching the plant."""
        if self._agent.stalled():
            return "cycles have stopped"
        if not all(group.cycles for group in self._trends):
            return "the first cycle has not ended"
        if down := [name for name, link in self._agent.links.items() if not link.up]:
            return f"no answer from {', '.join(down)}"
        return None

    def overview(self, search: str, state: str, page: int) -> Document:
        """`search` narrows sections and alarms, `state` only sections. The counts cover the whole agent."""
        stalled = self._agent.stalled()
        shown = {group: None if stalled else group.shown for group in self._trends}
        rows = [_summary(group, row, shown[group], stalled) for group, row in self._places.values()]
        counts = Counter(row["state"] for row in rows)
        needle = search.strip().casefold()
        found = [row for row in rows if needle in self._words[row["name"]] and state in ("", row["state"])]
        found.sort(key=_urgency)
        pages = max(1, math.ceil(len(found) / PAGE_SIZE))
        page = min(page, pages)

        alarms = [alarm for group in self._trends for each in group.alarms.values() for alarm in each]
        listed = [alarm for alarm in alarms if needle in self._words[alarm.section]]
        listed.sort(key=lambda a: (a.state not in ANNUNCIATED, a.acknowledged, -a.raised))
        return {
            "time": self._clock.wall(),
            "cycling": not stalled,
            "counts": {label: counts[label] for label in TROUBLE_FIRST},
            "matches": len(found),
            "page": page,
            "pages": pages,
            "sections": found[(page - 1) * PAGE_SIZE : page * PAGE_SIZE],
            "alarm_count": len(alarms),
            "alarms": [self._alarm(alarm) for alarm in listed[:MAX_ALARMS]],
            "links": [
                {"name": name, "up": None if stalled else link.up, "write_failures": link.writes.failures}
                for name, link in self._agent.links.items()
            ],
            "history": [
                {
                    "time": change.time,
                    "section": change.section,
                    "subject": change.subject,
                    "event": change.event,
                    "by": change.by,
                }
                for change in self._agent.recent[:MAX_HISTORY]
            ],
        }

    def section(self, name: str) -> Document | None:
        if name not in self._places:
            return None
        group, row = self._places[name]
        stalled = self._agent.stalled()
        section = group.sections[row]
        trend = self._trends[group].of(row)
        items = group.worklist.items(group.shown, [(row, column) for column in range(len(section.model.roles.tags))])
        return _summary(group, row, None if stalled else group.shown, stalled) | {
            "period_s": section.period_s,
            "overruns": group.overruns,
            "alarms": [self._alarm(alarm) for alarm in group.alarms.get(row, ())],
            "past_alarms": [self._alarm(alarm) for alarm in self._stories.past(name) if not alarm.active],
            "times": trend.times.tolist(),
            "tags": [
                {
                    "name": tag,
                    "unit": section.unit(tag, self._tags),
                    "measured": _series(trend.measured[:, column]),
                    "expected": _series(trend.expected[:, column]),
                    "health": items[column].to_data(),
                }
                for column, tag in enumerate(section.model.roles.tags)
            ],
        }

    def worklist(self) -> Document:
        """The whole agent's most urgent tags."""
        items = worst_first([(group.worklist, group.shown) for group in self._trends], MAX_WORKLIST)
        return {"tags": [item.to_data() for item in items]}

    def story(self, name: str, raised: float, opened_as: str) -> Document | None:
        if name not in self._places:
            return None
        group, row = self._places[name]
        section = group.sections[row]
        alarms = (*group.alarms.get(row, ()), *self._stories.past(name, raised + 1e-3))
        for alarm in alarms:
            if abs(alarm.raised - raised) < 1e-3 and alarm.opened_as == opened_as:
                parts = tags_to_plot(alarm, section.model.roles)
                times, measured, expected = self._stories.series(alarm, section.period_s, list(parts))
                tags = [
                    {"name": tag, "unit": section.unit(tag, self._tags), "part": part}
                    | {"measured": _series(measured[:, column]), "expected": _series(expected[:, column])}
                    for column, (tag, part) in enumerate(parts.items())
                ]
                return {
                    "alarm": self._alarm(alarm),
                    "period_s": section.period_s,
                    "times": times.tolist(),
                    "tags": tags,
                }
        return None

    def _alarm(self, alarm: Alarm) -> Document:
        group, row = self._places[alarm.section]
        finding = alarm.finding
        return {
            "section": alarm.section,
            "subject": alarm.subject,
            "state": alarm.state.value,
            "active": bool(alarm.active),
            "acknowledged": bool(alarm.acknowledged),
            "message": alarm.message,
            "onset": alarm.onset,
            "raised": alarm.raised,
            "shelved_until": alarm.shelved_until,
            "opened_as": alarm.opened_as,
            "witnesses": list(finding.witnesses),
            "one_witness": bool(finding.one_witness),
            "kind": finding.kind.value,
            "shows_on": list(finding.shows_on),
            "certainty": finding.certainty.value,
            "suspects": [
                {"name": name, "probability": _number(probability)}
                for name, probability in zip(finding.suspects, finding.probabilities, strict=False)
            ],
            "unit": group.sections[row].unit(alarm.subject, self._tags),
            "size": _number(finding.size),
            "size_error": _number(finding.size_error),
            "corrected": _number(finding.corrected),
        }


def _summary(group: SectionGroup, row: int, shown: Shown | None, stalled: bool) -> Document:
    section = group.sections[row]
    waiting = State.NO_DATA if stalled else State.STARTING
    state = State(int(shown.state[row])) if shown else waiting
    judged = shown if state in (State.OK, State.FAULT) else None
    unchecked = np.flatnonzero(judged.verdicts.unchecked[row]).tolist() if judged else []
    poor = np.flatnonzero(judged.poor[row]).tolist() if judged and judged.poor is not None else []
    return {
        "name": section.name,
        "state": state.label,
        "flags": flagged(shown.findings.get(row, ())) if shown else (),
        "score": _number(judged.verdicts.score[row]) if judged else None,
        "unchecked": [section.model.roles.tags[column] for column in unchecked],
        "poorly_watched": [section.model.roles.tags[column] for column in poor if column not in unchecked],
        "extrapolating": bool(judged and judged.extrapolating[row]),
    }


def _urgency(row: Document) -> tuple[int, bool, str]:
    return (
        TROUBLE_FIRST.index(row["state"]),
        not (row["unchecked"] or row["poorly_watched"] or row["extrapolating"]),
        row["name"],
    )


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _series(values: NDArray[np.floating]) -> list[float | None]:
    """By way of text, which keeps only the digits that single precision has."""
    return [_number(float(str(value))) for value in values.astype(np.float32)]
