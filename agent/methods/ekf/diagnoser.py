"""Detects when a fault's estimate leaves its limits, and isolates by the hypothesis whose filter fits best."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from agent.diagnosis.certainty import PLAUSIBLE, certainty_of
from agent.diagnosis.interface import Array, Certainty, Diagnosis, Kind
from agent.diagnosis.per_section import Judgement, PerSection
from agent.diagnosis.screening import outside
from agent.diagnosis.stand_ins import StandIns
from agent.methods.ekf.bank import SMOOTHING, HypothesisBank
from agent.methods.ekf.design import EkfDesign
from agent.methods.ekf.filter import WARM_UP, FaultModel

_RELEASE = 0.7  # of the limit: a standing fault clears below this
_FAULT_MEMORY = 300.0  # samples: faults that end alike differ only in how they began
_SHARPNESS = 6.0  # a hypothesis that leaves twice the misfit is 2^6 times less likely
_EXTRA_FAULT = 0.1  # the prior odds of each further fault at the same time
_SPILL = 0.1  # of a fault's estimate, which may show in that of another in the same filter
_PROBABLE = 0.6  # with a smaller chance, the certainty is unknown
_SETTLING = round(2 * SMOOTHING)  # samples after an alarm in which the filters settle, so the name may be wrong


class EkfDiagnoser:
    warm_up = WARM_UP

    def __init__(self, design: EkfDesign) -> None:
        self._design = design
        model = FaultModel(design.equations, design.roles, design.period_s)
        self._bank = HypothesisBank(model, design.hypotheses, design.noise)
        self.stand_ins = StandIns.of_equations(model.dynamics)
        ends = np.cumsum([len(each.faults) for each in design.hypotheses])
        self._columns = np.split(np.arange(ends[-1]), ends[:-1])
        self._names = [name for each in design.hypotheses for name in each.faults]
        # A filter may fit best only since it corrects more states, or has more faults. Then it is never definite.
        self._partitions_differ = len({each.corrected for each in design.hypotheses}) > 1
        self.restart(())

    def restart(self, standing: Sequence[Diagnosis]) -> None:
        self._bank.restart({each.suspects[0]: each.size for each in standing if each.suspects})
        self._misfit = np.zeros(len(self._columns))
        self._age = max((each.age + 1 for each in standing), default=0)  # samples in fault
        self._seen = 0

    def step(self, outputs: Array, inputs: Array) -> Judgement:
        design, bank = self._design, self._bank
        bank.step(outputs, inputs)
        self._seen += 1
        if self._seen <= WARM_UP or np.isnan(outputs).all() or np.isnan(bank.expected).any():
            return Judgement(np.nan)
        sizes = bank.sizes - design.size_baseline
        residuals = (bank.residuals - design.residual_baseline) / design.residual_limit
        residuals[:, np.isnan(outputs)] = 0.0
        excess = np.abs(sizes) / design.size_limit
        unexplained = np.abs(residuals).max(axis=1)
        score = float(max(excess.max(), unexplained.min()))
        self._age = self._age + 1 if score > (_RELEASE if self._age else 1.0) else 0
        memory = _FAULT_MEMORY if self._age else 2 * SMOOTHING
        self._misfit = self._misfit * (1 - 1 / memory) + (residuals**2).sum(axis=1)
        diagnoses = self._diagnoses(sizes, excess, unexplained, np.r_[outputs, inputs]) if self._age else ()
        expected = bank.expected[np.argmin(self._misfit)].copy()
        for diagnosis in diagnoses:
            if diagnosis.suspects and diagnosis.suspects[0] in design.roles.outputs:
                expected[design.roles.outputs.index(diagnosis.suspects[0])] -= diagnosis.size
        beyond = outside(inputs, design.input_low, design.input_high)
        return Judgement(score, expected, diagnoses, extrapolating=beyond)

    def _diagnoses(self, sizes: Array, excess: Array, unexplained: Array, readings: Array) -> tuple[Diagnosis, ...]:
        # Hypotheses that blame the same faults are one explanation.
        weights: dict[tuple[str, ...], tuple[float, int, list[int]]] = {}
        misfit = self._misfit + 1e-9
        for row, columns in enumerate(self._columns):
            least = max(_RELEASE, _SPILL * excess[columns].max())
            blamed = sorted((int(each) for each in columns if excess[each] > least), key=lambda at: -excess[at])
            names = tuple(self._names[each] for each in blamed)
            weight = float((misfit.min() / misfit[row]) ** _SHARPNESS * _EXTRA_FAULT ** max(len(blamed) - 1, 0))
            if blamed and weight > weights.get(names, (0.0,))[0]:
                weights[names] = weight, row, blamed
        ranked = sorted(weights.values(), key=lambda each: -each[0])
        if not ranked or (self._age > _SETTLING and unexplained[ranked[0][1]] > max(1.0, excess.max() / 2)):
            return (Diagnosis.upset(self._age - 1),)
        total = sum(each[0] for each in ranked)
        _, row, blamed = ranked[0]
        tags = self._design.roles.tags
        chances: dict[str, float] = {}
        for names, (weight, _, _) in weights.items():
            for name in names:
                chances[name] = min(chances.get(name, 0.0) + weight / total, 1.0)
        named = [self._names[each] for each in blamed]
        rivals = sorted((n for n in chances if n not in named and chances[n] >= PLAUSIBLE), key=lambda n: -chances[n])
        diagnoses = []
        for column, name in zip(blamed, named, strict=True):
            suspects, chance = (name, *rivals), chances[name]
            known = chance >= _PROBABLE and self._age > _SETTLING
            contested = self._partitions_differ or unexplained[row] > 1 or len(self._columns[row]) > 1
            diagnoses.append(
                Diagnosis(
                    suspects,
                    tuple(chances[each] for each in suspects),
                    certainty_of(chance, contested=contested) if known else Certainty.UNKNOWN,
                    Kind.BIAS if name in tags else Kind.PROCESS,
                    self._age - 1,
                    float(sizes[column]),
                    float(self._design.size_error[column]),
                    float(readings[tags.index(name)] - sizes[column]) if name in tags else np.nan,
                )
            )
        return tuple(diagnoses)

    def save(self) -> dict[str, Any]:
        return {"bank": self._bank.save(), "misfit": self._misfit.tolist(), "age": self._age, "seen": self._seen}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._bank.restore(saved["bank"])
        self._misfit[:] = saved["misfit"]
        self._age = int(saved["age"])
        self._seen = int(saved["seen"])


DIAGNOSER = partial(PerSection, make=EkfDiagnoser)
