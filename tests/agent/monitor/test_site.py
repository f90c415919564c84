"""The monitor in memory, with a plain method: above 10 is a fault, and above 20 a definite one. 1 is `starting`."""

import json
from collections import Counter
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.config.schema import Section
from agent.diagnosis.interface import Certainty, Roles, State
from agent.diagnosis.model import SectionModel
from agent.methods.table import METHODS
from agent.monitor.commands import Acknowledge, Shelve, Suspend, Unshelve
from agent.monitor.events import AlarmState, Moment
from agent.monitor.handover import Carried
from agent.monitor.lifecycle import TABLE
from agent.monitor.site import Monitor
from tests.agent.methods.stub import stub_method
from tests.agent.runtime.test_agent import LimitDesign, LimitDiagnoser

PERIOD_S = 10.0
NAMES = ("one", "two", "three")  # the last has a group of its own
READINGS = {".": (0, 0), "a": (15, 0), "A": (25, 0), "B": (0, 25), "U": (-20, 0), "_": (np.nan, np.nan), "s": (1, 1)}


class Doubting(LimitDiagnoser):
    def step(self, sample):
        verdicts = super().step(sample)
        verdicts.state[(sample.values == 1).all(axis=1) & ~sample.suspended] = State.STARTING
        for row, (found,) in verdicts.diagnoses.items():
            verdicts.diagnoses[row] = (replace(found, certainty=Certainty.PROBABLE) if found.size < 20 else found,)
        return verdicts


@pytest.fixture(autouse=True, scope="module")
def method():
    with mock.patch.dict(METHODS, limit=stub_method(Doubting), apart=stub_method(Doubting, slow=True)):
        yield


def new_monitor(names=NAMES):
    roles = Roles(("A", "B"))
    model = SectionModel(roles, PERIOD_S, designs=dict.fromkeys(("limit", "apart"), LimitDesign(roles)))
    plain = Section("", PERIOD_S, "limit", Path(), model, 1, 1, commands={"suspend": None}, shelve_s=120)
    return Monitor.of([replace(plain, name=name, method="apart" if name == "three" else "limit") for name in names], {})


def said(events):
    return [(e.time, e.section, e.name, e.by, e.message, e.alarm and (e.alarm.id, e.alarm.state)) for e in events]


class Site:
    """Stores what the changes name, as JSON, and keeps each command in an inbox until its ticket comes back."""

    def __init__(self):
        self.monitor, self.samples = new_monitor(), 0
        self.journal, self.saved, self.inbox, self.tickets = [], {}, [], Counter()

    @property
    def at(self):
        return Moment(self.samples * PERIOD_S, 1.7e9 + self.samples * PERIOD_S)

    def sample(self, letters):
        self.samples += 1
        for group in self.monitor.groups:
            values = [READINGS[letters[NAMES.index(each.name)]] for each in group.group.sections]
            group.step(np.array(values, dtype=float), self.at)

    def leave(self, command):
        self.inbox.append(command := replace(command, ticket=str(len(self.tickets) + len(self.inbox))))
        self.monitor.submit(command, self.at)

    def commit(self, also=()):
        changes = self.monitor.take_changes()
        self.journal += changes.events
        self.tickets.update(changes.tickets)
        self.inbox = [each for each in self.inbox if each.ticket not in changes.tickets]
        for name in {*changes.flagged, *also, *(each.section for each in changes.events)}:
            group, row = self.monitor.place(name)
            self.saved[name] = json.dumps(group.save_alarms(row))

    def restart(self):
        self.monitor = new_monitor()
        for name, saved in self.saved.items():
            group, row = self.monitor.place(name)
            group.restore_alarms(row, json.loads(saved), self.at)
        for command in self.inbox:
            self.monitor.submit(command, self.at)

    def reload(self):
        self.monitor.regroup(new_monitor(NAMES[::-1] if self.samples % 2 else NAMES).groups, Carried(NAMES), self.at)

    def play(self, history, interrupt=lambda: None):
        for step, interrupted in history:
            if isinstance(step, tuple):
                for _ in range(step[1] - 1):
                    self.sample(step[0])
                    self.commit()
                self.sample(step[0])
            else:
                self.leave(step)
            if interrupted:
                interrupt()
            self.commit()
        return self


SECTIONS, WHICH = st.sampled_from(NAMES), st.sampled_from([None, None, "A", "B"])
SAMPLES = st.tuples(st.text("".join(READINGS), min_size=3, max_size=3), st.integers(1, 8))
COMMANDS = st.one_of(
    *(st.builds(kind, SECTIONS, st.just("ann"), WHICH) for kind in (Acknowledge, Shelve, Unshelve)),
    st.builds(Suspend, SECTIONS, st.just("hmi"), st.booleans()),
)
HISTORIES = st.lists(st.tuples(st.booleans().flatmap(lambda b: SAMPLES if b else COMMANDS), st.booleans()), min_size=30)
seeded = settings(derandomize=True, max_examples=40, deadline=None)


def by_section(events):
    return said(sorted(events, key=lambda each: each.section))


@seeded
@given(HISTORIES, st.booleans())
def test_clean_restarts_and_reloads_change_no_event(history, reloading):
    site = Site()

    def restart():
        site.commit(also=NAMES)
        site.restart()

    site.play(history, site.reload if reloading else restart)
    assert by_section(site.journal) == by_section(Site().play(history).journal)


@seeded
@given(HISTORIES)
def test_a_kill_before_any_commit_loses_and_doubles_nothing(history):
    site = Site()
    site.play(history, site.restart)
    assert (site.inbox, set(site.tickets.values()) - {1}) == ([], set())
    assert len(site.tickets) == sum(not isinstance(step, tuple) for step, _ in history)
    told = {}
    for event in filter(lambda each: each.alarm, site.journal):
        alarm = event.alarm
        assert (alarm.id in told) != (event.name == "raise")
        if event.name != "raise":
            assert alarm.state in TABLE[told[alarm.id].state, event.name]
        told[alarm.id] = alarm
    for name in NAMES:
        standing = {each.id: (each.state, each.active) for each in site.monitor.snapshot().alarms_of(name)}
        assert standing == {key: (told[key].state, told[key].active) for key in standing}
        assert {key for key, each in told.items() if each.section == name and each.active} <= standing.keys()
        sight = [each.name for each in site.journal if each.section == name and not each.alarm]
        assert sight == (["blind", "watching"] * len(sight))[: len(sight)]


@seeded
@given(st.lists(SAMPLES, min_size=10), st.integers(1, 40))
def test_blocks_give_the_events_of_single_samples(runs, size):
    stepped, monitor = Site().play([(run, False) for run in runs]), new_monitor()
    values = np.array([[READINGS[letter] for letter in letters] for letters, count in runs for _ in range(count)])
    walls = 1.7e9 + PERIOD_S * (1 + np.arange(len(values)))[:, None] + np.zeros(3)
    for group, rows in zip(monitor.groups, (np.s_[:2], np.s_[2:]), strict=True):
        for first in range(0, len(values), size):
            group.run(values[first : first + size, rows], walls[first : first + size, rows])
    assert by_section(monitor.take_changes().events) == by_section(stepped.journal)


@pytest.mark.parametrize(
    ("letters", "events"),
    [
        ("..__..", []),
        ("_ssss..", []),
        ("_sss_", [(5, "blind")]),
        (".____", [(4, "blind")]),
        ("___.....", [(3, "blind"), (8, "watching")]),
        ("___..___.._...", [(3, "blind")]),
        ("aa___AA", [(2, "raise"), (5, "blind"), (6, "certainty")]),
    ],
)
def test_blindness_begins_at_the_third_gap_and_ends_after_half_a_minute_of_verdicts(letters, events):
    site = Site().play([((f"{letter}..", 1), False) for letter in letters])
    assert [((each.time - 1.7e9) / PERIOD_S, each.name) for each in site.journal] == events


def test_a_command_takes_one_alarm_by_its_id_and_says_whether_it_changed_anything():
    site = Site().play([((letters, count), False) for letters, count in (("A..", 2), ("...", 8), ("B..", 2))])
    first, second = site.monitor.snapshot().alarms_of("one")
    assert [site.monitor.submit(Acknowledge("one", "ann", second.id), site.at) for _ in range(2)] == [True, False]
    states = [each.state for each in site.monitor.snapshot().alarms_of("one")]
    assert states == [first.state, AlarmState.ACKNOWLEDGED]


def test_a_command_for_a_section_that_is_not_watched_is_answered_in_the_journal():
    monitor = new_monitor()
    assert not monitor.submit(Shelve("gone", "ann", ticket="7"), Moment(0, 0))
    changes = monitor.take_changes()
    assert (changes.tickets, [each.name for each in changes.events]) == (["7"], ["ignored"])


def test_a_snapshot_never_changes():
    site = Site().play([(("A_.", 3), False)])
    snapshot = site.monitor.snapshot()
    before = repr(list(snapshot.groups.values()))
    site.play([(("_BU", 30), True), (Acknowledge("one", "ann"), True)], site.reload)
    assert repr(list(snapshot.groups.values())) == before != repr(list(site.monitor.snapshot().groups.values()))
