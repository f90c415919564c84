from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from agent.commission.evaluation import comparison
from agent.commission.evaluation.comparison import Comparison, compare
from agent.commission.evaluation.ranking import MethodTotals, placings, ranked
from agent.commission.evaluation.results import Evaluation, Outcome, Quiet, Score
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Roles
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.methods.table import METHODS
from agent.records import Record
from agent.reports import comparison_words as wording

ROLES = Roles(("A", "B", "C"), ("U",), ())
TAGS = {name: Tag(name) for name in ROLES.tags}
SECTION = Section("s", 10.0, "kalman", Path("s.json"), SectionModel(ROLES, 10.0))
FAIR = MethodTotals("fair", 1000, 0, 0, trials=40, detected=30, right=20, definite_but_wrong=0, delay_s=50.0)


def record(samples=1000):
    rng = np.random.default_rng(0)
    drive = rng.uniform(-1, 1, samples // 20).repeat(20)
    values = np.column_stack([np.outer(drive, [1, 2, -1]) + rng.normal(0, 0.02, (samples, 3)), drive])
    return Record(Path("r.csv"), (np.arange(samples) * 10_000).astype("datetime64[ms]"), ROLES.tags, values, 10.0)


def only(monkeypatch, **methods):
    monkeypatch.setattr(comparison, "METHODS", methods)


def test_naming_faults_outweighs_a_brief_false_alarm_but_not_a_long_one():
    order = [
        replace(FAIR, method="keen", false_alarms=1, in_alarm=5, right=31),
        replace(FAIR, method="quick", delay_s=10.0),
        FAIR,
        replace(FAIR, method="too sure", right=24, definite_but_wrong=6),
        replace(FAIR, method="deaf", right=5),
        replace(FAIR, method="endless alarm", false_alarms=1, in_alarm=900, right=40),
        replace(FAIR, method="blind", detected=0, right=0, delay_s=None),
    ]
    assert list(ranked(reversed(order))) == order


def test_the_method_in_use_wins_a_tie():
    assert ranked([FAIR, replace(FAIR, method="mine")], "mine")[0].method == "mine"


def compared(**right):
    """Each method names the first so many of 40 faults."""
    results = {}
    for method, count in right.items():
        outcomes = [Outcome(True, 10.0, (str(i) if i < count else "x",)) for i in range(40)]
        scores = tuple(Score.of(str(i), "bias", 1.0, [each]) for i, each in enumerate(outcomes))
        results[method] = Evaluation("s", method, 10.0, 1000.0, Quiet(1000, 1000, 0, 0, 0, {}), scores, ())
    ranking = ranked(map(MethodTotals.of, results.values()), "mine")
    return Comparison("s", "mine", 600, 400, ranking, {}, {}, results, placings(results))


@pytest.mark.parametrize(("right", "expected"), [(19, "Keep mine"), (21, "too close"), (30, "set `method: other`")])
def test_a_change_is_advised_only_for_a_clear_gain(right, expected):
    assert expected in wording.advice(compared(mine=20, other=right))


def test_twins_share_the_first_two_ranks_and_a_poor_third_is_surely_last():
    found = compared(mine=30, twin=30, poor=8).placings
    assert [each.ranks for each in found.values()] == [(1, 2), (1, 2), (3, 3)]
    assert [each.chance_first for each in found.values()] == pytest.approx([0.5, 0.5, 0], abs=0.05)


def test_the_design_never_sees_the_part_that_is_tried(monkeypatch):
    only(monkeypatch, kalman=METHODS["kalman"])
    shifted = record()
    shifted.values[600:, 0] += 1
    found = compare(SECTION, TAGS, shifted, kinds=["bias"], trials=1)
    assert (found.design_samples, found.trial_samples) == (600, 400)
    assert found.ranking[0].in_alarm > 300
    assert "false alarms" in wording.advice(found)


def test_one_slow_method_shortens_the_trials_of_all(monkeypatch):
    only(monkeypatch, kalman=METHODS["kalman"], pca=replace(METHODS["pca"], slow=True))
    found = compare(SECTION, TAGS, record(), kinds=["bias"])
    assert [each.trials for each in found.ranking] == [len(TAGS)] * 2


def test_a_short_record_is_refused():
    with pytest.raises(InputError, match=r"r\.csv: 480 samples .* Give 500 or more"):
        compare(SECTION, TAGS, record(480))


def test_a_record_that_suits_no_method_is_refused_with_a_reason():
    empty = record()
    empty.values[:600] = np.nan
    with pytest.raises(InputError, match=r"no method can be designed .* For kalman: \w"):
        compare(SECTION, TAGS, empty)
