"""What calibration works out for the `fuzzy-ekf` method."""

from dataclasses import dataclass

from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.per_section import PerSectionDesign
from agent.methods.fuzzy_ekf.rules import Rule
from plants.equations.model import EquationModel


@dataclass(frozen=True)
class FuzzyEkfDesign(PerSectionDesign):
    roles: Roles
    period_s: float
    equations: EquationModel  # with its uncertain parameters fitted to the normal record
    noise: Array  # (outputs,)
    baseline: Array  # (outputs,): the mean residual
    limit: Array  # (outputs,): of a residual's running mean
    rules: tuple[Rule, ...] | Array  # version 1 has a row for each suspect: -1 small, 0 any, 1 not small
    scale: Array  # (suspects,): the size of a large fault
    misfit_limit: float  # of a window's rms error, in units of `noise`
    gain_limit: float  # of the fall in a window's cost that one more fault must bring
    input_low: Array
    input_high: Array

    def __post_init__(self) -> None:
        outputs, suspects = len(self.roles.outputs), len(self.suspects)
        shapes: list[tuple[Array, tuple[int, ...]]] = [(self.scale, (suspects,))]
        shapes += [] if isinstance(self.rules, tuple) else [(self.rules, (suspects, outputs))]
        shapes += [(each, (outputs,)) for each in (self.noise, self.baseline, self.limit)]
        shapes += [(each, (len(self.roles.inputs),)) for each in (self.input_low, self.input_high)]
        least = min(*self.noise, *self.limit, *self.scale, self.misfit_limit, self.gain_limit)
        if not (least > 0 and all(array.shape == shape for array, shape in shapes)):
            raise ValueError("the parts of this design do not agree. Delete it, then run `plantwatch calibrate`.")

    @property
    def suspects(self) -> tuple[str, ...]:
        return self.roles.tags + tuple(self.equations.faults)

    @property
    def all_rules(self) -> tuple[Rule, ...]:
        if isinstance(self.rules, tuple):
            return self.rules
        return tuple(
            Rule(
                {
                    tag: "small" if term < 0 else "not small"
                    for tag, term in zip(self.roles.outputs, row, strict=True)
                    if term
                },
                (name,),
            )
            for name, row in zip(self.suspects, self.rules, strict=True)
            if (row >= 0).any()
        )


DESIGN = FuzzyEkfDesign
