"""The trend and the gain error of a tag, from offsets that are known exactly."""

import numpy as np
import pytest

from agent.diagnosis.interface import TagHealth
from agent.diagnosis.offset_track import OffsetTrack

ERROR = np.array([0.001])


def gain_of(readings, truths):
    track = OffsetTrack(1)
    for hour, (reading, truth) in enumerate(zip(readings, truths, strict=True)):
        offset = np.array([reading - truth])
        track.add(3600.0 * hour, TagHealth(offset, ERROR, offset, ERROR, np.array([reading]), np.array([False])))
    return track.slopes(ERROR).gain[0]


def test_a_gain_error_is_sized_once_the_plant_has_moved():
    truths = np.tile([0.2, 0.3], 50)
    assert gain_of(1.1 * truths, truths) == pytest.approx(0.1, abs=0.001)


def test_a_bias_that_a_loop_hides_is_no_gain_error():
    assert np.isnan(gain_of(np.full(100, 0.25), np.repeat([0.25, 0.22], 50)))


@pytest.mark.parametrize(("hours", "stated"), [(0.1, False), (11, False), (13, True)])
def test_a_trend_is_stated_only_after_half_a_day(hours, stated):
    track = OffsetTrack(1)
    for second in np.linspace(0, 3600 * hours, 100):
        offset = np.array([1e-4 * second])
        track.add(second, TagHealth(offset, ERROR, offset, ERROR, 1 + offset, np.array([False])))
    slopes = track.slopes(ERROR).trend[0], track.drift(0, -np.inf, np.inf, ERROR[0])[0]
    assert slopes == pytest.approx([1e-4 if stated else np.nan] * 2, rel=0.01, nan_ok=True)
