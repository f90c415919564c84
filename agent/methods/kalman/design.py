"""What commissioning works out for one section. Readings are standardised: z = (reading - centre) / scale."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Array, Roles

# A view is one filter's residual, averaged over one time scale. The high-gain filter sees a step at once and
# then absorbs it; the low-gain filter keeps seeing it, but carries all the model error.
HIGH_GAIN, LOW_GAIN = 0, 1
SCALES = (1, 4, 16, 64)
VIEWS = 2 * len(SCALES)
AVERAGING = 1 / np.array(SCALES * 2, dtype=float)
FILTER_OF_VIEW = np.repeat([HIGH_GAIN, LOW_GAIN], len(SCALES))
MAX_STATES = 10_000


def view(filter_: int, scale: int) -> int:
    return filter_ * len(SCALES) + SCALES.index(scale)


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
        _require_shapes(self, psi=(states, states), drive=(states, terms), read=(residuals, states))

    @cached_property
    def settled(self) -> Array:
        """The state that each term, held at 1, leads to: (states, terms)."""
        return np.linalg.solve(np.eye(len(self.psi)) - self.psi, self.drive).astype(float)

    def steady_gain(self) -> Array:
        return self.read @ self.settled + self.feed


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
        _require_shapes(self, **dict.fromkeys(("rows", "columns", "values"), (self.values.size,)))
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

    def feed_corner(self, size: int) -> Array:
        """feed[:size, :size], without unpacking the rest."""
        corner, rows, columns = np.zeros((size, size)), self.rows - self.states, self.columns - self.states
        inside = (rows >= 0) & (rows < size) & (columns >= 0) & (columns < size)
        corner[rows[inside], columns[inside]] = self.values[inside]
        return corner

    def unpacked(self) -> Filter:
        return _unpacked(self)


@lru_cache(maxsize=16)
def _unpacked(packed: PackedFilter) -> Filter:
    n = packed.states
    matrix = np.zeros((n + packed.residuals, n + packed.terms))
    matrix[packed.rows, packed.columns] = packed.values
    return Filter(*map(np.ascontiguousarray, (matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:])))


@dataclass(frozen=True, eq=False)
class Tests:
    """Per view: one chi-squared test, then one likelihood-ratio test per tag, as amplitudes (square roots)."""

    whitening: Array  # (views, outputs, outputs), from out-of-fold residuals plus the drift that they suggest
    directions: Array  # (views, tags, outputs): where a unit step on each tag shows most
    limits: Array  # (views, 1 + tags)
    activity_slopes: Array  # (views, inputs): growth of variance with each input's movement
    activity_cap: Array  # (inputs,): the most movement seen in training
    level_whitening: Array  # (outputs, outputs): the low-gain 16-sample view, without the allowance for drift


@dataclass(frozen=True, eq=False)
class Margins:
    """How far the tests must give way after a start, and while a tag is missing."""

    warm_up: int  # samples
    start_allowance: Array  # (views,): added to the limits when the warm-up ends
    decay: Array  # (views,): the share of an allowance that is left one sample later
    loss: Array  # (tags, views): the factor on the limits without each tag


@dataclass(frozen=True, eq=False)
class Habits:
    """How each suspect behaved in training. A declared fault counts as an input that always reads zero."""

    centre: Array
    scale: Array
    low: Array  # standardised, like `high`
    high: Array
    steady_limit: Array  # more equal readings in a row than this is unusual
    jump_limit: Array  # a larger change between two samples is unusual
    roughness_limit: Array  # so is a larger running mean of the squared changes
    lively: tuple[bool, ...]  # so noisy that passing `steady_limit` is proof enough of a frozen reading
    stale_limit: int | None  # more unchanged samples in a row than this means that the data has stopped


@dataclass(frozen=True, eq=False)
class Caution:
    """How much worse each residual is on data that the fit has not seen. Kept for later calibrations."""

    optimism: Array  # (2, outputs): out-of-fold over in-sample error
    fragility: Array  # (2, outputs): the slow error variance that is added far from the training data


@dataclass(frozen=True, eq=False)
class KalmanDesign:
    roles: Roles
    faults: tuple[str, ...]  # the names of the declared ones
    habits: Habits
    products: tuple[tuple[int, int], ...]
    system: PackedFilter  # the high-gain residuals, then the low-gain ones
    caution: Caution
    tests: Tests
    margins: Margins

    def __post_init__(self) -> None:
        tags, outputs = len(self.suspects), len(self.roles.outputs)
        inputs = tags - outputs
        _require_shapes(self.caution, optimism=(2, outputs), fragility=(2, outputs))
        _require_shapes(
            self.habits,
            **dict.fromkeys(
                ("centre", "scale", "low", "high", "steady_limit", "jump_limit", "roughness_limit"), (tags,)
            ),
        )
        if (self.system.residuals, self.system.terms) != (2 * outputs, tags + len(self.products) + 1):
            raise ValueError("`system` does not match the tags; fit or calibrate again")
        _require_shapes(self.margins, start_allowance=(VIEWS,), decay=(VIEWS,), loss=(tags, VIEWS))
        _require_shapes(
            self.tests,
            whitening=(VIEWS, outputs, outputs),
            directions=(VIEWS, tags, outputs),
            limits=(VIEWS, 1 + tags),
            activity_slopes=(VIEWS, inputs),
            activity_cap=(inputs,),
            level_whitening=(outputs, outputs),
        )
        if len(self.habits.lively) != tags or not all(0 <= tag < tags for pair in self.products for tag in pair):
            raise ValueError("`lively` or `products` does not match the tags; fit or calibrate again")
        if (self.habits.scale <= 0).any() or (self.tests.limits <= 0).any():
            raise ValueError("every `scale` and `limits` entry must be positive; fit or calibrate again")

    @property
    def bank(self) -> Filter:
        return _unpacked(self.system)

    @property
    def suspects(self) -> tuple[str, ...]:
        return self.roles.tags + self.faults

    @property
    def shape(self) -> Hashable:
        return len(self.roles.outputs), len(self.roles.inputs), len(self.faults)


def _require_shapes(owner: object, **shapes: tuple[int, ...]) -> None:
    for name, shape in shapes.items():
        array = getattr(owner, name)
        if array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f"`{name}` must hold finite numbers in the shape {shape}, and has {array.shape}")
