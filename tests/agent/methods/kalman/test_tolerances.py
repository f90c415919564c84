"""What a person tells the diagnoser: tolerances, readings that were right, and tags that are out of service."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.config.model_file import save_model
from agent.diagnosis.interface import AdjustableDiagnoser, Kind, State
from agent.methods.kalman.diagnoser import KalmanDiagnoser
from tests.agent.methods.kalman import solar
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


def test_an_accepted_offset_is_normal_while_another_fault_stands_and_a_later_one_is_found(design, simulate, play):
    values = simulate("TX174:step:2@1000", "TX110:step:-2@2000", "TX174:step:1.5@8000", samples=900)
    diagnoser = KalmanDiagnoser([design])
    assert isinstance(diagnoser, AdjustableDiagnoser)
    assert flagged(play(values[:400], diagnoser=diagnoser)[-1:]) == {"TX174", "TX110"}
    diagnoser.accept(0, ["TX174"])
    restarted = KalmanDiagnoser([design])
    restarted.restore(0, json.loads(json.dumps(diagnoser.save(0))))
    verdicts = play(values[400:], diagnoser=restarted)
    assert all(flagged([each]) == {"TX110"} for each in verdicts[:400])
    sizes = {each.suspects[0]: each.size for each in verdicts[-1].diagnoses[0]}
    assert sizes == pytest.approx({"TX174": 1.5, "TX110": -2}, rel=0.15)


def test_an_accepted_creep_or_gain_error_does_not_stand_again(triplet, heater):
    creep, gain = record(70, 2), solar.record(14, 3)
    creep[:, 0] += np.minimum(np.linspace(0, 0.3, len(creep)), 0.25)
    gain[2 * solar.DAY :, 3] *= 1.1
    cases = (triplet, creep, "A", 62 * DAY, 0.05, 0), (heater, gain, "sun_2", 1000, 0, 0.02)
    for model, values, tag, cut, tolerance, share in cases:
        diagnoser = KalmanDiagnoser([model.designs["kalman"]])
        assert blamed(diagnoser.advance(samples_of(values[:cut], tolerance=tolerance)))[-1] == tag
        diagnoser.accept(0, [tag])
        after = diagnoser.advance(samples_of(values[cut:], tolerance=tolerance))
        assert np.mean(after.state == State.FAULT) <= share  # with no tolerance, the error of the estimate can show


def test_an_accepted_upset_ends(design, simulate, play):
    values, diagnoser = simulate(samples=900), KalmanDiagnoser([design])
    values[100:, :4] += [0, 2, -2, 2]
    (upset,) = play(values[:500], diagnoser=diagnoser)[-1].diagnoses[0]
    assert upset.kind == Kind.UPSET
    diagnoser.accept(0, upset.shows_on)
    assert not flagged(play(values[500:], diagnoser=diagnoser))


def test_a_tag_that_is_left_out_is_unchecked_and_the_rest_are_watched_until_it_comes_back(design, simulate, play):
    values = simulate("TX174:step:2@1000", "TX177:step:2@4000..5000", samples=900)
    diagnoser = KalmanDiagnoser([design])
    play(values[:200], diagnoser=diagnoser)
    diagnoser.leave_out(0, ["TX174"])
    verdicts = play(values[200:700], diagnoser=diagnoser)
    assert flagged(verdicts) == {"TX177"}
    assert all(each.unchecked[0, 2] for each in verdicts)
    diagnoser.leave_out(0, [])
    assert flagged(play(values[700:], diagnoser=diagnoser)[-1:]) == {"TX174"}


def test_reading_health_changes_nothing(design, simulate, play):
    diagnoser = KalmanDiagnoser([design])
    for part in np.split(simulate("TX174:step:2@1000", "FX124:ramp:0.05@1500"), 20):
        play(part, diagnoser=diagnoser)
        before = json.dumps(diagnoser.save(0))
        diagnoser.health(0)
        assert json.dumps(diagnoser.save(0)) == before
