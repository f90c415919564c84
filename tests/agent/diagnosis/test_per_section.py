"""The scaffold, about a method that blames `y` whenever it reads above 1."""

from types import SimpleNamespace

import numpy as np

from agent.diagnosis.interface import Certainty, Finding, Kind, Roles, Sample, State
from agent.diagnosis.per_section import BRIDGED_GAP, Judgement, PerSection

HIGH = Finding(("y",), (1.0,), Certainty.DEFINITE, Kind.BIAS, 0, 2.0)
SOUND, FAULTY, NO_INPUT = [0.0, 5.0], [2.0, 5.0], [0.0, np.nan]


class Limit:
    warm_up = 2

    def __init__(self):
        self.restarts, self.seen = [], []

    def restart(self, standing):
        self.restarts.append(standing)

    def step(self, outputs, inputs):
        self.seen.append([*outputs, *inputs])
        return Judgement(outputs[0], findings=(HIGH,) * int(outputs[0] > 1))


def scaffolded():
    method = Limit()
    scaffold = PerSection([SimpleNamespace(roles=Roles(("y",), ("u",)))], lambda design: method)

    def step(values, suspended=False, out_of_range=(False, False)):
        return scaffold.step(Sample(np.array([values]), np.array([out_of_range]), np.array([suspended])))

    assert [step(FAULTY).state[0] for _ in range(3)] == [State.STARTING, State.STARTING, State.FAULT]
    return method, step


def test_a_brief_gap_is_bridged_and_a_long_one_restarts():
    method, step = scaffolded()
    step(SOUND)
    assert [step(NO_INPUT).state[0] for _ in range(BRIDGED_GAP)] == [State.NO_DATA] * BRIDGED_GAP
    np.testing.assert_equal(method.seen[-1], [np.nan, 5])
    assert (step(SOUND).state[0], method.restarts) == (State.OK, [])
    for _ in range(BRIDGED_GAP + 2):
        step(NO_INPUT)
    assert (step(SOUND).state[0], method.restarts) == (State.STARTING, [()])


def test_a_finding_is_handed_to_the_restart_and_is_no_evidence_meanwhile():
    method, step = scaffolded()
    assert step(SOUND, suspended=True).state[0] == State.SUSPENDED
    assert method.restarts == [(HIGH,)]
    assert [step(SOUND).state[0] for _ in range(3)] == [State.STARTING, State.STARTING, State.OK]


def test_an_impossible_reading_is_a_broken_instrument():
    _, step = scaffolded()
    step(SOUND)
    (finding,) = step(NO_INPUT, out_of_range=(False, True)).findings[0]
    assert (finding.suspects, finding.kind) == (("u",), Kind.BROKEN)
