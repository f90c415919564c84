"""Fuzzy rules on the sizes of the residuals. A residual's `level` is its running mean over its limit."""

import numpy as np

from agent.diagnosis.interface import Array

SMALL, ANY, NOT_SMALL = -1.0, 0.0, 1.0
_QUIET, _LOUD = 0.15, 0.6  # shares of the strongest level; between them, a rule does not rely on a residual


def derive_rule(levels: Array) -> Array:
    """The term for each output, from the levels (samples, outputs) that one fault gives in the model.

    A term is kept only if it holds at every sample. A fault that moves no residual gets a rule that never fires.
    """
    strongest = np.abs(levels).max(axis=1, keepdims=True)
    if not strongest.any():
        return np.full(levels.shape[1], SMALL)
    shares = np.abs(levels) / np.where(strongest > 0, strongest, 1.0)
    return np.where(shares.max(axis=0) < _QUIET, SMALL, np.where(shares.min(axis=0) > _LOUD, NOT_SMALL, ANY))


def smallness(levels: Array) -> Array:
    """A trapezoid: 1 up to half the limit, and 0 from the limit on.

    A large fault leaks into every residual, so the trapezoid widens to half of the strongest level.
    """
    edge = max(1.0, float(np.nanmax(np.abs(levels), initial=0.0)) / 2)
    return np.clip(2 * (1 - np.abs(levels) / edge), 0.0, 1.0)


def firing_strengths(rules: Array, levels: Array) -> Array:
    """alpha = min over outputs of the membership in the rule's term, for `rules` (suspects, outputs).

    A missing residual speaks neither for nor against a rule.
    """
    small = smallness(levels)
    grades = np.where(rules == SMALL, small, np.where(rules == NOT_SMALL, 1 - small, 1.0))
    return np.asarray(np.where(np.isnan(levels), 1.0, grades).min(axis=1))
