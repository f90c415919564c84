"""Noise and limits, on signals whose statistics are known."""

import numpy as np
import pytest
from scipy import stats

from agent.diagnosis.fitting.limits import measured_limit, measured_noise, usable_samples
from agent.diagnosis.interface import Roles
from agent.diagnosis.model import SectionModel

ROLES = Roles(("y",), ("u",))


@pytest.mark.parametrize("interval_s", [1e4, 1e7])
def test_limits_keep_the_interval_on_white_noise_without_doubling_the_exact_one(interval_s):
    noise = np.random.default_rng(0).normal(size=(2000, 5))
    limits = measured_limit(noise, SectionModel(ROLES, 1.0, false_alarm_interval_s=interval_s))
    exact = stats.norm.isf(1 / (2 * 5 * interval_s))
    assert ((exact < limits) & (limits < 2 * exact)).all()


def test_noise_is_measured_beneath_moves_steps_and_gaps():
    time = np.arange(4000)
    values = 10 * np.sin(time / 200) + 5 * (time > 900) + np.random.default_rng(0).normal(0, 0.1, len(time))
    values[50:80] = np.nan
    assert measured_noise(values[:, None])[0] == pytest.approx(0.1, rel=0.05)


def test_a_record_without_a_tag_is_refused_by_name():
    with pytest.raises(ValueError, match="u has 0 good samples"):
        usable_samples(SectionModel(ROLES, 1.0), np.tile([1, np.nan], (500, 1)))
