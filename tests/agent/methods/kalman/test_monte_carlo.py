"""On a plant that obeys the model, the stated false-alarm rate and standard errors hold."""

import numpy as np
from scipy import stats

from agent.diagnosis.interface import Sample, State
from agent.methods.kalman.diagnoser import KalmanDiagnoser
from tests.agent.methods.kalman.header import DAY, fitted, record


def run(designs, records):
    diagnoser, values = KalmanDiagnoser(designs), np.stack(records, axis=1)
    no = np.zeros(values.shape, bool)
    return diagnoser, diagnoser.advance(Sample(values, no, no[..., 0])).state == State.FAULT


def test_false_alarms_are_no_commoner_than_promised_and_follow_the_interval():
    counts, days, plants = [], 30, 12
    for interval_days in (0.25, 30):
        designs = [fitted(seed, interval_s=interval_days * 86_400).designs["kalman"] for seed in range(3)]
        alarms = [
            run([each] * 4, [record(days, 10 * k + i + 9) for i in range(4)])[1] for k, each in enumerate(designs)
        ]
        counts.append(sum(int((each[1:] & ~each[:-1]).sum()) for each in alarms))
        assert counts[-1] <= stats.poisson.ppf(0.9, plants * days / interval_days)
    assert counts[0] > 10 + 3 * counts[1]


def test_an_offset_is_within_its_standard_errors_as_often_as_it_should_be(triplet):
    runs, truth = 150, np.array([0.0, 0.03, 0.0])
    diagnoser, _ = run([triplet.designs["kalman"]] * runs, [record(3, 100 + seed) + truth for seed in range(runs)])
    scores = np.array([(each.offset[1] - truth[1]) / each.error[1] for each in map(diagnoser.health, range(runs))])
    assert abs(scores.mean()) < 0.5
    assert 0.6 < scores.std() < 1.3


def test_the_smallest_detectable_error_is_named_nine_times_in_ten(triplet):
    design, runs = triplet.designs["kalman"], 60
    records = [record(3, 300 + seed) for seed in range(runs)]
    for seed, values in enumerate(records):
        values[-DAY - 4 :, seed % 3] += (-1) ** seed * (design.detectable * design.scale)[seed % 3]
    diagnoser, values = KalmanDiagnoser([design] * runs), np.stack(records, axis=1)
    no = np.zeros(values.shape, bool)
    found = diagnoser.advance(Sample(values, no, no[..., 0])).diagnoses.values()
    named = {row for each in found for row, (main, *_) in each.items() if main.suspects[:1] == ("ABC"[row % 3],)}
    assert len(named) >= stats.binom.ppf(0.1, runs, 0.9)
