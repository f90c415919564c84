"""A model's equations as a `System`, with chosen parameters and instrument biases as extra, constant states."""

from collections.abc import Sequence

import numpy as np

from agent.diagnosis.interface import Array
from plants.equations.dynamics import Dynamics, Linearised


class Augmented:
    """z = (x, e);  x(k+1) = f(x, u - bu, normal + dp);  y = h(x, u - bu, normal + dp) + by;  e(k+1) = e(k).

    e is the biases of `tags` (reading less truth), then the changes of `parameters` from normal. So e is 0 without
    a fault, and is a diagnosis's size.
    """

    def __init__(self, dynamics: Dynamics, tags: Sequence[str] = (), parameters: Sequence[str] = ()) -> None:
        self.dynamics, self._states = dynamics, len(dynamics.states)
        biased = [*tags, *[None] * len(parameters)]
        changed = [*[None] * len(tags), *parameters]
        self._p = _selection(dynamics.parameters, changed)
        self._u = _selection(dynamics.inputs, biased)
        self._y = _selection(dynamics.outputs, biased)
        faults = [dynamics.model.faults.get(name) if name else None for name in changed]
        self.low = np.r_[dynamics.low, [fault.low - fault.normal if fault else -np.inf for fault in faults]]
        self.high = np.r_[dynamics.high, [fault.high - fault.normal if fault else np.inf for fault in faults]]
        self.initial = np.r_[dynamics.initial, np.zeros(len(faults))]
        self._identity = np.eye(len(self.initial))

    def advance(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        step = self.dynamics.linearised_step(*self.arguments(state, inputs))
        slopes = self._identity.copy()
        slopes[: self._states] = self._slopes(step)
        return np.concatenate([step.value, state[self._states :]]), slopes

    def observe(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        measured = self.dynamics.linearised_measure(*self.arguments(state, inputs))
        slopes = self._slopes(measured)
        slopes[:, self._states :] += self._y
        return measured.value + self._y @ state[self._states :], slopes

    def arguments(self, state: Array, inputs: Array) -> tuple[Array, Array, Array]:
        """The true x, u and p, as `Dynamics` takes them."""
        extra = state[self._states :]
        return state[: self._states], inputs - self._u @ extra, self.dynamics.normal + self._p @ extra

    def _slopes(self, result: Linearised) -> Array:
        return np.concatenate([result.x, result.p @ self._p - result.u @ self._u], axis=1)


def _selection(names: Sequence[str], extras: Sequence[str | None]) -> Array:
    """(names, extras): 1 where an extra state belongs to that name."""
    return np.array([[name == extra for extra in extras] for name in names], float).reshape(len(names), len(extras))
