"""Restarts on the simulated exchanger, with the default method."""

import asyncio
import contextlib
import itertools
import json
import os
import signal
import sqlite3
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from structlog.testing import capture_logs

from agent.config.schema import Section
from agent.diagnosis.interface import State
from agent.diagnosis.per_section import BRIDGED_GAP
from agent.errors import InputError
from agent.monitor.commands import Acknowledge, Shelve
from agent.monitor.events import AlarmState, Moment
from agent.monitor.filters import HEALTH_EVERY
from agent.monitor.site import Monitor
from agent.runtime.clock import Clock
from agent.runtime.store import journal, records, saving
from agent.runtime.store.journal_file import FILE_NAME, read_journal
from plants.exchanger.plant import Exchanger
from tests.agent.runtime.store.saved_run import SavedRun

ONSET = 150


class Run(SavedRun):
    def __init__(self, section, folder, at=0, copies=1):
        super().__init__([replace(section, name=f"s{index}") for index in range(copies)], folder, at)

    async def play(self, rows, until, write=lambda _: None):
        """What is written to the `fault` tag at each sample; NaN is no write."""
        written = []
        while self.at < until:
            written.append((await self.step(rows[self.at]))["fault"])
            write(written[-1])
        return written


@pytest.fixture
def section(exchanger_model):
    return Section("s", exchanger_model.period_s, "kalman", Path(), exchanger_model)


@pytest.fixture(scope="module")
def healthy():
    return np.array(list(itertools.islice(Exchanger().simulate(seed=1, moves=True), 900)))


def biased(rows, column=0):
    rows = rows.copy()
    rows[ONSET:, column] += 20 * np.diff(rows[:ONSET, column]).std()
    return rows


def events(folder):
    return [row["event"] for row in read_journal(folder, None, None)]


def as_saved(group):
    return json.dumps(group.save_alarms(0) | group.save_filters(0))


async def test_a_section_is_carried_over_exactly(section, healthy, tmp_path):
    rows, first, second = biased(healthy), Run(section, tmp_path), Run(section, tmp_path)
    stop = 13 * HEALTH_EVERY  # a restart begins the looks at health afresh
    for at in range(stop):
        first.group.step(rows[at], Moment(at, at))
    saved = json.loads(as_saved(first.group))
    second.group.restore_alarms(0, saved, Moment(stop, stop))
    second.group.restore_filters(0, saved)
    for at, run in itertools.product(range(stop, stop + 20), (first, second)):
        run.group.step(rows[at], Moment(at, at))
    assert first.alarms
    assert as_saved(first.group) == as_saved(second.group)


@pytest.mark.parametrize("stop", [1, 300])
@pytest.mark.parametrize("column", range(4))
async def test_a_new_flag_is_held_through_a_stop(section, healthy, tmp_path, column, stop):
    rows, first = biased(healthy, column), Run(section, tmp_path)
    with first:
        while await first.play(rows, first.at + 1) != [1]:
            pass
    second = Run(section, tmp_path, first.at + stop)
    with second:
        assert 0 not in await second.play(rows, second.at + 1)
        if stop > BRIDGED_GAP:
            assert second.group.snapshot.shown.state[0] == State.STARTING
        assert set(await second.play(rows, second.at + 200)) == {1}
    assert events(tmp_path).count("raise") == 1


@pytest.mark.parametrize("stop", [2, 25, 400])
async def test_missed_samples_are_no_fault(section, healthy, tmp_path, stop):
    first, second = Run(section, tmp_path), Run(section, tmp_path, 300 + stop)
    with first:
        await first.play(healthy, 300)
    with second:
        written = await second.play(healthy, second.at + 150)
    assert 1 not in written
    assert written[-1] == 0


def killed_at_statement(cut, section, rows, folder):
    """Whether a child, sent SIGKILL just before its `cut`-th SQL statement other than a query, had raised the flag."""
    flag = folder.with_suffix(".flag")
    if child := os.fork():
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        return flag.exists()
    try:
        count, connect = itertools.count(), sqlite3.connect

        def die():
            os.kill(os.getpid(), signal.SIGKILL)

        def traced(*arguments, **options):
            database = connect(*arguments, **options)
            database.set_trace_callback(lambda sql: not sql.startswith("SELECT") and next(count) == cut and die())
            return database

        sqlite3.connect, saving.COMMIT_WAIT_S = traced, 60
        run = Run(section, folder)
        run.__enter__()
        asyncio.run(run.play(rows, ONSET + 10, lambda value: value == 1 and flag.touch()))
        die()
    finally:
        os._exit(1)


def test_a_kill_at_every_step_of_a_save_lowers_no_flag_and_doubles_no_entry(section, healthy, tmp_path):
    rows = biased(healthy)
    for cut in range(60):
        folder = tmp_path / str(cut)
        raised = killed_at_statement(cut, section, rows, folder)
        run = Run(section, folder, ONSET + 10)
        with run:
            assert bool(run.alarms) == (events(folder) == ["raise"])
            if raised:
                assert set(asyncio.run(run.play(rows, ONSET + 120))) == {1}
                break
    assert raised
    assert events(folder).count("raise") == 1


@pytest.mark.parametrize("reboot", [False, True])
@pytest.mark.parametrize("wall_step", [-1e8, 1e8])
async def test_a_shelf_ends_on_time_whatever_the_wall_says(section, healthy, tmp_path, monkeypatch, reboot, wall_step):
    rows, first = biased(healthy), Run(section, tmp_path)
    with first:
        await first.play(rows, 200)
        await first.submit(Shelve("s0", "ann", duration_s=50 * section.period_s))
    if reboot:
        monkeypatch.setattr(records, "boot_id", lambda: "another")
    second, ends = Run(section, tmp_path, 220), 270 if reboot else 250
    second.epoch = wall_step
    with second:
        await second.play(rows, ends)
        assert second.alarms[0].state == AlarmState.SHELVED
        await second.play(rows, ends + 1)
        assert second.alarms[0].state == AlarmState.UNACKNOWLEDGED


@pytest.mark.parametrize("harm", ["none", "record", "file", "model"])
async def test_unusable_state_is_set_aside_and_an_acknowledgement_otherwise_kept(section, healthy, tmp_path, harm):
    first = Run(section, tmp_path)
    with first:
        await first.play(biased(healthy), 200)
        await first.submit(Acknowledge("s0", "ann"))
    if harm == "record":
        with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as database, database:
            database.execute("UPDATE states SET state = substr(state, 1, 100)")
    elif harm == "file":
        (tmp_path / FILE_NAME).write_bytes(b"junk" * 2000)
    second = Run(replace(section, period_s=7.0) if harm == "model" else section, tmp_path, 200)
    with capture_logs() as logs, second:
        states = [alarm.state for alarm in second.alarms]
    assert states == [AlarmState.ACKNOWLEDGED] * (harm in ("none", "model"))
    logged = {"none": [], "model": ["saved filters not used"]}.get(harm, ["saved state set aside"])
    assert [each["event"] for each in logs] == logged
    assert ("reset" in events(tmp_path)) == (harm == "record")


@pytest.mark.parametrize("trouble", ["unwritable", "full"])
async def test_a_failing_disk_costs_one_log_line_and_no_entry(section, healthy, tmp_path, monkeypatch, trouble):
    folder, connect = tmp_path / "state", journal._connect

    def full(path):
        database = connect(path)
        database.execute("PRAGMA max_page_count = 1")
        return database

    if trouble == "full":
        monkeypatch.setattr(journal, "_connect", full)
    else:
        folder.touch()
    run = Run(section, folder)
    with capture_logs() as logs, run:
        assert (await run.play(biased(healthy), 200))[-1] == 1
        assert run.saver.journal.failing
        monkeypatch.setattr(journal, "_connect", connect)
        if trouble == "unwritable":
            folder.unlink()
        for _ in range(2):  # one may have been under way
            await asyncio.wrap_future(run.saver.journal.poll())
    assert [each["event"] for each in logs] == ["state not saved", "state is saved again"]
    assert events(folder).count("raise") == 1


def test_a_second_agent_is_refused(section, tmp_path):
    with Run(section, tmp_path), pytest.raises(InputError, match="Another plantwatch"):
        Run(section, tmp_path).__enter__()


async def test_routine_saves_are_rare_and_spread(section, healthy, tmp_path):
    run, saved = Run(section, tmp_path, copies=12), []
    save = run.group.save_filters
    run.group.save_filters = lambda row: saved.append(run.at) or save(row)
    due = round(saving.QUIET_EVERY_S / section.period_s)
    with run:
        await run.play(healthy, due + 10)
        assert saved == [due] * 5 + [due + 1] * 5 + [due + 2] * 2


@pytest.mark.parametrize(("patience_s", "saved"), [(60, 5), (0, 2)])
def test_a_stop_saves_those_in_alarm_first_for_as_long_as_it_may(
    section, healthy, tmp_path, monkeypatch, patience_s, saved
):
    monkeypatch.setattr(saving, "_SAVED_AT_ONCE", 2)
    monkeypatch.setattr(saving, "LAST_SAVES_S", patience_s)
    monitor, rows = Monitor.of([replace(section, name=f"s{n}") for n in range(5)], {}), biased(healthy)[:200]
    saver = saving.StateSaver(monitor, tmp_path, Clock())
    monitor.groups[0].run(np.stack([*[healthy[:200]] * 4, rows], axis=1), np.zeros((200, 5)))
    with capture_logs() as logs:
        saver.save_last(monitor.take_changes(), monitor.groups)
    saver.journal.close()
    whole = [name for name, tables in saver.journal.records().items() if journal.WHOLE in tables]
    assert (len(whole), "s4" in whole) == (saved, True)
    assert [each["sections"] for each in logs] == [5 - saved] * (saved < 5)
