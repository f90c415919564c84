"""Estimates states and inputs together over a window.

    minimise  |(estimates - readings) / noise|^2 + alpha |E X|^2 + beta |F U|^2  with  x(k+1) = a x(k) + b u(k)

E and F take first or second differences. The constraint is met by writing every state as a function of the first
one and the inputs, which leaves plain least squares: so the estimate is a constant gain on the window's readings.
"""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array, Mask
from plants.linear import StateSpace


@dataclass(frozen=True, eq=False)
class WindowObserver:
    """Both gains act on the readings that it uses, in time order."""

    used: Mask  # (window, channels)
    estimates: Array  # (window, channels, used readings)
    misfit: Array  # its product has the square root of the least cost as its length

    def estimate(self, readings: Array) -> Array:
        return self.estimates @ readings[self.used]

    def cost(self, readings: Array) -> float:
        return float(np.linalg.norm(self.misfit @ readings[self.used]))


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

    def observer(self, used: Mask) -> WindowObserver:
        weights = np.diag(1 / self._noise[used])
        problem = np.vstack([weights @ self._channels[used], self._penalty])
        target = np.vstack([weights, np.zeros((len(self._penalty), len(weights)))])
        scale = np.linalg.norm(problem, axis=0)
        scale[scale <= 1e-14 * scale.max()] = np.inf  # an unknown that nothing here bears on stays at zero
        gain = np.linalg.lstsq(problem / scale, target, rcond=1e-10)[0] / scale[:, None]
        return WindowObserver(used, self._channels @ gain, problem @ gain - target)
