import json
import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.commission.fitting import calibrate_model
from agent.config.model_file import load_model, save_model
from agent.diagnosis.interface import Certainty, Kind, Roles, Sample, State
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.methods.thesis.diagnoser import ThesisDiagnoser, decide
from plants.catalogue import PLANTS
from plants.faults import Fault
from plants.linear import LinearModel

PLANT = PLANTS["exchanger"]()
ROLES = Roles(PLANT.outputs, PLANT.inputs, PLANT.controlled)
MODEL = PLANT.linear_model()


def record(*faults, samples=200, seed=2):
    return np.array(list(islice(PLANT.simulate(faults, seed, moves=True), samples)))


def calibrate(values, roles=ROLES, plant=MODEL):
    return calibrate_model(SectionModel(roles, 10.0, plant=plant), values, "thesis")[0].designs["thesis"]


def sample(rows, broken=False, suspended=False):
    rows = np.atleast_2d(rows)
    return Sample(rows, np.isnan(rows) & broken, np.full(len(rows), suspended))


def run(design, values, **flags):
    diagnoser = ThesisDiagnoser([design])
    return [diagnoser.step(sample(row, **flags)) for row in values]


def states(verdicts):
    return [verdict.state[0] for verdict in verdicts]


@pytest.fixture(scope="module")
def normal():
    return record(samples=6000, seed=1)


@pytest.fixture(scope="module")
def design(normal):
    return calibrate(normal)


@pytest.mark.parametrize(
    ("llr", "expected"),
    [
        ([70, 5, 5], (Certainty.DEFINITE, [0])),
        ([107, 45, 5], (Certainty.DEFINITE, [0])),  # a rival that is significant, but led by more than 60
        ([82, 45, 70], (Certainty.PROBABLE, [0, 2, 1])),
        ([70, 39, 49], (Certainty.DEFINITE, [0])),  # close rivals that are not significant
        ([55, 45, 5], (Certainty.UNKNOWN, [])),
    ],
)
def test_the_outcomes_of_6_5_5(llr, expected):
    assert decide(np.array(llr, float), np.array([60.0, 40, 50])) == expected


def test_thresholds_stand_a_fifth_above_normal_running(design, normal):
    verdicts = run(design, normal)
    assert states(verdicts) == [State.STARTING] * design.settling + [State.OK] * (len(normal) - design.settling)
    assert max(verdict.score[0] for verdict in verdicts) == pytest.approx(1 / 1.2)


@pytest.mark.parametrize("tag", ROLES.tags)
def test_a_bias_is_named_and_sized(design, tag):
    size = 0.03 if tag in ROLES.controlled else -3.0
    verdicts = run(design, record(Fault(tag, "step", 600, size), samples=160))
    assert State.FAULT not in states(verdicts[:60])
    (diagnosis,) = verdicts[-1].diagnoses[0]
    assert (diagnosis.suspects[0], diagnosis.kind) == (tag, Kind.BIAS)
    assert diagnosis.size == pytest.approx(size, rel=0.2)
    assert 85 < diagnosis.age < 100
    if tag in ROLES.controlled:
        assert diagnosis.corrected == pytest.approx(0.22, abs=0.008)


def test_calibration_takes_up_a_site_s_own_baseline(design, normal):
    offset = np.eye(9)[1] * 2.3
    moved = calibrate(normal + offset)
    np.testing.assert_allclose(moved.thresholds[-1], design.thresholds[-1], rtol=1e-6)
    assert states(run(moved, record() + offset))[-1] == State.OK
    assert states(run(design, record() + offset))[-1] == State.FAULT


def test_the_other_sensors_carry_on_without_one(design):
    values = record(Fault("TX172", "step", 1200, 3.0))
    values[50:, 0] = np.nan
    verdicts = run(design, values)
    assert set(states(verdicts[50:120])) == {State.OK}
    assert np.flatnonzero(verdicts[100].unchecked).tolist() == [0]
    assert verdicts[-1].diagnoses[0][0].suspects[0] == "TX172"


def test_a_tag_that_only_the_lost_sensor_could_check_is_unchecked():
    plant = LinearModel(0.5 * np.eye(2), np.eye(2), np.eye(2), np.zeros(2), np.zeros(2), period_s=10)
    values = np.random.default_rng(0).normal(size=(200, 4))
    design = calibrate(values, Roles(("A", "B"), ("a", "b")), plant)
    values[:, 0] = np.nan
    assert run(design, values)[-1].unchecked.tolist() == [[True, False, True, False]]


@pytest.mark.parametrize("lost", [[6], [0, 1], list(range(9))])
def test_too_little_data_is_never_ok_and_the_section_recovers(design, lost):
    values = record()
    values[50:100, lost] = np.nan
    shown = states(run(design, values))
    assert shown[49:102] == [State.OK] + [State.NO_DATA] * 50 + [State.STARTING] * 2
    assert set(shown[100 + design.settling :]) == {State.OK}


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 59), st.integers(0, 8), st.floats()), max_size=30), st.integers(0, 59))
def test_batched_and_restored_sections_give_the_verdicts_of_a_lone_one(design, damage, restart):
    sound = record(Fault("TX110", "step", 400, 2.0), samples=60)
    values = sound.copy()
    for row, column, value in damage:
        values[row, column] = value
    pair = ThesisDiagnoser([design, design])
    for index, alone in enumerate(run(design, values)):
        if index == restart:
            saved, pair = json.dumps(pair.save(1), allow_nan=False), ThesisDiagnoser([design, design])
            pair.restore(1, json.loads(saved))
        both = pair.step(sample([sound[index], values[index]]))
        assert np.isfinite(both.score).all()
        assert (both.state[1], both.score[1]) == (alone.state[0], pytest.approx(alone.score[0]))
        assert [(f.suspects, f.age) for f in both.diagnoses.get(1, ())] == [
            (f.suspects, f.age) for f in alone.diagnoses.get(0, ())
        ]


@pytest.mark.parametrize("damage", [{"x": [0.0]}, {"away": None}])
def test_damaged_state_is_refused(design, damage):
    diagnoser = ThesisDiagnoser([design])
    with pytest.raises(ValueError, match=next(iter(damage))):
        diagnoser.restore(0, diagnoser.save(0) | damage)


def test_unusable_records_are_refused(normal):
    with pytest.raises(InputError, match="longer record"):
        calibrate(normal[:60])
    with pytest.raises(InputError, match="TX177 has no good sample"):
        calibrate(np.where(np.arange(9) == 1, np.inf, normal))
    with pytest.raises(ValueError, match="but roles names"):
        calibrate(normal, Roles(ROLES.tags))


@pytest.mark.parametrize("name", ["gain", "thresholds", "covariances"])
def test_a_damaged_design_is_refused(design, name):
    with pytest.raises(ValueError, match=r"(?i)calibrate again"):
        replace(design, **{name: -100 * getattr(design, name)})


def test_a_design_survives_its_model_file(design, tmp_path):
    save_model(tmp_path / "m.json", SectionModel(ROLES, 10.0, plant=MODEL, designs={"thesis": design}))
    loaded = load_model(tmp_path / "m.json").designs["thesis"]
    assert run(loaded, record())[-1].score == run(design, record())[-1].score


def test_the_manual_s_model_loads_and_has_the_gains_it_claims(tmp_path):
    page = (Path(__file__).parents[4] / "docs/how-to/own-model.md").read_text()
    (tmp_path / "m.json").write_text(re.search(r"```json\n(.*?)```", page, re.DOTALL)[1])
    model = load_model(tmp_path / "m.json")
    system = model.plant.discretise(model.period_s)
    gains = system.c @ np.linalg.solve(np.eye(len(system.a)) - system.a, system.b)
    np.testing.assert_allclose(gains, [[1, 0.5], [1, 0.5]])


def test_its_predictions_are_those_of_a_kalman_filter_that_has_settled(design):
    """With Q = 0.01 I and R = I (6.5.3). Delayed inputs are states without noise."""
    system, values = design.system, record(samples=600)
    peer = KalmanFilter(len(system.a), len(system.c))
    peer.F, peer.B, peer.H = system.a, system.b, system.c
    peer.Q = np.diag(0.01 * (np.arange(len(system.a)) < len(system.a) - system.delay_states))
    predicted, outputs = [], len(system.c)
    for y, u in zip(*np.hsplit(values - design.point, [outputs]), strict=True):
        predicted.append(system.c @ peer.x[:, 0] + system.d @ u)
        peer.update(y - system.d @ u)
        peer.predict(u[:, None])
    expected = np.array([each.expected[0] - design.point for each in run(design, values)])[:, :outputs]
    np.testing.assert_allclose(expected[400:], predicted[400:], atol=1e-6)
