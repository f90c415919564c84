"""What a screen is made of. `static/blocks.js` draws each of these. A `key` stays with its block through updates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from urllib.parse import urlencode


class Tone(StrEnum):
    """Each has a shape of its own. Only the first three have a colour, since only they need a person."""

    ALARM = "alarm"
    BLIND = "blind"  # the agent cannot see, or is not heard
    DUE = "due"
    IDLE = "idle"  # not watched, and meant to be so
    PAST = "past"
    PLAIN = ""


@dataclass(frozen=True)
class Say:
    text: str
    tone: Tone = Tone.PLAIN
    to: str = ""  # see `address`


@dataclass(frozen=True)
class Field:
    name: str
    label: str
    hint: str = ""
    choices: Sequence[tuple[str, str, str]] = ()  # each a value, a label and a hint
    chosen: str = ""


@dataclass(frozen=True)
class Button:
    """With a `title` it opens a form, and otherwise it acts at once."""

    action: str
    label: str
    given: Mapping[str, str] = field(default_factory=dict)
    title: str = ""
    text: str = ""
    fields: Sequence[Field] = ()


@dataclass(frozen=True)
class Row:
    key: str
    title: str
    status: Say
    to: str = ""
    about: str = ""
    detail: str = ""
    buttons: Sequence[Button] = ()


@dataclass(frozen=True)
class Card:
    """An alarm."""

    key: str
    status: Say
    waiting: bool  # to be acknowledged
    message: str
    text: Sequence[str]
    facts: Mapping[str, str]
    hints: Sequence[str]  # how to act where the page cannot
    buttons: Sequence[Button]
    links: Sequence[Say]


@dataclass(frozen=True)
class Plot:
    """Positions go from 0 to 1000, from the left and from the top."""

    key: str
    title: Say
    about: str
    note: str
    empty: str = ""  # said in place of the lines
    across: Sequence[tuple[float, str]] = ()  # ticks
    down: Sequence[tuple[float, str]] = ()
    lines: Sequence[tuple[str, str, str]] = ()  # each a style, its entry in the legend, and an SVG path


@dataclass(frozen=True)
class Panel:
    key: str
    title: str = ""
    text: Sequence[Say] = ()
    cards: Sequence[Card] = ()
    facts: Mapping[str, str] = field(default_factory=dict)
    plots: Sequence[Plot] = ()
    rows: Sequence[Row] = ()
    table: Sequence[Sequence[str]] = ()  # the first row has the headings
    buttons: Sequence[Button] = ()
    links: Sequence[Say] = ()
    wide: bool = False


@dataclass(frozen=True)
class Screen:
    kind: str
    title: str
    panels: Sequence[Panel]
    about: str = ""


def address(**parts: object) -> str:
    """Of a screen, within the page."""
    return f"#{urlencode(parts)}"


def known(facts: Mapping[str, str]) -> dict[str, str]:
    return {label: text for label, text in facts.items() if text}
