import numpy as np
import pytest

from agent.simulation.limit_alarm import LimitAlarm


@pytest.mark.parametrize("beyond", [0.9, 3.1])
def test_it_is_quiet_on_its_record_and_sounds_at_the_third_reading_beyond_it(beyond):
    normal = np.array([1.0, 1.0, 1.0, 3.0, 3.0, 3.0])
    alarm = LimitAlarm.around(normal)
    assert not any(alarm.step(reading) for reading in [*normal, beyond, beyond, 2.0])
    assert [alarm.step(reading) for reading in (beyond, beyond, beyond, 2.0)] == [False, False, True, False]
