"""The status page's headings and sentences. Braces are for `str.format`."""

import math
from collections.abc import Mapping, Sequence

from agent.diagnosis.interface import OF_VALVES, Certainty, Diagnosis, Kind, State
from agent.wording import formats
from agent.wording.acting import OUTCOMES
from agent.wording.formats import amount, listing, moment, plural

TITLES = {
    "alarms": "Needs you now",
    "due": "Falling due",
    "unwatched": "Not being watched",
    "sections": "Sections",
    "instruments": "Instruments",
    "history": "Recent history",
    "links": "Connections",
    "trends": "Latest readings",
    "now": "Now",
    "offset": "Offset against tolerance",
    "witnesses": "Who vouches for it",
    "past": "Past alarms",
    "findings": "Findings",
    "calibrations": "Past calibrations",
    "evidence": "Evidence",
}
EMPTY = {
    "search": "No instrument or section matches.",
    "instruments": "This agent watches no instrument.",
    "links": "This agent reads no endpoint.",
    "unwatched": "Every instrument is being watched.",
    "sections": "This agent watches no section.",
    "history": "Nothing has happened yet.",
    "past": "None on record.",
    "findings": "None on record.",
}
OVERVIEW, SEARCH = "Overview", "Search for {text}"
ALL_OF, PREVIOUS, NEXT = "All {count:,}", "Previous", "Next"
ALL_INSTRUMENTS, WHY = "All instruments", "Why?"
BEGAN, RAISED = "Began", "Raised"
INSTRUMENT, WHAT_TO_DO, NEXT_DUE = "Instrument", "What to do: {action}", "Calibrate by"
SECTION, DESTINATION, COMPARED = "section", "notifications", ("Reading", "The others say")
MISSING = {
    "alarm": ("No such alarm", "The link is damaged, or the alarm is no longer in this agent's journal."),
    "instrument": ("No such instrument", "This agent watches no tag of that name. Try the search."),
    "section": ("No such section", "This agent watches no section of that name. Try the search."),
}
STALLED = "Cycles have stopped", "The agent answers, but is not checking the plant. Read its log, and restart it."
STATES = {
    State.STARTING: "starting",
    State.OK: "ok",
    State.FAULT: "in alarm",
    State.NO_DATA: "no data",
    State.SUSPENDED: "suspended",
}
TROUBLES = {  # by the gauge, with its value when all is well
    "state_unsaved": (0, "Alarms are not being saved", "A restart would lose them. Check the disk."),
    "history_unsaved": (0, "The history is not being saved", "Check the disk."),
    "reload_failed": (0, "The changed config was refused", "The one from before still runs. The log says why."),
    "findings_unread": (0, "Some findings cannot be read", "The log names them."),
    "server_up": (1, "The agent's OPC UA server is down", "Its clients see no flags. The log says why."),
}
FAILING, DEAF = "failing", "Flags do not reach {name}"
DEAF_DETAIL = "It refuses the agent's writes, so the HMI may show old flags."
UNDELIVERED, UNDELIVERED_DETAIL = "Notifications do not reach {name}", "{waiting:,} waiting. Last attempt: {trouble}"
LINK_STATES = {True: "answers", False: "no answer", None: "connecting"}
NO_LINK, NO_LINK_DETAIL = "No answer from {name}", "Check the controller, and the network to it."
FAILED_WRITES, DROPPED, SENT = "Failed writes since the start: {:,}", "Dropped since the start: {:,}", "{:,} sent"
SECTION_LIMITS = {
    "flags": "Flagged: {}.",
    "unread": "Not being read: {}.",
    "out_of_service": "Out of service: {}.",
    "unchecked": "Not checked: {}.",
    "poorly_watched": "Only large faults are seen on: {}.",
    "saturated": "Saturated: {}.",
}
EXTRAPOLATING = "Outside the range seen in training."
SIGHTS = {"poor": "poorly watched", "unchecked": "not checked", "unread": "not being read"}
SIGHTS |= {"out_of_service": "out of service"}
NOT_KNOWN_YET, NO_OFFSETS = "not known yet", "no alarm"
LEGEND = {
    "reading": "Reading",
    "output": "Controller's output",
    "others": "What the others say",
    "expected": "Expected by the model",
    "onset": "When it began",
    "offset": "Offset",
    "doubt": "Two standard errors",
    "tolerance": "Tolerance",
    "finding": "Finding",
}
PARTS = {"suspect": "the suspect", "rival": "could also be the cause", "witness": "contradicts the suspect"}
PARTS |= {"measurement": "the loop's measurement", "affected": "shows the upset", "other": "", "set point": "set point"}
NO_READINGS, NO_LOOKS = "No readings", "No offset is known yet"
NONE_KEPT = "Its section's method keeps no offsets"
NO_HISTORY = "The agent keeps no history, so there is only the present offset."
OFFSET_MEANS = "The offset is reading less truth, going by the other instruments."
FIRST_OF = "The first {shown} of {count} are shown. Each instrument's own page has its trend."
_ALARM_STATES = {
    "unacknowledged": "not acknowledged",
    "acknowledged": "acknowledged",
    "returned": "not acknowledged",
    "suppressed": "silenced while the section is suspended",
}
_CERTAINTIES = {
    Certainty.DEFINITE: "Definite",
    Certainty.PROBABLE: "Probable: another cause fits too",
    Certainty.UNKNOWN: "The cause is not known",
}


def live(now: float) -> str:
    return f"Live, {formats.local(now, '%Y-%m-%d %H:%M:%S')}"


def without_codes(text: str) -> str:
    """A sentence that also goes to terminals names outcomes as they are typed there."""
    for code, (label, _) in OUTCOMES.items():
        text = text.replace(f"`{code}`", f"\u201c{label}\u201d")
    return text


def needs_now(sounding: int, new: int, ended: int, silent: int, troubles: int, *, watching: bool) -> str:
    """Of those `sounding`, the `new` are not acknowledged. Nor are the `ended`."""
    said = "No alarm sounds" if silent or ended else "No alarms" if watching else "Alarms are not known"
    if sounding:
        seen = "not acknowledged" if new == sounding else f"{new:,} not acknowledged" if new else "acknowledged"
        said = f"{plural(sounding, 'alarm')}, {seen}"
    parts = [said, *[f"{ended:,} ended, to acknowledge"] * bool(ended), *[f"{silent:,} silenced"] * bool(silent)]
    return "; ".join(parts + [f"{plural(troubles, 'problem')} with the agent"] * bool(troubles))


def falling_due(due: int, unknown: int, unmeasured: int, instruments: int) -> str:
    """The `unmeasured` are those of the `unknown` whose method keeps no offsets."""
    if due:
        return f"{plural(due, 'instrument')} to look at"
    if unknown and unknown == instruments:
        return f"What is due is not known{' yet' * (unmeasured < unknown)}"
    return f"Nothing seen to be due; {unknown:,} not known" if unknown else "Nothing is due"


def due_unknown(unknown: int, unmeasured: int, instruments: int) -> list[str]:
    of_all = f"of {plural(instruments, 'instrument')}"
    lines = [f"Not known yet for {unknown - unmeasured:,} {of_all}."] * (unknown > unmeasured)
    return lines + [f"Not known for {unmeasured:,} {of_all}, whose method keeps no offsets."] * bool(unmeasured)


def blindness(unread: int, sections: int, unchecked: int) -> str:
    parts = [f"{plural(unread, 'instrument')} {'is' if unread == 1 else 'are'} not being read"] * bool(unread)
    parts += [f"{plural(sections, 'section')} with no data"] * bool(sections)
    return "; ".join(parts + [f"{unchecked:,} {'more' if unread else 'instruments'} not checked"] * bool(unchecked))


def watching(idle_sections: int, weak: int, instruments: int) -> str:
    parts = [f"{plural(idle_sections, 'section')} starting or suspended"] * bool(idle_sections)
    parts += [f"{plural(weak, 'instrument')} not fully watched"] * bool(weak)
    return "; ".join(parts) or f"Watching {plural(instruments, 'instrument')}"


def signal(section: str) -> str:
    return f"It says how {section} is running, and checks there depend on it."


def position(page: int, pages: int, count: int) -> str:
    return f"Page {page:,} of {pages:,}, {count:,} in all"


def section_limits(named: Mapping[str, Sequence[str]]) -> str:
    return " ".join(form.format(listing(named[key], 4)) for key, form in SECTION_LIMITS.items() if named[key])


def blind_since(time: float, now: float) -> str:
    return "" if math.isnan(time) else f"Not checked for {formats.span(round(now - time))}, since {moment(time, now)}."


def signed(by: str, note: str) -> str:
    return " ".join(filter(None, (by and f"By {by}.", note)))


def unread_count(count: int) -> str:
    return f"{count:,} not being read"


def about_section(instruments: int, period_s: float) -> str:
    return f"Section of {plural(instruments, 'instrument')}, sampled every {formats.span(period_s)}"


def with_unit(tag: str, unit: str) -> str:
    return f"{tag} ({unit})" if unit else tag


def about_tag(description: str, asset: str) -> str:
    return ", ".join(filter(None, (description, asset and f"asset {asset}")))


def staleness(age_s: float, last_known: str) -> str:
    """The age is NaN for a tag that has not been checked."""
    if math.isnan(age_s):
        return "No figures since the agent started."
    return f"Stale for {formats.span(round(max(age_s, 0)))}.{f' It was {last_known}.' if last_known else ''}"


def offset_line(offset: str, tolerance: str) -> str:
    return offset and f"Offset {offset}{f', tolerance {tolerance}' if tolerance else ''}."


def least_found(detectable: float | None, unit: str) -> str:
    return f"Only errors of {amount(formats.rounded(detectable), unit)} or more are found." if detectable else ""


def comparison(reading: float, expected: float, resolution: float, unit: str) -> tuple[str, str]:
    """A reading, and what the others say that it should be."""
    one, other = (amount(formats.reading(each, resolution), unit) for each in (reading, expected))
    return one if math.isfinite(reading) else "no reading", other if math.isfinite(expected) else "not known"


def trend_note(reading: str, expected: str) -> str:
    return reading if expected == "not known" else f"{reading}; others say {expected}"


def vouching(witnesses: Sequence[str], coverage: str) -> str:
    checked = (
        f"Checked against {listing(witnesses)}" if witnesses else "It has no close witness that is sound and checked"
    )
    return "Nothing vouches for it now." if not coverage else f"{checked}. {coverage[0].upper()}{coverage[1:]}."


def alarm_status(priority: str, state: str, shelved_until: float | None, now: float) -> str:
    said = _ALARM_STATES.get(state) if shelved_until is None else f"shelved until {moment(shelved_until, now)}"
    return ", ".join(filter(None, (priority and f"{priority.capitalize()} priority", said)))


def story_title(section: str, raised: float) -> str:
    return f"Why {section} alarmed on {formats.local(raised)}"


def alarm_facts(diagnosis: Diagnosis, unit: str, tolerance: float | None, true_value: str) -> dict[str, str]:
    """By their labels. Those that are not known are empty."""
    size = formats.within(diagnosis.size, diagnosis.size_error, diagnosis.unit_of_size(unit))
    return {
        "Size": size,
        "Tolerance": amount(formats.rounded(tolerance, 4), unit) if tolerance and size else "",
        "Position" if diagnosis.kind in OF_VALVES else "True value": true_value and amount(true_value, unit),
    }


def evidence(diagnosis: Diagnosis, *, has_readings: bool) -> list[str]:
    lines = [f"{_CERTAINTIES[diagnosis.certainty]}."]
    if diagnosis.kind == Kind.STICTION:
        lines.append("Its output ramps while the measurement stands. Then the stem slips, and the measurement jumps.")
    if witnesses := listing(diagnosis.witnesses):
        lines.append(
            f"The valve's plot is its controller's output. What it does is seen from {witnesses}."
            if diagnosis.kind in OF_VALVES
            else f"It is contradicted by {witnesses}, from which its true value is worked out."
        )
    if diagnosis.suspects:
        chances = zip(diagnosis.suspects[1:], diagnosis.probabilities[1:], strict=True)
        rivals = [f"{name} ({formats.chance(each)})" if math.isfinite(each) else name for name, each in chances]
        if diagnosis.one_witness or (diagnosis.certainty != Certainty.DEFINITE and not rivals):
            rivals.append("a change in the process")
        lines.append(f"Rival explanations: {listing(rivals)}." if rivals else "No other explanation fits.")
    return lines + ["The history holds no readings from that time."] * (not has_readings)
