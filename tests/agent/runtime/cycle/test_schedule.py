import pytest

from agent.runtime.cycle.schedule import Schedule


def test_lateness_does_not_accumulate():
    schedule = Schedule([0.1], origin=1000.0)
    for _ in range(10_000):
        assert schedule.take(schedule.next_moment() + 0.03) == {0.1: 0}
    assert schedule.next_moment() == pytest.approx(2000.0, abs=1e-9)


def test_missed_ticks_are_counted_and_not_served():
    schedule = Schedule([1.0], origin=0.0)
    schedule.take(0.0)
    assert schedule.take(5.5) == {1.0: 4}
    assert schedule.take(5.6) == {}
    assert schedule.next_moment() == 6.0


def test_periods_meet_on_their_common_ticks():
    schedule = Schedule([0.1, 0.3], origin=12345.678)
    due = [sorted(schedule.take(schedule.next_moment())) for _ in range(300)]
    assert due == [[0.1, 0.3], [0.1], [0.1]] * 100
