"""Tests on innovations g with covariance V, for biases with signatures d (Bell 4.9). Leading axes broadcast."""

from dataclasses import dataclass

import numpy as np

from plants.linear import Array


@dataclass(frozen=True)
class BiasTest:
    """size = w'g, and llr = g'V^-1 g - (g - size d)'V^-1 (g - size d), which is twice the log-likelihood ratio."""

    estimator: Array  # (..., outputs, tags): w
    matched: Array  # (..., outputs, tags): V^-1 d
    information: Array  # (..., tags): d'V^-1 d
    size_error: Array  # (..., tags): sqrt(w'V w), one standard error; inf where the bias leaves no trace

    def apply(self, innovation: Array) -> tuple[Array, Array]:
        """The size and the statistic under each hypothesis, both (..., tags), from (..., outputs)."""
        row = innovation[..., None, :]
        size = (row @ self.estimator)[..., 0, :]
        return size, size * (2 * (row @ self.matched)[..., 0, :] - size * self.information)

    def select(self, *index: np.ndarray | int) -> "BiasTest":
        """The tests at `index` along the leading axes."""
        return BiasTest(self.estimator[index], self.matched[index], self.information[index], self.size_error[index])


def projection_test(signatures: Array, v: Array) -> BiasTest:
    """w = d / d'd: Bell's Lemma 4.1, which is the most likely size only when V is a multiple of I."""
    matched = np.asarray(np.linalg.solve(v, signatures), np.float64)
    length = (signatures**2).sum(axis=-2)
    estimator = signatures / np.where(length > 0, length, np.inf)[..., None, :]
    error = np.where(length > 0, np.sqrt((estimator * (v @ estimator)).sum(axis=-2)), np.inf)
    return BiasTest(estimator, matched, (matched * signatures).sum(axis=-2), error)
