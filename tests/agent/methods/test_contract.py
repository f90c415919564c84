"""What every method in the table owes, each fitted to an example plant. A toy from the tests must pass too."""

import functools
import json
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.config.model_file import load_model, model_text, save_model
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import State
from agent.methods.table import METHODS
from agent.monitor.pipeline import Pipeline
from agent.monitor.snapshot import flagged
from agent.wording.alarms import sentence
from benchmarks.accuracy.trials import calibrated
from plants.catalogue import PLANTS
from tests.agent.methods import toy
from tests.agent.monitor.stepping import carry_over

# The methods that need nonlinear equations. Every other is tried on the exchanger.
EXAMPLES = {"ekf": "two-tank", "fuzzy-ekf": "air-heater", "residual-model": "cstr", "sliding-mode": "steam-generator"}
# A static method must allow for every transient, which hides the demo fault from it.
LARGER_FAULTS = {method: {"tag": "TX174", "size": 10.0} for method in ("pca", "kernel-pca", "toy")}
AFTER_ONSET = 150  # samples


@dataclass(frozen=True)
class Example:
    section: Section
    tags: dict
    readings: np.ndarray  # with the plant's demo fault
    onset: int
    culprit: str

    def pipeline(self):
        return Pipeline([self.section], self.tags)


@functools.cache
def example_of(method):
    plant = PLANTS[EXAMPLES.get(method, "exchanger")]()
    model, fault = calibrated(plant, method, min(plant.normal_samples, 1200)), plant.demo_fault
    fault = replace(fault, **LARGER_FAULTS.get(method, {}))
    onset = int(fault.start_s / plant.period_s)
    readings = np.array(list(islice(plant.simulate([fault], 5), onset + AFTER_ONSET)))
    tags = {name: Tag(name, range=plant.ranges.get(name)) for name in model.roles.tags}
    return Example(Section("s", plant.period_s, method, Path(), model), tags, readings, onset, fault.tag)


@pytest.fixture(params=[*METHODS, "toy"])
def example(request, monkeypatch):
    monkeypatch.setitem(METHODS, "toy", toy.METHOD)
    return example_of(request.param)


def play(pipeline, readings):
    return [pipeline.step(values[None]) for values in readings]


def test_the_demo_fault_is_named_and_outlasts_a_restart(example):
    first, second = example.pipeline(), example.pipeline()
    shown = play(first, example.readings[:-20])
    assert State.FAULT not in [each.state[0] for each in shown[: example.onset]]
    diagnosis = shown[-1].diagnoses[0][0]
    assert diagnosis.suspects[0] == example.culprit
    assert example.culprit in sentence("s", diagnosis, 0, 0, "", False)

    carry_over(first, second, warm_up=True)
    for each in play(second, example.readings[-20:]):
        assert example.culprit in flagged(each.diagnoses[0])


def test_missing_values_raise_nothing_and_blindness_is_never_ok(example):
    readings, outputs = example.readings.copy(), len(example.section.model.roles.outputs)
    readings[np.random.default_rng(0).random(readings.shape) < 0.03] = np.nan
    readings[:3] = readings[-60:-50] = readings[-30:-20, :outputs] = np.nan
    readings[-12:-6, outputs:] = np.nan
    for values, shown in zip(readings, play(example.pipeline(), readings), strict=True):
        if shown.verdicts.state[0] == State.OK:
            assert np.isfinite(values[:outputs]).any()
            assert np.isfinite(shown.verdicts.score[0])
            assert shown.verdicts.unchecked[0, np.isnan(values)].all()


def test_a_saved_state_carries_on_exactly(example):
    first = example.pipeline()
    for part in np.split(example.readings[: example.onset + 60], [2, example.onset + 3, example.onset + 25]):
        second = example.pipeline()
        carry_over(first, second)
        for one, other in zip(play(first, part), play(second, part), strict=True):
            assert one.state == other.state
            assert flagged(one.diagnoses.get(0, ())) == flagged(other.diagnoses.get(0, ()))
            np.testing.assert_array_equal(one.verdicts.score, other.verdicts.score)


def test_the_model_file_round_trips_and_check_explains_it(example, tmp_path):
    section = example.section
    save_model(tmp_path / "m.json", section.model)
    assert model_text(load_model(tmp_path / "m.json")) == model_text(section.model)
    keys = {"period": f"{section.period_s:g}s", "model": "m.json", "method": section.method}
    (tmp_path / "c.yaml").write_text(json.dumps({"version": 1, "sections": {"s": keys}}))
    result = CliRunner().invoke(cli, ["check", str(tmp_path / "c.yaml"), "--report", str(tmp_path / "r.html")])
    assert result.exit_code == 0, result.output
    for text in (*section.suspects, *METHODS[section.method].explain(section.design)):
        assert text in result.output
