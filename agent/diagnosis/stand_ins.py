"""What a method does without an input: it holds the last value, and leaves out the outputs that depend on it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from agent.diagnosis.interface import Array, Mask

if TYPE_CHECKING:
    from plants.equations.dynamics import Dynamics


@dataclass(frozen=True, eq=False)
class StandIns:
    """What `PerSection` needs to know of a method's inputs."""

    usual: Array  # (inputs,): for one that has never been read
    dependence: Mask  # (outputs, inputs)

    @classmethod
    def of_equations(cls, dynamics: "Dynamics") -> Self:
        rates, outputs = dynamics.rate_incidence, dynamics.output_incidence
        return cls(dynamics.nominal, (outputs.x @ reached(rates.x, rates.u)) | outputs.u)


def reached(links: Mask, sources: Mask) -> Mask:
    """(n, k): all that each column of `sources` leads to, where `links[i, j]` means that j leads to i."""
    while not np.array_equal(further := sources | (links @ sources), sources):
        sources = further
    return sources
