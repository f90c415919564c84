"""Detects on the residuals, collects a window of faulty samples, then verifies what the rules propose."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from agent.diagnosis.certainty import CONTESTED, certainty_of
from agent.diagnosis.interface import Array, Certainty, Diagnosis, Kind
from agent.diagnosis.nonlinear.augmented import Augmented
from agent.diagnosis.per_section import Judgement, PerSection
from agent.diagnosis.screening import outside
from agent.diagnosis.stand_ins import StandIns
from agent.methods.fuzzy_ekf.design import FuzzyEkfDesign
from agent.methods.fuzzy_ekf.detector import CONSECUTIVE, MEAN_OVER, WARM_UP, ResidualMeans, sound_filter
from agent.methods.fuzzy_ekf.rules import RuleBase
from agent.methods.fuzzy_ekf.verification import FIRING, WINDOW, FaultWindow, HypothesisFit, verify
from plants.equations.dynamics import Dynamics

VERIFY_EVERY = 25  # samples
_FULFILLED = 0.9  # a suspect whose rule fires so strongly, and alone, is named before it is verified


class FuzzyEkfDiagnoser:
    warm_up = WARM_UP

    def __init__(self, design: FuzzyEkfDesign) -> None:
        self._design = design
        dynamics = Dynamics(design.equations, design.roles.outputs, design.roles.inputs, design.period_s)
        self._system = Augmented(dynamics, design.roles.tags, dynamics.faults)
        self._rules = RuleBase(design.all_rules, design.roles.outputs, design.suspects)
        self.stand_ins = StandIns.of_equations(dynamics)
        self.restart(())

    def restart(self, standing: Sequence[Diagnosis]) -> None:
        self._means = ResidualMeans(sound_filter(self._system.dynamics, self._design.noise), self._design.baseline)
        self._rows: deque[Array] = deque(maxlen=WINDOW)  # outputs, inputs, then the filter's state
        self._diagnoses = tuple(standing)
        self._fired = np.zeros((2, len(self._design.suspects)))  # the strengths, summed since the last verification
        self._firings = 0
        self._samples = 0  # since the restart
        self._above = 0  # samples in a row with a residual's mean over its limit
        self._collected = 0  # samples since the detection

    def step(self, outputs: Array, inputs: Array) -> Judgement:
        design = self._design
        levels = self._means.step(outputs, inputs) / design.limit
        state = self._means.estimator.state
        if not np.isfinite(state).all():
            self.restart(self._diagnoses)
            return Judgement(np.nan)
        self._samples += 1
        self._diagnoses = tuple(replace(each, age=each.age + 1) for each in self._diagnoses)
        if self._samples <= WARM_UP or np.isnan(levels).all():
            return Judgement(np.nan)
        score = float(np.nanmax(np.abs(levels)))
        self._above = self._above + 1 if score > 1 else 0
        if self._collected or self._diagnoses or self._above >= CONSECUTIVE:
            self._rows.append(np.concatenate([outputs, inputs, state]))
            self._collected += 1
            if score > 1:
                self._fired = self._fired + self._rules.strengths(levels)
                self._firings += 1
            if self._collected % VERIFY_EVERY == 0:
                self._verify()
            elif CONSECUTIVE <= self._firings == self._collected and not self._diagnoses:
                self._diagnoses = self._by_rule_alone()
        readings = dict(zip(design.roles.tags, (*outputs, *inputs), strict=True))
        diagnoses = tuple(
            replace(each, corrected=float(readings[each.suspects[0]] - each.size)) if each.kind == Kind.BIAS else each
            for each in self._diagnoses
        )
        beyond = outside(inputs, design.input_low, design.input_high)
        return Judgement(score, self._means.expected, diagnoses, extrapolating=beyond)

    def _by_rule_alone(self) -> tuple[Diagnosis, ...]:
        strengths = self._fired[0] / self._firings
        if strengths.max() < _FULFILLED or (strengths >= FIRING).sum() > 1:
            return ()
        suspect = int(strengths.argmax())
        age = self._collected + CONSECUTIVE + MEAN_OVER // 2
        kind = Kind.BIAS if suspect < len(self._design.roles.tags) else Kind.PROCESS
        return (
            Diagnosis((self._design.suspects[suspect],), (CONTESTED,), Certainty.PROBABLE, kind, age, np.nan, np.nan),
        )

    def _verify(self) -> None:
        design, roles = self._design, self._design.roles
        outputs, inputs, states = np.split(np.array(self._rows), [len(roles.outputs), len(roles.tags)], axis=1)
        window = FaultWindow(self._system, outputs, inputs, states[0], design.noise, design.scale)
        strengths = self._fired / max(self._firings, 1)
        # The filter may have absorbed a standing fault, whose rules then no longer fire.
        standing = np.isin(design.suspects, [name for each in self._diagnoses for name in each.suspects])
        self._fired, self._firings = np.zeros_like(strengths), 0
        fits = verify(window, np.maximum(strengths, standing), design.misfit_limit, design.gain_limit)
        age = max((each.age for each in self._diagnoses), default=self._collected + CONSECUTIVE + MEAN_OVER // 2)
        if fits and fits[0].faults:
            self._diagnoses = self._name(fits, age)
        elif fits or not self._above:
            self._diagnoses = ()
            self._collected = 0
            self._rows.clear()
        elif self._diagnoses and self._diagnoses[0].certainty == Certainty.DEFINITE:
            # A window that holds a change of the fault fits nothing, so the name gets one more chance.
            self._diagnoses = tuple(replace(each, certainty=Certainty.PROBABLE) for each in self._diagnoses)
        else:
            self._diagnoses = (Diagnosis.upset(age),)

    def _name(self, fits: list[HypothesisFit], age: int) -> tuple[Diagnosis, ...]:
        """A diagnosis for each fault of the best fit, with the faults that rival fits put in its place."""
        design = self._design
        tags = len(self._design.roles.tags)
        # An actuator that fails and a command that is misread look the same. Prefer the declared fault parameter.
        tied = fits[0].cost + design.gain_limit / 2
        best = min(fits, key=lambda fit: (fit.cost > tied, sum(each < tags for each in fit.faults)))
        diagnoses = []
        for fault in sorted(best.faults, key=lambda each: -abs(best.sizes[each]) / best.errors[each]):
            weights = {fault: 1.0}
            for rival in (each for each in fits if fault not in each.faults):
                weight = min(1.0, float(np.exp(2 * (best.cost - rival.cost) / design.gain_limit)))
                for other in (each for each in rival.faults if each not in best.faults):
                    weights.setdefault(other, weight)
            diagnoses.append(
                Diagnosis(
                    tuple(design.suspects[each] for each in weights),
                    tuple(each / sum(weights.values()) for each in weights.values()),
                    certainty_of(1 / sum(weights.values()), contested=len(weights) > 1),
                    Kind.BIAS if fault < tags else Kind.PROCESS,
                    age,
                    float(best.sizes[fault]),
                    float(best.errors[fault]),
                )
            )
        return tuple(diagnoses)

    def save(self) -> dict[str, Any]:
        return {
            "means": self._means.save(),
            "rows": [each.tolist() for each in self._rows],
            "findings": [each.to_data() for each in self._diagnoses],
            "counts": [self._samples, self._above, self._collected],
            "fired": [self._fired.tolist(), self._firings],
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.restart([Diagnosis.from_data(each) for each in saved["findings"]])
        self._rows.extend(np.array(saved["rows"], dtype=np.float64))
        self._samples, self._above, self._collected = map(int, saved["counts"])
        self._fired[:], self._firings = saved.get("fired", (0.0, 0))
        self._means.restore(saved["means"])


DIAGNOSER = partial(PerSection, make=FuzzyEkfDiagnoser)
