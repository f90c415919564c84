import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.diagnosis.interface import Kind, State
from benchmarks.endurance import mixer


def states(verdicts):
    return {State(verdict.state[0]) for verdict in verdicts}


@pytest.mark.parametrize("lost", range(9))
def test_a_lost_tag_is_never_blamed_and_never_counts_as_checked(simulate, play, lost):
    values = simulate(samples=900, moves=True)
    values[100:700, lost] = np.nan
    verdicts = play(values)
    assert State.FAULT not in states(verdicts)
    assert all(verdict.unchecked[0, lost] for verdict in verdicts[100:700])
    assert states(verdicts[800:]) == {State.OK}
    assert not verdicts[-1].unchecked.any()


def test_the_other_sensors_are_still_checked(simulate, play):
    values = simulate("TX177:step:2@2000")
    values[100:, 3] = np.nan
    verdicts = play(values)
    assert states(verdicts[100:200]) == {State.OK}
    assert verdicts[-1].diagnoses[0][0].suspects[0] == "TX177"


@pytest.mark.parametrize("columns", [slice(0, 4), slice(0, 9)])
def test_without_outputs_the_section_says_no_data(simulate, play, columns):
    values = simulate(moves=True)
    values[100:200, columns] = np.nan
    verdicts = play(values)
    assert states(verdicts[100:200]) == {State.NO_DATA}
    assert states(verdicts[200:]) == {State.STARTING, State.OK}


def test_stale_data_is_no_data_and_blames_no_instrument(simulate, play):
    values = simulate()
    values[100:] = values[100]
    verdicts = play(values)
    assert State.FAULT not in states(verdicts)
    assert states(verdicts[160:]) == {State.NO_DATA}


def test_a_standing_bias_outlasts_a_gap(simulate, play):
    values = simulate("TX110:step:2@500")
    values[150:250] = np.nan
    assert play(values)[-1].diagnoses[0][0].suspects == ("TX110",)


@pytest.mark.parametrize("start", [3000, 4000, 162_682, 369_134])
@pytest.mark.parametrize("tag", ["A", "C", "F1"])
def test_a_repair_made_during_a_gap_raises_nothing_else(play, start, tag):
    values = np.array([mixer.reading(start + sample) for sample in range(450)])
    values[200:274, mixer.TAGS.index(tag)] += 3
    values[240:274] = np.nan
    verdicts = play(values, mixer.model("kalman").designs["kalman"])
    assert {diagnosis.suspects[:1] for each in verdicts for diagnosis in each.diagnoses.get(0, ())} == {(tag,)}
    assert verdicts[-1].state[0] == State.OK


@pytest.mark.parametrize("start", [3000, 4000])
@pytest.mark.parametrize("second", ["C", "F1"])
def test_two_repairs_made_during_one_gap_are_both_found(play, start, second):
    values = np.array([mixer.reading(start + sample) for sample in range(750)])
    values[200:374, mixer.TAGS.index("A")] += 3
    values[300:374, mixer.TAGS.index(second)] -= 3
    values[340:374] = np.nan
    verdicts = play(values, mixer.model("kalman").designs["kalman"])
    assert {diagnosis.suspects[0] for diagnosis in verdicts[339].diagnoses[0]} == {"A", second}
    assert verdicts[-1].state[0] == State.OK


@pytest.mark.parametrize(("value", "limit"), [(-9999, 500), (1e30, np.inf), (1.7e308, np.inf)])
def test_an_impossible_value_is_a_broken_lead_and_leaves_no_trace(simulate, play, value, limit):
    values = simulate()
    values[100:200, 2] = value
    verdicts = play(values, limit=limit)
    (diagnosis,) = verdicts[150].diagnoses[0]
    assert (diagnosis.suspects, diagnosis.kind, diagnosis.age) == (("TX174",), Kind.BROKEN, 50)
    assert states(verdicts[200:]) == {State.OK}


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 280), st.integers(1, 60), st.sets(st.integers(0, 8), min_size=1)), max_size=8))
def test_no_pattern_of_gaps_gives_a_fault(simulate, play, gaps):
    values = simulate(samples=300, moves=True)
    for start, length, tags in gaps:
        values[start : start + length, list(tags)] = np.nan
    verdicts = play(values)
    assert State.FAULT not in states(verdicts)
    assert all(v.state[0] != State.OK for v, row in zip(verdicts, values, strict=True) if np.isnan(row[:4]).all())
