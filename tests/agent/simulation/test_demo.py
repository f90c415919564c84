import asyncio
import re

import pytest

from agent.simulation.demo import run_demo
from plants.absorber.plant import absorber
from plants.column.plant import column


def test_the_columns_bias_is_named_before_the_limit_alarm_sounds_and_both_are_quiet_until_then():
    lines = []
    assert asyncio.run(run_demo(column(), "modbus", 1e6, None, ("127.0.0.1", 0), lines.append))
    said = "\n".join(lines)
    flagged, sounded, lead, size = (
        float(re.search(pattern, said)[1])
        for pattern in (r"flag rose (\d+) min", r"sounded (\d+) min", r"was (\d+) min earlier", r"Size = (\S+)")
    )
    assert lead == sounded - flagged > 0
    assert size == pytest.approx(column().demo_fault.size, rel=0.2)
    assert "agent 0, limit alarm 0." in said
    assert set(re.findall(r"(\w+)\.Fault", said)) == {"supply_bias"}


def test_the_absorbers_level_transmitter_is_named_though_its_loop_hides_the_step():
    lines = []
    assert asyncio.run(run_demo(absorber(), "modbus", 1e6, None, ("127.0.0.1", 0), lines.append))
    assert set(re.findall(r"(\w+)\.Fault", "\n".join(lines))) == {"LX111"}
