"""Past alarms from their raise to their end, as incidents, each with what was found."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from agent.durations import DAY_S
from agent.monitor.findings import SERVICE, Finding
from agent.monitor.incidents import Span, together

ANSWERED_WITHIN_S = 30 * DAY_S  # of its end, for an alarm that had cleared when its instrument was looked at
_ENDS = "clear", "close", "withdraw", "merge"

Row = Mapping[str, Any]  # of the journal


@dataclass
class Episode:
    """One incident."""

    raises: list[Row]  # of its alarms, in order
    last: Row  # the latest entry while it stood
    ended: float | None
    closed_by: set[str] = field(default_factory=set)  # the ids of findings
    finding: Finding | None = None

    @property
    def id(self) -> str:
        """That of its notifications too."""
        return str(min((each["time"], each.get("alarm") or each["id"]) for each in self.raises)[1])

    @property
    def raised(self) -> float:
        return float(self.raises[0]["time"])

    @property
    def tag(self) -> str:
        return str(self.last["subject"])

    @property
    def suspects(self) -> list[str]:
        return list(filter(None, (self.last["suspects"] or "").split("|")))

    @property
    def sections(self) -> list[str]:
        return list(dict.fromkeys(each["section"] for each in self.raises))

    @property
    def end(self) -> str | None:
        """The event that ended it."""
        return None if self.ended is None else str(self.last["event"])


def episodes(rows: Iterable[Row], findings: Iterable[Finding], period_of: Callable[[str], float]) -> list[Episode]:
    """In the order raised. An alarm whose raise has been pruned is left out."""
    alarms = _alarms(rows)
    ends = [math.inf if each.ended is None else each.ended for each in alarms]
    spans = [
        Span(
            each.sections[0],
            each.tag,
            each.last["kind"],
            each.last["onset"],
            each.raised,
            end,
            period_of(each.sections[0]),
            bool(each.closed_by),
        )
        for each, end in zip(alarms, ends, strict=True)
    ]
    found = []
    for places in together(spans):
        last = alarms[max(places, key=lambda place: (ends[place], bool(alarms[place].tag)))]
        closed_by = {key for place in places for key in alarms[place].closed_by}
        found.append(Episode([alarms[place].raises[0] for place in places], last.last, last.ended, closed_by))
    _answer(found, sorted((each for each in findings if each.withdrawn is None), key=lambda each: each.time))
    return found


def _alarms(rows: Iterable[Row]) -> list[Episode]:
    found, standing = [], {}
    for row in rows:
        key = row.get("alarm") or (row["section"], row["onset"])  # a journal of version 1 has no ids
        if row["event"] == "raise":
            found.append(Episode([row], row, None))
            standing[key] = found[-1]
        elif row["event"] == "reset":
            for lost in [each for each, alarm in standing.items() if alarm.sections == [row["section"]]]:
                alarm = standing.pop(lost)
                alarm.last, alarm.ended = {**alarm.last, "event": "reset"}, row["time"]
        elif key in standing:
            standing[key].last = row
            standing[key].closed_by |= {row["finding"]} if row.get("finding") else set()
            if row["event"] in _ENDS:
                standing.pop(key).ended = row["time"]
    return found


def _answer(found: Sequence[Episode], findings: Sequence[Finding]) -> None:
    """A finding answers the alarm that it closed, or else the latest on its tag. Failing that, one on a rival."""
    closed = {key: each for each in found for key in each.closed_by}
    naming: defaultdict[str, list[Episode]] = defaultdict(list)
    for episode in found:
        for name in episode.suspects or episode.sections:
            naming[name].append(episode)
    for finding in findings:
        recent = [
            each
            for each in naming[finding.tag or finding.section]
            if each.raised <= finding.time < (math.inf if each.ended is None else each.ended + ANSWERED_WITHIN_S)
        ]
        own = [each for each in recent if each.tag == finding.tag]
        candidates = [closed[finding.id]] if finding.id in closed else (own or recent)[-1:]
        for episode in candidates:
            if _weight(finding, episode) > _weight(episode.finding, episode) and (
                finding.outcome not in SERVICE or finding.id in closed
            ):
                episode.finding = finding


def _weight(finding: Finding | None, episode: Episode) -> int:
    """Taking a tag out of service says least of whether its alarm was right."""
    if finding is None:
        return 0
    return 1 if finding.outcome in SERVICE else 2 if finding.tag != episode.tag else 3
