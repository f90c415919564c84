from itertools import islice

import numpy as np
import pytest

from benchmarks.accuracy.absorber import CASES, SAMPLES, level_loop_alone
from benchmarks.accuracy.trials import calibrated, run_case
from plants.absorber.plant import absorber
from plants.exchanger.parameters import COOLER, EXCHANGER
from plants.exchanger.three_fluid import outlets

SLIP = CASES["3 cm in 3 minutes"]


def test_its_equations_settle_where_the_exchangers_own_do():
    dynamics = absorber().dynamics()
    inputs = np.array([0.2, 0.27, 99.0, 23.0, 12.0, 40.0])
    outputs = dynamics.measure(dynamics.steady_state(inputs, dynamics.normal), inputs, dynamics.normal)
    t174, t172 = outlets(EXCHANGER, 0.2, 0.2, 99.0, 23.0)
    assert outputs[:4] == pytest.approx([*outlets(COOLER, 0.2, 0.27, t174, 12.0), t174, t172])


def test_the_loop_hides_a_level_fault_and_the_temperatures_show_it_for_a_while():
    sound, faulty = (np.array(list(islice(absorber().simulate(faults, 1), 400))) for faults in ((), SLIP))
    change = np.abs(faulty - sound)
    assert change[:, 3].max() > 0.5  # TX172
    assert change[-1, 3] < 0.02
    assert change[-1, 4] < 0.001  # LX111


@pytest.mark.parametrize("plant", [absorber(), level_loop_alone()], ids=["joined", "alone"])
def test_a_step_in_the_level_is_named(plant):
    step = run_case(plant, calibrated(plant, "kalman", 4000), "kalman", CASES["3 cm at once"], SAMPLES)
    assert step.false_alarms == 0
    assert step.isolated > 0.9
