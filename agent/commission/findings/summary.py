"""Whether the alarms have paid: how many there were, how many were right, and how much warning they gave."""

import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from agent.commission.findings.episodes import Episode
from agent.config.schema import Tag
from agent.durations import DAY_S
from agent.monitor.findings import ACCEPTANCES, REPAIRS, Finding, Outcome

MONTH_DAYS = 365.25 / 12
WORST = 10


@dataclass(frozen=True)
class Offender:
    name: str  # a tag, or the section of an upset
    alarms: int
    confirmed: int
    refuted: int
    days_in_alarm: float


@dataclass(frozen=True)
class Summary:
    """None where there is nothing to go by."""

    days: float
    alarms: int
    alarms_a_month: float | None
    standing: int
    answered: int  # by a finding that says whether the alarm was right
    confirmed: int
    confirmed_share: float | None  # of those answered
    sized: int  # confirmed, with both our size and an as-found error
    size_ratio: float | None  # the median of ours over the as-found error
    size_error_share: float | None  # the median of their difference, over the as-found error
    days_of_warning: float | None  # the median, from the raise of a confirmed alarm to its finding
    missed: int  # instruments found out of tolerance, with no alarm
    worst_offenders: list[Offender]


def is_confirmed(episode: Episode) -> bool | None:
    """Its first suspect needed work, or its upset was a change in the process. None until a finding says."""
    if (finding := episode.finding) is None or finding.outcome not in (*REPAIRS, *ACCEPTANCES):
        return None
    if not episode.tag:
        return finding.outcome == Outcome.PROCESS_CHANGED
    if finding.tag != episode.tag and finding.outcome in ACCEPTANCES:
        return None  # only a rival has been ruled out
    return finding.tag == episode.tag and finding.outcome in REPAIRS


def summarise(
    episodes: Sequence[Episode], unalarmed: Sequence[Finding], tags: Mapping[str, Tag], since: float, until: float
) -> Summary:
    """`unalarmed` are the findings of that time that answer no alarm."""
    verdicts = Counter(map(is_confirmed, episodes))
    right = [(each, each.finding) for each in episodes if each.finding and is_confirmed(each)]
    ratios = [each.last["size"] / found.as_found for each, found in right if each.last["size"] and found.as_found]
    days, answered = max(until - since, 0) / DAY_S, verdicts[True] + verdicts[False]
    limits = {name: tag.tolerance for name, tag in tags.items() if tag.tolerance}
    return Summary(
        days=days,
        alarms=len(episodes),
        alarms_a_month=len(episodes) * MONTH_DAYS / days if days >= 1 else None,
        standing=sum(each.ended is None for each in episodes),
        answered=answered,
        confirmed=verdicts[True],
        confirmed_share=verdicts[True] / answered if answered else None,
        sized=len(ratios),
        size_ratio=_median(ratios),
        size_error_share=_median([abs(each - 1) for each in ratios]),
        days_of_warning=_median([max(found.time - each.raised, 0) / DAY_S for each, found in right]),
        missed=sum(each.tag in limits and abs(each.as_found or 0) > limits[each.tag] for each in unalarmed),
        worst_offenders=_worst(episodes, until),
    )


def _worst(episodes: Sequence[Episode], until: float) -> list[Offender]:
    own: dict[str, list[Episode]] = {}
    for episode in episodes:
        own.setdefault(episode.tag or episode.sections[0], []).append(episode)
    found = []
    for name, each in own.items():
        verdicts = Counter(map(is_confirmed, each))
        lasted = sum(max(min(one.ended or until, until) - one.raised, 0) for one in each)
        found.append(Offender(name, len(each), verdicts[True], verdicts[False], lasted / DAY_S))
    return sorted(found, key=lambda each: (-each.alarms, -each.days_in_alarm))[:WORST]


def _median(values: Sequence[float]) -> float | None:
    return statistics.median(values) if values else None
