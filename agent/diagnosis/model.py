"""A section's model: its tags, what is known of its physics, and the designs that methods have made from it."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from agent.diagnosis.declared import DeclaredFault, is_name
from agent.diagnosis.interface import Array, Design, Roles
from agent.diagnosis.loops.model import LoopModel
from agent.diagnosis.provenance import Provenance
from agent.diagnosis.screening import NormalReadings, TagStatistics
from agent.diagnosis.soft_sensor import SoftSensor
from agent.diagnosis.theory.gain import Tuning
from agent.errors import suggest
from plants.equations.model import Described, EquationModel
from plants.linear import LinearModel

DEFAULT_FALSE_ALARM_INTERVAL_S = 30 * 86_400.0
MIN_FALSE_ALARM_PERIODS = 10
MAX_FALSE_ALARM_DAYS = 36_500

T = TypeVar("T")
AlarmOn = Literal["tolerance", "significance"]  # whether an error that is certain, but in tolerance, raises an alarm


@dataclass(frozen=True)
class SectionModel(Described):
    """What a model file holds."""

    roles: Roles
    period_s: float
    units: dict[str, str] = field(default_factory=dict)
    false_alarm_interval_s: float = DEFAULT_FALSE_ALARM_INTERVAL_S
    alarm_on: AlarmOn = "tolerance"  # for a section that does not say
    faults: tuple[DeclaredFault, ...] = ()
    plant: LinearModel | None = None  # absent when the model was fitted from data alone
    equations: EquationModel | None = None
    settings: dict[str, Any] = field(default_factory=dict)  # of the methods, by key; see `Setting`
    tuning: Tuning = field(default_factory=Tuning)
    readings: NormalReadings | None = None  # from the last calibration
    detectable: dict[str, Array] = field(default_factory=dict)  # by method: each tag's smallest bias that is found
    advice: str = ""  # from `fit`: which unused column of its record would help most
    id: str = field(default="", compare=False)  # a hash of the file that it was read from, and no part of that
    provenance: Provenance | None = None
    meanings: dict[str, str] = field(default_factory=dict)  # of the angles, counters and formulas that it was fitted on
    centres: dict[str, float] = field(default_factory=dict)  # the usual readings of those, and of what is behind them
    sampled: dict[str, SoftSensor] = field(default_factory=dict)  # by output that is only sampled now and then
    loops: LoopModel = field(default_factory=LoopModel)
    made_from: dict[str, dict[str, str]] = field(default_factory=dict, metadata={"since": 4})  # by method: see `edits`
    designs: dict[str, Design] = field(default_factory=dict)  # by method

    def __post_init__(self) -> None:
        check_roles(self.roles)
        if not 0 < self.period_s < math.inf:
            raise ValueError("period_s must be a positive number of seconds.")
        self._check_false_alarm_interval()
        self._check_faults()
        if not self.loops.ranges.keys() <= set(self.roles.tags):
            raise ValueError("`loops` was made for other roles. Run `plantwatch fit` again.")
        if self.equations:
            self.equations.check_tags(self.roles.outputs, self.roles.inputs)
        counts = (len(self.roles.outputs), len(self.roles.inputs))
        if self.plant and self.equations:
            raise ValueError("Give `plant` or `equations`, not both. Linear methods linearise the equations.")
        if self.plant and (sizes := (len(self.plant.c), self.plant.b.shape[1])) != counts:
            raise ValueError(f"plant has {sizes} outputs and inputs, but roles names {counts}. Make them agree.")
        for method, design in self.designs.items():
            if design.roles != self.roles:
                raise ValueError(
                    f"designs.{method} was made for other roles. Delete it, then run `plantwatch calibrate`."
                )

    @property
    def tag_statistics(self) -> TagStatistics | None:
        """None in a file of version 1, and after the roles have been edited."""
        return self.readings.statistics if self.readings and self.readings.tags == self.roles.tags else None

    @property
    def planned(self) -> Roles:
        """With the sampled outputs, which no design has."""
        sampled = [tag for tag in self.sampled if tag not in self.roles.outputs]
        return replace(self.roles, outputs=(*self.roles.outputs, *sampled))

    @property
    def is_part(self) -> bool:
        """Whether it holds tests beside its method's design."""
        return bool(self.sampled or self.loops.lags)

    @property
    def spans(self) -> Array:
        """Of each tag's readings in the record, or NaN."""
        known = self.tag_statistics
        return known.scale * (known.high - known.low) if known else np.full(len(self.roles.tags), np.nan)

    def detectable_by(self, method: str) -> Array:
        """(tags,): inf for a tag that nothing checks, and NaN if the file does not say."""
        sizes = self.detectable.get(method)
        shape = (len(self.roles.tags),)
        return sizes if sizes is not None and sizes.shape == shape else np.full(shape, np.nan)

    @property
    def suspects(self) -> tuple[str, ...]:
        """The tags, the fault parameters, then the declared faults."""
        return (*self.tags_and_parameters, *(fault.name for fault in self.faults))

    @property
    def tags_and_parameters(self) -> tuple[str, ...]:
        """The suspects of a method that works on `equations`."""
        return (*self.roles.tags, *(self.equations.faults if self.equations else ()))

    def _check_false_alarm_interval(self) -> None:
        shortest = MIN_FALSE_ALARM_PERIODS * self.period_s
        if not shortest <= self.false_alarm_interval_s <= MAX_FALSE_ALARM_DAYS * 86_400:
            raise ValueError(
                f"The false-alarm interval must be from {MIN_FALSE_ALARM_PERIODS} periods ({shortest:g}s) to "
                f"{MAX_FALSE_ALARM_DAYS}d, and is {self.false_alarm_interval_s:g}s."
            )

    def _check_faults(self) -> None:
        for name, count in Counter(self.suspects).items():
            if count > 1:
                raise ValueError(f"faults: '{name}' also names a tag or another fault. Give each its own name.")
        for fault in self.faults:
            place = f"The fault '{fault.name}'"
            for role, named, known in (
                ("outputs", fault.outputs, self.roles.outputs),
                ("inputs", fault.inputs, self.roles.inputs),
            ):
                for tag in named:
                    if tag not in known:
                        raise ValueError(f"{place}: {tag!r} is not one of the model's {role}. {suggest(tag, known)}")
            if fault.states is None:
                continue
            if self.plant is None:
                raise ValueError(f"{place} has `states`, which needs a `plant`. Use `outputs` or `inputs` instead.")
            if fault.states.shape != (len(self.plant.a),):
                raise ValueError(f"{place}: `states` must list {len(self.plant.a)} numbers, one for each state.")


@dataclass(frozen=True)
class Setting(Generic[T]):
    """A key of the model file that belongs to one method."""

    key: str
    kind: type[T]
    default: T
    check: Callable[[T, SectionModel], None] = lambda value, model: None  # raises ValueError, with the cure

    def of(self, model: SectionModel) -> T:
        value: T = model.settings.get(self.key, self.default)
        return value

    def set(self, model: SectionModel, value: T) -> SectionModel:
        self.check(value, model)
        return replace(model, settings={**model.settings, self.key: value})


def check_roles(roles: Roles) -> None:
    """Raises ValueError unless there is an output, and every tag has one role and a name that a verdict can hold."""
    if not roles.outputs:
        raise ValueError("A section needs at least one output.")
    for tag, count in Counter(roles.tags).items():
        if count > 1:
            raise ValueError(f"The tag '{tag}' is named twice. A tag is one output or one input.")
        if not is_name(tag):
            raise ValueError(f"{tag!r} cannot name a tag. Use printable text without '|'.")
    for tag in roles.controlled:
        if tag not in roles.tags:
            raise ValueError(f"The controlled tag '{tag}' must also be an output or an input.")
    for tag in roles.valves:
        if tag not in roles.inputs:
            raise ValueError(f"The valve '{tag}' must also be an input.")
