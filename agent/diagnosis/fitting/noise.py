"""Process and measurement noise by maximum likelihood, from the innovations of any stable filter.

Under a gain K, with F = a - a K c, the innovations have the spectrum

    S(z) = W Q W* + V R V*        W = c (zI - F)^-1        V = I - W a K

which is linear in the variances, even for a plant that integrates or is unstable. Whittle's form of the likelihood
matches S to the periodogram. This uses the same information as Mehra's correlation method (Bell 4.6), but searches
over logarithms, so no variance can come out negative.
"""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array

_BANDS = 120


@dataclass(frozen=True, eq=False)
class Noise:
    """The diagonals of Q and R."""

    process: Array  # (states,)
    measurement: Array  # (outputs,)

    @property
    def variances(self) -> Array:
        return np.concatenate([self.process, self.measurement])

    @property
    def covariances(self) -> tuple[Array, Array]:
        return np.diag(self.process), np.diag(self.measurement)


def likeliest_noise(a: Array, c: Array, gain: Array, innovations: Array, start: Noise, floor: Noise) -> Noise:
    """Minimises the sum over frequencies of log det S + trace(S^-1 periodogram).

    `innovations` is (samples, outputs), with NaN in rows to leave out. Gaps make it look whiter than it is, which
    does no harm once `gain` is near the optimum: so repeat with the gain that the estimate gives.
    """
    from scipy.optimize import minimize

    frequencies, counts, periodogram = _banded_periodogram(innovations)
    closed = a - a @ gain @ c
    from_states = np.array([np.linalg.solve(z * np.eye(len(a)) - closed.T, c.T).T for z in np.exp(1j * frequencies)])
    paths = np.concatenate([from_states, np.eye(len(c)) - from_states @ a @ gain], axis=2)
    weights = counts / counts.sum()

    def cost(logs: Array) -> tuple[float, Array]:
        variances = np.exp(logs)
        spectrum = (paths * variances) @ paths.conj().mT
        inverse = np.linalg.inv(spectrum)
        ratio = inverse @ periodogram
        value = np.linalg.slogdet(spectrum)[1] + np.trace(ratio, axis1=1, axis2=2).real
        slopes = (paths.conj() * ((inverse - ratio @ inverse) @ paths)).sum(axis=1).real
        return float(weights @ value), weights @ slopes * variances

    lowest = np.log(floor.variances)
    first = np.maximum(np.log(start.variances), lowest)
    bounds = list(zip(lowest, first + 12, strict=True))
    best = minimize(cost, first, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 150}).x
    return Noise(np.exp(best[: len(a)]), np.exp(best[len(a) :]))


def _banded_periodogram(signals: Array) -> tuple[Array, Array, np.ndarray]:
    """Per band: its frequency in radians per sample, its count of lines, and their mean (outputs, outputs).

    Bands are narrow at low frequencies, where slow modes shape the spectrum.
    """
    present = np.asarray(np.isfinite(signals).all(axis=1))
    centred = np.where(present[:, None], signals - signals[present].mean(axis=0), 0)
    lines = np.fft.rfft(centred, axis=0)[1:] / np.sqrt(present.sum())
    edges = np.unique((np.linspace(0, 1, _BANDS + 1) ** 2.5 * len(lines)).astype(int))
    means = np.array([band.T @ band.conj() / len(band) for band in np.split(lines, edges[1:-1])])
    return np.pi * (edges[:-1] + edges[1:] + 1) / len(signals), np.diff(edges).astype(float), means
