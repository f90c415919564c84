import json
from dataclasses import replace

import numpy as np
import pytest

from agent.commission.fitting import fit_model
from agent.diagnosis.interface import Kind, Sample, State
from agent.methods.kalman.constants import LOOK_EVERY
from agent.methods.kalman.diagnoser import KalmanDiagnoser
from agent.methods.kalman.filters import Filters

BIASES = {
    "TX110": 2,
    "TX177": -2,
    "TX174": 2,
    "TX172": -2,
    "FX101": 0.03,
    "FX124": -0.03,
    "TX173": 3,
    "TX175": -2,
    "TX176": 2,
}


def blamed(verdict):
    return [diagnosis.suspects[0] if diagnosis.suspects else "?" for diagnosis in verdict.diagnoses.get(0, ())]


def outline(verdict, section):
    return [(each.suspects, each.kind, each.age, f"{each.size:.5g}") for each in verdict.diagnoses.get(section, ())]


def test_normal_running_with_set_point_moves_is_ok_after_the_warm_up(simulate, play):
    states = [verdict.state[0] for verdict in play(simulate(samples=3000, moves=True))]
    assert states[0] == State.STARTING
    assert set(states[30:]) == {State.OK}


@pytest.mark.parametrize(("tag", "size"), BIASES.items())
def test_a_bias_is_named_sized_dated_and_released(simulate, play, tag, size):
    verdicts = play(simulate(f"{tag}:step:{size}@1000..2500"))
    assert not any(map(blamed, verdicts[:100]))
    assert all(blamed(verdict)[:1] == [tag] for verdict in verdicts[115:250])
    assert all(blamed(verdict) == [tag] for verdict in verdicts[160:250])  # a weak step's transient may be an upset
    (diagnosis,) = verdicts[240].diagnoses[0]
    assert diagnosis.kind == Kind.BIAS
    assert diagnosis.size == pytest.approx(size, rel=0.1)
    assert abs(diagnosis.size - size) < 4 * diagnosis.size_error
    assert diagnosis.age == pytest.approx(140, abs=3)
    assert not any(map(blamed, verdicts[275:]))


@pytest.mark.parametrize("end", range(70, 70 + LOOK_EVERY))
def test_a_repair_leaves_no_upset_behind_whenever_it_comes(simulate, play, end):
    verdicts = play(simulate(f"TX174:step:5@300..{10 * end}", samples=120))
    assert {name for verdict in verdicts for name in blamed(verdict)} == {"TX174"}
    assert not any(map(blamed, verdicts[end + 4 :]))


def test_a_bias_stands_for_as_long_as_it_lasts(simulate, play):
    verdicts = play(simulate("TX174:step:1@1000", samples=3000, moves=True))
    assert all(blamed(verdict)[:1] == ["TX174"] for verdict in verdicts[105:])


def test_a_bias_that_was_there_from_the_start_is_found(simulate, play):
    assert blamed(play(simulate("TX177:step:1.5@0"))[-1]) == ["TX177"]


def test_sections_advance_independently(design, simulate, play):
    records = np.stack([simulate(), simulate("TX110:step:2@1000"), simulate("FX124:step:0.03@1500", seed=2)], axis=1)
    records[50:90, 0, 2] = np.nan
    together, no = KalmanDiagnoser([design] * 3), np.zeros((3, 9), bool)
    batch = [together.step(Sample(row, no, no[:, 0])) for row in records]
    for section in range(3):
        alone = play(records[:, section])
        assert [v.state[0] for v in alone] == [v.state[section] for v in batch]
        assert [outline(v, 0) for v in alone] == [outline(v, section) for v in batch]


@pytest.mark.parametrize("cut", [3, 105, 140, 215, 240])
def test_a_restored_state_carries_on_exactly(design, simulate, play, cut):
    values = simulate("FX124:step:0.03@1000..3000")
    values[200:230, 3] = np.nan
    first, second = KalmanDiagnoser([design]), KalmanDiagnoser([design])
    play(values[:cut], diagnoser=first)
    second.restore(0, json.loads(json.dumps(first.save(0))))
    outcomes = [[repr((v.state, v.diagnoses)) for v in play(values[cut:], diagnoser=d)] for d in (first, second)]
    assert outcomes[0] == outcomes[1]


def test_filters_of_different_sizes_share_one_sparse_product(design, simulate):
    """Against each filter's own dense recursion."""
    fitted = fit_model(simulate(samples=450, moves=True), replace(design.roles, controlled=()), 10)[0].designs["kalman"]
    assert fitted.bank.filters[0].states != design.bank.filters[0].states
    readings, designs = np.random.default_rng(0).uniform(-0.03, 0.03, (20, 9)), [design, fitted]
    filters, no = (
        Filters([each.bank for each in designs], [each.tags for each in designs]),
        np.zeros((len(readings), 2, 9), bool),
    )
    outputs = filters.run(np.stack([readings, readings], axis=1), no[..., 0], no).outputs.swapaxes(0, 1)
    for each, found in zip(designs, outputs, strict=True):
        own = each.bank.filters[0].unpacked()
        state = np.zeros(len(own.psi))
        for z, output in zip(readings, found, strict=True):
            terms = np.array([*z, *(z[a] * z[b] for a, b in each.bank.products), 1])
            assert output[0] == pytest.approx(own.read @ state + own.feed @ terms, abs=1e-9)
            state = own.psi @ state + own.drive @ terms


def test_every_tag_has_an_offset_with_an_honest_error_without_any_alarm(design, simulate, play):
    truth = np.array([0, 0, 0.12, 0, 0, 0, 0, 0, 0])
    diagnoser = KalmanDiagnoser([design])
    for part in np.split(simulate(samples=4000, moves=True) + truth, 250):
        assert not any(map(blamed, play(part, diagnoser=diagnoser, tolerance=0.5)))
        health = diagnoser.health(0)
    assert health.offset[2] == pytest.approx(0.12, abs=0.05)
    assert health.error[2] < 0.1
    assert (np.abs(health.offset - truth) < 3 * health.error)[:4].all()


def test_filters_that_take_very_long_to_follow_a_step_blind_the_ladder_for_one_horizon_only(design, simulate, play):
    slow = replace(design, bank=replace(design.bank, transients=np.full(len(design.suspects), 10_000.0)))
    horizon = int(design.ladder.scales[-1])
    values = simulate("TX110:step:2@1000", f"TX172:ramp:-6@{1000 + 10 * horizon}", samples=300 + 2 * horizon)
    assert {each.subject for each in play(values, slow)[-1].diagnoses[0]} == {"TX110", "TX172"}
