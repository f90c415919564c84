"""The numeric core: readings to residuals, views and tests, for a block of samples of many sections at once.

It decides nothing. What decisions change (corrections, test matrices, learned slopes) is constant within a block.
`look_ahead` works a block out, and `commit` keeps as much of it as came before the next decision.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.screening import WINDOW
from agent.methods.kalman import regimes
from agent.methods.kalman.constants import (
    CUT_OFF,
    ROUGHNESS_CAP,
    ROUGHNESS_WEIGHT,
    ZERO_SIGMAS,
    ZERO_TRUTH,
)
from agent.methods.kalman.design import (
    FILTER_OF_VIEW,
    HIGH_GAIN,
    LOW_1,
    LOW_4,
    LOW_GAIN,
    VIEWS,
    KalmanDesign,
)
from agent.methods.kalman.filter_array import FilterArray
from agent.methods.kalman.statistics import Whitened, weigh

_SUBSTITUTE_LIMIT = 100.0  # deviations: the filters were not designed to run on their own guesses


@dataclass(frozen=True, eq=False)
class Outlook:
    """Arrays are (samples, sections, ...)."""

    filters: list[Array]
    state: dict[str, np.ndarray]  # after each sample
    recent: dict[str, np.ndarray]  # each sample's entry in the window
    score: Array  # the strongest test over its limit
    counted: Mask  # the section is running, warm, and has an output to look at
    contradicted: Mask  # (..., suspects): the others put an output clearly farther from zero than it reads
    out_of_range: Mask  # some view holds samples from outside their regime's range


class Monitor:
    """Every array has a leading axis of sections. `state`, `recent` and `filter_states` are all that carries over."""

    def __init__(self, designs: Sequence[KalmanDesign]) -> None:
        def each(path: str) -> Array:
            return np.array([attrgetter(path)(design) for design in designs])

        self.filters = FilterArray([(design.bank.filters, design.bank.products, design.tags) for design in designs])
        count, regime_count, _, outputs, suspects = each("bank.steady").shape
        inputs, self.outputs, self._rows = suspects - outputs, outputs, np.arange(count)
        self._regimes = each("regimes.centre"), each("regimes.spread"), each("regimes.share")
        self._low, self._high = each("regimes.low"), each("regimes.high")
        self._slopes, self._most = each("weighting.slopes"), each("weighting.most_movement")
        self._start, self._decay = each("weighting.start"), each("weighting.decay")
        self._roughness, self.warm_up = each("weighting.roughness"), each("weighting.warm_up")
        self._rates, self._usual, self._limits = (
            1 / each("views.scales"),
            each("views.usual_weight"),
            each("views.limits"),
        )

        self._matters = each("slope_errors").any(axis=(1, 2, 3))
        self._sign = np.sign(each("tags.centre"))[:, None, :outputs]
        zero = -(each("tags.centre") / each("tags.scale"))[:, :outputs]
        self._cut_off = np.where(np.abs(each("tags.low")[:, :outputs] - zero) < CUT_OFF, zero, np.inf)

        # Set by decisions. A reading z is corrected to z (1 - gain) - offset.
        self.offset, self.gain = np.zeros((2, count, suspects))
        self.learned = np.zeros((count, regime_count, 2 * outputs, suspects))
        self.substitution = np.zeros((count, regime_count, outputs, outputs))  # from innovations to missing outputs
        shape = count, VIEWS, regime_count
        self.tables = Whitened(
            np.zeros((*shape, outputs, outputs)),
            np.zeros((*shape, outputs, 2 * suspects)),
            np.zeros((*shape, 2 * suspects)),
        )

        self.filter_states = np.zeros(self.filters.states)
        self.state: dict[str, np.ndarray] = {
            "age": np.zeros(count, np.int64),  # samples since the last start
            "smoothed": np.zeros((count, inputs)),
            "movement": np.zeros((count, inputs)),
            "roughness": np.zeros(count),
            "sums": np.zeros((*shape, outputs + 1 + suspects)),  # of weight times: residuals, 1, and excess
        }
        # As if the past had been sound, lest the first samples pass for a long average.
        self.state["sums"][..., outputs] = self._usual * each("regimes.share")[:, None]
        self.recent: dict[str, np.ndarray] = {  # rings of WINDOW samples
            "readings": np.zeros((count, WINDOW, suspects)),  # corrected
            "residuals": np.zeros((count, WINDOW, 2, outputs)),
            "weights": np.zeros((count, WINDOW, 2)),
            "regime": np.zeros((count, WINDOW), np.intp),
        }
        self.newest = 0

    def look_ahead(self, readings: Array, missing: Mask, running: Mask, judging: Mask) -> Outlook:
        """`readings` is (samples, sections, suspects). The masks hold for the whole block."""
        state, m, rows = self.state, self.outputs, self._rows
        readings = readings * (1 - self.gain) - self.offset
        age = state["age"] + np.arange(1, len(readings) + 1)[:, None] * running
        inputs = readings[..., m:]
        smoothed, movement = regimes.follow_movement(inputs, state["smoothed"], state["movement"], self._most)
        regime = np.zeros(age.shape, np.intp)
        if self._low.shape[1] > 1:
            regime = regimes.likeliest(*self._regimes, regimes.features(inputs, movement))
        filters, residuals = self._filter(readings, missing[:, :m] & running[:, None], regime)
        excess = self._excess(readings, residuals[:, :, LOW_GAIN], regime)
        residuals -= (self.learned[rows, regime] @ excess[..., None]).reshape(residuals.shape)

        counted = judging & (age > self.warm_up)
        start = self._start * self._decay ** np.minimum(age, 5000)[..., None]
        weights = counted[..., None] / (1 + (self._slopes[rows, regime] @ movement[..., None])[..., 0] + start)
        roughness = self._follow_roughness(residuals[:, :, LOW_GAIN], regime, counted)
        weights[..., LOW_GAIN] /= 1 + ROUGHNESS_WEIGHT * roughness
        weights /= 1 + self._below_cut_off(readings[..., :m], residuals[:, :, LOW_GAIN])[..., None] ** 2
        sums = self._average(residuals, excess, weights, regime, counted)

        by_regime = np.moveaxis(sums, 0, -2)
        evidence = weigh(by_regime[..., :m], by_regime[..., m], self._usual, self.tables)
        tests = evidence.tests()
        ratios, contradicted = tests / self._limits[:, :, None], np.zeros(readings.shape, bool)
        shortfall = -self._sign * (evidence.match[:, LOW_4, :, :m] / evidence.information[:, LOW_4, :, :m])
        contradicted[..., :m] = ((shortfall > ZERO_TRUTH) & (tests[:, LOW_4, :, 1 : 1 + m] > ZERO_SIGMAS)).swapaxes(
            0, 1
        )
        return Outlook(
            filters,
            {"age": age, "smoothed": smoothed, "movement": movement, "roughness": roughness, "sums": sums},
            {"readings": readings, "residuals": residuals, "weights": weights, "regime": regime},
            score=ratios.max(axis=(1, 3)).T * counted,
            counted=counted,
            contradicted=contradicted,
            out_of_range=np.asarray((np.abs(sums[..., m + 1 :]) > 1e-4).any(axis=(2, 3, 4))),
        )

    def commit(self, outlook: Outlook, samples: int) -> None:
        self.filter_states = outlook.filters[samples - 1]
        self.state = {name: course[samples - 1].copy() for name, course in outlook.state.items()}
        times = np.arange(max(samples - WINDOW, 0), samples)
        for name, course in outlook.recent.items():
            self.recent[name][:, (self.newest - 1 - times) % WINDOW] = course[times].swapaxes(0, 1)
        self.newest = (self.newest - samples) % WINDOW

    def _filter(self, readings: Array, lost: Mask, regime: np.ndarray) -> tuple[list[Array], Array]:
        """Lost outputs get their expected values in `readings`, given the past and the other outputs."""
        states, course, rows, m = self.filter_states, [], self._rows, self.outputs
        terms, residuals, any_lost = self.filters.terms(readings), np.empty((*regime.shape, 2, m)), lost.any()
        for time, own in enumerate(regime):
            if any_lost:
                innovations = self.filters.step(states, terms[time])[1][rows, own, HIGH_GAIN]
                expected = readings[time, :, :m] - (self.substitution[rows, own] @ innovations[..., None])[..., 0]
                np.copyto(readings[time, :, :m], expected.clip(-_SUBSTITUTE_LIMIT, _SUBSTITUTE_LIMIT), where=lost)
                terms[time, :, :m] = readings[time, :, :m]
            states, every = self.filters.step(states, terms[time])
            residuals[time] = every[rows, own]
            course.append(states)
        return course, residuals

    def _excess(self, readings: Array, residuals: Array, regime: np.ndarray) -> Array:
        """How far each input is outside its regime's range, and each output where the model expects it to be."""
        expected = readings.copy()
        expected[..., : self.outputs] -= residuals
        low, high = self._low[self._rows, regime], self._high[self._rows, regime]
        return np.asarray((expected - np.minimum(np.maximum(expected, low), high)) * self._matters)

    def _below_cut_off(self, outputs: Array, residuals: Array) -> Array:
        """A meter that cannot read below zero says nothing while the model expects less. In units of CUT_OFF."""
        at_zero = np.abs(outputs - self._cut_off) < CUT_OFF
        return np.asarray((at_zero * np.maximum(residuals, 0)).max(axis=-1) / CUT_OFF)

    def _follow_roughness(self, residuals: Array, regime: np.ndarray, counted: Mask) -> Array:
        """A residual that changes fast marks a transient that the model misses. A steady fault leaves no such mark."""
        before = self.recent["residuals"][None, :, self.newest, LOW_GAIN]
        changes = residuals - np.concatenate([before, residuals[:-1]])
        whitened = (self.tables.whitening[self._rows, LOW_1, regime] @ changes[..., None])[..., 0]
        course = np.minimum((whitened**2).sum(axis=-1) / self._roughness[self._rows, regime], ROUGHNESS_CAP) * counted
        latest = self.state["roughness"]
        for time, each in enumerate(course):
            course[time] = latest = (latest + each) / 2
        return np.asarray(course)

    def _average(self, residuals: Array, excess: Array, weights: Array, regime: np.ndarray, counted: Mask) -> Array:
        """Each sample adds to its own regime's sums, and all fade. Nothing fades while nothing is counted."""
        m, rates = self.outputs, self._rates * counted[..., None]
        added = np.ones((*rates.shape, self.state["sums"].shape[-1]))
        added[..., :m], added[..., m + 1 :] = residuals[:, :, FILTER_OF_VIEW], excess[:, :, None]
        course = np.zeros((len(rates), *self.state["sums"].shape))
        gains = rates * weights[..., FILTER_OF_VIEW]
        course[np.arange(len(rates))[:, None], self._rows, :, regime] = gains[..., None] * added
        latest = self.state["sums"]
        latest *= np.abs(latest) > 1e-100  # subnormal numbers are many times slower
        for each, kept in zip(course, 1 - rates[..., None, None], strict=True):
            each += latest * kept
            latest = each
        return course
