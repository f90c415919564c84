"""Pump-off periods, excluded periods, the false-alarm interval and what replay reports, on a simulated plant."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli.main import cli

CONFIG, MODEL = "site/plantwatch.yaml", Path("site/plant.model.json")
FIT = ("fit", "normal.csv", "--outputs", "A,B,C", "--inputs", "U", "--out")
A, B, C, U, RUN = range(5)


def plantwatch(*args, status=0):
    result = CliRunner().invoke(cli, args, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def readings(samples, seed, stopped=slice(0), driven=slice(0)):
    """Three sensors on one lag. While the pump is stopped, they part from the model by 100 times their noise."""
    rng = np.random.default_rng(seed)
    drive, level = rng.uniform(-1, 1, samples // 20 + 1).repeat(20)[:samples], np.zeros(samples)
    drive[driven] = 3
    for k in range(1, samples):
        level[k] = 0.8 * level[k - 1] + 0.2 * drive[k - 1]
    table = np.column_stack([np.outer(level, [1, 2, -1]) + rng.normal(0, 0.02, (samples, 3)), drive, np.ones(samples)])
    table[stopped] += [2, -3, 2, 0, -1]
    return table


def save(name, table):
    rows = np.column_stack([np.arange(len(table)) * 10, table])
    np.savetxt(name, rows, delimiter=",", header="time,A,B,C,U,RUN", comments="")


def replayed(table):
    save("r.csv", table)
    output = plantwatch("replay", CONFIG, "r.csv", "--out", "v")
    rows = list(csv.DictReader(Path("v/r.csv").read_text().splitlines()))
    return [row["state"] for row in rows], rows, output


def configure(keys="suspend_when: [{tag: RUN, below: 0.5}], resume_delay: 50s", tags=""):
    Path(CONFIG).write_text(f"version: 1\ntags: {{{tags}}}\nsections:\n  plant: {{model: plant.model.json, {keys}}}")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        save("normal.csv", readings(1500, 0))
        plantwatch(*FIT, "site", "--false-alarm-interval", "90d")
    return folder


@pytest.fixture(autouse=True)
def site(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(fitted, tmp_path / "work"))


def test_a_stopped_pump_suspends_and_the_section_restarts_without_a_bump():
    table = readings(500, 1, slice(150, 250))
    assert "fault" in replayed(table)[0]
    configure()
    states = replayed(table)[0]
    assert states[149:256] == ["ok", *["suspended"] * 105, "starting"]
    assert "fault" not in states
    assert states[-1] == "ok"


def test_a_bias_that_began_during_a_stop_is_found_after_it():
    configure()
    table = readings(500, 1, slice(150, 250))
    table[200:, B] += 1.5
    assert replayed(table)[1][-1]["flags"] == "B"


def test_a_bad_condition_is_no_data_and_keeps_a_standing_flag():
    configure()
    table = readings(400, 1)
    table[150:, B] += 1.5
    table[100, RUN] = table[200:220, RUN] = np.nan
    states, rows, _ = replayed(table)
    assert states[100] == "no-data"
    assert "suspended" not in states[:200]
    assert {(row["state"], row["flags"]) for row in rows[200:220]} == {("no-data", "B")}
    assert states[220:225] == ["suspended"] * 5
    assert states[-1] == "fault"


def test_a_broken_lead_on_a_diagnosed_condition_tag_is_named():
    configure("suspend_when: [{tag: U, below: -2}]", "U: {range: [-5, 5]}")
    table = readings(200, 1)
    table[150:, U] = -99
    states, rows, _ = replayed(table)
    assert states[150:] == ["no-data"] * 2 + ["fault"] * 48
    assert (rows[-1]["suspects"], rows[-1]["kind"]) == ("U", "broken")


@pytest.mark.parametrize(
    ("test", "suspended"),
    [("below: 1", [0]), ("above: 1", [2]), ("equals: 1", [1]), ("equals: 0}, {tag: RUN, above: 1", [0, 2])],
)
def test_any_one_condition_suspends(test, suspended):
    configure(f"suspend_when: [{{tag: RUN, {test}}}]")
    table = readings(3, 1)
    table[:, RUN] = 0, 1, 2
    assert [k for k, state in enumerate(replayed(table)[0]) if state == "suspended"] == suspended


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("suspend_when: [{tag: RUN}]", "yaml:4.*exactly one"),
        ("suspend_when: [{tag: RUN, below: 1, above: 2}]", "exactly one"),
        ("suspend_when: [{tag: RUN, belo: 1}]", "yaml:4.*Did you mean 'below'"),
        ("suspend_when: [{tag: RUN, below: nan}]", "below"),
        ("suspend_when: [RUN]", "yaml:4.*suspend_when"),
        ("suspend_when: {tag: RUN, below: 1}", "list"),
        ("suspend_when: [{tag: RUNS, below: 1}]", "Did you mean 'RUN'"),
        ("resume_delay: 1m", "needs `suspend_when`"),
    ],
)
def test_bad_conditions_are_refused(keys, message):
    configure(keys)
    assert re.search(message, plantwatch("replay", CONFIG, "normal.csv", status=2))


def test_suspended_and_excluded_samples_leave_the_same_model_as_a_gap():
    def learned():
        return json.loads(MODEL.read_text()) | {"provenance": None}

    table = readings(900, 2, slice(400, 500))
    save("stops.csv", table)
    table[400:505] = np.nan
    save("gap.csv", table)
    fitted = MODEL.read_text()
    plantwatch("calibrate", CONFIG, "gap.csv")
    expected = learned()
    MODEL.write_text(fitted)
    assert expected["false_alarm_interval_s"] == 90 * 86_400
    periods = ("--exclude", "4000..4500", "--exclude", "1970-01-01T02:15+01:00..1970-01-01 01:24:10")
    assert "105 of 900" in plantwatch("calibrate", CONFIG, "stops.csv", *periods)
    assert learned() == expected
    MODEL.write_text(fitted)
    configure()
    assert "105 of 900" in plantwatch("calibrate", CONFIG, "stops.csv")
    assert learned() == expected


def test_calibrate_takes_a_new_interval():
    plantwatch("calibrate", CONFIG, "normal.csv", "--false-alarm-interval", "2h")
    assert json.loads(MODEL.read_text())["false_alarm_interval_s"] == 7200


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [
        ("--exclude", "5", "START..END"),
        ("--exclude", "9..5", "before END"),
        ("--exclude", "noon..", "not a time"),
        ("--exclude", "2024-01-01..", "holds no sample"),
        ("--exclude", "100..", "too short"),
        ("--false-alarm-interval", "30", "not a duration"),
        ("--false-alarm-interval", "0", "10 periods"),
        ("--false-alarm-interval", "99999d", "36500d"),
    ],
)
def test_bad_flags_are_refused(flag, value, message):
    assert message in plantwatch(*FIT, "new", flag, value, status=2)
    assert not Path("new").exists()


def test_replay_gives_the_onset_and_the_corrected_value():
    table = readings(400, 1)
    truth = table[:, B].copy()
    table[180:300, B] += 1.5
    _, rows, output = replayed(table)
    assert rows[220]["onset"] == "1970-01-01T00:30:00Z"
    assert float(rows[220]["corrected"]) == pytest.approx(truth[220], abs=0.15)
    assert float(rows[220]["probabilities"].split("|")[0]) > 0.9
    assert re.search(r"bias, definite: B over 99%.*\n +Began about 1970-01-01T00:30:00Z. Corrected .* \+/- ", output)


def test_a_spike_is_listed_and_raises_no_alarm():
    table = readings(300, 1)
    table[200, B] += 3
    output = replayed(table)[2]
    assert "No alarms" in output
    assert "Spikes on B: 1, at 1970-01-01T00:33" in output


def test_leaving_the_training_range_is_reported():
    _, rows, output = replayed(readings(400, 1, driven=slice(150, 200)))
    assert [rows[k]["extrapolating"] for k in (149, 190, 399)] == ["0", "1", "0"]
    assert "Outside the training range" in output


def declare(*faults):
    MODEL.write_text(json.dumps(json.loads(MODEL.read_text()) | {"faults": faults}))


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ([{"name": "A", "outputs": {"A": 1}}], "also names a tag"),
        ([{"name": "leak", "outputs": {"A": 1}}] * 2, "another fault"),
        ([{"name": "leak", "outputs": {"U": 1}}], "not one of the model's outputs"),
        ([{"name": "leak", "inputs": {"A": 1}}], "not one of the model's inputs"),
        ([{"name": "leak", "states": [1]}], "needs a `plant`"),
        ([{"name": "leak", "outputs": {"A": 1}}], "plantwatch calibrate"),
    ],
)
def test_declared_faults_are_checked(faults, message):
    declare(*faults)
    assert message in plantwatch("replay", CONFIG, "normal.csv", status=2)


def test_a_declared_fault_needs_a_number_for_each_state():
    plant = {"a": [[-1]], "b": [[1]], "c": [[1], [2], [-1]], "input_point": [0], "output_point": [0, 0, 0]}
    MODEL.write_text(json.dumps(json.loads(MODEL.read_text()) | {"plant": plant}))
    declare({"name": "leak", "states": [1, 2]})
    assert "must list 1 numbers" in plantwatch("calibrate", CONFIG, "normal.csv", status=2)


def test_a_declared_fault_is_named_in_its_own_unit_after_calibrate():
    declare({"name": "leak", "unit": "kg/s", "outputs": {"A": 1, "C": 1}})
    plantwatch("calibrate", CONFIG, "normal.csv")
    table = readings(300, 1)
    table[180:, [A, C]] += 1
    _, rows, output = replayed(table)
    assert (rows[-1]["flags"], rows[-1]["kind"]) == ("leak", "process")
    assert re.search(r"leak, of size \S+ kg/s", output)
