"""Fitting works on whole records with arrays, and the cycle on one sample with loops. Both must give the same."""

import numpy as np
import pytest

from agent.methods.kalman.filter_array import fill_terms, terms_of
from agent.methods.kalman.regimes import RegimeTables, features, follow_movement, follow_regime, likeliest
from agent.methods.kalman.statistics import Whitened, weigh, weigh_view


def test_terms(design):
    readings, products = 4 * np.random.default_rng(0).normal(size=(20, len(design.suspects))), ((0, 1), (2, 2))
    terms = np.empty(readings.shape[1] + 3)
    for row, expected in zip(readings, terms_of(readings, products, design.tags), strict=True):
        fill_terms(terms, row, np.array(products), design.tags.low, design.tags.high)
        assert terms == pytest.approx(expected)


def test_regimes():
    random = np.random.default_rng(1)
    centre, spread, share = random.normal(size=(5, 2, 3)), random.uniform(0.5, 2, (5, 2, 3)), np.arange(1, 6) / 15
    inputs, most = 2 * random.normal(size=(200, 3)), np.full(3, 4.0)
    _, movements = follow_movement(inputs, np.zeros(3), np.zeros(3), most)
    expected = likeliest(centre, spread, share, features(inputs, movements)).tolist()
    cost = 2 * (np.log(spread).sum(axis=(1, 2)) - np.log(share))
    tables, memory = RegimeTables(centre[None], spread[None], cost[None], most[None]), np.zeros((3, 3))
    assert [follow_regime(tables, 0, row, *memory) for row in inputs] == expected
    assert len(set(expected)) > 2


def test_evidence():
    random = np.random.default_rng(2)
    roots = random.normal(size=(3, 4, 4))
    tables = Whitened.of(roots @ roots.mT + np.eye(4), random.normal(size=(3, 4, 6)))
    sums, weights, usual = random.normal(size=(3, 4)), random.uniform(1, 9, 3), random.uniform(1, 9, 3)
    expected = weigh(sums[:, None], weights[:, None], usual, tables)
    match, information = np.empty((2, 6))
    assert weigh_view(sums, weights, usual, tables, match, information) == pytest.approx(expected.energy[0])
    assert match == pytest.approx(expected.match[0])
    assert information == pytest.approx(expected.information[0])
