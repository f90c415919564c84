"""The extended Kalman filter that makes the residuals, and reports its linearisation at each step."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.nonlinear.filter import ExtendedFilter, System
from agent.methods.residual_model.design import FilterDesign
from agent.methods.residual_model.prediction import FilterStep, ResidualStep, predict_residual

START_DEVIATIONS = 3.0  # the state's error before a window may be this many of the filter's own standard deviations


class Observed(NamedTuple):
    step: FilterStep
    expected: Array  # (outputs,): what sound instruments would read
    residuals: ResidualStep

    @property
    def point(self) -> Array:
        """(2 outputs,): the residuals, then their predictions under the faults allowed for."""
        residual, predicted, slopes = self.residuals
        return np.append(residual, np.where(np.isnan(residual), np.nan, predicted + slopes @ self.step.allowed))


class _RecordingSystem:
    """A system that remembers its last Jacobians."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.low = system.low
        self.high = system.high
        self.f = np.eye(len(system.low))
        self.h = np.empty(0)

    def advance(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        state, self.f = self._system.advance(state, inputs)
        return state, self.f

    def observe(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        expected, self.h = self._system.observe(state, inputs)
        return expected, self.h


class ResidualFilter:
    """Causes are extra states without variance: the filter never moves them, but gives their sensitivities."""

    def __init__(self, observer: FilterDesign) -> None:
        system = observer.system()
        self._observer = observer
        self._system = _RecordingSystem(system)
        self.dynamics = system.dynamics
        self.states = len(observer.process)
        self._watched = self.states + np.array(observer.watched, np.intp)
        self._start = np.concatenate([observer.start, observer.baseline])
        self._spread = np.pad(observer.spread, (0, len(observer.baseline)))
        process = np.pad(observer.process, (0, len(observer.baseline)))
        self._filter = ExtendedFilter(self._system, self._start, self._spread**2, process**2, observer.noise**2)
        self.restart()

    def restart(self) -> None:
        self._filter.reset(self._start, self._spread**2)
        self._system.f = np.eye(len(self._start))
        self._before: FilterStep | None = None
        self._residual = np.full(len(self._observer.noise), np.nan)

    def step(self, outputs: Array, inputs: Array, allowed: Array) -> Observed | None:
        """`allowed` are the sizes of the watched causes. None, and a restart, if the model has no finite result."""
        ekf = self._filter
        n = self.states
        watched = self._watched
        ekf.state[watched] = self._start[watched] + allowed
        try:
            with np.errstate(all="ignore"):
                seen = ekf.step(outputs, inputs)
            step = self._linearised(seen.residual, seen.covariance, allowed)
        except np.linalg.LinAlgError:
            step = None
        if step is None or not np.isfinite(ekf.state.sum() + seen.expected.sum() + sum(each.sum() for each in step)):
            self.restart()
            return None
        residual, predicted, slopes = predict_residual(step, self._before or step, self._residual)
        self._before = step
        self._residual = np.where(np.isnan(outputs), np.nan, residual)
        biases = (ekf.state - self._start)[n : n + len(outputs)]
        return Observed(step, seen.expected - biases, ResidualStep(self._residual, predicted, slopes))

    def _linearised(self, innovation: Array, covariance: Array, allowed: Array) -> FilterStep:
        n = self.states
        watched = self._watched
        f = self._system.f
        h = self._system.h
        read = ~np.isnan(innovation)
        gain = self._filter.covariance[:n, :n] @ h[:, :n].T * read / self._observer.noise**2
        whitener = np.zeros_like(covariance)
        whitener[np.ix_(read, read)] = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(read, read)]))
        jacobians = f[:n, :n].copy(), f[:n, watched], h[:, :n].copy(), h[:, watched]
        return FilterStep(*jacobians, gain, whitener, np.where(read, innovation, 0.0), allowed)

    def start_spread(self) -> Array:
        """A square root of the covariance that the state's error before a window is taken to have."""
        variances, directions = np.linalg.eigh(self._filter.covariance[: self.states, : self.states])
        return np.asarray(START_DEVIATIONS * directions * np.sqrt(np.maximum(variances, 0)))

    def save(self) -> dict[str, Any]:
        return {**self._filter.save(), "residual": self._residual.tolist()}

    def restore(self, saved: Mapping[str, Any], last: FilterStep | None) -> None:
        self._filter.restore(saved)
        self._residual = np.array(saved["residual"], float).reshape(self._residual.shape)
        self._before = last
