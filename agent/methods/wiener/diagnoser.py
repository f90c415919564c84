"""Runs one delayed FIR estimator per fault, and names the fault whose step explains all the estimates best."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from agent.diagnosis.certainty import certainty_of, rank
from agent.diagnosis.interface import Array, Diagnosis, Kind, Mask
from agent.diagnosis.per_section import Judgement, PerSection
from agent.diagnosis.screening import WINDOW, outside
from agent.diagnosis.stand_ins import StandIns, reached
from agent.methods.wiener.design import WienerDesign

_RELEASE = 0.7  # of the limit, so that a fault near it does not flicker
_MODEL_ERROR = 0.1  # of each estimate: no signature is exact
_SWING = 4.0  # standard deviations
_UNEXPLAINED = 0.5  # of the estimates' weighted energy


def filled(residuals: Array, known: Mask, covariance: Array) -> Array:
    """r[missing] = C[missing, known] C[known, known]^-1 r[known], along the last axis."""
    weights = np.linalg.solve(covariance[np.ix_(known, known)], covariance[np.ix_(known, ~known)])
    result = residuals.copy()
    result[..., ~known] = residuals[..., known] @ weights
    return result


def _stand_ins(design: WienerDesign) -> StandIns:
    """A residual depends on a tag if a swing of the tag would move it by more than its noise."""
    generator = design.generator.unpacked()
    outputs = len(design.roles.outputs)
    tags = len(design.roles.tags)
    terms = np.eye(generator.feed.shape[1], tags)
    for row, pair in enumerate(design.products, tags):
        terms[row, pair] = 1
    state = np.zeros((len(generator.psi), len(terms)))
    peak = np.abs(generator.steady_gain())
    for _ in range(WINDOW):
        peak = np.maximum(peak, np.abs(generator.read @ state + generator.feed))
        state = generator.psi @ state + generator.drive
    moves = _SWING * peak @ terms > np.sqrt(np.diag(design.residual_covariance))[:, None]
    return StandIns(design.centre[outputs:], reached(moves[:, :outputs], moves[:, outputs:]))


class WienerDiagnoser:
    def __init__(self, design: WienerDesign) -> None:
        self._design = design
        self._generator = design.generator.unpacked()
        self._weights = design.kernels.reshape(len(design.kernels), -1)
        self._pairs = np.array(design.products, int).reshape(-1, 2).T
        reach = np.abs(design.kernels).sum(axis=0)
        self._reach = reach / np.maximum(reach.sum(axis=0), 1e-300)
        self._unchecked = ~np.asarray(self._weights[: len(design.roles.tags)].any(axis=1))
        self.warm_up = design.warm_up
        self.stand_ins = _stand_ins(design)
        self.restart(())

    def restart(self, standing: Sequence[Diagnosis]) -> None:
        self._state = np.zeros(len(self._generator.psi))
        self._residuals = np.zeros(self._design.kernels.shape[1:])
        self._guessed = np.zeros(self._residuals.shape)
        self._jumped: Mask = np.zeros(len(self._design.roles.outputs), np.bool_)
        self._samples = 0
        self._age = standing[0].age if standing else -1  # negative while there is no fault

    def step(self, outputs: Array, inputs: Array) -> Judgement:
        design = self._design
        expected, spikes = self._advance(outputs, inputs)
        estimates = self._weights @ self._residuals.ravel()
        guessed = np.sqrt((self._guessed * self._reach).sum(axis=0))
        added = guessed @ design.gap_limits**2
        start = design.start_factors[min(self._samples, len(design.start_factors)) - 1]
        limits = start * np.sqrt(design.limits**2 + added)
        score = float(np.max(np.abs(estimates) / limits))
        diagnoses: tuple[Diagnosis, ...] = ()
        if self._samples <= self.warm_up:
            if self._age >= 0:
                self._age += 1
        elif score > (_RELEASE if self._age >= 0 else 1):
            diagnoses = (self._isolate(estimates, limits / design.limits, np.concatenate([outputs, inputs])),)
            self._age = diagnoses[0].age
        else:
            self._age = -1
        informative = self._weights[:, np.tile(np.isfinite(outputs), len(self._residuals))].any()
        return Judgement(
            score if informative else math.nan,
            expected,
            diagnoses,
            unchecked=self._unchecked,
            spikes=np.concatenate([spikes, np.zeros(len(inputs), bool)]),
            extrapolating=outside(inputs, design.input_low, design.input_high),
        )

    def _advance(self, outputs: Array, inputs: Array) -> tuple[Array, Mask]:
        """Takes in one residual. Gives the expected outputs, and which of them spiked at the sample before."""
        design = self._design
        generator = self._generator
        count = len(outputs)
        known = np.isfinite(outputs)
        readings = np.nan_to_num((np.concatenate([outputs, inputs]) - design.centre) / design.scale)
        terms = np.concatenate([readings, readings[self._pairs[0]] * readings[self._pairs[1]], [1.0]])
        if not self._samples:
            self._state = generator.settled @ terms
        residual = generator.read @ self._state + generator.feed @ terms
        predicted = terms[:count] - residual
        last = self._residuals[0]
        # A jump waits one sample: if it has gone by then, it was a spike.
        far = known & (np.abs(residual - last) > design.spike_limits) & (self._samples > 0)
        spikes = self._jumped & known & ~far
        self._jumped = far & ~self._jumped
        residual = np.where(self._jumped | ~known, last, residual)
        lost = ~known & ((self._guessed[0] > 0) | (self._samples == 0))
        if lost.any() and known.any():
            residual = filled(residual, ~lost, design.residual_covariance)
        terms[:count] = predicted + residual
        self._state = generator.psi @ self._state + generator.drive @ terms
        self._residuals = np.vstack([residual, self._residuals[:-1]])
        self._guessed = np.vstack([~known, self._guessed[:-1]])
        self._samples += 1
        return design.centre[:count] + design.scale[:count] * predicted, spikes

    def _isolate(self, estimates: Array, widening: Array, readings: Array) -> Diagnosis:
        """fit = (s' M e)^2 / s' M s, for the signature s of each fault at each age, and the metric M of e."""
        design = self._design
        spread = design.covariance * np.outer(widening, widening) + np.diag((_MODEL_ERROR * estimates) ** 2)
        metric = np.linalg.inv(spread)
        # The onset is sought while the alarm is new. Afterwards it only grows older.
        last = len(design.signatures) - 1
        ages = np.arange(last + 1) if self._age < 0 else np.arange(min(self._age // 2, last), last + 1)
        signatures = design.signatures[ages]
        weighted = signatures @ metric
        fits = (weighted @ estimates) ** 2 / np.maximum((weighted * signatures).sum(axis=2), 1e-300)
        best = fits.max(axis=0)
        first = int(best.argmax())
        delay = design.delays[first]
        age = self._age + 1 if self._age >= 0 else min(int(fits[:, first].argmax()), 2 * delay, self._samples - 1)
        if best[first] < (1 - _UNEXPLAINED) * (estimates @ metric @ estimates):
            return Diagnosis.upset(age)
        listed, chances = rank(best / 2, most=None)
        is_tag = first < len(readings)
        size = float(estimates[first])
        return Diagnosis(
            tuple(design.suspects[each] for each in listed),
            tuple(chances),
            certainty_of(chances[0], contested=age < delay),
            Kind.BIAS if is_tag else Kind.PROCESS,
            age,
            size,
            math.sqrt(spread[first, first]),
            float(readings[first] - size) if is_tag and age >= 2 * delay else math.nan,
            sized_at=age - delay,
        )

    def save(self) -> dict[str, Any]:
        return {
            "state": self._state.tolist(),
            "residuals": self._residuals.tolist(),
            "guessed": self._guessed.tolist(),
            "jumped": self._jumped.tolist(),
            "samples": self._samples,
            "age": self._age,
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._state[:], self._residuals[:] = saved["state"], saved["residuals"]
        self._guessed[:], self._jumped[:] = saved["guessed"], saved["jumped"]
        self._samples = int(saved["samples"])
        self._age = int(saved["age"])


DIAGNOSER = partial(PerSection, make=WienerDiagnoser)
