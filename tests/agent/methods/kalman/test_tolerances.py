"""Tolerances decide what is an alarm, and health shows the rest."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.config.model_file import save_model
from agent.methods.kalman.diagnoser import KalmanDiagnoser
from tests.agent.methods.kalman.header import DAY, record
from tests.agent.methods.kalman.solar import blamed, samples_of, watch


def flagged(verdicts):
    return {each.suspects[0] if each.suspects else "?" for v in verdicts for each in v.diagnoses.get(0, ())}


def test_a_certain_error_in_tolerance_is_no_alarm_but_health_shows_it(triplet):
    values, diagnoser = record(6, 1), KalmanDiagnoser([triplet.designs["kalman"]])
    values[DAY:, 2] += 0.1
    assert blamed(watch(triplet, values))[-1] == "C"
    assert not flagged(diagnoser.advance(samples_of(values, tolerance=0.5)))
    health = diagnoser.health(0)
    assert health.offset[2] == pytest.approx(0.1, abs=0.02)
    assert health.offset[2] > 3 * health.error[2]


def test_an_error_beyond_tolerance_is_an_alarm_and_so_is_a_certain_one_on_a_tag_that_has_none(triplet):
    for size, tolerance in ((0.7, 0.5), (0.1, np.array([0.5, 0.5, 0]))):
        values = record(4, 1)
        values[DAY:, 2] += size
        assert set(blamed(watch(triplet, values, tolerance=tolerance))[2 * DAY :]) == {"C"}


@pytest.mark.parametrize(("key", "alarms"), [("", False), (", alarm_on: significance", True)])
def test_the_section_chooses_whether_tolerances_decide(triplet, tmp_path, key, alarms):
    save_model(tmp_path / "m.json", triplet)
    config, values = tmp_path / "c.yaml", record(3, 1) + np.array([0, 0, 0.1])
    config.write_text(f"version: 1\ntags:\n  C: {{tolerance: 0.5}}\nsections:\n  s: {{model: m.json{key}}}\n")
    table = np.column_stack([triplet.period_s * np.arange(len(values)), values])
    np.savetxt(tmp_path / "r.csv", table, "%.6f", ",", header="time,A,B,C", comments="")
    assert ("C reads" in CliRunner().invoke(cli, ["replay", str(config), str(tmp_path / "r.csv")]).output) == alarms
    assert ("even one in tolerance" in CliRunner().invoke(cli, ["check", str(config)]).output) == alarms


def test_a_creep_is_not_learned_away_and_its_repair_is_no_fault(triplet):
    values = record(70, 2)
    values[: 60 * DAY, 0] += np.linspace(0, 0.25, 60 * DAY)
    names = blamed(watch(triplet, values, tolerance=0.05))
    assert set(names[55 * DAY : 60 * DAY]) == {"A"}
    assert not names[61 * DAY :].any()


def test_reading_health_changes_nothing(design, simulate, play):
    diagnoser = KalmanDiagnoser([design])
    for part in np.split(simulate("TX174:step:2@1000", "FX124:ramp:0.05@1500"), 20):
        play(part, diagnoser=diagnoser)
        before = json.dumps(diagnoser.save(0))
        diagnoser.health(0)
        assert json.dumps(diagnoser.save(0)) == before
