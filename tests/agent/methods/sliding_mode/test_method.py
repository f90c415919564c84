import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy.stats import chi2
from sklearn.decomposition import PCA

from agent.commission.fitting import calibrate_model
from agent.diagnosis.interface import Kind, Roles
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.methods.sliding_mode.check import explain
from agent.methods.sliding_mode.diagnoser import SlidingModeDiagnoser
from agent.methods.sliding_mode.gains import gains, switching
from agent.methods.sliding_mode.index import combined_metric
from agent.methods.sliding_mode.settings import SETTINGS, SlidingMode
from agent.simulation.examples import bare_model
from benchmarks.accuracy import robust_observer
from plants.equations.model import EquationModel, FaultParameter, Input, Measurement, StateVariable
from plants.equations.plant import EquationPlant, Instrument
from plants.faults import Fault
from plants.steam_generator.plant import steam_generator

BOILER = steam_generator()
# The upper tank is not measured, and the lower one has two sensors.
TANKS = EquationPlant(
    "tanks",
    EquationModel(
        states={
            "upper": StateVariable("(Q - k*sqrt(upper))/5", 1.0),
            "lower": StateVariable("(k*sqrt(upper) - lower - leak)/10", 1.0),
        },
        measurements={"A": Measurement("lower", 0.01), "B": Measurement("lower", 0.01)},
        inputs={"Q": Input(1.0, 0.001)},
        parameters={"k": 1.0},
        faults={"leak": FaultParameter(0.0, 0.2, low=0.0)},
        uncertain={"k": 0.05},
    ),
    {tag: Instrument(tag, "", (-5.0, 5.0)) for tag in "ABQ"},
    1.0,
    "sliding-mode",
    Fault("leak", "step", 100.0, 0.2),
    moves={"Q": 0.2},
)


def readings(plant, samples, faults=(), seed=1, moves=False):
    return np.array(list(islice(plant.simulate(faults, seed, moves), samples)))


def designed(plant):
    model, _ = calibrate_model(bare_model(plant), readings(plant, 1500, seed=0, moves=True), "sliding-mode")
    return model.designs["sliding-mode"]


def judge(design, rows, method=None):
    method, outputs = method or SlidingModeDiagnoser(design), len(design.roles.outputs)
    return [method.step(row[:outputs], row[outputs:]) for row in rows]


def named(judgements):
    return {each.diagnoses[0].suspects[:1] if each.diagnoses else None for each in judgements}


@pytest.fixture(scope="module")
def boiler():
    return designed(BOILER)


def test_the_sliding_gain_moves_the_outputs_one_for_one_and_switching_is_bounded():
    rng = np.random.default_rng(0)
    root, sensing = rng.normal(size=(4, 4)), rng.normal(size=(2, 4))
    luenberger, sliding = gains(root @ root.T, sensing)
    assert sensing @ sliding == pytest.approx(np.eye(2))
    assert luenberger == pytest.approx(np.linalg.solve(np.linalg.inv(root @ root.T) + sensing.T @ sensing, sensing.T))
    assert switching(np.array([-1e6, 1e6]), np.array([2.0, 3.0])).tolist() == [-2, 3]


@pytest.mark.parametrize(("name", "size", "within_s"), [("gas_leak", 0.005, 26), ("liquid_leak", 0.01, 51)])
def test_leaks_are_found_within_a_minute_and_told_apart(boiler, name, size, within_s):
    judged = judge(boiler, readings(BOILER, 300, [Fault(name, "step", 150.0, size)]))
    assert named(judged[:150]) == {None}
    assert named(judged[150 + within_s :]) == {(name,)}
    assert judged[-1].diagnoses[0].size == pytest.approx(size, rel=0.15)


def test_a_gas_leak_is_never_claimed_to_differ_from_a_low_steam_meter(boiler):
    judged = judge(boiler, readings(BOILER, 250, [Fault("STEAM", "step", 100.0, -0.005)]))
    assert set(judged[-1].diagnoses[0].suspects) == {"gas_leak", "STEAM"}
    assert any(line.startswith("gas_leak") and "looks like STEAM" in line for line in explain(boiler))


def test_a_mended_leak_clears_without_blaming_anything_else(boiler):
    judged = judge(boiler, readings(BOILER, 500, [Fault("liquid_leak", "step", 100.0, 0.01, 300.0)]))
    assert named(judged[160:]) == {("liquid_leak",), None}
    assert not judged[-1].diagnoses


def test_moves_gaps_and_a_spike_raise_nothing_and_power_is_estimated(boiler):
    rows = readings(BOILER, 1200, [Fault("PRESSURE", "spike", 200.0, 1.0)], moves=True)
    rows[400:450, 0] = rows[500:502, :3] = np.nan
    judged = judge(boiler, rows)
    assert named(judged) == {None}
    assert judged[201].spikes[1]
    assert boiler.start[3] == pytest.approx(55 * 0.97, rel=0.01)


def test_a_restored_method_carries_on_alike(boiler):
    rows = readings(BOILER, 160, [Fault("liquid_leak", "step", 60.0, 0.01)])
    first, second = SlidingModeDiagnoser(boiler), SlidingModeDiagnoser(boiler)
    judge(boiler, rows[:120], first)
    second.restore(json.loads(json.dumps(first.save())))
    one, other = (judge(boiler, rows[120:], method)[-1] for method in (first, second))
    assert (one.score, repr(one.diagnoses)) == (other.score, repr(other.diagnoses))


@pytest.mark.parametrize(("name", "size"), [("leak", 0.2), ("B", 0.1)])
def test_a_model_with_a_hidden_state_and_twin_sensors(name, size):
    judged = judge(designed(TANKS), readings(TANKS, 250, [Fault(name, "step", 100.0, size)]))
    assert named(judged[:100]) == {None}
    assert named(judged[150:]) == {(name,)}
    assert judged[-1].diagnoses[0].size == pytest.approx(size, rel=0.15)


def test_a_model_without_equations_is_refused():
    with pytest.raises(InputError, match="`equations`"):
        calibrate_model(SectionModel(Roles(("A",)), 1.0), np.ones((200, 1)), "sliding-mode")


def test_the_switching_term_keeps_a_bounded_error_out_of_an_estimated_parameter():
    """The lost power is 0.8 kW, and the wall loses 0.75 kW: an estimator that confuses them is 100% off (5.4.3)."""
    coefficient = {name: each[0] for name, each in robust_observer.errors(0.01, 600).items()}
    assert coefficient["sliding mode"] < 0.2
    assert min(coefficient["plain observer"], coefficient["EKF"]) > 0.7


def test_the_index_is_that_of_eq_5_31():
    samples = np.random.default_rng(1).normal(size=(500, 4)) @ np.random.default_rng(2).normal(size=(4, 4))
    scale, point = samples.std(axis=0, ddof=1), np.array([1.0, -2.0, 0.5, 3.0])
    pca = PCA().fit(samples / scale)
    scores, variances = pca.components_ @ (point / scale), pca.explained_variance_
    tau2 = chi2.ppf(0.99, 2)
    theta1, theta2 = variances[2:].sum(), (variances[2:] ** 2).sum()
    delta2 = theta2 / theta1 * chi2.ppf(0.99, theta1**2 / theta2)
    phi = (scores[2:] ** 2).sum() / delta2 + (scores[:2] ** 2 / variances[:2]).sum() / tau2
    assert point @ combined_metric(np.cov(samples.T), 2) @ point == pytest.approx(tau2 * phi)


def test_the_combined_index_names_a_small_leak_more_often_than_t2_over_all_components(boiler, monkeypatch):
    monkeypatch.setattr("agent.methods.sliding_mode.fit.enough_components", lambda _: 0)
    runs = [readings(BOILER, 300, [Fault("liquid_leak", "step", 150.0, 0.003)], seed) for seed in (1, 2, 3)]
    combined, plain = (
        sum(named([each]) == {("liquid_leak",)} for rows in runs for each in judge(design, rows))
        for design in (boiler, designed(BOILER))
    )
    assert combined > 1.15 * plain > 0


def test_the_boilers_example_has_the_detector_of_5_3_2(boiler):
    assert set(boiler.detector.set_points) == {"PRESSURE", "LEVEL"}


def test_a_loop_off_its_set_point_and_a_moved_estimate_show_a_change_that_the_index_allows_for():
    sound = replace(BOILER, mismatch={}, moves={}, equations=replace(BOILER.equations, uncertain={"power": 0.3}))
    model = SETTINGS.set(bare_model(sound), SlidingMode(set_points={"PRESSURE": 8.0}))
    design = calibrate_model(model, readings(sound, 1500, seed=0), "sliding-mode")[0].designs["sliding-mode"]
    given = sound.equations
    scaled = given.definitions | {"heat_in": given.definitions["heat_in"].replace("power", "power*fouling")}
    plant = replace(
        sound, equations=replace(given, definitions=scaled, faults=given.faults | {"fouling": FaultParameter(1, 0.1)})
    )
    rows = readings(plant, 500, [Fault("fouling", "step", 150.0, -0.12)])
    assert named(judge(replace(design, detector=None), rows)) == {None}
    judged = judge(design, rows)
    assert named(judged[:150]) == {None}
    assert [each.kind for each in judged[-1].diagnoses] == [Kind.UPSET]
    never_off = replace(design.detector, loop_limits=np.array([1.0]))
    assert named(judge(replace(design, detector=never_off), rows)) == {None}
