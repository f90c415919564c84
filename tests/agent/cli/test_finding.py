"""`finding` and `alarms`, with agents that run over real Modbus sockets, or have stopped."""

import asyncio
import csv
import json
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli import alarms, finding
from agent.cli.main import cli
from agent.commission.findings import entry
from agent.config.schema import Config
from agent.config.shards import Shard
from agent.runtime.agent import Agent
from agent.runtime.store import journal
from agent.runtime.store.findings_file import FILE_NAME, read_findings
from agent.runtime.store.journal_file import read_journal
from agent.runtime.store.saving import StateSaver
from agent.runtime.store.shard_note import note_shard
from agent.simulation.clock import SteppedClock
from tests.agent.methods.stub import stub_method
from tests.agent.runtime.test_agent import METHODS, LimitDiagnoser, served, site, until  # noqa: F401


@pytest.fixture
async def plant(site, monkeypatch):  # noqa: F811
    """Sections `a` and `c` share the tags `a1` and `a2`. Each section has an alarm on its second tag."""
    monkeypatch.setitem(METHODS, "limit", stub_method(LimitDiagnoser, suspects=lambda model: model.suspects))
    monkeypatch.setattr(entry, "ANSWER_S", 30)
    site.clock, site.plcs = SteppedClock(time.time() - 3600), {}
    for name in "ab":
        site.plcs[name] = await site.add_plc(name)
        await site.plcs[name].publish(np.array([0, 20.0]))
    site.sections["c"] = replace(site.sections["a"], name="c", write=type(site.sections["a"].write)())
    site.config = Config(Path("c.yaml"), None, site.folder, site.endpoints, site.tags, site.sections)
    for module in (finding, alarms):
        monkeypatch.setattr(module, "load_config", lambda _: site.config)
    await site.start()
    await site.tick()
    return site


async def plantwatch(plant, command, *arguments):
    done = asyncio.create_task(
        asyncio.to_thread(CliRunner().invoke, cli, [command, __file__, *map(str, arguments)], catch_exceptions=False)
    )
    while not (await asyncio.wait([done], timeout=0.02))[0]:
        if not plant.task.done():
            await plant.tick()
    return done.result()


def told(folder):
    return sorted((row["section"], row["event"]) for row in read_journal(folder) if row["finding"])


async def test_a_finding_reaches_every_section_of_its_tag_and_can_be_withdrawn(plant):
    result = await plantwatch(plant, "finding", "a2", "--outcome", "out-of-service", "--by", "ann", "--note", "WO 7")
    assert "c: a2 is out of service. Note: WO 7" in result.stderr
    assert told(plant.folder) == [("a", "close"), ("a", "finding"), ("c", "close"), ("c", "finding")]
    await plant.tick()
    assert await served(plant.plcs["a"], "a2.Fault") == [0]
    assert (plant.metric("out_of_service", section="c", tag="a2"), len(plant.alarms("b"))) == (1, 1)
    assert "still out of service" in (await plantwatch(plant, "finding", "A2", "--outcome", "replaced")).stderr

    key = result.stdout.strip()
    assert "a: Withdrawn: a2 is out of service." in (await plantwatch(plant, "finding", "--withdraw", key)).stderr
    await plant.tick()
    assert await served(plant.plcs["a"], "a2.Fault") == [1]
    assert "withdrawn already" in (await plantwatch(plant, "finding", "--withdraw", key)).stderr


async def test_a_stopped_agent_takes_a_finding_once_though_it_is_killed_first(plant, monkeypatch):
    monkeypatch.setattr(entry, "ANSWER_S", 0)
    await plant.stop()
    assert "as it starts" in (await plantwatch(plant, "finding", "b2", "--outcome", "corrected")).stderr
    undone = await plantwatch(plant, "finding", "a2", "--outcome", "corrected")
    await plantwatch(plant, "finding", "--withdraw", undone.stdout.strip())
    with mock.patch.object(StateSaver, "save"):
        await plant.start()
        await plant.stop()
    assert told(plant.folder) == []
    for _ in range(2):
        await plant.start()
        await plant.tick()
        await plant.stop()
    assert told(plant.folder) == [("b", "close"), ("b", "finding")]


@pytest.mark.parametrize("named", [None, 0, 1])
async def test_a_finding_finds_its_shard_whichever_folder_is_named(plant, monkeypatch, tmp_path, named):
    monkeypatch.setattr(entry, "ANSWER_S", 0)
    await plant.stop()
    shards = [Shard(index, 2) for index in range(2)]
    configs = [each.of(plant.config).in_folder(tmp_path / f"shard{each.index}") for each in shards]
    assert sorted(len(each.sections.keys() & {"a", "c"}) for each in configs) == [0, 2]  # they share a2
    for shard, config in zip(shards, configs, strict=True):
        Agent(config, plant.clock).close()
        note_shard(config.state_dir, shard)
    folder = [] if named is None else ["--state-dir", configs[named].state_dir]
    assert (await plantwatch(plant, "finding", "a2", "--outcome", "replaced", *folder)).exit_code == 0
    for config in configs * 2:
        Agent(config, plant.clock).close()
    assert sorted(each for config in configs for each in told(config.state_dir)) == [("a", "finding"), ("c", "finding")]


async def test_a_shard_that_cannot_be_reached_is_named(plant, tmp_path):
    (tmp_path / "file").touch()
    plant.config = replace(plant.config, state_dir=tmp_path / "file" / "state")
    owner = Shard(0, 2).owners(plant.config)["b"]
    note_shard(plant.folder, Shard(1 - owner, 2))
    result = await plantwatch(plant, "finding", "b2", "--outcome", "replaced", "--state-dir", plant.folder)
    assert (result.exit_code, f"b (shard {owner})" in result.output) == (2, True)


async def test_findings_outlast_the_journal_and_a_torn_line_hides_no_other(plant, monkeypatch):
    await plantwatch(plant, "finding", "b2", "--outcome", "corrected", "--as-found", "-0.5", "--note", "=1+1")
    with (plant.folder / FILE_NAME).open("a") as file:
        file.write('{"version": 1, "id": "ab')
    monkeypatch.setattr(journal, "MOST_ROWS", 1)
    monkeypatch.setattr(journal, "PRUNE_EVERY", 1)
    monkeypatch.setattr(entry, "ANSWER_S", 0)
    await plantwatch(plant, "finding", "a1", "--outcome", "replaced", "--at", "2024-03-01T10:00+01:00")
    await plant.tick()
    await until(lambda: len(read_journal(plant.folder)) == 1)
    result = await plantwatch(plant, "finding", "--list")
    rows = [(row["tag"], row["as_found"], row["note"]) for row in csv.DictReader(result.stdout.splitlines())]
    assert rows == [("b2", "-0.5", "'=1+1"), ("a1", "", "")]
    assert ("2024-03-01T09:00:00.000Z" in result.stdout, "findings.jsonl:2" in result.stderr) == (True, True)
    assert plant.metric("findings_unread") == 1


async def test_an_export_is_imported_once(plant, tmp_path):
    (tmp_path / "cal.csv").write_text("Tag No;Cal Date;Result\nb1;31.01.2024;Pass\nX9;31.01.2024;Pass\n")
    said = [(await plantwatch(plant, "finding", "--import", tmp_path / "cal.csv")).stdout for _ in range(2)]
    assert [each.split(",")[0] for each in said] == ["1 finding entered", "0 findings entered"]
    assert [(each.tag, each.imported) for each in read_findings([plant.folder], print)] == [("b1", True)]


async def test_alarms_shows_each_end_and_outcome_and_sums_them_up(plant):
    await plant.tick(1800)
    await plantwatch(plant, "finding", "b2", "--outcome", "out-of-service")
    await plant.plcs["a"].publish(np.zeros(2))
    for _ in range(40):
        await plant.tick()
    plant.config = replace(plant.config, tags={name: replace(tag, tolerance=1) for name, tag in plant.tags.items()})
    for tag, outcome, error in (("a2", "corrected", 16), ("b2", "sensor-right", 0.1), ("b1", "corrected", 3)):
        await plantwatch(plant, "finding", tag, "--outcome", outcome, "--as-found", error)

    listed = json.loads((await plantwatch(plant, "alarms", "--json")).stdout)["alarms"]
    ends = {each["tag"]: (each["sections"], each["end"], each["outcome"], each["confirmed"]) for each in listed}
    assert ends == {"a2": (["a", "c"], "clear", "corrected", True), "b2": (["b"], "close", "sensor-right", False)}
    summary = json.loads((await plantwatch(plant, "alarms", "--summary", "--json")).stdout)
    figures = [summary[key] for key in ("alarms", "confirmed_share", "size_ratio", "days_of_warning", "missed")]
    assert figures == pytest.approx([2, 0.5, 20 / 16, 1 / 24, 1], rel=0.05)
    assert "50%: 1 of the 2" in (await plantwatch(plant, "alarms", "--summary")).stdout
    assert "2 alarms were raised" in (await plantwatch(plant, "alarms")).stdout
    for narrowed, tags in ((("--tag", "b2"), ["b2"]), (("--since", "45m"), []), (("--until", "45m"), ["a2", "b2"])):
        listed = json.loads((await plantwatch(plant, "alarms", "--json", *narrowed)).stdout)["alarms"]
        assert sorted(each["tag"] for each in listed) == tags


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (("a22", "--outcome", "corrected"), "Did you mean 'a2'"),
        (("a", "--outcome", "corrected"), "only `process-changed` takes one"),
        (("aa", "--outcome", "process-changed"), "no section is called"),
        (("a2",), "--outcome corrected|replaced"),
        (("a2", "--outcome", "corrected", "--at", "2999-01-01"), "in the future"),
        (("a2", "--outcome", "corrected", "--as-found", "nan"), "such as -0.4"),
        (("a2", "--outcome", "corrected", "--list"), "or else one of"),
        (("--withdraw", "0123456789ab"), "No finding has the id"),
    ],
)
async def test_refusals(plant, arguments, cure):
    result = await plantwatch(plant, "finding", *arguments)
    assert (result.exit_code, cure in result.output) == (2, True), result.output
    assert not (plant.folder / FILE_NAME).exists()
