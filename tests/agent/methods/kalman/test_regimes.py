import json
from itertools import islice

import numpy as np
import pytest

from agent.commission.fitting import calibrate_model
from agent.diagnosis.interface import Kind, Sample, State
from agent.methods.kalman.design import Regimes
from agent.methods.kalman.diagnoser import KalmanDiagnoser
from agent.methods.kalman.regimes import Mixture, weigh
from agent.simulation.examples import bare_model
from benchmarks.solar_heater import DAY, ROLES, record
from plants.catalogue import PLANTS
from tests.agent.methods.kalman.solar import blamed, samples_of, watch

TAGS = ROLES.tags


def test_a_plant_that_stops_at_night_has_several_regimes_and_a_steady_one_has_one(heater, design):
    assert len(heater.designs["kalman"].regimes.count) > 1
    assert len(design.regimes.count) == 1


def test_nights_starts_and_stops_need_no_suspension(heater):
    assert {verdict.state[0] for verdict in watch(heater, record(30, 1))[60:]} == {State.OK}


def test_one_wrong_tag_does_not_choose_the_regime():
    regimes = Regimes(np.full(2, 1e3), np.array([[0.0] * 3, [4.0] * 3]), *[np.array([np.eye(3)] * 2)] * 2, np.zeros(3))
    seen = np.array([0.0, 0.0, 30.0])
    assert ((seen - regimes.mean[1]) ** 2).sum() < ((seen - regimes.mean[0]) ** 2).sum()
    no = np.zeros((1, 1, 3), bool)
    evidence = weigh(Mixture.alone(regimes), seen[None, None, None], no, no, 3)
    assert (evidence.regime[0, 0], evidence.weight[0, 0]) == (0, 1)
    assert evidence.excess[0, 0, 2] == pytest.approx(30, rel=1e-3)


def test_a_fault_that_only_days_can_show_is_one_alarm_through_the_nights(heater):
    values = record(16, 2)
    values[2 * DAY : 10 * DAY, 0] += 1.5
    verdicts = watch(heater, values)
    names = blamed(verdicts)
    assert not names[: 2 * DAY].any()
    assert set(names[4 * DAY : 10 * DAY]) == {"outlet"}
    assert verdicts[9 * DAY].diagnoses[0][0].size == pytest.approx(1.5, rel=0.25)
    assert not names[12 * DAY :].any()


@pytest.mark.parametrize(("tag", "percent"), [("sun_2", 10), ("sun_2", -15), ("power", 20)])
def test_a_gain_error_is_sized_in_percent(heater, tag, percent):
    truth = record(12, 3)
    values = truth.copy()
    values[2 * DAY :, TAGS.index(tag)] *= 1 + percent / 100
    verdicts, noon = watch(heater, values), 11 * DAY + DAY // 2
    assert (blamed(verdicts)[5 * DAY :] == tag).mean() > 0.8
    (diagnosis,) = verdicts[noon].diagnoses[0]
    assert diagnosis.kind == Kind.GAIN
    assert diagnosis.gain_percent == pytest.approx(percent, rel=0.25)
    assert diagnosis.corrected == pytest.approx(truth[noon, TAGS.index(tag)], rel=0.04)


def test_a_sensor_that_dies_at_night_is_caught_as_the_sun_rises(heater):
    values = record(8, 4)
    values[2 * DAY : 6 * DAY, 3] = 0
    verdicts = watch(heater, values)
    lit = 2 * DAY + np.argmax(values[2 * DAY :, 4] > 150)
    assert (blamed(verdicts)[lit + 10 : 6 * DAY] == "sun_2").mean() > 0.99
    assert verdicts[lit + 10].diagnoses[0][0].kind == Kind.BROKEN
    assert not blamed(verdicts)[7 * DAY :].any()


def test_verdicts_do_not_depend_on_how_samples_are_cut_into_blocks_or_on_a_restore(heater):
    values = record(5, 5, season=8)
    values[DAY + 60 : 3 * DAY, 1] += 4
    values[200:215, 2] = values[400:402] = values[500:520] = np.nan
    values[4 * DAY :, 3] = 0
    whole, samples, stepped = watch(heater, values), samples_of(values), []
    diagnoser = KalmanDiagnoser([heater.designs["kalman"]])
    for time, row in enumerate(zip(samples.values, samples.out_of_range, samples.suspended, strict=True)):
        if time % 97 == 0:
            saved, diagnoser = diagnoser.save(0), KalmanDiagnoser([heater.designs["kalman"]])
            diagnoser.restore(0, json.loads(json.dumps(saved)))
        stepped.append(diagnoser.step(Sample(*row)))
    assert {"meter_outlet", "sun_2"} <= set(blamed(whole))
    assert blamed(stepped).tolist() == blamed(whole).tolist()
    assert [each.state[0] for each in stepped] == [each.state[0] for each in whole]
    np.testing.assert_allclose([each.score for each in stepped], [each.score for each in whole], atol=1e-6)


def test_calibrating_on_days_alone_keeps_the_nights(heater):
    shifted = np.array([3.0, 0, 0, 0, 0, 0, 0])

    def since_the_overhaul(days, seed):
        values = record(days, seed)
        return values + shifted * (values[:, 5:6] > 0)

    days = since_the_overhaul(40, 6)
    days[days[:, 5] == 0] = np.nan
    model, notes = calibrate_model(heater, days)
    assert len(model.designs["kalman"].regimes.count) == len(heater.designs["kalman"].regimes.count)
    assert any("keep their baseline" in note for note in notes)
    assert blamed(watch(heater, since_the_overhaul(6, 7))).any()
    assert not blamed(watch(model, since_the_overhaul(6, 7))).any()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_steam_generator_is_mostly_quiet_far_from_where_it_was_linearised(seed):
    plant = PLANTS["steam-generator"]()
    values = np.array(list(islice(plant.simulate((), seed, True), 2000)))
    model = calibrate_model(bare_model(plant), values[:1200])[0]
    assert (blamed(watch(model, values[1200:])) != "").mean() < 0.1
