"""The combined index of the observer's corrections, from their principal and residual subspaces (5.3.3)."""

import numpy as np

from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.theory.combined_index import textbook_limits
from agent.methods.sliding_mode.design import SlidingModeDesign
from agent.methods.sliding_mode.signatures import AVERAGING

_BOUND_DEVIATIONS = 3.0  # a parameter at its bound counts as this many standard deviations
_KEPT_VARIANCE = 0.99  # 95% confuses suspects that differ only in their onset


def index_metric(design: SlidingModeDesign, uncertain: Array, known: Mask) -> Array:
    """M of the index x' M x over the `known` outputs, and zero for the rest. See `covariance` for `uncertain`."""
    kept = np.ix_(*[np.tile(known, len(AVERAGING))] * 2)
    metric = np.zeros_like(design.spread)
    metric[kept] = combined_metric(covariance(design, uncertain)[kept], design.components)
    return metric


def covariance(design: SlidingModeDesign, uncertain: Array) -> Array:
    """spread + U' U / 9.

    `uncertain` is (parameters, states + outputs): the effect of each at its bound. U is its lasting trace in the
    means, so the index stays low for any error within the bounds, here and at operating points never visited.
    """
    traces = uncertain @ design.responses[-1] / _BOUND_DEVIATIONS
    return np.asarray(design.spread + traces.T @ traces)


def combined_metric(covariance: Array, components: int) -> Array:
    """tau^2 (C~ / delta^2 + D / tau^2) of eq. 5.31, on corrections scaled to unit variance. 0 keeps all components."""
    scale, variances, loadings = _principal(covariance)
    if components:
        kept = min(components, len(variances) - 1)
        limits = textbook_limits(kept, variances[kept:])
        variances[kept:] = limits.spe / limits.t2
    return np.asarray(loadings / variances @ loadings.T / np.outer(scale, scale))


def enough_components(covariance: Array) -> int:
    explained = _principal(covariance)[1].cumsum() / len(covariance)
    return min(int(np.searchsorted(explained, _KEPT_VARIANCE)) + 1, len(covariance) - 1)


def _principal(covariance: Array) -> tuple[Array, Array, Array]:
    scale = np.sqrt(np.diag(covariance))
    variances, loadings = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale, np.maximum(variances[::-1], 1e-12), loadings[:, ::-1]
