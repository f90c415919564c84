"""Sums of products are symmetric and are most of a section's memory, so each is kept once."""

from typing import Any

import numpy as np

from agent.diagnosis.interface import Array


class Packed:
    """Many matrices, each symmetric in its first `size` rows and columns. It is indexed by its leading axes alone."""

    def __init__(self, shape: tuple[int, ...], size: int) -> None:
        cells = np.arange(shape[-2] * shape[-1]).reshape(shape[-2:])
        cells[:size, :size] = np.minimum(cells[:size, :size], cells[:size, :size].T)
        self._kept, places = np.unique(cells.ravel(), return_inverse=True)
        self.places = places.reshape(cells.shape)  # of each cell, among those that are kept
        self.shape, self.values = shape, np.zeros((*shape[:-2], len(self._kept)))

    def packed(self, matrices: Array) -> Array:
        return matrices.reshape(*matrices.shape[:-2], self.places.size).take(self._kept, axis=-1)

    def unpacked(self, values: Array) -> Array:
        return values.take(self.places, axis=-1)

    def __getitem__(self, where: Any) -> Array:
        """A copy."""
        return self.unpacked(self.values[where])

    def __setitem__(self, where: Any, matrices: Array) -> None:
        self.values[where] = self.packed(np.asarray(matrices))
