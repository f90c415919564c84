"""The model file: versioned JSON that holds data only."""

import json
import math
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from agent.config.codec import DecodeError, decode, encode
from agent.diagnosis.declared import DeclaredFault
from agent.diagnosis.interface import Array, Design, Roles
from agent.diagnosis.theory.gain import Tuning
from agent.errors import InputError, suggest
from agent.files import atomic_writer, read_text
from agent.methods.finite_memory.settings import FiniteMemory
from agent.methods.table import METHODS
from plants.equations.model import EquationModel
from plants.linear import LinearModel

VERSION = 1
EKF_VARIANTS = ("parallel", "full", "suboptimal")
MAX_MB = 200
MAX_RESPONSE_SAMPLES = 1024
DEFAULT_FALSE_ALARM_INTERVAL_S = 30 * 86_400.0
MIN_FALSE_ALARM_PERIODS = 10
MAX_FALSE_ALARM_DAYS = 36_500


@dataclass(frozen=True)
class ModelFile:
    roles: Roles
    period_s: float
    units: dict[str, str] = field(default_factory=dict)
    false_alarm_interval_s: float = DEFAULT_FALSE_ALARM_INTERVAL_S
    faults: tuple[DeclaredFault, ...] = ()
    step_responses: dict[str, dict[str, Array]] = field(default_factory=dict)  # by fault, then by tag
    plant: LinearModel | None = None  # absent when the model was fitted from data alone
    equations: EquationModel | None = None
    ekf_variant: str = EKF_VARIANTS[0]
    finite_memory: FiniteMemory = field(default_factory=FiniteMemory)
    tuning: Tuning = field(default_factory=Tuning)
    designs: dict[str, Design] = field(default_factory=dict)  # by method

    def __post_init__(self) -> None:
        check_roles(self.roles)
        if not 0 < self.period_s < math.inf:
            raise ValueError("period_s must be a positive number of seconds.")
        self._check_false_alarm_interval()
        self._check_faults()
        self._check_step_responses()
        if self.ekf_variant not in EKF_VARIANTS:
            raise ValueError(f"ekf_variant must be one of {', '.join(EKF_VARIANTS)}, not {self.ekf_variant!r:.40}.")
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
    def suspects(self) -> tuple[str, ...]:
        """The tags, the fault parameters, then the declared faults."""
        parameters = self.equations.faults if self.equations else ()
        return (*self.roles.tags, *parameters, *(fault.name for fault in self.faults))

    @property
    def suspects_and_responses(self) -> tuple[str, ...]:
        """The suspects, then the faults known only by a step response."""
        return tuple(dict.fromkeys((*self.suspects, *self.step_responses)))

    def _check_step_responses(self) -> None:
        for name, changes in self.step_responses.items():
            if not name.strip() or "|" in name or not name.isprintable():
                raise ValueError(f"step_responses: {name!r} cannot name a fault. Use printable text without '|'.")
            for tag, change in changes.items():
                if tag not in self.roles.tags:
                    raise ValueError(f"step_responses.{name}: {tag!r} is not a tag. {suggest(tag, self.roles.tags)}")
                if change.ndim != 1 or not 0 < len(change) <= MAX_RESPONSE_SAMPLES or not (abs(change) < 1e16).all():
                    raise ValueError(f"step_responses.{name}.{tag} must list 1 to {MAX_RESPONSE_SAMPLES} numbers.")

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


def check_roles(roles: Roles) -> None:
    if not roles.outputs:
        raise ValueError("A section needs at least one output.")
    for tag, count in Counter(roles.tags).items():
        if count > 1:
            raise ValueError(f"The tag '{tag}' is named twice. A tag is one output or one input.")
        if not tag.strip() or "|" in tag or not tag.isprintable():
            raise ValueError(f"{tag!r} cannot name a tag. Use printable text without '|'.")
    for tag in roles.controlled:
        if tag not in roles.inputs:
            raise ValueError(f"The controlled tag '{tag}' must also be an input.")


def load_model(path: Path) -> ModelFile:
    try:
        return _from_data(json.loads(read_text(path, MAX_MB), object_pairs_hook=_without_duplicates))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}.") from error
    except RecursionError as error:
        raise InputError(f"{path}: nested too deeply to be a model file.") from error
    except (DecodeError, ValueError) as error:
        raise InputError(f"{path}: {error}") from error


def save_model(path: Path, model: ModelFile) -> None:
    with atomic_writer(path) as file:
        file.write(model_text(model))


def model_text(model: ModelFile) -> str:
    return _layout({"version": VERSION, **encode(model)}, "") + "\n"


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"the key {key!r} is given twice. Keep one.")
    return dict(pairs)


def _from_data(data: Any) -> ModelFile:
    if not isinstance(data, dict) or "version" not in data:
        raise ValueError("not a model file: it has no version. `plantwatch fit` and `plantwatch init` write one.")
    if (version := data.pop("version")) != VERSION:
        raise ValueError(f"this plantwatch reads model version {VERSION}, not {version!r:.20}. Upgrade, or fit again.")
    designs = {}
    for method, design in decode(dict[str, Any], data.pop("designs", {}), "designs").items():
        if method not in METHODS:
            raise DecodeError("designs", f"unknown method {method!r}. {suggest(method, METHODS)}")
        designs[method] = decode(METHODS[method]().design, design, f"designs.{method}")
    model: ModelFile = decode(ModelFile, data)
    return replace(model, designs=designs)


def _layout(data: Any, indent: str) -> str:
    """JSON with one key, or one row of a matrix, on each line."""
    inner = indent + "  "
    if isinstance(data, dict) and data:
        lines = (f"{inner}{_layout(key, '')}: {_layout(item, inner)}" for key, item in data.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(data, list) and data and isinstance(data[0], list | dict):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in data) + f"\n{indent}]"
    return json.dumps(data, ensure_ascii=False, allow_nan=False)
