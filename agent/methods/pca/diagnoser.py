"""Detects with the combined index, and names the tag whose reconstruction brings that back under its limit."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from agent.diagnosis.certainty import certainty_of, rank
from agent.diagnosis.interface import Array, Diagnosis, Kind, Mask
from agent.diagnosis.per_section import Judgement, PerSection
from agent.diagnosis.screening import outside
from agent.methods.pca.design import PcaDesign

_RELEASE = 0.8  # the score under which a fault is over
_MEMORY = 10  # samples over which a fault's reconstructions are averaged
_SHARPNESS = 12.0  # log odds between two tags whose reconstructions differ by the whole limit
_RIVALS = 0.01  # a name is contested once the other tags have this chance: a static model is overconfident


class PcaDiagnoser:
    warm_up = 0
    stand_ins = None

    def __init__(self, design: PcaDesign) -> None:
        self._design = design
        self._names = design.names
        self.restart(())

    def restart(self, standing: Sequence[Diagnosis]) -> None:
        self._age = max((diagnosis.age + 1 for diagnosis in standing), default=0)  # samples of the present fault
        self._counts = np.zeros(len(self._names))
        self._left = np.zeros(len(self._names))  # the index after each tag's reconstruction, over its limit
        self._sizes = np.zeros(len(self._names))

    def step(self, outputs: Array, inputs: Array) -> Judgement:
        design = self._design
        values = np.concatenate([outputs, inputs])
        point = design.standardised(values)
        known = np.isfinite(point)
        if np.isnan(outputs).all() or not known.any():
            return Judgement(math.nan)
        index, sizes, contributions = design.space.reconstruct(point)
        sizes = sizes * design.scale
        score = math.sqrt(index / design.limit)
        expected = np.full(len(values), np.nan)
        expected[design.watched] = values[design.watched] - sizes
        diagnoses: tuple[Diagnosis, ...] = ()
        if score > (_RELEASE if self._age else 1.0):
            self._counts += known
            gain = known / np.clip(self._counts, 1, _MEMORY)
            self._left += gain * ((index - contributions) / design.limit - self._left)
            self._sizes += gain * (sizes - self._sizes)
            diagnoses = (self._diagnosis(values[design.watched], known),)
            self._age += 1
        elif self._age:
            self.restart(())
        beyond = outside(inputs, design.input_low, design.input_high)
        return Judgement(score, expected[: len(outputs)], diagnoses, ~design.watched, extrapolating=beyond)

    def _diagnosis(self, values: Array, known: Mask) -> Diagnosis:
        left = np.where(known, self._left, np.inf)
        if left.min() > _RELEASE**2:
            return Diagnosis.upset(self._age)
        listed, chances = rank(-_SHARPNESS * left, most=None)
        first = listed[0]
        # A missing tag might have explained it as well.
        contested = chances[0] < 1 - _RIVALS or (left <= 1).sum() > 1 or not known.all()
        size = float(self._sizes[first])
        return Diagnosis(
            tuple(self._names[tag] for tag in listed),
            tuple(chances),
            certainty_of(chances[0], contested=contested),
            Kind.BIAS,
            self._age,
            size,
            float(self._design.size_error[first]),
            float(values[first]) - size,
        )

    def save(self) -> dict[str, Any]:
        return {"age": self._age, "averages": [each.tolist() for each in (self._counts, self._left, self._sizes)]}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._age = int(saved["age"])
        self._counts[:], self._left[:], self._sizes[:] = saved["averages"]


DIAGNOSER = partial(PerSection, make=PcaDiagnoser)
