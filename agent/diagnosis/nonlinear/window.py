"""Bounded estimation over a window of samples. The work is fixed, never timed, so live and replay agree."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.nonlinear.filter import System
from plants.equations.dynamics import Dynamics

PASSES = 5
_SETTLED = 1e-3  # a smaller fall in the cost is not worth another pass


@dataclass(frozen=True)
class Estimate:
    state: Array  # at the window's first sample; its extra states are the parameters and biases
    covariance: Array
    cost: float  # inf if the model could not be integrated
    residuals: Array  # (samples, outputs): reading less model; NaN where missing

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


def estimate_window(
    system: System,
    outputs: Array,
    inputs: Array,
    prior: Array,
    deviation: Array,
    noise: Array,
    start: Array | None = None,
    passes: int = PASSES,
) -> Estimate:
    """Of the state at the window's first sample. `inputs` is (samples, inputs); see `estimate` for the rest."""
    simulate = partial(simulate_window, system, inputs=inputs)
    return estimate(simulate, outputs, noise, prior, deviation, (system.low, system.high), start, passes)


def estimate(
    simulate: Callable[[Array], tuple[Array, Array]],
    outputs: Array,
    noise: Array,
    prior: Array,
    deviation: Array,
    bounds: tuple[Array, Array],
    start: Array | None = None,
    passes: int = PASSES,
) -> Estimate:
    """min over low <= z <= high of  sum |(y(k) - simulated(z)) / noise|^2 + |(z - prior) / deviation|^2.

    `outputs` is (samples, outputs), NaN where missing. `deviation` and `noise` are standard deviations; a `deviation`
    of 0 fixes that element. Projected Gauss-Newton from `start`, or the prior, simulates at most `passes` times.
    """
    low, high = bounds
    trial = np.clip(prior if start is None else np.where(deviation > 0, start, prior), low, high)
    best = Estimate(trial, np.diag(deviation**2), np.inf, np.full_like(outputs, np.nan))
    read = ~np.isnan(outputs)
    for _ in range(passes):
        predicted, sensitivity = simulate(trial)
        offset = np.divide(trial - prior, deviation, out=np.zeros(len(prior)), where=deviation > 0)
        misfit = ((outputs - predicted) / noise)[read]
        slopes = (sensitivity * deviation / noise[:, None])[read]
        cost = float(misfit @ misfit + offset @ offset)
        if not (cost < best.cost and np.isfinite(slopes).all()):
            trial = (trial + best.state) / 2
            continue
        curvature = slopes.T @ slopes + np.eye(len(prior))
        pull = slopes.T @ misfit - offset
        best = Estimate(trial, np.linalg.inv(curvature) * np.outer(deviation, deviation), cost, outputs - predicted)
        move = _bounded_move(curvature, pull, deviation, low - trial, high - trial)
        if move @ pull < _SETTLED:
            break
        trial = np.clip(trial + deviation * move, low, high)
    return best


def simulate_window(system: System, state: Array, inputs: Array) -> tuple[Array, Array]:
    """The outputs (samples, outputs) from `state`, and their sensitivity to it (samples, outputs, states)."""
    reach, outputs, sensitivities = np.eye(len(state)), [], []
    for index, now in enumerate(inputs):
        if index:
            state, f = system.advance(state, inputs[index - 1])
            reach = f @ reach
        expected, h = system.observe(state, now)
        outputs.append(expected)
        sensitivities.append(h @ reach)
    return np.array(outputs), np.array(sensitivities)


def _bounded_move(curvature: Array, pull: Array, scale: Array, below: Array, above: Array) -> Array:
    """In units of `scale`. An element that would cross a bound stops there, and the others are solved for again."""
    move, free = np.zeros(len(pull)), scale > 0
    while free.any():
        move[free] = np.linalg.solve(curvature[np.ix_(free, free)], (pull - curvature @ (move * ~free))[free])
        allowed = np.clip(move * scale, below, above)
        if not (crossing := free & (allowed != move * scale)).any():
            break
        move[crossing] = allowed[crossing] / scale[crossing]
        free &= ~crossing
    return move


def unknown_state(dynamics: Dynamics) -> Array:
    """The standard deviation of a state that is not known yet."""
    return dynamics.doubt(np.where(dynamics.initial != 0, np.abs(dynamics.initial), 1.0))
