"""Structures and counts are those printed by Chang and Hwang (1998)."""

import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from agent.commission.fitting import calibrate_model
from agent.diagnosis.interface import Certainty
from agent.methods.ekf import VARIANT
from agent.methods.ekf.check import explain
from agent.methods.ekf.diagnoser import EkfDiagnoser
from agent.methods.ekf.filter import FaultModel, HypothesisFilter
from agent.methods.ekf.fit import fit
from agent.methods.ekf.structure import tear
from agent.simulation.examples import bare_model
from plants.catalogue import PLANTS
from plants.equations.model import FaultParameter, StateVariable
from plants.faults import Fault

SERIES, COUPLED, REACTOR = "two-tank", "two-tank-coupled", "two-phase-reactor"


def model_of(name, variant="parallel"):
    return VARIANT.set(bare_model(PLANTS[name]()), variant)


def parts_of(name, faults):
    model = model_of(name)
    plant = FaultModel(model.equations, model.roles, model.period_s)
    return plant.decomposition(faults)


def record(model, samples, seed, faults=None, onset=150):
    dynamics = FaultModel(model.equations, model.roles, model.period_s).dynamics
    random, u, rows = np.random.default_rng(seed), dynamics.nominal, []
    x = dynamics.steady_state(u, dynamics.normal)
    for k in range(samples):
        acting = faults if faults and k >= onset else {}
        p = dynamics.normal + [acting.get(name, 0.0) for name in dynamics.parameters]
        y = dynamics.measure(x, u, p) + random.normal(0, dynamics.output_noise)
        rows.append(np.r_[y, u] + [acting.get(tag, 0.0) for tag in model.roles.tags])
        x = dynamics.step(x, u, p)
    return np.array(rows)


def designed(model):
    return fit(model, record(model, 500, 1), lambda _: None)[0]


def judged(method, rows):
    return [method.step(row[:-1], row[-1:]) for row in rows]


@pytest.mark.parametrize(
    ("name", "paths", "counts"),
    [
        (SERIES, [("blockage", "q1", "h1")], (19, 10)),
        (COUPLED, [("leak1", "h1")], (19, 7)),
        (COUPLED, [("leak2", "h2", "q2")], (19, 10)),
        (REACTOR, [("feed_b", "F3"), ("feed_a", "y3", "Y")], (150, 29)),
    ],
)
def test_partitions_and_equation_counts(name, paths, counts):
    parts = parts_of(name, [path[0] for path in paths])
    assert list(parts.paths.values()) == paths
    assert set(parts.corrected) == {state for path in paths for state in path[1:]}
    assert (parts.full_count, parts.count) == counts


def test_tables_b1_to_b3():
    parts, names = parts_of(SERIES, ["blockage"]), ["h1", "q1", "h2", "q2", "blockage"]

    def table(matrix, blocks):
        order = [names.index(name) for block in blocks for name in block]
        return ["".join(".x"[int(each)] for each in row) for row in matrix[np.ix_(order, order)]]

    assert table(parts.matrix, [names]) == ["xx...", "xx..x", ".xxx.", "..xx.", "....x"]
    assert parts.blocks == (("blockage",), ("h1", "q1"), ("h2", "q2"))
    assert table(parts.matrix, parts.blocks) == ["x....", ".xx..", "xxx..", "..xxx", "...xx"]
    assert parts.torn_blocks == (("blockage",), ("q1",), ("h1",), ("h2",), ("q2",))
    assert table(tear(parts.matrix, [0, 3]), parts.torn_blocks) == ["x....", "xx...", ".xx..", ".x.x.", "...xx"]


@pytest.mark.parametrize(
    ("name", "variant", "faults"),
    [
        (SERIES, "suboptimal", {"blockage": 0.01}),
        (COUPLED, "suboptimal", {"leak1": 0.0005}),
        (COUPLED, "suboptimal", {"leak2": 0.0005}),
        (REACTOR, "suboptimal", {"feed_b": 0.5, "feed_a": 0.2}),
        (COUPLED, "full", {"leak1": 0.0005, "leak2": 0.0005}),
        (SERIES, "parallel", {"level": 0.1}),
        (SERIES, "parallel", {"inflow": 0.5}),
    ],
)
def test_names_each_fault_and_sizes_it_within_5_percent(name, variant, faults):
    model = model_of(name, variant)
    judgements = judged(EkfDiagnoser(designed(model)), record(model, 450, 2, faults))
    assert not any(each.diagnoses for each in judgements[:150])
    assert {each.suspects[0]: each.size for each in judgements[-1].diagnoses} == pytest.approx(faults, rel=0.05)


def test_a_restored_method_carries_on_alike_through_missing_values():
    model = model_of(SERIES, "suboptimal")
    design, rows = designed(model), record(model, 240, 2, {"blockage": 0.01})
    rows[::7, 1] = np.nan
    first, second = EkfDiagnoser(design), EkfDiagnoser(design)
    judged(first, rows[:200])
    second.restore(json.loads(json.dumps(first.save())))
    one, other = (judged(each, rows[200:])[-1] for each in (first, second))
    assert one.score == other.score > 1
    assert one.diagnoses[0].probabilities == other.diagnoses[0].probabilities


def test_explains_the_partition_and_a_fault_that_cannot_be_observed():
    model = model_of(SERIES)
    states = model.equations.states | {"sump": StateVariable("q2 - 0.01 * sump - seep", 0.5)}
    faults = model.equations.faults | {"seep": FaultParameter(0.0, 1.0)}
    text = "\n".join(
        explain(designed(replace(model, equations=replace(model.equations, states=states, faults=faults))))
    )
    assert "path: blockage -> q1 -> h1" in text
    assert "seep cannot be observed" in text


def test_in_the_suboptimal_form_only_the_states_on_the_path_have_a_gain():
    model = model_of(SERIES, "suboptimal")
    design = designed(model)
    hypothesis, plant = design.hypotheses[0], FaultModel(model.equations, model.roles, model.period_s)
    assert (hypothesis.faults, hypothesis.corrected) == (("blockage",), ("q1", "h1"))  # eq. 45, in the order of B.3
    states = []
    for error in (0.0, 0.01):
        each = HypothesisFilter(plant, hypothesis, design.noise)
        for row in record(model, 5, 2):
            each.step(row[:-1], row[-1:])
        each.step(row[:-1] + error, row[-1:])
        states.append(np.r_[each.save()["filter"]["state"][:2], each.save()["variables"][2:4]])
    assert np.shape(each.save()["filter"]["covariance"]) == (3, 3)
    assert np.not_equal(*states).tolist() == [True, True, False, False]  # q1 and h1, but not h2 and q2


def simulated(plant, samples, seed, *faults):
    return np.array(list(islice(plant.simulate(faults, seed, moves=not faults), samples)))


def main_diagnoses(design, rows):
    method, outputs = EkfDiagnoser(design), len(design.roles.outputs)
    judgements = [method.step(row[:outputs], row[outputs:]) for row in rows]
    return [each.diagnoses[0] for each in judgements if each.diagnoses]


def test_without_the_blocks_of_algorithm_a_a_boilers_level_drifts_and_a_leak_is_misnamed(monkeypatch):
    plant = PLANTS["steam-generator"]()
    normal, rows = simulated(plant, 500, 1), simulated(plant, 250, 5, Fault("gas_leak", "step", 150.0, 0.005))

    def right():
        design = calibrate_model(model_of("steam-generator", "suboptimal"), normal, "ekf")[0].designs["ekf"]
        return sum(each.suspects[:1] == ("gas_leak",) for each in main_diagnoses(design, rows))

    assert right() > 80
    monkeypatch.setattr(FaultModel, "_settles", lambda *_: True)
    assert right() < 20


def test_the_default_form_takes_estimated_parameters_and_is_not_sure_of_a_fan_that_a_misread_command_mimics():
    plant = PLANTS["air-heater"]()
    design = calibrate_model(bare_model(plant), simulated(plant, 600, 1), "ekf")[0].designs["ekf"]
    true, fitted = plant.dynamics(plant.mismatch).model.parameters, design.equations.parameters
    assert fitted["beta"] / fitted["alpha0"] == pytest.approx(true["beta"] / true["alpha0"], rel=0.01)
    assert {each.corrected for each in design.hypotheses} == {tuple(design.equations.all_states)}
    found = main_diagnoses(design, simulated(plant, 200, 5, Fault("VF", "step", 120.0, 1.0)))
    assert found
    assert not any(each.suspects[:1] == ("fan",) and each.certainty == Certainty.DEFINITE for each in found)
