"""A transmitter that has become sluggish, as with a plugged impulse line or a fouled thermowell.

Behind a lag T, reading - truth = -T d(reading)/dt exactly. So T is the slope of what the other tags leave of the
reading, against its rate of change. Only blocks in which either is large count, or make earlier ones fade: a steady
plant is no evidence.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.loops.blocks import Blocks
from agent.diagnosis.loops.model import DEPTH, LagModel, widened

_MEMORY = 32  # blocks that count
_ENOUGH = 0.3  # of that memory
BASELINE = 8  # blocks: the means over so many are taken off, for an offset is another fault
_LARGE = 2.5  # scatters
_GROSS = 12.0  # scatters: no block counts for more, so that no one event decides
_EXPLAINED = 0.6  # of the error's variance


class LagWatch:
    """Of one tag. `onset` is None while it is not sluggish."""

    def __init__(self, model: LagModel, tags: Sequence[str], limits: Array, period_s: float) -> None:
        witness = model.witness
        self.onset: int | None = None
        self.lag_s = 0.0
        self._least_s, self._witness, self._block_s = model.least_s, witness, witness.block * period_s
        self._columns, self._own = [tags.index(tag) for tag in witness.tags], witness.tags.index(witness.tag)
        self._weights, self._limits = witness.weights(witness.tags), widened(limits[:, self._columns])
        self._blocks = Blocks(witness.block, DEPTH, len(self._columns))
        self._means = [math.nan, math.nan]  # of the rate and the error
        self._sums = [0.0] * 4  # of 1, and of the products of those two
        self._since = 0  # the last block that counted, and showed no lag

    @property
    def estimate(self) -> tuple[float, float]:
        """The lag in seconds, and the share of the error that it explains. NaN until there is enough to go by."""
        count, rates, both, errors = self._sums
        if count < _ENOUGH or not rates * errors:
            return math.nan, math.nan
        return -both / rates * self._block_s, both**2 / (rates * errors)

    def feed(self, chunk: Array, clock: int) -> None:
        """`CHUNK` samples of the section's tags, up to `clock`."""
        windows, scatter = self._blocks.feed(chunk[:, self._columns]), self._witness.scatter
        errors = ((windows * self._weights).sum(axis=(1, 2)) - self._witness.constant) / scatter
        errors[((windows < self._limits[0]) | (windows > self._limits[1])).any(axis=(1, 2))] = np.nan
        rates = (windows[:, -1, self._own] - windows[:, -3, self._own]) / (2 * scatter)
        for rate, error in zip(rates.tolist(), errors.tolist(), strict=True):
            if math.isnan(error) or math.isnan(self._means[0]):
                self._means = [rate + 0 * error, error]
                continue
            rate, error = rate - self._means[0], error - self._means[1]
            self._means = [self._means[0] + rate / BASELINE, self._means[1] + error / BASELINE]
            if (size := math.hypot(rate * self._least_s / self._block_s, error)) > _LARGE:
                weight = min(_GROSS / size, 1) ** 2
                added = 1, weight * rate**2, weight * rate * error, weight * error**2
                self._sums = [old + (new - old) / _MEMORY for old, new in zip(self._sums, added, strict=True)]
                self._decide(clock)

    def renew(self) -> None:
        self.onset, self._sums = None, [0.0] * 4
        self.interrupt()

    def interrupt(self) -> None:
        self._blocks.forget()

    def save(self) -> dict[str, Any]:
        state = [self.onset, self.lag_s, self._since, list(self._means), list(self._sums)]
        return {"state": state, "blocks": self._blocks.save()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.onset, self.lag_s, self._since, self._means, self._sums = saved["state"]
        self._blocks.restore(saved["blocks"])

    def _decide(self, clock: int) -> None:
        lag_s, explained = self.estimate
        if lag_s > self._least_s and explained > _EXPLAINED:
            self.onset, self.lag_s = self._since if self.onset is None else self.onset, lag_s
        elif lag_s < self._least_s / 2 or not self._since:
            self.onset, self._since = self.onset if math.isnan(lag_s) else None, clock
