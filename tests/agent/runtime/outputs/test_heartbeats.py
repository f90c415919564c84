"""A beat waits for its own section's writes, however many others are owed."""

from types import SimpleNamespace

import numpy as np

from agent.config.schema import Writes
from agent.config.wiring import Point
from agent.runtime.outputs.heartbeats import Heartbeats


def test_only_the_sections_that_owe_nothing_from_this_cycle_or_before_beat():
    writes = [
        Writes(heartbeat=Point("a", f"beat{row}"), fault=Point("a", f"fault{row}"), state=Point("b", f"state{row}"))
        for row in range(4)
    ]
    for random in map(np.random.default_rng, range(100)):
        others = {f"another's{place}": 0 for place in range(random.choice([0, 10]))}
        owed, free = {"a": dict(others), "b": dict(others)}, []
        for each in writes:
            stamps = random.integers(4, 10, 2).tolist()  # from 8, nothing is owed
            for point, stamp in zip((each.fault, each.state), stamps, strict=True):
                owed[point.endpoint] |= {point.address: stamp} if stamp < 8 else {}
            free += [each.heartbeat] * (min(stamps) > 5)
        beats = Heartbeats([SimpleNamespace(write=each) for each in writes]).after_cycle(5, (), owed)
        assert [point for point, _ in beats] == free
