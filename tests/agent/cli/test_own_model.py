"""An engineer's own equations, through the command line. The records come from SciPy's integrator."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.integrate import odeint
from scipy.signal import lfilter

from agent.cli.main import cli
from agent.commission.fitting import fit_model
from agent.config.model_file import load_model

TRUE = {"mass": 400.0, "cp": 4.18, "ua": 4.0}
NOISE = {"TANK": 0.05, "OUT": 0.05, "F_OUT": 0.015}
CONFIG = "version: 1\nsections:\n  tank:\n    model: models/tank.json\n"


def plantwatch(*args, status=0):
    result = CliRunner().invoke(cli, args, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def running(samples, seed):
    """A tank that a jacket heats and a feed cools. The feed is shut for a while."""
    random = np.random.default_rng(seed)
    feed, jacket = (random.uniform(*each, samples // 100).repeat(100) for each in ((0.8, 2.4), (120, 160)))
    feed[samples // 5 : samples // 4] = 0

    def rates(x, _, feed, jacket):
        heat = feed * TRUE["cp"] * (20 - x[0]) + TRUE["ua"] * (jacket - x[0])
        return heat / (TRUE["mass"] * TRUE["cp"]), (x[0] - x[1]) / 30

    states = [np.array([65.0, 65.0])]
    for inputs in zip(feed[:-1], jacket[:-1], strict=True):
        states.append(odeint(rates, states[-1], [0, 5], inputs)[-1])
    outputs = np.column_stack([states, feed]) + random.normal(0, list(NOISE.values()), (samples, 3))
    return np.column_stack([5 * np.arange(samples), outputs, feed, jacket])


def save(name, table):
    np.savetxt(name, table, "%.7g", ",", header="time,TANK,OUT,F_OUT,FEED,JACKET", comments="")


def write_model(sign="+", uncertain=None, **parameters):
    equations = {
        "description": "A stirred tank",
        "parameters": TRUE | parameters,
        "uncertain": uncertain or {},
        "descriptions": {"ua": "<jacket> kW/K"},
        "inputs": {"FEED": {"nominal": 1.6, "description": "kg/s"}, "JACKET": {"nominal": 140}},
        "states": {
            "tank": {"rate": f"(FEED*cp*(20 - tank) {sign} ua*(JACKET - tank)) / (mass*cp)", "initial": 65},
            "outlet": {"rate": "(tank - outlet) / 30", "initial": 65},
        },
        "measurements": {"TANK": {"equals": "tank"}, "OUT": {"equals": "outlet"}, "F_OUT": {"equals": "FEED"}},
    }
    roles = {"outputs": list(NOISE), "inputs": ["FEED", "JACKET"]}
    keys = {"version": 4, "description": "From the data sheet", "roles": roles, "period_s": 5, "equations": equations}
    Path("models/tank.json").write_text(json.dumps(keys))


def calibrate(*more):
    return plantwatch("calibrate", "site.yaml", "normal.csv", "--time-unit", "s", *more)


@pytest.fixture(scope="module")
def normal():
    return running(2000, 0)


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch, normal):
    monkeypatch.chdir(tmp_path)
    Path("models").mkdir()
    Path("site.yaml").write_text(CONFIG)
    save("normal.csv", normal)


def test_a_low_coefficient_is_estimated_and_the_engineers_file_stays_as_written():
    write_model(ua=3.0, uncertain={"ua": 0.3})
    written = Path("models/tank.json").read_bytes()
    said = calibrate("--out", "live", "--report", "fit.html")
    value, error = map(float, re.search(r"ua, .* 3 ± 30% +([\d.]+) ± ([\d.]+)", said).groups())
    assert abs(value - TRUE["ua"]) < 4 * error < 0.04
    assert "WARNING" not in said
    assert "not white" not in said
    assert Path("models/tank.json").read_bytes() == written
    assert Path("live/site.yaml").read_text() == CONFIG
    model = load_model(Path("live/models/tank.json"))
    assert (model.description, model.equations.inputs["FEED"].description) == ("From the data sheet", "kg/s")
    assert model.equations.parameters["ua"] == 3
    page = Path("fit.html").read_text()
    assert "&lt;jacket&gt; kW/K" in page
    assert page.count("<img") >= len(NOISE)
    assert "not in force" not in plantwatch("check", "live/site.yaml")


def test_of_two_parameters_that_act_only_as_a_ratio_neither_is_determined():
    write_model(uncertain={"ua": 0.2, "cp": 0.2, "mass": 0.2})
    assert "cannot determine ua and cp:" in calibrate()


@pytest.mark.parametrize("wrong", [{"sign": "-"}, {"cp": 4180}, {"ua": 3.0}])
def test_wrong_equations_get_a_warning_and_a_report(wrong):
    write_model(**wrong)
    result = CliRunner().invoke(cli, "calibrate site.yaml normal.csv --time-unit s --report fit.html")
    assert "WARNING: tank: The equations predict TANK and OUT much worse" in result.output
    assert "Look at the equations of tank" in Path("fit.html").read_text()


def test_right_equations_find_the_noise_and_a_small_step_despite_a_spell_without_feed(normal):
    write_model()
    said = calibrate()
    assert float(re.search(r"deviations: .*F_OUT ([\d.]+);", said)[1]) == pytest.approx(NOISE["F_OUT"], rel=0.1)
    own = load_model(Path("models/tank.json"))
    fitted = fit_model(normal[:, 1:], own.roles, 5)[0]
    assert (own.detectable_by("kalman") < fitted.detectable_by("kalman")).all()
    faulty = running(600, 1)
    faulty[400:, 1] += 2
    save("faulty.csv", faulty)
    plantwatch("replay", "site.yaml", "faulty.csv", "--time-unit", "s", "--out", "out")
    named = [
        row["suspects"].partition("|")[0]
        for row in csv.DictReader(next(Path("out").iterdir()).read_text().splitlines())
    ]
    assert not any(named[:400])
    assert set(named[412:]) == {"TANK"}


def test_an_edit_is_said_to_be_not_in_force_unless_it_is_a_description():
    write_model()
    calibrate()
    path = Path("models/tank.json")
    path.write_text(path.read_text().replace("A stirred tank", "A tank"))
    assert "not in force" not in plantwatch("check", "site.yaml")
    path.write_text(path.read_text().replace("/ 30", "/ 40"))
    assert "the edit of `equations` since it was calibrated is not in force" in plantwatch("check", "site.yaml")


def test_out_never_overwrites_the_files_that_it_reads():
    write_model()
    assert "would overwrite" in plantwatch("calibrate", "site.yaml", "normal.csv", "--out", ".", status=2)


def test_an_unmeasured_input_is_in_the_verdicts_at_its_own_time_and_in_the_report():
    plant = {"a": [[0.9]], "b": [[]], "c": [[1]], "input_point": [], "output_point": [0], "period_s": 1}
    settings = {"input_smoothing": 1e4, "unmeasured": {"load": [0.1]}, "edge_preserving": True}
    model = {"version": 4, "roles": {"outputs": ["x"]}, "period_s": 1, "plant": plant, "finite_memory": settings}
    Path("models/tank.json").write_text(json.dumps(model))
    Path("site.yaml").write_text(CONFIG + "    method: finite-memory\n")
    random = np.random.default_rng(1)
    for name, load in (("normal.csv", np.zeros(300)), ("step.csv", 1.0 * (np.arange(100) >= 50))):
        x = lfilter([0, 0.1], [1, -0.9], load) + random.normal(0, 0.005, len(load))
        np.savetxt(name, np.column_stack([np.arange(len(x)), x]), "%.6g", ",", header="time,x", comments="")
    calibrate()
    plantwatch("replay", "site.yaml", "step.csv", "--time-unit", "s", "--out", "out", "--report", "r.html")
    rows = list(csv.DictReader(next(Path("out").iterdir()).read_text().splitlines()))
    truth = dict(zip((row["time"] for row in rows), load, strict=True))
    assert {row["unmeasured"] for row in rows[30:]} == {"load"}
    assert max(abs(float(row["unmeasured_values"]) - truth[row["unmeasured_time"]]) for row in rows[30:]) < 0.1
    assert "Inputs that no tag measures" in Path("r.html").read_text()
