"""What calibration works out for the `ekf` method."""

from dataclasses import dataclass

from agent.diagnosis.arrays import require_positive, require_shapes
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.per_section import EquationDesign
from plants.equations.model import EquationModel


@dataclass(frozen=True)
class Hypothesis:
    """One filter."""

    faults: tuple[str, ...]  # its extra states: fault parameters, or tags whose bias it estimates
    wander: tuple[float, ...]  # of each fault's random walk in one period, as a standard deviation
    corrected: tuple[str, ...]  # the states that have a gain; the others are only integrated


@dataclass(frozen=True)
class EkfDesign(EquationDesign):
    """In the shapes below, `estimates` is the number of faults over all hypotheses, taken in order."""

    roles: Roles
    period_s: float
    equations: EquationModel
    variant: str
    hypotheses: tuple[Hypothesis, ...]
    noise: Array  # (outputs,)
    size_baseline: Array  # (estimates,): what the model's own errors look like as a fault
    size_error: Array  # (estimates,)
    size_limit: Array  # (estimates,)
    residual_baseline: Array  # (hypotheses, outputs)
    residual_limit: Array  # (outputs,): one for all hypotheses, so that their misfits compare
    input_low: Array
    input_high: Array

    def __post_init__(self) -> None:
        outputs, inputs = (len(self.roles.outputs),), (len(self.roles.inputs),)
        sizes = (sum(len(each.faults) for each in self.hypotheses),)
        require_shapes(self, noise=outputs, residual_limit=outputs, residual_baseline=(len(self.hypotheses), *outputs))
        require_shapes(self, size_baseline=sizes, size_error=sizes, size_limit=sizes)
        require_shapes(self, input_low=inputs, input_high=inputs)
        require_positive(self, "noise", "residual_limit", "size_limit")
        if not self.hypotheses or not all(map(self._fits, self.hypotheses)):
            raise ValueError("its hypotheses do not fit the equations. Delete it, then run `plantwatch calibrate`.")

    def _fits(self, each: Hypothesis) -> bool:
        known = set(each.faults) <= set(self.suspects) and set(each.corrected) <= set(self.equations.all_states)
        return known and len(each.faults) == len(each.wander) > 0


DESIGN = EkfDesign
