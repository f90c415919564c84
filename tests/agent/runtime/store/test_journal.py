"""The journal's bounds, its migration, and following it."""

import asyncio
import contextlib
import shutil
import sqlite3

import numpy as np
import pytest

from agent.errors import InputError
from agent.monitor.commands import Acknowledge
from agent.monitor.events import Changes, Event
from agent.runtime.store import journal, journal_file
from agent.runtime.store.journal import WHOLE, Journal
from agent.runtime.store.journal_file import FILE_NAME, add_events, event_of, read_journal
from agent.runtime.store.packing import pack, unpack
from tests.agent.monitor.test_lifecycle import play
from tests.agent.runtime.test_agent import site  # noqa: F401


def stored(folder, events, records=None):
    kept = Journal(folder, float)
    kept.store(Changes(list(events)), records or {}).result(30)
    kept.close()
    return kept


def test_numpy_values_are_saved_as_plain_ones():
    assert unpack(pack({"model": "m", "state": [np.int64(3), np.True_, np.zeros(1)]}))["state"] == [3, True, [0.0]]


def test_a_state_that_cannot_be_packed_costs_no_other(tmp_path):
    kept = stored(tmp_path, [], {(WHOLE, "bad"): lambda: 1 / 0, (WHOLE, "good"): lambda: b"kept"})
    assert kept.records() == {"good": {WHOLE: b"kept"}}


def test_events_come_back_as_they_went_in_with_their_sequence(tmp_path):
    events, _ = play("aAkh...B", 20.0)
    back = list(stored(tmp_path, events).news)
    assert [each.sequence for each in back] == list(range(1, len(events) + 1))
    assert [repr(each.alarm.to_data()) for each in back] == [repr(each.alarm.to_data()) for each in events]


def test_the_journal_is_bounded_and_blindness_pushes_no_alarm_out(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "MOST_ROWS", 4)
    alarms, _ = play("A...kA...k", 20)
    stored(tmp_path, [*alarms, *[Event(0, "cooler", "blind"), Event(0, "cooler", "watching")] * 9])
    assert [row["event"] for row in read_journal(tmp_path)] == [*(each.name for each in alarms[-4:]), "watching"]


def test_a_newer_file_is_refused(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.execute(f"PRAGMA user_version = {journal_file.VERSION + 1}")
    with pytest.raises(InputError, match="newer"):
        Journal(tmp_path, float)


@pytest.mark.parametrize("history", ["ABkB...B", "&k&...", "A...BA", "A...A...k", "UkB"])
def test_migration_finds_which_entries_belong_to_one_alarm(tmp_path, history):
    events, _ = play(history, 20)
    rows = [{key: row[key] for key in journal_file.COLUMNS[:15]} for row in map(journal_file.row_of, events)]
    with journal_file.transaction(tmp_path) as database:
        journal_file.insert(database, rows)
    stored(tmp_path, [])
    assert [event_of(row).alarm.id for row in read_journal(tmp_path)] == [each.alarm.id for each in events]


async def test_an_output_follows_from_a_cursor_through_a_restart_and_hears_other_processes(site):  # noqa: F811
    await site.add_plc("a")
    add_events(site.folder, [Event(0, "a", name) for name in ("first", "second")])
    await site.start()
    heard = []
    site.agent.feed.follow(heard.append, after=1)
    add_events(site.folder, [Event(0, "a", "third")])
    async with asyncio.timeout(20):
        while len(heard) < 2:
            await site.tick()
    await site.stop()
    add_events(site.folder, [Event(0, "a", "fourth")])
    await site.start()
    site.agent.feed.follow(heard.append, after=heard[-1].sequence)
    assert [(each.sequence, each.name) for each in heard] == [(2, "second"), (3, "third"), (4, "fourth")]


@pytest.mark.parametrize("lost", ["the folder", FILE_NAME, f"{FILE_NAME}-wal"])
async def test_a_journal_that_is_deleted_under_the_agent_is_begun_again_and_says_so(site, lost):  # noqa: F811
    plc = await site.add_plc("a")
    await plc.publish(np.array([20.0, 0]))
    await site.start()
    await site.tick()
    shutil.rmtree(site.folder) if lost == "the folder" else (site.folder / lost).unlink()
    async with asyncio.timeout(20):
        while len(site.events) < 2:
            await site.tick()
    await site.agent.submit(Acknowledge("a", "ann"))
    assert [(each.sequence, each.name) for each in site.events] == [(1, "raise"), (2, "reset"), (3, "acknowledge")]
    assert [row["event"] for row in read_journal(site.folder)][-2:] == ["reset", "acknowledge"]
    with pytest.raises(InputError, match="Another plantwatch"):
        Journal(site.folder, float)


async def test_a_step_of_the_clock_is_counted_and_journalled(site):  # noqa: F811
    await site.add_plc("a")
    await site.start()
    await site.tick()
    site.clock._epoch -= 3 * 3600
    async with asyncio.timeout(20):
        while not site.events:
            await site.tick()
    assert [(each.name, each.message) for each in site.events] == [("clock", "The clock was set back by 3 hours.")]
    assert site.metric("clock_steps_total") == 1
