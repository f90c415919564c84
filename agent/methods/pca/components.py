"""Principal components of standardised, complete samples, (samples, tags)."""

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.theory.combined_index import textbook_limits
from agent.methods.pca.kernel import KernelSpace, distances
from agent.methods.pca.linear import LinearSpace

MAX_LANDMARKS = 300
_KEPT_VARIANCE = 0.999  # with less, real movement stays in SPE and lifts the measured limit
_MAX_KERNEL_COMPONENTS = 60
_LEAST_VARIANCE = 1e-9  # of the largest: one tag may be an exact copy of another


def linear_space(points: Array, components: int | None = None) -> LinearSpace:
    """X' X / (samples - 1) = P Lambda P' + the residual part."""
    variances, vectors = _spectrum(points.T @ points / (len(points) - 1))
    kept = components or _enough(variances)
    # Copies in row order round exactly as the arrays read back from a model file do.
    return LinearSpace(vectors[:, :kept].copy(), variances[:kept], textbook_limits(kept, variances[kept:]))


def kernel_space(points: Array, width: float, components: int | None = None) -> KernelSpace:
    """H K H = V L V', with H the centring matrix. Scores have variances L / (landmarks - 1).

    The landmarks are evenly spread in time, so K has a bounded size however long the record.
    """
    landmarks = points[np.linspace(0, len(points) - 1, min(len(points), MAX_LANDMARKS)).astype(int)]
    kernel = np.exp(-distances(landmarks, landmarks) / width)
    means = kernel.mean(axis=0)
    values, vectors = _spectrum(kernel - means - means[:, None] + means.mean())
    kept = components or min(_enough(values), _MAX_KERNEL_COMPONENTS)
    loadings = ((vectors - vectors.mean(axis=0)) / np.sqrt(values))[:, :kept].copy()
    variances = values / (len(landmarks) - 1)
    limits = textbook_limits(kept, variances[kept:])
    return KernelSpace(landmarks, width, loadings, means @ loadings, variances[:kept], float(means.mean()), limits)


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values[::-1], _LEAST_VARIANCE * max(values[-1], _LEAST_VARIANCE)), vectors[:, ::-1]


def _enough(variances: Array) -> int:
    """At least one direction is left for SPE."""
    return min(int(np.searchsorted(variances.cumsum() / variances.sum(), _KEPT_VARIANCE)) + 1, len(variances) - 1)
