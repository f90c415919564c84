"""init, fit, calibrate, check and replay, through the command line."""

import csv
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.config.loader import for_live, load_config

CONFIG = "site/plantwatch.yaml"
FIT = ("fit", "normal.csv", "--outputs", "A,B,C: hot", "--inputs", "U", "--out", "site")
BIAS = 1.5


def plantwatch(*args, status=0):
    result = CliRunner().invoke(cli, args, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def write_record(name, samples, seed, biased=slice(0), offset=0.0):
    """Three noisy sensors on one first-order lag, driven by U."""
    rng = np.random.default_rng(seed)
    drive, level = rng.uniform(-1, 1, samples // 20 + 1).repeat(20)[:samples], np.zeros(samples)
    for k in range(1, samples):
        level[k] = 0.8 * level[k - 1] + 0.2 * drive[k - 1]
    outputs = np.outer(level, [1, 2, -1]) + rng.normal(0, 0.02, (samples, 3)) + [offset, 0, 0]
    outputs[biased, 1] += BIAS
    table = np.column_stack([np.arange(samples) * 10, outputs, drive])
    np.savetxt(name, table, delimiter=",", header="time,A,B,C: hot,U", comments="")


def verdicts(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        write_record("normal.csv", 2000, 0)
        write_record("faulty.csv", 400, 1, slice(200, 300))
        write_record("short.csv", 150, 2)
        plantwatch(*FIT)
    return folder


@pytest.fixture
def site(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(fitted, tmp_path / "work"))


def test_replay_names_and_sizes_a_bias(site):
    output = plantwatch("replay", CONFIG, "faulty.csv", "--out", "v")
    rows = verdicts("v/faulty.csv")
    assert (len(rows), rows[1]["time"], rows[1]["section"]) == (400, "1970-01-01T00:00:10Z", "plant")
    assert [rows[k]["state"] for k in (190, 250, 399)] == ["ok", "fault", "ok"]
    assert rows[250]["suspects"].split("|")[0] == "B"
    assert float(rows[250]["magnitude"]) == pytest.approx(BIAS, rel=0.1)
    assert float(re.search(r"B reads (\S+) high", output)[1]) == pytest.approx(BIAS, rel=0.1)


@pytest.mark.parametrize("group", [1, 128])
def test_records_replayed_together_do_not_affect_each_other(site, monkeypatch, group):
    monkeypatch.setattr("agent.commission.replay.BATCH_ROWS", group)
    plantwatch("replay", CONFIG, "short.csv", "faulty.csv", "--out", "together")
    for name in ("short.csv", "faulty.csv"):
        plantwatch("replay", CONFIG, name, "--out", "alone")
        assert verdicts(f"together/{name}") == verdicts(f"alone/{name}")


def test_each_sample_has_a_row_for_each_section(site):
    Path(CONFIG).write_text("version: 1\nsections: {a: &a {model: plant.model.json}, b: *a}")
    plantwatch("replay", CONFIG, "short.csv", "--out", "v")
    assert [row["section"] for row in verdicts("v/short.csv")] == ["a", "b"] * 150
    plantwatch("replay", CONFIG, "short.csv", "--out", "v", "--section", "b")
    assert [row["section"] for row in verdicts("v/short.csv")] == ["b"] * 150


@pytest.mark.parametrize("code", [-9999, 3.4e38])
def test_replay_and_health_call_an_error_code_broken_as_the_agent_does(site, code):
    table = np.loadtxt("short.csv", delimiter=",", skiprows=1)
    table[120:, 2] = code
    np.savetxt("coded.csv", table, delimiter=",", header="time,A,B,C: hot,U", comments="")
    plantwatch("replay", CONFIG, "coded.csv", "--out", "v")
    last = verdicts("v/coded.csv")[-1]
    assert (last["state"], last["suspects"], last["kind"]) == ("fault", "B", "broken")
    assert "Look at B." in plantwatch("health", CONFIG, "coded.csv")


def test_replay_loses_no_file(site):
    before = Path("short.csv").read_bytes()
    shutil.copy("short.csv", "short.txt")
    assert "would overwrite short.csv" in plantwatch("replay", CONFIG, "short.csv", "--out", "site/..", status=2)
    assert "would both be written" in plantwatch("replay", CONFIG, "short.csv", "short.txt", "--out", "v", status=2)
    assert Path("short.csv").read_bytes() == before
    assert not Path("v").exists()


def test_an_edited_config_is_replaced_only_by_force(site):
    original = Path(CONFIG).read_text()
    Path(CONFIG).write_text(original + "# mine\n")
    assert "--force" in plantwatch(*FIT, status=2)
    assert "--force" in plantwatch("init", "exchanger", "--out", "site", status=2)
    assert Path(CONFIG).read_text().endswith("# mine\n")
    plantwatch(*FIT, "--force")
    assert Path(CONFIG).read_text() == original


def test_the_fitted_configs_comments_take_it_live(site):
    assert "4 missing" in plantwatch("check", CONFIG)
    Path(CONFIG).write_text(re.sub(r"(?m)^( *)# (?=[a-z ])", r"\1", Path(CONFIG).read_text()))
    config = load_config(Path(CONFIG))
    assert not any(each.trouble for each in for_live(config).sections.values())
    assert list(config.sections["plant"].write.flags) == ["A", "B", "C: hot", "U"]


def test_calibrate_takes_a_new_baseline(site):
    write_record("moved.csv", 2000, 3, offset=1.0)
    write_record("later.csv", 300, 4, offset=1.0)
    assert "A reads" in plantwatch("replay", CONFIG, "later.csv")
    plantwatch("calibrate", CONFIG, "moved.csv")
    assert "No alarms" in plantwatch("replay", CONFIG, "later.csv")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--outputs", "A,Bx"), "Did you mean 'B'"),
        (("--outputs", "A", "--inputs", "A"), "named twice"),
        (("--outputs", "A", "--controlled", "U"), "must also be an output or an input"),
        (("--outputs", "A", "--period", "10"), "not a duration"),
    ],
)
def test_fit_refuses_bad_usage(site, flags, message):
    assert message in plantwatch("fit", "normal.csv", *flags, "--out", "new", status=2)
    assert not Path("new").exists()


def test_check_names_a_state_that_no_output_sees(site):
    plant = {"a": [[-1, 0], [0, 0]], "b": [[], []], "c": [[1, 0]], "input_point": [], "output_point": [0]}
    model = {"version": 1, "roles": {"outputs": ["A"]}, "period_s": 10, "plant": {**plant, "states": ["flow", "level"]}}
    Path("site/plant.model.json").write_text(json.dumps(model))
    assert re.search("not observable.*level", plantwatch("check", CONFIG, status=2))


def test_check_says_that_one_output_cannot_tell_its_own_bias_from_its_inputs(site):
    plantwatch("fit", "normal.csv", "--outputs", "A", "--inputs", "U", "--out", "one")
    assert "Cannot be told apart: A and U (signatures 0 degrees apart)" in plantwatch("check", "one/plantwatch.yaml")


def test_calibrate_leaves_out_readings_beyond_their_range(site):
    Path(CONFIG).write_text(Path(CONFIG).read_text() + "tags: {B: {range: [100, 200]}}")
    before = Path("site/plant.model.json").read_bytes()
    assert "B has 0 good samples" in plantwatch("calibrate", CONFIG, "normal.csv", status=2)
    assert Path("site/plant.model.json").read_bytes() == before


def test_init_writes_a_config_that_is_ready_to_run(tmp_path):
    plantwatch("init", "exchanger", "--out", str(tmp_path))
    config = load_config(tmp_path / "plantwatch.yaml")
    assert not any(each.trouble for each in for_live(config).sections.values())
    write = config.sections["exchanger"].write
    assert write.heartbeat.address.node == "nsu=urn:plant;s=exchanger.Heartbeat"
    assert write.flags["FX124"].address.node == "nsu=urn:plant;s=FX124.Fault"
    report = plantwatch("check", str(config.path))
    assert "every state" in report
    assert re.search(r"1 +TX110 +\w+ +[\d.]+ degC", report)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "agent.cli.main", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "replay" in done.stdout
    assert not re.search("numpy|pydantic|polars|asyncua", done.stderr)
