"""A training record as the live tests would see it, with each fold judged by regimes that were fitted without it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agent.diagnosis.fitting.training import Training
from agent.diagnosis.interface import Array, Counts
from agent.diagnosis.theory.normal_equations import TINY, diagonal
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import Bank, Regimes
from agent.methods.kalman.filters import Filters
from agent.methods.kalman.regimes import Evidence, Mixture, weigh
from agent.methods.kalman.rungs import Rungs, noted
from agent.methods.kalman.signals import SignalPath, Signals

PART = 256  # samples at once
_MOST_LOOKS, _MOST_NUMBERS = 3000, 8_000_000  # these bound a fit's time and memory
_FILTERED_AT_ONCE = 4096  # samples, each with all the filters' states
_TRIAL_STARTS = 32


def signals_of(bank: Bank, training: Training) -> Signals:
    tags = len(training.roles.tags)
    readings, missing = training.readings[:, None, :tags], training.missing[:, None, :tags]
    path = SignalPath([bank], [training.statistics.first(tags)])
    parts = [slice(first, first + _FILTERED_AT_ONCE) for first in range(0, len(missing), _FILTERED_AT_ONCE)]
    suspended = np.zeros((len(missing), 1), bool)
    return Signals.joined((path.run(readings[part], missing[part], suspended[part]) for part in parts), len(missing))


def settled(bank: Bank, training: Training, regime: Regimes) -> Bank:
    """With its `settling`: filters that are started in mid-record are compared with ones that were running."""
    tags, outputs = training.statistics.first(len(training.roles.tags)), len(training.roles.outputs)
    ages, trusted = int(np.clip(training.run // 10, 1, c.FILTER_MEMORY)), np.flatnonzero(training.trusted)
    starts = trusted[np.linspace(0, len(trusted) - 1, _TRIAL_STARTS).astype(int)]
    times = np.clip(starts[:, None] + np.arange(-ages, ages), 0, len(training.trusted) - 1)
    readings = training.readings[np.vstack([times, times]).T, : len(tags.scale)]
    begins = np.zeros(readings.shape[:2], bool)
    begins[0] = begins[ages, _TRIAL_STARTS:] = True
    filters = Filters([bank] * 2 * _TRIAL_STARTS, [tags] * 2 * _TRIAL_STARTS)
    filtered = filters.run(readings, begins, np.zeros(readings.shape, bool)).outputs[ages:, :, 0]
    running, started = np.split(filtered.swapaxes(0, 1), 2)
    errors, whitening = started - running, Mixture.alone(regime).whitening[0, 0, -outputs:]
    variance = (np.stack([errors[..., :outputs], errors[..., outputs:] @ whitening.T], axis=2) ** 2).max(axis=3)
    envelope = np.maximum.accumulate(np.quantile(variance, 0.9, axis=0)[::-1])[::-1]
    return replace(bank, settling=envelope[: max((envelope > 0.05).any(axis=1).sum(), 1)])


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One section's record, and for each fold of it the regimes without that fold."""

    signals: Signals
    fold: Counts  # (samples,)
    regimes: list[Regimes]
    zero: Array  # (tags,): centre over scale

    def evidence(self) -> Iterator[tuple[slice, Evidence]]:
        signals, outputs = self.signals, self.signals.innovations.shape[2]
        for fold, regimes in enumerate(self.regimes):
            mixture = Mixture.alone(regimes)
            first, end = np.searchsorted(self.fold, [fold, fold + 1])
            for start in range(first, end, PART):
                part = slice(start, min(start + PART, end))
                features, missing, still = signals.features[:, part], signals.missing[:, part], signals.still[:, part]
                yield part, weigh(mixture, features, missing, still, outputs)

    @cached_property
    def _by_output(self) -> Array:
        """(samples, 2, outputs): each sample's gradient and information, for an offset on each output alone."""
        outputs, presence = self.signals.innovations.shape[2], self.signals.presence[0]
        terms = np.zeros((len(presence), 2, outputs))
        for part, evidence in self.evidence():
            system = evidence.system[0, :, :outputs] * (evidence.weight[0] * presence[part])[:, None, None]
            terms[part] = np.stack([system[..., -1], np.abs(diagonal(system))], axis=1)
        return terms

    def offset_variances(self, block: int) -> Array:
        """(outputs,): of their offsets, as blocks of so many samples give them."""
        gradient, information = np.add.reduceat(self._by_output, np.arange(0, len(self.fold), block)).swapaxes(0, 1)
        return np.asarray(
            (gradient**2 / (information + TINY)).sum(axis=0) / (information.sum(axis=0) + TINY) + c.FLOOR**2
        )

    def wander(self, horizon: int, wanted: float) -> Array:
        """(outputs,): the variance that an offset may gain by the `wanted` horizon, if averaging has not reduced it."""
        readings = self.signals.readings[0, self.signals.presence[0] > 0, : self.signals.innovations.shape[2]]
        short, long = (
            readings[: len(readings) // block * block].reshape(-1, block, readings.shape[1]).mean(axis=1).var(axis=0)
            + TINY
            for block in (max(horizon // 4, 1), min(horizon * 2, len(readings) // 2))
        )
        persistence = np.clip(1 + np.log(long / short) / np.log(8), 0, 1)
        growth = max(wanted / horizon, 1) ** persistence**c.WANDER - 1
        return np.asarray(np.minimum(self.offset_variances(horizon), 1) * growth / c.NOISE_LEFT)

    def sums(self, scales: Array) -> tuple[Counts, Array]:
        """Samples spread over the record, and the ladder's sums at each."""
        signals, tags, suspects = self.signals, len(self.zero), self.regimes[0].signatures.shape[2]
        rungs, found = Rungs(scales[None], signals.innovations.shape[2], suspects, tags), []
        watched = np.flatnonzero(signals.presence[0])
        times = watched[:: 1 + len(watched) // min(_MOST_LOOKS, max(_MOST_NUMBERS // math.prod(rungs.sums.shape), 100))]
        wanted = np.isin(np.arange(len(self.fold)), times)
        folded = wanted | (np.arange(len(wanted)) % c.LOOK_EVERY == 0)
        for part, evidence in self.evidence():
            levels = (evidence.true(signals.readings[:, part]) + self.zero) / np.hypot(1, self.zero)
            notes = noted(evidence, 0 * evidence.excess, levels, 0 * levels, signals.presence[:, part])
            rungs.keep(folds := rungs.fold(notes, folded[None, part]), part.stop - part.start)
            found.append(rungs.sums.unpacked(folds.sums[wanted[part][folds.times]]))
        return times, np.concatenate(found)
