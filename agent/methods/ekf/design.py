"""What calibration works out for the `ekf` method."""

from dataclasses import dataclass

from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.per_section import PerSectionDesign
from plants.equations.model import EquationModel


@dataclass(frozen=True)
class Hypothesis:
    """One filter."""

    faults: tuple[str, ...]  # its extra states: fault parameters, or tags whose bias it estimates
    wander: tuple[float, ...]  # of each fault's random walk in one period, as a standard deviation
    corrected: tuple[str, ...]  # the states that have a gain; the others are only integrated


@dataclass(frozen=True)
class EkfDesign(PerSectionDesign):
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
        outputs = len(self.roles.outputs)
        estimates = sum(len(each.faults) for each in self.hypotheses)
        pairs: list[tuple[Array, tuple[int, ...]]] = [(self.residual_baseline, (len(self.hypotheses), outputs))]
        pairs += [(each, (outputs,)) for each in (self.noise, self.residual_limit)]
        pairs += [(each, (estimates,)) for each in (self.size_baseline, self.size_error, self.size_limit)]
        pairs += [(each, (len(self.roles.inputs),)) for each in (self.input_low, self.input_high)]
        whole = all(
            len(each.faults) == len(each.wander) > 0
            and set(each.faults) <= set(self.suspects)
            and set(each.corrected) <= set(self.equations.all_states)
            for each in self.hypotheses
        )
        positive = all((each > 0).all() for each in (self.noise, self.residual_limit, self.size_limit))
        if not (estimates and whole and positive and all(array.shape == shape for array, shape in pairs)):
            raise ValueError("the parts of this design do not agree. Delete it, then run `plantwatch calibrate`.")

    @property
    def suspects(self) -> tuple[str, ...]:
        return self.roles.tags + tuple(self.equations.faults)


DESIGN = EkfDesign
