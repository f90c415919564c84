import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.diagnosis.interface import Certainty, Diagnosis, Kind
from agent.monitor.events import AlarmState, Moment
from agent.monitor.lifecycle import Lifecycle, Subject


def play(history, period_s):
    """A letter a sample: suspects (`&` two, `U` upset, `a` A but only probably), `.` none, or `s` suspended.

    `k` acknowledges, `h` shelves for 100 s and `n` unshelves.
    """
    seen, found = [], []
    lifecycle = Lifecycle("cooler", period_s, lambda _: Subject(), seen.append)
    for count, letter in enumerate(history):
        at = Moment(count * period_s, count * period_s)
        if letter == "k":
            lifecycle.command("acknowledge", at, None, "ann")
        elif letter == "h":
            lifecycle.command("shelve", at, None, "ann", 100)
        elif letter == "n":
            lifecycle.command("unshelve", at, None, "ann")
        elif letter != "s":
            names = [() if name == "U" else (name,) for name in letter.upper().replace("&", "AB").strip(".")]
            certainty = Certainty.PROBABLE if letter == "a" else Certainty.DEFINITE
            found = [Diagnosis(name, (1.0,) * len(name), certainty, Kind.BIAS, 0) for name in names]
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
        ("Ahn", "raise shelve unshelve", ["unacknowledged"]),
        ("An", "raise", ["unacknowledged"]),
        ("akAA", "raise acknowledge certainty", ["acknowledged"]),
        ("aAaAaA", "raise certainty certainty", ["unacknowledged"]),
        ("aBB", "raise update", ["unacknowledged"]),
        ("AsAA", "raise suppress release", ["unacknowledged"]),
        ("A...BA", "raise clear raise merge update", ["unacknowledged"]),
    ],
)
def test_life_cycle(history, events, left):
    seen, alarms = play(history, 20)
    assert ([each.name for each in seen], [each.state for each in alarms]) == (events.split(), left)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from("..ABU&skh"), st.integers(1, 35)), max_size=25), st.sampled_from([0.5, 1, 7, 29])
)
def test_no_alarm_sounds_three_times_in_a_minute(runs, period_s):
    seen, _ = play("".join(letter * count for letter, count in runs), period_s)
    sounded = [
        each
        for each in seen
        if each.alarm.state == AlarmState.UNACKNOWLEDGED and each.name not in ("update", "certainty")
    ]
    for subject in ("A", "B", ""):
        times = [each.time for each in sounded if each.alarm.subject == subject]
        assert all(third - first > 60 for first, third in zip(times, times[2:], strict=False))


def test_an_upset_that_stands_asks_for_a_decision_every_week():
    seen, _ = play("Uk" + "U" * 7 + "k" + "U" * 6, 86_400)
    assert [each.name for each in seen] == ["raise", "acknowledge", "remind", "acknowledge", "remind"]
    assert seen[2].alarm.state == AlarmState.UNACKNOWLEDGED
    assert "It has lasted 7 days, and needs a decision" in seen[2].alarm.message
    assert [each.name for each in play("Ak" + "A" * 14, 86_400)[0]] == ["raise", "acknowledge"]


def test_an_alarm_keeps_its_id_through_a_change_of_suspect_and_gets_another_when_raised_again():
    seen, _ = play("ABkB...B", 20)
    assert [each.name for each in seen] == ["raise", "update", "acknowledge", "clear", "raise"]
    assert [each.alarm.id == seen[0].alarm.id for each in seen] == [True, True, True, True, False]


def test_no_sentence_is_made_until_it_is_asked_for(monkeypatch):
    made = []
    monkeypatch.setattr("agent.monitor.events.sentence", lambda *given: made.append(given) or "said")
    _, (alarm,) = play("AAAkAA", 20)
    assert (len(made), alarm.message, len(made)) == (0, "said", 1)


def test_a_clock_that_was_briefly_a_year_ahead_does_not_end_the_reminders():
    seen = []
    lifecycle = Lifecycle("cooler", 86_400, lambda _: Subject(), seen.append)
    for day in range(16):
        lifecycle.step(Moment(86_400 * day, 86_400 * (day + 365 * (day == 2))), [Diagnosis.upset(0)])
    assert [each.time / 86_400 for each in seen if each.name == "remind"] == [367, 7, 14]
