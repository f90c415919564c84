"""What a person has found, and what follows from a section's findings. Times are seconds since 1970."""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, Self

from agent.config.schema import Section
from agent.wording.formats import visible


class Outcome(StrEnum):
    CORRECTED = "corrected"
    REPLACED = "replaced"
    SENSOR_RIGHT = "sensor-right"
    PROCESS_CHANGED = "process-changed"
    OUT_OF_SERVICE = "out-of-service"
    IN_SERVICE = "in-service"


MOST_NOTE = 1000  # characters
REPAIRS = Outcome.CORRECTED, Outcome.REPLACED
ACCEPTANCES = Outcome.SENSOR_RIGHT, Outcome.PROCESS_CHANGED
SERVICE = Outcome.OUT_OF_SERVICE, Outcome.IN_SERVICE


@dataclass(frozen=True)
class Finding:
    """About a tag, in every section that uses it. Without a tag, about one section's upset."""

    id: str
    time: float  # when it was found
    entered: float  # when it acts on the diagnosis
    section: str
    tag: str
    outcome: Outcome
    as_found: float | None = None  # reading less truth, in the tag's unit
    as_left: float | None = None
    by: str = ""
    note: str = ""
    imported: bool = False  # old news, which acts only on an alarm that has stood since before `time`
    withdrawn: float | None = None

    @property
    def error_left(self) -> float:
        """Where it is not given: none after a repair, and otherwise what was found."""
        if self.as_left is not None:
            return self.as_left
        return 0.0 if self.outcome in REPAIRS else self.as_found or 0.0

    def concerns(self, section: Section) -> bool:
        if not self.tag:
            return section.name == self.section
        return self.tag in (
            (*section.columns, *section.model.roles.valves) if self.outcome in SERVICE else section.suspects
        )

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        return cls(**{**data, "outcome": Outcome(data["outcome"])})


@dataclass(frozen=True)
class Applied:
    """A finding as one section took it."""

    finding: Finding
    at: float
    accepted: tuple[str, ...] = ()  # the tags whose offsets it moved
    closed: tuple[str, ...] = ()  # the ids of the alarms that it ended
    drift: float = math.nan  # per second, of the tag's offset since its calibration before; NaN if it is not known
    drift_error: float = math.nan

    def to_data(self) -> dict[str, Any]:
        return vars(self) | {"finding": dict(vars(self.finding))}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        names = {key: tuple(data[key]) for key in ("accepted", "closed")}
        return cls(**{**data, **names, "finding": Finding.from_data(data["finding"])})


def parse_error(text: str) -> float:
    """An as-found or as-left error as people type it, perhaps with a decimal comma. Raises ValueError."""
    text = text.strip().replace("\u2212", "-")
    if re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", text):
        raise ValueError(f"{text} could mean {text.replace(',', '.')} or {text.replace(',', '')}. Write one of those")
    with contextlib.suppress(ValueError):
        if math.isfinite(number := float(text.replace(",", "."))):
            return number
    raise ValueError("give reading less truth as a number in the tag's unit, such as -0.4")


def parse_note(text: str) -> str:
    """As one line. Raises ValueError."""
    if len(text := " ".join(text.split())) > MOST_NOTE or visible(text) != text:
        raise ValueError(f"write at most {MOST_NOTE:,} printable characters")
    return text


def outcomes_for(name: str, sections: Iterable[Section]) -> tuple[Outcome, ...]:
    """What can be found on an instrument or a declared fault. Nothing, if it is neither."""
    blaming = [each for each in sections if name in each.suspects]
    if any(name in each.model.roles.tags for each in blaming):
        return (*REPAIRS, Outcome.SENSOR_RIGHT, *SERVICE)
    return REPAIRS if blaming else ()


def in_force(applied: Iterable[Applied], tag: str | None = None) -> list[Applied]:
    """Those that have not been withdrawn, in the order found."""
    kept = (each for each in applied if each.finding.withdrawn is None and tag in (None, each.finding.tag))
    return sorted(kept, key=lambda each: each.finding.time)


def out_of_service(findings: Iterable[Finding]) -> set[str]:
    changes = sorted((each for each in findings if each.outcome in SERVICE), key=lambda each: each.time)
    latest = {each.tag: each.outcome for each in changes if each.withdrawn is None}
    return {tag for tag, outcome in latest.items() if outcome == Outcome.OUT_OF_SERVICE}


def offset_breaks(applied: Iterable[Applied], tag: str) -> list[float]:
    """The times across which the tag's offset cannot be compared."""
    kept = in_force(applied)
    repaired = [each.finding.time for each in kept if each.finding.tag == tag and each.finding.outcome in REPAIRS]
    return [-math.inf, *repaired, *(each.at for each in kept if tag in each.accepted)]


def in_turn(findings: Iterable[Finding]) -> Sequence[tuple[float, Finding]]:
    """Each as it was entered, and again as it was withdrawn, with those times and in their order."""
    steps = [
        (max(time, each.entered), replace(each, withdrawn=withdrawn))
        for each in sorted(findings, key=lambda each: each.time)
        for time, withdrawn in ((each.entered, None), (each.withdrawn, each.withdrawn))
        if time is not None
    ]
    return sorted(steps, key=lambda step: step[0])


def by_section(findings: Iterable[Finding], sections: Iterable[Section]) -> Iterator[tuple[Section, Finding]]:
    """Each section with each finding that concerns it, in the order given."""
    about: defaultdict[str, list[tuple[int, Finding]]] = defaultdict(list)
    for turn, finding in enumerate(findings):
        about[finding.tag or finding.section].append((turn, finding))
    for section in sections if about else ():
        names = about.keys() & {section.name, *section.columns, *section.suspects}
        near = sorted((each for name in names for each in about[name]), key=lambda each: each[0])
        yield from ((section, finding) for _, finding in near if finding.concerns(section))
