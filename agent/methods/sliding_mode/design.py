"""What the sliding-mode method keeps from calibration."""

from dataclasses import dataclass, field

from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.per_section import EquationDesign
from agent.methods.sliding_mode.detector import SetPointDetector
from plants.equations.model import EquationModel


@dataclass(frozen=True)
class SlidingModeDesign(EquationDesign):
    """The observer's state is the model's states, then its uncertain parameters."""

    roles: Roles
    equations: EquationModel
    period_s: float
    noise: Array  # (outputs,): standard deviations
    wander: Array  # (states,): the deviation per sample that sets the Luenberger gain
    start: Array  # (states + uncertain,): the first guess after a restart
    start_variance: Array  # (states + uncertain,)
    responses: Array  # (ages, states + outputs, means), from `step_responses`
    spread: Array  # (means, means): second moments of the averaged corrections in normal running
    limit: float  # on the square root of the index
    typical_size: Array  # (suspects,)
    least_size: Array  # (suspects,)
    most_size: Array  # (suspects,)
    input_low: Array  # (inputs,)
    input_high: Array  # (inputs,)
    bounded: tuple[str, ...] = field(default=(), metadata={"since": 2})  # uncertain parameters that are not estimated
    components: int = field(default=0, metadata={"since": 2})  # of the principal subspace; 0 for all
    detector: SetPointDetector | None = field(default=None, metadata={"since": 2})


DESIGN = SlidingModeDesign
