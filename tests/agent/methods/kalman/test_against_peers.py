"""The filters and the likelihood ratios, against filterpy and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from filterpy.kalman import KalmanFilter

from agent.methods.kalman import ladder
from agent.methods.kalman.constants import FLOOR, NOISE_LEFT, RUNGS, WINDOW
from agent.methods.kalman.design import Regimes
from agent.methods.kalman.regimes import Mixture, weigh
from agent.methods.kalman.rungs import PRESENCE, Rungs, noted
from agent.methods.kalman.steps import StepTest

TAGS = 4


@pytest.fixture
def plant():
    """The covariance and the signatures of four checked values, and a sample of them."""
    rng = np.random.default_rng(0)
    root = 0.05 * rng.normal(size=(TAGS, TAGS))
    return (
        root @ root.T + 0.01 * np.eye(TAGS),
        np.eye(TAGS) + 0.3 * rng.normal(size=(TAGS, TAGS)),
        rng.normal(0, 0.05, TAGS),
    )


def evidence_of(covariance, signatures, sample, missing=()):
    regimes = Regimes(np.array([1e9]), np.zeros((1, TAGS)), covariance[None], signatures[None], np.zeros(TAGS))
    missing, none = np.isin(np.arange(TAGS), missing)[None, None], np.zeros((1, 1, TAGS))
    return weigh(Mixture.alone(regimes), sample[None, None, None], missing, none > 0, TAGS)


@pytest.mark.parametrize("scale", [4.0, 50.0])
def test_a_rung_is_the_settled_kalman_filter_of_a_random_walk(scale):
    """Its gain k solves the Riccati equation for Q / R = k^2 / (1 - k)."""
    readings, peer, gain = np.random.default_rng(0).normal(1, 1, 200), KalmanFilter(1, 1), 1 / scale
    peer.H[:], peer.Q[:] = 1, gain**2 / (1 - gain)
    peer.batch_filter(np.zeros(2000))
    expected = peer.batch_filter(readings)[0].ravel()
    rungs, notes = Rungs(np.full((1, RUNGS), scale), 1, 1, 1), np.zeros((1, 200, 7))
    notes[..., -2] = readings  # where a sample's presence stands
    wanted = (np.arange(200) % 7 == 0) | (np.arange(200) % 5 < 2)
    means = rungs.sums.unpacked(rungs.fold(notes, wanted[None]).sums)[PRESENCE]
    assert means[:, 0] == pytest.approx(expected[wanted])


@pytest.mark.parametrize("standing", [[], [2], [0, 3]])
def test_size_error_and_llr_are_generalised_least_squares_with_the_model_error(plant, standing):
    covariance, signatures, sample = plant
    model_error = np.diag([0.01, 0.002, 0.0, 0.005]) + 0.001
    one = np.ones((1, 1, TAGS))
    rungs, notes = (
        Rungs(np.ones((1, RUNGS)), TAGS, TAGS, TAGS),
        noted(evidence_of(*plant), 0 * one, one, 0 * one, one[0, :, :1]),
    )
    sums = rungs.sums.unpacked(rungs.fold(notes, np.ones((1, 1), bool)).sums)
    equations = ladder.Equations(sums, model_error[None, None], np.zeros((1, 1, TAGS)))
    given = equations.given(np.array([0]), np.isin(np.arange(2 * TAGS), standing)[None])
    size, error, llr = (each[0, -1, 0] for each in ladder.estimates(*given, np.ones((1, RUNGS))))
    sigma = NOISE_LEFT * covariance + signatures @ (model_error + FLOOR**2 * np.eye(TAGS)) @ signatures.T
    for tag in {0, 1, 2, 3} - set(standing):
        peer = sm.GLS(sample, signatures[:, [tag, *standing]], sigma).fit(cov_type="fixed scale")
        assert (size[tag], error[tag]) == pytest.approx((peer.params[0], peer.bse[0]), rel=1e-4)
        assert llr[tag] == pytest.approx(peer.tvalues[0] ** 2 / 2, rel=0.01)  # less a little, for the prior on sizes


def test_a_missing_reading_is_marginalised(plant):
    covariance, _, sample = plant
    found = evidence_of(covariance, np.eye(TAGS), sample + np.array([0, 99, 0, 0]), missing=[1]).system[0, 0]
    kept = [0, 2, 3]
    peer = sm.GLS(sample[kept], np.eye(3)[:, :1], covariance[np.ix_(kept, kept)]).fit(cov_type="fixed scale")
    assert (found[0, -1] / found[0, 0], found[0, 0] ** -0.5) == pytest.approx((peer.params[0], peer.bse[0]), rel=1e-4)


def test_a_step_is_dated_and_sized_by_least_squares_on_the_innovations():
    rng, age = np.random.default_rng(1), 6
    responses = (0.8 ** np.arange(WINDOW))[:, None, None] * np.array([[1.0, 0.2], [-0.5, 1.0]])
    innovations = np.zeros((2 * WINDOW, 2))
    innovations[-1 - age :] = 20 * responses[: age + 1, :, 0] + 0.5 * rng.normal(size=(age + 1, 2))
    test = StepTest([responses], np.zeros((1, 0)), np.zeros((1, 0), bool))
    steps = test.run(np.array([0]), innovations[None], np.zeros((1, WINDOW, 2))).row(0)
    response = responses[: age + 1, :, 0]
    peer = sm.OLS(innovations[-1 - age :].ravel(), response.ravel()).fit(cov_type="fixed scale")
    # The mean that is taken off rests on WINDOW samples, and its error counts at every age.
    error = np.hypot(peer.bse[0], np.linalg.norm(response.sum(axis=0)) / WINDOW**0.5 * peer.bse[0] ** 2)
    assert (steps.llr.argmax(), steps.age[0]) == (0, age)
    assert (steps.size[0], steps.error[0]) == pytest.approx((peer.params[0], error))
    assert steps.llr[0] == pytest.approx((peer.params[0] / error) ** 2 / 2)
