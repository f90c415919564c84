from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from agent.commission.fitting import calibrate_model, fit_model
from agent.diagnosis.declared import DeclaredFault
from agent.diagnosis.interface import Roles
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from plants.linear import LinearModel
from tests.agent.methods.kalman.solar import watch

ROLES = Roles(("A", "B"), ("U",))


def record(samples=2000, seed=0, leak=0.0):
    """x(k+1) = 0.8 x + 0.2 (u - leak) for each output, with gains 1 and 2. A leak drains A's tank only."""
    noise = np.random.default_rng(seed).normal(size=(3, samples))
    u = lfilter([0.3], [1, -0.95], noise[0])
    a, b = (lfilter([0, 0.2], [1, -0.8], drive) for drive in (u - leak, 2 * u))
    return np.column_stack([a + 0.02 * noise[1], b + 0.02 * noise[2], u])


def diagnoses(model, values):
    return [verdict.diagnoses.get(0, ()) for verdict in watch(model, values)]


def names_a_bias_and_nothing_else(model, values):
    values[200:, 0] += 0.5
    found = diagnoses(model, values)
    return not any(found[:200]) and [diagnosis.suspects[0] for diagnosis in found[-1]] == ["A"]


def test_gaps_bad_values_and_error_codes_do_not_spoil_a_fit():
    values = record()
    values[300:500] = values[900:960, 2] = values[::37, 1] = np.nan
    values[[700, 1200], 0] = 1e30, np.inf
    model, notes = fit_model(values, ROLES, 10)
    assert "A: 1 wild readings were left out." in notes
    assert names_a_bias_and_nothing_else(model, record(400, 1))


def test_constant_and_duplicate_columns_are_named_and_left_out():
    def widen(values):
        return np.column_stack([values[:, :2], 1.8 * values[:, 1] + 32, np.full((len(values), 2), 7.0), values[:, 2]])

    model, notes = fit_model(widen(record()), Roles(("A", "B", "B_F", "K"), ("SP", "U")), 10)
    text = " ".join(notes)
    assert "B_F is a copy of B" in text
    assert "K never changes" in text
    assert "Nothing checks B_F, K, SP" in text
    later = widen(record(400, 1))
    later[100:, 3:5] = 9
    assert names_a_bias_and_nothing_else(model, later)


def test_a_section_needs_no_inputs():
    model, _ = fit_model(record()[:, :2], Roles(("A", "B")), 10)
    assert names_a_bias_and_nothing_else(model, record(400, 1)[:, :2])


def test_a_tag_that_nothing_explains_is_said_to_have_no_redundancy():
    values = record()
    values[:, 1] = np.random.default_rng(5).normal(size=len(values))
    assert any(note.startswith("No redundancy for B:") for note in fit_model(values, ROLES, 10)[1])


def test_a_short_record_is_refused_or_pointed_out():
    with pytest.raises(InputError, match="too short: A has 60 good samples"):
        fit_model(record(60), ROLES, 10)
    values = record(400)
    values[:, 1] += np.random.default_rng(5).normal(size=400).cumsum()
    assert any("too short for B" in note for note in fit_model(values, ROLES, 10)[1])


def test_a_longer_interval_raises_the_limits_and_the_note_says_what_the_record_supports():
    (short, kept), (long, stretched) = (fit_model(record(), ROLES, 10, interval_s=s) for s in (3600, 365 * 86400))
    assert (long.designs["kalman"].ladder.limits > 1.2 * short.designs["kalman"].ladder.limits).all()
    assert "long enough to support" in kept[-1]
    assert "can support only one in 109 minutes" in stretched[-1]  # a third of 1,959 trusted samples of 10 s


def test_calibrate_keeps_a_fitted_filter_and_moves_its_baseline():
    model, _ = fit_model(record(), ROLES, 10)
    summer = [3, 0, 0]
    assert any(diagnoses(model, record(400, 1) + summer))
    calibrated, _ = calibrate_model(model, record(1000, 2) + summer)
    assert np.array_equal(
        calibrated.designs["kalman"].bank.filters[0].unpacked().drive,
        model.designs["kalman"].bank.filters[0].unpacked().drive,
    )
    assert names_a_bias_and_nothing_else(calibrated, record(400, 1) + summer)


@pytest.mark.parametrize(
    "fault",
    [DeclaredFault("leak", states=np.array([-0.2, 0])), DeclaredFault("leak", outputs={"A": -1}, lag_s=45)],
)
def test_a_declared_leak_is_told_from_a_sensor_by_its_lag(fault):
    plant = LinearModel(0.8 * np.eye(2), np.array([[0.2], [0.4]]), np.eye(2), np.zeros(1), np.zeros(2), period_s=10)
    model, _ = calibrate_model(replace(SectionModel(ROLES, 10, plant=plant), faults=(fault,)), record())
    (diagnosis,) = diagnoses(model, record(400, 1, leak=0.7 * (np.arange(400) > 200)))[-1]
    assert diagnosis.suspects[0] == "leak"
    assert diagnosis.size == pytest.approx(0.7, rel=0.1)
    assert names_a_bias_and_nothing_else(model, record(400, 1))


def test_an_input_that_leaps_is_at_fault_only_if_the_process_does_not_follow():
    model, _ = fit_model(record(), ROLES, 10)
    leap = 3.0 * (np.arange(400) >= 200)
    falsified = record(400, 1) + np.outer(leap, [0, 0, 1])
    real = falsified + np.outer(lfilter([0, 0.2], [1, -0.8], leap), [1, 2, 0])
    assert diagnoses(model, falsified)[-1][0].suspects == ("U",)
    assert not any(diagnoses(model, real))


def excursion(gain_of_a):
    """U goes 12 deviations out, far beyond the record, and comes back."""
    move = 12.0 * ((np.arange(700) >= 100) & (np.arange(700) < 300))
    return record(700, 1) + np.outer(move, [0, 0, 1]) + np.outer(lfilter([0, 0.2], [1, -0.8], move), [gain_of_a, 2, 0])


def test_where_the_record_never_went_a_mild_bend_does_not_stand_and_a_sharp_one_is_never_definite():
    model, _ = fit_model(record(), ROLES, 10)
    assert not any(diagnoses(model, excursion(0.88))[140:300])
    found = diagnoses(model, excursion(0.2))
    assert any(found[100:300])
    assert "definite" not in {diagnosis.certainty for each in found[:300] for diagnosis in each}
    assert not found[-1]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_declared_faults_unit_changes_only_its_size(unit):
    fault = DeclaredFault("leak", outputs={"A": -unit}, lag_s=45)
    plant = LinearModel(0.8 * np.eye(2), np.array([[0.2], [0.4]]), np.eye(2), np.zeros(1), np.zeros(2), period_s=10)
    model, _ = calibrate_model(replace(SectionModel(ROLES, 10, plant=plant), faults=(fault,)), record())
    (diagnosis,) = diagnoses(model, record(400, 1, leak=0.7 * (np.arange(400) > 200)))[-1]
    assert (diagnosis.suspects[0], diagnosis.size * unit) == ("leak", pytest.approx(0.7, rel=0.1))
    assert names_a_bias_and_nothing_else(model, record(400, 1))
