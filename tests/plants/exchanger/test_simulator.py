from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from plants.catalogue import PLANTS
from plants.exchanger.model import steady_outputs
from plants.exchanger.parameters import PLANT2, TAGS
from plants.faults import KINDS, VALVE_KINDS, Fault

PLANT = PLANTS["exchanger"]()
LOW, HIGH = np.array([PLANT.ranges[tag] for tag in TAGS]).T


def record(*faults, samples=200, seed=3, moves=False):
    return np.array(list(islice(PLANT.simulate(faults, seed, moves), samples)))


def test_readings_are_seeded_rounded_and_near_the_operating_point():
    values = record()
    np.testing.assert_array_equal(values, record())
    assert (values != record(seed=4)).any()
    np.testing.assert_array_equal(values[:, 0], values[:, 0].round(1))
    np.testing.assert_allclose(values[:20].mean(axis=0)[:4], [20.0, 23.92, 34.7, 87.2], atol=0.45)  # Bell's Table 4


def test_set_points_move_only_when_asked():
    assert np.ptp(record(samples=3000)[:, 5]) < 0.01 < np.ptp(record(samples=3000, moves=True)[:, 5])


@pytest.mark.parametrize("tag", PLANT.controlled)
def test_a_loop_hides_a_bias_and_moves_the_real_flow(tag):
    change = record(Fault(tag, "step", 100, 0.03)) - record()
    assert change[9:11, TAGS.index(tag)] == pytest.approx([0, 0.03], abs=0.0011)
    assert abs(change[20:, TAGS.index(tag)]).max() < 0.0011
    expected = np.subtract(steady_outputs(replace(PLANT2, **{tag.lower(): 0.22})), steady_outputs(PLANT2))
    np.testing.assert_allclose(change[100:, :4].mean(axis=0), expected, atol=0.05)


def test_the_linear_model_follows_a_flow_step():
    change = record(Fault("FX101", "step", 0, -0.02)) - record()
    system = PLANT.linear_model().discretise(10)
    x, linear = np.zeros(11), []
    for sample in range(200):
        linear.append(system.c @ x)
        x = system.a @ x + system.b[:, 0] * 0.02 * (sample > 0)
    assert abs(change[:, :4] - linear).max() < 0.25 * abs(change[:, :4]).max()


@pytest.mark.parametrize("kind", [each for each in KINDS if each not in VALVE_KINDS])
@pytest.mark.parametrize("tag", TAGS)
def test_every_fault_on_every_tag(tag, kind):
    column, sound = TAGS.index(tag), record(samples=60)
    size = {"step": 0.1, "spike": 0.1, "ramp": 1.0, "noise": 0.01, "lag": 60}.get(kind, 0) * (
        1 if tag in PLANT.controlled else 10
    )
    shown = record(Fault(tag, kind, 100, size), samples=60)
    np.testing.assert_array_equal(shown[:10], sound[:10])
    outside = ~((shown >= LOW) & (shown <= HIGH))
    assert outside.sum() == outside[10:, column].sum() == (50 if kind == "broken" else 0)
    if kind == "frozen":
        assert (shown[10:, column] == sound[10, column]).all()
    else:
        assert (shown != sound).any()
    if tag not in PLANT.controlled:
        np.testing.assert_array_equal(np.delete(shown, column, 1), np.delete(sound, column, 1))


def test_an_unknown_tag_is_refused_before_the_first_reading():
    with pytest.raises(ValueError, match="TX999"):
        PLANT.simulate([Fault("TX999", "frozen", 0)])
