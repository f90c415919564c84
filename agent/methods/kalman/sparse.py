"""Sparse block-diagonal matrices in plain NumPy, since the small install has no SciPy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.screening import Counts

_FEW_COLUMNS = 8  # for more, a dense product for each block is faster


class Entries(NamedTuple):
    """One block's, where they are not zero."""

    rows: Counts
    columns: Counts
    values: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, matrix: Array) -> "Entries":
        rows, columns = matrix.nonzero()
        return cls(rows, columns, matrix[rows, columns], matrix.shape)


class BlockDiagonal:
    def __init__(self, blocks: Sequence[Entries]) -> None:
        self._edges = np.cumsum([(0, 0, 0), *((*each.shape, len(each.values)) for each in blocks)], axis=0)
        placed = list(zip(blocks, self._edges, strict=False))
        self._rows = np.concatenate([each.rows + corner[0] for each, corner in placed])
        self._columns = np.concatenate([each.columns + corner[1] for each, corner in placed])
        self._values, self.height = np.concatenate([each.values for each in blocks]), int(self._edges[-1, 0])

    def __matmul__(self, other: Array) -> Array:
        if other.ndim == 1:
            return np.bincount(self._rows, self._values * other[self._columns], self.height).astype(float, copy=False)
        if other.shape[1] <= _FEW_COLUMNS:
            return np.column_stack([self @ column for column in other.T])
        product = np.empty((self.height, other.shape[1]))
        for (top, left, first), (bottom, right, end) in zip(self._edges, self._edges[1:], strict=False):
            block = np.zeros((bottom - top, right - left))
            block[self._rows[first:end] - top, self._columns[first:end] - left] = self._values[first:end]
            product[top:bottom] = block @ other[left:right]
        return product
