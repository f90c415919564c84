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
