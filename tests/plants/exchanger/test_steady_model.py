"""Expected values are Bell's, by table or section."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp

from plants.exchanger.model import linearise
from plants.exchanger.parameters import COOLER, EXCHANGER, PLANT2, OperatingPoint
from plants.exchanger.three_fluid import Duty, gradients, outlets
from tests.plants.exchanger.estimation import estimate_coefficients

TABLE_4 = {
    "FX101": [0.25, 0.2, 0.25, 0.27, 0.25, 0.25, 0.25],
    "FX124": [0.25, 0.25, 0.25, 0.25, 0.2, 0.25, 0.27],
    "TX110": [20.0, 20.3, 22.4, 23.3, 24.2, 21.9, 21.3],
    "TX172": [87.2, 88.6, 87.6, 87.1, 87.8, 87.6, 87.3],
    "TX173": [101.4, 101.6, 101.4, 101.4, 101.4, 101.4, 101.3],
    "TX174": [34.7, 34.7, 36.7, 37.6, 38.0, 36.4, 35.9],
    "TX175": [21.69, 22.52, 23.55, 24.02, 25.04, 23.19, 22.57],
    "TX176": [9.54, 12.96, 12.48, 12.17, 12.14, 11.76, 11.71],
    "TX177": [23.92, 24.40, 26.22, 27.00, 29.05, 25.69, 24.66],
}
TABLE_8 = [[19.95, 20.08, 22.50, 23.44, 24.00, 21.95, 21.38], [23.81, 24.26, 26.22, 26.96, 29.03, 25.73, 24.71]]
TABLE_9 = [[35.12, 34.74, 36.66, 37.53, 37.91, 36.36, 35.84], [87.23, 88.65, 87.53, 87.17, 87.83, 87.47, 87.30]]


def runs(names):
    return np.array([TABLE_4[name] for name in names.split()]).T


COOLER_RUNS = runs("FX101 FX124 TX174 TX176"), runs("TX110 TX177")
EXCHANGER_RUNS = runs("FX101 FX101 TX173 TX175"), runs("TX174 TX172")


def integrated(k12, k13, k23, duty):
    """The heat balances of 2.4 as a boundary-value problem; the third variable sums T1 + T2 - 2 T3."""

    def slopes(_, t, air):
        across = k12 * (t[0] - t[1])
        hot, cold = -across - k13 * (t[0] - air), -across + k23 * (t[1] - air)
        return np.array([hot / (4184 * duty[0]), cold / (4184 * duty[1]), t[0] + t[1] - 2 * air])

    def ends(near, far, _):
        return np.array([near[0] - duty[2], far[1] - duty[3], near[2], far[2]])

    solution = solve_bvp(slopes, ends, np.linspace(0, 1, 50), np.zeros((3, 50)), p=[0], tol=1e-8, max_nodes=20_000)
    assert solution.success
    return solution.y[0, -1], solution.y[1, 0]


@pytest.mark.parametrize(
    ("k", "data", "printed"), [(COOLER, COOLER_RUNS, TABLE_8), (EXCHANGER, EXCHANGER_RUNS, TABLE_9)]
)
def test_outlets_of_the_seven_runs(k, data, printed):
    predicted = np.array([outlets(k, *duty) for duty in data[0]])
    np.testing.assert_allclose(predicted.T, printed, atol=0.03)
    np.testing.assert_allclose(predicted, data[1], atol=0.45)


def test_a_nearly_shut_valve_is_still_solved():
    duty = (0.25, 0.01, 101.4, 21.69)
    assert outlets(EXCHANGER, *duty) == pytest.approx(integrated(6528.5, 435.4, 283.6, duty), abs=1e-5)


@pytest.mark.parametrize(
    ("printed", "data", "air_tolerance"),
    [((6528.5, 435.4, 283.6), EXCHANGER_RUNS, 0.035), ((1348.5, 524.7, 417.8), COOLER_RUNS, 0.2)],
)
def test_coefficients_from_steady_runs(printed, data, air_tolerance):
    duties = [Duty(*duty) for duty in data[0]]
    exact = estimate_coefficients(duties, [integrated(*printed, duty) for duty in data[0]])
    assert (exact.k12, exact.k13, exact.k23) == pytest.approx(printed, abs=0.05)

    # Table 4 fixes the cooler's two air terms only to a standard error of 105 W/K, a fifth of their size.
    measured = estimate_coefficients(duties, data[1])
    assert measured.k12 == pytest.approx(printed[0], rel=0.01)
    assert (measured.k13, measured.k23) == pytest.approx(printed[1:], rel=air_tolerance)


def test_gradient_matrix_of_6_2_1():
    point = OperatingPoint(0.2, 0.2, tx173=103.8, tx175=38.40, tx176=17.75, tx174=49.6)
    cooler = [[62.267, -34.868, 0.372, 0.628], [36.499, -62.988, 0.607, 0.393]]
    exchanger = [[142.198, -125.367, 0.154, 0.846], [132.794, -149.436, 0.836, 0.164]]
    np.testing.assert_allclose(gradients(COOLER, point.cooler), cooler, atol=5e-4)
    np.testing.assert_allclose(gradients(EXCHANGER, point.exchanger), exchanger, atol=5e-4)


def test_steady_gains_of_eq_4_72():
    system = linearise(OperatingPoint(0.25, 0.2, tx173=101.4, tx175=25.04, tx176=12.14, tx174=38.0)).discretise(10)
    printed = [
        [50.311, -28.524, 0.077, 0.382, 0.541],
        [34.536, -50.005, 0.110, 0.544, 0.346],
        [22.968, 0, 0.169, 0.832, 0],
        [-22.709, 0, 0.822, 0.178, 0],
    ]
    np.testing.assert_allclose(system.c @ np.linalg.solve(np.eye(11) - system.a, system.b), printed, atol=0.05)


def test_delays_of_3_5_7():
    system = linearise(PLANT2).discretise(10)
    by_age = np.column_stack([system.b[:6, 0], system.a[:6, 6:]])
    assert np.flatnonzero(abs(by_age[system.states.index("T174")]) > 1e-9).tolist() == [0, 4]
    assert np.flatnonzero(abs(by_age[system.states.index("T172")]) > 1e-9).tolist() == [1, 5]


def test_the_winter_model_misses_the_summer_runs_of_table_16():
    duties = [
        (0.2, 0.2, 48.7, 18.10),
        (0.25, 0.2, 48.6, 18.24),
        (0.25, 0.25, 48.5, 18.19),
        (0.22, 0.2, 57.4, 20.21),
        (0.25, 0.2, 56.2, 19.54),
        (0.25, 0.25, 53.7, 18.94),
    ]
    misses = np.array([38.65, 40.30, 37.36, 46.02, 46.05, 40.66]) - [outlets(COOLER, *duty)[1] for duty in duties]
    assert ((misses.round(1) >= 2.0) & (misses.round(1) <= 2.5)).all(), misses
