import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from agent.commission.fitting import calibrate_model
from agent.diagnosis.interface import Certainty, Kind
from agent.errors import InputError
from agent.methods.fuzzy_ekf.check import explain
from agent.methods.fuzzy_ekf.diagnoser import FuzzyEkfDiagnoser
from agent.methods.fuzzy_ekf.rules import ANY, NOT_SMALL, SMALL, firing_strengths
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


def test_a_rule_is_as_strong_as_its_weakest_term():
    rules = np.array([[NOT_SMALL, SMALL, SMALL], [SMALL, ANY, ANY], [ANY, NOT_SMALL, NOT_SMALL]])
    assert firing_strengths(rules, np.array([-1.5, 0.6, np.nan])) == pytest.approx([0.8, 0.0, 0.2])


def test_the_last_thermometer_gets_the_dissertations_rule(design):
    rule = "  If TT1 is small and TT2 is small and TT3 is small and TT4 is not small, try TT4."
    assert rule in explain(design)  # equation 2.22d


def test_calibration_finds_the_true_heating(design):
    true, fitted = PLANT.dynamics(PLANT.mismatch).model.parameters, design.equations.parameters
    assert fitted["beta"] / fitted["alpha0"] == pytest.approx(true["beta"] / true["alpha0"], rel=0.01)


@pytest.mark.parametrize(
    "sizes", [{"TT1": 0.4}, {"TT3": -0.3}, {"fan": -0.3}, {"heater": -0.4}, {"fan": -0.3, "heater": -0.4}]
)
def test_faults_are_named_and_sized(design, sizes):
    judged = judge(FuzzyEkfDiagnoser(design), record([Fault(tag, "step", ONSET, size) for tag, size in sizes.items()]))
    assert not any(each.findings for each in judged[:ONSET])
    assert {each.suspects[0]: each.size for each in judged[-1].findings} == pytest.approx(sizes, rel=0.1)


def test_a_steady_command_cannot_be_told_from_its_actuator(design):
    values = np.array(list(islice(PLANT.simulate([Fault("fan", "step", ONSET, -0.3)], 5), 130)))
    (finding,) = judge(FuzzyEkfDiagnoser(design), values)[-1].findings
    assert (finding.suspects, finding.certainty) == (("fan", "VF"), Certainty.PROBABLE)


def test_a_mended_fault_clears(design):
    judged = judge(FuzzyEkfDiagnoser(design), record([Fault("TT2", "step", ONSET, 0.4, 130)], 260))
    assert judged[125].findings[0].suspects == ("TT2",)
    assert not judged[-1].findings


def test_three_faults_at_once_name_nobody(design):
    faults = [Fault(tag, "step", ONSET, size) for tag, size in (("TT2", 1.0), ("TT3", -1.0), ("TT4", 2.0))]
    assert [each.kind for each in judge(FuzzyEkfDiagnoser(design), record(faults, 130))[-1].findings] == [Kind.UPSET]


def test_missing_readings_and_a_restore_change_nothing(design):
    values = record([Fault("fan", "step", ONSET, -0.3)], 150)
    values[::3, 1] = values[40:, 3] = np.nan
    first, second = FuzzyEkfDiagnoser(design), FuzzyEkfDiagnoser(design)
    judge(first, values[:80])
    second.restore(json.loads(json.dumps(first.save())))
    kept, restored = judge(first, values[80:]), judge(second, values[80:])
    assert repr(kept) == repr(restored)
    assert [each.suspects[0] for each in restored[-1].findings] == ["fan"]


def test_a_model_without_equations_is_refused():
    with pytest.raises(InputError, match="`equations`"):
        calibrate_model(replace(bare_model(PLANT), equations=None), record(), "fuzzy-ekf")
