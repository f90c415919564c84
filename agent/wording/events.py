"""The journal's events in an operator's words."""

from agent.wording.formats import listing, moment, plural, span

_EVENTS = {
    "raise": "alarm raised",
    "clear": "alarm ended by itself",
    "close": "alarm closed by a finding",
    "update": "alarm names another cause",
    "priority": "alarm's priority rose",
    "remind": "alarm has stood for another week",
    "acknowledge": "alarm acknowledged",
    "shelve": "alarm shelved",
    "unshelve": "alarm off the shelf",
    "suppress": "alarm silenced while suspended",
    "release": "alarm no longer silenced",
    "merge": "alarm taken over by another",
    "withdraw": "alarm ended by a change of config",
    "blind": "no data, so nothing was checked",
    "watching": "checked again",
    "resume": "no longer suspended",
    "reset": "saved state lost",
    "relearn": "relearning",
    "undo": "relearning undone",
    "model": "change of model",
    "finding": "finding entered",
    "retract": "finding withdrawn",
    "clock": "clock set",
    "ignored": "command ignored",
}
_ENDS = {"clear": "Ended by itself", "close": "Closed by a finding", "merge": "Taken over by another alarm"}
NO_REPAIR = "Ending by itself does not prove a repair. If nobody has worked on it, the error may come back."
END_UNKNOWN = "Ended, at a time that is not on record"


def happened(event: str, name: str, sections: list[str], by: str) -> str:
    """`name` is the tag that it is about, if any, and `by` the person who caused it."""
    return f"{name or where(sections) or 'The agent'}: {_EVENTS.get(event, event)}{f', by {by}' if by else ''}"


def where(sections: list[str]) -> str:
    return listing(sections) if len(sections) < 3 else plural(len(sections), "section")


def ended(event: str, time: float, raised: float, now: float) -> str:
    return f"{_ENDS.get(event, 'Ended')} at {moment(time, now)}, after {span(round(max(time - raised, 0)))}"
