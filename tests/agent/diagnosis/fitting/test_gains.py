from dataclasses import replace

import control
import numpy as np
import pytest
from statsmodels.stats import diagnostic, stattools
from statsmodels.tsa.statespace.structural import UnobservedComponents

from agent.diagnosis.fitting.gains import choose_gains, covariance_cost, estimate_noise
from agent.diagnosis.fitting.noise import Noise
from agent.diagnosis.fitting.training import prepare
from agent.diagnosis.fitting.whiteness import jarque_bera, ljung_box
from agent.diagnosis.interface import Roles
from agent.diagnosis.theory.gain import Tuning
from plants.linear import DelayedInput, LinearModel, StateSpace

ROLES = Roles(("A", "B"), ("U",), ())
Q, R = np.array([0.04, 0.01]), np.array([0.09, 0.04])
LEVEL = StateSpace(np.eye(1), np.zeros((1, 0)), np.eye(1), np.zeros((1, 0)))


def plant(pole):
    a, delay = np.array([[pole, 0], [0.3, 0.7]]), DelayedInput(0, 2, np.array([0, 0.2]))
    model = LinearModel(a, np.array([[1.0], [0]]), np.eye(2), np.zeros(1), np.zeros(2), delays=(delay,), period_s=1)
    return model.discretise(1)


def record(system, samples=6000):
    """Under feedback from the first reading."""
    rng, x, rows = np.random.default_rng(1), np.zeros(len(system.a)), []
    for _ in range(samples):
        y = system.c @ x + rng.normal(0, R**0.5)
        u = rng.normal(0, 0.3, 1) - 0.3 * y[0]
        x = system.a @ x + system.b @ u
        x[:2] += rng.normal(0, Q**0.5)
        rows.append([*y, *u])
    return np.array(rows)


@pytest.mark.parametrize("pole", [0.9, 1.0, 1.05])
def test_finds_the_simulated_noise_with_or_without_gaps(pole):
    values = record(plant(pole))
    noise = estimate_noise(plant(pole), prepare(values, ROLES)).noise
    assert noise.process[0] == pytest.approx(Q[0], rel=0.1)
    assert noise.process[1] == pytest.approx(Q[1], rel=0.35)  # half hidden by R: it scatters by 20% between records
    assert noise.measurement == pytest.approx(R, rel=0.1)

    values[2000:2500] = np.nan
    values[np.random.default_rng(2).random(len(values)) < 0.03, 1] = np.nan
    assert estimate_noise(plant(pole), prepare(values, ROLES)).noise.variances == pytest.approx(
        noise.variances, rel=0.15
    )


def test_agrees_with_the_exact_likelihood_of_statsmodels():
    rng = np.random.default_rng(3)
    level = rng.normal(0, 0.3, 3000).cumsum() + rng.normal(0, 1, 3000)
    noise = estimate_noise(LEVEL, prepare(level[:, None], Roles(("A",), (), ()))).noise
    expected = UnobservedComponents(level, "local level").fit(disp=False).params
    assert [*noise.measurement, *noise.process] == pytest.approx(expected, rel=0.03)


def test_an_integrator_without_process_noise_keeps_stable_gains():
    values = np.random.default_rng(4).normal(size=(1000, 1))
    gains, _ = choose_gains(LEVEL, Tuning(), prepare(values, Roles(("A",), (), ())))
    assert all(0 < gain.item() < 0.05 for gain in gains)


def test_the_high_gain_is_optimal_and_neither_gain_depends_on_units():
    system = plant(0.9)
    values = record(system)
    gains, notes = choose_gains(system, Tuning(), prepare(values, ROLES))
    a = system.a[:2, :2]
    assert a @ gains[0][:2] == pytest.approx(control.dlqe(a, np.eye(2), np.eye(2), np.diag(Q), np.diag(R))[0], abs=0.04)
    assert "are white" in notes[1] and "are normal" in notes[2]

    x, y = np.array([1e-3, 1e4, 1, 1])[:, None], np.array([1e5, 1e-2])
    other = replace(system, a=x * system.a / x.T, b=x * system.b, c=y[:, None] * system.c / x.T)
    converted, _ = choose_gains(other, Tuning(), prepare(values * [*y, 1], ROLES))
    for gain, same in zip(gains, converted, strict=True):
        assert same * y / x == pytest.approx(gain, rel=0.01)


def test_a_users_gain_is_kept_and_spikes_and_missing_dynamics_are_noted():
    values = record(plant(0.9), 2000)
    values[::100, 0] += 3
    values[:, 1] += 0.3 * np.sin(np.arange(len(values)))
    (high, _), notes = choose_gains(plant(0.9), Tuning(gain=0.1 * np.eye(2)), prepare(values, ROLES))
    assert high[:2] == pytest.approx(0.1 * np.eye(2))
    assert "B are not white" in notes[1] and "of A are not normal" in notes[2] and "`tuning`" in notes[3]


def test_a_constant_output_is_not_followed():
    values = record(plant(0.9), 1000)
    values[:, 1] = 50
    (high, _), _ = choose_gains(plant(0.9), Tuning(), prepare(values, ROLES))
    assert abs(high[0, 1]) < 0.01 * high[0, 0]


def test_covariance_cost_of_a_random_walk():
    # With q = 1 and r = 2, P = (q + k^2 r) / (2k - k^2). The optimum is k = 1/2 and V = 4; k = 1 gives V = 5.
    noise = Noise(np.array([1.0]), np.array([2.0]))
    assert [covariance_cost(LEVEL, noise, np.array([[k]])) for k in (0.5, 1)] == pytest.approx([1, 1.25])


def test_whiteness_and_normality_agree_with_statsmodels():
    signal = np.random.default_rng(5).standard_t(20, 500)
    assert ljung_box(signal, 20) == pytest.approx(diagnostic.acorr_ljungbox(signal, [20]).lb_pvalue.item())
    assert jarque_bera(signal) == pytest.approx(stattools.jarque_bera(signal)[1])


def test_ljung_box_keeps_its_level_across_gaps():
    rng = np.random.default_rng(6)
    signals = np.where(rng.random((400, 500)) < 0.3, np.nan, rng.normal(size=(400, 500)))
    assert np.mean([ljung_box(signal, 20) < 0.1 for signal in signals]) == pytest.approx(0.1, abs=0.045)
