"""The tests, shared by commissioning and the cycle. Leading axes may be samples and sections.

In each view and regime, the residuals and their weights have fading sums R and W. The mean R / W has the covariance
C (W + usual) / 2W: a regime that was barely visited counts for little, and no stay makes its model error vanish.
With y the whitened means of all regimes, and h a suspect's whitened signature,

    size = h'y / h'h        z = h'y / sqrt(h'h)        t = z / sqrt(1 + (y'y - z^2) / freedom)

z^2 is twice the log-likelihood ratio. The test is t, which discounts a suspect by what it leaves unexplained, so
a regime whose model is off does not speak against an instrument that the other regimes find sound.
"""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array
from agent.methods.kalman.constants import LEAST_INFORMATION, MISFIT_FREEDOM


@dataclass(frozen=True, eq=False)
class Whitened:
    """The constant matrices of the tests."""

    whitening: Array  # (..., views, regimes, outputs, outputs): L, with L C L' = I
    signatures: Array  # (..., views, regimes, outputs, hypotheses): L D
    lengths: Array  # (..., views, regimes, hypotheses): their squared lengths

    @classmethod
    def of(cls, covariances: Array, signatures: Array) -> "Whitened":
        whitening = np.linalg.inv(np.linalg.cholesky(covariances)).astype(float)
        whitened = whitening @ signatures
        return cls(whitening, whitened, (whitened**2).sum(axis=-2))


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the views hold, by (..., views, samples)."""

    energy: Array  # y'y
    match: Array  # h'y, for each hypothesis
    information: Array  # h'h
    freedom: float

    @property
    def sizes(self) -> Array:
        return self.match / self.information

    @property
    def explained(self) -> Array:
        """z^2."""
        return self.match**2 / self.information

    def tests(self) -> Array:
        """The length of y, then |t| for each hypothesis."""
        explained, energy = self.explained, self.energy[..., None]
        discounted = explained / (1 + np.abs(energy - explained) / self.freedom)
        return np.asarray(np.sqrt(np.concatenate([energy, discounted], axis=-1)))


def trust(weights: Array, usual: Array) -> Array:
    """The factor on R, so that its product with W is the factor on a regime's information."""
    return np.asarray(2 / (weights + usual))


def weigh(sums: Array, weights: Array, usual: Array, tables: Whitened) -> Evidence:
    """`sums` is (..., views, regimes, samples, outputs), and `weights` lacks the last axis."""
    factor = trust(weights, usual[..., None])
    whitened = sums @ tables.whitening.mT
    energy = (np.einsum("...i,...i->...", whitened, whitened) * factor / (weights + 1e-12)).sum(axis=-2)
    match = ((whitened * factor[..., None]) @ tables.signatures).sum(axis=-3)
    information = (factor * weights).mT @ tables.lengths + LEAST_INFORMATION
    return Evidence(energy, match, information, MISFIT_FREEDOM * sums.shape[-1])


def hypotheses(signatures: Array, levels: Array) -> Array:
    """An offset on each suspect, then a gain error on each. `levels` is (regimes, suspects)."""
    return np.concatenate([signatures, signatures * levels[:, None]], axis=-1)
