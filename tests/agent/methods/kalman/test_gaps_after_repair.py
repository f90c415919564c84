"""A repair takes some samples to be judged. A gap in that time must not bring the fault back."""

from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from agent.config.schema import Section
from agent.monitor.events import Moment
from agent.monitor.site import Monitor
from plants.exchanger.plant import Exchanger
from plants.faults import Fault

ONSET, REPAIR, GAP = 110, 230, 20  # samples


@pytest.mark.parametrize("blank", [False, True], ids=["missed", "blank"])
@pytest.mark.parametrize("after", [2, 6, 10])
def test_a_repaired_instrument_is_not_accused_again(exchanger_model, after, blank):
    monitor = Monitor.of([Section("s", 10, "kalman", Path(), exchanger_model)], {})
    readings = Exchanger().simulate([Fault("TX110", "step", 10 * ONSET, 2, 10 * REPAIR)], 1, True)
    for sample, row in enumerate(islice(readings, 340)):
        in_gap = 0 <= sample - REPAIR - after < GAP
        if blank or not in_gap:
            monitor.groups[0].step(row * (np.nan if in_gap else 1), Moment(10.0 * sample, 10.0 * sample))
    assert [each.name for each in monitor.take_changes().events if each.name in ("raise", "clear")] == [
        "raise",
        "clear",
    ]
