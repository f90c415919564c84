"""Past alarms and their summary, in words and as plain data."""

from collections.abc import Iterator, Sequence
from typing import Any

from agent.commission.findings.episodes import Episode
from agent.commission.findings.summary import Summary, is_confirmed
from agent.wording import formats

_ENDS = {"clear": "cleared", "close": "closed", "withdraw": "withdrawn", "merge": "merged", "reset": "lost"}


def table(episodes: Sequence[Episode]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("alarm", "raised", "tag", "sections", "priority", "end", "outcome")]
    for each in episodes:
        end = "stands" if each.ended is None else f"{_ENDS[each.end or '']} {formats.iso(each.ended)}"
        outcome = ""
        if finding := each.finding:
            outcome = f"{finding.outcome}{f' ({finding.tag})' * (finding.tag != each.tag)}"
            outcome += f", as found {finding.as_found:+g}" if finding.as_found is not None else ""
        about = each.tag or "(upset)", formats.listing(each.sections, 3), each.last.get("priority") or ""
        rows.append((each.id[:12], formats.iso(each.raised), *about, end, outcome))
    return rows


def data(episode: Episode) -> dict[str, Any]:
    finding, last = episode.finding, episode.last
    found = finding and {key: getattr(finding, key) for key in ("id", "tag", "as_found", "as_left", "by", "note")}
    return {
        "id": episode.id,
        "alarms": [each.get("alarm") for each in episode.raises],
        "section": episode.sections[0],
        "sections": episode.sections,
        "tag": episode.tag or None,
        "suspects": episode.suspects,
        **{key: last.get(key) for key in ("kind", "certainty", "priority", "size", "message", "model")},
        "onset": formats.iso(min(each["onset"] for each in episode.raises)),
        "raised": formats.iso(episode.raised),
        "ended": None if episode.ended is None else formats.iso(episode.ended),
        "end": episode.end,
        "outcome": finding and finding.outcome,
        "confirmed": is_confirmed(episode),
        "finding": {**found, "time": formats.iso(finding.time)} if finding and found else None,
    }


def figures(summary: Summary) -> Iterator[tuple[str, str]]:
    rate = summary.alarms_a_month
    yield (
        "Alarms",
        f"{summary.alarms:,} in {formats.span(summary.days * 86_400)}, of which {summary.standing:,} standing",
    )
    yield "Alarms a month", "not known in under a day" if rate is None else formats.rounded(rate)
    confirmed = "no finding has answered an alarm yet"
    if summary.answered:
        share = formats.share(summary.confirmed, summary.answered)
        confirmed = f"{share}: {summary.confirmed:,} of the {summary.answered:,} that were answered"
    yield "Confirmed by findings", confirmed
    size = "no confirmed alarm has an as-found error"
    if summary.size_ratio is not None:
        size = (
            f"{summary.size_ratio:.2f} times, and off by {summary.size_error_share:.0%} (medians of {summary.sized:,})"
        )
    yield "Our size against as found", size
    warning = summary.days_of_warning
    yield "Days of warning", "not known" if warning is None else f"{warning:.1f} (median, from alarm to finding)"
    yield "Missed", f"{summary.missed:,} found out of tolerance with no alarm"


def offenders(summary: Summary) -> list[tuple[str, ...]]:
    rows = [
        (
            each.name,
            *(f"{count:,}" for count in (each.alarms, each.confirmed, each.refuted)),
            f"{each.days_in_alarm:.1f}",
        )
        for each in summary.worst_offenders
    ]
    return [("worst offenders", "alarms", "confirmed", "refuted", "days in alarm"), *rows]
