"""Estimates states and inputs together over a window.

    minimise  |(estimates - readings) / noise|^2 + alpha |E X|^2 + beta |F U|^2  with  x(k+1) = a x(k) + b u(k)

E and F take first or second differences. The constraint is met by writing every state as a function of the first
one and the inputs, which leaves plain least squares: so the estimate is a constant gain on the window's readings.

That is eq. 8a. Under eq. 8b a difference t costs t^2 / (1 + t^2), so a step costs no more than a small move does, and
is not smeared. That takes a few rounds of reweighted least squares at each sample.
"""

import math
from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array, Mask
from plants.linear import StateSpace

_EDGE = 9.0  # the most that one difference costs under eq. 8b: as much as a reading three deviations off
# Factors on _EDGE, by round. The cost starts nearly quadratic, so that a false edge cannot trap the search.
_SOFTENINGS = (30.0, 10.0, 3.0, 1.0, 1.0, 1.0)


@dataclass(frozen=True, eq=False)
class WindowObserver:
    """Two constant gains on the `used` readings, in time order. `cost` is the square root of the least cost."""

    used: Mask  # (window, channels)
    estimates: Array  # (window, channels, used readings)
    misfit: Array  # (terms of the cost, used readings): gives the weighted residuals

    def estimate(self, readings: Array) -> Array:
        return self.estimates @ readings[self.used]

    def cost(self, readings: Array) -> float:
        return float(np.linalg.norm(self.misfit @ readings[self.used]))


@dataclass(frozen=True, eq=False)
class EdgeObserver:
    """As `WindowObserver`, under eq. 8b. The unknowns are scaled."""

    used: Mask
    channels: Array  # (window, channels, unknowns)
    noise: Array  # (used readings,)
    penalty: Array  # (differences, unknowns)

    def estimate(self, readings: Array) -> Array:
        return self.channels @ self._solved(readings)[0]

    def cost(self, readings: Array) -> float:
        return math.sqrt(self._solved(readings)[1])

    def _solved(self, readings: Array) -> tuple[Array, float]:
        slopes = self.channels[self.used] / self.noise[:, None]
        target = readings[self.used] / self.noise
        curvature = slopes.T @ slopes + 1e-12 * np.eye(slopes.shape[1])
        pull = slopes.T @ target
        squares = np.zeros(len(self.penalty))
        for softening in (np.inf, *_SOFTENINGS):
            weights = (1 + squares / (_EDGE * softening)) ** -2
            unknowns: Array = np.asarray(np.linalg.solve(curvature + self.penalty.T * weights @ self.penalty, pull))
            squares = (self.penalty @ unknowns) ** 2
        return unknowns, float(((slopes @ unknowns - target) ** 2).sum() + (squares / (1 + squares / _EDGE)).sum())


Observer = WindowObserver | EdgeObserver


class WindowProblem:
    """Channels are the outputs, then the inputs, as deviations. `roughness` is sqrt(beta) for each input."""

    def __init__(self, system: StateSpace, noise: Array, length: int, difference: int, alpha: float, roughness: Array):
        states, inputs = system.b.shape
        unknowns = np.eye(states + length * inputs)
        u = unknowns[states:].reshape(length, inputs, len(unknowns))
        x = [unknowns[:states]]
        for each in u[:-1]:
            x.append(system.a @ x[-1] + system.b @ each)
        self._channels = np.concatenate([system.c @ np.array(x) + system.d @ u, u], axis=1)
        self._noise = np.tile(noise, (length, 1))
        rough = [np.diff(u * roughness[:, None], difference, axis=0)]
        if alpha:
            rough.append(alpha**0.5 * np.diff(x, difference, axis=0))
        self._penalty = np.vstack([each.reshape(-1, len(unknowns)) for each in rough])

    def observer(self, used: Mask, *, edge_preserving: bool = False) -> Observer:
        weights = np.diag(1 / self._noise[used])
        problem = np.vstack([weights @ self._channels[used], self._penalty])
        target = np.vstack([weights, np.zeros((len(self._penalty), len(weights)))])
        scale = np.linalg.norm(problem, axis=0)
        scale[scale <= 1e-14 * scale.max()] = np.inf  # an unknown that nothing here bears on stays at zero
        if edge_preserving:
            return EdgeObserver(used, self._channels / scale, self._noise[used], self._penalty / scale)
        gain = np.linalg.lstsq(problem / scale, target, rcond=1e-10)[0] / scale[:, None]
        return WindowObserver(used, self._channels @ gain, problem @ gain - target)
