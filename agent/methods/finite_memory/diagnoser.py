"""Detects with the full and the dedicated observers, and isolates with the generalised ones.

The observer that does not read the faulty tag is the one that still fits.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from agent.diagnosis.certainty import certainty_of, rank
from agent.diagnosis.interface import Array, Diagnosis, Kind, Mask
from agent.diagnosis.per_section import Judgement, PerSection
from agent.methods.finite_memory.design import FiniteMemoryDesign
from agent.methods.finite_memory.estimator import Observer

_UNEXPLAINED = 0.55  # of the full observer's misfit (30% of its square): with more left, it is an upset
_SHARPNESS = 8.0  # log odds of a suspect whose observer fits, against one whose observer is at its limit
_SIZED_OVER = 3  # samples


class FiniteMemoryDiagnoser:
    stand_ins = None

    def __init__(self, design: FiniteMemoryDesign) -> None:
        self._design = design
        self._bank = design.bank()
        self._outputs = len(design.roles.outputs)
        self._readings = np.full((design.settings.window, len(design.centre)), np.nan)
        self._age = 0
        window = design.window()

        # Without gaps the gains never change. A gap moves through the window, and each place needs its own.
        @lru_cache(maxsize=4 * len(self._bank))
        def observer(used: bytes) -> Observer:
            mask = np.frombuffer(used, bool).reshape(self._readings.shape)
            return window.observer(mask, edge_preserving=design.settings.edge_preserving)

        self._cached = observer

    @property
    def warm_up(self) -> int:
        return len(self._readings) - 1

    def restart(self, standing: Sequence[Diagnosis]) -> None:
        self._readings[:] = np.nan
        self._age = max((each.age for each in standing), default=0)

    def step(self, outputs: Array, inputs: Array) -> Judgement:
        design = self._design
        tags = len(outputs) + len(inputs)
        self._readings = np.roll(self._readings, -1, axis=0)
        self._readings[-1, :tags] = np.concatenate([outputs, inputs]) - design.centre[:tags]
        known = np.isfinite(self._readings)
        if not known[0].any() or known[:, : self._outputs].sum(axis=0).max() <= len(known) / 2:
            return Judgement(np.nan)
        ratios = self._ratios(known, slice(1 + self._outputs))
        score = float(ratios.max())
        trusted = 0  # the observer that gives the estimates
        self._age = (self._age + 1) * (score > 1)
        diagnoses: tuple[Diagnosis, ...] = ()
        if score > 1:
            diagnoses = (self._isolate(known, ratios),)
            if diagnoses[0].suspects:
                trusted = 1 + self._outputs + design.suspects.index(diagnoses[0].suspects[0])
        values = self._observer(known, trusted).estimate(self._readings) + design.centre
        newest = np.r_[values[-1, :tags], values[-1 - design.settings.lateness, tags:]]
        estimates = dict(zip(design.estimated, newest.tolist(), strict=True))
        return Judgement(score, values[-1, : self._outputs], diagnoses, estimates=estimates)

    def save(self) -> dict[str, Any]:
        readings = np.where(np.isnan(self._readings), None, self._readings.astype(object))  # type: ignore[call-overload]
        return {"readings": readings.tolist(), "age": self._age}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._readings[:] = np.array(saved["readings"], float)
        self._age = int(saved["age"])

    def _observer(self, known: Mask, index: int) -> Observer:
        return self._cached((known & self._bank[index]).tobytes())

    def _ratios(self, known: Mask, observers: slice) -> Array:
        """Leaving readings out can only lower a cost, so the limits hold through gaps."""
        costs = [self._observer(known, index).cost(self._readings) for index in range(len(self._bank))[observers]]
        return np.asarray(costs / self._design.limits[observers])

    def _isolate(self, known: Mask, ratios: Array) -> Diagnosis:
        design = self._design
        first = 1 + self._outputs
        left = self._ratios(known, slice(first, None)) * design.limits[first:] / design.limits[0]
        # An output's fault cannot trip the observer that is dedicated to another.
        tripped = ratios[1:] > 1
        left[: self._outputs][tripped.sum() - tripped > 0] = np.inf
        left[~known[-1, : len(left)]] = np.inf
        if left.min() > max(1, _UNEXPLAINED * ratios[0]):
            return Diagnosis.upset(self._age - 1)
        suspects, probabilities = rank(-_SHARPNESS * left**2 / max(1, left.min() ** 2))
        tag = suspects[0]
        errors = (self._readings - self._observer(known, first + tag).estimate(self._readings))[:, tag]
        errors = errors[: -1 if tag >= self._outputs else None]
        recent = errors[np.isfinite(errors)][-min(self._age, _SIZED_OVER) :]
        size = float(recent.mean())
        return Diagnosis(
            tuple(design.suspects[each] for each in suspects),
            tuple(probabilities),
            certainty_of(probabilities[0]),
            Kind.BIAS,
            self._age - 1,
            size,
            max(float(recent.std()), float(design.noise[tag])),
            float(self._readings[-1, tag] + design.centre[tag] - size),
        )


DIAGNOSER = partial(PerSection, make=FiniteMemoryDiagnoser)
