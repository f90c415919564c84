"""A model's equations, compiled: rates, measurements, one period's step, their slopes, and the steady state."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi
import numpy as np
from numpy.typing import NDArray

from plants.equations.integration import Integrator
from plants.equations.model import EquationModel
from plants.equations.symbolic import Compiled, symbolic
from plants.linear import Array, LinearModel

_COMPILING = threading.Lock()  # CasADi's expressions share nodes, such as constants, between threads


class Linearised(NamedTuple):
    """A vector, and its slopes by the states, the inputs and the parameters."""

    value: Array  # (rows,)
    x: Array  # (rows, states)
    u: Array  # (rows, inputs)
    p: Array  # (rows, parameters)


@dataclass(frozen=True)
class Incidence:
    """True where a row's expression holds a column's variable, be it through definitions or algebraic equations."""

    x: NDArray[np.bool_]
    u: NDArray[np.bool_]
    p: NDArray[np.bool_]


class Dynamics:
    """dx/dt = f(x, u, p) and y = h(x, u, p), with u held over each period. An instance is thread-safe.

    x follows `states`, u `inputs` and y `outputs`. p follows `parameters`: the fault parameters, then the uncertain
    ones. It holds their values, not changes, and `normal` is its value without a fault. Where the equations have no
    finite value, results are NaN, and nothing is raised.
    """

    def __init__(self, model: EquationModel, outputs: Sequence[str], inputs: Sequence[str], period_s: float) -> None:
        model.check_tags(outputs, inputs)
        self.model, self.period_s = model, period_s
        self.states, self.outputs, self.inputs = tuple(model.all_states), tuple(outputs), tuple(inputs)
        self.faults = tuple(model.faults)
        self.parameters = (*model.faults, *model.uncertain)
        normal = model.parameters | {name: fault.normal for name, fault in model.faults.items()}
        self.normal = _vector([normal[name] for name in self.parameters])
        self.nominal = _vector([model.inputs[tag].nominal for tag in inputs])
        self.initial = _vector([state.initial for state in model.all_states.values()])
        self.low = _vector([state.low for state in model.all_states.values()])
        self.high = _vector([state.high for state in model.all_states.values()])
        # Standard deviations: what one period adds to each state, and those of the readings.
        self.state_noise = _vector([state.noise * period_s**0.5 for state in model.all_states.values()])
        self.output_noise = _vector([model.measurements[tag].noise for tag in outputs])
        self.input_noise = _vector([model.inputs[tag].noise for tag in inputs])
        self._u_from, self._p_from = len(self.states), len(self.states) + len(inputs)
        with _COMPILING:
            self.symbolic = system = symbolic(model, outputs, inputs, self.parameters)
            variables = casadi.vertcat(system.x, system.u, system.p)
            columns = (system.rates, system.measured)
            slopes = [casadi.jacobian(column, variables) for column in columns]
            self._rates, self._measured = (
                Compiled([variables], casadi.horzcat(*pair)) for pair in zip(columns, slopes, strict=True)
            )
            self.rate_incidence, self.output_incidence = (
                Incidence(*np.hsplit(casadi.DM.ones(each.sparsity()).full() != 0, [self._u_from, self._p_from]))
                for each in slopes
            )

    def doubt(self, of_states: Array) -> Array:
        """The states' standard deviations at a start: `of_states`, except that each disturbance has its own spread."""
        return _vector(
            [*of_states[: len(self.model.states)], *(each.spread for each in self.model.disturbances.values())]
        )

    def rates(self, x: Array, u: Array, p: Array) -> Array:
        return self._rates(x, u, p)[:, 0]

    def measure(self, x: Array, u: Array, p: Array) -> Array:
        return self._measured(x, u, p)[:, 0]

    def step(self, x: Array, u: Array, p: Array) -> Array:
        """The state one period later. It is not clipped to its bounds."""
        return self._plain(x, u, p, self.period_s)[0]

    def linearised_rates(self, x: Array, u: Array, p: Array) -> Linearised:
        result = self._rates(x, u, p)
        return self._split(result[:, 0], result[:, 1:])

    def partial_step(self, rows: Sequence[int], columns: Sequence[int]) -> Integrator:
        """One that works out only this block of the slopes by (x, u, p). `columns` begin with the `rows`."""
        with _COMPILING:
            return Integrator(self.symbolic, np.abs(self.initial), rows, columns)

    def linearised_measure(self, x: Array, u: Array, p: Array) -> Linearised:
        result = self._measured(x, u, p)
        return self._split(result[:, 0], result[:, 1:])

    def linearised_step(self, x: Array, u: Array, p: Array) -> Linearised:
        return self._split(*self._sensitive(x, u, p, self.period_s))

    def steady_state(self, u: Array, p: Array, start: Array | None = None) -> Array:
        """f(x, u, p) = 0, by implicit Euler steps that lengthen into Newton's. Raises ValueError if none is found."""
        x = self.initial if start is None else start
        h = self.period_s
        for _ in range(200):
            rate, a, _, _ = self.linearised_rates(x, u, p)
            if not (np.isfinite(rate).all() and np.isfinite(a).all()):
                break
            scale = np.abs(x) + np.abs(self.initial) + 1e-9
            if (np.abs(rate) <= 1e-11 * (np.abs(a) @ scale)).all():
                return x.copy()
            trial = np.clip(x + np.linalg.lstsq(np.eye(len(x)) / h - a, rate)[0], self.low, self.high)
            if np.isfinite(self._rates(trial, u, p)).all():
                x, h = trial, min(2 * h, 1e12 * self.period_s)
            else:
                h /= 4
        raise ValueError(
            "equations: no steady state was found. Check the signs of the rates, each input's `nominal`, "
            "and that each state's `initial` is near its working value."
        )

    def linear_model(self, x: Array, u: Array) -> LinearModel:
        """About the steady state x of the inputs u, without a fault."""
        rates, measured = self.linearised_rates(x, u, self.normal), self.linearised_measure(x, u, self.normal)
        return LinearModel(rates.x, rates.u, measured.x, u, measured.value, measured.u, states=self.states)

    @cached_property
    def _plain(self) -> Integrator:
        return self.partial_step((), ())

    @cached_property
    def _sensitive(self) -> Integrator:
        return self.partial_step(range(len(self.states)), range(self._p_from + len(self.parameters)))

    def _split(self, value: Array, slopes: Array) -> Linearised:
        u, p = self._u_from, self._p_from
        return Linearised(value, slopes[:, :u], slopes[:, u:p], slopes[:, p:])


def _vector(values: Sequence[float]) -> Array:
    return np.array(values, dtype=np.float64)
