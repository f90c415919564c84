"""The continuous-discrete extended Kalman filter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from agent.diagnosis.interface import Array


class System(Protocol):
    """z(k+1) = f(z(k), u) and y = h(z, u), where f integrates the rates over one period, and low <= z <= high."""

    @property
    def low(self) -> Array: ...

    @property
    def high(self) -> Array: ...

    def advance(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """f, and df/dz."""

    def observe(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """h, and dh/dz."""


@dataclass(frozen=True)
class Innovation:
    expected: Array  # (outputs,), before the update
    residual: Array  # (outputs,): reading less expected; NaN where missing
    covariance: Array  # (outputs, outputs): S = H P H' + R


class ExtendedFilter:
    """P = F P F' + Q;  K = P H' S^-1;  z = z + K (y - h(z));  P = (I - K H) P (I - K H)' + K R K'.

    `process` is Q per period, and `noise` is R. Each covariance is a matrix, or the variances on its diagonal.
    """

    def __init__(self, system: System, state: Array, covariance: Array, process: Array, noise: Array) -> None:
        self.system, self.process, self.noise = system, _matrix(process), _matrix(noise)
        self._identity = np.eye(len(state))
        self.reset(state, covariance)

    def reset(self, state: Array, covariance: Array) -> None:
        """The next `step` updates this state, without predicting first."""
        self.state, self.covariance = np.array(state, dtype=np.float64), _matrix(covariance)
        self.inputs: Array | None = None  # of the last step

    def step(self, outputs: Array, inputs: Array) -> Innovation:
        """Predicts with the last sample's inputs, which are held over the period, then updates."""
        if self.inputs is not None:
            self.predict(self.inputs)
        self.inputs = inputs.copy()
        return self.update(outputs, inputs)

    def predict(self, inputs: Array) -> None:
        state, f = self.system.advance(self.state, inputs)
        self.state = self._bounded(state)
        self.covariance = f @ self.covariance @ f.T + self.process

    def update(self, outputs: Array, inputs: Array) -> Innovation:
        """Outputs that are NaN are left out."""
        expected, h = self.system.observe(self.state, inputs)
        residual = outputs - expected
        cross = self.covariance @ h.T
        whole = h @ cross + self.noise
        read = ~np.isnan(outputs)
        if not read.any():
            return Innovation(expected, residual, whole)
        r, s, noise = residual, whole, self.noise
        if not read.all():
            r, h, cross = r[read], h[read], cross[:, read]
            s, noise = s[np.ix_(read, read)], noise[np.ix_(read, read)]
        inverse = np.linalg.inv(s)
        gain = cross @ inverse
        kept = self._identity - gain @ h
        covariance = kept @ self.covariance @ kept.T + gain @ noise @ gain.T
        self.state = self._bounded(self.state + gain @ r)
        self.covariance = (covariance + covariance.T) / 2
        return Innovation(expected, residual, whole)

    def save(self) -> dict[str, Any]:
        inputs = None if self.inputs is None else self.inputs.tolist()
        return {"state": self.state.tolist(), "covariance": self.covariance.tolist(), "inputs": inputs}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.reset(np.reshape(saved["state"], self.state.shape), np.reshape(saved["covariance"], self.covariance.shape))
        self.inputs = None if saved["inputs"] is None else np.array(saved["inputs"], dtype=np.float64)

    def _bounded(self, state: Array) -> Array:
        return np.minimum(np.maximum(state, self.system.low), self.system.high)


def _matrix(covariance: Array) -> Array:
    return np.array(covariance if np.ndim(covariance) == 2 else np.diag(covariance), dtype=np.float64)
