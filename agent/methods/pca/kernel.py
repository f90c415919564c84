"""PCA in the feature space of k(x, y) = exp(-|x - y|^2 / width), spanned by a bounded set of landmarks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Array
from agent.diagnosis.theory.combined_index import Limits

_CHUNK = 2048  # rows of the kernel matrix that are held at once
_MAX_STEPS = 20
_SETTLED = 1e-3  # standard deviations


def distances(points: Array, landmarks: Array) -> Array:
    """|x - y|^2, as (points, landmarks)."""
    squares = (points**2).sum(axis=1)[:, None] + (landmarks**2).sum(axis=1) - 2 * points @ landmarks.T
    return np.asarray(np.maximum(squares, 0.0))


@dataclass(frozen=True)
class KernelSpace:
    """The scores of x are t = k(x) loadings - offsets, where k(x) is its kernel with each landmark."""

    landmarks: Array  # (landmarks, tags), standardised
    width: float
    loadings: Array  # (landmarks, components)
    offsets: Array  # (components,)
    variances: Array  # (components,)
    mean_kernel: float  # over all pairs of landmarks
    limits: Limits

    def __post_init__(self) -> None:
        fits = self.landmarks.ndim == 2 and self.loadings.shape == (len(self.landmarks), *self.variances.shape)
        if not (fits and self.offsets.shape == self.variances.shape and self.width > 0 and (self.variances > 0).all()):
            raise ValueError("the kernel's parts do not fit together. Run `plantwatch calibrate`.")

    @property
    def tags(self) -> int:
        return int(self.landmarks.shape[1])

    @property
    def far_index(self) -> float:
        """What the combined index levels off at, far from every landmark."""
        return float(self.limits.combine(*self._indices(np.zeros((1, len(self.landmarks)))))[0])

    def indices(self, points: Array) -> tuple[Array, Array]:
        """SPE = 1 - 2 mean k(x) + mean_kernel - t' t and T^2 = t' Lambda^-1 t, for each row of (samples, tags)."""
        spe, t2 = np.empty((2, len(points)))
        for start in range(0, len(points), _CHUNK):
            part = slice(start, start + _CHUNK)
            spe[part], t2[part] = self._indices(self._kernel(points[part]))
        return spe, t2

    def reconstruct(self, point: Array) -> tuple[float, Array, Array]:
        """The combined index, and per tag the error f that lowers it most and by how much.

        A NaN in `point`, (tags,), takes whatever value gives the least index, and gets zeros.
        """
        known, missing = np.flatnonzero(np.isfinite(point)), np.flatnonzero(~np.isfinite(point))
        point = np.nan_to_num(point)
        index = float((self._least(point, missing[None])[1] if len(missing) else self._combined(point[None]))[0])
        best, left = self._least(point, np.column_stack([known, np.tile(missing, (len(known), 1))]))
        sizes, contributions = np.zeros((2, len(point)))
        sizes[known] = point[known] - best[:, 0]
        contributions[known] = np.maximum(index - left, 0.0)
        return index, sizes, contributions

    def _kernel(self, points: Array) -> Array:
        return np.exp(-distances(points, self.landmarks) / self.width)

    def _indices(self, kernel: Array) -> tuple[Array, Array]:
        squares = (kernel @ self.loadings - self.offsets) ** 2
        spe = 1 - 2 * kernel.mean(axis=1) + self.mean_kernel - squares.sum(axis=1)
        return np.maximum(spe, 0.0), (squares / self.variances).sum(axis=1)

    def _combined(self, points: Array) -> Array:
        return self.limits.combine(*self._indices(self._kernel(points)))

    def _least(self, point: Array, free: NDArray[np.intp]) -> tuple[Array, Array]:
        """For each row of `free`, (trials, count): the values of those tags that give the least index, and that index.

        Damped Gauss-Newton steps. They start from the landmark nearest in the other tags, because the index is flat
        far from the data.
        """
        rows = np.arange(len(free))[:, None]
        marks = self.landmarks.T[free]  # (trials, count, landmarks)
        fixed = np.ones((len(free), len(point)))
        fixed[rows, free] = 0.0
        apart = fixed @ ((point - self.landmarks) ** 2).T  # (trials, landmarks)
        weights = 1 / (self.variances * self.limits.t2) - 1 / self.limits.spe
        flat = 2 / (self.width * self.limits.spe) * np.eye(free.shape[1])

        def at(values: Array) -> tuple[Array, Array]:
            kernel = np.exp(-(apart + ((values[..., None] - marks) ** 2).sum(axis=1)) / self.width)
            return kernel, self.limits.combine(*self._indices(kernel))

        values = marks[rows[:, 0], :, apart.argmin(axis=1)]
        reach = np.ones((len(free), 1))
        kernel, index = at(values)
        for _ in range(_MAX_STEPS):
            slopes = kernel[:, None] * (marks - values[..., None]) * (2 / self.width)
            jacobian = slopes @ self.loadings
            scores = kernel @ self.loadings - self.offsets
            downhill = slopes.mean(axis=2) / self.limits.spe - (jacobian * (weights * scores)[:, None]).sum(axis=2)
            curvature = flat + (jacobian * weights) @ jacobian.transpose(0, 2, 1)
            step = reach * np.linalg.solve(curvature, downhill[..., None])[..., 0]
            if np.abs(step).max() < _SETTLED:
                break
            new_kernel, new_index = at(values + step)
            better = (new_index < index)[:, None]
            values = np.where(better, values + step, values)
            kernel = np.where(better, new_kernel, kernel)
            index = np.minimum(index, new_index)
            reach = np.where(better, reach, reach / 2)
        return values, index
