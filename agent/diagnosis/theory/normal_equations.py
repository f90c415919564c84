"""Least squares on many small systems at once."""

import numpy as np

from agent.diagnosis.interface import Array, Mask

TINY = 1e-9


def diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def eliminate(systems: Array, free: Mask) -> Array:
    """Schur complements: what the normal equations say of the rest, if the `free` unknowns may be anything.

    `systems` is (count, ..., rows, columns) and is changed in place. `free` is (count, unknowns).
    """
    for unknown in np.flatnonzero(free.any(axis=0)).tolist():
        part = systems[free[:, unknown]]
        pivot = part[..., unknown, unknown, None, None] + TINY
        systems[free[:, unknown]] = part - part[..., :, unknown, None] * (part[..., None, unknown, :] / pivot)
    return systems


def project_out(columns: Array, free: Mask) -> Array:
    """As `eliminate`, on the (count, rows, unknowns and more) `columns` whose products the normal equations are."""
    for unknown in np.flatnonzero(free.any(axis=0)).tolist():
        own = columns[..., unknown, None] * free[:, unknown, None, None]
        products = own.mT @ columns
        columns -= own * (products / (products[..., unknown, None] + TINY))
    return columns


def whiten(systems: Array) -> Array:
    """L^-1 B, from [A, B] with A = L L'. `systems` is (rows, columns, ...), and is changed in place.

    The many systems are on the last axes, where NumPy is several times faster than LAPACK is on each by itself.
    """
    for row in range(len(systems)):
        rest = systems[row, row:]
        if row:
            rest -= np.einsum("k...,kc...->c...", systems[:row, row], systems[:row, row:])
        rest *= 1 / np.sqrt(rest[0])
    return systems[:, len(systems) :]


def inverse(matrices: Array) -> Array:
    """The upper triangles of the inverses, from those of positive definite (rows, rows, ...) `matrices`.

    They are changed in place. It goes by Cholesky's factor, with the many systems on the last axes as in `whiten`.
    """
    size = len(matrices)
    root = np.zeros_like(matrices)
    for row in range(size):
        above, rest = matrices[:row, row], matrices[row, row:]
        rest -= np.einsum("k...,kc...->c...", above, matrices[:row, row:])
        root[row, row] = scale = 1 / np.sqrt(rest[0])
        rest *= scale
        root[row, :row] = np.einsum("k...,kc...->c...", above, root[:row, :row]) * -scale
    for row in range(size):
        np.einsum("k...,kc...->c...", root[row:, row], root[row:, row:], out=matrices[row, row:])
    return matrices
