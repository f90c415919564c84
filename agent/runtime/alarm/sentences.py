"""An alarm in words that an operator can act on."""

import math
import time
from collections.abc import Mapping

from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Finding, Kind
from agent.runtime.alarm.lifecycle import REMIND_AFTER_S

_DATED_AFTER_S = 12 * 3600
_LISTED = 4  # tags
_CLAIMS = {  # with a size, and without
    Kind.BIAS: ("{tag} reads {size} {way}", "{tag} reads wrong"),
    Kind.DRIFT: ("{tag} is drifting, and reads {size} {way}", "{tag} is drifting"),
    Kind.GAIN: ("{tag} reads {percent}% {way}", "{tag} has a gain error"),
    Kind.FROZEN: ("{tag} is frozen",) * 2,
    Kind.BROKEN: ("{tag} gives an impossible reading",) * 2,
    Kind.NOISE: ("{tag} is noisy, by about {size}", "{tag} is noisy"),
    Kind.PROCESS: ("Process fault {tag}, of size {signed}", "Process fault {tag}"),
}
_LOOP_REMARKS = {
    Kind.BIAS: "Its loop hides this",
    Kind.DRIFT: "Its loop hides this",
    Kind.GAIN: "Its loop hides this",
    Kind.FROZEN: "Its loop is running blind",
    Kind.BROKEN: "Its loop is running blind",
    Kind.NOISE: "Its loop passes the noise on",
}


def sentence(section: Section, tags: Mapping[str, Tag], finding: Finding, onset: float, wall: float) -> str:
    """Times are in the agent's own time zone."""
    since = time.strftime("%Y-%m-%d %H:%M" if wall - onset > _DATED_AFTER_S else "%H:%M", time.localtime(onset))
    if not finding.suspects:
        shows = f" It shows on {', '.join(finding.shows_on[:_LISTED])}." if finding.shows_on else ""
        advice = decision_wanted(finding, wall - onset) or "Check the process."
        return f"{section.name} is abnormal, and no one instrument explains it (since {since}).{shows} {advice}"
    tag, *others = finding.suspects
    unit = section.unit(tag, tags)
    size = finding.gain_percent if finding.kind == Kind.GAIN else finding.size
    with_size, without_size = _CLAIMS[finding.kind]
    claim = (with_size if math.isfinite(size) else without_size).format(
        tag=tag,
        size=_amount(abs(finding.size), 2, unit),
        signed=_amount(finding.size, 2, unit),
        percent=_amount(abs(finding.gain_percent), 2, ""),
        way="high" if size > 0 else "low",
    )
    remarks = []
    if tag in section.model.roles.controlled and finding.kind in _LOOP_REMARKS:
        remarks.append(_LOOP_REMARKS[finding.kind])
    if math.isfinite(finding.corrected) and finding.kind != Kind.PROCESS:
        remarks.append(f"{'the' if remarks else 'The'} true value is about {_true_value(finding, unit)}")
    parts = [f"{claim} ({finding.certainty}, since {since})", "; ".join(remarks)]
    if finding.one_witness:
        parts.append("It is this instrument, or the process here")
    if others:
        parts.append(f"It could also be {' or '.join(others[:2])}")
    return " ".join(f"{part}." for part in parts if part)


def decision_wanted(finding: Finding, lasted_s: float) -> str:
    """For an upset that may have become the plant's normal way of running. Otherwise empty."""
    if finding.suspects or lasted_s < REMIND_AFTER_S:
        return ""
    return (
        f"It has lasted {lasted_s // 86_400:.0f} days, and needs a decision: put the process right, "
        "or accept it as normal with `plantwatch relearn`."
    )


def _true_value(finding: Finding, unit: str) -> str:
    """To the same decimal place as the size, so that 1013.2 less 0.4 does not become 1010."""
    ratio = abs(finding.corrected / finding.size) if finding.size else math.nan
    digits = 2 + int(math.log10(ratio)) if 1 <= ratio < 1e6 else 3
    return _amount(finding.corrected, digits, unit)


def _amount(value: float, digits: int, unit: str) -> str:
    return f"{float(f'{value:.{digits}g}'):.10g} {unit}".strip()
