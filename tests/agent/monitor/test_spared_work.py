"""What a sound section or a standing alarm is spared, and that nobody can tell. Work is counted, not timed."""

from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from agent.config.schema import Section
from agent.diagnosis.interface import State
from agent.methods.kalman import decisions
from agent.methods.kalman.faults import Faults
from agent.monitor import pipeline
from agent.monitor.commands import Acknowledge
from agent.monitor.events import Moment
from agent.monitor.lifecycle import Lifecycle
from agent.monitor.site import Monitor
from plants.exchanger.plant import Exchanger

ONSET, STANDS, REPAIR, END = 300, 500, 820, 900


@pytest.fixture(scope="module")
def sound():
    return np.array(list(islice(Exchanger().simulate(seed=1, moves=True), END)))


def biased(sound, column=2, size=2.0, onset=ONSET):
    rows = sound.copy()
    rows[onset:REPAIR, column] += size
    return rows


def site(model, count=1):
    monitor = Monitor.of([Section(f"s{n}", 10.0, "kalman", Path(), model) for n in range(count)], {})
    return monitor, monitor.groups[0]


def replayed(group, rows, first=0):
    block = np.repeat(rows[:, None], len(group.group.sections), axis=1)
    return group.run(block, np.broadcast_to(10.0 * (first + np.arange(len(rows)))[:, None], block.shape[:2]))[0]


def live(group, rows, first=0):
    count = len(group.group.sections)
    return [group.step(np.tile(row, (count, 1)), Moment(10.0 * at, 10.0 * at)) for at, row in enumerate(rows, first)]


def counting(monkeypatch, **methods):
    calls = Counter()
    for name, owner in methods.items():

        def counted(*arguments, name=name, own=getattr(owner, name), **options):  # noqa: B008
            calls[name] += 1
            return own(*arguments, **options)

        monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.parametrize("faulty", [False, True])
def test_one_look_in_eight_is_enough_for_a_sound_section_or_a_standing_fault(
    exchanger_model, sound, monkeypatch, faulty
):
    (_, group), rows = site(exchanger_model), biased(sound) if faulty else sound
    replayed(group, rows[:STANDS])
    calls = counting(monkeypatch, Looks=decisions, decide=Faults, step=Lifecycle)
    snapshots = live(group, rows[STANDS:REPAIR], STANDS)
    assert {each.shown.state[0] for each in snapshots} == {State.FAULT if faulty else State.OK}
    reviews = len(snapshots) // 64
    assert reviews <= calls["Looks"] <= 2 * reviews
    assert max(calls["decide"], calls["step"]) <= 2 * reviews * faulty


@pytest.mark.parametrize(("column", "size"), [(0, 3.0), (2, 0.8), (2, -10.0), (4, 0.02), (7, 2.0)])
@pytest.mark.parametrize("onset", [ONSET, ONSET + 21])
def test_a_sudden_fault_comes_and_goes_at_the_same_samples(exchanger_model, sound, monkeypatch, column, size, onset):
    def subjects():
        shown = replayed(site(exchanger_model)[1], biased(sound, column, size, onset))
        return {time: [each.subject for each in found[0]] for time, found in shown.diagnoses.items()}

    sparing = subjects()
    monkeypatch.setattr(decisions, "ladder_is_quiet", lambda *_: False)
    assert sparing == subjects()
    assert sparing[STANDS] == [exchanger_model.roles.tags[column]]


def test_an_alarm_that_is_left_alone_reads_as_one_that_is_followed(exchanger_model, sound, monkeypatch):
    def seen():
        (monitor, group), rows = site(exchanger_model), biased(sound)
        replayed(group, rows[:STANDS])
        snapshots = live(group, rows[STANDS : STANDS + 30], STANDS)
        assert monitor.submit(Acknowledge("s0", "ann"), Moment(10.0 * STANDS + 295, 10.0 * STANDS + 295))
        snapshots += live(group, rows[STANDS + 30 : STANDS + 40], STANDS + 30)
        return repr([[each.alarms for each in snapshots], group.save_alarms(0), monitor.take_changes().events])

    left_alone = seen()
    monkeypatch.setattr(Lifecycle, "steady", False)
    assert left_alone == seen()


def test_sections_take_turns_and_replay_takes_the_same(exchanger_model, sound, monkeypatch):
    monkeypatch.setattr(pipeline, "_SHARING_A_TURN", 1)
    rows, groups = biased(sound, size=0.5, onset=100)[:260], [site(exchanger_model, 8)[1] for _ in range(2)]
    snapshots, shown = live(groups[0], rows), replayed(groups[1], rows)
    assert (np.array([each.shown.state for each in snapshots]) == shown.state).all()
    assert (shown.state[-1] == State.FAULT).all()
    scores = np.array([each.shown.verdicts.score for each in snapshots])
    assert scores == pytest.approx(shown.verdicts.score, nan_ok=True)
    assert (np.diff(scores[-40:], axis=0) != 0).sum(axis=1).max() == 1
