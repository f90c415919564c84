import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from agent.commission.fitting import calibrate_model
from agent.config.model_file import load_model, save_model
from agent.diagnosis.interface import Kind, Roles
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.methods.residual_model import WINDOW_FIT
from agent.methods.residual_model.diagnoser import ResidualModelDiagnoser
from agent.methods.residual_model.filter import ResidualFilter
from agent.simulation.examples import bare_model
from plants.air_heater.plant import air_heater
from plants.cstr.plant import cstr
from plants.equations.model import EquationModel, Measurement, StateVariable
from plants.faults import Fault

PLANT = cstr()
ROLES = Roles(PLANT.outputs, PLANT.inputs)
VALVE, SENSOR = Fault("coolant_valve", "step", 3000, -0.3), Fault("TR", "step", 3000, 2.0)


def record(faults, samples, seed=5, moves=False):
    return np.array(list(islice(PLANT.simulate(faults, seed, moves), samples)))


def judge(method, values):
    return [method.step(row[:3], row[3:]) for row in values]


def sizes(judged):
    return {each.suspects[0]: each.size for each in judged.diagnoses}


@pytest.fixture(scope="module")
def design(tmp_path_factory):
    model = SectionModel(ROLES, PLANT.period_s, equations=PLANT.equations)
    path = tmp_path_factory.mktemp("cstr") / "model.json"
    save_model(path, calibrate_model(model, record((), 600, 1, True), "residual-model")[0])
    return load_model(path).designs["residual-model"]


@pytest.mark.parametrize("faults", [[VALVE], [SENSOR], [VALVE, SENSOR]])
def test_faults_are_named_and_sized_despite_missing_readings(design, faults):
    values = record(faults, 90)
    values[5::7, 0] = values[6::11, :3] = np.nan
    judged = judge(ResidualModelDiagnoser(design), values)
    assert not any(each.diagnoses for each in judged[40:50])
    assert sizes(judged[-1]) == pytest.approx({each.tag: each.size for each in faults}, rel=0.2)


def test_a_fault_that_ends_is_dropped(design):
    judged = judge(ResidualModelDiagnoser(design), record([Fault("TC", "step", 3000, 2.0, 4800)], 130))
    assert list(sizes(judged[79])) == ["TC"]
    assert not any(each.diagnoses for each in judged[83:])


def test_three_faults_at_once_are_unknown(design):
    biases = [Fault("CPG", "step", 3000, 0.1), Fault("TR", "step", 3000, -2.0), Fault("TC", "step", 3000, 2.0)]
    judged = judge(ResidualModelDiagnoser(design), record(biases, 70))
    assert [(each.kind, each.suspects) for each in judged[-1].diagnoses] == [(Kind.UPSET, ())]


def test_a_restored_method_carries_on_alike(design):
    values, first, second = record([VALVE], 70), ResidualModelDiagnoser(design), ResidualModelDiagnoser(design)
    judge(first, values[:60])
    second.restore(json.loads(json.dumps(first.save())))
    assert [each.score for each in judge(second, values[60:])] == pytest.approx(
        [each.score for each in judge(first, values[60:])]
    )


def test_a_standing_fault_outlasts_a_restart(design):
    values, method = record([SENSOR], 130), ResidualModelDiagnoser(design)
    method.restart(judge(method, values[:70])[-1].diagnoses)
    assert list(sizes(judge(method, values[80:])[-1])) == ["TR"]


def test_a_model_without_equations_is_refused():
    with pytest.raises(InputError, match="equations"):
        calibrate_model(SectionModel(ROLES, 60.0), np.zeros((200, 5)), "residual-model")


def test_the_residual_model_alone_names_a_fan_fault_from_pairs_of_samples():
    plant = air_heater(closed_loop=False)
    model = WINDOW_FIT.set(bare_model(plant), False)
    normal = np.array(list(islice(plant.simulate((), 1, True), 600)))
    method = ResidualModelDiagnoser(calibrate_model(model, normal, "residual-model")[0].designs["residual-model"])
    judged = [method.step(row[:4], row[4:]) for row in islice(plant.simulate([Fault("fan", "step", 60, -0.3)], 5), 110)]
    assert not any(each.diagnoses for each in judged[:60])
    named = [sizes(each).get("fan", np.nan) for each in judged[75:]]
    assert np.isfinite(named).mean() > 0.5
    assert np.nanmean(named) == pytest.approx(-0.3, abs=0.06)


def test_an_ellipse_hears_a_bias_that_stays_within_each_residuals_own_limit():
    """Twin sensors share a swing that the model lacks, so their residuals lie along a line (figure 3.5)."""
    twins = {tag: Measurement("x", 0.02) for tag in "AB"}
    model = SectionModel(
        Roles(("A", "B")), 1, equations=EquationModel({"x": StateVariable("(5 - x) / 50", 5.0)}, twins)
    )
    random = np.random.default_rng(3)
    readings = 5 + random.normal(0, 0.3, (900, 1)) + random.normal(0, 0.02, (900, 2))
    design = calibrate_model(model, readings[:800], "residual-model")[0].designs["residual-model"]
    observer = ResidualFilter(design.observer)
    points = np.array(
        [observer.step(row, np.empty(0), np.zeros(2)).point for row in readings[800:] + np.array([0.6, 0])]
    )[50:]
    alone = np.abs(points - design.ellipses.centre) / np.sqrt(np.diag(design.ellipses.covariance))
    assert alone[:, :2].max() < design.ellipse_limit < np.sqrt(design.ellipses.distance(points)).min()


def test_no_mode_is_tried_inside_the_ellipses(design):
    wide = replace(design, ellipse_limit=1e6, mean_limit=1e6)
    assert not any(each.diagnoses for each in judge(ResidualModelDiagnoser(wide), record([VALVE], 70)))


def test_a_mode_that_eq_3_30_rules_out_is_not_named_however_well_it_fits_the_window(design):
    """The noise alone costs about 1 an output, so a limit far below that leaves a small fault no mode."""
    values = record([Fault("TR", "step", 3000, 0.7)], 90)
    usual, strict = (
        judge(ResidualModelDiagnoser(each), values)[-1].diagnoses
        for each in (design, replace(design, sample_limit=0.01))
    )
    assert [each.suspects for each in (*usual, *strict)] == [("TR",), ()]
