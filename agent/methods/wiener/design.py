"""What the Wiener method keeps from calibration."""

from dataclasses import dataclass

from agent.diagnosis.arrays import require_positive, require_shapes
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.per_section import PerSectionDesign
from agent.diagnosis.theory.residual_filter import PackedFilter


@dataclass(frozen=True, eq=False)
class WienerDesign(PerSectionDesign):
    """Residuals are in standardised readings, (reading - centre) / scale. Estimates are in each fault's unit."""

    roles: Roles
    faults: tuple[str, ...]  # the suspects that are not tags
    period_s: float
    centre: Array  # (tags,)
    scale: Array  # (tags,)
    products: tuple[tuple[int, int], ...]
    generator: PackedFilter  # from readings to one residual per output
    residual_covariance: Array  # (outputs, outputs)
    spike_limits: Array  # (outputs,): on a residual's change in one sample
    kernels: Array  # (suspects, taps, outputs), the newest residual first; zero for a fault that nothing shows
    delays: tuple[int, ...]  # samples, by suspect
    signatures: Array  # (ages, suspects, suspects): every estimate after a unit step of each fault
    covariance: Array  # (suspects, suspects): of the estimates in normal running
    limits: Array  # (suspects,)
    gap_limits: Array  # (outputs, suspects): added in quadrature while an output is missing
    start_factors: Array  # (ages,): on the limits after a start
    warm_up: int
    worth: Array  # (suspects, outputs): the share of the fault's variance that each output alone explains
    loss: Array  # (suspects, outputs): the factor on the estimate's error without each output
    input_low: Array  # (inputs,)
    input_high: Array  # (inputs,)

    def __post_init__(self) -> None:
        count, outputs = len(self.suspects), len(self.roles.outputs)
        taps, ages = self.kernels.shape[1:2], self.signatures.shape[:1]
        require_shapes(self, kernels=(count, *taps, outputs), signatures=(*ages, count, count), limits=(count,))
        require_positive(self, "limits")
        if len(self.delays) != count:
            raise ValueError("each suspect needs one delay; fit or calibrate again")

    @property
    def suspects(self) -> tuple[str, ...]:
        return (*self.roles.tags, *self.faults)


DESIGN = WienerDesign
