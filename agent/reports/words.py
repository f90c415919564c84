"""Wording that the terminal and the reports share."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from agent.commission.evaluation.results import Evaluation
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Finding, Kind, Roles
from agent.methods.table import METHODS
from agent.runtime.diagnose.coverage import Coverage


def amount(number: str, unit: str) -> str:
    return f"{number} {unit}".strip()


def rounded(value: float, digits: int = 2) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(names: Sequence[str], most: int = 8) -> str:
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {count}" for name, count in Counter(counts).most_common())


def span(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{round(seconds / length, 1 if seconds < 10 * length else 0):g} {unit}"
    return f"{rounded(seconds, 3)} s"


def share(part: float, whole: float) -> str:
    """Never rounds to all or to nothing."""
    text = f"{part / whole if whole else 0:.0%}"
    return {"0%": "under 1%", "100%": "over 99%"}.get(text, text) if 0 < part < whole else text


def role(name: str, roles: Roles) -> str:
    groups = {"controlled input": roles.controlled, "input": roles.inputs, "output": roles.outputs}
    return next((label for label, names in groups.items() if name in names), "process fault")


def claim(finding: Finding, section: Section, tags: Mapping[str, Tag]) -> str:
    if not finding.suspects:
        shows = f"; it shows on {listing(finding.shows_on)}" if finding.shows_on else ""
        return f"Abnormal, and no one instrument explains it{shows}"
    first = finding.suspects[0]
    if not math.isfinite(finding.size):
        return first
    unit = section.unit(first, tags)
    if finding.kind in (Kind.PROCESS, Kind.NOISE):
        return f"{first}, of size {amount(f'{finding.size:.3g}', unit)}"
    if finding.kind == Kind.GAIN:
        return f"{first} reads {abs(finding.gain_percent):.3g}% {'high' if finding.gain_percent > 0 else 'low'}"
    return f"{first} reads {amount(f'{abs(finding.size):.3g}', unit)} {'high' if finding.size > 0 else 'low'}"


def odds(finding: Finding) -> str:
    return ", ".join(f"{name} {p:.0%}" for name, p in zip(finding.suspects, finding.probabilities, strict=True))


def sentence(finding: Finding, section: Section, tags: Mapping[str, Tag]) -> str:
    details = f" ({finding.kind}, {finding.certainty}: {odds(finding)})" if finding.suspects else ""
    caveat = ": this instrument, or the process here" if finding.one_witness else ""
    return claim(finding, section, tags) + details + caveat


def false_alarms(result: Evaluation) -> str:
    quiet = result.quiet
    if not quiet.watched:
        return "False alarms: unknown, as nothing could be checked in the clean record."
    hours = rounded(quiet.watched * result.period_s / 3600, 3)
    line = f"False alarms: {quiet.alarms} in {hours} h watched ({quiet.watched:,} of {quiet.samples:,} samples)"
    if quiet.alarms:
        line += f", standing for {quiet.in_alarm / quiet.watched:.1%} of that time"
    if quiet.blamed:
        line += f", on {tally(quiet.blamed)}"
    return f"{line}. Spikes counted: {quiet.spikes}."


def utc(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"


def coverage(section: Section, tags: Mapping[str, Tag]) -> list[str]:
    """On the tags that are too poorly watched to be called healthy, and what would help."""
    known = Coverage([section], tags)
    lines = []
    poor = [
        tag
        for tag, is_poor, size in zip(section.model.roles.tags, known.poor()[0], known.designed[0], strict=True)
        if is_poor and size < math.inf
    ]
    if poor:
        lines.append(f"Too poorly watched to be shown as healthy: {listing(poor)}.")
    if advice := "".join(filter(str.isprintable, section.model.advice)):
        lines.append(advice)
    return lines


def gating(section: Section, tags: Mapping[str, Tag]) -> list[str]:
    """On whether the tolerances, if there are any, decide what is an alarm."""
    given = [name for name in section.model.roles.tags if name in tags and tags[name].tolerance]
    if not given:
        return []
    if not METHODS[section.method].heeds_tolerance:
        return [f"The method '{section.method}' raises an alarm for any error that it finds, even one in tolerance."]
    if section.alarm_on == "tolerance":
        return [f"An error on {listing(given)} must also be beyond its tolerance. A smaller one goes to the worklist."]
    return ["Any error that is certain raises an alarm, even one in tolerance. `alarm_on: tolerance` changes that."]
