"""The test statistics, shared by commissioning and the cycle. Leading axes are sections or samples."""

import numpy as np

from agent.diagnosis.interface import Array

INPUT_SMOOTHING = 1 / 4  # an input moves when it leaves its own recent average
ACTIVITY_DECAY = 0.85  # model error outlasts the move that caused it
MODEL_ERROR = 0.15  # the share of a predicted effect that is doubted where no training data stands behind it


def apply(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("...ij,...j->...i", matrices, vectors))


def lengths(vectors: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("...i,...i->...", vectors, vectors)))


def unit_directions(whitening: Array, directions: Array) -> Array:
    """Whitened signatures of length 1, (views, tags, outputs); zero for a tag that a view cannot see."""
    whitened = directions @ whitening.swapaxes(-1, -2)
    length = lengths(whitened)[..., None]
    return np.where(length > 1e-6, whitened / np.maximum(length, 1e-6), 0.0)


def span_of(vectors: Array) -> Array:
    """Orthonormal rows that span the given rows."""
    if not vectors.size:
        return vectors
    _, sizes, rows = np.linalg.svd(vectors, full_matrices=False)
    return rows[sizes > max(1e-6, 1e-7 * sizes[0])]


def blind_to(whitening: Array, signatures: Array) -> Array:
    """Whitening (views, outputs, outputs) that ignores any mix of the signatures (views, some tags, outputs)."""
    spans = [span_of(rows @ matrix.T) for matrix, rows in zip(whitening, signatures, strict=True)]
    return np.array([matrix - span.T @ span @ matrix for matrix, span in zip(whitening, spans, strict=True)])
