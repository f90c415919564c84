"""What the residual-model method works out from normal data."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from agent.diagnosis.arrays import require_positive, require_shapes
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.nonlinear.augmented import Augmented
from agent.methods.residual_model.ellipses import Ellipses
from plants.equations.dynamics import Dynamics
from plants.equations.model import EquationModel

WINDOW = 40  # samples to which each mode is fitted


@dataclass(frozen=True)
class FilterDesign:
    """The filter. Its causes are a bias for each tag, then the fault parameters, then the uncertain parameters."""

    roles: Roles
    period_s: float
    equations: EquationModel
    baseline: Array  # (causes,): their changes from the model's values, in normal running
    watched: tuple[int, ...]  # the causes that modes are made of
    start: Array  # (states,)
    spread: Array  # (states,): standard deviations of `start`
    process: Array  # (states,): standard deviations that one period adds
    noise: Array  # (outputs,): standard deviations

    def __post_init__(self) -> None:
        model = self.equations
        model.check_tags(self.roles.outputs, self.roles.inputs)
        causes = len(self.roles.tags) + len(model.faults) + len(model.uncertain)
        states = len(model.all_states)
        require_shapes(self, baseline=(causes,), start=(states,), spread=(states,), process=(states,))
        require_shapes(self, noise=(len(self.roles.outputs),))

    def system(self) -> Augmented:
        dynamics = Dynamics(self.equations, self.roles.outputs, self.roles.inputs, self.period_s)
        return Augmented(dynamics, self.roles.tags, dynamics.parameters)


@dataclass(frozen=True)
class ResidualModelDesign:
    observer: FilterDesign
    ellipses: Ellipses
    ellipse_limit: float  # distance, in standard deviations
    fault_limit: float  # the root of what a suspect must take off a window's sum of squares
    misfit_limit: float  # the root of the sum of squares that normal running leaves
    input_range: Array  # (2, inputs)
    stand_ins: dict[str, str]  # suspects without a mode: what each is reported as, or "" if it cannot be observed
    mean_limit: float = field(default=0.0, metadata={"since": 2})  # as `ellipse_limit`, for the running mean
    sample_limit: float = field(default=0.0, metadata={"since": 2})  # the root of a mode's cost in eq. 3.30
    as_published: bool = field(default=False, metadata={"since": 2})  # without the fit to a window

    def __post_init__(self) -> None:
        require_positive(self, "ellipse_limit", "fault_limit", "misfit_limit")
        if not (self.observer.watched and set(self.observer.watched) <= set(range(len(self.suspects)))):
            raise ValueError("observer.watched must list places among the suspects. Run `plantwatch calibrate`.")
        point = 2 * len(self.roles.outputs)
        require_shapes(self.ellipses, centre=(point,), covariance=(point, point))
        require_shapes(self, input_range=(2, len(self.roles.inputs)))

    @property
    def roles(self) -> Roles:
        return self.observer.roles

    @property
    def suspects(self) -> tuple[str, ...]:
        return (*self.roles.tags, *self.observer.equations.faults)

    @property
    def shape(self) -> Hashable:
        return len(self.roles.outputs), len(self.roles.inputs)

    @property
    def bounds(self) -> Array:
        """(2, watched): the least and greatest change from the baseline."""
        faults = [(each.low - each.normal, each.high - each.normal) for each in self.observer.equations.faults.values()]
        limits = np.array([(-np.inf, np.inf)] * len(self.roles.tags) + faults)
        watched = list(self.observer.watched)
        return np.asarray(limits[watched].T - self.observer.baseline[watched])


DESIGN = ResidualModelDesign
