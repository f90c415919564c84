"""What commissioning works out for the finite-memory observer."""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array, Mask, Roles
from agent.diagnosis.per_section import PerSectionDesign
from agent.methods.finite_memory.estimator import WindowProblem
from agent.methods.finite_memory.settings import FiniteMemory
from plants.linear import StateSpace


@dataclass(frozen=True, eq=False)
class FiniteMemoryDesign(PerSectionDesign):
    """Channels are the tags, then the unmeasured inputs."""

    roles: Roles
    settings: FiniteMemory
    system: StateSpace
    centre: Array  # (channels,)
    noise: Array  # (channels,)
    roughness: Array  # (inputs, measured or not)
    limits: Array  # on the cost of each observer of `bank`

    def __post_init__(self) -> None:
        outputs, channels = len(self.roles.outputs), len(self.estimated)
        shapes = self.system.d.shape, self.centre.shape, self.noise.shape, self.roughness.shape, self.limits.shape
        inputs = channels - outputs
        wanted = (outputs, inputs), (channels,), (channels,), (inputs,), (len(self.bank()),)
        if shapes != wanted or not ((self.noise > 0).all() and (self.limits > 0).all()):
            raise ValueError("its arrays do not match the tags; calibrate again")

    @property
    def estimated(self) -> tuple[str, ...]:
        return (*self.roles.tags, *self.settings.unmeasured)

    def bank(self) -> Mask:
        return bank_of(self.roles, len(self.settings.unmeasured))

    def window(self) -> WindowProblem:
        chosen = self.settings
        return WindowProblem(
            self.system, self.noise, chosen.window, chosen.difference, chosen.state_smoothing, self.roughness
        )


def bank_of(roles: Roles, unmeasured: int) -> Mask:
    """The channels that each observer reads: all tags; the inputs and one output (dedicated); all but one tag."""
    outputs, tags = len(roles.outputs), len(roles.tags)
    dedicated = np.eye(outputs, tags, dtype=bool) | (np.arange(tags) >= outputs)
    return np.pad(np.vstack([np.ones(tags, bool), dedicated, ~np.eye(tags, dtype=bool)]), ((0, 0), (0, unmeasured)))


DESIGN = FiniteMemoryDesign
