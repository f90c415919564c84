"""The source's isolation (3.4): every mode is fitted to each sample by itself, so a fault may take any course."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from agent.diagnosis.interface import Array
from agent.methods.residual_model.ellipses import Ellipses
from agent.methods.residual_model.modes import MOST_AT_ONCE, RIDGE
from agent.methods.residual_model.prediction import ResidualStep

SAMPLES = 10  # over which the costs are averaged

Mode = tuple[int, ...]


@dataclass(frozen=True)
class SampleFit:
    """The fit of one mode: a single fault, a double fault, or the false-alarm mode, which has no suspect."""

    cost: float  # the mean of J, leaving out the worst sample: that of a sensor fault's onset fits no lasting fault
    sizes: Array  # (len(mode),), at the last sample
    errors: Array


def fit_samples(steps: Sequence[ResidualStep], ellipses: Ellipses, bounds: Array) -> dict[Mode, SampleFit]:
    """J = min Delta' W Delta within `bounds` (2, suspects), with Delta = |r(P)| - |Res| (eqs. 3.30 and 3.31).

    W is one over the variance of each residual about its prediction, in normal running.
    """
    residual, predicted, slopes = _weighted(steps, ellipses)
    fits = {}
    for size in range(min(MOST_AT_ONCE, slopes.shape[2]) + 1):
        modes = np.array(list(combinations(range(slopes.shape[2]), size)), np.intp)
        columns = slopes[:, :, modes].transpose(2, 0, 1, 3)  # (modes, samples, outputs, size)
        gram = columns.mT @ columns
        inverse = np.linalg.inv(gram + (RIDGE * gram + 1e-30) * np.eye(size))
        target = residual
        for _ in range(2):  # with the signs settled, the magnitudes make a linear problem
            unbounded = (inverse @ columns.mT @ (target - predicted)[..., None])[..., 0]
            sizes = np.clip(unbounded, *bounds[:, modes[:, None]])
            modelled = predicted + (columns @ sizes[..., None])[..., 0]
            target = np.copysign(residual, modelled)
        errors = np.sqrt(np.abs(np.diagonal(inverse[:, -1], axis1=1, axis2=2)))
        for mode, *fit in zip(modes.tolist(), _cost(modelled, residual).tolist(), sizes[:, -1], errors, strict=True):
            fits[tuple(mode)] = SampleFit(*fit)
    return fits


def normal_cost(steps: Sequence[ResidualStep], ellipses: Ellipses) -> float:
    """The cost of the false-alarm mode alone."""
    residual, predicted, _ = _weighted(steps, ellipses)
    return float(_cost(predicted, residual))


def _weighted(steps: Sequence[ResidualStep], ellipses: Ellipses) -> tuple[Array, Array, Array]:
    """The centre of the ellipses holds what the source's constants alpha, eta and gamma add."""
    residual, predicted, slopes = map(np.array, zip(*steps, strict=True))
    difference = np.kron([1, -1], np.eye(residual.shape[1]))
    weights = np.isfinite(residual) / np.sqrt(np.diag(difference @ ellipses.covariance @ difference.T))
    return (
        np.nan_to_num(residual) * weights,
        np.nan_to_num(predicted + difference @ ellipses.centre) * weights,
        slopes * weights[..., None],
    )


def _cost(modelled: Array, residual: Array) -> Array:
    each = ((np.abs(modelled) - np.abs(residual)) ** 2).sum(axis=-1)
    return np.asarray((each.sum(axis=-1) - each.max(axis=-1)) / max(each.shape[-1] - 1, 1))
