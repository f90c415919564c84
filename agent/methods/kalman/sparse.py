"""Sparse matrices in plain NumPy, since the small install has no SciPy."""

from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Counts

_BAND = 30_000  # rows, whose places fit 16 bits
_LONG = 512  # entries: a shorter diagonal does not pay for a call of its own


class Entries(NamedTuple):
    """Those that are not zero."""

    rows: Counts
    columns: Counts
    values: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, matrix: Array) -> "Entries":
        rows, columns = np.array(matrix.nonzero(), np.int32)
        return cls(rows, columns, matrix[rows, columns], matrix.shape)

    def dense(self) -> Array:
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = self.values
        return matrix

    def __matmul__(self, vector: Array) -> Array:
        return np.bincount(self.rows, self.values * vector[self.columns], self.shape[0]).astype(float, copy=False)


class LargeMatrix:
    """In bands of rows, each as jagged diagonals. That takes half the memory of `Entries`, and is no slower."""

    def __init__(self, entries: Entries) -> None:
        by_row, height = np.argsort(entries.rows, kind="stable"), entries.shape[0]
        rows, columns, values = entries.rows[by_row], entries.columns[by_row], entries.values[by_row]
        self._bands = []
        for top in range(0, height, _BAND):
            own = slice(*np.searchsorted(rows, [top, top + _BAND]))
            self._bands.append(_JaggedDiagonals(rows[own] - top, columns[own], values[own], min(_BAND, height - top)))

    def __matmul__(self, vector: Array) -> Array:
        return np.concatenate([band @ vector for band in self._bands])


class _JaggedDiagonals:
    """Each row's first entry, then each one's second, and so on, with the longest rows first (Saad, 1989).

    A product is then a few sums of slices.
    """

    def __init__(self, rows: Counts, columns: Counts, values: Array, height: int) -> None:
        lengths = np.bincount(rows, minlength=height)
        places = np.argsort(np.argsort(-lengths, kind="stable"))
        diagonals = np.arange(len(rows)) - (lengths.cumsum() - lengths)[rows]
        sizes, order = np.bincount(diagonals), np.empty_like(rows)
        order[(sizes.cumsum() - sizes)[diagonals] + places[rows]] = np.arange(len(rows))
        self._columns, self._values, self._places = (
            columns[order].astype(np.int32),
            values[order],
            places.astype(np.int16),
        )
        self._sizes: list[int] = sizes[sizes >= _LONG].tolist()
        self._rest = places[rows[order[sum(self._sizes) :]]]

    def __matmul__(self, vector: Array) -> Array:
        terms, sums, first = vector.take(self._columns), np.zeros(len(self._places)), 0
        terms *= self._values
        for size in self._sizes:
            sums[:size] += terms[first : first + size]
            first += size
        np.add.at(sums, self._rest, terms[first:])
        return sums.take(self._places)
