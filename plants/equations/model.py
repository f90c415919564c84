"""A nonlinear model as plain data: dx/dt = f(x, w, u, p), 0 = g(x, w, u, p), y = h(x, w, u, p). Time is in seconds."""

import graphlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from plants.equations.expressions import FUNCTIONS, NAME, Expression, closest, names_in, parse

MAX_STATES = 40
MAX_ALGEBRAIC = 10
MAX_NAMES = 400
MAX_CHARACTERS = 20_000


@dataclass(frozen=True)
class Described:
    """The text is for people, and changes nothing."""

    description: str = field(default="", kw_only=True, compare=False, metadata={"since": 4})


@dataclass(frozen=True)
class StateVariable(Described):
    """One differential equation."""

    rate: str  # dx/dt, per second
    initial: float  # near the operating point
    noise: float = 0.0  # of its random walk: the standard deviation that one second adds
    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        _check_within("initial", self.initial, self.low, self.high)
        _check_noise(self.noise)


@dataclass(frozen=True)
class Disturbance(Described):
    """Something unmeasured that wanders, such as the room's temperature: dd/dt = (normal - d) / time_s + noise."""

    normal: float
    spread: float  # its standard deviation, from one day or run to another
    time_s: float = 3600.0  # over which it changes by about that much
    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        _check_within("normal", self.normal, self.low, self.high)
        if not (0 < self.spread < math.inf and 0 < self.time_s < math.inf):
            raise ValueError("spread and time_s must be positive numbers.")

    def as_state(self, name: str) -> StateVariable:
        rate = f"({self.normal!r} - {name}) / {self.time_s!r}"
        return StateVariable(rate, self.normal, self.spread * math.sqrt(2 / self.time_s), self.low, self.high)


@dataclass(frozen=True)
class Algebraic(Described):
    zero: str  # the unknown takes the value that makes this zero
    initial: float  # where the search for it starts

    def __post_init__(self) -> None:
        _check_within("initial", self.initial)


@dataclass(frozen=True)
class Input(Described):
    """A tag that drives the equations."""

    nominal: float
    noise: float = 0.0  # the standard deviation of its reading
    symbol: str = ""  # its name in expressions, if that is not the tag

    def __post_init__(self) -> None:
        _check_within("nominal", self.nominal)
        _check_noise(self.noise)


@dataclass(frozen=True)
class Measurement(Described):
    """What an output tag reads."""

    equals: str
    noise: float = 0.0  # the standard deviation of its reading

    def __post_init__(self) -> None:
        _check_noise(self.noise)


@dataclass(frozen=True)
class FaultParameter(Described):
    normal: float
    size: float  # a typical fault's distance from normal
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        _check_within("normal", self.normal, self.low, self.high)
        if not 0 < self.size < math.inf:
            raise ValueError("size must be a positive number: how far a typical fault moves it from normal.")


@dataclass(frozen=True)
class EquationModel(Described):
    """The `equations` of a model file."""

    states: dict[str, StateVariable]
    measurements: dict[str, Measurement]  # by output tag
    inputs: dict[str, Input] = field(default_factory=dict)  # by input tag
    parameters: dict[str, float] = field(default_factory=dict)
    definitions: dict[str, str] = field(default_factory=dict)  # named expressions, in any order
    algebraic: dict[str, Algebraic] = field(default_factory=dict)
    faults: dict[str, FaultParameter] = field(default_factory=dict)
    uncertain: dict[str, float] = field(default_factory=dict)  # how far a parameter may be off, as a share of it
    disturbances: dict[str, Disturbance] = field(default_factory=dict, metadata={"since": 2})
    descriptions: dict[str, str] = field(default_factory=dict, metadata={"since": 4})  # by name, as of a parameter

    def __post_init__(self) -> None:
        self._check_size()
        self._check_names()
        for name, value in self.parameters.items():
            _check_within(f"parameters.{name}", value)
        for name, share in self.uncertain.items():
            if name not in self.parameters:
                cure = closest(name, self.parameters, "Declare it under `parameters`.")
                raise ValueError(f"uncertain: {name!r:.40} is not a parameter. {cure}")
            if not 0 < share <= 1:
                raise ValueError(f"uncertain.{name} must be a share above 0 and up to 1, such as 0.05 for 5%.")
        for name in self.descriptions.keys() - (known := [name for _, name in self._names()]):
            raise ValueError(f"descriptions: {name!r:.40} is not declared. {closest(name, known, 'Delete it.')}")
        self.definition_order()
        own = {f"states.{name}.rate" for name in self.disturbances}
        used = set().union(*(names_in(each) for key, each in self.expressions.items() if key not in own))
        for key, names in (("faults", self.faults), ("disturbances", self.disturbances)):
            for name in set(names) - used:
                raise ValueError(f"{key}.{name} is in no equation. Put it where it acts, or delete it.")

    @cached_property
    def all_states(self) -> dict[str, StateVariable]:
        """The states, and then the disturbances."""
        return self.states | {name: each.as_state(name) for name, each in self.disturbances.items()}

    def symbol(self, input_tag: str) -> str:
        return self.inputs[input_tag].symbol or input_tag

    @cached_property
    def expressions(self) -> dict[str, Expression]:
        """By key, such as "states.level.rate"."""
        names = {name for _, name in self._names()}
        parsed = {}
        for key, text in self._texts().items():
            try:
                parsed[key] = parse(text, names)
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
        return parsed

    def definition_order(self) -> tuple[str, ...]:
        """Each definition after those that it uses."""
        parsed = self.expressions
        uses = {
            name: sorted(names_in(parsed[f"definitions.{name}"]) & {*self.definitions}) for name in self.definitions
        }
        try:
            return tuple(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            circle = " -> ".join(error.args[1])
            raise ValueError(f"definitions: {circle} is a circle. Move one of them to `algebraic`.") from None

    def check_tags(self, outputs: Sequence[str], inputs: Sequence[str]) -> None:
        for key, given, role, tags in (
            ("measurements", self.measurements, "outputs", outputs),
            ("inputs", self.inputs, "inputs", inputs),
        ):
            for tag in given:
                if tag not in tags:
                    cure = closest(tag, tags, f"Add it to roles.{role}.")
                    raise ValueError(f"equations.{key}: {tag!r:.40} is not one of the {role}. {cure}")
            for tag in tags:
                if tag not in given:
                    raise ValueError(f"equations.{key} lacks {tag!r:.40}. Add it, or take it out of roles.{role}.")

    def _texts(self) -> dict[str, str]:
        return {
            **{f"definitions.{name}": text for name, text in self.definitions.items()},
            **{f"states.{name}.rate": state.rate for name, state in self.all_states.items()},
            **{f"algebraic.{name}.zero": unknown.zero for name, unknown in self.algebraic.items()},
            **{f"measurements.{tag}.equals": reading.equals for tag, reading in self.measurements.items()},
        }

    def _names(self) -> list[tuple[str, str]]:
        keys = ("states", "disturbances", "parameters", "definitions", "algebraic", "faults")
        declared = [(key, name) for key in keys for name in getattr(self, key)]
        return declared + [("inputs", self.symbol(tag)) for tag in self.inputs]

    def _check_size(self) -> None:
        if not (self.states and self.measurements):
            raise ValueError("Give at least one entry under `states`, and one under `measurements`.")
        for what, count, most in (
            ("states and disturbances", len(self.all_states), MAX_STATES),
            ("algebraic equations", len(self.algebraic), MAX_ALGEBRAIC),
            ("names and measurements", len(self._names()) + len(self.measurements), MAX_NAMES),
            ("characters of expressions", sum(map(len, self._texts().values())), MAX_CHARACTERS),
        ):
            if count > most:
                raise ValueError(f"There are {count} {what}, over the limit of {most}. Split the section.")

    def _check_names(self) -> None:
        seen = dict.fromkeys(FUNCTIONS, "the functions")
        for key, name in self._names():
            if not NAME.fullmatch(name):
                cure = "Give it a `symbol` of" if key == "inputs" else "Use"
                raise ValueError(
                    f"{key}: {name!r:.40} cannot stand in an expression. {cure} letters, digits and _, a letter first."
                )
            if name in seen:
                raise ValueError(f"{key}: '{name}' is already among {seen[name]}. Give each its own name.")
            seen[name] = f"the {key}"


def _check_within(key: str, value: float, low: float = -math.inf, high: float = math.inf) -> None:
    if not math.isfinite(value):
        raise ValueError(f"{key} must be a finite number.")
    if not (low <= value <= high and low < high):
        raise ValueError(f"{key} must lie from low to high, and low must be under high.")


def _check_noise(noise: float) -> None:
    if not 0 <= noise < math.inf:
        raise ValueError("noise must be zero or a positive standard deviation.")
