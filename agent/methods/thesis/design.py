"""What calibration works out for the `thesis` method."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from agent.diagnosis.arrays import require_shapes
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.theory.checks import require_stable
from plants.linear import StateSpace


@dataclass(frozen=True)
class ThesisDesign:
    """Tests come in cases: case i does without output i, and the last case uses them all."""

    roles: Roles
    system: StateSpace
    gain: Array  # (states, outputs)
    point: Array  # (tags,): readings at which the innovation is zero
    settling: int  # samples
    signatures: Array  # (cases, outputs, tags)
    covariances: Array  # (cases, outputs, outputs)
    thresholds: Array  # (cases, tags); inf where a bias cannot be seen
    input_range: Array  # (2, inputs): lowest and highest in the normal record

    def __post_init__(self) -> None:
        outputs, inputs, tags = len(self.roles.outputs), len(self.roles.inputs), len(self.roles.tags)
        a = self.system.a
        cases = outputs + 1
        require_shapes(self.system, d=(outputs, inputs))
        require_shapes(self, gain=(len(a), outputs), point=(tags,), input_range=(2, inputs))
        require_shapes(self, signatures=(cases, outputs, tags), covariances=(cases, outputs, outputs))
        if self.thresholds.shape != (cases, tags) or not (self.thresholds > 0).all():
            raise ValueError(f"thresholds must hold positive numbers in shape {(cases, tags)}: calibrate again")
        if not np.isfinite(self.thresholds[-1]).any():
            raise ValueError("thresholds leave no tag tested: the filter absorbs every bias, so lower its gain")
        if not 0 < self.settling < 2**31:
            raise ValueError("settling must be a positive count of samples: calibrate again")
        if np.linalg.eigvalsh(self.covariances).min() <= 0:
            raise ValueError("covariances must be positive definite: calibrate again")
        for case in np.flatnonzero(np.isfinite(self.thresholds).any(axis=1)):
            gain = self.gain * (np.arange(outputs) != case)
            require_stable(a - a @ gain @ self.system.c, self.system.states, "the filter", "Calibrate again")

    @property
    def suspects(self) -> tuple[str, ...]:
        return self.roles.tags

    @property
    def shape(self) -> Hashable:
        return len(self.system.a), len(self.roles.outputs), len(self.roles.inputs)


DESIGN = ThesisDesign
