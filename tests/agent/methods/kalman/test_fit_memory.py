"""A fit holds a long record's features and filter states only in parts, and the parts' size changes nothing."""

import tracemalloc

import numpy as np
import pytest

from agent.commission.fitting import fit_model
from agent.diagnosis.fitting.realisation import run
from agent.diagnosis.fitting.regression import Dictionary
from agent.diagnosis.fitting.training import likely_products, prepare
from agent.diagnosis.interface import Roles
from agent.methods.kalman.bank import identify
from agent.methods.kalman.held_out import signals_of

ROLES = Roles(("A", "B", "C", "D"), ("U", "V"))
# Of 400 MB for 100,000 rows, the libraries and the record as it was read take 200.
MOST_BYTES_PER_ROW = 2000


def record(rows):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(rows, 2))
    outputs = np.roll(inputs, 20, axis=0) @ rng.normal(size=(2, 4)) + rng.normal(0, 0.1, (rows, 4))
    values = np.hstack([outputs, inputs])
    values[295:330, 1] = values[590:640] = np.nan
    return values


@pytest.fixture(scope="module")
def bank():
    return fit_model(record(1000), ROLES, 10)[0].designs["kalman"].bank


def peak_bytes(work, *arguments):
    tracemalloc.start()
    try:
        work(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def use_parts_of(monkeypatch, rows):
    monkeypatch.setattr("agent.diagnosis.fitting.regression._NUMBERS_AT_ONCE", 200 * rows)
    monkeypatch.setattr("agent.diagnosis.fitting.realisation._PART", rows)
    monkeypatch.setattr("agent.methods.kalman.held_out._FILTERED_AT_ONCE", rows)


def test_the_steps_that_could_hold_most_take_little_for_each_row(bank, monkeypatch):
    use_parts_of(monkeypatch, 200)
    training = prepare(record(8000), ROLES)
    budget = MOST_BYTES_PER_ROW * len(training.trusted)
    terms = training.terms(likely_products(training))

    def predict():
        dictionary = Dictionary(terms, range(terms.shape[1] - 1), training.trusted)
        residual = dictionary.predict(terms[:, 0], dictionary.sources > 0).residual
        assert residual.base is None or residual.base.size == residual.size  # no view that keeps every model's

    assert peak_bytes(predict) < budget
    # Choosing among the candidates holds three sets of signals.
    assert peak_bytes(signals_of, bank, training) < budget / 3
    assert peak_bytes(run, bank.filters[0].unpacked(), training.terms(bank.products)) < budget / 3


def test_the_size_of_the_parts_changes_nothing(bank, monkeypatch):
    training, results = prepare(record(1000), ROLES), []
    for rows in (1000, 37):
        use_parts_of(monkeypatch, rows)
        pair = identify(training, ())
        results.append([pair.residuals, run(pair.filter, training.terms(())), *signals_of(bank, training)])
    for whole, in_parts in zip(*results, strict=True):
        np.testing.assert_allclose(in_parts, whole, atol=1e-8)
