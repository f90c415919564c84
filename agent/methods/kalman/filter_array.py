"""The filter banks of many sections as one sparse matrix. Their numbers of states and products may differ."""

from collections.abc import Callable, Sequence

import numpy as np

from agent.diagnosis.arrays import stack
from agent.diagnosis.interface import Array
from agent.methods.kalman.design import KalmanDesign

_FEW_ENTRIES = 20_000  # below this, loading SciPy costs more memory than its speed is worth


class FilterArray:
    """One vector holds every section's states, then their terms. The product holds the states, then the residuals."""

    def __init__(self, designs: Sequence[KalmanDesign]) -> None:
        self._designs = designs
        count, tags, outputs = len(designs), len(designs[0].suspects), len(designs[0].roles.outputs)
        products = max(len(design.products) for design in designs)
        self._starts = np.cumsum([0, *(design.system.states for design in designs)])
        states = self._states = int(self._starts[-1])
        self._vector = np.zeros(states + count * (tags + products + 1))
        self._terms = self._vector[states:].reshape(-1, count).T
        self._terms[:, -1] = 1
        self._tags, self._residuals = tags, (count, outputs, 2)

        pairs = np.array([[*d.products, *[(0, 0)] * (products - len(d.products))] for d in designs], dtype=np.intp)
        self._pairs = np.ascontiguousarray(pairs.reshape(count, products, 2).T * count + np.arange(count))
        # Products are not extrapolated: a parabola is the first thing to go wrong outside its data.
        self._low, self._high = (1.5 * stack([getattr(d.habits, end) for d in designs]) for end in ("low", "high"))

        rows, columns = [], []
        for row, design in enumerate(designs):
            own = np.arange(self._starts[row], self._starts[row + 1])
            used = np.r_[: tags + len(design.products), tags + products]
            rows.append(np.r_[own, states + row + count * np.arange(2 * outputs)].astype(np.int32)[design.system.rows])
            columns.append(np.r_[own, states + row + count * used].astype(np.int32)[design.system.columns])
        values = np.concatenate([design.system.values for design in designs])
        shape = states + 2 * outputs * count, len(self._vector)
        self._multiply = _product(np.concatenate(rows), np.concatenate(columns), values, shape)

    def state(self, row: int) -> Array:
        """A view, which may be written to."""
        return self._vector[self._starts[row] : self._starts[row + 1]]

    def step(self, readings: Array) -> Array:
        """Advances the states, and gives the residuals as (sections, 2, outputs)."""
        self._vector[: self._states], residuals = self.trial(readings)
        return residuals

    def trial(self, readings: Array) -> tuple[Array, Array]:
        """The states and residuals that a step would give."""
        self._terms[:, : self._tags] = readings
        if self._pairs.size:
            first, second = np.minimum(np.maximum(readings, self._low), self._high).ravel("F").take(self._pairs)
            np.multiply(first, second, out=self._terms.T[self._tags : -1])
        stepped = self._multiply(self._vector)
        return stepped[: self._states], stepped[self._states :].reshape(self._residuals, order="F").swapaxes(1, 2)

    def terms(self, row: int, readings: Array) -> Array:
        """What one section's readings would drive its filters with."""
        factors = np.clip(readings, self._low[row], self._high[row])
        return np.array([*readings, *(factors[a] * factors[b] for a, b in self._designs[row].products), 1.0])


def _product(rows: np.ndarray, columns: np.ndarray, values: Array, shape: tuple[int, int]) -> Callable[[Array], Array]:
    if len(values) < _FEW_ENTRIES:
        rows, columns = rows.astype(np.intp), columns.astype(np.intp)
        return lambda vector: np.bincount(rows, values * vector.take(columns), shape[0]).astype(float, copy=False)
    from scipy.sparse import csr_array

    matrix = csr_array((values, (rows, columns)), shape=shape)
    return lambda vector: np.asarray(matrix @ vector)
