"""Bell's estimation of the heat-transfer coefficients, to check the printed ones against his Table 4."""

from collections.abc import Sequence
from dataclasses import astuple

import numpy as np
from scipy.linalg import expm
from scipy.optimize import least_squares

from plants.exchanger.three_fluid import HEAT_CAPACITY, Coefficients, Duty
from plants.linear import Array


def estimate_coefficients(duties: Sequence[Duty], measured_outlets: Sequence[tuple[float, float]]) -> Coefficients:
    """Fit steady runs, given each one's measured hot and cold outlet (Bell 2.6.2).

    Minimises the sum of |exp(B) (T(0) - T3) - (T(1) - T3)|^2 with T3 held, updates T3, and repeats until steady.
    """

    measured = np.array([(*astuple(duty), *outlet) for duty, outlet in zip(duties, measured_outlets, strict=True)])
    capacities, near, far = measured[:, :2, None] * HEAT_CAPACITY, measured[:, [2, 5]], measured[:, [4, 3]]

    def slopes(k: Array) -> Array:
        return np.asarray([[-k[0] - k[1], k[0]], [-k[0], k[0] + k[2]]] / capacities, np.float64)

    def misfit(k: Array, air: Array) -> Array:
        return np.ravel(np.einsum("rij,rj->ri", expm(slopes(k)), near - air) - (far - air))

    k = capacities.mean() * np.array([1.0, 0.1, 0.1])
    air = (near + far).mean(axis=1, keepdims=True) / 2
    for _ in range(200):
        fit = least_squares(misfit, k, jac="3-point", bounds=(1e-3, np.inf), args=(air,), ftol=1e-14, xtol=1e-14)
        if np.allclose(fit.x, k, rtol=0, atol=1e-3):
            return Coefficients(*map(float, fit.x))
        k = fit.x
        weights = np.linalg.solve(slopes(k), expm(slopes(k)) - np.eye(2)).sum(axis=1)  # eq. 2.54
        air = (weights * near).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    raise ValueError("the coefficients do not settle: check that the runs are steady and their heat balances close")
