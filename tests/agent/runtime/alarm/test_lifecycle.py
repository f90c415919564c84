import functools
import sqlite3
import time
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Certainty, Finding, Kind, Roles
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.runtime.alarm.lifecycle import AlarmState, Lifecycle, Moment
from agent.runtime.alarm.sentences import sentence
from agent.runtime.save.journal import FILE_NAME, Journal, read_journal

SECTION = Section("cooler", 1.0, "kalman", Path(), SectionModel(Roles(("A", "B"), ("C",), ("C",)), 1.0))
DESCRIBE = functools.partial(sentence, SECTION, {"C": Tag("C", unit="kg/s")})


def play(history, period_s):
    """A letter a sample: suspects (`&` two, `U` upset), `.` none, `s` suspended, `k` acknowledge, `h` shelve 100 s."""
    seen, found = [], []
    lifecycle = Lifecycle("cooler", period_s, DESCRIBE, seen.append)
    for count, letter in enumerate(history):
        at = Moment(count * period_s, count * period_s)
        if letter == "k":
            lifecycle.acknowledge(at, None, "ann")
        elif letter == "h":
            lifecycle.shelve(at, 100, "ann")
        elif letter != "s":
            names = [() if name == "U" else (name,) for name in letter.replace("&", "AB").strip(".")]
            found = [Finding(name, (1.0,) * len(name), Certainty.DEFINITE, Kind.BIAS, 0) for name in names]
        lifecycle.step(at, found, suspended=letter == "s")
        subjects = [alarm.subject for alarm in lifecycle.alarms]
        assert len(set(subjects)) == len(subjects)
        assert {"".join(each.suspects) for each in found} <= {each.subject for each in lifecycle.alarms if each.active}
    return seen, lifecycle.alarms


@pytest.mark.parametrize(
    ("history", "events", "left"),
    [
        ("Ak...", "raise acknowledge clear", []),
        ("A...", "raise clear", ["returned"]),
        ("A...k", "raise clear acknowledge", []),
        ("A.A.A", "raise", ["unacknowledged"]),
        ("UkB", "raise acknowledge update", ["acknowledged"]),
        ("Ak.B", "raise acknowledge raise", ["acknowledged", "unacknowledged"]),
        ("AhAAAA", "raise shelve", ["shelved"]),
        ("AhAAAAA", "raise shelve unshelve", ["unacknowledged"]),
        ("Ah.....", "raise shelve clear unshelve", []),
        ("AsAA", "raise suppress release", ["unacknowledged"]),
        ("A...BA", "raise clear raise merge update", ["unacknowledged"]),
    ],
)
def test_life_cycle(history, events, left):
    seen, alarms = play(history, 20)
    assert ([each.event for each in seen], [each.state for each in alarms]) == (events.split(), left)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from("..ABU&skh"), st.integers(1, 35)), max_size=25), st.sampled_from([0.5, 1, 7, 29])
)
def test_no_alarm_sounds_three_times_in_a_minute(runs, period_s):
    seen, _ = play("".join(letter * count for letter, count in runs), period_s)
    sounded = [each for each in seen if each.alarm.state == AlarmState.UNACKNOWLEDGED and each.event != "update"]
    for subject in ("A", "B", ""):
        times = [each.time for each in sounded if each.alarm.subject == subject]
        assert all(third - first > 60 for first, third in zip(times, times[2:], strict=False))


def test_an_upset_that_stands_asks_for_a_decision_every_week():
    seen, _ = play("Uk" + "U" * 7 + "k" + "U" * 6, 86_400)
    assert [each.event for each in seen] == ["raise", "acknowledge", "remind", "acknowledge", "remind"]
    assert seen[2].alarm.state == AlarmState.UNACKNOWLEDGED
    assert "It has lasted 7 days, and needs a decision" in seen[2].alarm.message
    assert [each.event for each in play("Ak" + "A" * 14, 86_400)[0]] == ["raise", "acknowledge"]


def test_the_sentence():
    finding = Finding(("C",), (1.0,), Certainty.DEFINITE, Kind.BIAS, 0, 0.0302, 0.001, 0.1903)
    onset = time.mktime((2024, 1, 1, 14, 2, 0, 0, 0, -1))
    assert DESCRIBE(finding, onset, onset + 60) == (
        "C reads 0.03 kg/s high (definite, since 14:02). Its loop hides this; the true value is about 0.19 kg/s."
    )


@pytest.mark.parametrize(
    ("finding", "words"),
    [
        (Finding(("A",), (1.0,), Certainty.DEFINITE, Kind.GAIN, 0, 0.0, gain_percent=-9.96), "A reads 10% low ("),
        (Finding(("A",), (1.0,), Certainty.PROBABLE, Kind.BIAS, 0, one_witness=True), "or the process here."),
        (Finding.upset(0, ("B", "A")), "It shows on B, A. Check the process."),
    ],
)
def test_gain_errors_lone_witnesses_and_upsets_are_worded(finding, words):
    assert words in DESCRIBE(finding, 0, 0)


@pytest.mark.parametrize("kind", [kind for kind in Kind if kind != Kind.UPSET])
def test_every_kind_is_worded_without_a_size(kind):
    text = DESCRIBE(Finding(("A", "B"), (0.6, 0.4), Certainty.PROBABLE, kind, 0), 0, 0)
    assert text.endswith("It could also be B.")
    assert "nan" not in text
    assert "loop" not in text


def test_the_journal_is_bounded_stores_once_and_refuses_a_newer_file(tmp_path):
    seen, _ = play("A...k", 20)
    for _ in range(2):
        journal = Journal(tmp_path, most_rows=2)
        for transition in [*seen, seen[-1]]:
            journal.store([transition])
        journal.close()
        seen = seen[1:]
    assert [(row["event"], row["by"]) for row in read_journal(tmp_path, None, None)] == [
        ("clear", "agent"),
        ("acknowledge", "ann"),
    ]
    database = sqlite3.connect(tmp_path / FILE_NAME)
    database.execute("PRAGMA user_version = 2")
    database.close()
    with pytest.raises(InputError, match="newer"):
        Journal(tmp_path)
