"""The scaffold, about a method that blames `y` whenever it reads above 1."""

from types import SimpleNamespace

import numpy as np

from agent.diagnosis.interface import Certainty, Diagnosis, Kind, Roles, Sample, State
from agent.diagnosis.per_section import BRIDGED_GAP, Judgement, PerSection
from agent.diagnosis.stand_ins import StandIns

HIGH = Diagnosis(("y",), (1.0,), Certainty.DEFINITE, Kind.BIAS, 0, 2.0)
SOUND, FAULTY, NO_INPUT = [0.0, 5.0], [2.0, 5.0], [0.0, np.nan]


class Limit:
    warm_up, stand_ins = 2, StandIns(np.zeros(1), np.ones((1, 1), bool))

    def __init__(self):
        self.restarts, self.seen = [], []

    def restart(self, standing):
        self.restarts.append(standing)

    def step(self, outputs, inputs):
        self.seen.append([*outputs, *inputs])
        return Judgement(outputs[0], diagnoses=(HIGH,) * int(outputs[0] > 1))


def scaffolded():
    method = Limit()
    scaffold = PerSection([SimpleNamespace(roles=Roles(("y",), ("u",)))], lambda design: method)

    def step(values, suspended=False):
        return scaffold.step(Sample(np.array([values]), np.zeros((1, 2), bool), np.array([suspended])))

    assert [step(FAULTY).state[0] for _ in range(3)] == [State.STARTING, State.STARTING, State.FAULT]
    return method, step


def test_a_brief_gap_is_bridged_and_a_long_one_restarts():
    method, step = scaffolded()
    step(SOUND)
    assert [step(NO_INPUT).state[0] for _ in range(BRIDGED_GAP)] == [State.NO_DATA] * BRIDGED_GAP
    assert (step([0.0, 9.0]).state[0], method.restarts) == (State.OK, [])
    np.testing.assert_equal(method.seen[-4:], [[np.nan, 6], [np.nan, 7], [np.nan, 8], [0, 9]])
    for _ in range(BRIDGED_GAP + 2):
        step(NO_INPUT)
    assert (step(SOUND).state[0], method.restarts) == (State.STARTING, [()])


def test_a_diagnosis_is_handed_to_the_restart_and_is_no_evidence_meanwhile():
    method, step = scaffolded()
    assert step(SOUND, suspended=True).state[0] == State.SUSPENDED
    assert method.restarts == [(HIGH,)]
    assert [step(SOUND).state[0] for _ in range(3)] == [State.STARTING, State.STARTING, State.OK]
