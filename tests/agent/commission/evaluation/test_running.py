"""The scoring, against a method whose verdicts can be worked out by hand."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from agent.commission.evaluation import running
from agent.config.schema import Condition, Section, Tag
from agent.diagnosis.interface import Certainty, Diagnosis, Kind, Roles, State, Verdicts
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.methods.table import METHODS
from agent.records import Record
from tests.agent.methods.stub import stub_method

ROLES = Roles(("A", "B"))


class BlamesA:
    """Alarms while either reading is beyond 1, always on A, and overstates the size by a quarter."""

    def __init__(self, designs):
        pass

    def step(self, sample):
        values = np.nan_to_num(sample.values)
        faulty = (np.abs(values) > 1).any(axis=1) & ~sample.suspended
        diagnoses = {
            row: (Diagnosis(("A",), (1.0,), Certainty.DEFINITE, Kind.BIAS, 0, 1.25 * values[row].sum()),)
            for row in np.flatnonzero(faulty).tolist()
        }
        state, no = np.where(faulty, State.FAULT, State.OK).astype(np.int8), np.zeros(values.shape, bool)
        state[sample.suspended] = State.SUSPENDED
        return Verdicts(state, diagnoses, faulty * 2.0, values, no, no, no[:, 0])


@pytest.fixture
def evaluate(monkeypatch):
    monkeypatch.setitem(METHODS, "limit", stub_method(BlamesA))
    design = SimpleNamespace(roles=ROLES, suspects=ROLES.tags, shape=())
    section = Section("s", 10, "limit", Path("m.json"), SectionModel(ROLES, 10, designs={"limit": design}), 2, 5)

    def run(values, suspend_when=(), **options):
        chosen = replace(section, suspend_when=suspend_when)
        times = (10_000 * np.arange(len(values))).astype("datetime64[ms]")
        record = Record(Path("r.csv"), times, chosen.columns, values, 10)
        return running.evaluate(chosen, {name: Tag(name) for name in chosen.columns}, record, **options)

    return run


def test_delay_size_error_and_confusion(evaluate):
    result = evaluate(np.zeros((1000, 2)), sizes={"A": 2, "B": 2}, kinds=["bias", "drift", "spike"], trials=2)
    scores = {(score.tag, score.kind): score for score in result.scores}
    bias = scores["A", "bias"]
    assert (bias.right, bias.delay_s, bias.size_error, bias.kinds_named) == (2, 20, 0.25, {"bias": 2})
    # 4 k / 99 passes 1 at k = 25, and the on-delay adds two samples.
    assert scores["A", "drift"].delay_s == 270
    assert scores["A", "drift"].size_error == pytest.approx(0.25)
    assert scores["A", "spike"].detected == 0
    other = scores["B", "bias"]
    assert (other.blamed, other.listed, other.definite_but_wrong, other.size_error) == ({"A": 2}, 0, 2, None)


def test_an_alarm_that_stands_anyway_earns_no_credit(evaluate):
    result = evaluate(np.full((1000, 2), 5.0), sizes={"A": 2}, kinds=["bias"])
    assert [(score.tag, score.detected) for score in result.scores] == [("A", 0)]
    assert (result.quiet.alarms, result.quiet.in_alarm) == (1, 998)
    assert "give a --size: B" in result.notes[0]


def test_false_alarms_are_counted_across_stretches(evaluate, monkeypatch):
    monkeypatch.setattr(running, "_STRETCHES", (300, 32))
    values = np.zeros((900, 2))
    values[100:110] = values[700:720] = 3
    quiet = evaluate(values, kinds=["frozen"], trials=1).quiet
    # Each alarm starts 2 samples late and ends 5 late.
    assert (quiet.samples, quiet.alarms, quiet.in_alarm, quiet.blamed) == (900, 2, 13 + 23, {"A": 2})


def test_a_very_long_record_is_sampled_and_says_so(evaluate, monkeypatch):
    monkeypatch.setattr(running, "_STRETCHES", (400, 32))
    result = evaluate(np.zeros((50_000, 2)), kinds=["frozen"], trials=1)
    assert any("12,800 of 50,000" in note for note in result.notes)


def test_faults_avoid_gaps_and_dead_tags(evaluate):
    values = np.zeros((2000, 2))
    values[:1200, 0] = values[:, 1] = np.nan
    result = evaluate(values, sizes={"A": 2}, kinds=["bias"])
    assert [(score.tag, score.detected) for score in result.scores] == [("A", 4)]
    assert "want of good samples: B" in result.notes[0]


def test_faults_avoid_the_time_that_a_section_is_suspended(evaluate):
    values = np.zeros((2000, 3))
    values[1200:, 2] = 1
    result = evaluate(values, (Condition("pump", equals=0),), sizes={"A": 2}, kinds=["bias"])
    assert [(score.tag, score.detected) for score in result.scores] == [("A", 4)]
    assert result.quiet.watched == 800


@pytest.mark.parametrize(("values", "why"), [(np.zeros((199, 2)), "too few"), (np.full((900, 2), np.nan), "fuller")])
def test_a_record_with_no_room_for_a_fault_is_refused(evaluate, values, why):
    with pytest.raises(InputError, match=why):
        evaluate(values)


def test_a_slow_method_is_tried_less_and_the_notes_say_so(evaluate, monkeypatch):
    monkeypatch.setitem(METHODS, "limit", stub_method(BlamesA, slow=True))
    result = evaluate(np.zeros((30_000, 2)), sizes={"A": 2, "B": 2}, kinds=["bias"])
    assert (result.quiet.samples, [score.trials for score in result.scores]) == (6000, [1, 1])
    assert any("Only 6,000 of 30,000" in note for note in result.notes)
