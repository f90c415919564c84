"""The relation that is learned for a laboratory value or a slow analyser."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class SoftSensor:
    """What a tag that is sampled now and then should read: constant + the sum of weight * smoothed tag."""

    updates_s: float
    weights: dict[str, float]  # none, if nothing predicts it
    constant: float
    lag: float  # of the smoothing, in samples
    scatter: float  # of samples that it was not fitted on

    def __post_init__(self) -> None:
        numbers = [self.updates_s, self.lag - 0.999, self.scatter, *map(abs, self.weights.values())]
        if not all(0 < each < np.inf for each in numbers) or not np.isfinite(self.constant):
            raise ValueError("its numbers must be finite, and its times and scatter positive; fit again")
