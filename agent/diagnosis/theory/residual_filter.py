"""A linear filter from readings to residuals, and the sparse form in which a model file stores it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.arrays import require_shapes
from agent.diagnosis.interface import Array

MAX_STATES = 10_000


@dataclass(frozen=True, eq=False)
class Filter:
    """x(k+1) = psi x(k) + drive w(k), residual(k) = read x(k) + feed w(k).

    w is the standardised tags, then the products of pairs of them, then a constant 1.
    """

    psi: Array  # (states, states)
    drive: Array  # (states, terms)
    read: Array  # (residuals, states)
    feed: Array  # (residuals, terms)

    def __post_init__(self) -> None:
        residuals, terms = self.feed.shape
        states = len(self.psi)
        require_shapes(self, psi=(states, states), drive=(states, terms), read=(residuals, states))

    @cached_property
    def settled(self) -> Array:
        """The state that each term, held at 1, leads to: (states, terms)."""
        return np.linalg.solve(np.eye(len(self.psi)) - self.psi, self.drive).astype(float)

    def steady_gain(self) -> Array:
        return self.read @ self.settled + self.feed

    def lifted(self, samples: int) -> "Filter":
        """The same, for steps of so many samples. Their terms stand end to end, and so do their residuals."""
        reads, drives = [self.read], [self.drive]
        for _ in range(samples - 1):
            reads.append(reads[-1] @ self.psi)
            drives.append(self.psi @ drives[-1])
        impulse = np.array([self.feed, *(self.read @ each for each in drives[:-1]), 0 * self.feed])
        lags = np.maximum(np.subtract.outer(np.arange(samples), np.arange(samples)), -1)
        feed = impulse[lags].swapaxes(1, 2).reshape(samples * len(self.feed), -1)
        return Filter(np.linalg.matrix_power(self.psi, samples), np.hstack(drives[::-1]), np.vstack(reads), feed)


@dataclass(frozen=True, eq=False)
class PackedFilter:
    """The entries of [[psi, drive], [read, feed]] that are not zero, which are about one in thirty."""

    states: int
    residuals: int
    terms: int
    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    values: Array

    def __post_init__(self) -> None:
        require_shapes(self, **dict.fromkeys(("rows", "columns", "values"), (self.values.size,)))
        if not 0 <= self.states <= MAX_STATES:
            raise ValueError(f"a section's filters may have {MAX_STATES} states, not {self.states}; split the section")
        for places, size in ((self.rows, self.residuals), (self.columns, self.terms)):
            if not ((places >= 0) & (places < self.states + size)).all():
                raise ValueError("an entry lies outside the matrix; fit or calibrate again")

    @classmethod
    def of(cls, bank: Filter) -> "PackedFilter":
        matrix = np.block([[bank.psi, bank.drive], [bank.read, bank.feed]])
        rows, columns = np.array(np.nonzero(matrix), dtype=np.int32)
        return cls(len(bank.psi), len(bank.feed), bank.feed.shape[1], rows, columns, matrix[rows, columns])

    @cached_property
    def settled(self) -> Array:
        return self.unpacked().settled

    def unpacked(self) -> Filter:
        return _unpacked(self)


@lru_cache(maxsize=16)
def _unpacked(packed: PackedFilter) -> Filter:
    n = packed.states
    matrix = np.zeros((n + packed.residuals, n + packed.terms))
    matrix[packed.rows, packed.columns] = packed.values
    return Filter(*map(np.ascontiguousarray, (matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:])))
