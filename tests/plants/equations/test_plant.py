"""The manual's tank, as a simulated plant and under the default method."""

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from agent.config.model_file import load_model, save_model
from agent.diagnosis.fitting.linearisation import linearised
from agent.simulation.examples import example_model
from benchmarks.accuracy.trials import watch
from plants.equations.plant import EquationPlant, Instrument, Loop
from plants.faults import Fault

LEAK = Fault("leak", "step", 1500, 0.001)


@pytest.fixture
def model(tmp_path):
    page = (Path(__file__).parents[3] / "docs/how-to/own-model.md").read_text()
    (tmp_path / "tank.json").write_text(re.findall(r"```json\n(.*?)```", page, re.S)[1])
    return load_model(tmp_path / "tank.json")


@pytest.fixture
def tank(model):
    instruments = {tag: Instrument(tag, "", (-1, 5)) for tag in model.roles.tags}
    return EquationPlant("tank", model.equations, instruments, 5.0, "kalman", LEAK, moves={"FT-1": 0.0005})


def settled(readings):
    return np.array(list(islice(readings, 800, 1000))).mean(axis=0)


def test_the_model_survives_saving(model, tmp_path):
    save_model(tmp_path / "again.json", model)
    assert load_model(tmp_path / "again.json") == model


def test_linearisation_gives_the_slopes_worked_by_hand(model):
    linear = linearised(model)
    assert (linear.plant.a.item(), linear.plant.b.item()) == pytest.approx((-0.01, 2))
    assert (linear.faults[0].name, linear.faults[0].states.item()) == ("leak", -2)


def test_a_leak_and_a_mismatch_settle_where_the_balance_says(tank):
    level = settled(tank.simulate([LEAK], mismatch={"valve": 0.05}))[0]
    assert level == pytest.approx((0.009 / 0.0105) ** 2, rel=0.005)


def test_a_loop_hides_a_bias_by_moving_the_true_level(tank):
    looped = replace(tank, loops=(Loop("LT1", "FT-1", 0.02, 100),))
    level, outflow, _ = settled(looped.simulate([Fault("LT1", "step", 0, 0.19)], mismatch=0))
    assert (level, outflow) == pytest.approx((1, 0.009), rel=0.005)


@pytest.mark.parametrize("fault", [Fault("leek", "step", 0, 1), Fault("leak", "frozen", 0)])
def test_an_impossible_fault_is_refused_at_the_call(tank, fault):
    with pytest.raises(ValueError, match="leak"):
        tank.simulate([fault])


def test_the_default_method_names_a_fault_parameter(tank):
    tank = replace(tank, equations=replace(tank.equations, uncertain={}))
    shown = watch(tank, example_model(tank), "kalman", islice(tank.simulate([LEAK], 1), 450))
    assert not any(each.diagnoses for each in shown[:300])
    diagnosis = shown[-1].diagnoses[0][0]
    assert "leak" in diagnosis.suspects  # an inflow meter that reads high looks just the same
    assert abs(diagnosis.size) == pytest.approx(LEAK.size, rel=0.2)
