"""What to do about an alarm, and each notification as a title and a text."""

from collections.abc import Iterator, Mapping
from typing import Any

from agent.diagnosis.interface import Certainty, Diagnosis, Kind
from agent.wording.formats import amount, chance, listing, plural, rounded

Message = Mapping[str, Any]  # as the webhook gets it

TEST = "This is a test of the destination {name}. No action is needed."
BLIND = "Nothing has been checked in {sections} for {lasted}."
BLIND_ACTION = "Check the link to the controller, and look for unreadable tags on the status page."
WATCHING = "Watching {sections} again."
ENDED = "The alarm no longer stands. If nobody has worked on it, the error may come back."
MERGED = "It has the same cause as alarm {alarm}, and goes on as that."
UNWATCHED = "This agent no longer watches the section."
_WORK = {
    Kind.FROZEN: "Check the transmitter of {tag}, its signal path, and whether its value is forced.",
    Kind.BROKEN: "Check the wiring, supply and sensor of {tag}.",
    Kind.NOISE: "Check the mounting, wiring and earthing of {tag}.",
    Kind.GAIN: "Check the span of {tag} against a reference, and correct it.",
    Kind.SLUGGISH: "Check the impulse lines or thermowell of {tag}, and its damping setting.",
    Kind.SHIFTED: "Stroke {tag}, and check its positioner's zero and its linkage.",
    Kind.STUCK: "Check the air supply, positioner and handwheel of {tag}, and whether its stem is free.",
    Kind.SHORT: "Check the air supply and travel stops of {tag}, and look for an obstruction.",
    Kind.PASSING: "Check the seat of {tag}, its positioner's zero, and any bypass around it.",
    Kind.STICTION: "Check the packing and positioner of {tag}. Tuning the loop will not cure this.",
    Kind.PROCESS: "Inspect the plant for {tag}.",
}


def what_to_do(diagnosis: Diagnosis) -> str:
    if not diagnosis.suspects:
        near = f", starting near {listing(diagnosis.shows_on, 4)}" if diagnosis.shows_on else ""
        return f"Check the process{near}. If it has changed for good, enter the finding `process-changed`."
    tag, *rivals = diagnosis.suspects
    doubted = diagnosis.one_witness or diagnosis.certainty != Certainty.DEFINITE
    others = [*rivals, *["the process near it"] * (doubted and diagnosis.kind != Kind.PROCESS)]
    first = _WORK.get(diagnosis.kind, "Check {tag} against a reference, and correct it.").format(tag=tag)
    return f"{first}{f' If it is sound, check {listing(others)}.' if others else ''} Then enter the finding."


def digest_summary(alarms: int, work: int, unwatched: int) -> str:
    said = f"{plural(alarms, 'alarm')} standing, and {plural(work, 'instrument')} to look at."
    return f"{said} {plural(unwatched, 'section')} not being checked." if unwatched else said


def title(message: Message) -> str:
    """It begins the same through one alarm's life, so that a mail program keeps the thread together."""
    if "priority" not in message:
        return f"plantwatch {message['event']}: {message['summary']}"[:200]
    name = message["tag"] or f"upset in {message['section']}"
    return f"plantwatch [{message['alarm']}] {name}: {message['event']}, {message['priority']} priority"


def text(message: Message) -> str:
    lines = [message["summary"], "", *(f"{name}: {value}" for name, value in _facts(message) if value)]
    for heading, key, line in (
        ("Alarms", "alarms", lambda each: f"{each['priority']}: {each['summary']}"),
        ("Worklist", "worklist", _work_line),
        ("Not being checked", "not_watched", str),
    ):
        if message.get(key):
            lines += ["", f"{heading}:", *(f"- {line(each)}" for each in message[key])]
    return "\n".join(lines)


def size_against_tolerance(size: float | None, error: float | None, unit: str, tolerance: float | None) -> str:
    if size is None:
        return ""
    said = amount(f"{'+' * (size >= 0)}{rounded(size, 3)}{f' +/- {rounded(error)}' if error else ''}", unit)
    if not tolerance:
        return said
    return f"{said}, {rounded(abs(size) / tolerance)} times its tolerance of {amount(f'{tolerance:g}', unit)}"


def named(about: Message) -> str:
    details = [about["description"], about["asset"] and f"asset {about['asset']}"]
    return f"{about['tag']} ({', '.join(filter(None, details))})" if any(details) else str(about["tag"])


def _facts(message: Message) -> Iterator[tuple[str, object]]:
    yield "What to do", message.get("action")
    if "priority" in message:
        yield "Instrument", message["tag"] and named(message)
        yield "Error", size_against_tolerance(*(message[key] for key in ("size", "size_error", "unit", "tolerance")))
        yield "Since", message["onset"]
        yield "How sure", message["tag"] and f"{message['certainty']}{_chance(message['probabilities'][0])}"
        yield "Could also be", "; ".join(named(each) + _chance(each["probability"]) for each in message["rivals"])
    yield "Sections", listing(message.get("sections", ()))
    yield "Link", message.get("link")
    yield "Message", f"{message['id']}, of {message['time']}"


def _chance(probability: float | None) -> str:
    return "" if probability is None else f", {chance(probability)}"


def _work_line(item: Message) -> str:
    size = size_against_tolerance(item["offset"], item["error"], item["unit"], item["tolerance"])
    due = item["next_due"] and f"due {item['next_due'][:10]}"
    return f"{named(item)}: {'; '.join(filter(None, (item['status'], size, due)))}"
