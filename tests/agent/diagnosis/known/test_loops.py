"""Declared loops, from a config and records to verdicts. Every expected size is the fault that was put in."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from agent.commission.replay import replay
from agent.config.loader import load_config
from agent.diagnosis.interface import Kind
from agent.monitor.worklist import worst_first
from agent.records import Record
from agent.runtime.outputs.hmi import section_tags
from agent.states import state_code
from benchmarks.accuracy.single_loops import COLUMNS, PERIOD_S, Running, simulate
from plants.faults import Fault
from tests.agent.diagnosis.known.stated import Stated, named, plantwatch

HOUR = 360
LOOP = "loops: {L: {pv: PV, sp: SP, op: OP, mode: MODE, manual: [MAN], valve: V%s}}\n"
MODELLED = "sections: {s: {period: 10s, outputs: [PV2], inputs: [LOAD, SP, OP], loops: [L]}}\n"
ALONE = "sections: {s: {period: 10s, loops: [L]}}\n"
USUAL = Running(load=0.04)
SHUT = replace(USUAL, shut=(7200, 9000))


class Site(Stated):
    period_s = PERIOD_S

    def record(self, columns, name="record"):
        times = np.datetime64("2024-01-01T00:00:00") + 10 * np.arange(len(columns["PV"]))
        cells = [np.where(each, "Man", "AUTO") if tag == "MODE" else each.round(5) for tag, each in columns.items()]
        with (path := self.folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([["time", *columns], *zip(times, *cells, strict=True)])
        return path

    def live(self, columns, findings=(), restarts=()):
        modes = np.where(columns["MODE"], state_code("MAN"), state_code("AUTO"))
        return [each["s"] for each in super().live(columns | {"MODE": modes}, findings, restarts)]


def flow(*faults, running=USUAL, hours=4, seed=7):
    return dict(zip(COLUMNS, simulate("flow", 2, seed, hours, faults, running).T, strict=True))


def valve(kind, size=0, end_s=None):
    return Fault("V", kind, 3600, size, end_s)


def last(rows):
    return rows[-1]["suspects"].split("|")[0], rows[-1]["kind"], float(rows[-1]["magnitude"])


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("loop"), LOOP % "" + MODELLED)
    site.fit(flow(hours=20, seed=1))
    return site


def test_the_valve_is_a_suspect_and_its_output_and_set_point_are_not(site):
    section = load_config(site.config).sections["s"]
    assert section.suspects == ("PV2", "PV", "LOAD", "V")
    assert "V" not in section.subjects_of("corrected")
    said = plantwatch("check", site.config)
    assert "Its position is seen from PV" in said
    assert "It cannot always be told from LOAD" in said
    assert "A position feedback, or a second reading of LOAD, would settle it." in said


def test_manual_and_shutting_by_hand_raise_nothing_though_training_saw_neither(site):
    assert not named(site.replay(flow(running=replace(SHUT, manual=(3600, 5400)))))


def test_a_pressure_on_its_way_back_from_a_shut_is_no_stuck_valve(tmp_path):
    site, shut = Site(tmp_path, LOOP % "" + MODELLED), Running(shut=(14_400, 15_600))
    site.fit(dict(zip(COLUMNS, simulate("pressure", 10, 10, 24).T, strict=True)))
    assert not named(site.replay(dict(zip(COLUMNS, simulate("pressure", 10, 110, 5, [], shut).T, strict=True))))


def test_a_transmitter_is_still_watched_in_manual(site):
    rows = site.replay(flow(Fault("PV", "step", 7200, 4), running=replace(USUAL, manual=(3600, 20_000)), hours=3))
    assert last(rows) == ("PV", "bias", pytest.approx(4, abs=0.5))


@pytest.mark.parametrize(
    ("fault", "running", "kind", "column", "size"),
    [
        (valve("step", 8), USUAL, "shifted", "magnitude", pytest.approx(8, abs=1.5)),
        (valve("stop", 45), SHUT, "short-of-travel", "corrected", pytest.approx(45, abs=2)),
        (valve("passing", 10), SHUT, "passing", "corrected", pytest.approx(10, abs=1.5)),
        (valve("stiction", 5), USUAL, "stiction", "magnitude", pytest.approx(5, rel=0.35)),
    ],
)
def test_each_failure_of_a_valve_is_named_and_sized(site, fault, running, kind, column, size):
    rows = site.replay(flow(fault, running=running))
    assert last(rows)[:2] == ("V", kind)
    assert float(rows[-1][column]) == size
    assert {row["flags"] for row in rows[round(2.4 * HOUR) :]} == {"V"}  # through the end of any shut spell


def test_a_stuck_valve_is_definite_at_its_position_until_it_moves_again(site):
    readings = flow(valve("stuck", end_s=3 * 3600), running=SHUT, hours=5)
    rows = site.replay(readings)
    stuck = rows[round(2.9 * HOUR)]
    assert (stuck["suspects"], stuck["kind"], stuck["certainty"]) == ("V", "stuck", "definite")
    assert float(stuck["corrected"]) == pytest.approx(readings["POSITION"][2 * HOUR], abs=2)
    assert not any(row["saturated"] for row in rows[2 * HOUR : 3 * HOUR])
    assert not named(rows[4 * HOUR :])


def test_a_frozen_meter_is_not_taken_for_a_stuck_valve(site):
    readings = flow(Fault("PV", "frozen", 3600))
    readings["PV"][HOUR:] = readings["PV"][HOUR]
    assert {row["flags"] for row in site.replay(readings)[2 * HOUR :]} == {"PV"}


def test_a_meter_that_reads_high_is_not_taken_for_a_passing_valve(site):
    rows = site.replay(flow(Fault("PV", "step", 3600, 8), running=SHUT))
    assert {row["flags"] for row in rows[HOUR + 20 :]} == {"PV"}


def test_a_sluggish_transmitter_is_one_alarm_sized_in_seconds(site):
    rows = site.replay(flow(Fault("PV", "lag", 3600, 90)))
    assert last(rows) == ("PV", "sluggish", pytest.approx(90, rel=0.25))
    assert {row["flags"] for row in rows[round(2.5 * HOUR) :]} == {"PV"}
    assert "PV is sluggish, and lags by about" in site.said


def test_a_starved_loop_is_saturated_and_accuses_nothing(site):
    rows = site.replay(flow(running=replace(USUAL, starved_from=3600)))
    assert not named(rows[HOUR + 30 :]) - {""}
    assert {row["saturated"] for row in rows[2 * HOUR :]} == {"L"}
    assert "L was saturated for" in site.said


def test_live_with_restarts_gives_the_diagnoses_of_a_replay(site):
    readings = flow(valve("stuck"), hours=2)
    live = site.live(readings, restarts={101, HOUR + 37, 2 * HOUR - 50})
    config, times = load_config(site.config), (10_000 * np.arange(2 * HOUR)).astype("datetime64[ms]")
    record = Record(site.config, times, COLUMNS, np.column_stack(list(readings.values())), PERIOD_S)
    [(_, [history])] = replay([config.sections["s"]], config.tags, [record])
    assert live[-1][0].kind == Kind.STUCK
    assert [[(one.suspects, one.kind, one.age) for one in each] for each in live] == [
        [(one.suspects, one.kind, one.age) for one in history.diagnoses.get(at, ())] for at in range(2 * HOUR)
    ]
    snapshot = site.monitor.groups[0].snapshot
    tags = section_tags(snapshot, 0)
    assert (tags["flags.V"], tags["health.V"]) == (1, 1)
    assert tags["message"].startswith("V is stuck at")
    assert [(each.tag, each.status) for each in worst_first([snapshot], 1)] == [("V", "failed")]


@pytest.mark.parametrize(
    ("outcome", "returns"), [("corrected", True), ("sensor-right", False), ("out-of-service", False)]
)
def test_a_finding_on_a_valve_ends_its_alarm(tmp_path, outcome, returns):
    readings = flow(Fault("V", "stiction", 0, 5), running=Running(False, 0.01), hours=3)
    live = Site(tmp_path, LOOP % "" + ALONE).live(readings, {HOUR: ("V", outcome)})
    assert (bool(live[HOUR - 1]), bool(live[HOUR + 10]), bool(live[-1])) == (True, False, returns)


def test_a_valve_s_alarm_stands_through_a_gap_in_which_the_section_is_blind(site):
    readings = flow(valve("stuck"), hours=3)
    for tag in ("PV", "PV2", "LOAD", "OP", "SP"):
        readings[tag][2 * HOUR : 2 * HOUR + 100] = np.nan
    rows = site.replay(readings)
    assert (rows[2 * HOUR + 50]["state"], rows[2 * HOUR + 50]["flags"], rows[-1]["kind"]) == ("no-data", "V", "stuck")


def test_a_loop_alone_needs_no_model_and_is_not_called_healthy_in_manual(tmp_path):
    site = Site(tmp_path, "loops: {L: {pv: PV, sp: SP, op: OP, mode: MODE}}\n" + ALONE)
    rows = site.replay(flow(valve("stiction", 5), running=Running(False, 0.01, manual=(1200, 2400))))
    assert [rows[each]["state"] for each in (5, 100, 200, 300)] == ["starting", "ok", "suspended", "ok"]
    assert last(rows)[:2] == ("L valve", "stiction")


@pytest.mark.parametrize(("fault", "kind"), [(valve("step", 6), "shifted"), (valve("stuck"), "stuck")])
def test_a_position_feedback_needs_no_model_on_any_scale(tmp_path, fault, kind):
    readings = flow(fault)
    readings |= {tag: 20 - 0.16 * readings[tag] for tag in ("OP", "POSITION")}
    rows = Site(tmp_path, LOOP % ", position: POSITION, travel: [20, 4]" + ALONE).replay(readings)
    assert not named(rows[:HOUR])
    assert (rows[-1]["suspects"], rows[-1]["kind"]) == ("V|POSITION", kind)
    assert float(rows[-1]["magnitude"]) == pytest.approx((readings["POSITION"] - readings["OP"])[-1] / 0.16, abs=1.5)


def test_a_position_feedback_shows_stiction_where_a_level_does_not(tmp_path):
    readings = dict(zip(COLUMNS, simulate("level", 3, 1, 6, [valve("stiction", 5)], USUAL).T, strict=True))
    assert not named(Site(tmp_path, LOOP % "" + ALONE).replay(readings))
    assert last(Site(tmp_path, LOOP % ", position: POSITION" + ALONE).replay(readings))[:2] == ("V", "stiction")


def test_a_mode_suspends_a_section(tmp_path):
    site = Site(tmp_path, LOOP % "" + ALONE.replace("loops:", "suspend_when: [{tag: MODE, equals: man}], loops:"))
    readings = flow(valve("stiction", 5), running=Running(False, 0.01, manual=(12_600, 20_000)))
    rows = site.replay(readings)
    assert [rows[each]["state"] for each in (3 * HOUR, -1)] == ["fault", "suspended"]


def test_evaluate_puts_a_bias_on_the_measurement_through_the_loop(site):
    record = site.record(flow(hours=12, seed=3))
    options = "--kind", "bias", "--size", "PV=4", "--size", "V=8", "--trials", 2, "--json"
    [result] = json.loads(plantwatch("evaluate", site.config, record, *options))["sections"]
    right = {each["tag"]: each["blamed"].get(each["tag"]) for each in result["scores"]}
    assert (right["PV"], right["V"]) == (2, 2)
    assert any("on PV goes through its loop" in each for each in result["notes"])
