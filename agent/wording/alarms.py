"""An alarm in words that an operator can act on."""

import math
import re

from agent.diagnosis.interface import OF_VALVES, Diagnosis, Kind
from agent.wording.formats import amount, chance, listing, local, reading, rounded

DECISION_AFTER_S = 7 * 86_400.0  # an upset stops the learning, so one that stands this long needs a decision
_DATED_AFTER_S = 12 * 3600
_LISTED = 4  # tags
_TIED = 0.01  # between two probabilities
_CLAIMS = {  # with a size, and without
    Kind.BIAS: ("{tag} reads {size} {way}", "{tag} reads wrong"),
    Kind.DRIFT: ("{tag} is drifting, and reads {size} {way}", "{tag} is drifting"),
    Kind.GAIN: ("{tag} reads {percent}% {way}", "{tag} has a gain error"),
    Kind.FROZEN: ("{tag} is frozen",) * 2,
    Kind.BROKEN: ("{tag} gives an impossible reading",) * 2,
    Kind.NOISE: ("{tag} is noisy, by about {size}", "{tag} is noisy"),
    Kind.PROCESS: ("Process fault {tag}, of size {signed}", "Process fault {tag}"),
    Kind.SLUGGISH: ("{tag} is sluggish, and lags by about {size}", "{tag} is sluggish"),
    Kind.SHIFTED: ("{tag} sits {number}% of travel {side} its output", "{tag} does not sit where its output asks"),
    Kind.STUCK: ("{tag} is stuck at {position}% open", "{tag} is stuck"),
    Kind.SHORT: ("{tag} is short of travel, and stops at {position}% open", "{tag} is short of travel"),
    Kind.PASSING: ("{tag} passes when shut, as if {position}% open", "{tag} passes when shut"),
    Kind.STICTION: ("{tag} sticks and slips, by about {number}% of travel", "{tag} sticks and slips"),
}
_PAST = {"reads": "read", "is": "was", "has": "had", "gives": "gave", "lags": "lagged", "sits": "sat", "does": "did"}
_PAST |= {"asks": "asked", "stops": "stopped", "passes": "passed", "sticks": "stuck", "slips": "slipped"}
_LOOP_REMARKS = {
    Kind.BIAS: "Its loop hides this",
    Kind.DRIFT: "Its loop hides this",
    Kind.GAIN: "Its loop hides this",
    Kind.FROZEN: "Its loop is running blind",
    Kind.BROKEN: "Its loop is running blind",
    Kind.NOISE: "Its loop passes the noise on",
    Kind.SLUGGISH: "Its loop answers late",
}


def sentence(section: str, diagnosis: Diagnosis, onset: float, wall: float, unit: str, controlled: bool) -> str:
    """`unit` and `controlled` are the first suspect's. Times are in the agent's own time zone."""
    since = local(onset) if wall - onset > _DATED_AFTER_S else local(onset, "%H:%M")
    if not diagnosis.suspects:
        shows = f" It shows on {', '.join(diagnosis.shows_on[:_LISTED])}." if diagnosis.shows_on else ""
        advice = decision_wanted(diagnosis, wall - onset) or "Check the process."
        return f"{section} is abnormal, and no one instrument explains it (since {since}).{shows} {advice}"
    tag, *others = diagnosis.suspects
    if (tied := _tied(diagnosis)) and math.isfinite(diagnosis.size):
        error = f"{amount(rounded(abs(diagnosis.size)), unit)} {'high' if diagnosis.size > 0 else 'low'}"
        return (
            f"One of these is wrong: {tied} ({diagnosis.certainty}, since {since}). If it is {tag}, it reads {error}."
        )
    remarks = [_LOOP_REMARKS[diagnosis.kind]] if controlled and diagnosis.kind in _LOOP_REMARKS else []
    if math.isfinite(diagnosis.corrected) and diagnosis.kind not in (Kind.PROCESS, *OF_VALVES):
        remarks.append(f"{'the' if remarks else 'The'} true value is about {amount(true_value(diagnosis), unit)}")
    parts = [f"{_claim(diagnosis, unit)} ({diagnosis.certainty}, since {since})", "; ".join(remarks)]
    if diagnosis.one_witness:
        parts.append(f"It is this {part_named(diagnosis)}, or the process here")
    if others:
        parts.append(f"It could also be {' or '.join(others[:2])}")
    return " ".join(f"{part}." for part in parts if part)


def past_claim(section: str, diagnosis: Diagnosis, unit: str) -> str:
    """For an alarm that has ended."""
    if not diagnosis.suspects:
        return f"{section} was abnormal, and no one instrument explained it."
    if tied := _tied(diagnosis):
        return f"One of these was wrong: {tied}."
    return f"{_claim(diagnosis, unit, past=True)}."


def claim(diagnosis: Diagnosis, unit: str) -> str:
    """For an engineer's list of past alarms."""
    if not diagnosis.suspects:
        shows = f"; it shows on {listing(diagnosis.shows_on)}" if diagnosis.shows_on else ""
        return f"Abnormal, and no one instrument explains it{shows}"
    if diagnosis.kind in (Kind.SLUGGISH, *OF_VALVES):
        return _claim(diagnosis, unit)
    first = diagnosis.suspects[0]
    if not math.isfinite(diagnosis.size):
        return first
    if diagnosis.kind in (Kind.PROCESS, Kind.NOISE):
        return f"{first}, of size {amount(rounded(diagnosis.size, 3), unit)}"
    if tied := _tied(diagnosis):
        first = f"One of these is wrong: {tied}. If it is {first}, it"
    if diagnosis.kind == Kind.GAIN:
        return f"{first} reads {abs(diagnosis.gain_percent):.3g}% {'high' if diagnosis.gain_percent > 0 else 'low'}"
    return f"{first} reads {amount(rounded(abs(diagnosis.size), 3), unit)} {'high' if diagnosis.size > 0 else 'low'}"


def odds(diagnosis: Diagnosis) -> str:
    return ", ".join(
        f"{name} {chance(each)}" if math.isfinite(each) else name
        for name, each in zip(diagnosis.suspects, diagnosis.probabilities, strict=True)
    )


def claim_with_odds(diagnosis: Diagnosis, unit: str) -> str:
    details = f" ({diagnosis.kind}, {diagnosis.certainty}: {odds(diagnosis)})" if diagnosis.suspects else ""
    caveat = f": this {part_named(diagnosis)}, or the process here" if diagnosis.one_witness else ""
    return claim(diagnosis, unit) + details + caveat


def decision_wanted(diagnosis: Diagnosis, lasted_s: float) -> str:
    """For an upset that may have become the plant's normal way of running. Otherwise empty."""
    if diagnosis.suspects or lasted_s < DECISION_AFTER_S:
        return ""
    return (
        f"It has lasted {lasted_s // 86_400:.0f} days, and needs a decision: put the process right, "
        "or accept it as normal with the finding `process-changed`."
    )


def true_value(diagnosis: Diagnosis) -> str:
    """To the decimal place of the size's second digit, so that 1013.2 less 0.4 does not become 1010."""
    if 0 < abs(diagnosis.size) <= abs(diagnosis.corrected):
        return rounded(float(reading(diagnosis.corrected, abs(diagnosis.size) / 10)), 10)
    return rounded(diagnosis.corrected, 3 if diagnosis.size else 7)


def part_named(diagnosis: Diagnosis) -> str:
    return "valve" if diagnosis.kind in OF_VALVES else "instrument"


def _claim(diagnosis: Diagnosis, unit: str, *, past: bool = False) -> str:
    size, unit = diagnosis.gain_percent if diagnosis.kind == Kind.GAIN else diagnosis.size, diagnosis.unit_of_size(unit)
    with_size, without_size = _CLAIMS[diagnosis.kind]
    form = with_size if math.isfinite(size) else without_size
    return (re.sub(r"\w+", lambda word: _PAST.get(word[0], word[0]), form) if past else form).format(
        tag=diagnosis.subject,
        size=amount(rounded(abs(diagnosis.size)), unit),
        number=rounded(abs(diagnosis.size)),
        signed=amount(rounded(diagnosis.size), unit),
        percent=rounded(abs(diagnosis.gain_percent)),
        position=f"{diagnosis.corrected:.0f}",
        way="high" if size > 0 else "low",
        side="below" if size > 0 else "above",
    )


def _tied(diagnosis: Diagnosis) -> str:
    """Its suspects, where nothing speaks for the first over the second."""
    chances = diagnosis.probabilities
    tied = len(diagnosis.sizes) > 1 and chances[0] - chances[1] < _TIED and diagnosis.kind in (Kind.BIAS, Kind.DRIFT)
    return " or ".join(diagnosis.suspects) if tied else ""
