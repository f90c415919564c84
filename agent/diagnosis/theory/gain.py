"""The constant gain of the filter x(k|k) = x(k|k-1) + k g(k), where g(k) = y(k) - c x(k|k-1) - d u(k)."""

import math
from dataclasses import dataclass

import numpy as np

from agent.diagnosis.theory.checks import require_detectable, require_stable
from plants.linear import Array, StateSpace


@dataclass(frozen=True)
class Tuning:
    """Noise covariances Q = q_over_r * r * I on the model's own states and R = r * I on its outputs.

    The gain is the optimal one for that noise, unless `gain` gives it outright.
    """

    q_over_r: float | None = None  # 1 when absent
    gain: Array | None = None  # (states, outputs); rows for remembered inputs may be left out
    r: float = 1.0  # scales the covariances, and leaves the gain as it is

    def __post_init__(self) -> None:
        for name, value in (("q_over_r", self.q_over_r), ("r", self.r)):
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be a positive number")
        if self.gain is not None and (self.gain.ndim != 2 or not np.isfinite(self.gain).all()):
            raise ValueError("gain must be a matrix of finite numbers: a row per state, a column per output")


@dataclass(frozen=True)
class FilterGain:
    """A constant gain, and the covariances that it leads to."""

    k: Array  # (states, outputs): the measurement update
    p: Array  # (states, states): covariance of the error in x(k|k-1)
    v: Array  # (outputs, outputs): covariance of the innovation g


def kalman_gain(a: Array, c: Array, q: Array, r: Array) -> FilterGain:
    """P = a (P - P c' V^-1 c P) a' + q, with V = c P c' + r and K = P c' V^-1."""
    from scipy.linalg import solve_discrete_are

    try:
        p = np.asarray(solve_discrete_are(a.T, c.T, q, r), np.float64)
        v = c @ p @ c.T + r
        return FilterGain(np.asarray(np.linalg.solve(v, c @ p).T, np.float64), p, v)
    except ValueError as error:
        raise ValueError(
            f"the Riccati equation has no stable solution ({error}): check the scaling of matrices a and c"
        ) from None


def evaluate_gain(a: Array, c: Array, q: Array, r: Array, k: Array) -> FilterGain:
    """P = F P F' + a k r k' a' + q with F = a (I - k c): the true covariances under any stable gain (Bell 5.7.1)."""
    from scipy.linalg import solve_discrete_lyapunov

    p = np.asarray(solve_discrete_lyapunov(a - a @ k @ c, a @ k @ r @ k.T @ a.T + q), np.float64)
    return FilterGain(k, p, c @ p @ c.T + r)


def design_gain(system: StateSpace, tuning: Tuning) -> FilterGain:
    """The gain that `tuning` asks for. Raises ValueError, naming the mode, where the filter would not settle."""
    require_detectable(system)
    outputs, states = system.c.shape
    own = states - system.delay_states
    q = np.diag((np.arange(states) < own) * (tuning.q_over_r or 1.0) * tuning.r)
    r = tuning.r * np.eye(outputs)
    if tuning.gain is None:
        return kalman_gain(system.a, system.c, q, r)
    if tuning.gain.shape not in ((own, outputs), (states, outputs)):
        raise ValueError(f"gain has shape {tuning.gain.shape} and needs {(own, outputs)}: states by outputs")
    k = np.pad(tuning.gain, ((0, states - len(tuning.gain)), (0, 0)))
    cure = "Change the gain, or leave it out and set q_over_r"
    require_stable(system.a - system.a @ k @ system.c, system.states, "the filter with this gain", cure)
    return evaluate_gain(system.a, system.c, q, r, k)
