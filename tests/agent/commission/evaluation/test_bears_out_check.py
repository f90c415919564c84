"""What `check` works out from the design, `evaluate` must find by trial on a simulated record that it never saw."""

from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from agent.commission.check import reach
from agent.commission.evaluation.running import evaluate
from agent.config.schema import Section, Tag
from agent.records import Record
from plants.catalogue import PLANTS

SAMPLES = 4320
TRIALS = 8


@pytest.fixture(scope="module")
def section(exchanger_model):
    return Section("exchanger", 10, "kalman", Path("model.json"), exchanger_model)


@pytest.fixture(scope="module")
def scores(section):
    names = section.model.roles.tags
    values = np.array(list(islice(PLANTS["exchanger"]().simulate((), 5, True), SAMPLES)))
    record = Record(Path("normal.csv"), (10_000 * np.arange(SAMPLES)).astype("datetime64[ms]"), names, values, 10)

    def at(multiple, *kinds):
        sizes = {name: multiple * size for name, size in reach(section).detectable.items()}
        return evaluate(section, {name: Tag(name) for name in names}, record, sizes, kinds, TRIALS).scores

    return at


def test_the_two_near_parallel_temperatures_are_a_group(section):
    assert reach(section).groups[0].suspects == ("TX172", "TX173")


def test_biases_half_again_the_stated_size_are_found(scores):
    found = {score.tag: score.detected for score in scores(1.5, "bias")}
    assert sum(found.values()) >= 0.9 * 9 * TRIALS, found
    assert min(found.values()) >= 0.75 * TRIALS, found


def test_biases_well_under_the_stated_size_are_mostly_missed(scores):
    found = {score.tag: score.detected for score in scores(0.3, "bias")}
    assert len(found) == 9
    assert sum(found.values()) <= 0.2 * 9 * TRIALS, found


def test_confusions_lie_within_the_stated_groups(section, scores):
    groups = [set(group.suspects) for group in reach(section).groups]
    blamed = [(score.tag, name, n) for score in scores(3, "bias", "drift") for name, n in score.blamed.items()]
    assert sum(n for *_, n in blamed) >= 0.9 * 2 * 9 * TRIALS
    outside = [n for tag, name, n in blamed if tag != name and not any({tag, name} <= group for group in groups)]
    assert sum(outside) <= 0.025 * sum(n for *_, n in blamed)  # the survey's target for naming only sound tags
