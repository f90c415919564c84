"""The filter of one hypothesis. Its state is x2: the corrected states, then the faults as changes from normal."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm

from agent.diagnosis.interface import Array, Mask, Roles
from agent.diagnosis.nonlinear.filter import ExtendedFilter
from agent.methods.ekf.decomposition import Decomposition, decompose
from agent.methods.ekf.design import Hypothesis
from plants.equations.dynamics import Dynamics
from plants.equations.model import EquationModel

WARM_UP = 100  # samples
_DOUBT = 0.1  # of a state, at a start


class FaultModel:
    """The equations over one vector v: states, input biases, parameters, output biases."""

    def __init__(self, equations: EquationModel, roles: Roles, period_s: float) -> None:
        self.dynamics = dynamics = Dynamics(equations, roles.outputs, roles.inputs, period_s)
        self.states, self.tags, self.faults = dynamics.states, roles.tags, (*dynamics.faults, *roles.tags)
        n, p, y = np.cumsum([len(self.states), len(roles.inputs), len(dynamics.parameters)]).tolist()
        self._u, self._p, self._y = slice(n, p), slice(p, y), slice(y, None)
        self.length, self.output_from = y + len(roles.outputs), y
        self._at = {
            name: start + index
            for start, names in ((n, roles.inputs), (p, dynamics.faults), (y, roles.outputs))
            for index, name in enumerate(names)
        }
        self.signs = np.ones(self.length)
        self.signs[self._u] = -1.0  # a bias is reading less truth
        self.low, self.high = np.full(self.length, -np.inf), np.full(self.length, np.inf)
        self.low[:n], self.high[:n] = dynamics.low, dynamics.high
        for name, fault in equations.faults.items():
            # The model's own errors need room too, so a leak may be estimated below none.
            room = fault.size if fault.normal in (fault.low, fault.high) else 0.0
            self.low[self._at[name]] = fault.low - fault.normal - room * (fault.normal == fault.low)
            self.high[self._at[name]] = fault.high - fault.normal + room * (fault.normal == fault.high)

    def columns(self, states: Sequence[str], faults: Sequence[str]) -> list[int]:
        return [*map(self.states.index, states), *(self._at[name] for name in faults)]

    def arguments(self, v: Array, inputs: Array) -> tuple[Array, Array, Array]:
        return v[: self._u.start], inputs - v[self._u], self.dynamics.normal + v[self._p]

    def settled(self, v: Array, inputs: Array) -> Array:
        """The steady state, or the initial one for a plant that has none."""
        try:
            return self.dynamics.steady_state(*self.arguments(v, inputs)[1:])
        except ValueError:
            return self.dynamics.initial

    def incidence(self, faults: Sequence[str]) -> tuple[Mask, Mask]:
        """What the rates, and the outputs, involve of the states and `faults`."""
        rates, outputs, count = self.dynamics.rate_incidence, self.dynamics.output_incidence, len(self.dynamics.outputs)
        columns = self.columns(self.states, faults)
        return (
            np.hstack([rates.x, rates.u, rates.p, np.zeros((len(self.states), count), bool)])[:, columns],
            np.hstack([outputs.x, outputs.u, outputs.p, np.eye(count, dtype=bool)])[:, columns],
        )

    def decomposition(self, faults: Sequence[str]) -> Decomposition:
        return decompose(self.states, faults, *self.incidence(faults), self._settles)

    def _settles(self, block: Sequence[int]) -> bool:
        """Whether its time constants are shorter than the warm-up. A disturbance never settles."""
        slowest = np.linalg.eigvals(self._slopes[np.ix_(block, block)]).real.max()
        return max(block) < len(self.dynamics.model.states) and bool(slowest * WARM_UP * self.dynamics.period_s < -1)

    @cached_property
    def _slopes(self) -> Array:
        v, inputs = np.zeros(self.length), self.dynamics.nominal
        return np.nan_to_num(self.dynamics.linearised_rates(self.settled(v, inputs), inputs, self.dynamics.normal).x)

    def effects(self, inputs: Array, samples: int) -> dict[str, Array]:
        """The outputs' response (samples, outputs) to a unit step of each fault, linearised at the steady state."""
        v, n = np.zeros(self.length), len(self.states)
        v[:n] = self.settled(v, inputs)
        step = self.dynamics.linearised_step(*self.arguments(v, inputs))
        seen = self.dynamics.linearised_measure(*self.arguments(v, inputs))
        f, h = np.eye(self.length), np.hstack([*seen[1:], np.eye(len(seen.value))]) * self.signs
        f[:n, : self.output_from] = np.hstack(step[1:]) * self.signs[: self.output_from]
        responses = np.array([h @ np.linalg.matrix_power(f, k) for k in range(samples)])
        return {name: responses[:, :, self._at[name]] for name in self.faults}


class _System:
    """x2 as the shared filter sees it. x1 rides along in `v`: it is integrated, and has no covariance and no gain."""

    def __init__(self, model: FaultModel, hypothesis: Hypothesis) -> None:
        self._model, self._dynamics, self._n = model, model.dynamics, len(model.states)
        self.at = np.array(model.columns(hypothesis.corrected, hypothesis.faults))
        self.v, self.low, self.high = np.zeros(model.length), model.low[self.at], model.high[self.at]
        self._rows, self._acting = self.at[self.at < self._n], np.flatnonzero(self.at < model.output_from)
        self._driving, self._signs = self.at[self._acting], model.signs[self.at]
        self._outputs = np.eye(len(model.dynamics.outputs))
        self._identity, self._full = np.eye(len(self.at)), len(self._rows) == self._n
        partial = len(self._rows) and not self._full
        self._a22 = self._dynamics.rate_slopes(self._rows.tolist(), self._driving.tolist()) if partial else None

    def advance(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """In full, F is the step's own slope. Otherwise F = exp(A22 T), and no other slope is worked out."""
        self.v[self.at] = state
        arguments, f, r = self._model.arguments(self.v, inputs), self._identity.copy(), len(self._rows)
        if self._full:
            x, *slopes = self._dynamics.linearised_step(*arguments)
            f[:r, self._acting] = np.hstack(slopes)[np.ix_(self._rows, self._driving)] * self._signs[self._acting]
        else:
            x = self._dynamics.step(*arguments)
            if self._a22:
                a = np.zeros_like(f)
                a[:r, self._acting] = self._a22(*arguments) * self._signs[self._acting]
                f = expm(a * self._dynamics.period_s)
        self.v[: self._n] = np.minimum(np.maximum(x, self._dynamics.low), self._dynamics.high)
        return self.v[self.at], f

    def observe(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        self.v[self.at] = state
        y, *slopes = self._dynamics.linearised_measure(*self._model.arguments(self.v, inputs))
        h = np.hstack([*slopes, self._outputs])[:, self.at] * self._signs
        return y + self.v[self._model.output_from :], h


class HypothesisFilter:
    def __init__(self, model: FaultModel, hypothesis: Hypothesis, noise: Array) -> None:
        self._model, self._faults, self._system = model, hypothesis.faults, _System(model, hypothesis)
        self._r, self._wander = len(hypothesis.corrected), np.array(hypothesis.wander)
        process = np.r_[model.dynamics.state_noise[self._system.at[: self._r]], self._wander] ** 2
        self._filter = ExtendedFilter(self._system, np.zeros(len(process)), process, process, noise**2)
        self.restart({})

    @property
    def sizes(self) -> Array:
        return self._filter.state[self._r :]

    def restart(self, sizes: Mapping[str, float]) -> None:
        guess = np.nan_to_num([sizes.get(name, 0.0) for name in self._faults])
        self._filter.reset(np.r_[np.zeros(self._r), guess], self._filter.process)

    def step(self, outputs: Array, inputs: Array) -> Array:
        """The outputs that were expected. A filter that diverges gives NaN, and starts afresh."""
        system, n = self._system, len(self._model.states)
        if self._filter.inputs is None:
            system.v[system.at] = self._filter.state
            system.v[:n] = x = self._model.settled(system.v, inputs)
            doubt = self._model.dynamics.doubt(_DOUBT * np.abs(x) + np.abs(x - self._model.dynamics.initial))
            self._filter.reset(system.v[system.at], np.r_[doubt[system.at[: self._r]], self._wander] ** 2)
        try:
            with np.errstate(all="ignore"):
                expected = self._filter.step(outputs, inputs).expected
            if np.isfinite(self._filter.state.sum() + self._filter.covariance.sum() + expected.sum()):
                return expected
        except np.linalg.LinAlgError:
            pass
        self.restart({})
        return np.full_like(outputs, np.nan)

    def save(self) -> dict[str, Any]:
        return {"filter": self._filter.save(), "variables": self._system.v.tolist()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._filter.restore(saved["filter"])
        self._system.v[:] = saved["variables"]
