"""The shared filter against filterpy, and the window's estimate against SciPy, on a draining tank with a leak."""

import json

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from scipy.optimize import least_squares

from agent.diagnosis.nonlinear.filter import ExtendedFilter
from agent.diagnosis.nonlinear.window import estimate_window, simulate_window

START, NOISE = np.array([4.0, 0.0]), np.array([0.02, 0.05])
COVARIANCE, PROCESS = np.array([0.1, 0.01]), np.array([1e-4, 1e-6])


class Tank:
    """The state is the level and the leak."""

    def __init__(self, most_leak=np.inf):
        self.low, self.high = np.full(2, -np.inf), np.array([np.inf, most_leak])

    def advance(self, state, inputs):
        (level, leak), root = state, np.sqrt(state[0])
        after = np.array([level + inputs[0] - (0.2 + leak) * root, leak])
        return after, np.array([[1 - (0.2 + leak) / (2 * root), -root], [0, 1]])

    def observe(self, state, inputs):
        return np.array([state[0], np.sqrt(state[0])]), np.array([[1, 0], [0.5 / np.sqrt(state[0]), 0]])


@pytest.fixture
def record():
    random = np.random.default_rng(1)
    inputs = 0.4 + 0.1 * random.random((40, 1))
    outputs = simulate_window(Tank(), np.array([4.1, 0.05]), inputs)[0] + NOISE * random.normal(size=(40, 2))
    outputs[5:9, 0] = outputs[8:12, 1] = np.nan
    return outputs, inputs


def test_the_filter_agrees_with_filterpy_also_with_missing_outputs(record):
    tank, peer = Tank(), ExtendedKalmanFilter(2, 2)
    ours = ExtendedFilter(tank, START, COVARIANCE, PROCESS, NOISE**2)
    peer.x, peer.P, peer.Q = START.copy(), np.diag(COVARIANCE), np.diag(PROCESS)
    for index, (outputs, inputs) in enumerate(zip(*record, strict=True)):
        if index:
            after, peer.F = tank.advance(peer.x, record[1][index - 1])
            peer.predict()
            peer.x = after
        innovation, read = ours.step(outputs, inputs), ~np.isnan(outputs)
        if read.any():
            expected, slopes = (each[read] for each in tank.observe(peer.x, inputs))
            peer.update(outputs[read], lambda _, h=slopes: h, lambda _, y=expected: y, np.diag(NOISE[read] ** 2))
            np.testing.assert_allclose(innovation.covariance[np.ix_(read, read)], peer.S, rtol=1e-9, atol=1e-15)
        np.testing.assert_allclose(ours.state, peer.x, rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(ours.covariance, peer.P, rtol=1e-9, atol=1e-15)


def test_a_restored_filter_carries_on_exactly_and_keeps_its_bounds(record):
    first, second = (ExtendedFilter(Tank(0.03), START, COVARIANCE, PROCESS, NOISE**2) for _ in range(2))
    for outputs, inputs in zip(*record, strict=True):
        second.restore(json.loads(json.dumps(first.save())))
        np.testing.assert_array_equal(first.step(outputs, inputs).residual, second.step(outputs, inputs).residual)
    assert first.state[1] == 0.03


@pytest.mark.parametrize("most_leak", [np.inf, 0.03])
def test_the_window_estimate_agrees_with_scipy(record, most_leak):
    (outputs, inputs), tank, deviation = record, Tank(most_leak), np.sqrt(COVARIANCE)

    def misfit(state):
        scaled = (outputs - simulate_window(tank, state, inputs)[0]) / NOISE
        return np.r_[scaled[~np.isnan(scaled)], (state - START) / deviation]

    peer = least_squares(misfit, START, bounds=(tank.low, tank.high))
    ours = estimate_window(tank, outputs, inputs, START, deviation, NOISE)
    np.testing.assert_allclose(ours.state, peer.x, rtol=1e-3)
    np.testing.assert_allclose(ours.covariance, np.linalg.inv(peer.jac.T @ peer.jac), rtol=1e-2)
    assert ours.cost == pytest.approx(2 * peer.cost, rel=1e-4)
