import json
import re

import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.commission.evaluation import comparison
from agent.methods.table import METHODS

FEW = ("kalman", "thesis", "ekf", "pca")


def plantwatch(*args, status=0):
    result = CliRunner().invoke(cli, list(map(str, args)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Three noisy sensors that follow U."""
    folder, rng = tmp_path_factory.mktemp("site"), np.random.default_rng(0)
    for name in ("normal.csv", "later.csv"):
        drive = rng.uniform(-1, 1, 50).repeat(20)
        outputs = np.outer(drive, [1, 2, -1]) + rng.normal(0, 0.02, (1000, 3))
        table = np.column_stack([np.arange(1000) * 10, outputs, drive])
        np.savetxt(folder / name, table, delimiter=",", header="time,A,B,C=D,U", comments="")
    plantwatch("fit", folder / "normal.csv", "--outputs", "A,B,C=D", "--inputs", "U", "--out", folder)
    return folder / "plantwatch.yaml", folder / "later.csv"


def test_json_holds_every_tag_and_kind(site):
    [section] = json.loads(plantwatch("evaluate", *site, "--json", "--trials", 1, "--size", "C=D=0.7").stdout)[
        "sections"
    ]
    scores = {(score["tag"], score["kind"]): score for score in section["scores"]}
    assert len(scores) == 4 * 6
    bias = scores["C=D", "bias"]
    assert (bias["size"], bias["blamed"]) == (0.7, {"C=D": 1})
    assert bias["size_error"] < 0.1
    assert scores["A", "broken"]["kinds_named"] == {"broken": 1}
    assert section["quiet"]["samples"] == 1000


def test_the_tables_show_a_miss_and_what_was_not_simulated(site):
    report = plantwatch("evaluate", *site, "--kind", "bias", "--trials", 2, "--size", "A=1e-6").stdout
    assert re.search(r"A +bias +1e-06 +0/2", report)
    assert re.search(r"A( +\.){5} +2\n +B +\. +2", report)
    assert "not fed back" in report


@pytest.mark.parametrize("size", ["A", "=1", "A=0", "A=-1", "A=nan", "A=1e308", "Z=1"])
def test_a_bad_size_is_refused(site, size):
    assert f"--size {size}:" in plantwatch("evaluate", *site, "--size", size, status=2).output


@pytest.fixture
def few_methods(monkeypatch):
    monkeypatch.setattr(comparison, "METHODS", {name: METHODS[name] for name in FEW})


@pytest.mark.usefixtures("few_methods")
def test_compare_tries_the_same_faults_says_what_does_not_apply_and_changes_no_file(site, tmp_path):
    before = {path: path.read_bytes() for path in site[0].parent.iterdir()}
    report = tmp_path / "methods.html"
    output = plantwatch("evaluate", *site, "--compare", "--kind", "bias", "--trials", 1, "--json", "--report", report)
    [section] = json.loads(output.stdout)["sections"]
    ranking = {each["method"]: each for each in section["ranking"]}
    assert sorted([*ranking, *section["left_out"]]) == sorted(FEW)
    assert "`equations`" in section["left_out"]["ekf"]
    assert (ranking["kalman"]["right"], ranking["kalman"]["false_alarms"]) == (4, 0)
    faults = {tuple((s["tag"], s["size"], s["trials"]) for s in e["scores"]) for e in section["evaluations"].values()}
    assert len(faults) == 1
    assert all(method in report.read_text() for method in FEW)
    assert {path: path.read_bytes() for path in site[0].parent.iterdir()} == before


@pytest.mark.usefixtures("few_methods")
def test_compare_prints_a_ranking(site):
    text = plantwatch("evaluate", *site, "--compare", "--kind", "bias", "--trials", 1).stdout
    assert re.search(r"\d +kalman \(in use\) +0 +\d+% +4/4", text)
    assert re.search(r"Not tried:\n +thesis: .*first-principles", text)
