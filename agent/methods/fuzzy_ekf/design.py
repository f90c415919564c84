"""What calibration works out for the `fuzzy-ekf` method."""

from dataclasses import dataclass

from agent.diagnosis.arrays import require_positive, require_shapes
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.per_section import EquationDesign
from agent.methods.fuzzy_ekf.rules import Rule, Term
from plants.equations.model import EquationModel


@dataclass(frozen=True)
class FuzzyEkfDesign(EquationDesign):
    roles: Roles
    period_s: float
    equations: EquationModel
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
        outputs, inputs, suspects = (len(self.roles.outputs),), (len(self.roles.inputs),), (len(self.suspects),)
        require_shapes(self, noise=outputs, baseline=outputs, limit=outputs, scale=suspects)
        require_shapes(self, input_low=inputs, input_high=inputs)
        require_positive(self, "noise", "limit", "scale", "misfit_limit", "gain_limit")
        if not isinstance(self.rules, tuple):
            require_shapes(self, rules=suspects + outputs)

    @property
    def all_rules(self) -> tuple[Rule, ...]:
        if isinstance(self.rules, tuple):
            return self.rules
        terms: dict[bool, Term] = {False: "small", True: "not small"}
        return tuple(
            Rule({tag: terms[each > 0] for tag, each in zip(self.roles.outputs, row, strict=True) if each}, (name,))
            for name, row in zip(self.suspects, self.rules, strict=True)
            if (row >= 0).any()
        )


DESIGN = FuzzyEkfDesign
