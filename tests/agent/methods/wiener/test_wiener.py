"""The Wiener estimator against a Kalman filter and smoother, and the method from a step response file to verdicts."""

import csv
from datetime import datetime
from itertools import islice

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter

from agent.cli.main import cli
from agent.commission.fitting import calibrate_model
from agent.commission.step_responses import read_step_responses
from agent.config.model_file import load_model
from agent.diagnosis.interface import Roles
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.methods.wiener import estimator as wiener
from agent.methods.wiener.diagnoser import WienerDiagnoser
from agent.methods.wiener.settings import PRIOR as GIVEN
from agent.methods.wiener.settings import FaultPrior
from agent.simulation.examples import bare_model
from plants.catalogue import PLANTS

# The states are the fault and two lags behind it. The outputs read the lags.
PERSISTENCE, AMPLITUDE, NOISE = 0.985, 0.1, np.array([0.2, 0.1])
A = np.array([[PERSISTENCE, 0, 0], [0.2, 0.8, 0], [0, 0.1, 0.9]])
C = np.eye(3)[1:]
PRIOR = wiener.fault_spectrum(AMPLITUDE, PERSISTENCE)


def lagged(fault):
    first = lfilter([0, 0.2], [1, -0.8], fault)
    return np.column_stack([first, lfilter([0, 0.1], [1, -0.9], first)])


RESPONSE = wiener.frequency_response(lagged(np.ones(1024)))
WHITE = np.tile(np.diag(NOISE**2).astype(complex), (len(PRIOR), 1, 1))


@pytest.fixture(scope="module")
def run():
    """The fault, the readings, and the estimates of the Kalman filter and of the Rauch-Tung-Striebel smoother."""
    rng = np.random.default_rng(0)
    fault = lfilter([AMPLITUDE], [1, -PERSISTENCE], rng.normal(size=6000))
    readings = lagged(fault) + NOISE * rng.normal(size=(len(fault), 2))
    ahead = solve_discrete_are(A.T, C.T, np.diag([AMPLITUDE**2, 0, 0]), np.diag(NOISE**2))
    gain = ahead @ C.T @ np.linalg.inv(C @ ahead @ C.T + np.diag(NOISE**2))
    back = (ahead - gain @ C @ ahead) @ A.T @ np.linalg.inv(ahead)
    filtered = np.zeros((len(fault), 3))
    for k, reading in enumerate(readings):
        guess = A @ filtered[k - 1]
        filtered[k] = guess + gain @ (reading - C @ guess)
    smoothed = filtered.copy()
    for k in range(len(fault) - 2, -1, -1):
        smoothed[k] += back @ (smoothed[k + 1] - A @ filtered[k])
    return fault, readings, filtered[:, 0], smoothed[:, 0]


def aligned(kernel, delay, readings):
    return np.roll(wiener.estimate(kernel[None], readings)[:, 0], -delay)


def rms(error):
    return np.sqrt(np.mean(error[400:-400] ** 2))


def test_the_whole_kernel_is_the_kalman_smoother(run):
    _, readings, _, smoothed = run
    kernel = wiener.cut(wiener.two_sided_kernel(RESPONSE, np.linalg.inv(WHITE), PRIOR), 300, 600)
    assert rms(aligned(kernel, 300, readings) - smoothed) < 1e-9


def test_the_delayed_filter_from_a_measured_spectrum_nears_the_smoother_and_beats_the_causal_estimate(run):
    fault, readings, filtered, smoothed = run
    inverse = wiener.inverse_spectrum(NOISE * np.random.default_rng(1).normal(size=(5000, 2)))
    found = wiener.truncated(RESPONSE, inverse, np.linalg.inv(inverse), PRIOR)
    error = rms(aligned(found.kernel, found.delay, readings) - fault)
    assert error < 1.03 * rms(smoothed - fault)
    assert error < 0.75 * rms(filtered - fault)


def test_the_spectrum_keeps_the_phase_between_outputs():
    first, second = np.random.default_rng(2).normal(size=(2, 20_000))
    spectrum = np.linalg.inv(wiener.inverse_spectrum(np.column_stack([first, np.roll(first, 1) + second])))
    np.testing.assert_allclose(spectrum[:, 1, 0], np.exp(-1j * wiener.FREQUENCIES), atol=0.1)


def test_dead_time_adds_to_the_delay():
    late = wiener.frequency_response(np.pad(lagged(np.ones(1000)), ((24, 0), (0, 0))))
    delays = [wiener.truncated(each, np.linalg.inv(WHITE), WHITE, PRIOR).delay for each in (RESPONSE, late)]
    assert 24 <= delays[1] - delays[0] <= 32


def test_an_output_that_the_fault_does_not_move_is_worth_nothing():
    alone, loss = wiener.output_worth(RESPONSE * [1, 0], np.linalg.inv(WHITE), WHITE, PRIOR)
    assert (alone[1], loss[1]) == pytest.approx((0, 1))
    assert loss[0] == pytest.approx((1 - alone[0]) ** -0.5)


def write(path, header, columns):
    rows = np.column_stack([10 * np.arange(len(columns)), columns])
    np.savetxt(path, rows, "%.8g", ",", header=header, comments="")
    return str(path)


def invoke(*arguments):
    result = CliRunner().invoke(cli, [str(each) for each in arguments])
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.parametrize("command", ["fit", "calibrate"])
def test_a_fault_from_a_simulator_is_named_and_each_size_carries_its_own_time(tmp_path, command):
    rng, fault = np.random.default_rng(3), np.clip(np.arange(700) - 300, 0, None) * 0.02
    normal = write(tmp_path / "normal.csv", "time,A,B,C", 0.1 * rng.normal(size=(2000, 3)))
    readings = np.pad(lagged(fault), ((0, 0), (0, 1))) + 0.1 * rng.normal(size=(700, 3))
    faulty = write(tmp_path / "faulty.csv", "time,A,B,C", readings)
    flag = ("--step-response", write(tmp_path / "leak.csv", "seconds,A,B", 50 + lagged(np.ones(200))))
    site, fit = tmp_path / "site", ("fit", normal, "--outputs", "A,B,C", "--method", "wiener", "--time-unit", "s")
    invoke(*fit, "--out", site, *(flag if command == "fit" else ()))
    (config,) = site.glob("*.yaml")
    invoke("calibrate", config, normal, "--time-unit", "s", *(flag if command == "calibrate" else ()))

    ranking = invoke("check", config).split("leak: estimated")[1]
    assert "worth using: A (" in ranking and "C (" not in ranking
    invoke("replay", config, faulty, "--time-unit", "s", "--out", tmp_path / "out")
    rows = list(csv.DictReader((tmp_path / "out/faulty.csv").read_text().splitlines()))
    assert "fault" not in {row["state"] for row in rows[:300]}
    assert {row["suspects"] for row in rows[450:]} == {"leak"}
    delay = load_model(next(site.glob("*.json"))).designs["wiener"].delays[-1]
    start = datetime.fromisoformat(rows[0]["time"])
    stamps = [int((datetime.fromisoformat(row["magnitude_time"]) - start).total_seconds()) // 10 for row in rows[450:]]
    assert delay > 3 and stamps == list(range(450 - delay, 700 - delay))
    assert abs(np.mean([float(row["magnitude"]) for row in rows[450:]] - fault[stamps])) < 0.02 * delay / 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "give a header"),
        ("s;A\n0;1\n1;2", "with commas"),
        ("s,Z\n0,1\n1,2", "'Z' is not a tag"),
        ("s,A,A\n0,1,1\n1,2,2", "given twice"),
        ("s,A\n0,1\n1,nan", "f.csv:3: expected 2 finite"),
        ("s,A\n0,1\n1", "f.csv:3: expected 2 finite"),
        ("s,A\n0,1\n0,2", "f.csv:3: the seconds must rise"),
        ("s,A\n0,1\n1,1", "no tag moves"),
    ],
)
def test_a_bad_step_response_is_refused(tmp_path, text, message):
    (tmp_path / "f.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_step_responses([tmp_path / "f.csv"], [("wiener", Roles(("A",)))])


def test_another_method_refuses_a_step_response(tmp_path):
    with pytest.raises(InputError, match="is for the method wiener"):
        read_step_responses([tmp_path / "f.csv"], [("kalman", Roles(("A",)))])


def dead_time_design(dead, **prior):
    rise = 1 - 0.9 ** np.maximum(np.arange(dead + 100) - dead, 0)
    settings = {"step_responses": {"leak": {"A": rise, "B": -0.6 * rise}}}
    model = GIVEN.set(SectionModel(Roles(("A", "B")), 60, settings=settings), FaultPrior(**prior))
    calibrated = calibrate_model(model, np.random.default_rng(0).normal(0, 0.1, (3000, 2)), "wiener")[0]
    return calibrated.designs["wiener"], np.outer(np.pad(rise, (300, 400), "edge"), [1, -0.6])


@pytest.mark.parametrize("dead", [40, 100, 230])
def test_a_step_of_one_reads_one_after_any_dead_time(dead):
    design, shown = dead_time_design(dead)
    method = WienerDiagnoser(design)
    last = [method.step(row, np.empty(0)) for row in shown][-1]
    assert [(each.suspects[0], each.size) for each in last.diagnoses] == [("leak", pytest.approx(1, abs=0.1))]
    assert design.delays[-1] > dead


def test_a_dead_time_beyond_the_longest_delay_is_refused():
    with pytest.raises(InputError, match="leak cannot be estimated within 768 samples"):
        dead_time_design(900)


def test_a_smaller_f0_waits_longer_for_a_quieter_estimate_beyond_the_usual_delay():
    slow, quick = (dead_time_design(10, f0={"leak": f0}, a_f=0.985)[0] for f0 in (0.0003, 0.1))
    assert slow.delays[-1] > 96 > quick.delays[-1]
    assert slow.limits[-1] < quick.limits[-1] / 2


def test_an_estimate_that_is_cut_short_is_noted():
    plant = PLANTS["air-heater"]()
    model, notes = calibrate_model(
        bare_model(plant), np.array(list(islice(plant.simulate((), 1, True), 1500))), "wiener"
    )
    assert max(model.designs["wiener"].delays) == 96
    assert any("TAMB" in each and "wiener.f0" in each for each in notes)


@pytest.mark.parametrize(("prior", "message"), [({"f0": {"leek": 1.0}}, "'leek'.*leak"), ({"a_f": 1.0}, "a_f must")])
def test_wrong_constants_are_refused(prior, message):
    with pytest.raises((InputError, ValueError), match=message):
        dead_time_design(10, **prior)
