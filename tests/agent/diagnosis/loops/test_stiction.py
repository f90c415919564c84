"""The test for stiction without a model, on simulated loops and on the real ones that are beside the repository."""

import csv
import gzip
import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

from agent.diagnosis.loops.blocks import CHUNK, Blocks
from agent.diagnosis.loops.stiction import Stiction
from benchmarks.accuracy.single_loops import COLUMNS, Running, simulate
from plants.faults import Fault

REFINERY = Path(__file__).parents[5] / "shared/data/loops"
STILL = Running(moves=False, load=0.01)


def follow(output, reading, set_point, acting=None, *, of_position=False):
    """By chunk, whether it stands; and its last size."""
    test, raised = Stiction(of_position=of_position), []
    acting = np.ones(len(output), bool) if acting is None else acting
    for clock in range(CHUNK, len(output) + 1, CHUNK):
        test.feed(*(each[clock - CHUNK : clock] for each in (output, reading, set_point, acting)), clock)
        raised.append(test.evidence.raised)
    return np.array(raised), test.evidence.band


def signals(values, *names):
    return (values[:, COLUMNS.index(each)] for each in names or ("OP", "PV", "SP"))


@pytest.fixture(scope="module")
def sticking():
    return simulate("flow", 0, 1, 3, [Fault("V", "stiction", 0, 4)], Running(load=0.04), slip=1.0)


@pytest.mark.parametrize("with_set_point", [True, False])
def test_a_sticking_flow_valve_is_found_and_sized(sticking, with_set_point):
    output, reading, set_point = signals(sticking)
    raised, band = follow(output, reading, set_point * (1 if with_set_point else np.nan))
    assert raised[len(raised) // 2 :].all()
    assert band == pytest.approx(4, rel=0.25)


def test_it_is_found_where_the_strokes_in_one_direction_are_far_briefer():
    assert follow(*signals(simulate("flow", 2, 1, 3, [Fault("V", "stiction", 0, 4)], STILL, slip=1.0)))[0][-1]


def test_a_lagging_process_shows_it_by_its_corners():
    raised, band = follow(*signals(simulate("pressure", 3, 1, 6, [Fault("V", "stiction", 0, 5)], STILL, slip=1.0)))
    assert raised[-1]
    assert band == pytest.approx(5, rel=0.35)


def test_a_position_feedback_serves_for_the_measurement_though_it_has_no_noise(sticking):
    raised, band = follow(*signals(sticking, "OP", "POSITION", "OP"), of_position=True)
    assert raised[-1]
    assert band == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize("kind", ["flow", "pressure", "level", "temperature"])
@pytest.mark.parametrize("running", [Running(False, 0.01, tightness=1.4), Running(False, 0.01, swing="sine")])
def test_an_oscillation_that_the_valve_did_not_cause_is_not_stiction(kind, running):
    values = simulate(kind, 2, 1, 3, [], running)
    assert np.ptp(values[-200:, COLUMNS.index("OP")]) > 2
    assert not follow(*signals(values))[0].any()


def test_a_reading_that_is_sampled_and_held_is_not_stiction():
    output, reading, set_point = signals(simulate("flow", 2, 1, 3, [], Running(False, 0.01, swing="sine")))
    assert not follow(output, np.repeat(reading[::10], 10), set_point)[0].any()


def test_nothing_counts_in_manual(sticking):
    assert not follow(*signals(sticking), np.zeros(len(sticking), bool))[0].any()


def test_it_stands_while_the_output_rests_and_ends_once_the_valve_moves_freely(sticking):
    resting = np.repeat(sticking[-1:], 2048, axis=0)
    sound = simulate("flow", 2, 1, 12, [], Running(load=0.08))
    raised, _ = follow(*signals(np.concatenate([sticking, resting, sound])))
    assert raised[len(sticking) // CHUNK : (len(sticking) + len(resting)) // CHUNK].all()
    assert not raised[-1]


@pytest.mark.parametrize("size", [1, 4, 16, 64])
def test_blocks_are_plain_means(size):
    values, blocks = np.random.default_rng(size).normal(size=(256, 2)), Blocks(size, 3, 2)
    windows = np.concatenate([blocks.feed(each) for each in values.reshape(-1, CHUNK, 2)])
    means = values.reshape(-1, size, 2).mean(axis=1)
    np.testing.assert_allclose(windows[:, -1], means)
    np.testing.assert_allclose(windows[2:, 0], means[:-2])


@pytest.mark.skipif(not REFINERY.is_dir(), reason="the refinery's records are not part of the repository")
def test_no_sound_loop_of_a_refinery_is_accused_and_a_slow_sticking_one_is_named_in_time():
    index, loops = json.loads((REFINERY / "index.json").read_text()), defaultdict(list)
    with gzip.open(REFINERY / "loops.csv.gz", "rt") as file:
        for row in csv.DictReader(file):
            about = index[row["record"]]
            loops[about["loop"], about["stiction"]].append([float(row[each]) for each in ("OP", "PV", "SP")])
    named = {loop for loop, rows in loops.items() if follow(*np.transpose(rows))[0].any()}
    assert named == {("FIC20102", True)}
