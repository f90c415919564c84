"""The filters of every regime of many sections, as one sparse matrix. Their sizes may differ."""

from collections.abc import Callable, Sequence

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.screening import TagStatistics
from agent.diagnosis.theory.residual_filter import PackedFilter

_FEW_ENTRIES = 20_000  # below this, loading SciPy costs more memory than its speed is worth

Products = tuple[tuple[int, int], ...]


class FilterArray:
    """[next states, residuals] = matrix [states, terms], each of them section by section."""

    def __init__(self, sections: Sequence[tuple[Sequence[PackedFilter], Products, TagStatistics]]) -> None:
        self._sections = sections
        count, tags = len(sections), len(sections[0][2].centre)
        most = max(len(products) for _, products, _ in sections)
        pairs = np.array([[*each, *[(0, 0)] * (most - len(each))] for _, each, _ in sections], dtype=np.intp)
        self._pairs = pairs.reshape(count, most, 2).transpose(2, 0, 1) + tags * np.arange(count)[:, None]
        self._low, self._high = (np.array([getattr(each, end) for *_, each in sections]) for end in ("low", "high"))
        self._starts = np.cumsum([0, *(sum(each.states for each in filters) for filters, *_ in sections)])
        self.states, terms, state, residual = int(self._starts[-1]), tags + most + 1, 0, int(self._starts[-1])
        rows, columns, values = [], [], []
        for row, (filters, products, _) in enumerate(sections):
            used = self.states + row * terms + np.r_[: tags + len(products), terms - 1]
            for each in filters:
                own = np.arange(state, state + each.states)
                rows.append(np.r_[own, residual : residual + each.residuals].astype(np.int32)[each.rows])
                columns.append(np.r_[own, used].astype(np.int32)[each.columns])
                values.append(each.values)
                state, residual = state + each.states, residual + each.residuals
        self._shape = count, len(sections[0][0]), 2, -1
        size = residual, self.states + count * terms
        self._multiply = _product(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), size)

    def span(self, row: int) -> slice:
        """Where a section's states are."""
        return slice(self._starts[row], self._starts[row + 1])

    def terms(self, readings: Array) -> Array:
        """(..., sections, tags) to the tags, their products and 1."""
        return _terms(readings, self._low, self._high, self._pairs)

    def step(self, states: Array, terms: Array) -> tuple[Array, Array]:
        """The next states, and the residuals as (sections, regimes, 2, outputs)."""
        stepped = self._multiply(np.concatenate([states, terms.ravel()]))
        return stepped[: self.states], stepped[self.states :].reshape(self._shape)

    def settled(self, row: int, readings: Array) -> Array:
        """A section's states, had its readings always been these."""
        filters, products, tags = self._sections[row]
        pairs = np.array(products, np.intp).reshape(1, -1, 2).transpose(2, 0, 1)
        (terms,) = _terms(readings[None], tags.low, tags.high, pairs)
        return np.concatenate([each.settled @ terms for each in filters])


def _terms(readings: Array, low: Array, high: Array, pairs: np.ndarray) -> Array:
    """Beyond its data a product goes on as its tangent: a parabola is the first thing to go wrong out there."""
    flat = readings.reshape(*readings.shape[:-2], -1)
    inside, (first, second) = np.minimum(np.maximum(readings, low), high).reshape(flat.shape), pairs
    products = inside[..., first] * (flat[..., second] - inside[..., second]) + flat[..., first] * inside[..., second]
    return np.concatenate([readings, products, np.ones((*readings.shape[:-1], 1))], axis=-1)


def _product(rows: np.ndarray, columns: np.ndarray, values: Array, shape: tuple[int, int]) -> Callable[[Array], Array]:
    if len(values) < _FEW_ENTRIES:
        rows, columns = rows.astype(np.intp), columns.astype(np.intp)
        return lambda vector: np.bincount(rows, values * vector.take(columns), shape[0]).astype(float, copy=False)
    from scipy.sparse import csr_array

    matrix = csr_array((values, (rows, columns)), shape=shape)
    return lambda vector: np.asarray(matrix @ vector)
