"""Mamdani rules on the sizes of the residuals (2.2.3). A residual's level is its running mean over its limit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.model import SectionModel, Setting
from agent.errors import suggest

Term = Literal["small", "medium", "large", "not small", "not medium", "not large"]
SETS: dict[Term, tuple[int, int, int]] = {  # which of small, medium and large each term takes in
    "small": (1, 0, 0),
    "medium": (0, 1, 0),
    "large": (0, 0, 1),
    "not small": (0, 1, 1),
    "not medium": (1, 0, 1),
    "not large": (1, 1, 0),
}
# The corners of `small` reproduce the source's example in 2.3.1. Its figure of the others is lost.
_SMALL_FALLS = (0.4, 1.0)
_LARGE_RISES = (2.0, 4.0)


@dataclass(frozen=True)
class Rule:
    """If each output's residual is as `when` says, then try the suspects in `then`."""

    when: dict[str, Term]
    then: tuple[str, ...]

    def __str__(self) -> str:
        terms = " and ".join(f"{tag} is {term}" for tag, term in self.when.items())
        return f"If {terms or 'any residual passes its limit'}, try {', '.join(self.then)}."


def _check_rules(rules: tuple[Rule, ...], model: SectionModel) -> None:
    for number, rule in enumerate(rules):
        for key, names, known in (
            ("when", rule.when, model.roles.outputs),
            ("then", rule.then, model.tags_and_parameters),
        ):
            for name in set(names) - set(known):
                raise ValueError(
                    f"fuzzy_rules[{number}].{key}: {name!r:.40} is not allowed here. {suggest(name, known)}"
                )
        if not rule.then:
            raise ValueError(f"fuzzy_rules[{number}].then must list a tag or a fault parameter.")


RULES = Setting("fuzzy_rules", tuple[Rule, ...], (), _check_rules)


def memberships(levels: Array) -> Array:
    """(..., 3): the trapezoids small, medium and large, which add up to one."""
    small = np.interp(np.abs(levels), _SMALL_FALLS, (1, 0))
    large = np.interp(np.abs(levels), _LARGE_RISES, (0, 1))
    return np.stack([small, 1 - small - large, large], axis=-1)


class RuleBase:
    def __init__(self, rules: Sequence[Rule], outputs: Sequence[str], suspects: Sequence[str]) -> None:
        terms = [[SETS[rule.when[tag]] if tag in rule.when else (1, 1, 1) for tag in outputs] for rule in rules]
        self._terms = np.array(terms, float).reshape(len(rules), len(outputs), 3)
        self._then = np.array([[name in rule.then for rule in rules] for name in suspects], float)

    def strengths(self, levels: Array) -> Array:
        """(2, suspects): alpha = min over a rule's terms (eq. 2.17), and the max over a suspect's rules.

        The second row lets a residual be larger than its term says, as a second fault would make it.
        A missing residual speaks neither for nor against a rule.
        """
        terms = np.array([self._terms, np.maximum.accumulate(self._terms, axis=2)])
        grades = np.where(np.isnan(levels), 1.0, (terms * memberships(levels)).sum(axis=3))
        return np.asarray((grades.min(axis=2)[:, None] * self._then).max(axis=2, initial=0.0))
