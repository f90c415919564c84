import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from agent.commission.fitting import calibrate_model
from agent.config.model_file import load_model, save_model
from agent.diagnosis.interface import Certainty, Kind
from agent.errors import InputError
from agent.methods.fuzzy_ekf.check import explain
from agent.methods.fuzzy_ekf.diagnoser import FuzzyEkfDiagnoser
from agent.methods.fuzzy_ekf.rules import RULES, Rule, RuleBase, memberships
from agent.simulation.examples import bare_model
from plants.air_heater.plant import air_heater
from plants.faults import Fault

PLANT, ONSET = air_heater(), 60


def record(faults=(), samples=220, seed=5):
    return np.array(list(islice(PLANT.simulate(faults, seed, moves=True), samples)))


def judge(method, values):
    return [method.step(row[:4], row[4:]) for row in values]


@pytest.fixture(scope="module")
def design():
    return calibrate_model(bare_model(PLANT), record(samples=1000, seed=4), "fuzzy-ekf")[0].designs["fuzzy-ekf"]


def test_the_sets_give_the_dissertations_example():
    assert memberships(np.array([0.008, 0.006]) / 0.015) == pytest.approx(
        np.array([[0.77, 0.23, 0], [1, 0, 0]]), abs=0.01
    )


def test_a_rule_is_as_strong_as_its_weakest_term_and_a_suspect_as_its_strongest_rule():
    rules = [
        Rule({"A": "medium", "B": "small", "C": "small"}, ("f",)),
        Rule({"A": "large"}, ("f", "g")),
        Rule({"A": "small", "B": "not small"}, ("h",)),
    ]
    alone, with_another = RuleBase(rules, "ABC", "fgh").strengths(np.array([-2.5, 0.7, np.nan]))
    assert alone == pytest.approx([0.5, 0.25, 0])
    assert with_another == pytest.approx([1, 0.25, 0.5])


def test_the_last_thermometer_gets_the_dissertations_rule(design):
    rules = RuleBase(design.all_rules, PLANT.outputs, design.suspects)
    for level in (1.5, 6):  # equation 2.22d
        assert rules.strengths(np.array([0, 0, 0, level]))[0, :4].tolist() == [0, 0, 0, 1]
    assert any(line.startswith("  If TT1 is small and") and line.endswith("try TT4.") for line in explain(design))


def test_the_rules_name_a_thermometer_in_half_the_time_that_verification_alone_takes(design):
    values = record([Fault("TT3", "step", ONSET, 0.3)], 130)

    def delay(chosen):
        judged = judge(FuzzyEkfDiagnoser(chosen), values)[ONSET:]
        return [each.diagnoses[0].suspects if each.diagnoses else () for each in judged].index(("TT3",))

    assert delay(design) <= delay(replace(design, rules=(Rule({}, design.suspects),))) / 2


def test_the_users_rules_take_the_place_of_derived_ones(tmp_path):
    """To least squares a weak fan and a misread command are the same, so the rules decide."""
    every = dict.fromkeys(["TT2", "TT3", "TT4"], "not small")
    rules = (Rule(every, ("VF",)), Rule({"TT1": "large", "TT2": "large"}, ("fan",)))
    save_model(tmp_path / "m.json", RULES.set(bare_model(PLANT), rules))
    own = calibrate_model(load_model(tmp_path / "m.json"), record(samples=500, seed=4), "fuzzy-ekf")[0]
    values = np.array(list(islice(PLANT.simulate([Fault("fan", "step", ONSET, -0.3)], 5), 130)))
    assert judge(FuzzyEkfDiagnoser(own.designs["fuzzy-ekf"]), values)[-1].diagnoses[0].suspects == ("VF",)
    with pytest.raises(ValueError, match=r"fuzzy_rules\[0\].when: 'TT5'"):
        RULES.set(own, (Rule({"TT5": "small"}, ("fan",)),))


def test_calibration_finds_the_true_heating(design):
    true, fitted = PLANT.dynamics(PLANT.mismatch).model.parameters, design.equations.parameters
    assert fitted["beta"] / fitted["alpha0"] == pytest.approx(true["beta"] / true["alpha0"], rel=0.01)


@pytest.mark.parametrize(
    "sizes", [{"TT1": 0.4}, {"TT3": -0.3}, {"fan": -0.3}, {"heater": -0.4}, {"fan": -0.3, "heater": -0.4}]
)
def test_faults_are_named_and_sized(design, sizes):
    judged = judge(FuzzyEkfDiagnoser(design), record([Fault(tag, "step", ONSET, size) for tag, size in sizes.items()]))
    assert not any(each.diagnoses for each in judged[:ONSET])
    assert {each.suspects[0]: each.size for each in judged[-1].diagnoses} == pytest.approx(sizes, rel=0.1)


def test_a_steady_command_cannot_be_told_from_its_actuator(design):
    values = np.array(list(islice(PLANT.simulate([Fault("fan", "step", ONSET, -0.3)], 5), 130)))
    (diagnosis,) = judge(FuzzyEkfDiagnoser(design), values)[-1].diagnoses
    assert (diagnosis.suspects, diagnosis.certainty) == (("fan", "VF"), Certainty.PROBABLE)


def test_a_mended_fault_clears(design):
    judged = judge(FuzzyEkfDiagnoser(design), record([Fault("TT2", "step", ONSET, 0.4, 130)], 260))
    assert judged[125].diagnoses[0].suspects == ("TT2",)
    assert not judged[-1].diagnoses


def test_three_faults_at_once_name_nobody(design):
    faults = [Fault(tag, "step", ONSET, size) for tag, size in (("TT2", 1.0), ("TT3", -1.0), ("TT4", 2.0))]
    assert [each.kind for each in judge(FuzzyEkfDiagnoser(design), record(faults, 130))[-1].diagnoses] == [Kind.UPSET]


def test_missing_readings_and_a_restore_change_nothing(design):
    values = record([Fault("fan", "step", ONSET, -0.3)], 150)
    values[::3, 1] = values[40:, 3] = np.nan
    first, second = FuzzyEkfDiagnoser(design), FuzzyEkfDiagnoser(design)
    judge(first, values[:80])
    second.restore(json.loads(json.dumps(first.save())))
    kept, restored = judge(first, values[80:]), judge(second, values[80:])
    assert repr(kept) == repr(restored)
    assert [each.suspects[0] for each in restored[-1].diagnoses] == ["fan"]


def test_a_model_without_equations_is_refused():
    with pytest.raises(InputError, match="`equations`"):
        calibrate_model(replace(bare_model(PLANT), equations=None), record(), "fuzzy-ekf")
