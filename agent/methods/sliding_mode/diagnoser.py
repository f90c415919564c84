"""Detects by the index of the observer's averaged corrections, and isolates by their contributions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array, Certainty, Finding, Mask
from agent.diagnosis.per_section import Judgement, PerSection
from agent.diagnosis.screening import outside
from agent.diagnosis.stand_ins import StandIns
from agent.methods.sliding_mode.design import SlidingModeDesign
from agent.methods.sliding_mode.isolation import isolate
from agent.methods.sliding_mode.observer import SlidingObserver
from agent.methods.sliding_mode.signatures import AVERAGING

WARM_UP = 30
_BOUND_DEVIATIONS = 3.0  # a parameter at its bound counts as this many standard deviations
_RELEASE = 0.7  # of the limit, so that a fault near it does not flicker


def index_metric(design: SlidingModeDesign, uncertain: Array, known: Mask) -> Array:
    """M = (spread + U' U / 9)^-1 over the `known` outputs, and zero for the rest.

    `uncertain` is (parameters, states + outputs): the effect of each at its bound. U is its lasting trace in the
    means, so the index stays low for any error within the bounds, here and at operating points never visited.
    """
    traces = uncertain @ design.responses[-1] / _BOUND_DEVIATIONS
    kept = np.ix_(*[np.tile(known, len(AVERAGING))] * 2)
    metric = np.zeros_like(design.spread)
    metric[kept] = np.linalg.inv((design.spread + traces.T @ traces)[kept])
    return metric


def _proven(finding: Finding, before: str) -> str:
    return finding.suspects[0] if finding.certainty == Certainty.DEFINITE else before


class SlidingModeDiagnoser:
    warm_up = WARM_UP

    def __init__(self, design: SlidingModeDesign) -> None:
        self._design, self._observer = design, SlidingObserver(design)
        self.stand_ins = StandIns.of_equations(self._observer.model.dynamics)
        self.restart(())

    def restart(self, standing: Sequence[Finding]) -> None:
        self._observer.restart()
        self._proven = _proven(standing[0], "") if standing else ""
        self._age = standing[0].age if standing else -1  # negative while there is no fault

    def step(self, outputs: Array, inputs: Array) -> Judgement:
        design, known = self._design, np.isfinite(outputs)
        # Parameters are held during a fault, or they would explain part of it away.
        seen = self._observer.step(outputs, inputs, learn=self._age < 0)
        if seen is None or not known.any():
            return Judgement(math.nan)
        means, metric = self._observer.means.ravel(), index_metric(design, seen.uncertain, known)
        score = math.sqrt(max(float(means @ metric @ means), 0.0)) / design.limit
        settling = self._observer.age <= WARM_UP
        if self._age >= 0 and (score > _RELEASE or settling):
            self._age += 1
        else:
            self._age = 0 if score > 1 and not settling else -1
        findings: tuple[Finding, ...] = ()
        if self._age >= 0:
            found = isolate(design, means, metric, seen.suspects @ design.responses, self._proven, self._age)
            readings = dict(zip(design.roles.tags, [*outputs, *inputs], strict=True))
            reading = readings.get(found.suspects[0], math.nan) if found.suspects else math.nan
            findings = (replace(found, corrected=float(reading - found.size)),)
        self._proven = _proven(findings[0], self._proven) if findings else ""
        return Judgement(
            math.nan if settling else score,
            seen.expected,
            findings,
            spikes=np.concatenate([seen.spikes, np.zeros(len(inputs), bool)]),
            extrapolating=outside(inputs, design.input_low, design.input_high),
        )

    def save(self) -> dict[str, Any]:
        return {"observer": self._observer.save(), "proven": self._proven, "age": self._age}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._observer.restore(saved["observer"])
        self._proven, self._age = str(saved["proven"]), int(saved["age"])


DIAGNOSER = partial(PerSection, make=SlidingModeDiagnoser)
