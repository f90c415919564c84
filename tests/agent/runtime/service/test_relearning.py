"""A running agent's history, its stories, and a model swapped under it. The plant is the mixer, in memory."""

import asyncio
import contextlib
import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.config.loader import load_config
from agent.config.model_file import model_text
from agent.diagnosis.interface import State
from agent.runtime.agent import Agent
from agent.runtime.inputs.swaps import Swaps
from agent.runtime.service.relearning import Relearner
from agent.runtime.service.reload import Reloader
from agent.runtime.service.systemd import Systemd
from agent.runtime.store.history.recorder import HistoryRecorder
from agent.runtime.store.history.store import HistoryStore
from agent.runtime.store.journal_file import read_journal
from agent.runtime.web.status import Status
from agent.runtime.web.stories import Stories
from agent.runtime.web.trends import Trends
from agent.simulation.clock import SteppedClock
from benchmarks.endurance import mixer
from tests.peers.memory_plc import MemoryPlc

BUTTON, YEAR_S = 50, 365 * 86_400
REGISTER = {"endpoint": "plc", "table": "holding", "type": "int16"}
CONFIG = {
    "version": 1,
    "endpoints": {"plc": {"url": "modbus+tcp://127.0.0.1:1"}},
    "tags": {tag: {**REGISTER, "address": at} for at, tag in enumerate(mixer.TAGS)},
    "sections": {
        "mixer": {
            "model": "mixer.json",
            "commands": {"relearn": {**REGISTER, "address": BUTTON}},
        }
    },
}


class Site:
    def __init__(self, folder):
        self.path, self.sample, self.clock = folder / "plantwatch.yaml", 2000, SteppedClock(1.7e9)
        self.path.write_text(json.dumps(CONFIG), encoding="utf-8")
        (folder / "mixer.json").write_text(model_text(mixer.model("kalman")), encoding="utf-8")
        self.plc = MemoryPlc("plc", lambda *_: None)
        self.config = replace(load_config(self.path), endpoints={"plc": self.plc.endpoint})
        self.agent = Agent(self.config, self.clock)

    async def play(self, samples, bias=0.0):
        """The states shown. The bias is on C."""
        states = set()
        for _ in range(samples):
            self.sample += 1
            self.plc.cells |= dict(enumerate(mixer.reading(self.sample) + bias * np.eye(6)[2]))
            await self.clock.advance_to(self.clock.now() + mixer.PERIOD_S)
            await self.agent.settled()
            states.add(self.agent.feed.snapshot.place("mixer")[0].shown.state[0])
        return states

    async def plantwatch(self, command, *arguments):
        await asyncio.to_thread(self.recorder.flush().result, 30)
        result = CliRunner().invoke(cli, [command, str(self.path), *map(str, arguments)])
        assert result.exit_code == 0, result.output
        return result.stdout

    async def press(self, bias):
        for level in (0, 1, 0):
            self.plc.cells[BUTTON] = level
            await self.play(1, bias)

    async def remark(self, event, count=1):
        async with asyncio.timeout(120):
            while len(rows := [row for row in read_journal(self.config.state_dir) if row["event"] == event]) < count:
                await self.play(0)
                await asyncio.sleep(0.05)
        return rows[-1]


@pytest.fixture
async def site(tmp_path):
    site = Site(tmp_path)
    site.recorder = HistoryRecorder(site.agent.feed, HistoryStore(site.config.state_dir, site.config.history_budget))
    with contextlib.closing(site.agent), contextlib.closing(site.recorder):
        Reloader(site.agent, lambda: site.config, Systemd({}))
        Relearner(site.agent, site.recorder)
        running = asyncio.gather(site.agent.run(), Swaps(site.path).listen(site.agent.submit))
        await asyncio.sleep(0)
        await site.play(150)
        yield site
        running.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await running


async def test_the_history_replays_to_the_same_alarm_and_gives_the_worklist(site, tmp_path):
    await site.play(100, bias=3)
    await site.plantwatch("history", "--out", tmp_path / "kept.csv")
    await site.plantwatch("replay", tmp_path / "kept.csv", "--out", tmp_path / "verdicts")
    rows = list(csv.DictReader((tmp_path / "verdicts/kept.csv").read_text(encoding="utf-8").splitlines()))
    first = next(row for row in rows if row["state"] == "fault")
    (alarm,) = site.agent.feed.snapshot.alarms_of("mixer")
    assert (np.datetime64(first["time"][:-1]).astype(int), first["flags"]) == (alarm.raised, "C")
    tags = json.loads(await site.plantwatch("health", "--json"))["sections"]["mixer"]["tags"]
    assert next(iter(tags)) == "C"
    assert tags["C"]["offset"] == pytest.approx(3, abs=0.1)


async def test_a_cleared_alarm_still_has_its_story(site):
    await site.play(40, bias=3)
    await site.play(60)
    await asyncio.to_thread(site.recorder.flush().result, 30)
    stories = Stories(site.config.state_dir, site.recorder)
    status = Status(site.agent.feed, stories, Trends(site.agent.feed))
    (alarm,) = status.section("mixer")["past_alarms"]
    story = status.story("mixer", alarm["raised"], alarm["opened_as"])
    suspect, at = story["tags"][0], story["times"].index(alarm["raised"]) + 30
    assert (suspect["name"], suspect["part"]) == ("C", "suspect")
    assert suspect["measured"][at] - suspect["expected"][at] == pytest.approx(3, abs=0.3)
    assert "witness" in {tag["part"] for tag in story["tags"]}


async def test_the_hmi_accepts_a_new_normal_without_a_gap_and_undo_takes_it_back(site):
    await site.press(0)
    assert "no alarm stands" in (await site.remark("relearn"))["message"]
    await site.play(600, bias=3)
    await site.press(3)
    assert (await site.remark("model"))["message"] == "The swapped model is in force."
    assert await site.play(20, bias=3) <= {State.OK, State.FAULT}
    assert await site.play(100, bias=3) == {State.OK}
    assert (await site.remark("relearn"))["by"] == "hmi"

    await site.plantwatch("relearn", "--undo")
    await site.remark("model", 2)
    assert State.STARTING not in await site.play(20, bias=3)
    assert await site.play(20, bias=3) == {State.FAULT}


async def test_a_refusal_by_the_relearning_process_reaches_the_agents_outputs(site):
    heard = []
    site.agent.feed.follow(heard.append)
    await site.play(30, bias=3)
    await site.press(3)
    row = await site.remark("relearn")
    assert (row["by"], row["message"][:15]) == ("hmi", "Not relearned: ")
    assert "200" in row["message"]  # the samples that it needs
    async with asyncio.timeout(20):
        while row["sequence"] not in [event.sequence for event in heard]:
            await site.play(1, bias=3)


@pytest.mark.parametrize("steps_s", [[-305], [YEAR_S, -YEAR_S], [-YEAR_S, YEAR_S]], ids=["back", "ahead", "behind"])
async def test_a_sound_plant_stays_sound_in_the_history_whatever_the_clock_did(site, tmp_path, steps_s):
    for step_s in steps_s:
        site.clock._epoch += step_s
        await site.play(60)
    await site.play(100)
    await site.plantwatch("history", "--out", tmp_path / "kept.csv")
    rows = list(csv.DictReader((tmp_path / "kept.csv").read_text(encoding="utf-8").splitlines()))
    taken = [mixer.reading(sample)[0] for sample in range(2001, site.sample + 1)]
    assert [float(row["A"]) for row in rows if row["A"] != "NaN"][1:] == pytest.approx(taken, rel=1e-6)
    assert "No alarms" in await site.plantwatch("replay", tmp_path / "kept.csv")
    tags = json.loads(await site.plantwatch("health", "--json"))["sections"]["mixer"]["tags"]
    assert abs(tags["A"]["offset"]) < 3 * tags["A"]["error"]
