"""The one rule for how sure a verdict is, and for which suspects it lists."""

import numpy as np

from agent.diagnosis.interface import Array, Certainty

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
