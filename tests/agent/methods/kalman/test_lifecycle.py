"""The life cycle's invariants, under random orders of faults, gaps and pauses."""

import json

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.methods.kalman.constants import MOST_FAULTS
from agent.methods.kalman.diagnoser import KalmanDiagnoser

MISHAPS = {
    "bias": lambda readings: readings * 1.1,
    "ramp": lambda readings: readings * np.linspace(1, 1.1, len(readings)),
    "noise": lambda readings: readings * (1 + 0.05 * np.random.default_rng(0).normal(size=len(readings))),
    "frozen": lambda readings: readings[0],
    "zero": lambda readings: 0,
    "gap": lambda readings: np.nan,
}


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
        saved = json.loads(json.dumps(diagnoser.save(0)))
        held = [fault["hypothesis"] % len(design.suspects) for fault in saved["faults"]["standing"]]
        assert len(held) == len(set(held)) <= MOST_FAULTS
        assert held or not any(saved["tracker"]["corrections"])
    assert not verdicts[-1].diagnoses
