"""Beyond the training range, and what may be learned there."""

import re

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.signal import lfilter

from agent.cli.main import cli
from agent.commission.fitting import fit_model
from agent.config.model_file import save_model
from agent.diagnosis.interface import Roles
from agent.methods.kalman.diagnoser import KalmanDiagnoser
from benchmarks.solar_heater import DAY, record, wander
from tests.agent.methods.kalman.solar import blamed, samples_of, watch

ROLES = Roles(("A", "B", "C"), ("U", "W"))
YEAR = 8760  # hourly samples


def plant(samples, seed, season=0.0):
    """A and B follow U. C follows the weather W, with a tenth less slope in the cold than any record shows."""
    rng = np.random.default_rng(seed)
    u, w = wander(rng, samples, 10), wander(rng, samples, 10) + season
    drives = u, 2 * u, w - 0.1 * np.minimum(w + 3, 0)
    outputs = [
        lfilter([0, 0.5], [1, -0.5], each - each[0]) + each[0] + 0.02 * rng.normal(size=samples) for each in drives
    ]
    return np.column_stack([*outputs, u, w])


def winter(samples):
    return -12 * np.minimum(np.arange(samples) / 1000, 1)


@pytest.fixture(scope="module")
def model():
    return fit_model(plant(3000, 0), ROLES, 3600)[0]


def test_a_new_season_is_learned_and_a_fault_that_begins_in_it_is_named(model):
    values = plant(4000, 2, winter(4000))
    values[3800:, 2] += 1.2
    on, off = (KalmanDiagnoser([model.designs["kalman"]]) for _ in range(2))
    verdicts = on.advance(samples_of(values, tolerance=0.5))
    assert not blamed(verdicts)[:3800].any()
    assert blamed(verdicts)[-1] == "C"
    assert on.health(0).learned[ROLES.tags.index("W")]
    off.advance(samples_of(values, learning=False, tolerance=0.5))
    assert not off.health(0).learned.any()
    assert off.health(0).error[4] > 3 * on.health(0).error[4]


@pytest.mark.parametrize(("setting", "extended"), [("", True), (", learning: false", False)])
def test_replay_says_what_was_learned_and_the_config_can_forbid_it(model, tmp_path, setting, extended):
    save_model(tmp_path / "m.json", model)
    (tmp_path / "c.yaml").write_text(f"version: 1\nsections:\n  s: {{model: m.json{setting}}}\n")
    table = np.column_stack([3600 * np.arange(1500), plant(1500, 2, winter(1500))])
    np.savetxt(tmp_path / "r.csv", table, "%.6f", ",", header=",".join(("time", *ROLES.tags)), comments="")
    result = CliRunner().invoke(cli, ["replay", str(tmp_path / "c.yaml"), str(tmp_path / "r.csv")])
    assert result.exit_code == 0
    assert bool(re.search("extended beyond the training range of .*W", result.output)) == extended


@pytest.mark.parametrize("tag", ["A", "C", "U", "W"])
def test_a_drift_of_a_year_is_not_learned_away(model, tag):
    values = plant(YEAR, 3, -4 * (1 - np.cos(2 * np.pi * np.arange(YEAR) / YEAR)))
    values[:, ROLES.tags.index(tag)] += np.linspace(0, 3, YEAR)
    diagnosis = watch(model, values)[-1].diagnoses[0][0]
    assert tag in diagnosis.suspects[:2]
    assert abs(diagnosis.size) == pytest.approx(3, rel=0.2)


def test_what_is_learned_is_saved_and_dropped_when_switched_off(model):
    design, values = model.designs["kalman"], plant(2200, 4, winter(2200))
    first, second = KalmanDiagnoser([design]), KalmanDiagnoser([design])
    first.advance(samples_of(values[:2000]))
    second.restore(0, first.save(0))
    second.advance(samples_of(values[2000:2100]))
    assert second.health(0).learned.any()
    second.advance(samples_of(values[2100:], learning=False))
    assert not second.health(0).learned.any()


@pytest.mark.parametrize("column", ["counter", "random walk", "barometer"])
def test_a_column_that_tells_nothing_blinds_no_other(column):
    def with_column(values, start):
        rng, time = np.random.default_rng(start), start + np.arange(len(values))
        columns = {
            "counter": time * 1.0,
            "random walk": rng.normal(size=len(time)).cumsum() + start / 10,
            "barometer": 1000 + 0.2 * wander(rng, len(time), 2000) + 15 * (start > 0),
        }
        return np.column_stack([values, columns[column]])

    model = fit_model(with_column(plant(3000, 0), 0), Roles(ROLES.outputs, (*ROLES.inputs, "X")), 3600)[0]
    values = with_column(plant(1500, 5), 9000)
    values[1300:, 0] += 0.5
    names = blamed(watch(model, values))
    assert not names[:1300].any()
    assert names[-1] == "A"


def test_a_plant_with_regimes_goes_on_naming_in_a_season_that_it_never_saw(heater):
    values = record(40, 8, season=15 * np.minimum(np.arange(40 * DAY) / (20 * DAY), 1))
    values[34 * DAY :, 0] += 3
    names = blamed(watch(heater, values, tolerance=np.array([1.5, 1.5, 20, 20, 20, 1, 1])))
    assert (names[: 34 * DAY] != "").mean() < 0.05
    assert set(names[37 * DAY :]) == {"outlet"}
