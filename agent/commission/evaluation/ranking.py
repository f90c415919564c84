"""Ranks methods by what an operator gets from them, and says how sure each rank is."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import median
from typing import Self

import numpy as np

from agent.commission.evaluation.results import Evaluation
from agent.diagnosis.interface import Array

ALARM_COST = 5.0  # points for each 1% of the time in false alarm; naming every fault earns 100
_DRAWS = 2000
_BRIEF_ALARM = 10  # samples that a false alarm is taken to last, where none was seen


@dataclass(frozen=True)
class MethodTotals:
    """One method's totals."""

    method: str
    watched: int  # clean samples in the state `ok` or `fault`
    in_alarm: int  # of those
    false_alarms: int
    trials: int
    detected: int
    right: int
    definite_but_wrong: int
    delay_s: float | None  # the median over tags and kinds of their median delays

    @classmethod
    def of(cls, result: Evaluation) -> Self:
        quiet, scores = result.quiet, result.scores
        delays = [score.delay_s for score in scores if score.delay_s is not None]
        return cls(
            method=result.method,
            watched=quiet.watched,
            in_alarm=quiet.in_alarm,
            false_alarms=quiet.alarms,
            trials=sum(score.trials for score in scores),
            detected=sum(score.detected for score in scores),
            right=sum(score.right for score in scores),
            definite_but_wrong=sum(score.definite_but_wrong for score in scores),
            delay_s=median(delays) if delays else None,
        )

    @property
    def blind(self) -> bool:
        return not (self.watched and self.detected)

    @property
    def points(self) -> float:
        """False alarms count by their time, as one that never clears is worse than two brief ones."""
        named = (self.right - self.definite_but_wrong) / max(self.trials, 1)
        return 100 * (named - ALARM_COST * self.in_alarm / max(self.watched, 1))


@dataclass(frozen=True)
class Placing:
    points: float
    chance_first: float
    ranks: tuple[int, int]  # the 90% interval of the method's rank


def ranked(standings: Iterable[MethodTotals], in_use: str = "") -> tuple[MethodTotals, ...]:
    """Delay settles a tie. What is still tied is no reason to change, so the method in use wins it."""

    def order(each: MethodTotals) -> tuple[bool, float, float, bool]:
        return each.blind, -each.points, math.inf if each.delay_s is None else each.delay_s, each.method != in_use

    return tuple(sorted(standings, key=order))


def placings(results: Mapping[str, Evaluation]) -> dict[str, Placing]:
    """By a Bayesian bootstrap. Every method met the same faults, so all get the same weights on them."""
    random = np.random.default_rng(0)
    cells = sorted({(score.tag, score.kind) for result in results.values() for score in result.scores})
    weights = random.dirichlet(np.ones(len(cells) + 1), _DRAWS)
    drawn = np.array([_drawn_points(result, cells, weights, random) for result in results.values()])
    ranks = (-drawn).argsort(axis=0).argsort(axis=0) + 1
    return {
        method: Placing(
            MethodTotals.of(result).points,
            float(np.mean(own == 1)),
            (int(np.quantile(own, 0.05, method="lower")), int(np.quantile(own, 0.95, method="higher"))),
        )
        for (method, result), own in zip(results.items(), ranks, strict=True)
    }


def _drawn_points(
    result: Evaluation, cells: list[tuple[str, str]], weights: Array, random: np.random.Generator
) -> Array:
    """The last weight is on a fault that was not tried, which the method may or may not name."""
    shares = {(each.tag, each.kind): (each.right - each.definite_but_wrong) / each.trials for each in result.scores}
    named = weights[:, :-1] @ [shares.get(cell, 0.0) for cell in cells] + weights[:, -1] * random.random(_DRAWS)
    quiet = result.quiet
    length = quiet.in_alarm / quiet.alarms if quiet.alarms else _BRIEF_ALARM
    in_alarm = np.minimum(random.gamma(quiet.alarms + 0.5, length, _DRAWS) / max(quiet.watched, 1), 1)
    return np.asarray(100 * (named - ALARM_COST * in_alarm) - 1e6 * MethodTotals.of(result).blind)
