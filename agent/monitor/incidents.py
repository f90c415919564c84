"""One cause, one item: alarms that name the same tag are one incident, and so are upsets that begin together.

An alarm that clears by itself and soon returns is the same incident. An upset that begins with a sudden error in its
own section goes with that, since either can pass for the other.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.diagnosis.interface import Certainty, Kind
from agent.monitor.events import ANNUNCIATED, HOLD_S, Alarm

TOGETHER = 15  # periods on each side of an upset's beginning, for one cause to reach the next section
AT_ONCE = 8  # periods between the onsets of an upset and of a sudden error that goes with it
RETURNS_WITHIN = 15  # periods from when its flag fell
_SUREST_FIRST = tuple(Certainty)

Incident = tuple[Alarm, ...]  # the alarm that says most comes first


class Span(NamedTuple):
    """One alarm in time. It began between its `onset` and when it was `raised`."""

    section: str
    subject: str
    kind: str
    onset: float
    raised: float
    ended: float
    period_s: float
    answered: bool = False  # a finding ended it


@dataclass
class _Gathering:
    places: list[int] = field(default_factory=list)
    sections: set[str] = field(default_factory=set)
    begun_by: float = -math.inf
    ended: float = -math.inf


def open_for_s(period_s: float) -> float:
    """After an alarm has cleared, in which its return is the same incident."""
    return max(RETURNS_WITHIN * period_s - HOLD_S, 0)


def together(spans: Sequence[Span]) -> list[list[int]]:
    """The places of those that are one incident, in the order raised."""
    found: list[_Gathering] = []
    standing: dict[str, list[_Gathering]] = {}  # by subject
    for place, span in sorted(enumerate(_attached(spans)), key=lambda each: each[1].raised):
        slack = math.inf if span.subject else TOGETHER * span.period_s
        alike = standing[span.subject] = [each for each in standing.get(span.subject, ()) if each.ended >= span.raised]
        joined = [each for each in alike if span.onset - slack <= each.begun_by or span.section in each.sections]
        if not joined:
            alike += (joined := [_Gathering()])
            found += joined
        own = joined[-1]
        if span.section not in own.sections:
            own.begun_by = max(own.begun_by, span.raised + slack)
        own.places.append(place)
        own.sections.add(span.section)
        own.ended = max(own.ended, span.ended + open_for_s(span.period_s) * (not span.answered))
    return [each.places for each in found]


def _attached(spans: Sequence[Span]) -> Iterator[Span]:
    """An upset that goes with a sudden error takes its subject."""
    sudden: dict[str, list[Span]] = {}  # by section
    for span in spans:
        if span.kind == Kind.BIAS:
            sudden.setdefault(span.section, []).append(span)
    for span in spans:
        others = () if span.subject else sudden.get(span.section, ())
        near = (each.subject for each in others if abs(each.onset - span.onset) <= AT_ONCE * span.period_s)
        yield span._replace(subject=next(near, span.subject))


def incidents_of(alarms: Iterable[Alarm], period_of: Callable[[str], float]) -> list[Incident]:
    """Of alarms that are all on show at one time."""
    given = list(alarms)
    spans = [
        Span(
            each.section, each.subject, each.diagnosis.kind, each.onset, each.raised, math.inf, period_of(each.section)
        )
        for each in given
    ]
    return [ordered(given[place] for place in places) for places in together(spans)]


def pressing(incident: Incident) -> tuple[object, ...]:
    """A key that puts first what sounds, then what nobody has acknowledged, by priority and the newest first."""
    first = incident[0]
    acknowledged = all(each.acknowledged for each in incident)
    return first.state not in ANNUNCIATED, acknowledged, -first.priority.rank, -first.raised


def ordered(alarms: Iterable[Alarm]) -> Incident:
    def key(alarm: Alarm) -> tuple[object, ...]:
        sounding = alarm.state in ANNUNCIATED
        sureness = _SUREST_FIRST.index(alarm.diagnosis.certainty)
        return (
            not alarm.active,
            not sounding,
            not alarm.subject,
            -alarm.priority.rank,
            sureness,
            alarm.raised,
            alarm.section,
        )

    return tuple(sorted(alarms, key=key))
