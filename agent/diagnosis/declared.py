"""Process and actuator faults that a user declares, as extra directions beside the instruments."""

import math
from dataclasses import dataclass, field

from agent.diagnosis.interface import Array
from plants.equations.model import Described


def is_name(text: str) -> bool:
    """Whether a verdict, which joins its suspects by '|', can hold this."""
    return bool(text.strip()) and "|" not in text and text.isprintable()


@dataclass(frozen=True, eq=False)
class StepResponse:
    """A fault that is known by how the tags answer a unit step of it."""

    name: str
    seconds: Array  # since the step
    changes: dict[str, Array]  # by tag, from the first row


@dataclass(frozen=True)
class DeclaredFault(Described):
    """What one unit of the fault does. The three effects add up."""

    name: str
    unit: str = ""
    outputs: dict[str, float] = field(default_factory=dict)  # the lasting change in each output
    inputs: dict[str, float] = field(default_factory=dict)  # what the process gets, beyond what each input reads
    states: Array | None = None  # one more column of the plant's matrix b
    lag_s: float = 0.0  # the time constant with which `outputs` and `inputs` follow

    def __post_init__(self) -> None:
        if not is_name(self.name):
            raise ValueError(f"{self.name!r} cannot name a fault. Use printable text without '|'.")
        effects = [*self.outputs.values(), *self.inputs.values(), *([] if self.states is None else self.states.flat)]
        if not any(effects) or not all(map(math.isfinite, effects)):
            raise ValueError(f"The fault '{self.name}' needs a finite effect on `outputs`, `inputs` or `states`.")
        if not 0 <= self.lag_s < math.inf:
            raise ValueError("lag_s must be zero or a positive number of seconds.")
