"""Steady counter-flow exchange between a hot liquid, a cold liquid and the air around them (Bell 2.4-2.7).

Along the unit, from 0 at the hot inlet to 1 at the cold inlet, d(T - T3)/dl = B (T - T3) with T = (T1, T2),

    B = [[-(k12 + k13) / C1, k12 / C1], [-k12 / C2, (k12 + k23) / C2]],    C = flow * heat capacity,

and the air at the mean temperature T3 of the two liquids. Flows are in kg/s and temperatures in degC.
"""

import math
from dataclasses import astuple, dataclass

import numpy as np

from plants.linear import Array

HEAT_CAPACITY = 4184.0  # J/(kg K), for both liquids


@dataclass(frozen=True)
class Coefficients:
    """Heat transfer in W/K: hot to cold, hot to air, cold to air."""

    k12: float
    k13: float
    k23: float


@dataclass(frozen=True)
class Duty:
    """What enters one unit."""

    hot_flow: float
    cold_flow: float
    hot_inlet: float
    cold_inlet: float


def outlets(
    k: Coefficients, hot_flow: float, cold_flow: float, hot_inlet: float, cold_inlet: float
) -> tuple[float, float]:
    """The hot and the cold outlet temperature.

    T - T3 = p (1, r) exp(m l) + q (1, s) exp(n (l - 1)), where m < 0 < n are the eigenvalues of B. Each term is
    anchored at the end where it is largest, so nothing overflows at low flow, as exp(B) would.
    """
    hot, cold = hot_flow * HEAT_CAPACITY, cold_flow * HEAT_CAPACITY
    b11, b12, b21, b22 = -(k.k12 + k.k13) / hot, k.k12 / hot, -k.k12 / cold, (k.k12 + k.k23) / cold
    middle = (b11 + b22) / 2
    gap = math.sqrt((b11 - b22) ** 2 / 4 + b12 * b21)
    m, n = middle - gap, middle + gap
    r, s = (m - b11) / b12, (n - b11) / b12
    first, second = math.exp(m), math.exp(-n)
    q_over_p = -((1 + r) * (first - 1) / m) / ((1 + s) * (1 - second) / n)  # T1 + T2 - 2 T3 has zero mean
    p = (hot_inlet - cold_inlet) / (1 + q_over_p * second - r * first - q_over_p * s)
    q = p * q_over_p
    air = hot_inlet - p - q * second
    return air + p * first + q, air + p * r + q * s * second


def outlet_equations(unit: str, k: Coefficients, *duty: str) -> dict[str, str]:
    """`outlets` as the `definitions` of a model: `unit`_hot and `unit`_cold, from the names of a `Duty`'s values."""
    hot_flow, cold_flow, hot_inlet, cold_inlet = duty
    k12, k13, k23 = (each / HEAT_CAPACITY for each in astuple(k))
    steps = {
        "b11": f"-{k12 + k13} / {hot_flow}",
        "b12": f"{k12} / {hot_flow}",
        "b22": f"{k12 + k23} / {cold_flow}",
        "gap": f"sqrt((@b11 - @b22)^2 / 4 - @b12 * {k12} / {cold_flow})",
        "m": "(@b11 + @b22) / 2 - @gap",
        "n": "(@b11 + @b22) / 2 + @gap",
        "r": "(@m - @b11) / @b12",
        "s": "(@n - @b11) / @b12",
        "q_over_p": "-(1 + @r) * (exp(@m) - 1) / @m / ((1 + @s) * (1 - exp(-@n)) / @n)",
        "p": f"({hot_inlet} - {cold_inlet}) / (1 + @q_over_p * (exp(-@n) - @s) - @r * exp(@m))",
        "air": f"{hot_inlet} - @p * (1 + @q_over_p * exp(-@n))",
        "hot": "@air + @p * (exp(@m) + @q_over_p)",
        "cold": "@air + @p * (@r + @q_over_p * @s * exp(-@n))",
    }
    return {f"{unit}_{name}": text.replace("@", f"{unit}_") for name, text in steps.items()}


def gradients(k: Coefficients, duty: Duty) -> Array:
    """d(hot outlet, cold outlet) / d(the fields of `duty`), shape (2, 4), by central differences."""
    point = np.array(astuple(duty))
    step = 1e-6
    changes = [np.subtract(outlets(k, *(point + h)), outlets(k, *(point - h))) for h in step * np.eye(4)]
    return np.array(changes, np.float64).T / (2 * step)
