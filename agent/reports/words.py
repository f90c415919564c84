"""Sentences about a model and its evaluation, which the terminal and the reports share."""

import math
from collections import Counter
from collections.abc import Mapping

from agent.commission.evaluation.results import Evaluation
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Roles
from agent.methods.table import METHODS
from agent.monitor.coverage import Coverage
from agent.wording.formats import listing, rounded


def tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {count}" for name, count in Counter(counts).most_common())


def role(name: str, roles: Roles) -> str:
    groups = {"valve": roles.valves, "controlled input": roles.controlled_inputs, "input": roles.inputs}
    groups |= {"controlled output": roles.controlled, "output": roles.outputs}
    return next((label for label, names in groups.items() if name in names), "process fault")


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
    given = [name for name in section.model.roles.tags if name in tags and (tags[name].tolerance or tags[name].share)]
    if not given:
        return []
    if not METHODS[section.method].heeds_tolerance:
        return [f"The method '{section.method}' raises an alarm for any error that it finds, even one in tolerance."]
    if section.alarm_on == "tolerance":
        return [f"An error on {listing(given)} must also be beyond its tolerance. A smaller one goes to the worklist."]
    return ["Any error that is certain raises an alarm, even one in tolerance. `alarm_on: tolerance` changes that."]
