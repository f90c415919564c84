"""Rules from the model, for the suspects that the user wrote none for."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from agent.diagnosis.interface import Array
from agent.methods.fuzzy_ekf.rules import SETS, Rule, memberships

_PEAKS = np.geomspace(1.2, 300, 25)  # the strongest level, from a fault that is barely found to a gross one
_TERMS = {sets: term for term, sets in SETS.items()}

_Pattern = tuple[tuple[int, ...], ...]  # for each output, the sets that it may be in


def derive_rules(suspect: str, outputs: Sequence[str], levels: Array) -> list[Rule]:
    """`levels` (samples, outputs) follow a step of the fault. Each pattern that they show, at any size, has a rule."""
    if not levels.any():
        return []
    scaled = (levels / np.abs(levels).max() * _PEAKS[:, None, None]).reshape(-1, len(outputs))
    nearest = np.eye(3, dtype=int)[memberships(scaled[np.abs(scaled).max(axis=1) > 1]).argmax(axis=2)]
    patterns = _merged({tuple(map(tuple, each)) for each in nearest.tolist()})
    return [
        Rule({tag: _TERMS[sets] for tag, sets in zip(outputs, pattern, strict=True) if sets in _TERMS}, (suspect,))
        for pattern in sorted(patterns, reverse=True)
    ]


def _merged(patterns: set[_Pattern]) -> set[_Pattern]:
    """Two that differ in one output become one, as medium and large become not small."""
    for one, other in combinations(sorted(patterns), 2):
        if sum(a != b for a, b in zip(one, other, strict=True)) == 1:
            union = tuple(tuple(map(max, a, b)) for a, b in zip(one, other, strict=True))
            return _merged(patterns - {one, other} | {union})
    return patterns
