"""`health`, `relearn` and coverage, from records."""

import csv
import json
import re

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.config.model_file import model_text
from benchmarks.endurance import mixer


def plantwatch(*arguments, status=0):
    result = CliRunner().invoke(cli, [str(each) for each in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stdout if status == 0 else result.output


def save(path, names, values, period_s=10):
    table = np.column_stack([1.7e9 + period_s * np.arange(len(values)), values])
    np.savetxt(path, table, "%.12g", ",", header=",".join(["time", *names]), comments="")
    return path


def mixed(path, samples, errors=lambda values: 0, period_s=10):
    """`errors` gives what is added to C."""
    values = np.array([mixer.reading(5000 + sample) for sample in range(samples)])
    values[:, 2] += errors(values[:, 2])
    return save(path, mixer.TAGS, values, period_s)


def site(folder, model, tags=""):
    (folder / "m.json").write_text(model_text(model), encoding="utf-8")
    (folder / "c.yaml").write_text(
        f"version: 1\ntags: {{{tags}}}\nsections: {{s: {{model: m.json}}}}", encoding="utf-8"
    )
    return folder / "c.yaml"


def health(config, record):
    return json.loads(plantwatch("health", config, record, "--json"))["sections"]["s"]["tags"]


def verdicts(config, record):
    plantwatch("replay", config, record, "--out", record.parent / "verdicts")
    return list(csv.DictReader((record.parent / "verdicts" / record.name).read_text(encoding="utf-8").splitlines()))


def test_a_small_offset_is_measured_and_sound_tags_are_near_zero(tmp_path, exchanger_model):
    record = tmp_path / "r.csv"
    plantwatch("simulate", "exchanger", "--moves", "--duration", "2d", "--fault", "TX174:step:0.3@0", "--out", record)
    tags = health(site(tmp_path, exchanger_model), record)
    assert tags.pop("TX174")["offset"] == pytest.approx(0.3, abs=0.1)
    assert all(abs(each["offset"]) < 3 * each["error"] for each in tags.values())


def test_a_drift_gives_its_trend_and_the_time_left(tmp_path):
    """0.5 a day for a day leaves two more until 1.5."""
    record = mixed(tmp_path / "r.csv", 8640, lambda values: np.linspace(0, 0.5, len(values)))
    config = site(tmp_path, mixer.model("kalman"), "C: {tolerance: 1.5}, A: {tolerance: 1}")
    tags = health(config, record)
    assert (tags["C"]["status"], tags["A"]["status"]) == ("leaving tolerance", "in tolerance")
    assert tags["C"]["trend_per_day"] == pytest.approx(0.5, rel=0.25)
    assert tags["C"]["days_left"] == pytest.approx(2, rel=0.35)
    rows = list(csv.DictReader(plantwatch("health", config, record, "--csv").splitlines()))
    assert rows[0]["tag"] == "C"
    plantwatch("health", config, record, "--report", tmp_path / "w.html")
    assert "leaves tolerance in about" in (tmp_path / "w.html").read_text(encoding="utf-8")


def test_a_short_record_gives_no_forecast(tmp_path):
    record = mixed(tmp_path / "r.csv", 200, lambda values: np.linspace(0, 0.5, len(values)))
    tags = health(site(tmp_path, mixer.model("kalman"), "C: {tolerance: 1.5}"), record)
    assert {(each["trend_per_day"], each["days_left"], each["next_due"]) for each in tags.values()} == {(None,) * 3}


def test_the_report_has_the_worst_of_the_whole_site_first(tmp_path):
    """Each of twelve sections has a tag out of tolerance, and the last has the worst."""
    values, names, tags = np.array([mixer.reading(5000 + sample) for sample in range(400)]), [], {}
    for unit in range(12):
        text = re.sub(rf'"({"|".join(mixer.TAGS)})"', rf'"\1_{unit}"', model_text(mixer.model("kalman")))
        (tmp_path / f"u{unit}.model.json").write_text(text)
        names += [f"{tag}_{unit}" for tag in mixer.TAGS]
        tags[f"C_{unit}"] = {"tolerance": 1 - unit / 20}
    values[200:, 2] += 3
    config = tmp_path / "c.yaml"
    config.write_text(json.dumps({"version": 1, "tags": tags, "sections": {f"u{unit}": {} for unit in range(12)}}))
    plantwatch("health", config, save(tmp_path / "r.csv", names, np.tile(values, 12)), "--report", tmp_path / "w.html")
    page = (tmp_path / "w.html").read_text(encoding="utf-8")
    worst = [f"C_{unit}" for unit in reversed(range(12))]
    assert re.findall(r"<tr><td>(\w+)", page)[:12] == re.findall(r"<figcaption>(\w+)", page) == worst


def test_a_gain_error_is_told_from_an_offset(tmp_path):
    tags = health(site(tmp_path, mixer.model("kalman")), mixed(tmp_path / "r.csv", 2000, lambda values: 0.05 * values))
    assert tags["C"]["gain_percent"] == pytest.approx(5, abs=1)


@pytest.mark.parametrize("method", ["kalman", "pca"])
def test_a_tag_that_could_leave_its_tolerance_unseen_is_named_wherever_ok_is_shown(tmp_path, method):
    record = mixed(tmp_path / "r.csv", 1500)
    plantwatch("fit", record, "--outputs", "A,B,C,D", "--inputs", "F1,F2", "--method", method, "--out", tmp_path)
    config = tmp_path / "plantwatch.yaml"
    config.write_text(config.read_text() + "tags: {B: {tolerance: 0.001}, C: {tolerance: 5}}\n")
    last = verdicts(config, record)[-1]
    assert (last["state"], last["poorly_watched"]) == ("ok", "B")
    assert "Too poorly watched to be shown as healthy: B." in plantwatch("check", config)
    assert "B is poorly watched" in plantwatch("replay", config, record)


def test_check_names_the_unused_column_that_would_help_most(tmp_path):
    values = np.array([mixer.reading(sample) for sample in range(1500)])[:, [0, 4, 5]]
    noise = np.random.default_rng(1).normal(size=1500).cumsum()
    record = save(tmp_path / "r.csv", ["A", "F1", "F2", "other"], np.column_stack([values, noise]))
    plantwatch("fit", record, "--outputs", "A", "--inputs", "F1", "--out", tmp_path)
    assert "One more tag would help: F2." in plantwatch("check", tmp_path / "plantwatch.yaml")


@pytest.mark.parametrize("change", [lambda values: 2, lambda values: 0.5 * (values - 20)], ids=["level", "slope"])
def test_relearning_ends_an_alarm_keeps_faults_in_sight_and_can_be_undone(tmp_path, change):
    config, record = site(tmp_path, mixer.model("kalman")), mixed(tmp_path / "r.csv", 1500, change)
    before = (tmp_path / "m.json").read_bytes()
    said = plantwatch("relearn", config, record, "--since", "2000-01-01", "--dry-run")
    assert "looks like an instrument fault: C" in said
    assert (tmp_path / "m.json").read_bytes() == before

    plantwatch("relearn", config, record, "--since", "2000-01-01", "--by", "ann")
    later = mixed(tmp_path / "later.csv", 2500, lambda values: change(values) + 0.5 * (np.arange(2500) >= 2400))
    rows = verdicts(config, later)
    assert "fault" not in {row["state"] for row in rows[:2400]}
    assert rows[-1]["flags"] == "C"

    plantwatch("relearn", config, "--undo")
    assert (tmp_path / "m.json").read_bytes() == before
    journal = list(csv.DictReader(plantwatch("alarms", config, "--csv").splitlines()))
    assert [(row["event"], row["by"]) for row in journal] == [("relearn", "ann"), ("undo", "user")]
    assert "no relearning to undo" in plantwatch("relearn", config, "--undo", status=2)


def test_too_little_running_is_refused(tmp_path):
    config, record = site(tmp_path, mixer.model("kalman")), mixed(tmp_path / "r.csv", 150)
    assert "relearning needs 200" in plantwatch("relearn", config, record, "--since", "2000-01-01", status=2)
    assert "no history" in plantwatch("relearn", config, "--since", "1d", status=2)


def test_the_turbine_is_quiet_after_relearning_and_a_bias_is_named(tmp_path, shared):
    """From row 28,650 on, its exhaust pressure is erratic (model-labelled), so the test ends there."""
    names = ["GTEP", "TIT", "TAT", "CDP", "AT", "AP", "AH", "TEY"]
    values = pl.read_csv(shared / "data/years/turbine.csv.gz").select(names).to_numpy()
    roles = "--outputs", ",".join(names[:4]), "--inputs", ",".join(names[4:])
    plantwatch("fit", save(tmp_path / "a.csv", names, values[:7400], 3600), *roles, "--out", tmp_path)
    config, later = tmp_path / "plantwatch.yaml", values[24300:28650].copy()
    plantwatch("relearn", config, save(tmp_path / "b.csv", names, values[22300:24300], 3600), "--since", "2000-01-01")
    later[-300:, 1] += 5
    rows = verdicts(config, save(tmp_path / "c.csv", names, later, 3600))
    assert np.mean([row["state"] == "fault" for row in rows[:-300]]) < 0.05
    assert np.mean(["TIT" in row["suspects"].split("|")[:2] for row in rows[-200:]]) > 0.9
