"""Detection by ellipses, then a choice among the false-alarm, single, double and unknown modes."""

import math
from collections import deque
from collections.abc import Container, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agent.diagnosis.certainty import certainty_of
from agent.diagnosis.interface import Array, Diagnosis, Kind
from agent.diagnosis.per_section import Judgement, PerSection
from agent.diagnosis.screening import outside
from agent.diagnosis.stand_ins import StandIns
from agent.methods.residual_model.design import WINDOW, ResidualModelDesign
from agent.methods.residual_model.ellipses import MEAN_OVER, running_mean
from agent.methods.residual_model.filter import ResidualFilter
from agent.methods.residual_model.modes import fit_modes, gather
from agent.methods.residual_model.prediction import FilterStep, ResidualStep
from agent.methods.residual_model.samplewise import SAMPLES, Mode, SampleFit, fit_samples

LINEARISATION_ERROR = 0.05  # share of a fault's effect that the residual model may get wrong
UNEXPLAINED_SHARE = 0.25  # of a fault's effect: with more left over, the fault is unknown
RIVAL_SHARE = 0.25  # of the penalty per suspect: a mode this close in cost to the best is not ruled out


class _Named(NamedTuple):
    """A suspect of the best mode."""

    suspect: int
    size: float
    error: float
    age: int
    weights: dict[int, float]  # by suspect: this one, then those that rival modes put in its place
    contested: bool


def _ranked(best: Mode, sizes: Array, errors: Array, rivals: Mapping[Mode, float], age: int) -> list[_Named]:
    """The suspects of the best mode, the most significant first. `rivals` weights each mode not ruled out."""
    named = []
    for place in np.argsort(-np.abs(sizes) / errors):
        weights = {best[place]: 1.0}
        without = [mode for mode in rivals if best[place] not in mode]
        for mode in without:
            for other in sorted(set(mode) - set(best)):
                weights.setdefault(other, rivals[mode])
        named.append(_Named(best[place], float(sizes[place]), float(errors[place]), age, weights, bool(without)))
    return named


class ResidualModelDiagnoser:
    """The filter allows for the faults last fitted, so that it stays linearised near the plant's true state."""

    warm_up = WINDOW

    def __init__(self, design: ResidualModelDesign) -> None:
        self._design = design
        self._filter = ResidualFilter(design.observer)
        self._names = [design.suspects[each] for each in design.observer.watched]
        self._window: deque[FilterStep] = deque()
        self._recent: deque[ResidualStep] = deque(maxlen=SAMPLES)
        # A model of version 1 has neither limit.
        self._mean_limit = design.mean_limit or design.ellipse_limit / MEAN_OVER
        self._sample_limit = design.sample_limit or design.ellipse_limit
        self.stand_ins = StandIns.of_equations(self._filter.dynamics)
        self.restart(())

    def restart(self, standing: Sequence[Diagnosis]) -> None:
        self._filter.restart()
        self._window.clear()
        self._course = np.zeros((WINDOW, len(self._names)))  # the faults as last fitted, newest last
        self._start_error = np.zeros(self._filter.states)  # of the filter, before the window
        self._watch = 0  # samples for which modes are still compared
        self._recent.clear()
        self._mean = self._design.ellipses.centre.copy()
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
        self._recent.append(observed.residuals)
        self._mean = running_mean(self._mean, observed.point)
        distance, of_mean = np.sqrt(design.ellipses.distance(np.array([observed.point, self._mean])))
        score = float(distance / design.ellipse_limit)
        self._watch = WINDOW if score > 1 or of_mean > self._mean_limit else max(self._watch - 1, 0)
        diagnoses: tuple[Diagnosis, ...] = ()
        if len(self._window) < WINDOW or math.isnan(score):
            return Judgement(math.nan)
        if self._watch or self._ages or self._course.any():
            score, diagnoses = self._isolate(np.concatenate([outputs, inputs]))
        beyond = outside(inputs, *design.input_range)
        return Judgement(score, observed.expected, diagnoses, extrapolating=beyond)

    def _slide(self, step: FilterStep) -> None:
        if len(self._window) == WINDOW:
            oldest = self._window.popleft()
            self._start_error, _ = oldest.advance(self._start_error, self._course[0] - oldest.allowed)
        self._window.append(step)
        self._course = np.vstack([self._course[1:], self._course[-1]])

    def _isolate(self, readings: Array) -> tuple[float, tuple[Diagnosis, ...]]:
        """Eq. 3.30 rules modes out. The fit to a window chooses among the rest."""
        fits = fit_samples(self._recent, self._design.ellipses, self._design.bounds)
        normal_cost = fits[()].cost
        allowed = self._sample_limit**2 + UNEXPLAINED_SHARE**2 * normal_cost * (normal_cost > self._sample_limit**2)
        possible = {mode: fit for mode, fit in fits.items() if fit.cost <= allowed}
        score = math.sqrt(normal_cost) / self._sample_limit
        named = None
        if possible and self._design.as_published:
            named = self._by_samples(possible)
        elif possible:
            score, named = self._by_window(possible.keys())
        if named is None:
            self._ages = {"": self._ages.get("", -1) + 1}
            return score, (Diagnosis.upset(self._ages[""]),)
        ages = {self._names[each.suspect]: each.age for each in named}
        self._ages = {name: self._ages.get(name, age - 1) + 1 for name, age in ages.items()}
        return score, tuple(self._diagnosis(each, readings) for each in named)

    def _by_samples(self, possible: Mapping[Mode, SampleFit]) -> list[_Named]:
        least = min(map(len, possible))
        fewest = sorted((mode for mode in possible if len(mode) == least), key=lambda mode: possible[mode].cost)
        best = fewest[0]
        fit = possible[best]
        self._course[-1] = 0.0
        self._course[-1, list(best)] = fit.sizes
        rivals = {mode: math.exp((fit.cost - possible[mode].cost) / self._sample_limit**2) for mode in fewest[1:]}
        return _ranked(best, fit.sizes, fit.errors, rivals, 0)

    def _by_window(self, possible: Container[Mode]) -> tuple[float, list[_Named] | None]:
        """The score, and None if no mode explains the window."""
        design = self._design
        evidence = gather(self._window, self._start_error, self._filter.start_spread())
        energy = float(evidence.seen @ evidence.seen)
        penalty = design.fault_limit**2 + LINEARISATION_ERROR**2 * energy
        fits = fit_modes(evidence, self._course, design.bounds, penalty)
        normal = next(fit for fit in fits if not fit.suspects)
        # For a fault that has just ended or changed, eq. 3.30 still averages over the samples before.
        best, *others = (fit for fit in fits if fit.suspects in possible or fit.onset > WINDOW - SAMPLES)
        unexplained = math.sqrt(max(best.misfit, 0) / (design.misfit_limit**2 + UNEXPLAINED_SHARE**2 * energy))
        if unexplained > 1:
            return unexplained, None
        self._course = best.course  # only a fit that explains the window: the rest would learn its noise
        margins = {fit.suspects: float(fit.cost - best.cost) / (RIVAL_SHARE * penalty) for fit in others}
        rivals = {mode: 1 - margin for mode, margin in margins.items() if margin < 1}
        score = math.sqrt(1 + max(normal.cost - best.cost, 0) / penalty) if best.suspects else unexplained
        return score, _ranked(best.suspects, best.sizes, best.errors, rivals, WINDOW - 1 - best.onset)

    def _diagnosis(self, named: _Named, readings: Array) -> Diagnosis:
        column = self._design.observer.watched[named.suspect]
        total = sum(named.weights.values())
        on_tag = column < len(readings)
        return Diagnosis(
            tuple(self._names[each] for each in named.weights),
            tuple(weight / total for weight in named.weights.values()),
            certainty_of(1 / total, contested=named.contested),
            Kind.BIAS if on_tag else Kind.PROCESS,
            self._ages[self._names[named.suspect]],
            named.size,
            math.hypot(named.error, LINEARISATION_ERROR * named.size),
            float(readings[column]) - named.size if on_tag else math.nan,
        )

    def save(self) -> dict[str, Any]:
        return {
            "filter": self._filter.save(),
            "window": [[part.tolist() for part in step] for step in self._window],
            "course": self._course.tolist(),
            "start_error": self._start_error.tolist(),
            "watch": self._watch,
            "recent": [[part.tolist() for part in step] for step in self._recent],
            "mean": self._mean.tolist(),
            "ages": dict(self._ages),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._window = deque(FilterStep(*(np.array(part, float) for part in step)) for step in saved["window"])
        self._filter.restore(saved["filter"], self._window[-1] if self._window else None)
        self._recent.clear()
        self._recent.extend(ResidualStep(*(np.array(part, float) for part in step)) for step in saved.get("recent", ()))
        self._course[:], self._start_error[:] = saved["course"], saved["start_error"]
        self._mean[:] = saved.get("mean", self._mean)
        self._watch = int(saved["watch"])
        self._ages = dict(saved["ages"])


DIAGNOSER = partial(PerSection, make=ResidualModelDiagnoser)
