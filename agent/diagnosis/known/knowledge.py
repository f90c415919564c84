"""Relations, formulas and kinds of tag, as a config states them and as a model file keeps what was learned of them."""

import functools
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array
from plants.control import Loop
from plants.equations.expressions import FUNCTIONS, Expression, Term, evaluate, parse

LEAST_READING = 0.1  # of a tag's largest: a tolerance in percent shrinks no further

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in FUNCTIONS if name not in ("signed_sqrt", "max", "min")},
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "negate": np.negative},
    **{"max": np.maximum, "min": np.minimum, "signed_sqrt": lambda x: np.sign(x) * np.sqrt(np.abs(x))},
}
_DEGREES: dict[str, Callable[..., int]] = {  # 0 for a constant, 1 for what is linear, and more for anything else
    **dict.fromkeys(_OPERATIONS, lambda *degrees: 2 * any(degrees)),
    **{"+": max, "-": max, "negate": int, "*": int.__add__, "/": lambda above, below: above + 2 * below},
}


@dataclass(frozen=True)
class Relation:
    """It holds while `residual` is zero."""

    text: str
    residual: Expression  # of instruments alone


@dataclass(frozen=True)
class Knowledge:
    """Of one section."""

    relations: tuple[Relation, ...] = ()
    formulas: Mapping[str, Expression] = field(default_factory=dict)  # of instruments alone
    angles: tuple[str, ...] = ()
    counters: tuple[str, ...] = ()
    updates_s: Mapping[str, float] = field(default_factory=dict)  # of the tags that are sampled only now and then
    tolerances: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # the least, and a share of the reading
    loops: tuple[Loop, ...] = ()  # those that move a valve
    controlled: tuple[str, ...] = ()  # the measurements of all its loops
    masters: tuple[Loop, ...] = ()  # those that move none, in a section with a model

    def __bool__(self) -> bool:
        return bool(
            self.relations or self.formulas or self.angles or self.counters or self.updates_s or self.controlled
        )

    @property
    def every_loop(self) -> tuple[Loop, ...]:
        return self.loops + self.masters

    def behind(self, *tags: str) -> tuple[str, ...]:
        """The instruments that these tags are, or are worked out from."""
        found = (tags_in(self.formulas[tag]) if tag in self.formulas else (tag,) for tag in tags)
        return tuple(dict.fromkeys(name for each in found for name in each))

    def meanings(self, tags: Collection[str]) -> dict[str, str]:
        """Of these tags, where a fitted model depends on it."""
        every = {*tags, *self.behind(*tags)}
        kinds = dict.fromkeys(self.angles, "angle") | dict.fromkeys(self.counters, "counter")
        kinds |= {name: " ".join(term.text for term in each) for name, each in self.formulas.items()}
        kinds |= {each.valve: f"valve of {each.op}, {each.travel[0]:g} to {each.travel[1]:g}" for each in self.loops}
        return {name: kind for name, kind in sorted(kinds.items()) if name in every}


def parse_relation(text: str, tags: Collection[str], formulas: Mapping[str, Expression]) -> list[Relation]:
    """`A = B = C` is two. Raises ValueError."""
    sides = re.split(r"==?(?=(?:[^`]*`[^`]*`)*[^`]*$)", text[:10_000])
    if len(sides) < 2 or any(each.rstrip().endswith(("<", ">", "!")) for each in sides):
        raise ValueError("write an equation, such as `FT1 + FT2 = FT3`")
    parsed = [substituted(parse(each.strip(), tags, any_tag=True), formulas) for each in sides]
    found = [Relation(" ".join(text.split()), (*parsed[0], *each, Term("operation", "-", 2))) for each in parsed[1:]]
    if not all(tags_in(each.residual) for each in found) or len(set(parsed)) < len(parsed):
        raise ValueError("this says nothing of any tag")
    return found


def substituted(expression: Expression, formulas: Mapping[str, Expression]) -> Expression:
    return tuple(each for term in expression for each in (term.kind == "name" and formulas.get(term.text)) or (term,))


@functools.lru_cache(maxsize=4096)
def tags_in(expression: Expression) -> tuple[str, ...]:
    return tuple(dict.fromkeys(term.text for term in expression if term.kind == "name"))


def is_linear(expression: Expression) -> bool:
    return bool(evaluate(expression, dict.fromkeys(tags_in(expression), 1), _DEGREES, lambda _: 0) <= 1)


def value_of(expression: Expression, values: Mapping[str, Array]) -> Array:
    """NaN where it has none, as for the root of a negative number."""
    with np.errstate(all="ignore"):
        result = evaluate(expression, values, _OPERATIONS, np.float64)
    return np.where(np.isfinite(result), result, np.nan)


def with_slopes(expression: Expression, tags: tuple[str, ...], readings: Array, steps: Array) -> tuple[Array, Array]:
    """Its value, and its change for a step in each tag. `readings` and `steps` are (..., tags)."""
    places = [tags.index(name) for name in tags_in(expression)]
    nudged = readings[..., None, places] + steps[..., None, places] * np.eye(len(places) + 1, len(places), -1)
    values = value_of(expression, dict(zip(tags_in(expression), np.moveaxis(nudged, -1, 0), strict=True)))
    changes = np.zeros(readings.shape)
    changes[..., places] = values[..., 1:] - values[..., :1]
    return values[..., 0], changes
