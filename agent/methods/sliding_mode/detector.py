"""The source's detector (5.3.2): a controlled variable leaves its set point, and an estimated parameter confirms it."""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array, Roles

ARMED_FOR = 400  # samples: a loop is soon back at its set point, while the estimates are still moving


@dataclass(frozen=True)
class SetPointDetector:
    set_points: dict[str, float | str]
    loop_limits: Array  # (set points,)
    parameter_limits: Array  # (uncertain,): on their changes from the calibrated values

    def __post_init__(self) -> None:
        if self.loop_limits.shape != (len(self.set_points),):
            raise ValueError("each set point needs one limit. Run `plantwatch calibrate`.")

    def errors(self, roles: Roles, readings: Array) -> Array:
        """Reading less set point, for `readings` (..., tags)."""

        def value(of: float | str) -> Array | float:
            return readings[..., roles.tags.index(of)] if isinstance(of, str) else of

        return np.stack([value(tag) - value(wanted) for tag, wanted in self.set_points.items()], axis=-1)
