"""The one rule for how sure a verdict is, and for which suspects it lists."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from agent.diagnosis.interface import OF_LOOPS, Array, Certainty, Diagnosis, Kind

DEFINITE = 0.95
CONTESTED = 0.7  # caps the probability of a suspect that cannot be definite; the rest goes to a process change
PLAUSIBLE = 0.05  # a less likely suspect is not listed


def certainty_of(probability: float, *, contested: bool = False) -> Certainty:
    """`probability` is the first suspect's. A method that has a reason of its own for doubt says `contested`."""
    return Certainty.DEFINITE if probability >= DEFINITE and not contested else Certainty.PROBABLE


def shortlist(probabilities: Array, most: int | None = None) -> tuple[list[int], list[float]]:
    """The places of the likeliest suspect and of the other plausible ones, in order, and their probabilities."""
    chances: list[float] = probabilities.tolist()
    first, *others = sorted(range(len(chances)), key=chances.__getitem__, reverse=True)[:most]
    listed = [first, *(each for each in others if chances[each] >= PLAUSIBLE)]
    return listed, [chances[each] for each in listed]


def rank(log_odds: Array, most: int | None = 4) -> tuple[list[int], list[float]]:
    """The `shortlist` for p = exp(log_odds) / sum(exp(log_odds))."""
    odds = np.exp(log_odds - log_odds.max())
    return shortlist(odds / odds.sum(), most)


def reweighed(diagnosis: Diagnosis, factors: Mapping[str, float], readings: Mapping[str, float]) -> Diagnosis | None:
    """With the odds of its suspects multiplied, by evidence from elsewhere. None if that rules them all out."""
    weights = np.array([factors.get(name, 1) for name in diagnosis.suspects]) * diagnosis.probabilities
    if not weights.any():
        return None
    # The doubt that fell on no suspect shrinks only as far as the evidence speaks for one.
    doubt = (1 - sum(diagnosis.probabilities)) * min(weights.sum() / sum(diagnosis.probabilities), 1)
    places, chances = shortlist(weights / (weights.sum() + max(doubt, 0)))
    suspects = tuple(diagnosis.suspects[each] for each in places)
    sizes = tuple(map(diagnosis.size_of, suspects))
    certainty = certainty_of(chances[0], contested=diagnosis.certainty != Certainty.DEFINITE and weights.max() <= 1)
    found = replace(diagnosis, suspects=suspects, probabilities=tuple(chances), certainty=certainty)
    found = replace(found, sizes=sizes * bool(diagnosis.sizes), one_witness=found.one_witness and weights.max() <= 1)
    if places[0] == 0:
        return found
    error = abs(diagnosis.size_error * sizes[0] / diagnosis.size) if diagnosis.size else math.nan
    kind = Kind.DRIFT if diagnosis.kind == Kind.DRIFT else Kind.BIAS
    corrected = readings.get(suspects[0], math.nan) - sizes[0]
    return replace(
        found, kind=kind, size=sizes[0], size_error=error, corrected=corrected, gain_percent=math.nan, witnesses=()
    )


def support(diagnosis: Diagnosis) -> dict[str, float]:
    """The factors by which it speaks for its suspects, against any that it does not list."""
    return {
        name: 1 + chance / PLAUSIBLE for name, chance in zip(diagnosis.suspects, diagnosis.probabilities, strict=True)
    }


def in_its_terms(diagnosis: Diagnosis, valves: Collection[str]) -> Diagnosis:
    """An error on a valve's output, as a model finds it, is a valve that has shifted."""
    if diagnosis.subject not in valves or diagnosis.kind in OF_LOOPS:
        return diagnosis
    position = min(max(diagnosis.corrected, 0), 100) if math.isfinite(diagnosis.corrected) else math.nan
    return replace(diagnosis, kind=Kind.SHIFTED, gain_percent=math.nan, corrected=position)
