"""The tests, shared by commissioning and the cycle. Leading axes may be samples and sections.

In each view and regime, the residuals and their weights have fading sums R and W. The mean R / W has the covariance
C (W + usual) / 2W: a regime that was barely visited counts for little, and no stay makes its model error vanish.
With y the whitened means of all regimes, and h a suspect's whitened signature,

    size = h'y / h'h        z = h'y / sqrt(h'h)        t = z / sqrt(1 + (y'y - z^2) / freedom)

z^2 is twice the log-likelihood ratio. The test is t, which discounts a suspect by what it leaves unexplained, so
a regime whose model is off does not speak against an instrument that the other regimes find sound.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from agent.compiled import helper
from agent.diagnosis.interface import Array
from agent.methods.kalman.constants import LEAST_INFORMATION, MISFIT_FREEDOM

NO_WEIGHT = 1e-10  # a regime with less in a view is passed over


class Whitened(NamedTuple):
    """The constant matrices of the tests."""

    whitening: Array  # (..., views, regimes, outputs, outputs): L, lower triangular, with L C L' = I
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
    """2 / (W + usual). Times W, it is the share of the information 1 / C that a regime's mean carries."""
    return np.asarray(2 / (weights + usual))


def weigh(sums: Array, weights: Array, usual: Array, tables: Whitened) -> Evidence:
    """`sums` is (..., views, regimes, samples, outputs), and `weights` lacks the last axis."""
    factor = trust(weights, usual[..., None])
    whitened = sums @ tables.whitening.mT
    energy = (np.einsum("...i,...i->...", whitened, whitened) * factor / (weights + 1e-12)).sum(axis=-2)
    match = ((whitened * factor[..., None]) @ tables.signatures).sum(axis=-3)
    information = (factor * weights).mT @ tables.lengths + LEAST_INFORMATION
    return Evidence(energy, match, information, MISFIT_FREEDOM * sums.shape[-1])


@helper
def weigh_view(sums: Array, weights: Array, usual: Array, tables: Whitened, match: Array, information: Array) -> float:
    """`weigh` for one view of one sample. Fills `match` and `information`, and gives the energy."""
    outputs, energy = tables.whitening.shape[1], 0.0
    for each in range(len(match)):
        match[each], information[each] = 0.0, LEAST_INFORMATION
    for regime in range(len(weights)):
        if weights[regime] < NO_WEIGHT:
            continue
        factor = 2 / (weights[regime] + usual[regime])
        per_weight, share = factor / (weights[regime] + 1e-12), factor * weights[regime]
        for output in range(outputs):
            whitened = whiten(tables.whitening[regime], sums[regime], output)
            energy += whitened * whitened * per_weight
            for each in range(len(match)):
                match[each] += whitened * factor * tables.signatures[regime, output, each]
        for each in range(len(match)):
            information[each] += share * tables.lengths[regime, each]
    return energy


@helper
def squared_test(energy: float, match: float, information: float, outputs: int) -> float:
    """t^2."""
    return match * match / (information + abs(energy * information - match * match) / (MISFIT_FREEDOM * outputs))


@helper
def strongest_suspect(
    energy: float, match: Array, information: Array, limits: Array, outputs: int, least: float
) -> float:
    """The strongest of one view's tests of a suspect over its limit, or `least`."""
    most = least * least
    for each in range(len(match)):
        if match[each] ** 2 > most * limits[1 + each] ** 2 * information[each]:  # or t cannot be the strongest
            most = max(most, squared_test(energy, match[each], information[each], outputs) / limits[1 + each] ** 2)
    return math.sqrt(most)


@helper
def strongest_ratio(energy: float, match: Array, information: Array, limits: Array, outputs: int) -> float:
    """The strongest of all one view's tests over its limit, the chi test included."""
    return strongest_suspect(energy, match, information, limits, outputs, math.sqrt(energy) / limits[0])


@helper
def whiten(whitening: Array, vector: Array, output: int) -> float:
    """Element `output` of whitening @ vector, for a lower triangular `whitening`."""
    total = 0.0
    for other in range(output + 1):
        total += whitening[output, other] * vector[other]
    return total


@helper
def invert_root(matrix: Array) -> None:
    """Replaces C by the lower triangular L with L C L' = I: the inverse of its Cholesky factor."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            rest = matrix[row, column]
            for k in range(column):
                rest -= matrix[row, k] * matrix[column, k]
            matrix[row, column] = np.sqrt(rest) if row == column else rest / matrix[column, column]
    for row in range(len(matrix)):
        matrix[row, row] = inverse = 1 / matrix[row, row]
        for column in range(row):
            total = 0.0
            for k in range(column, row):
                total += matrix[row, k] * matrix[k, column]
            matrix[row, column] = -total * inverse
            matrix[column, row] = 0.0


@helper
def of_view(tables: Whitened, view: int) -> Any:
    """The tables at one index of their first axis."""
    return Whitened(tables.whitening[view], tables.signatures[view], tables.lengths[view])


def hypotheses(signatures: Array, levels: Array) -> Array:
    """An offset on each suspect, then a gain error on each. `levels` is (regimes, suspects)."""
    return np.concatenate([signatures, signatures * levels[:, None]], axis=-1)
