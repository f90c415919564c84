"""What is said of a finding, and of what follows from it."""

import math
from collections.abc import Mapping

from agent.diagnosis.interface import Diagnosis, Kind
from agent.wording.formats import amount, listing, local, rounded

NO_UPSET = "No upset stands, so nothing was taken as normal. For an alarm that names a tag, enter `sensor-right`."
NO_CONDITION = "Nothing is checked, since {tag} says whether the plant runs."
RETRACTED = "Withdrawn: {finding}"
_NOTICEABLE = 1.2  # a factor on the smallest error that is found
_OUTCOMES = {
    "corrected": "{name} was corrected",
    "replaced": "{name} was replaced",
    "sensor-right": "{name} was found right",
    "process-changed": "the process at {name} has changed",
    "out-of-service": "{name} is out of service",
    "in-service": "{name} is back in service",
}


def outcome_of(name: str, outcome: str) -> str:
    """A clause."""
    return _OUTCOMES[outcome].format(name=name)


def finding(name: str, outcome: str, unit: str, as_found: float | None, as_left: float | None) -> str:
    errors = [
        f"{when} {amount(f'{error:+g}' if error else '0', unit)}"
        for when, error in (("as found", as_found), ("as left", as_left))
        if error is not None
    ]
    said = outcome_of(name, outcome).replace("the", "The", outcome == "process-changed")
    return f"{said}{f' ({listing(errors)})' if errors else ''}."


def still_there(outcome: str, time: float) -> str:
    return f"It was reported {outcome} at {local(time)}, but the error is still there, or has come back."


def accepted(sizes: Mapping[str, float], units: Mapping[str, str], answered: Diagnosis | None) -> str:
    if answered and answered.kind == Kind.BROKEN:
        return "An impossible reading cannot be taken as normal. If it is true, widen the tag's `range`, or fit again."
    if not sizes:
        return "Nothing was taken as normal, since the method has no size for it. Use `relearn`." * bool(answered)
    parts = [
        f"{tag} as it reads" if math.isnan(size) else f"{amount(f'{size:+.2g}', units[tag])} on {tag}"
        for tag, size in sizes.items()
        if size
    ]
    said = f"Taken as normal: {listing(parts)}." if parts else "There was no disagreement to take as normal."
    if answered and (rivals := answered.suspects[1:]):
        said += f" The alarm could also have been {' or '.join(rivals)}: withdraw this if you find that wrong."
    return said


def cover_lost(tags: Mapping[str, tuple[str, float, float]]) -> str:
    """Each tag that stays in service has its unit, the smallest error that was found, and the factor on that now."""
    lost = [tag for tag, (_, before, factor) in tags.items() if factor == math.inf != before]
    coarser = [
        f"on {tag} from {amount(rounded(before * factor), unit)} (was {rounded(before)})"
        for tag, (unit, before, factor) in tags.items()
        if factor >= _NOTICEABLE and math.isfinite(before * factor)
    ]
    parts = [f"No longer checked: {listing(lost)}."] if lost else []
    parts += [f"Errors are now found {listing(coarser)}."] if coarser else []
    if any(math.isnan(factor) for _, _, factor in tags.values()):
        parts.append("The rest are watched, perhaps less closely.")
    return " ".join(parts) or "The other tags are watched much as before."
