"""The filters of every regime of many sections, as one sparse matrix. Their sizes may differ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.compiled import helper
from agent.diagnosis.interface import Array
from agent.diagnosis.screening import TagStatistics
from agent.diagnosis.theory.residual_filter import PackedFilter

Products = tuple[tuple[int, int], ...]


class SparseFilters(NamedTuple):
    """Compressed rows: each section's next states, then its residuals by regime, from its states and then its terms."""

    row_starts: np.ndarray
    columns: np.ndarray
    values: Array
    first_row: np.ndarray  # (sections + 1,)
    first_state: np.ndarray  # (sections + 1,)
    pairs: np.ndarray  # (sections, products, 2)
    low: Array  # (sections, tags)
    high: Array


@helper
def fill_terms(terms: Array, readings: Array, pairs: np.ndarray, low: Array, high: Array) -> None:
    """The tags, their products and 1. Beyond its data a product goes on as its tangent: a parabola would go wrong."""
    for tag in range(len(readings)):
        terms[tag] = readings[tag]
    for product in range(len(pairs)):
        a, b = pairs[product, 0], pairs[product, 1]
        first, second = min(max(readings[a], low[a]), high[a]), min(max(readings[b], low[b]), high[b])
        terms[len(readings) + product] = first * (readings[b] - second) + readings[a] * second
    terms[len(readings) + len(pairs)] = 1.0


@helper
def multiply(filters: SparseFilters, first_row: int, vector: Array, out: Array) -> None:
    for row in range(len(out)):
        total = 0.0
        for entry in range(filters.row_starts[first_row + row], filters.row_starts[first_row + row + 1]):
            total += filters.values[entry] * vector[filters.columns[entry]]
        out[row] = total


class FilterArray:
    def __init__(self, sections: Sequence[tuple[Sequence[PackedFilter], Products, TagStatistics]]) -> None:
        # Worked out now, so that a large site's first cycle is no longer than the others.
        self._sections = [([each.settled for each in filters], products, tags) for filters, products, tags in sections]
        most = max(len(products) for _, products, _ in sections)
        pairs = np.array([[*each, *[(0, 0)] * (most - len(each))] for _, each, _ in sections], dtype=np.intp)
        counts, columns, values = zip(
            *(_compressed(filters, len(products), most) for filters, products, _ in sections), strict=True
        )
        self._starts = np.cumsum([0, *(sum(each.states for each in filters) for filters, *_ in sections)])
        self.states = int(self._starts[-1])
        self.sparse = SparseFilters(
            np.append(0, np.concatenate(counts).cumsum()).astype(np.uint32),
            np.concatenate(columns),
            np.concatenate(values),
            np.cumsum([0, *map(len, counts)]),
            self._starts,
            pairs.reshape(len(sections), most, 2),
            np.array([tags.low for *_, tags in sections]),
            np.array([tags.high for *_, tags in sections]),
        )
        self.widest = int(np.diff(self._starts).max()) + len(sections[0][2].low) + most + 1

    def span(self, row: int) -> slice:
        """Where a section's states are."""
        return slice(self._starts[row], self._starts[row + 1])

    def settled(self, row: int, readings: Array) -> Array:
        """A section's states, had its readings always been these."""
        settled, products, tags = self._sections[row]
        terms = np.empty(len(readings) + len(products) + 1)
        fill_terms(terms, readings, self.sparse.pairs[row, : len(products)], tags.low, tags.high)
        return np.concatenate([each @ terms for each in settled])


def terms_of(readings: Array, products: Products, tags: TagStatistics) -> Array:
    """As `fill_terms`, for (..., tags) at once."""
    inside = readings.clip(tags.low, tags.high)
    first, second = np.array(products, np.intp).reshape(-1, 2).T
    curved = inside[..., first] * (readings - inside)[..., second] + readings[..., first] * inside[..., second]
    return np.concatenate([readings, curved, np.ones((*readings.shape[:-1], 1))], axis=-1)


def residuals_of(filters: Sequence[PackedFilter], terms: Array) -> Array:
    """(samples, ..., regimes, 2, outputs) for `terms` (samples, ..., terms), from a settled start."""
    courses = []
    for each in (packed.unpacked() for packed in filters):
        state, course = terms[0] @ each.settled.T, terms @ each.feed.T
        for residuals, row in zip(course, terms, strict=True):
            residuals += state @ each.read.T
            state = state @ each.psi.T + row @ each.drive.T
        courses.append(course.reshape(*course.shape[:-1], 2, -1))
    return np.stack(courses, axis=-3)


def _compressed(filters: Sequence[PackedFilter], products: int, most: int) -> tuple[np.ndarray, np.ndarray, Array]:
    """One section's count of entries in each row, their columns and their values. It has room for `most` products."""
    states = sum(each.states for each in filters)
    terms = states + np.append(np.arange(filters[0].terms - 1), filters[0].terms - 1 + most - products)
    rows, columns, state = [], [], 0
    for regime, each in enumerate(filters):
        own = np.arange(state, state + each.states)
        rows.append(np.append(own, states + regime * each.residuals + np.arange(each.residuals))[each.rows])
        columns.append(np.append(own, terms)[each.columns])
        state += each.states
    order = np.concatenate(rows).argsort(kind="stable")
    counts = np.bincount(np.concatenate(rows), minlength=states + len(filters) * filters[0].residuals)
    return (
        counts,
        np.concatenate(columns)[order].astype(np.uint32),
        np.concatenate([each.values for each in filters])[order],
    )
