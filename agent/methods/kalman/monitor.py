"""The arrays of many sections: their designs, what decisions have set, and all that carries over between samples."""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.screening import WINDOW, Counts
from agent.methods.kalman.constants import CUT_OFF
from agent.methods.kalman.design import VIEWS, KalmanDesign
from agent.methods.kalman.filter_array import FilterArray
from agent.methods.kalman.regimes import RegimeTables
from agent.methods.kalman.statistics import Whitened


class Ranges(NamedTuple):
    low: Array  # (sections, regimes, suspects)
    high: Array
    matters: Mask  # (sections, suspects): leaving the range has an effect


class WeightTables(NamedTuple):
    """See `Weighting`."""

    slopes: Array
    start: Array
    decay: Array
    roughness: Array
    warm_up: Counts
    cut_off: Array  # (sections, outputs): the reading below which a meter cannot go, or inf


class ViewTables(NamedTuple):
    """See `Views`."""

    rates: Array
    usual_weight: Array
    limits: Array


class Corrections(NamedTuple):
    """Set by decisions. A reading z is corrected to z (1 - gain) - offset."""

    offset: Array  # (sections, suspects)
    gain: Array
    learned: Array  # (sections, regimes, 2 outputs, suspects): from the excess to the residuals
    substitution: Array  # (sections, regimes, outputs, outputs): from innovations to missing outputs


class MonitorState(NamedTuple):
    age: Counts  # samples since the last start
    smoothed: Array  # (sections, inputs)
    movement: Array
    roughness: Array
    sums: Array  # (sections, views, regimes, ...): of weight times the residuals, 1, and each suspect's excess


class Recent(NamedTuple):
    """The last WINDOW samples. The monitor keeps them as rings, with a first axis of sections."""

    readings: Array  # (samples, suspects), corrected
    residuals: Array  # (samples, 2, outputs), each of its own regime
    weights: Array  # (samples, 2)
    regime: Counts  # (samples,)


class Monitor:
    """`state`, `recent`, `newest` and `filter_states` are all that carries over. No array is ever replaced."""

    def __init__(self, designs: Sequence[KalmanDesign]) -> None:
        def each(path: str) -> Array:
            return np.array([attrgetter(path)(design) for design in designs])

        self.filters = FilterArray([(design.bank.filters, design.bank.products, design.tags) for design in designs])
        count = len(designs)
        regimes, _, outputs, suspects = designs[0].bank.steady.shape
        self.outputs = outputs
        spread = each("regimes.spread")
        cost = 2 * (np.log(spread).sum(axis=(2, 3)) - np.log(each("regimes.share")))
        self.regimes = RegimeTables(each("regimes.centre"), spread, cost, each("weighting.most_movement"))
        matters = np.array([design.slope_errors.any(axis=(0, 1, 2)) for design in designs])
        self.ranges = Ranges(each("regimes.low"), each("regimes.high"), matters)
        zero = -(each("tags.centre") / each("tags.scale"))[:, :outputs]
        cut_off = np.where(np.abs(each("tags.low")[:, :outputs] - zero) < CUT_OFF, zero, np.inf)
        self.weighting = WeightTables._make(
            [*(each(f"weighting.{name}") for name in WeightTables._fields[:-1]), cut_off]
        )
        self.views = ViewTables(1 / each("views.scales"), each("views.usual_weight"), each("views.limits"))

        self.corrections = self.offset, self.gain, self.learned, self.substitution = Corrections(
            np.zeros((count, suspects)),
            np.zeros((count, suspects)),
            np.zeros((count, regimes, 2 * outputs, suspects)),
            np.zeros((count, regimes, outputs, outputs)),
        )
        shape = count, VIEWS, regimes
        self.tables = Whitened(
            np.zeros((*shape, outputs, outputs)),
            np.zeros((*shape, outputs, 2 * suspects)),
            np.zeros((*shape, 2 * suspects)),
        )

        self.filter_states = np.zeros(self.filters.states)
        self.newest = np.zeros(count, np.int64)
        smoothed, movement = np.zeros((2, count, suspects - outputs))
        sums = np.zeros((*shape, outputs + 1 + suspects))
        # As if the past had been sound, lest the first samples pass for a long average.
        sums[..., outputs] = self.views.usual_weight * each("regimes.share")[:, None]
        self.state = MonitorState(np.zeros(count, np.int64), smoothed, movement, np.zeros(count), sums)
        self.recent = Recent(
            np.zeros((count, WINDOW, suspects)),
            np.zeros((count, WINDOW, 2, outputs)),
            np.zeros((count, WINDOW, 2)),
            np.zeros((count, WINDOW), np.int64),
        )
