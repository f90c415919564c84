"""What an example plant must give for simulation and model design."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from plants.control import Loop
from plants.equations.model import EquationModel
from plants.faults import Fault
from plants.linear import Array, LinearModel


@dataclass(frozen=True)
class Plant(Protocol):
    """An example plant: its tags, its model and its simulation."""

    name: str
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    controlled: tuple[str, ...]  # the inputs that a loop holds at set point
    declared_loops: tuple[Loop, ...]  # as its config has them. Its model is then fitted, and needs no equations.
    units: Mapping[str, str]
    ranges: Mapping[str, tuple[float, float]]  # a reading outside its instrument's span cannot be true
    descriptions: Mapping[str, str]
    period_s: float
    demo_fault: Fault
    limit_tag: str | None  # the tag whose limit alarm the demo compares the agent with
    method: str  # of its example config
    normal_samples: int  # how much normal running its example model is calibrated on
    equations: EquationModel | None

    def linear_model(self) -> LinearModel: ...

    def simulate(self, faults: Sequence[Fault] = (), seed: int = 0, moves: bool = False) -> Iterator[Array]:
        """Endless readings, of `tags_of` it, one per period from time 0. `moves` adds set-point changes.

        A fault may name a tag, a valve or a fault parameter. Any other raises ValueError at the call.
        """


def tags_of(plant: Plant) -> tuple[str, ...]:
    """Outputs, inputs, and then the set points, outputs and modes of its controllers."""
    own = (tag for each in plant.declared_loops for tag in (each.sp, each.op, each.mode))
    return (*plant.outputs, *plant.inputs, *own)


def fault_units(plant: Plant) -> dict[str, str]:
    """The unit of each fault parameter and valve."""
    valves = {each.valve: "%" for each in plant.declared_loops if each.valve}
    return {name: fault.unit for name, fault in plant.equations.faults.items()} if plant.equations else valves
