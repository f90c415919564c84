"""A biased measurement under a loop with integral action ends at its set point, and the true value is off instead."""

import numpy as np
import pytest

from agent.commission.evaluation.feedback import loop_responses, through_loop
from benchmarks.accuracy.loops import configured, record
from benchmarks.accuracy.single_loops import simulate
from plants.faults import Fault


@pytest.mark.parametrize("kind", ["flow", "pressure"])
def test_the_injected_fault_is_what_the_simulated_loop_makes_of_it(kind):
    section, _ = configured(model=True)
    response = loop_responses(section, record(simulate(kind, 2, 1, 24)).columns(section.columns), 100)["PV"]
    sound, faulty = (
        record(simulate(kind, 2, 5, 1, each)).columns(section.columns)[20:120]
        for each in ([], [Fault("PV", "step", 200, 2)])
    )
    injected, tags = through_loop(np.full(100, 2.0), response), section.model.roles.tags
    injected[:, tags.index("PV")] += 2
    assert injected[-1, [tags.index("PV"), tags.index("PV2"), tags.index("LOAD")]] == pytest.approx([0, -2, 0], abs=0.2)
    assert injected[-1, tags.index("V")] == pytest.approx((faulty - sound)[-1, tags.index("V")], rel=0.25)
