"""What is said of a whole section, and of how well its tags are watched. Braces are for `str.format`."""

import math
from collections.abc import Sequence

from agent.diagnosis.interface import State
from agent.wording.formats import amount, plural, rounded, span, utc

NOT_WATCHING = {
    State.STARTING: "Starting: not checked yet.",
    State.NO_DATA: "No data: not checked.",
    State.SUSPENDED: "Suspended: not checked.",
}
OUT = {
    "model": "Its model is missing or out of date.",
    "address": "A tag has no address.",
    "column": "The record lacks a tag.",
}
BLIND = "Nothing has been checked since {since}."
WATCHING = "Watching again, after {lasted}."
WITHDRAWN = "Withdrawn, since {why}. It was: {message}"
CLOSED = "Closed: {why}. It was: {message}"
RESUMED = "The suspension has ended, since {why}."
IGNORED = "`{command}` was ignored, since {why}."
RESET = "The saved state was set aside, since {why}. Any alarm that stood has ended."
NOT_RELEARNED = "Not relearned: {why}"
MODEL_IN_FORCE, MODEL_REFUSED = "The swapped model is in force.", "The swapped model was refused."
JOURNAL_LOST = "The journal was removed, replaced or damaged. Entries from before this one may be missing."
SECTION_GONE = "this agent no longer watches the section"
SUSPECT_GONE = "the model no longer has {subject}"
SWITCH_GONE = "the section no longer has a `suspend` command"


def clock_step(seconds: float) -> str:
    return f"The clock was set {'forward' if seconds > 0 else 'back'} by {span(abs(seconds))}."


def history_loss(file: str, section: str, blocks: int, after: float | None) -> str:
    where = "at the start" if after is None else f"after {utc(after)}"
    return f"{file} is damaged: {plural(blocks, 'block')} of {section}'s samples {where} could not be read."


def redated(section: str, samples: int, by_s: float, at: float) -> str:
    return (
        f"The clock was set back while {section} was watched. To keep their order, {plural(samples, 'sample')} up to "
        f"{utc(at)} are dated up to {span(by_s)} from what it then said."
    )


def saturation(loop: str, valve: str) -> str:
    return f"{loop} is saturated: {valve} is at the end of its travel."


def panel_message(state: State, alarms: Sequence[str], unchecked: Sequence[str], poor: Sequence[str]) -> str:
    """The `message` tag. Tags that are not fully watched are listed while there is nothing else to say."""
    parts = [*([NOT_WATCHING[state]] if state in NOT_WATCHING else []), *alarms]
    limits = {"Not checked": unchecked, "Only large faults are seen on": poor}
    return " ".join(parts or [f"{words}: {', '.join(names)}." for words, names in limits.items() if names]) or "OK"


def how_watched(detectable: float, unit: str, *, poor: bool, checked: bool) -> str:
    if not checked:
        return "not watched"
    if math.isnan(detectable):
        return "watched, but the model does not say how closely"
    size = amount(rounded(detectable), unit)
    return f"poorly watched: finds only errors of {size} or more" if poor else f"finds errors of {size} or more"
