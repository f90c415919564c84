"""Who is told what, and when. A sample is 10 s, and every tolerance is 8."""

import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from agent.commission.findings.episodes import episodes
from agent.config.priority import Priority
from agent.config.schema import Tag
from agent.diagnosis.interface import Certainty, Diagnosis, Kind
from agent.monitor.commands import Acknowledge, Shelve, Unshelve
from agent.monitor.priority import priority_of
from agent.runtime.notify.briefing import REPEAT_S
from agent.runtime.outputs.metrics import Exposition
from agent.runtime.store.journal_file import row_of
from tests.agent.runtime.notify.desk import PAGE, threads

GONE = 5  # samples, for an alarm to clear
OVER = 18  # and for its thread to


def test_one_tag_in_two_sections_is_one_thread_that_is_enough_for_a_work_order(open_desk, hook):
    desk = open_desk()
    desk.play(2, one_B=25)
    desk.play(5, B=25)
    assert b'plantwatch_incidents{priority="medium"} 1.0' in Exposition(desk.feed).text()
    desk.submit(Acknowledge("one", "ann"))
    desk.play(GONE, two_B=25)
    assert threads(hook.taken) == [["raised"]]
    desk.find("B", "corrected", as_found=24.0)
    raised, cleared = hook.taken
    assert (
        raised.items()
        >= {
            **{"version": 1, "event": "raised", "time": "2024-01-01T00:00:10Z", "onset": "2024-01-01T00:00:10Z"},
            **{"section": "one", "suspects": ["B"], "tag": "B", "description": "Header pressure", "asset": "40-1187"},
            **{"size": 25, "unit": "bar", "tolerance": 8, "certainty": "definite", "priority": "medium"},
            "link": f"{PAGE}/#section=one&raised=1704067210.000000&opened_as=B",
            "action": "Check B against a reference, and correct it. Then enter the finding.",
        }.items()
    )
    assert (cleared["alarm"], cleared["event"], cleared["outcome"]) == (raised["alarm"], "cleared", "corrected")
    assert cleared["summary"].startswith("B was corrected (as found +24 bar).")
    assert cleared["id"] != raised["id"]


def test_a_new_suspect_certainty_or_priority_is_a_change_and_a_new_size_is_not(open_desk, hook):
    desk = open_desk()
    for readings in ({"D": 12}, {"D": 13}, {"D": 17}, {"D": 21}, {"D": 40}, {"D": 25}, {"E": 25}):
        desk.play(GONE, **readings)
    desk.play(OVER)
    assert [(each["event"], each["tag"], each["certainty"], each["priority"]) for each in hook.taken] == [
        ("raised", "D", "probable", "low"),
        ("changed", "D", "probable", "medium"),
        ("changed", "D", "definite", "medium"),
        ("changed", "D", "definite", "high"),
        ("changed", "E", "definite", "medium"),
        ("cleared", "E", "definite", "medium"),
    ]
    assert len(threads(hook.taken)) == 1


def test_a_verdict_that_swings_is_repeated_once_a_day_at_most(open_desk, hook):
    desk = open_desk()
    for size in (17, 21) * 6 + (17,):
        desk.play(4, D=size)
    assert threads(hook.taken) == [["raised", "changed"]]
    desk.seconds += REPEAT_S
    desk.play(D=17)
    assert hook.taken[-1]["certainty"] == "probable"


def test_alarms_that_come_to_name_one_tag_merge_and_one_that_leaves_is_raised(open_desk, hook):
    desk = open_desk()
    desk.play(GONE, one_B=25, C=25)
    desk.play(GONE, B=25)
    first, _, merged = hook.taken
    assert (merged["event"], merged["tag"], merged["merged_into"]) == ("cleared", "C", first["alarm"])
    desk.play(GONE, A=25, two_B=25)
    assert [(each["event"], each["tag"]) for each in hook.taken[3:]] == [("raised", "A")]
    assert len(threads(hook.taken)) == 3


@pytest.mark.parametrize(("apart", "count"), [(3, 1), (40, 2)])
def test_upsets_that_begin_together_are_one(open_desk, hook, apart, count):
    desk = open_desk()
    desk.play(apart, A=-20)
    desk.play(GONE, A=-20, D=-20)
    desk.play(GONE, D=-20)
    desk.play(OVER)
    assert threads(hook.taken) == [["raised", "cleared"]] * count
    assert hook.taken[0]["suspects"] == []


@pytest.mark.parametrize("readings", [{"D": 25}, {"D": -20}])
@pytest.mark.parametrize(("lull", "count"), [(12, 1), (OVER, 2)])
def test_an_alarm_that_soon_returns_is_one_thread_and_one_incident(open_desk, hook, readings, lull, count):
    desk = open_desk()
    for samples in (lull, OVER):
        desk.play(2, **readings)
        desk.play(GONE)
        desk.restart()
        desk.play(samples - GONE)
    assert threads(hook.taken) == [["raised", "cleared"]] * count
    rows = [row_of(each) for each in desk.monitor.take_changes().events]
    assert [each.id for each in episodes(rows, [], lambda _: 10.0)] == [each["alarm"] for each in hook.taken[::2]]


def test_a_shelved_alarm_sends_nothing_whatever_it_does_until_the_shelf_ends(open_desk, hook):
    desk = open_desk()
    desk.play(D=12)
    desk.submit(Shelve("three", "ann"))
    for size in (40, 0, 40, 0):
        desk.play(GONE, D=size)
    assert b'plantwatch_shelved{section="three",tag="D"} 1.0' in Exposition(desk.feed).text()
    assert threads(hook.taken) == [["raised"]]
    desk.submit(Unshelve("three", "ann"))
    desk.play(OVER)
    assert threads(hook.taken) == [["raised", "cleared"]]


def test_a_destination_hears_of_its_sections_from_its_least_priority_to_the_end(open_desk, hook):
    desk = open_desk(sections=["three"], least_priority="high")
    desk.play(GONE, A=50, D=25)
    assert hook.taken == []
    for readings in ({"D": 50}, {"E": 12}):
        desk.play(GONE, **readings)
    desk.play(OVER)
    assert threads(hook.taken) == [["raised", "changed", "cleared"]]


def test_sections_that_are_blind_for_long_share_one_thread(open_desk, hook):
    desk = open_desk(blind_after="5m")
    for samples, reading in ((20, np.nan), (10, 0), (31, np.nan)):
        desk.play(samples, B=reading)
    assert hook.taken == []
    desk.restart()
    desk.play(50, B=np.nan)
    desk.play(GONE, two_B=np.nan)
    assert [(each["event"], each["sections"]) for each in hook.taken] == [("blind", ["one", "two"])]
    desk.play(GONE)
    assert threads(hook.taken) == [["blind", "watching"]]


def test_a_digest_comes_once_a_day_with_the_work_and_is_made_up_after_a_stop(open_desk, hook):
    due = time.localtime(1_704_067_200 + 7200)
    desk = open_desk(digest=f"{due.tm_hour}:{due.tm_min:02}")
    desk.play(GONE, B=25, D=np.nan)
    desk.find("A", "out-of-service")
    for hours, count in ((1, 0), (1, 1), (23, 1), (50, 2)):
        desk.seconds += hours * 3600
        desk.play(B=25, D=np.nan)
        assert len(hook.taken) == count
    digest = hook.taken[0]
    assert (digest["event"], digest["not_watched"]) == ("digest", ["three"])
    assert [(each["tag"], each["status"]) for each in digest["worklist"]] == [
        ("B", "in alarm"),
        ("A", "out of service"),
    ]
    assert [each["sections"] for each in digest["alarms"]] == [["one", "two"]]


@pytest.mark.parametrize(
    ("own", "priorities"),
    [("low", "low low medium medium"), ("medium", "low medium high high"), ("high", "medium high high high")],
)
def test_priority_follows_the_tag_and_the_error_in_tolerances(own, priorities):
    tag, bias = (
        Tag("T", tolerance=0.5, priority=Priority(own)),
        Diagnosis(("T",), (1,), Certainty.DEFINITE, Kind.BIAS, 0),
    )
    faults = [*(replace(bias, size=size) for size in (0.9, -1.0, 2.0)), replace(bias, kind=Kind.FROZEN)]
    assert [priority_of(each, tag) for each in faults] == priorities.split()
    assert priority_of(faults[2], replace(tag, tolerance=None)) == own


READINGS = st.dictionaries(st.sampled_from(["A", "one_B", "two_B", "C", "D"]), st.sampled_from([12, 40, -20]))
STEPS = st.one_of(
    st.tuples(st.integers(1, 6), READINGS),
    st.builds(Shelve, st.sampled_from(["one", "two"]), st.just("ann"), duration_s=st.just(100.0)),
    st.sampled_from(["restart", "A", "B"]),
)


@settings(derandomize=True, max_examples=20, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(STEPS, min_size=8, max_size=20))
def test_every_thread_is_raised_once_and_cleared_once(open_desk, hook, steps):
    desk = open_desk()
    hook.taken.clear()
    for step in [*steps, (15 + OVER, {})]:
        if isinstance(step, tuple):
            desk.play(step[0], **step[1])
        elif isinstance(step, Shelve):
            desk.submit(step)
        else:
            desk.restart() if step == "restart" else desk.find(step, "corrected")
    desk.notifier.close()
    for first, *between, last in threads(hook.taken):
        assert (first, set(between) - {"changed"}, last) == ("raised", set(), "cleared")
