"""Estimates a model's uncertain parameters from normal running, so that their errors cannot pass for faults later.

It is a prediction-error fit, by Gauss-Newton steps on d = ln(estimate / given), so that none changes its sign:

    minimise  sum over outputs of (n / tau) ln(mean square error)  +  sum over parameters of prior(d / share)

tau is the number of samples that are worth one independent error. The prior has heavy tails, so that a record can
overrule a value that is plainly wrong.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agent.diagnosis.fitting.regression import correlation_time
from agent.diagnosis.fitting.tracking import SETTLING, Tracker
from agent.diagnosis.interface import Array
from agent.diagnosis.model import SectionModel

_PASSES = 30
_TAILS = 4.0  # degrees of freedom of the prior
_SETTLED = 0.05  # a smaller fall in the cost is not worth another pass
_DETERMINED = 0.5  # of the doubt that was stated: a larger standard error is little better than that
_FAR = 3.0  # stated doubts


class Estimate(NamedTuple):
    name: str
    given: float
    share: float  # by which that was said to be uncertain
    value: float
    error: float  # one standard error
    determined: bool

    @property
    def far(self) -> bool:
        return bool(abs(np.log(self.value / self.given)) > _FAR * np.log1p(self.share))


class _Point(NamedTuple):
    changes: Array  # d
    errors: Array  # (samples, outputs)
    slopes: Array  # (samples, outputs, parameters), by d


def with_estimates(model: SectionModel, estimates: list[Estimate]) -> SectionModel:
    if not (model.equations and estimates):
        return model
    parameters = model.equations.parameters | {each.name: each.value for each in estimates}
    return replace(model, equations=replace(model.equations, parameters=parameters))


def estimate_parameters(model: SectionModel, values: Array) -> list[Estimate]:
    """Where the equations cannot be run on the record, each stays as it was given, and is not determined."""
    if not (model.equations and (uncertain := model.equations.uncertain)):
        return []
    tracker, shares = Tracker(model, values), np.array(list(uncertain.values()))
    faults, given = np.split(tracker.dynamics.normal, [len(tracker.dynamics.faults)])

    def point_at(changes: Array) -> _Point | None:
        value, parts = given * np.exp(changes), []
        for stretch in tracker.stretches:
            if (part := tracker.follow(stretch, np.r_[faults, value])) is None:
                return None
            parts.append((part.errors[SETTLING:], part.slopes[SETTLING:, :, len(faults) :] * value))
        return _Point(changes, *map(np.concatenate, zip(*parts, strict=True))) if parts else None

    changes, spread = np.zeros(len(shares)), shares
    if point := point_at(changes):
        # Far from the answer the errors last for long, so tau is taken only once it is near.
        point = _descend(point, point_at, np.ones(len(tracker.noise)), shares)
        lasting = correlation_time(point.errors)
        point = _descend(point, point_at, lasting, shares)
        changes, information = point.changes, _normal_equations(point, lasting)[0]
        spread = np.sqrt(np.linalg.inv(information + np.diag(shares**-2.0)).diagonal())
    found = given * np.exp(changes)
    figures = zip(given.tolist(), shares.tolist(), found.tolist(), (np.abs(found) * spread).tolist(), strict=True)
    determined = (spread < _DETERMINED * shares).tolist()
    return [Estimate(name, *each, known) for name, each, known in zip(uncertain, figures, determined, strict=True)]


def _descend(point: _Point, point_at: Callable[[Array], _Point | None], lasting: Array, shares: Array) -> _Point:
    def cost(each: _Point) -> float:
        prior = (_TAILS + 1) * np.log1p((each.changes / shares) ** 2 / _TAILS).sum()
        return float((len(each.errors) / lasting) @ np.log(_variances(each)) + prior)

    reach = 1.0  # the most that any d may move
    for _ in range(_PASSES):
        information, pull = _normal_equations(point, lasting)
        stiffness = (_TAILS + 1) / (_TAILS * shares**2 + point.changes**2)
        pull = pull - stiffness * point.changes
        move = np.linalg.solve(information + np.diag(stiffness), pull)
        move *= min(1, reach / max(np.abs(move).max(), 1e-300))
        if move @ pull < _SETTLED:
            break
        if (trial := point_at(point.changes + move)) and cost(trial) < cost(point):
            point, reach = trial, min(2 * reach, 1)
        else:
            reach = np.abs(move).max() / 4
    return point


def _normal_equations(point: _Point, lasting: Array) -> tuple[Array, Array]:
    weighted = point.slopes / (_variances(point) * lasting)[:, None]
    return np.einsum("top,toq->pq", weighted, point.slopes), np.einsum("top,to->p", weighted, point.errors)


def _variances(point: _Point) -> Array:
    return np.asarray((point.errors**2).mean(axis=0) + 1e-6)
