import numpy as np
import pytest

from agent.methods.kalman.constants import LEAST_INFORMATION
from agent.methods.kalman.statistics import Whitened, weigh


def test_the_size_and_statistic_of_one_regime_are_generalised_least_squares_with_a_prior():
    rng = np.random.default_rng(0)
    root, signatures, mean = rng.normal(size=(3, 3)), rng.normal(size=(3, 4)), rng.normal(size=3)
    covariance = root @ root.T + np.eye(3)
    found = weigh(mean[None, None], np.ones((1, 1)), np.ones(1), Whitened.of(covariance[None], signatures[None]))
    precision = np.linalg.inv(covariance)
    match, information = signatures.T @ precision @ mean, np.diag(signatures.T @ precision @ signatures)
    information = information + LEAST_INFORMATION
    assert found.sizes[0] == pytest.approx(match / information)
    assert found.explained[0] == pytest.approx(match**2 / information)
    assert found.energy[0] == pytest.approx(mean @ precision @ mean)


def test_an_error_in_one_regime_counts_for_less_than_the_same_evidence_in_all():
    tables, weights = Whitened.of(np.ones((4, 1, 1)), np.ones((4, 1, 1))), np.full((4, 1), 0.25)
    everywhere, in_one = (
        weigh((weights * np.reshape(means, (4, 1)))[..., None], weights, weights[:, 0], tables)
        for means in ([5, 5, 5, 5], [20, 0, 0, 0])
    )
    explained = 20**2 / (4 + LEAST_INFORMATION)
    assert everywhere.explained[0, 0] == pytest.approx(explained) == in_one.explained[0, 0]
    assert everywhere.tests()[0, 1] == pytest.approx((explained / (1 + (100 - explained) / 3)) ** 0.5)
    assert in_one.tests()[0, 1] == pytest.approx((explained / (1 + (400 - explained) / 3)) ** 0.5)
