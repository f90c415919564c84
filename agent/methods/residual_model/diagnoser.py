"""Detection by ellipses, then a choice among the false-alarm, single, double and unknown modes."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from agent.diagnosis.certainty import certainty_of
from agent.diagnosis.interface import Array, Finding, Kind
from agent.diagnosis.per_section import Judgement, PerSection
from agent.diagnosis.screening import outside
from agent.diagnosis.stand_ins import StandIns
from agent.methods.residual_model.design import WINDOW, ResidualModelDesign
from agent.methods.residual_model.filter import ResidualFilter
from agent.methods.residual_model.modes import ModeFit, fit_modes, gather
from agent.methods.residual_model.prediction import FilterStep

LINEARISATION_ERROR = 0.05  # share of a fault's effect that the residual model may get wrong
UNEXPLAINED_SHARE = 0.25  # of a fault's effect: with more left over, the fault is unknown
LOOK_EVERY = 5  # samples between comparisons inside the ellipses, where a slow plant's fault can hide
RIVAL_SHARE = 0.25  # of a suspect's price: a mode that costs less than this more than the best is not ruled out


class ResidualModelDiagnoser:
    """The filter allows for the faults last fitted, so that it stays linearised near the plant's true state."""

    warm_up = WINDOW

    def __init__(self, design: ResidualModelDesign) -> None:
        self._design, self._filter = design, ResidualFilter(design.observer)
        self._names = [design.suspects[each] for each in design.observer.watched]
        self._window: deque[FilterStep] = deque()
        self.stand_ins = StandIns.of_equations(self._filter.dynamics)
        self.restart(())

    def restart(self, standing: Sequence[Finding]) -> None:
        self._filter.restart()
        self._window.clear()
        self._course = np.zeros((WINDOW, len(self._names)))  # the faults as last fitted, newest last
        self._start_error = np.zeros(self._filter.states)  # of the filter, before the window
        self._watch = 0  # samples for which modes are still compared
        self._phase = 0
        self._ages: dict[str, int] = {}  # by suspect, and "" for an unknown fault
        for each in standing:
            if each.suspects and each.suspects[0] in self._names and math.isfinite(each.size):
                self._course[:, self._names.index(each.suspects[0])] = each.size
                self._ages[each.suspects[0]] = each.age

    def step(self, outputs: Array, inputs: Array) -> Judgement:
        design = self._design
        if (observed := self._filter.step(outputs, inputs, self._course[-1].copy())) is None:
            self._window.clear()
            self._start_error = np.zeros(self._filter.states)
            return Judgement(math.nan)
        self._slide(observed.step)
        score = math.sqrt(design.ellipses.distance(observed.point)) / design.ellipse_limit
        self._watch = WINDOW if score > 1 else max(self._watch - 1, 0)
        self._phase = (self._phase + 1) % LOOK_EVERY
        findings: tuple[Finding, ...] = ()
        if len(self._window) < WINDOW or math.isnan(score):
            return Judgement(math.nan)
        if self._watch or not self._phase or self._ages or self._course.any():
            score, findings = self._isolate(np.concatenate([outputs, inputs]))
        beyond = outside(inputs, *design.input_range)
        return Judgement(score, observed.expected, findings, extrapolating=beyond)

    def _slide(self, step: FilterStep) -> None:
        if len(self._window) == WINDOW:
            oldest = self._window.popleft()
            self._start_error, _ = oldest.advance(self._start_error, self._course[0] - oldest.allowed)
        self._window.append(step)
        self._course = np.vstack([self._course[1:], self._course[-1]])

    def _isolate(self, readings: Array) -> tuple[float, tuple[Finding, ...]]:
        design = self._design
        evidence = gather(self._window, self._start_error, self._filter.doubt())
        energy = float(evidence.seen @ evidence.seen)
        price = design.fault_limit**2 + LINEARISATION_ERROR**2 * energy
        fits = fit_modes(evidence, self._course, design.bounds, price)
        best, normal = fits[0], next(fit for fit in fits if not fit.suspects)
        unexplained = math.sqrt(max(best.misfit, 0) / (design.misfit_limit**2 + UNEXPLAINED_SHARE**2 * energy))
        if unexplained > 1:
            self._ages = {"": self._ages.get("", -1) + 1}
            return unexplained, (Finding.upset(self._ages[""]),)
        self._course = best.course  # only a fit that explains the window: the rest would learn its noise
        ages = {self._names[each]: self._ages.get(self._names[each], WINDOW - 2 - best.onset) for each in best.suspects}
        self._ages = {name: age + 1 for name, age in ages.items()}
        if not best.suspects:  # a false alarm, or a fault that has ended
            return unexplained, ()
        rivals = [fit for fit in fits[1:] if fit.cost < best.cost + RIVAL_SHARE * price]
        order = np.argsort(-np.abs(best.sizes) / best.errors)
        findings = tuple(self._finding(best, int(place), rivals, price, readings) for place in order)
        return math.sqrt(1 + (normal.cost - best.cost) / price), findings

    def _finding(self, best: ModeFit, place: int, rivals: Sequence[ModeFit], price: float, readings: Array) -> Finding:
        """The suspect at `place` of the best mode, followed by those that rival modes put in its stead."""
        suspect = best.suspects[place]
        weights, doubted = {suspect: 1.0}, False
        for rival in rivals:
            if suspect not in rival.suspects:
                doubted = True
                for other in sorted(set(rival.suspects) - set(best.suspects)):
                    weights.setdefault(other, 1 - float(rival.cost - best.cost) / (RIVAL_SHARE * price))
        size, column = float(best.sizes[place]), self._design.observer.watched[suspect]
        on_tag = column < len(readings)
        return Finding(
            tuple(self._names[each] for each in weights),
            tuple(weight / sum(weights.values()) for weight in weights.values()),
            certainty_of(1 / sum(weights.values()), contested=doubted),
            Kind.BIAS if on_tag else Kind.PROCESS,
            self._ages[self._names[suspect]],
            size,
            math.hypot(best.errors[place], LINEARISATION_ERROR * size),
            float(readings[column]) - size if on_tag else math.nan,
        )

    def save(self) -> dict[str, Any]:
        return {
            "filter": self._filter.save(),
            "window": [[part.tolist() for part in step] for step in self._window],
            "course": self._course.tolist(),
            "start_error": self._start_error.tolist(),
            "watch": self._watch,
            "phase": self._phase,
            "ages": dict(self._ages),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._filter.restore(saved["filter"])
        self._window = deque(FilterStep(*(np.array(part, float) for part in step)) for step in saved["window"])
        self._course[:], self._start_error[:] = saved["course"], saved["start_error"]
        self._watch, self._phase, self._ages = int(saved["watch"]), int(saved["phase"]), dict(saved["ages"])


DIAGNOSER = partial(PerSection, make=ResidualModelDiagnoser)
