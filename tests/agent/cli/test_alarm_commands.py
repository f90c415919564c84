"""`acknowledge`, `shelve` and `unshelve`, to an agent that runs over real Modbus sockets, or has stopped."""

import asyncio
from unittest import mock

import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli import alarm_command
from agent.cli.main import cli
from agent.runtime.store import journal_file
from agent.runtime.store.journal_file import read_journal
from agent.runtime.store.saving import StateSaver
from tests.agent.methods.stub import stub_method
from tests.agent.runtime.test_agent import METHODS, LimitDiagnoser, site  # noqa: F401


@pytest.fixture
async def plant(site, monkeypatch):  # noqa: F811
    """Each of two sections has an alarm on its second tag."""
    monkeypatch.setitem(METHODS, "limit", stub_method(LimitDiagnoser, suspects=lambda model: model.suspects))
    monkeypatch.setattr(alarm_command, "load_config", lambda _: site.agent.assembly.config)
    monkeypatch.setattr(alarm_command, "ANSWER_S", 30)
    for name in "ab":
        await (await site.add_plc(name)).publish(np.array([0, 20.0]))
    await site.start()
    await site.tick()
    return site


async def plantwatch(plant, command, *arguments):
    done = asyncio.create_task(asyncio.to_thread(CliRunner().invoke, cli, [command, __file__, *arguments]))
    while not (await asyncio.wait([done], timeout=0.05))[0]:
        if not plant.task.done():
            await plant.tick()
    return done.result()


def told(plant):
    return [(row["section"], row["event"], row["by"]) for row in read_journal(plant.folder) if row["by"] != "agent"]


@pytest.mark.parametrize("name", ["a", "a2", "its id"])
async def test_an_alarm_is_acknowledged_by_its_section_tag_or_id(plant, name):
    (alarm,) = plant.alarms()
    result = await plantwatch(plant, "acknowledge", name.replace("its id", alarm.id), "--by", "Ann Ö")
    assert (result.exit_code, "a2 reads 20 high" in result.output, alarm.id in result.output) == (0, True, True)
    assert told(plant) == [("a", "acknowledge", "Ann Ö")]
    assert "a has no alarm to acknowledge" in (await plantwatch(plant, "acknowledge", "a")).output


async def test_shelving_lasts_as_long_as_was_asked_or_until_it_is_ended(plant):
    await plantwatch(plant, "shelve", "a", "--for", "2h")
    await plantwatch(plant, "shelve", "b2")
    (first,), (second,) = plant.alarms("a"), plant.alarms("b")
    assert (first.shelved_until, second.shelved_until) == pytest.approx((2 * 3600, 8 * 3600), abs=plant.clock.wall())
    await plantwatch(plant, "unshelve", "a")
    assert [plant.alarms(name)[0].state for name in "ab"] == ["unacknowledged", "shelved"]


async def test_a_stopped_agent_applies_each_command_once_and_in_order_though_it_is_killed_first(plant, monkeypatch):
    monkeypatch.setattr(alarm_command, "ANSWER_S", 0)
    await plant.stop()
    for command in ("shelve", "unshelve", "acknowledge"):
        assert "as soon as it can" in (await plantwatch(plant, command, "a", "--by", "ann")).output
    with mock.patch.object(StateSaver, "save"):
        await plant.start()
        await plant.stop()
    assert told(plant) == []
    for _ in range(2):
        await plant.start()
        await plant.tick()
        await plant.stop()
    assert told(plant) == [("a", command, "ann") for command in ("shelve", "unshelve", "acknowledge")]


async def test_a_command_that_cannot_be_read_is_answered_and_holds_up_no_other(plant):
    with journal_file.transaction(plant.folder) as database:
        database.executemany("INSERT INTO inbox VALUES (?, ?, ?)", [("1", "explode", "{}"), ("2", "shelve", "[")])
    await plantwatch(plant, "acknowledge", "a", "--by", "ann")
    await plant.stop()
    assert [row["event"] for row in read_journal(plant.folder, "")] == ["ignored"] * 2
    assert told(plant) == [("a", "acknowledge", "ann")]


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (("acknowledge", "a22"), "Did you mean 'a2'"),
        (("acknowledge", "a2", "--section", "b"), "no section or tag"),
        (("acknowledge", "a", "--by", "two\nlines"), "printable"),
        (("acknowledge", "a", "--state-dir", "nowhere"), "no alarm journal"),
        (("shelve", "a", "--for", "8d"), "1m to 7d"),
        (("shelve", "a", "--for", "5"), "a number and a unit"),
    ],
)
async def test_refusals(plant, arguments, cure):
    result = await plantwatch(plant, *arguments)
    assert (result.exit_code, cure in result.output, told(plant)) == (2, True, []), result.output
