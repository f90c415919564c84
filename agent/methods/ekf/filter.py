"""The filter of one hypothesis. Its state is x2: the corrected states, then the faults as changes from normal."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array, Mask, Roles
from agent.diagnosis.nonlinear.filter import ExtendedFilter
from agent.methods.ekf.decomposition import Decomposition, decompose
from agent.methods.ekf.design import Hypothesis
from plants.equations.dynamics import Dynamics
from plants.equations.model import EquationModel

WARM_UP = 100  # samples
_START_SHARE = 0.1  # a state's standard deviation at a start, as a share of its value


class FaultModel:
    """The equations over one vector v: states, input biases, parameters, output biases."""

    def __init__(self, equations: EquationModel, roles: Roles, period_s: float) -> None:
        self.dynamics = dynamics = Dynamics(equations, roles.outputs, roles.inputs, period_s)
        self.states = dynamics.states
        self.tags = roles.tags
        self.faults = (*dynamics.faults, *roles.tags)
        n, p, y = np.cumsum([len(self.states), len(roles.inputs), len(dynamics.parameters)]).tolist()
        self._u, self._p = slice(n, p), slice(p, y)
        self.length = y + len(roles.outputs)
        self.output_from = y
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
        rates = self.dynamics.rate_incidence
        outputs = self.dynamics.output_incidence
        count = len(self.dynamics.outputs)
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
        v = np.zeros(self.length)
        inputs = self.dynamics.nominal
        return np.nan_to_num(self.dynamics.linearised_rates(self.settled(v, inputs), inputs, self.dynamics.normal).x)

    def effects(self, inputs: Array, samples: int) -> dict[str, Array]:
        """The outputs' response (samples, outputs) to a unit step of each fault, linearised at the steady state."""
        v = np.zeros(self.length)
        n = len(self.states)
        v[:n] = self.settled(v, inputs)
        step = self.dynamics.linearised_step(*self.arguments(v, inputs))
        seen = self.dynamics.linearised_measure(*self.arguments(v, inputs))
        f = np.eye(self.length)
        h = np.hstack([*seen[1:], np.eye(len(seen.value))]) * self.signs
        f[:n, : self.output_from] = np.hstack(step[1:]) * self.signs[: self.output_from]
        responses = np.array([h @ np.linalg.matrix_power(f, k) for k in range(samples)])
        return {name: responses[:, :, self._at[name]] for name in self.faults}


class _System:
    """x2 as a system for `ExtendedFilter`. The other states, x1, are integrated in `v` without covariance or gain."""

    def __init__(self, model: FaultModel, hypothesis: Hypothesis) -> None:
        self._model = model
        self._dynamics = model.dynamics
        self._n = len(model.states)
        self.at = np.array(model.columns(hypothesis.corrected, hypothesis.faults))
        self.v = np.zeros(model.length)
        self.low = model.low[self.at]
        self.high = model.high[self.at]
        self._rows = self.at[self.at < self._n]
        self._acting = np.flatnonzero(self.at < model.output_from)
        self._driving = self.at[self._acting]
        self._signs = model.signs[self.at]
        self._outputs = np.eye(len(model.dynamics.outputs))
        self._identity = np.eye(len(self.at))
        self._step = model.dynamics.partial_step(self._rows.tolist(), self._driving.tolist())

    def advance(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """F is the step's slope in x2 alone. No other is worked out."""
        self.v[self.at] = state
        x, slopes = self._step(*self._model.arguments(self.v, inputs), self._dynamics.period_s)
        f = self._identity.copy()
        f[: len(self._rows), self._acting] = slopes * self._signs[self._acting]
        self.v[: self._n] = np.minimum(np.maximum(x, self._dynamics.low), self._dynamics.high)
        return self.v[self.at], f

    def observe(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        self.v[self.at] = state
        y, *slopes = self._dynamics.linearised_measure(*self._model.arguments(self.v, inputs))
        h = np.hstack([*slopes, self._outputs])[:, self.at] * self._signs
        return y + self.v[self._model.output_from :], h


class HypothesisFilter:
    def __init__(self, model: FaultModel, hypothesis: Hypothesis, noise: Array) -> None:
        self._model = model
        self._faults = hypothesis.faults
        self._system = _System(model, hypothesis)
        self._r = len(hypothesis.corrected)
        self._wander = np.array(hypothesis.wander)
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
        system = self._system
        n = len(self._model.states)
        if self._filter.inputs is None:
            system.v[system.at] = self._filter.state
            system.v[:n] = x = self._model.settled(system.v, inputs)
            spread = self._model.dynamics.doubt(_START_SHARE * np.abs(x) + np.abs(x - self._model.dynamics.initial))
            self._filter.reset(system.v[system.at], np.r_[spread[system.at[: self._r]], self._wander] ** 2)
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
