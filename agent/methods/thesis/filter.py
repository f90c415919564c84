"""Constant-gain filters for many sections at once, fed with readings that may have gaps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.stand_ins import reached
from plants.linear import StateSpace

_LARGEST = 1e100  # squares of anything smaller stay finite
_SETTLES_FOR = 4  # samples, for each one missed


@dataclass(frozen=True)
class Filtered:
    predicted: Array  # (sections, outputs): c x(k|k-1) + d u(k); NaN while blind
    innovation: Array  # (sections, outputs); zero for the output left out
    left_out: NDArray[np.intp]  # (sections,): the output not to be tested, or the count of outputs for none
    withheld: Mask  # (sections, outputs): they depend on a missing input
    blind: Mask  # (sections,): too much is missing
    ready: Mask  # (sections,): neither blind nor settling


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.asarray(matrices @ vectors[:, :, None])[:, :, 0]


class ConstantGainFilter:
    """g = y - c x - d u, then x <- a (x + k g) + b u, in deviations from the operating point.

    A missing output has g = 0. A missing input keeps its last value, and the outputs that depend on it count as
    missing. A section can do without one output that `spare` (sections, outputs) allows; any other gap blinds it.
    What comes back from a gap settles for a few times as long as it was away. A section that would need more
    than `settling` samples starts afresh.
    """

    def __init__(
        self, systems: Sequence[StateSpace], gains: Sequence[Array], settling: Sequence[int], spare: Mask
    ) -> None:
        self._a, self._b, self._c, self._d = (np.stack([getattr(s, name) for s in systems]) for name in "abcd")
        self._k = np.stack(gains)
        self._settling = np.array(settling)
        self._spare = spare
        sections, self._outputs, inputs = self._d.shape
        self._dependence = ((self._c != 0) @ reached(self._a != 0, self._b != 0)) | (self._d != 0)
        self._x = np.zeros(self._a.shape[:2])
        self._inputs = np.zeros((sections, inputs))
        self._away = np.zeros((sections, self._outputs), np.int64)
        self._unsettled = self._settling + 1

    def step(self, deviations: Array, paused: Mask) -> Filtered:
        """Take (sections, tags), outputs first. A `paused` section is treated as having no readings."""
        good = (np.abs(deviations) < _LARGEST) & ~paused[:, None]
        withheld = _times(self._dependence, ~good[:, self._outputs :])
        lost = ~good[:, : self._outputs] | withheld
        y = deviations[:, : self._outputs]
        self._inputs = u = np.where(good[:, self._outputs :], deviations[:, self._outputs :], self._inputs)
        blind = (lost.sum(axis=1) > 1) | (lost & ~self._spare).any(axis=1)

        for section in np.flatnonzero((self._unsettled > self._settling) & ~blind):
            self._start(int(section), y[section], lost[section])
        predicted = _times(self._c, self._x) + _times(self._d, u)
        innovation = np.where(lost, 0.0, y - predicted)
        x = _times(self._a, self._x + _times(self._k, innovation)) + _times(self._b, u)
        self._x = np.clip(x, -_LARGEST, _LARGEST)

        self._unsettled = np.clip(self._unsettled + np.where(blind, _SETTLES_FOR, -1), 0, self._settling + 1)
        self._away = np.clip(
            self._away + np.where(lost & ~blind[:, None], _SETTLES_FOR, -1), 0, self._settling[:, None] + 1
        )
        to_settle = np.where(lost, np.inf, self._away)
        left_out = np.where(to_settle.any(axis=1), to_settle.argmax(axis=1), self._outputs)
        innovation[left_out[:, None] == np.arange(self._outputs)] = 0.0
        predicted[blind] = np.nan
        return Filtered(predicted, innovation, left_out, withheld, blind, ~blind & (self._unsettled == 0))

    def restart(self, section: int) -> None:
        self._unsettled[section] = self._settling[section] + 1

    def _start(self, section: int, y: Array, lost: Mask) -> None:
        """Take the state that these readings would give, had they stood for ever."""
        a, b, c, d, u = self._a[section], self._b[section], self._c[section], self._d[section], self._inputs[section]
        gain = a @ (self._k[section] * ~lost)
        drive = gain @ np.where(lost, 0.0, y - d @ u) + b @ u
        self._x[section] = np.linalg.solve(np.eye(len(a)) - a + gain @ c, drive)

    def _memory(self) -> dict[str, NDArray[Any]]:
        return {"x": self._x, "inputs": self._inputs, "away": self._away, "unsettled": self._unsettled}

    def save(self, section: int) -> dict[str, Any]:
        return {name: array[section].tolist() for name, array in self._memory().items()}

    def restore(self, section: int, saved: Mapping[str, Any]) -> None:
        """Raises ValueError, and changes nothing, if `saved` does not fit this model."""
        memory = self._memory()
        values = {name: _saved_numbers(saved, name, array.shape[1:]) for name, array in memory.items()}
        for name, array in memory.items():
            array[section] = values[name]


def _saved_numbers(saved: Mapping[str, Any], name: str, shape: tuple[int, ...]) -> Array:
    try:
        values = np.array(saved[name], np.float64)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise ValueError(f"the saved state has no usable {name!r}") from None
    if values.shape != shape or not (np.abs(values) <= _LARGEST).all():
        raise ValueError(f"the saved {name!r} is damaged or belongs to another model")
    return values
