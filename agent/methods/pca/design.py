"""What the two PCA methods keep from calibration."""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array, Mask, Roles
from agent.diagnosis.per_section import PerSectionDesign
from agent.methods.pca.kernel import KernelSpace
from agent.methods.pca.linear import LinearSpace

Space = LinearSpace | KernelSpace
_FARTHEST = 1e9  # standard deviations; keeps the square of a wild reading finite


@dataclass(frozen=True)
class PcaDesign(PerSectionDesign):
    """The components of z = (reading - mean) / scale, and the limit on their index."""

    roles: Roles
    watched: Mask  # (tags,): those that moved in the record
    mean: Array  # (watched,)
    scale: Array  # (watched,)
    space: Space
    limit: float  # on the combined index, measured
    size_error: Array  # (watched,): of a reconstruction, in the tag's unit
    input_low: Array  # (inputs,)
    input_high: Array  # (inputs,)

    def __post_init__(self) -> None:
        shapes = {self.mean.shape, self.scale.shape, self.size_error.shape, (int(self.watched.sum()),)}
        if shapes != {(self.space.tags,)} or self.watched.shape != (len(self.roles.tags),):
            raise ValueError("its arrays do not match the tags. Delete it, then run `plantwatch calibrate`.")
        if not (0 < self.limit < np.inf and (self.scale > 0).all()):
            raise ValueError("limit and scale must be positive. Delete it, then run `plantwatch calibrate`.")

    @property
    def names(self) -> list[str]:
        """The names of the watched tags."""
        return [tag for tag, watched in zip(self.roles.tags, self.watched, strict=True) if watched]

    def standardised(self, values: Array) -> Array:
        """(..., tags) to (..., watched)."""
        return np.clip((values[..., self.watched] - self.mean) / self.scale, -_FARTHEST, _FARTHEST)


DESIGN = PcaDesign
