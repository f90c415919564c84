"""A model's equations as CasADi expressions, and those as fast functions of arrays."""

import operator
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from plants.equations.expressions import evaluate
from plants.equations.model import EquationModel
from plants.linear import Array

MAX_OPERATIONS = 50_000  # in the rates and measurements, once the algebraic equations are solved
_NEWTON_STEPS = 10
_NEWTON_TOLERANCE = 1e-6
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
    "abs": casadi.fabs,
    "cos": casadi.cos,
    "exp": casadi.exp,
    "log": casadi.log,
    "log10": casadi.log10,
    "max": casadi.fmax,
    "min": casadi.fmin,
    "sign": casadi.sign,
    "signed_sqrt": lambda x: x / casadi.sqrt(casadi.sqrt(x * x + 1e-12)),  # rounded at 0, where its slope is infinite
    "sin": casadi.sin,
    "sqrt": casadi.sqrt,
    "tanh": casadi.tanh,
}


@dataclass(frozen=True)
class Symbolic:
    """dx/dt = rates(x, u, p) and y = measured(x, u, p), as columns of CasADi SX."""

    x: Any
    u: Any
    p: Any
    rates: Any
    measured: Any


def symbolic(
    model: EquationModel, outputs: Sequence[str], inputs: Sequence[str], parameters: Sequence[str]
) -> Symbolic:
    """Parameters that are not listed become constants. The algebraic unknowns are eliminated."""
    groups = (list(model.all_states), [model.symbol(tag) for tag in inputs], parameters, list(model.algebraic))
    x, u, p, w = columns = [casadi.SX.sym(letter, len(names)) for letter, names in zip("xupw", groups, strict=True)]
    values = {name: casadi.SX(value) for name, value in model.parameters.items()}
    for names, column in zip(groups, columns, strict=True):
        values.update({name: column[index] for index, name in enumerate(names)})

    def value_of(key: str) -> Any:
        return evaluate(model.expressions[key], values, _OPERATIONS, casadi.SX)

    for name in model.definition_order():
        values[name] = value_of(f"definitions.{name}")
    rates = casadi.vertcat(*(value_of(f"states.{name}.rate") for name in model.all_states))
    measured = casadi.vertcat(*(value_of(f"measurements.{tag}.equals") for tag in outputs))
    if model.algebraic:
        zeros = casadi.vertcat(*(value_of(f"algebraic.{name}.zero") for name in model.algebraic))
        start = casadi.SX([unknown.initial for unknown in model.algebraic.values()])
        rates, measured = casadi.substitute([rates, measured], [w], [_solved(zeros, w, start)])
    if (count := casadi.n_nodes(casadi.vertcat(rates, measured))) > MAX_OPERATIONS:
        raise ValueError(f"equations: they take {count} operations, over {MAX_OPERATIONS}. Split the section.")
    return Symbolic(x, u, p, rates, measured)


def _solved(zeros: Any, unknowns: Any, start: Any) -> Any:
    """w = w - (dg/dw)^-1 g, a fixed number of times. NaN where that has not converged."""
    slopes = casadi.jacobian(zeros, unknowns)
    if casadi.sprank(slopes.sparsity()) < unknowns.numel():
        raise ValueError(
            "equations.algebraic: these do not fix every unknown. Each needs an equation in which it appears."
        )
    move = casadi.solve(slopes, zeros)
    if not casadi.depends_on(slopes, unknowns):
        return start - casadi.substitute(move, unknowns, start)
    found = start
    for _ in range(_NEWTON_STEPS):
        last = casadi.substitute(move, unknowns, found)
        found = found - last
    settled = casadi.fabs(last) <= _NEWTON_TOLERANCE * (casadi.fabs(found) + casadi.fabs(start)) + 1e-12
    return found + casadi.if_else(settled, 0, np.nan)


class Compiled:
    """A matrix expression as a function of arrays. It is called through buffers, as CasADi's own calls cost 50 us."""

    def __init__(self, arguments: Sequence[Any], result: Any) -> None:
        self._shape = result.shape
        self._function = casadi.Function("f", [casadi.vertcat(*arguments)], [casadi.densify(result.T)], {"cse": True})
        self._local = threading.local()

    def __call__(self, *arguments: Array | Sequence[float]) -> Array:
        try:
            given, result, run, _ = self._local.buffers
        except AttributeError:
            given = np.zeros(self._function.nnz_in(0))
            result = np.zeros(self._shape)
            buffer, run = self._function.buffer()
            buffer.set_arg(0, given.data)  # type: ignore[call-arg]  # the stub has the C++ signature
            buffer.set_res(0, result.reshape(-1).data)  # type: ignore[call-arg]
            self._local.buffers = given, result, run, buffer
        np.concatenate(arguments, out=given)
        run()
        copy: Array = result.copy()
        return copy
