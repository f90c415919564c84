"""What a release stored must still open whole, and behave. Mend the code when these fail, never the files."""

import contextlib
import csv
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from structlog.testing import capture_logs

from agent.cli.main import cli
from agent.config.codec import decode
from agent.config.loader import for_live, load_config
from agent.config.model_file import load_model, model_text
from agent.config.notify_keys import DestinationKeys
from agent.diagnosis.fitting.realisation import run
from agent.diagnosis.theory.residual_filter import PackedFilter
from agent.monitor.commands import Unshelve
from agent.runtime.agent import Agent
from agent.runtime.clock import Clock
from agent.runtime.store import inbox
from agent.runtime.store.journal_file import event_of, read_journal, read_only
from tests.compatibility.restart import BIAS, STOP, notifier_of, play_loop, play_trio, running
from tests.peers.reader import read_page, rows_of
from tests.peers.recipients import webhook

RELEASED_COLUMNS = (
    "id time section subject event state active by kind certainty suspects size onset shelved_until message"
)
CHANGES = "update", "certainty", "priority"
ALARM, UNACKNOWLEDGED = 1, 2  # bits of the alarm word


@pytest.fixture(params=["v1", "v2", "v3", "v4"])
def site(request, tmp_path):
    return shutil.copytree(Path(__file__).with_name(request.param), tmp_path / "site")


def plantwatch(*arguments):
    result = CliRunner().invoke(cli, [str(each) for each in arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def events(site):
    return [row["event"] for row in read_journal(site / "state", None, None)]


def holds(new, old):
    """A later release may add keys, and may lose none."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def test_the_config_keeps_its_meaning(site):
    config = load_config(site / "plantwatch.yaml")
    methods = {name: section.method for name, section in config.sections.items()}
    assert methods == {"exchanger": "kalman", "tanks": "ekf"}
    assert config.sections["exchanger"].period_s == 10
    assert config.state_dir == site / "state"
    assert "exchanger.Fault" in plantwatch("tags", config.path)
    assert "blockage" in plantwatch("check", config.path)


@pytest.mark.parametrize("name", ["exchanger.model.json", "two-tank.model.json"])
def test_a_model_opens_whole(site, name):
    stored, opened = json.loads((site / name).read_bytes()), json.loads(model_text(load_model(site / name)))
    version = stored.pop("version")
    if version < 3 and (old := stored["designs"].pop("kalman", None)):
        assert_upgraded(old, load_model(site / name).designs["kalman"], version)
        stored.get("detectable", {}).pop("kalman", None)  # worked out anew, for the upgraded design
    assert holds(opened, stored)


def assert_upgraded(old, new, version):
    """The same scaling, and low-gain filters that give the same residuals."""
    tags, filters = (old["habits"], [old["system"]]) if version == 1 else (old["tags"], old["bank"]["filters"])
    assert (new.tags.centre.tolist(), new.tags.scale.tolist()) == (tags["centre"], tags["scale"])
    outputs = len(new.roles.outputs)
    for before, now in zip(filters, new.bank.filters, strict=True):
        before = decode(PackedFilter, before).unpacked()
        terms = np.random.default_rng(0).normal(size=(50, before.feed.shape[1]))
        assert run(now.unpacked(), terms)[:, -outputs:] == pytest.approx(run(before, terms)[:, -outputs:])


def test_a_model_of_an_earlier_version_alarms_inside_tolerance_until_the_config_says_otherwise(site):
    config = site / "plantwatch.yaml"
    earlier = json.loads((site / "exchanger.model.json").read_bytes())["version"] < 3
    assert load_config(config).sections["exchanger"].alarm_on == ("significance" if earlier else "tolerance")
    config.write_text(config.read_text().replace("    shelve_for:", "    alarm_on: tolerance\n    shelve_for:"))
    assert load_config(config).sections["exchanger"].alarm_on == "tolerance"


@pytest.mark.parametrize(
    ("section", "plant", "suspect", "size", "onset_s"),
    [("exchanger", "exchanger", "TX110", 2.0, 1500), ("tanks", "two-tank", "blockage", 0.3, 750)],
)
def test_a_model_names_and_sizes_a_fault(site, section, plant, suspect, size, onset_s):
    record, fault = site / "faulty.csv", f"{suspect}:step:{size}@{onset_s}"
    plantwatch("simulate", plant, "--seed", 7, "--duration", f"{2 * onset_s}s", "--fault", fault, "--out", record)
    plantwatch("replay", site / "plantwatch.yaml", record, "--section", section, "--out", site / "verdicts")
    rows = list(csv.DictReader((site / "verdicts/faulty.csv").read_text(encoding="utf-8").splitlines()))
    assert {row["state"] for row in rows[: len(rows) // 2 - 1]} == {"starting", "ok"}
    assert rows[-1]["flags"] == suspect
    assert float(rows[-1]["magnitude"]) == pytest.approx(size, rel=0.2)


def test_the_journal_lists_the_alarm_and_who_acknowledged_it(site):
    rows = list(csv.DictReader(plantwatch("alarms", site / "plantwatch.yaml", "--csv").splitlines()))
    rows = [row for row in rows if row["event"] != "finding"]
    assert [row["event"] for row in rows if row["event"] not in CHANGES] == ["raise", "acknowledge"]
    assert (rows[-1]["subject"], rows[-1]["state"], rows[-1]["by"]) == ("TX110", "acknowledged", "opcua:ann")
    assert rows[-1]["time"].startswith("2024-01-01")


async def test_the_status_page_shows_the_stored_alarm_and_its_history(site):
    with contextlib.closing(Agent(for_live(load_config(site / "plantwatch.yaml")), Clock())) as agent:
        screens = await read_page(agent)
    assert "TX110: alarm acknowledged, by opcua:ann" in [row["title"] for row in rows_of(screens["#"], "history")]
    assert rows_of(screens["#"], "due")[0]["title"] == "TX110"
    assert "story" in {each["kind"] for each in screens.values()}


@pytest.mark.parametrize("boot", ["stored", "another"])
async def test_the_acknowledged_alarm_stands_until_the_bias_ends(site, boot):
    before = events(site)
    with capture_logs() as logs, running(site, STOP, boot) as agent:
        held = await agent.play(STOP + 80)
        mended = await agent.play(STOP + 160, bias=0.0)
    assert "saved state set aside" not in [line["event"] for line in logs]
    assert all(tags["fault"] == 1 or math.isnan(tags["fault"]) for tags in held)  # NaN is not written
    assert {int(tags["alarm_word"]) & (ALARM | UNACKNOWLEDGED) for tags in held} == {ALARM}
    assert held[-1]["size"] == pytest.approx(BIAS, rel=0.2)
    assert mended[-1]["fault"] == 0
    assert [event for event in events(site)[len(before) :] if event not in CHANGES] == ["clear"]


async def test_the_journal_keeps_its_columns_and_its_alarm_gets_the_id_of_the_one_that_stands(site):
    def exported():
        return list(csv.reader(plantwatch("alarms", site / "plantwatch.yaml", "--csv").splitlines()))

    before = exported()
    with running(site, STOP) as agent:
        (alarm,) = agent.alarms
    header, *rows = exported()
    assert header[:15] == RELEASED_COLUMNS.split()
    assert [row[:16] for row in rows] == [row[:16] for row in before[1:]]
    rows = [row for row in rows if row[header.index("event")] != "finding"]
    assert {row[header.index("alarm")] for row in rows} == {alarm.id}
    events = [event_of(row) for row in read_journal(site / "state") if row["event"] != "finding"]
    assert [(each.alarm.id, each.message) for each in events] == [(alarm.id, row[14]) for row in rows]


def test_a_command_that_waits_in_the_inbox_is_read(tmp_path):
    with read_only(shutil.copytree(Path(__file__).with_name("v3") / "state", tmp_path / "state")) as database:
        (command,) = inbox.waiting(database)
    assert command == Unshelve("exchanger", "ann", "TX110", ticket=command.ticket)


def test_a_finding_is_listed_and_kept_as_applied_and_a_waiting_message_is_sent_once(tmp_path):
    site = shutil.copytree(Path(__file__).with_name("v4"), tmp_path / "site")
    (row,) = csv.DictReader(plantwatch("finding", site / "plantwatch.yaml", "--list").splitlines())
    assert [row[key] for key in ("tag", "outcome", "as_found", "note")] == ["TX177", "corrected", "0.2", "WO 7"]
    with running(site, STOP) as agent, webhook() as hook:
        assert [each.finding.id for each in agent.group.snapshot.findings[0]] == [row["id"]]
        notifier = notifier_of(agent, DestinationKeys(url=hook.url))
        for _ in range(3):
            notifier.look()
            notifier.wait(30)
        notifier.close()
    assert [(each["event"], each["tag"], each["asset"]) for each in hook.taken] == [("raised", "TX110", "10-4471")]


@pytest.mark.parametrize("version", ["v2", "v4"])
def test_the_history_is_exported(tmp_path, version):
    site = shutil.copytree(Path(__file__).with_name(version), tmp_path / "site")
    plantwatch("history", site / "plantwatch.yaml", "--section", "exchanger", "--out", tmp_path / "kept.csv")
    rows = list(csv.DictReader((tmp_path / "kept.csv").read_text(encoding="utf-8").splitlines()))
    assert [(float(row["TX110"]), float(row["TX177"])) for row in rows] == [(1, 2), (6, 7), (11, 12)]
    assert rows[1]["time (UTC)"].startswith("2024-01-01T00:00:10")


@pytest.mark.parametrize("site", ["v4"], indirect=True)
async def test_the_alarm_of_a_relation_in_a_template_stands_until_the_repair(site):
    await play_trio(site, STOP, [3] * 50 + [0] * 100)
    told = [(row["event"], row["subject"]) for row in read_journal(site / "planned/state", None, None)]
    assert [each for each in told if each[0] not in CHANGES] == [("raise", "TT-7B"), ("clear", "TT-7B")]


@pytest.mark.parametrize("site", ["v4"], indirect=True)
async def test_a_stuck_valve_s_alarm_stands_until_it_moves(site):
    def told():
        rows = read_journal(site / "loop/state", None, None)
        return [(row["event"], row["subject"], row["kind"]) for row in rows if row["event"] not in CHANGES]

    stored = told()
    await play_loop(site, 2 * STOP, 590)
    assert told() == stored
    await play_loop(site, 590, 800)
    assert told()[len(stored) :][:1] == [("clear", "V", "stuck")]
