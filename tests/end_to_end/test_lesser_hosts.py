"""The commands without what Windows lacks, and without what the small install leaves out."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

from agent.cli.main import COMMANDS
from agent.config.model_file import save_model
from agent.errors import NOT_IN_SMALL_INSTALL
from tests.end_to_end.test_processes import PATIENCE_S, finished, scrape_until_flagged, simulated, started

ROOT = Path(__file__).parents[2]


@pytest.fixture
def hide(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(Path(__file__).with_name("hidden")), str(ROOT)]))
    return monkeypatch.setenv


@pytest.fixture(scope="module")
def model_path(tmp_path_factory, exchanger_model):
    path = tmp_path_factory.mktemp("model") / "exchanger.model.json"
    save_model(path, replace(exchanger_model, period_s=0.1, plant=None))
    return path


def succeeds(*arguments):
    result = finished(*arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def events_until(agent, wanted):
    lines = []
    while not lines or lines[-1]["event"] != wanted:
        lines.append(json.loads(agent.stderr.readline()))
    return lines


def test_every_command_loads_without_posix(hide):
    hide("HIDE_POSIX", "1")
    imports = f"import {', '.join(f'agent.cli.{name}' for name in COMMANDS)}; print('loaded'); import fcntl"
    result = subprocess.run([sys.executable, "-c", imports], capture_output=True, text=True)
    assert result.stdout == "loaded\n", result.stderr
    assert "import of fcntl halted" in result.stderr


def test_the_demo_runs_without_posix(hide):
    hide("HIDE_POSIX", "1")
    assert "FX124.Fault = 1" in succeeds("demo", "--speed", 2000, "--protocol", "modbus")


def test_commands_that_write_and_replace_files_work_without_posix(hide, tmp_path):
    hide("HIDE_POSIX", "1")
    record, config = tmp_path / "normal.csv", tmp_path / "plantwatch.yaml"
    succeeds("simulate", "exchanger", "--duration", "1h", "--out", record)
    succeeds("fit", record, "--outputs", "TX110,TX177", "--inputs", "FX124", "--out", tmp_path)
    succeeds("calibrate", config, record)
    assert "Replaced" in succeeds("relearn", config, record, "--since", "1970-01-01", "--yes")
    assert "Brought back" in succeeds("relearn", config, "--undo")
    assert "Keep" in succeeds("certificate", "--pki", tmp_path / "pki", "--host", "127.0.0.1")


def test_run_and_record_keep_their_locks_and_stop_cleanly_without_posix(hide, model_path, tmp_path):
    hide("HIDE_POSIX", "1")
    path, record = tmp_path / "plantwatch.yaml", tmp_path / "log.csv"
    with simulated("modbus", model_path, tmp_path) as config:
        path.write_text(yaml.safe_dump(config | {"state_dir": "state", "server": {"listen": "127.0.0.1:0"}}))
        with started("run", path) as agent:
            log = events_until(agent, "the OPC UA server is listening")
            scrape_until_flagged(next(line["metrics_port"] for line in log if line["event"] == "started"))
            assert "Another plantwatch is using" in finished("run", path).stderr
            succeeds("record", path, "--out", record, "--duration", "1s")
            agent.send_signal(signal.SIGINT)
            log += events_until(agent, "stopped")
            assert agent.wait(PATIENCE_S) == 0
    assert [line for line in log if line["level"] == "error"] == []
    assert record.read_text().count("\n") > 1
    assert "TX110" in succeeds("alarms", path)


def test_redirected_output_holds_any_tag_name(monkeypatch, tmp_path):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    rows = "".join(f"2026-01-01 00:00:{second:02},{second}\n" for second in range(9))
    (tmp_path / "a.csv").write_text(f"time,温度\n{rows}", encoding="utf-8")
    assert "温度" in succeeds("inspect", tmp_path / "a.csv")


def test_the_small_install_runs_a_fitted_model_and_names_what_else_is_needed(hide, model_path, tmp_path):
    with simulated("opcua", model_path, tmp_path) as config:
        path = tmp_path / "plantwatch.yaml"
        path.write_text(yaml.safe_dump(config | {"state_dir": "state"}))
        hide("HIDDEN", " ".join(NOT_IN_SMALL_INSTALL))
        succeeds("check", path)
        with started("run", path) as agent:
            scrape_until_flagged(events_until(agent, "started")[-1]["metrics_port"])
    with_equations = ROOT / "tests/compatibility/v2/plantwatch.yaml"
    for arguments, library in ((("inspect", path), "polars"), (("check", with_equations), "scipy")):
        result = finished(*arguments)
        assert result.returncode == 2
        assert f"`pip install {library}`" in result.stderr
