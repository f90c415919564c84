"""The drum as a `Plant`. With F the flow out, x the valve's opening and f its equal-percentage characteristic,

    volume d(level)/dt = inflow - F        pump pressure = shut-off - droop F^2        F = Cv f(x) sqrt(pump - header)

LIC201 sets the set point of FIC202, which moves FV202. The pump's pressure and power both bear witness to the flow.
All figures are our own, and of no real plant.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from plants.control import MODES, Controller, Loop, Valve, equal_percentage
from plants.faults import Fault, FaultInjector
from plants.linear import Array, LinearModel

_INSTRUMENTS = {  # description, unit, range and noise
    "FIC202.PV": ("Flow out", "m3/h", (-5.0, 80.0), 0.12),
    "LIC201.PV": ("Drum level", "%", (-5.0, 105.0), 0.05),
    "PI203": ("Pump discharge pressure", "bar", (0.0, 10.0), 0.01),
    "JI204": ("Pump power", "kW", (0.0, 20.0), 0.02),
    "FI200": ("Flow in", "m3/h", (-5.0, 80.0), 0.1),
    "PI205": ("Header pressure", "bar", (0.0, 10.0), 0.005),
}
_CONTROLLERS = {
    "LIC201.SP": ("Level set point", "%"),
    "LIC201.OP": ("Level controller's output", "%"),
    "LIC201.MODE": ("Level controller's mode", ""),
    "FIC202.SP": ("Flow set point", "m3/h"),
    "FIC202.OP": ("Flow controller's output", "%"),
    "FIC202.MODE": ("Flow controller's mode", ""),
}
_VOLUME, _SHUT_OFF, _DROOP, _CV, _FLOW_SPAN = 12.0, 7.0, 0.0009, 62.0, 60.0  # m3, bar, bar/(m3/h)^2, m3/h/bar^0.5, m3/h
_RANGEABILITY = 8.0
_STEPS = 5  # of a second, in a period
_MOVE_EVERY, _BY_HAND = 1200, range(20_000, 20_600)  # seconds; the latter in every eight hours
_MANUAL, _AUTO, _CASCADE = range(len(MODES))


class Drum:
    name = "drum"
    method = "kalman"
    outputs, inputs = tuple(_INSTRUMENTS)[:4], tuple(_INSTRUMENTS)[4:]
    controlled = ()
    declared_loops = (
        Loop("LIC201", "LIC201.PV", "LIC201.OP", "LIC201.SP", "LIC201.MODE", ("MAN",)),
        Loop("FIC202", "FIC202.PV", "FIC202.OP", "FIC202.SP", "FIC202.MODE", ("MAN",), "FV202"),
    )
    period_s = float(_STEPS)
    normal_samples = 17_280
    equations = None
    demo_fault = Fault("FV202", "stiction", start_s=600.0, size=4.0)
    limit_tag = None

    def __init__(self) -> None:
        self.descriptions = {tag: each[0] for tag, each in (*_INSTRUMENTS.items(), *_CONTROLLERS.items())}
        self.units = {tag: each[1] for tag, each in (*_INSTRUMENTS.items(), *_CONTROLLERS.items())}
        self.ranges = {tag: each[2] for tag, each in _INSTRUMENTS.items()}

    def linear_model(self) -> LinearModel:
        raise ValueError("The drum has no linear model. Its model is fitted to its readings.")

    def simulate(self, faults: Sequence[Fault] = (), seed: int = 0, moves: bool = False) -> Iterator[Array]:
        """`moves` also puts the flow loop in manual now and then."""
        valve = Valve(55.0, 2.0, [each for each in faults if each.tag == "FV202"])
        injector = FaultInjector(
            tuple(_INSTRUMENTS), [each for each in faults if each.tag != "FV202"], self.ranges, seed
        )
        return _readings(valve, injector, np.random.default_rng(seed), moves)


def _outflow(opening: float, header: float) -> float:
    capacity = _CV * equal_percentage(opening, _RANGEABILITY)
    return capacity * math.sqrt((_SHUT_OFF - header) / (1 + _DROOP * capacity**2))


def _readings(valve: Valve, injector: FaultInjector, random: np.random.Generator, moves: bool) -> Iterator[Array]:
    noise, spans = (np.array([each[place] for each in _INSTRUMENTS.values()]) for place in (3, 2))
    level = level_aim = 50.0
    header, wander = 2.0, 0.0
    flow = inflow = inflow_aim = usual = _outflow(valve.position, header)
    master, slave = Controller(-2.0, 900.0, 100 * flow / _FLOW_SPAN), Controller(0.4, 7.0, valve.position)
    for second in itertools.count():
        draws = random.standard_normal(len(noise) + 2)
        if moves and second % _MOVE_EVERY == _MOVE_EVERY // 2:
            inflow_aim, level_aim = usual * random.uniform(0.75, 1.25), random.uniform(48, 52)
        wander += -wander / 1800 + 0.6 * math.sqrt(2 / 1800) * draws[-1]
        header += (2.0 - header) / 1200 + 0.12 * math.sqrt(2 / 1200) * draws[-2]
        inflow += (inflow_aim + wander - inflow) / 90
        true = np.array([flow, level, _SHUT_OFF - _DROOP * flow**2, 5.0 + 0.12 * flow, inflow, header])
        # A lag comes before a transmitter's own noise, and a reading that is frozen or broken has none.
        shown = injector.apply(second, true)
        shown += noise * draws[:-2] * ~injector.dead_at(second)
        trusted = (spans[:, 0] <= shown) & (shown <= spans[:, 1])
        by_hand = (moves and second % 28_800 in _BY_HAND) or not trusted[0]
        held = master.output if by_hand or not trusted[1] else None
        flow_aim = master.step(level_aim - shown[1], 1.0, held) * _FLOW_SPAN / 100
        output = slave.step(flow_aim - shown[0], 1.0, slave.output if by_hand else None)
        flow += (_outflow(valve.step(output, second, 1.0), header) - flow) / 2
        level = min(max(level + (inflow - flow) / 36 / _VOLUME, 0.0), 100.0)
        if second % _STEPS == 0:
            modes = _AUTO if trusted[1] else _MANUAL, _MANUAL if by_hand else _CASCADE
            yield np.r_[shown, level_aim, master.output, modes[0], flow_aim, output, modes[1]].round(4)
