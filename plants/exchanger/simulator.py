"""The nonlinear plant with its two flow loops, disturbances and instruments."""

import itertools
import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from plants.exchanger.model import steady_outputs
from plants.exchanger.parameters import (
    ABSORBER_DELAY_S,
    CONTROLLED,
    COOLER,
    EXCHANGER,
    INSTRUMENTS,
    PERIOD_S,
    PLANT2,
    SPANS,
    T172_DELAY_S,
    TAGS,
    TIME_CONSTANTS_S,
)
from plants.exchanger.three_fluid import outlets
from plants.faults import FaultInjector
from plants.linear import Array

_SUBSTEPS = 4
_STEP_S = PERIOD_S / _SUBSTEPS
_LOOP_TIME_CONSTANTS_S = (3.0, 9.0)  # FX101 and FX124 (Bell 3.5.1, 3.5.2)
_VALVE_LIMITS = (0.01, 0.5)  # kg/s
_SET_POINTS = (0.20, 0.27)  # kg/s, the range of Bell's runs
_MOVE_INTERVAL_S = (1800.0, 7200.0)

# The thesis gives no figures for these. In order: TX173, TX175, TX176, then an upset of each outlet.
_WANDER = np.array([0.15, 0.6, 0.6, 0.03, 0.03, 0.03, 0.03])  # degC, standard deviation
_WANDER_TIME_S = np.array([3600.0] * 3 + [150.0] * 4)


def _steps(seconds: float) -> int:
    return round(seconds / _STEP_S)


class _FlowLoop:
    """A controller that brings the *reading* to set point, so a meter that reads high lowers the real flow."""

    def __init__(self, tag: str, flow: float, time_constant_s: float) -> None:
        self.column = TAGS.index(tag)
        self.flow = self.set_point = flow
        self._span = SPANS[tag]
        self._share = -math.expm1(-_STEP_S / time_constant_s)
        self._meter_error: float | None = 0.0

    def observe(self, shown: float, sound: float) -> None:
        """A reading outside the span puts the loop in manual, as a control system would."""
        self._meter_error = shown - sound if self._span[0] <= shown <= self._span[1] else None

    def advance(self) -> float:
        """The mean flow over one step."""
        before = self.flow
        if self._meter_error is not None:
            wanted = before + self._share * (self.set_point - self._meter_error - before)
            self.flow = min(max(wanted, _VALVE_LIMITS[0]), _VALVE_LIMITS[1])
        return (before + self.flow) / 2


class _Units:
    """The exchanger and the cooler: steady nonlinear outlets behind the thesis's lags and delays."""

    def __init__(self) -> None:
        t110, t177, t174, t172 = steady_outputs(PLANT2)
        self._states = [t110, t177, t174, t174, t172, t172]
        self._shares = [-math.expm1(-_STEP_S / seconds) for seconds in TIME_CONSTANTS_S.values()]
        # The thesis fitted its constants to held samples, which trail the real flow by half a period.
        lags = np.array([0.0, ABSORBER_DELAY_S, T172_DELAY_S, T172_DELAY_S + ABSORBER_DELAY_S]) + PERIOD_S / 2
        self._lags = [_steps(lag) for lag in lags]
        depth = max(self._lags) + 1
        self._mea = deque([PLANT2.fx101] * depth, depth)
        self._water = deque([PLANT2.fx124] * depth, depth)

    @property
    def thermowells(self) -> list[float]:
        tx110, tx177, _, tx174, _, tx172 = self._states
        return [tx110, tx177, tx174, tx172]

    def advance(self, mea: float, water: float, inlets: list[float], upsets: list[float]) -> None:
        self._mea.appendleft(mea)
        self._water.appendleft(water)
        stripped, spent, later_stripped, later_spent = [self._mea[lag] for lag in self._lags]
        t173, t175, t176 = inlets
        _, _, t174, _, t172, _ = self._states
        t110, t177 = outlets(COOLER, stripped, self._water[self._lags[0]], t174, t176)
        hot = outlets(EXCHANGER, stripped, spent, t173, t175)[0]
        cold = outlets(EXCHANGER, later_stripped, later_spent, t173, t175)[1]
        targets = (t110 + upsets[0], t177 + upsets[1], hot + upsets[2], t174, cold + upsets[3], t172)
        self._states = [x + share * (to - x) for x, share, to in zip(self._states, self._shares, targets, strict=True)]


def _wander(random: np.random.Generator) -> Iterator[Array]:
    """White noise through two equal lags: smooth, from zero, with standard deviation `_WANDER`."""
    keep = np.exp(-PERIOD_S / _WANDER_TIME_S)
    kick = _WANDER * np.sqrt((1 - keep**2) ** 3 / (1 + keep**2))
    rate = level = np.zeros(len(_WANDER))
    while True:
        yield level
        rate = keep * rate + kick * random.standard_normal(len(_WANDER))
        level = keep * level + rate


def _moves(random: np.random.Generator) -> Iterator[tuple[int, float] | None]:
    """For each step, nothing, or a loop and its new set point."""
    while True:
        yield from itertools.repeat(None, _steps(random.uniform(*_MOVE_INTERVAL_S)))
        yield int(random.integers(len(CONTROLLED))), round(random.uniform(*_SET_POINTS), 2)


def readings(injector: FaultInjector, seed: int, moves: bool) -> Iterator[Array]:
    """One row of `TAGS` per period, for ever. A seed gives the same noise and moves whatever the faults."""
    noise_source, wander_source, move_source = np.random.default_rng(seed).spawn(3)
    schedule = _moves(move_source) if moves else itertools.repeat(None)
    noise = np.array([instrument.noise for instrument in INSTRUMENTS.values()])
    counts = np.array([10.0**instrument.decimals for instrument in INSTRUMENTS.values()])
    mea, water = loops = list(map(_FlowLoop, CONTROLLED, PLANT2.inputs, _LOOP_TIME_CONSTANTS_S))
    usual_inlets = np.array(PLANT2.inputs[2:])
    units = _Units()
    for sample, wander in enumerate(_wander(wander_source)):
        inlets, upsets = (usual_inlets + wander[:3]).tolist(), wander[3:].tolist()
        sound = noise_source.standard_normal(len(TAGS)) * noise + [*units.thermowells, mea.flow, water.flow, *inlets]
        shown = injector.apply(sample * PERIOD_S, sound)
        yield np.rint(shown * counts) / counts
        for loop in loops:
            loop.observe(float(shown[loop.column]), float(sound[loop.column]))
        for move in itertools.islice(schedule, _SUBSTEPS):
            if move is not None:
                loops[move[0]].set_point = move[1]
            units.advance(mea.advance(), water.advance(), inlets, upsets)
