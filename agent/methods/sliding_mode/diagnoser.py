"""Detects by the index of the observer's averaged corrections, and isolates by their contributions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array, Certainty, Diagnosis
from agent.diagnosis.per_section import Judgement, PerSection
from agent.diagnosis.screening import outside
from agent.diagnosis.stand_ins import StandIns
from agent.methods.sliding_mode.design import SlidingModeDesign
from agent.methods.sliding_mode.detector import ARMED_FOR
from agent.methods.sliding_mode.index import index_metric
from agent.methods.sliding_mode.isolation import isolate
from agent.methods.sliding_mode.observer import SlidingObserver

WARM_UP = 30
_RELEASE = 0.7  # of the limit, so that a fault near it does not flicker


def _proven(diagnosis: Diagnosis, before: str) -> str:
    return diagnosis.suspects[0] if diagnosis.certainty == Certainty.DEFINITE else before


class SlidingModeDiagnoser:
    warm_up = WARM_UP

    def __init__(self, design: SlidingModeDesign) -> None:
        self._design = design
        self._observer = SlidingObserver(design)
        self.stand_ins = StandIns.of_equations(self._observer.model.dynamics)
        self.restart(())

    def restart(self, standing: Sequence[Diagnosis]) -> None:
        self._observer.restart()
        self._proven = _proven(standing[0], "") if standing else ""
        self._age = standing[0].age if standing else -1  # negative while there is no fault
        self._armed = 0
        self._by_parameters = False

    def step(self, outputs: Array, inputs: Array) -> Judgement:
        design = self._design
        known = np.isfinite(outputs)
        # Parameters are held while the index is up, or they would explain part of the fault away.
        seen = self._observer.step(outputs, inputs, learn=self._age < 0 or self._by_parameters)
        if seen is None or not known.any():
            return Judgement(math.nan)
        means = self._observer.means.ravel()
        metric = index_metric(design, seen.uncertain, known)
        index = math.sqrt(max(float(means @ metric @ means), 0.0)) / design.limit
        moved = self._parameter_score(np.concatenate([outputs, inputs]))
        score = max(index, moved)
        self._by_parameters = index <= _RELEASE < moved
        settling = self._observer.age <= WARM_UP
        if self._age >= 0 and (score > _RELEASE or settling):
            self._age += 1
        else:
            self._age = 0 if score > 1 and not settling else -1
        diagnoses: tuple[Diagnosis, ...] = ()
        if self._age >= 0 and self._by_parameters:
            diagnoses = (Diagnosis.upset(self._age),)
        elif self._age >= 0:
            found = isolate(design, means, metric, seen.suspects @ design.responses, self._proven, self._age)
            readings = dict(zip(design.roles.tags, [*outputs, *inputs], strict=True))
            reading = readings.get(found.suspects[0], math.nan) if found.suspects else math.nan
            diagnoses = (replace(found, corrected=float(reading - found.size)),)
        self._proven = _proven(diagnoses[0], self._proven) if diagnoses else ""
        return Judgement(
            math.nan if settling else score,
            seen.expected,
            diagnoses,
            spikes=np.concatenate([seen.spikes, np.zeros(len(inputs), bool)]),
            extrapolating=outside(inputs, design.input_low, design.input_high),
        )

    def _parameter_score(self, readings: Array) -> float:
        """The largest change of an estimate over its limit, if a loop has lately left its set point."""
        design = self._design
        if (detector := design.detector) is None:
            return 0.0
        off = (np.abs(detector.errors(design.roles, readings)) > detector.loop_limits).any()
        self._armed = ARMED_FOR if off or self._age >= 0 else max(self._armed - 1, 0)
        changes = (self._observer.state - design.start)[len(design.wander) :]
        return float(np.abs(changes / detector.parameter_limits).max(initial=0.0)) if self._armed else 0.0

    def save(self) -> dict[str, Any]:
        return {
            "observer": self._observer.save(),
            "proven": self._proven,
            "age": self._age,
            "detector": [self._armed, self._by_parameters],
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._observer.restore(saved["observer"])
        self._proven = str(saved["proven"])
        self._age = int(saved["age"])
        self._armed, self._by_parameters = saved.get("detector", (0, False))


DIAGNOSER = partial(PerSection, make=SlidingModeDiagnoser)
