"""Stiff integration by RODAS3 (Sandu and others, 1997): a Rosenbrock method, L-stable and of third order.

(2/h I - J) k_i = f(x + sum a_ij k_j) + sum c_ij k_j / h;  x' = x + 2 k_1 + k_3 + k_4, and k_4 estimates the error.
CasADi's CVODES takes 11 to 21 times as long for a step with slopes on the cstr, boiler and two-phase reactor.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np

from plants.equations.symbolic import Compiled, Symbolic
from plants.linear import Array

MAX_STEPS = 400  # per call: work is counted, never timed, so that live and replay agree
_OF_STATE = 1e-5  # the error that a step may make, as a share of the state
_OF_MOVE = 1e-3  # and as a share of the state's change


class Integrator:
    """Steps adapt to the error. The steps themselves are differentiated, so slopes match values.

    Slopes are of the states `rows`, by the `columns` of (x, u, p), which begin with those states.
    """

    def __init__(self, system: Symbolic, scale: Array, rows: Sequence[int], columns: Sequence[int]) -> None:
        x = system.x
        h = casadi.SX.sym("h")
        solve = _solver(2 / h * casadi.SX.eye(x.numel()) - casadi.jacobian(system.rates, x))
        k1 = solve(system.rates)
        k2 = solve(system.rates + 4 * k1 / h)
        k3 = solve(casadi.substitute(system.rates, x, x + 2 * k1) + (k1 - k2) / h)
        k4 = solve(casadi.substitute(system.rates, x, x + 2 * k1 + k3) + (k1 - k2 - 8 / 3 * k3) / h)
        move = 2 * k1 + k3 + k4
        allowed = _OF_STATE * (casadi.fabs(x) + scale) + _OF_MOVE * casadi.fabs(move) + 1e-12
        parts = [casadi.repmat(casadi.norm_2(k4 / allowed), x.numel()), x + move]
        if rows:
            slopes = casadi.jacobian((x + move)[list(rows)], casadi.vertcat(x, system.u, system.p)[list(columns)])
            parts.append(casadi.vertcat(slopes, casadi.SX(x.numel() - len(rows), len(columns))))
        self._step = Compiled([x, system.u, system.p, h], casadi.horzcat(*parts))
        self._shape = len(rows), len(columns)

    def __call__(self, x: Array, u: Array, p: Array, seconds: float) -> tuple[Array, Array]:
        """The state after `seconds`, and its slopes. All NaN if it cannot be reached."""
        n = self._shape[0]
        left = seconds
        h = seconds
        slopes: Array | None = None
        for _ in range(MAX_STEPS):
            result = self._step(x, u, p, (h,))
            error = float(result[0, 0])
            if error <= 1:
                x, latest = result[:, 1], result[:n, 2:]
                if slopes is not None and slopes.size:
                    carried = latest[:, :n] @ slopes
                    carried[:, n:] += latest[:, n:]
                    latest = carried
                slopes = latest
                left = left - h
                if left <= 0:
                    return x, slopes.reshape(self._shape)
            growth = min(max(0.8 * (error + 1e-9) ** (-1 / 3), 0.1), 5.0) if error < np.inf else 0.1
            h = min(left, h * growth)
            if h < 1e-14 * seconds:
                break
        return np.full(len(x), np.nan), np.full(self._shape, np.nan)


def _solver(matrix: Any) -> Callable[[Any], Any]:
    """Sparse LU without pivoting. A poor pivot shows in the step's error, and a shorter step has a heavier diagonal."""
    n = matrix.size1()
    rows: list[dict[int, Any]] = [{} for _ in range(n)]
    for i, j in zip(*matrix.sparsity().get_triplet(), strict=True):
        rows[i][j] = matrix[i, j]
    for k in range(n):
        for row in rows[k + 1 :]:
            if k in row:
                row[k] = row[k] / rows[k][k]
                row.update({j: row.get(j, 0) - row[k] * entry for j, entry in rows[k].items() if j > k})

    def solve(column: Any) -> Any:
        v = [column[i] for i in range(n)]
        for i in range(n):
            v[i] = v[i] - sum(entry * v[j] for j, entry in rows[i].items() if j < i)
        for i in reversed(range(n)):
            v[i] = (v[i] - sum(entry * v[j] for j, entry in rows[i].items() if j > i)) / rows[i][i]
        return casadi.vertcat(*v)

    return solve
