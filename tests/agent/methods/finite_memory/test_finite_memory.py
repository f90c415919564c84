"""The examples are those of section 5 of Ragot, Kratz and Maquin. It gives no sizes or noise, so those are ours."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import dlsim

from agent.commission.fitting import calibrate_model, fit_model
from agent.config.loader import load_config
from agent.config.model_file import save_model
from agent.config.schema import Section
from agent.diagnosis.interface import Roles
from agent.diagnosis.model import SectionModel
from agent.methods.finite_memory.estimator import WindowProblem
from agent.methods.finite_memory.settings import FiniteMemory
from agent.monitor.events import Moment
from agent.monitor.pipeline import Pipeline
from agent.monitor.site import Monitor
from agent.runtime.outputs.written_tags import WrittenTags
from plants.linear import LinearModel, StateSpace

A, B = np.array([[-0.25, 0.925], [-0.5, 0.95]]), np.array([[0.75, -0.25], [0, -0.5]])
SYSTEM = StateSpace(A, B, np.eye(2), np.zeros((2, 2)))
ROLES = Roles(("x1", "x2"), ("u1", "u2"))
INTERVALS = {"x2": (28, 34), "u2": (56, 62), "x1": (84, 90), "u1": (116, 118)}


def second_example(samples, seed):
    rng = np.random.default_rng(seed)
    u = np.sin(np.arange(50 + samples)[:, None] / [7, 11] + rng.uniform(0, 6, 2))
    return np.hstack([dlsim((A, B, SYSTEM.c, SYSTEM.d, 1), u)[1], u])[50:] + rng.normal(0, 0.02, (samples, 4))


def verdicts_of(model, values):
    pipeline = Pipeline([Section("s", 1, "finite-memory", Path(), model)], {})
    return [pipeline.step(row[None]).verdicts for row in values]


@pytest.mark.parametrize("difference", [1, 2])
def test_it_agrees_with_a_general_constrained_solver_and_satisfies_the_model(difference):
    readings, noise, alpha, beta = second_example(6, 0), np.array([0.5, 1, 2, 1]), 0.7, 1.3
    used = np.ones((6, 4), bool)
    used[:, 3] = used[2, 0] = False
    observer = WindowProblem(SYSTEM, noise, 6, difference, alpha, np.full(2, beta**0.5)).observer(used)

    def cost(flat):
        z = flat.reshape(6, 4)
        return (((z - readings) / noise)[used] ** 2).sum() + (np.diff(z, difference, 0) ** 2).sum(0) @ [
            alpha,
            alpha,
            beta,
            beta,
        ]

    def broken(flat):
        z = flat.reshape(6, 4)
        return (z[1:, :2] - z[:-1] @ np.hstack([A, B]).T).ravel()

    best = minimize(cost, np.zeros(24), constraints={"type": "eq", "fun": broken}, method="SLSQP", tol=1e-14)
    assert observer.estimate(readings).ravel() == pytest.approx(best.x, abs=1e-5)
    assert observer.cost(readings) ** 2 == pytest.approx(best.fun)
    assert broken(observer.estimate(readings)) == pytest.approx(0, abs=1e-12)


def test_the_first_example_reconstructs_its_unmeasured_input():
    u = np.sin(np.arange(600) * 2 * np.pi / 100)
    x = dlsim((0.9, 0.1, 1, 0, 1), u)[1]
    readings = x + np.random.default_rng(1).normal(0, 0.005, x.shape)
    plant = LinearModel(np.array([[0.9]]), np.zeros((1, 0)), np.eye(1), np.zeros(0), np.zeros(1), period_s=1)
    settings = FiniteMemory(difference=2, input_smoothing=1e4, unmeasured={"u": np.array([0.1])})
    model = calibrate_model(
        SectionModel(Roles(("x",)), 1, plant=plant, settings={"finite_memory": settings}), readings, "finite-memory"
    )[0]
    found = np.array([[each.estimates[0][name] for name in "xu"] for each in verdicts_of(model, readings)[30:]])
    # Inverting the model directly would leave an error of 0.005 sqrt(1 + 0.81) / 0.1 = 0.067.
    assert (found[:, 1] - u[24:-6]).std() < 0.04
    assert (found[:, 0] - x[30:, 0]).std() < 0.005


@pytest.mark.parametrize("physics", [True, False])
def test_the_second_example_isolates_all_four_intervals(physics):
    normal, values = second_example(1000, 2), second_example(150, 3)
    plant = LinearModel(A, B, np.eye(2), np.zeros(2), np.zeros(2), period_s=1) if physics else None
    model = SectionModel(ROLES, 1, plant=plant, settings={"finite_memory": FiniteMemory(window=8)})
    for tag, (first, last) in INTERVALS.items():
        values[first : last + 1, ROLES.tags.index(tag)] += 1
    verdicts = verdicts_of(calibrate_model(model, normal, "finite-memory")[0], values)
    for tag, (first, last) in INTERVALS.items():
        assert {each.diagnoses[0][0].suspects[0] for each in verdicts[first + 2 : last + 2]} == {tag}
    for time, each in enumerate(verdicts):  # a fault is forgotten when it leaves the window
        assert not each.diagnoses or any(first <= time <= last + 8 for first, last in INTERVALS.values())


def test_a_biased_sensor_is_sized_and_its_estimate_is_the_truth():
    model, values = fit_model(second_example(1000, 2), ROLES, 1, "finite-memory")[0], second_example(100, 4)
    last = verdicts_of(model, values + np.outer(np.arange(100) > 50, [1, 0, 0, 0]))[-1]
    assert last.diagnoses[0][0].size == pytest.approx(1, abs=0.1)
    assert last.estimates[0]["x1"] == pytest.approx(values[-1, 0], abs=0.1)


def test_estimates_are_written_as_tags(tmp_path):
    save_model(tmp_path / "m.json", fit_model(second_example(1000, 2), ROLES, 1, "finite-memory")[0])
    place = {"endpoint": "plc", "table": "holding", "type": "float32"}
    section = {"model": "m.json", "method": "finite-memory", "write": {"estimates": {"x1": place | {"address": 20}}}}
    tags = {tag: place | {"address": 2 * index} for index, tag in enumerate(ROLES.tags)}
    keys = {"version": 1, "endpoints": {"plc": {"url": "modbus+tcp://127.0.0.1"}}, "tags": tags}
    (tmp_path / "c.yaml").write_text(json.dumps(keys | {"sections": {"s": section}}))
    config, values = load_config(tmp_path / "c.yaml"), second_example(20, 4)
    (monitor,) = Monitor.of(config.sections.values(), config.tags).groups
    last = [monitor.step(row, Moment(now, now)) for now, row in enumerate(values)][-1]
    ((point, value),) = WrittenTags(monitor.group).changed(last, ())
    assert point == config.sections["s"].write.estimates["x1"]
    assert value == last.shown.verdicts.estimates[0]["x1"] == pytest.approx(values[-1, 0], abs=0.1)


def test_a_state_that_no_reading_bears_on_stays_at_its_operating_point():
    apart = StateSpace(0.5 * np.eye(2), np.array([[0.0], [1.0]]), np.eye(2), np.zeros((2, 1)))
    observer = WindowProblem(apart, np.ones(3), 6, 1, 0, np.ones(1)).observer(np.tile([False, True, True], (6, 1)))
    assert observer.estimate(np.random.default_rng(0).normal(size=(6, 3)))[:, 0] == pytest.approx(0)


def test_the_edge_preserving_penalty_keeps_a_step_in_an_unmeasured_input_sharp_and_raises_no_alarm():
    plant = LinearModel(np.array([[0.9]]), np.zeros((1, 0)), np.eye(1), np.zeros(0), np.zeros(1), period_s=1)
    noise, step = np.random.default_rng(1).normal(0, 0.005, (400, 1)), 1.0 * (np.arange(100) >= 50)
    readings, found = dlsim((0.9, 0.1, 1, 0, 1), step)[1] + noise[300:], {}
    for edges in (False, True):
        settings = FiniteMemory(input_smoothing=1e4, unmeasured={"u": np.array([0.1])}, edge_preserving=edges)
        model = SectionModel(Roles(("x",)), 1, plant=plant, settings={"finite_memory": settings})
        design = calibrate_model(model, noise[:300], "finite-memory")[0].designs["finite-memory"]
        verdicts = verdicts_of(replace(model, designs={"finite-memory": design}), readings)
        error = [each.estimates[0]["u"] for each in verdicts[30:]] - step[24:-6]  # half of the window late
        found[edges] = np.abs(error).max(), any(each.diagnoses for each in verdicts)
    assert found[True] == (pytest.approx(0, abs=0.1), False)
    assert found[False][0] > 0.3


def test_limits_come_from_stretches_that_the_model_was_not_fitted_to():
    """The inputs part in one third only. Fitted to the whole record, both orders of it would give one limit."""
    random = np.random.default_rng(0)
    phase = np.arange(900) * 2 * np.pi / 50
    u = np.column_stack([np.sin(phase), np.where(phase < 26 * np.pi, np.sin(phase), np.sin(2 * phase))])
    values = np.column_stack([u[:, 0] - 2 * u[:, 1] + random.normal(0, 0.01, 900), u])
    mixed = values.reshape(6, 3, 50, 3).swapaxes(0, 1).reshape(900, 3)
    roles = Roles(("y",), ("u1", "u2"))
    limits = [
        fit_model(each, roles, 1, "finite-memory")[0].designs["finite-memory"].limits[0] for each in (values, mixed)
    ]
    assert limits[0] > 3 * limits[1]
