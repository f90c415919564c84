"""Simulated loops of four kinds, each with one valve, on which the diagnosis of loops was developed.

A seed draws the process' gain, lags, tuning and noise. The load is measured, and a smaller disturbance is not.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from plants.control import Controller, Valve, equal_percentage
from plants.faults import FaultInjector

KINDS = "flow", "pressure", "level", "temperature"
PERIOD_S, STEP_S = 10.0, 2.0
COLUMNS = "PV", "PV2", "LOAD", "OP", "SP", "MODE", "POSITION"
AUTO, MANUAL = 0.0, 1.0


@dataclass(frozen=True)
class Running:
    """What happens to a loop, apart from faults."""

    moves: bool = True  # of the set point, about hourly
    load: float = 0.08  # its standard deviation, as a share of the valve's flow
    tightness: float = 0.0  # the controller's gain over that at which the loop oscillates; 0 for a usual tuning
    swing: str = ""  # an unmeasured disturbance from elsewhere: sine, square or triangle
    manual: tuple[float, float] = (0, 0)  # from and to, in seconds
    shut: tuple[float, float] = (0, 0)
    starved_from: float = math.inf  # when the valve loses most of its supply


@dataclass(frozen=True)
class Process:
    gain: float  # of the measurement for the valve's whole capacity; for a level, per `lag_s`
    lag_s: float
    dead_s: float
    integrates: bool
    curved: bool
    noise: float

    @classmethod
    def drawn(cls, kind, seed):
        between = np.random.default_rng([KINDS.index(kind), seed]).uniform
        gain, lag_s, dead_s, noise = {
            "flow": (100, between(3, 8), between(1, 4), between(0.1, 0.6)),
            "pressure": (-60, between(20, 80), between(2, 8), between(0.05, 0.2)),
            "level": (-100, between(300, 900), between(4, 15), between(0.03, 0.2)),
            "temperature": (60, between(150, 500), between(20, 60), between(0.02, 0.08)),
        }[kind]
        return cls(gain * between(0.7, 1.4), lag_s, dead_s, kind == "level", seed % 2 == 1, noise)

    def capacity(self, opening):
        return equal_percentage(opening, 10) if self.curved else opening / 100

    def controller(self, tightness, pace):
        """Skogestad's rules, with a closed loop `pace` times as slow as its delay. Or else near the limit."""
        slope = self.gain * (self.capacity(56) - self.capacity(55)) / self.lag_s
        delay_s = self.dead_s + 2 * STEP_S + 2
        within_s = (delay_s - STEP_S) / (1.57 * tightness) if tightness else (1 + pace) * delay_s
        reset_s = 8 * delay_s if tightness else 4 * within_s
        return Controller(1 / (slope * within_s), reset_s if self.integrates else min(self.lag_s, reset_s), 55.0)


def simulate(kind, plant, seed, hours, faults=(), running=Running(), slip=0.7):
    """(samples, `COLUMNS`). `plant` is the process' seed. The valve is `V`, and `PV2` reads what `PV` does."""
    process, random = Process.drawn(kind, plant), np.random.default_rng([seed, 7])
    controller = process.controller(running.tightness, np.random.default_rng(plant).uniform(2, 6))
    valve = Valve(55.0, 2.0, [each for each in faults if each.tag == "V"], slip)
    injector = FaultInjector(COLUMNS[:3], [each for each in faults if each.tag != "V"], seed=seed)
    steps, usual = round(hours * 3600 / STEP_S), process.capacity(55)
    line = deque([usual] * (depth := max(round(process.dead_s / STEP_S), 1)), depth)
    value = rest = set_point = process.gain * usual if kind == "flow" else 50.0
    load = unseen = by_hand = 0.0
    swing_s, rows = random.uniform(8, 30) * (process.dead_s + 10), []
    for step, draws in enumerate(random.standard_normal((steps, 6)).tolist()):
        time_s = step * STEP_S
        if running.moves and step % round(3300 / STEP_S) == 500:
            set_point = rest + draws[5] * abs(process.gain) * usual * 0.12
        load += -load * STEP_S / 2400 + running.load * math.sqrt(2 * STEP_S / 2400) * draws[0]
        unseen += -unseen * STEP_S / 900 + running.load / 8 * math.sqrt(2 * STEP_S / 900) * draws[1]
        measured = 10 * (load + running_supply(running, time_s)) + 0.02 * draws[2]
        shown = injector.apply(time_s, np.array([value, value, measured])).tolist()
        reading, second = shown[0] + process.noise * draws[3], shown[1] + process.noise * draws[4]
        shut, manual = (start <= time_s < end for start, end in (running.shut, running.manual))
        by_hand = controller.output * 0.9 if time_s == running.manual[0] else by_hand
        output = controller.step(set_point - reading, STEP_S, 0.0 if shut else by_hand if manual else None)
        supply = running_supply(running, time_s) + load + unseen + 0.04 * _wave(running.swing, time_s / swing_s)
        line.append(process.capacity(valve.step(output, time_s, STEP_S)) * supply)
        pull = process.gain * (line[0] - usual) - (0 if process.integrates else value - rest)
        value += pull * -math.expm1(-STEP_S / process.lag_s)
        if step % round(PERIOD_S / STEP_S) == 0:
            rows.append((reading, second, shown[2], output, set_point, float(shut or manual), valve.position))
    return np.array(rows)


def running_supply(running, time_s):
    return 0.3 if time_s >= running.starved_from else 1.0


def _wave(shape, turns):
    sine = math.sin(2 * math.pi * turns)
    return {"": 0, "sine": sine, "square": math.copysign(1, sine), "triangle": math.asin(sine) * 2 / math.pi}[shape]
