from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from agent.commission.evaluation import comparison
from agent.commission.evaluation.comparison import Comparison, MethodTotals, compare, ranked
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


def test_false_alarms_outrank_right_tags_which_outrank_delay_and_blindness_comes_last():
    order = [
        replace(FAIR, method="right", right=21, delay_s=500.0),
        replace(FAIR, method="quick", delay_s=10.0),
        FAIR,
        replace(FAIR, method="brief alarms", false_alarms=2, in_alarm=10, right=30),
        replace(FAIR, method="endless alarm", false_alarms=1, in_alarm=900, right=30),
        replace(FAIR, method="blind", detected=0, right=0, delay_s=None),
    ]
    assert list(ranked(reversed(order))) == order


def test_the_method_in_use_wins_a_tie():
    assert ranked([FAIR, replace(FAIR, method="mine")], "mine")[0].method == "mine"


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"right": 19}, "Keep fair"),
        ({"right": 22}, "too close behind"),
        ({"right": 23}, "set `method: other`"),
    ],
)
def test_a_change_is_advised_only_for_a_clear_gain(changes, expected):
    ranking = ranked([FAIR, replace(FAIR, method="other", **changes)])
    assert expected in wording.advice(Comparison("s", "fair", 600, 400, ranking, {}, {}, {}))


def test_a_win_on_false_alarms_alone_asks_for_a_longer_record():
    ranking = ranked([FAIR, replace(FAIR, method="mine", false_alarms=1, in_alarm=5, right=30)])
    assert "because mine raised false alarms" in wording.advice(Comparison("s", "mine", 600, 400, ranking, {}, {}, {}))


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
