"""Sparse matrices in plain NumPy, since the small install has no SciPy."""

from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Counts

_LONG = 512  # entries: a shorter diagonal does not pay for a call of its own


class Entries(NamedTuple):
    """Those that are not zero."""

    rows: Counts
    columns: Counts
    values: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, matrix: Array) -> "Entries":
        rows, columns = matrix.nonzero()
        return cls(rows, columns, matrix[rows, columns], matrix.shape)

    def dense(self) -> Array:
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = self.values
        return matrix

    def __matmul__(self, vector: Array) -> Array:
        return np.bincount(self.rows, self.values * vector[self.columns], self.shape[0]).astype(float, copy=False)


class JaggedDiagonals:
    """A large matrix, stored as each row's first entry, then each one's second, and so on (Saad, 1989).

    The rows are in order of length, so a product is a few sums of slices.
    """

    def __init__(self, entries: Entries) -> None:
        by_row = np.argsort(entries.rows, kind="stable")
        rows, lengths = entries.rows[by_row], np.bincount(entries.rows, minlength=entries.shape[0])
        self._places = np.argsort(np.argsort(-lengths, kind="stable"))
        diagonals = np.arange(len(rows)) - (lengths.cumsum() - lengths)[rows]
        sizes = np.bincount(diagonals)
        order = np.empty_like(by_row)
        order[(sizes.cumsum() - sizes)[diagonals] + self._places[rows]] = by_row
        self._columns, self._values = entries.columns[order], entries.values[order]
        self._sizes: list[int] = sizes[sizes >= _LONG].tolist()
        self._rest = self._places[entries.rows[order[sum(self._sizes) :]]]

    def __matmul__(self, vector: Array) -> Array:
        terms, sums, first = vector.take(self._columns), np.zeros(len(self._places)), 0
        terms *= self._values
        for size in self._sizes:
            sums[:size] += terms[first : first + size]
            first += size
        np.add.at(sums, self._rest, terms[first:])
        return sums.take(self._places)
