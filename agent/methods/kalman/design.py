"""What commissioning works out for one section. Readings are standardised: z = (reading - centre) / scale."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from agent.diagnosis.arrays import require_shapes
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.screening import Habits
from agent.diagnosis.theory.residual_filter import Filter, PackedFilter

# A view is one filter's residual, averaged over one time scale. The high-gain filter sees a step at once and
# then absorbs it; the low-gain filter keeps seeing it, but carries all the model error.
HIGH_GAIN, LOW_GAIN = 0, 1
SCALES = (1, 4, 16, 64)
VIEWS = 2 * len(SCALES)
AVERAGING = 1 / np.array(SCALES * 2, dtype=float)
FILTER_OF_VIEW = np.repeat([HIGH_GAIN, LOW_GAIN], len(SCALES))


def view(filter_: int, scale: int) -> int:
    return filter_ * len(SCALES) + SCALES.index(scale)


@dataclass(frozen=True, eq=False)
class Tests:
    """Per view: one chi-squared test, then one likelihood-ratio test per tag, as amplitudes (square roots)."""

    whitening: Array  # (views, outputs, outputs), from out-of-fold residuals plus the drift that they suggest
    directions: Array  # (views, tags, outputs): where a unit step on each tag shows most
    limits: Array  # (views, 1 + tags)
    activity_slopes: Array  # (views, inputs): growth of variance with each input's movement
    activity_cap: Array  # (inputs,): the most movement seen in training
    level_whitening: Array  # (outputs, outputs): the low-gain 16-sample view, without the allowance for drift


@dataclass(frozen=True, eq=False)
class Margins:
    """How far the tests must give way after a start, and while a tag is missing."""

    warm_up: int  # samples
    start_allowance: Array  # (views,): added to the limits when the warm-up ends
    decay: Array  # (views,): the share of an allowance that is left one sample later
    loss: Array  # (tags, views): the factor on the limits without each tag


@dataclass(frozen=True, eq=False)
class Caution:
    """How much worse each residual is on data that the fit has not seen. Kept for later calibrations."""

    optimism: Array  # (2, outputs): out-of-fold over in-sample error
    fragility: Array  # (2, outputs): the slow error variance that is added far from the training data


@dataclass(frozen=True, eq=False)
class KalmanDesign:
    roles: Roles
    faults: tuple[str, ...]  # the names of the declared ones
    habits: Habits
    products: tuple[tuple[int, int], ...]
    system: PackedFilter  # the high-gain residuals, then the low-gain ones
    caution: Caution
    tests: Tests
    margins: Margins

    def __post_init__(self) -> None:
        tags, outputs = len(self.suspects), len(self.roles.outputs)
        inputs = tags - outputs
        require_shapes(self.caution, optimism=(2, outputs), fragility=(2, outputs))
        require_shapes(
            self.habits,
            **dict.fromkeys(
                ("centre", "scale", "low", "high", "steady_limit", "jump_limit", "roughness_limit"), (tags,)
            ),
        )
        if (self.system.residuals, self.system.terms) != (2 * outputs, tags + len(self.products) + 1):
            raise ValueError("`system` does not match the tags; fit or calibrate again")
        require_shapes(self.margins, start_allowance=(VIEWS,), decay=(VIEWS,), loss=(tags, VIEWS))
        require_shapes(
            self.tests,
            whitening=(VIEWS, outputs, outputs),
            directions=(VIEWS, tags, outputs),
            limits=(VIEWS, 1 + tags),
            activity_slopes=(VIEWS, inputs),
            activity_cap=(inputs,),
            level_whitening=(outputs, outputs),
        )
        if len(self.habits.lively) != tags or not all(0 <= tag < tags for pair in self.products for tag in pair):
            raise ValueError("`lively` or `products` does not match the tags; fit or calibrate again")
        if (self.habits.scale <= 0).any() or (self.tests.limits <= 0).any():
            raise ValueError("every `scale` and `limits` entry must be positive; fit or calibrate again")

    @property
    def bank(self) -> Filter:
        return self.system.unpacked()

    @property
    def suspects(self) -> tuple[str, ...]:
        return self.roles.tags + self.faults

    @property
    def shape(self) -> Hashable:
        return len(self.roles.outputs), len(self.roles.inputs), len(self.faults)


DESIGN = KalmanDesign
