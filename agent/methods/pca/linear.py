"""Linear PCA of standardised readings: every index is a quadratic form x' M x."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.theory.combined_index import Limits
from agent.diagnosis.theory.contributions import reconstruct


@dataclass(frozen=True)
class LinearSpace:
    """The scores of x are t = P' x, with variances Lambda."""

    loadings: Array  # P, (tags, components), orthonormal
    variances: Array  # Lambda, (components,)
    limits: Limits

    def __post_init__(self) -> None:
        if self.loadings.ndim != 2 or self.variances.shape != self.loadings.shape[1:] or not (self.variances > 0).all():
            raise ValueError("each column of loadings needs one positive variance. Run `plantwatch calibrate`.")

    @property
    def tags(self) -> int:
        return len(self.loadings)

    def indices(self, points: Array) -> tuple[Array, Array]:
        """SPE = |x - P P' x|^2 and T^2 = x' P Lambda^-1 P' x, for each row of (samples, tags)."""
        scores = points @ self.loadings
        return ((points - scores @ self.loadings.T) ** 2).sum(axis=1), (scores**2 / self.variances).sum(axis=1)

    def shares(self, points: Array) -> tuple[Array, Array, Array]:
        """c = (M^1/2 x)^2: what each tag adds to SPE, T^2 and the combined index. Each is (samples, tags)."""
        scores = points @ self.loadings
        residual = points - scores @ self.loadings.T
        principal = scores / np.sqrt(self.variances) @ self.loadings.T
        both = residual / np.sqrt(self.limits.spe) + principal / np.sqrt(self.limits.t2)
        return residual**2, principal**2, both**2

    def reconstruct(self, point: Array) -> tuple[float, Array, Array]:
        """The combined index, and per tag the error f that lowers it most and by how much.

        A NaN in `point`, (tags,), takes whatever value gives the least index, and gets zeros.
        """
        known = np.isfinite(point)
        metric = self._metric
        if not known.all():
            cross = metric[~known][:, known]
            metric = metric[known][:, known] - cross.T @ np.linalg.solve(metric[~known][:, ~known], cross)
        x = point[known]
        found = reconstruct(x, metric, np.eye(len(x)))
        sizes, contributions = np.zeros((2, len(point)))
        sizes[known], contributions[known] = found.sizes, found.contributions
        return max(float(x @ metric @ x), 0.0), sizes, contributions

    @cached_property
    def _metric(self) -> Array:
        p = self.loadings
        return np.asarray((np.eye(len(p)) - p @ p.T) / self.limits.spe + p / self.variances @ p.T / self.limits.t2)
