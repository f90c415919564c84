"""A method is one folder and one line in the table, and costs a running agent nothing unless it is used."""

import csv
import json
import os
import shutil
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import pytest

from agent.methods.table import METHODS

ROOT = Path(__file__).parents[3]
WITH_TOY = """
from agent.methods.table import METHODS, resolve_name
METHODS["toy"] = resolve_name("tests.agent.methods.toy:METHOD")
from agent.cli.main import main
main()
"""
AS_RUN = """
import sys
import agent.cli.run
from agent.config.loader import load_config
from agent.runtime.agent import Agent
from agent.runtime.clock import Clock
Agent(load_config("plantwatch.yaml"), Clock())
print(*sys.modules)
"""


def python(folder, program, arguments=""):
    command, environment = [sys.executable, "-c", program, *arguments.split()], os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("method", METHODS)
def test_a_folder_has_the_same_files_for_the_same_jobs(method):
    names = {each.name for each in files(METHODS[method].package).iterdir()}
    assert names >= {"design.py", "fit.py", "diagnoser.py", "check.py"}


def test_one_line_brings_a_new_method_and_its_setting_to_the_commands(tmp_path):
    for name, levels in {"normal": [9, 11] * 100, "later": [10, 10.1] * 10 + [12, 12.1] * 10 + [15, 15.1] * 10}.items():
        (tmp_path / f"{name}.csv").write_text("A\n" + "".join(f"{level}\n" for level in levels))
    python(tmp_path, WITH_TOY, "fit normal.csv --period 1s --outputs A --method toy --out .")
    path = tmp_path / "plant.model.json"
    model = json.loads(path.read_text())
    assert model["toy_margin"] == 1.5
    path.write_text(json.dumps(model | {"toy_margin": 3}))
    python(tmp_path, WITH_TOY, "calibrate plantwatch.yaml normal.csv --period 1s")
    assert "A may move by 3." in python(tmp_path, WITH_TOY, "check plantwatch.yaml")
    python(tmp_path, WITH_TOY, "replay plantwatch.yaml later.csv --period 1s --out verdicts")
    rows = csv.DictReader((tmp_path / "verdicts/later.csv").read_text().splitlines())
    assert [row["suspects"] for row in rows] == [""] * 42 + ["A"] * 18  # after the on-delay of two samples


def test_run_imports_only_the_diagnosers_in_use_and_no_fitting_code(tmp_path):
    site = shutil.copytree(ROOT / "tests/compatibility/v1", tmp_path / "site")
    config = site / "plantwatch.yaml"
    config.write_text(config.read_text().partition("  tanks:")[0])
    modules = python(site, AS_RUN).split()
    assert [name for name in modules if name.endswith(".diagnoser")] == ["agent.methods.kalman.diagnoser"]
    off_line = ("agent.diagnosis.fitting", "agent.commission", "agent.records", "agent.reports")
    assert [name for name in modules if name.startswith(off_line) or name.endswith((".fit", ".check"))] == []
