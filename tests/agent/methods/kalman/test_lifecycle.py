"""The life cycle's invariants, under random orders of faults, gaps and pauses."""

import json

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.methods.kalman.diagnoser import KalmanDiagnoser
from agent.methods.kalman.lifecycle import TRANSITIONS, Event, Stage

MISHAPS = {
    "bias": lambda readings: readings * 1.1,
    "ramp": lambda readings: readings * np.linspace(1, 1.1, len(readings)),
    "noise": lambda readings: readings * (1 + 0.05 * np.random.default_rng(0).normal(size=len(readings))),
    "frozen": lambda readings: readings[0],
    "zero": lambda readings: 0,
    "gap": lambda readings: np.nan,
}


def test_every_stage_can_end_and_only_an_open_fault_ends_with_a_pause():
    assert {stage for (stage, _), then in TRANSITIONS.items() if then == Stage.OVER} == set(Stage) - {Stage.OVER}
    assert {event for _, event in TRANSITIONS} == set(Event)
    assert [stage for stage, event in TRANSITIONS if event == Event.PAUSE] == [Stage.OPEN]


@settings(derandomize=True, max_examples=12, deadline=None)
@given(
    st.lists(
        st.tuples(st.sampled_from(list(MISHAPS)), st.integers(0, 8), st.integers(0, 200), st.integers(1, 100)),
        max_size=4,
    ),
    st.integers(0, 300),
)
def test_any_mishaps_keep_the_invariants_and_pass_when_they_end(design, simulate, play, mishaps, pause):
    values, diagnoser = simulate(samples=1100), KalmanDiagnoser([design])
    for name, tag, start, length in mishaps:
        values[start : start + length, tag] = MISHAPS[name](values[start : start + length, tag])
    for start in range(0, len(values), 50):
        verdicts = play(
            values[start : start + 50], diagnoser=diagnoser, suspended=range(pause - start, pause - start + 9)
        )
        faults = json.loads(json.dumps(diagnoser.save(0), allow_nan=False))["faults"]
        held = [fault["suspect"] for fault in faults if fault["stage"] != Stage.OPEN]
        assert len(faults) - 1 <= len(held) == len(set(held))
        corrected = any(fault["stage"] == Stage.STANDING for fault in faults)
        assert diagnoser._monitor.offset.any() == corrected
    assert not verdicts[-1].findings
