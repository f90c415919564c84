"""The simulated valve, controller and lag, against what their definitions give."""

import math

import numpy as np
import pytest

from plants.control import Controller, Valve, equal_percentage
from plants.faults import Fault, FaultInjector, parse_fault


def openings(fault, outputs, slip=0.7):
    valve = Valve(50.0, 1e-6, [parse_fault(fault)], slip)
    return [valve.step(each, 0.0, 1.0) for each in outputs]


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ("V:step:4@0", [48, 56, 96, 0]),
        ("V:stuck@0", [50, 50, 50, 50]),
        ("V:stop:55@0", [52, 55, 55, 0]),
        ("V:passing:8@0", [52, 60, 100, 8]),
        ("V:stiction:5@0", [50, 58.5, 98.5, 0]),
        ("V:stuck@1h", [52, 60, 100, 0]),
    ],
)
def test_each_fault_of_a_valve(fault, expected):
    assert openings(fault, [52, 60, 100, 0]) == pytest.approx(expected)


def test_a_fault_is_refused_on_the_wrong_kind_of_part():
    with pytest.raises(ValueError, match="V is a valve"):
        Valve(50, 1, [Fault("V", "noise", 0, 1)])
    with pytest.raises(ValueError, match="only a valve"):
        FaultInjector(["A"], [Fault("A", "stuck", 0)])
    with pytest.raises(ValueError, match="above zero"):
        parse_fault("A:lag:-3@0")


def test_a_controller_neither_winds_up_nor_bumps():
    controller = Controller(2.0, 10.0, 50.0)
    assert [controller.step(5, 1), controller.step(5, 1)] == [50, 51]
    assert [controller.step(5, 1) for _ in range(200)][-1] == 100
    assert controller.step(4, 1) == pytest.approx(98.8)
    assert [controller.step(4, 1, by_hand=30), controller.step(4, 1)] == pytest.approx([30, 30.8])


def test_a_lag_covers_63_percent_of_a_step_in_its_time_constant():
    injector = FaultInjector(["A"], [Fault("A", "lag", 0, 20)])
    shown = [injector.apply(time, np.array([float(time > 0)]))[0] for time in range(0, 25, 5)]
    assert shown[-1] == pytest.approx(1 - math.exp(-1))


def test_an_equal_percentage_valve_shuts_and_opens_fully():
    assert [equal_percentage(0), equal_percentage(50, 9), equal_percentage(100)] == pytest.approx([0, 0.25, 1])
