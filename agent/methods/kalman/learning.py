"""Beyond the training range: how far each relation is in doubt, and what quiet running teaches about it.

Outside a regime's range, its residuals gain an error B x, where x is how far each tag is outside. B is unknown,
with the design's `slope_errors` as its prior, and is learned by Bayesian regression. Inside the range x is zero, so
nothing that is learned can excuse a fault there. Outside, B is bounded, and a region is learned only once.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from agent.compiled import helper, kernel
from agent.diagnosis.interface import Array, Mask
from agent.methods.kalman.constants import (
    INDEPENDENT_AFTER,
    LEARN_EVERY,
    LEARNED_ERROR,
    LEARNING_BOUND,
    LEARNING_ENDS,
    SLOPE_ERROR_LEFT,
    UNANSWERED_SIGMAS,
)
from agent.methods.kalman.design import FILTER_OF_VIEW, HIGH_16, LOW_64, LOW_GAIN, VIEWS, filter_of
from agent.methods.kalman.memory import SectionMemory

_SOURCES = [HIGH_16, LOW_64]  # the view that each filter learns from


class Learning:
    """One section's regression: for each regime and filter, the sums of x x' and of e x'."""

    def __init__(self, memory: SectionMemory) -> None:
        self._memory = memory
        errors = memory.design.slope_errors
        # What an output's excess stands for is the error of a linearised state, which no slope can correct.
        self._prior = errors * (np.arange(errors.shape[-1]) >= memory.outputs)
        self._lasting = np.ascontiguousarray(errors - (1 - SLOPE_ERROR_LEFT) * self._prior)
        regimes, _, _, suspects = self._prior.shape
        self._gram, self._moment = np.zeros((regimes, 2, suspects, suspects)), np.zeros(self._prior.shape)
        self._noise = np.diagonal(memory.design.views.covariances[_SOURCES], axis1=2, axis2=3).swapaxes(0, 1).copy()
        self._posterior: Array | None = None

    def doubt(self) -> Array:
        """(views, regimes, outputs): the variance that the present excess adds to each mean residual."""
        memory = self._memory
        doubt = np.zeros(memory.sums.shape)
        scratch = np.empty(memory.excess.shape[2])
        _doubt(doubt, memory.all_sums, self._covariance(), self._lasting, self._slopes, scratch)
        return doubt

    def learn(self) -> None:
        """Call every LEARN_EVERY samples while the section is sound."""
        memory, unsure = self._memory, np.zeros(self._prior.shape[:2], bool)
        if not _find_unsure(unsure, memory.all_sums, self._covariance(), self._noise, np.empty(memory.excess.shape[2])):
            return
        excess = memory.excess / (memory.weights[..., None] + 1e-12)
        weights = memory.weights[_SOURCES].T
        shares = unsure * weights / (weights.sum(axis=0) + 1e-12) * LEARN_EVERY / INDEPENDENT_AFTER
        if shares.any():
            x = excess[_SOURCES].swapaxes(0, 1)[:, :, None]
            means = memory.sums[_SOURCES].swapaxes(0, 1) / (weights[..., None] + 1e-12)
            errors = means[..., None] + self._slopes @ x.mT
            shares *= ~self._unanswered(errors[:, LOW_GAIN], x[:, LOW_GAIN, 0])[:, None]
            self._gram += shares[..., None, None] * x.mT @ x
            self._moment += shares[..., None, None] * errors @ x
            self._update()

    def forget(self) -> None:
        self._gram[:] = self._moment[:] = 0
        self._update()

    def save(self) -> dict[str, Any] | None:
        return {"gram": self._gram.tolist(), "moment": self._moment.tolist()} if self._gram.any() else None

    def restore(self, saved: Mapping[str, Any] | None) -> None:
        self._gram[:], self._moment[:] = (saved["gram"], saved["moment"]) if saved else (0, 0)
        self._posterior = None
        self._slopes[:] = self._estimate() if saved else 0

    @property
    def _slopes(self) -> Array:
        return np.asarray(self._memory.monitor.learned[self._memory.row].reshape(self._prior.shape))

    def _unanswered(self, errors: Array, excess: Array) -> Mask:
        """By regime: the outputs have not followed some input out of its range, as if its reading alone had left."""
        design, m = self._memory.design, self._memory.outputs
        signatures = design.bank.signatures[:, LOW_GAIN, :, m:]
        weighted = np.linalg.solve(design.views.covariances[LOW_64], signatures)
        match, information = (weighted * errors).sum(axis=1), (weighted * signatures).sum(axis=1)
        shows = match**2 > UNANSWERED_SIGMAS**2 * information
        return np.asarray((shows & (match * excess[:, m:] > information * excess[:, m:] ** 2 / 2 + 1e-9)).any(axis=1))

    def _covariance(self) -> Array:
        """Of each row of B: (regimes, 2, outputs, suspects, suspects)."""
        if self._posterior is None:
            outer = self._prior[..., None] * self._prior[..., None, :]
            precision = outer * self._gram[:, :, None] / self._noise[..., None, None] + np.eye(self._prior.shape[-1])
            self._posterior = np.ascontiguousarray(outer * np.linalg.inv(precision))
        return self._posterior

    def _estimate(self) -> Array:
        slopes = (self._covariance() @ (self._moment / self._noise[..., None])[..., None])[..., 0]
        return np.asarray(np.clip(slopes, -LEARNING_BOUND * self._prior, LEARNING_BOUND * self._prior))

    def _update(self) -> None:
        self._posterior = None
        change = (estimate := self._estimate()) - self._slopes
        self._slopes[:] = estimate
        self._memory.sums[:] -= (change.swapaxes(0, 1)[FILTER_OF_VIEW] @ self._memory.excess[..., None])[..., 0]


@kernel
def _doubt(doubt: Array, sums: Array, covariance: Array, lasting: Array, slopes: Array, excess: Array) -> None:
    _, regimes, outputs = doubt.shape
    for view in range(VIEWS):
        for regime in range(regimes):
            source, own, slower = filter_of(view), sums[view, regime], sums[HIGH_16, regime]
            for tag in range(len(excess)):
                excess[tag] = own[outputs + 1 + tag] / (own[outputs] + 1e-12)
                # The outputs are still on their way back when an input has returned.
                lagging = slower[outputs + 1 + tag] / (slower[outputs] + 1e-12)
                if view < LOW_64 and abs(lagging) > abs(excess[tag]):
                    excess[tag] = lagging
            for output in range(outputs):
                doubt[view, regime, output] = _unlearned(covariance[regime, source, output], excess)
                for tag in range(len(excess)):
                    at = regime, source, output, tag
                    slope_variance = lasting[at] ** 2 + (LEARNED_ERROR * slopes[at]) ** 2
                    doubt[view, regime, output] += slope_variance * excess[tag] ** 2


@kernel
def _find_unsure(unsure: Mask, sums: Array, covariance: Array, noise: Array, excess: Array) -> bool:
    """By regime and filter: some relation is in enough doubt to be worth learning. Gives whether any is."""
    regimes, _, outputs = noise.shape
    found = False
    for regime in range(regimes):
        for source in range(2):
            own = sums[LOW_64 if source == LOW_GAIN else HIGH_16, regime]
            for tag in range(len(excess)):
                excess[tag] = own[outputs + 1 + tag] / (own[outputs] + 1e-12)
            for output in range(outputs):
                variance = _unlearned(covariance[regime, source, output], excess)
                if variance > LEARNING_ENDS * noise[regime, source, output]:
                    unsure[regime, source] = found = True
    return found


@helper
def _unlearned(covariance: Array, excess: Array) -> float:
    variance = 0.0
    for one in range(len(excess)):
        for other in range(len(excess) if excess[one] else 0):
            variance += excess[one] * covariance[one, other] * excess[other]
    return variance
