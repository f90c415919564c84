"""Readings that are wild, coarse or patchy, plants that run in shifts, and a level that integrates."""

import numpy as np
import pytest
from scipy.signal import lfilter

from agent.commission.fitting import fit_model
from agent.diagnosis.interface import Certainty, Roles, State
from benchmarks.solar_heater import wander
from tests.agent.methods.kalman import header
from tests.agent.methods.kalman.solar import blamed, watch

OVEN = Roles(("T1", "T2", "T3"), ("GAS", "AIR"))


def oven(samples, seed):
    """Three zones follow two settings, which are changed now and then."""
    rng = np.random.default_rng(seed)
    settings = rng.normal([40, 15], [6, 2], (samples + 50, 2))[np.cumsum(rng.random(samples + 50) < 0.03)]
    inputs = lfilter([0.4], [1, -0.6], settings, axis=0)
    zones = [lfilter([0, k], [1, k - 1], inputs @ gains) for *gains, k in ((1, -1, 0.5), (0.6, 1, 0.3), (0.2, 2, 0.25))]
    return np.column_stack([*zones, inputs])[50:] + rng.normal(0, 0.05, (samples, 5))


@pytest.mark.parametrize("length", [1, 3, 6])
@pytest.mark.parametrize("wild", [-99.0, 0.0, 8.0])
def test_a_burst_of_wild_readings_ends_when_they_do_and_flags_no_other_tag(triplet, wild, length):
    values = header.record(3, 1)
    values[100 : 100 + length, 1] = wild
    names = blamed(watch(triplet, values))
    assert set(names) <= {"", "B"}
    assert not names[101 + length :].any()


def test_a_plant_that_runs_in_short_shifts_is_fitted_and_watched():
    def shifts(days, seed):
        return np.where((np.arange(72 * days) % 72 < 28)[:, None], oven(72 * days, seed), np.nan)

    values = shifts(14, 1)
    values[7 * 72 :, 1] += 2
    names = blamed(watch(fit_model(shifts(90, 0), OVEN, 1200)[0], values))
    assert not names[: 7 * 72].any()
    assert (names[9 * 72 :][~np.isnan(values[9 * 72 :, 0])] == "T2").mean() > 0.8


def test_a_coarse_input_raises_nothing():
    def coarse(seed):
        values = oven(4000, seed)
        values[:, 3] = (values[:, 3] / 4).round() * 4
        return values

    assert (blamed(watch(fit_model(coarse(0), OVEN, 60)[0], coarse(1))) != "").mean() < 0.005


def test_blank_cells_here_and_there_neither_accuse_a_sound_tag_nor_hide_a_fault():
    values = oven(3000, 1)
    values[2000:, 0] += 3
    values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    verdicts = watch(fit_model(oven(4000, 0), OVEN, 60)[0], values)
    found = [each for verdict in verdicts for each in verdict.diagnoses.get(0, ())]
    assert {each.suspects[0] for each in found if each.certainty == Certainty.DEFINITE} <= {"T1"}
    assert (blamed(verdicts)[:2000] != "").mean() < 0.01
    assert (blamed(verdicts)[2100:] == "T1").mean() > 0.9


def test_ok_means_that_a_large_fault_is_found_at_once(design, simulate, play):
    values = simulate()
    ready = [each.state[0] for each in play(values)].index(State.OK)
    values[ready + 2 :, 0] += 3
    assert set(blamed(play(values))[ready + 12 :]) == {"TX110"}


@pytest.mark.parametrize("fault", ["TX174:step:2@1000", "TX176:ramp:3@1000", "FX124:ramp:0.02@500"])
def test_no_onset_is_later_than_the_alarm(simulate, play, fault):
    found = [
        (time, each.diagnoses[0]) for time, each in enumerate(play(simulate(fault, samples=900))) if each.diagnoses
    ]
    assert max(min(time - each.age for each in diagnoses) for time, diagnoses in found) <= found[0][0]


def test_a_jump_in_a_level_is_sized_and_a_leak_is_never_certainly_a_meter():
    def tank(samples, seed, jump=0.0, leak=0.0):
        rng, level, reset, rows = np.random.default_rng(seed), 40.0, 0.0, []
        for time, inflow in enumerate(20 + 3 * wander(rng, samples, 150)):
            late = time >= samples // 2
            reading = level + jump * late + rng.normal(0, 0.05)
            reset += 0.01 * (reading - 40)
            outflow = 20 + (reading - 40) + reset
            rows.append([reading, inflow + rng.normal(0, 0.1), outflow + rng.normal(0, 0.1)])
            level += (inflow - outflow - leak * late) / 30
        return np.array(rows)

    model = fit_model(tank(8000, 0), Roles(("LEVEL",), ("IN", "OUT")), 60)[0]
    found = [each.diagnoses[0][0] for each in watch(model, tank(2000, 1, jump=4)) if each.diagnoses]
    assert [(each.suspects[0], each.size) for each in found[:4]] == [("LEVEL", pytest.approx(4, rel=0.2))] * 4
    leaking = [each.diagnoses[0][0] for each in watch(model, tank(2000, 2, leak=2)) if each.diagnoses]
    assert leaking
    assert Certainty.DEFINITE not in {each.certainty for each in leaking}
