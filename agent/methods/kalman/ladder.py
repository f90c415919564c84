"""The filter of every suspect's offset and gain, at several constant gains, and its log-likelihood ratios.

Each rung keeps fading means J and g of the samples' weighted evidence, over its time scale. The estimate J^-1 g has
the covariance B + noise J^-1, where B is that of the slow model error. With that error integrated out,

    [J~, g~] = (noise I + J B)^-1 [J, g]        size = g~i / J~ii        error = spread / sqrt(trust J~ii)
    LLR = trust g~i^2 / (2 J~ii)

for hypothesis i. Errors that are known to stand are left free while another is judged.

The tests of many looks are kept in Fortran order, so that NumPy's inner loops run over the looks.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Counts, Mask
from agent.diagnosis.theory.normal_equations import TINY, diagonal, inverse, whiten
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import Ladder
from agent.methods.kalman.rungs import BEYOND, MISFIT, PRESENCE, SYSTEM, WEIGHT

LEARNED, FIRST = 0, 1  # the two references: the model as it has learned on, and as it was commissioned
NO_INFORMATION = 1e-6  # 1 / deviations^2
_SIZE_PRIOR = 0.1  # 1 / deviations^2: without it, a tag that hardly matters could explain anything


def scales_up_to(horizon: int) -> Array:
    return np.geomspace(1, horizon, c.RUNGS)


@cache
def briefness() -> Array:
    """(rungs,): from 1 on the shortest to 0 on the longest."""
    return np.linspace(1, 0, c.RUNGS)


def noise_left() -> Array:
    """(rungs,): the share of a sample's variance that outlasts each one's average."""
    return np.asarray(c.NOISE_LEFT ** (1 - briefness()))


def ungated_margins(tolerances: Array) -> Array:
    """On each hypothesis' limit, from `tolerances` (count, hypotheses)."""
    return np.where(tolerances > 0, 1, np.where(tolerances.any(axis=1, keepdims=True), c.BYSTANDER, c.NO_TOLERANCE))


def least_offsets(system: Array, tags: int) -> Array:
    """The offsets on the tags that together explain [J, g]. What the evidence leaves open is taken as zero."""
    return np.asarray(np.linalg.solve(system[..., :tags, :tags] + 1e-3 * np.eye(tags), system[..., :tags, -1:])[..., 0])


class Equations:
    """[J~, g~] of many looks, which is ([J, g] - W'W) / noise for W = (noise B^-1 + J)^-1/2 [J, g].

    Most looks need only its diagonal and its last column. Its own arrays are (..., references, rungs, looks).
    """

    def __init__(self, sums: Array, model_errors: Array, shifts: Array) -> None:
        """Each reference has its own B and its own shift from the learned model: (looks, references, ...)."""
        tags, self._sums = shifts.shape[-1], sums
        self._noise = noise = noise_left()[:, None]
        rows = np.ascontiguousarray(sums[:, :, :tags, :-1].transpose(2, 3, 1, 0))  # of J, for the offsets on tags
        information = np.ascontiguousarray(diagonal(sums[SYSTEM]).T)[:, None]
        gradient = np.ascontiguousarray(
            (sums[SYSTEM][..., -1:] + sums[SYSTEM][..., :tags] @ shifts.mT[:, None]).transpose(2, 3, 1, 0)
        )
        unknown = np.ascontiguousarray(c.SLOPE_ERROR**2 * sums[BEYOND][..., :tags].T / (sums[WEIGHT].T + 1e-12))[
            :, None
        ]
        system = np.empty((tags, tags + len(gradient) + 1, *gradient.shape[1:]))
        np.multiply(noise, _precision(model_errors, unknown), out=system[:, :tags])
        system[:, :tags] += rows[:, :tags, None]
        system[:, tags:-1], system[:, -1] = rows[:, :, None], gradient[:tags]
        whitened = whiten(system)
        self._whitened = own = whitened[:, :-1]
        self._information = (information - np.einsum("k...,k...->...", own, own)) / noise
        self._gradient = (gradient - np.einsum("kh...,k...->h...", own, whitened[:, -1])) / noise
        # What is unknown of a slope may as well show as a gain error. Scaling a row widens only its error.
        as_gain = unknown * (np.abs(information[:tags]) + 1e-12) / (np.abs(information[-tags:]) + 1e-12)
        self._scaling = np.ones_like(gradient)
        self._scaling[-tags:] /= 1 + as_gain * np.abs(self._information[-tags:])

    def given(self, looks: Counts, free: Mask) -> tuple[Array, Array]:
        """The diagonal of J~, and g~, as (looks, rungs, references, hypotheses), if the `free` may be anything."""
        found = np.stack([self._information, self._gradient]).take(looks, axis=-1)
        if len(some := np.flatnonzero(free.any(axis=1))):
            found[..., some] -= self._explained(looks[some], free[some])
        found *= self._scaling.take(looks, axis=-1)
        return found[0].T, found[1].T

    def among(self, look: int, at: tuple[int, int], hypotheses: list[int]) -> Array:
        """The part of [J~, g~] `at` one rung and reference, with nothing left free."""
        own = np.s_[..., hypotheses, at[1], at[0], look]
        whitened = self._whitened[own]
        information = (self._sums[look, at[0], hypotheses][:, hypotheses] - whitened.T @ whitened) / self._noise[at[0]]
        return np.asarray(np.column_stack([information, self._gradient[own]]) * self._scaling[own][:, None])

    def _explained(self, looks: Counts, free: Mask) -> Array:
        """By the `free` hypotheses, of the diagonal and of g~. Each look's are eliminated in turn."""
        whitened, gradient = self._whitened[..., looks], self._gradient.take(looks, axis=-1)
        explained, each = np.zeros((2, *gradient.shape)), np.arange(len(looks))
        earlier: list[tuple[Array, Array]] = []
        while free.any():
            own = free.argmax(axis=1)
            pivot = np.s_[..., own, :, :, each]
            column = np.einsum("kh...,k...->h...", whitened, np.moveaxis(whitened[pivot], 0, -1), order="C")
            column = (self._sums[looks, :, own, :-1].T[:, None] - column) / self._noise
            for before, shares in earlier:
                column -= before * np.moveaxis(shares[pivot], 0, -1)
            shares = column * (free[each, own] / (np.moveaxis(column[pivot], 0, -1) + TINY))
            explained[1] += shares * np.moveaxis((gradient - explained[1])[pivot], 0, -1)
            explained[0] += shares * column
            earlier.append((column, shares))
            free[each, own] = False
        return explained


def _precision(model_errors: Array, unknown: Array) -> Array:
    """B^-1, as (tags, tags, references, rungs, looks), with what is `unknown` beyond the known range added to B."""
    tags = len(unknown)
    unknown = unknown if unknown.any() else unknown[:, :, :1]
    covariance = np.empty((tags, tags, model_errors.shape[1], *unknown.shape[2:]))
    covariance[:] = np.ascontiguousarray(model_errors.T)[..., None, :]
    covariance.reshape(-1, *covariance.shape[2:])[:: tags + 1] += unknown + c.FLOOR**2
    return inverse(covariance)


def given_model_error(system: Array, noise: Array, model_error: Array) -> Array:
    """(noise I + J B)^-1 `system`, whose first columns are J. B is zero but for the offsets on tags."""
    tags = model_error.shape[-1]
    spread = system[..., :tags] @ (model_error + c.FLOOR**2 * np.eye(tags))
    taken = spread @ np.linalg.solve(noise * np.eye(tags) + spread[..., :tags, :], system[..., :tags, :])
    return np.asarray((system - taken) / noise)


def trust_of(sums: Array, usual_weight: Array) -> Array:
    """(count, rungs): below 1 while samples fit worse than they did in training, which is the model's fault."""
    weight = (sums[WEIGHT] + 1e-12) / (sums[PRESENCE] + 1e-12)
    return np.asarray(np.minimum(weight / usual_weight[:, None], 1))


def estimates(information: Array, gradient: Array, trust: Array) -> tuple[Array, Array, Array]:
    """Each hypothesis' size, theoretical standard error and LLR, as (count, rungs, references, hypotheses)."""
    information = np.abs(information) + NO_INFORMATION
    trust = np.asfortranarray(trust)[..., None, None]
    error = 1 / np.sqrt(np.minimum(information, c.FLOOR**-2) * trust)
    return gradient / information, error, gradient**2 / (information + _SIZE_PRIOR) * (trust / 2)


class Tests(NamedTuple):
    """Each hypothesis as the one more that is true. Arrays are (..., rungs, references, hypotheses)."""

    size: Array
    error: Array  # one standard error
    llr: Array
    significance: Array  # a ratio
    ratios: Array  # of the size to what an alarm needs, which is also to be probably out of tolerance
    overruled: Mask  # by a shorter rung that contradicts it; (..., rungs, 1, hypotheses)

    def row(self, index: int) -> "Tests":
        return Tests._make([each[index] for each in self])

    def rung(self, hypothesis: int, reference: int) -> int:
        """The longest that is not overruled, unless another comes nearer to an alarm."""
        ratios = np.maximum(self.ratios[:, reference, hypothesis], c.RELEASE / 2).tolist()
        overruled = self.overruled[:, 0, hypothesis].tolist()
        return max(range(len(ratios)), key=lambda rung: (not overruled[rung], ratios[rung], rung))

    def candidates(self) -> Array:
        """(..., rungs, references): the likeliest hypothesis' ratio. A return towards the first model is no fault."""
        learned, first = self.size[..., :1, :], self.size[..., 1:, :]
        returning = (np.abs(first) < np.abs(learned) / 2) & (np.arange(2) == LEARNED)[:, None]
        ratios = np.where(self.overruled | returning, 0, self.ratios)
        return np.take_along_axis(ratios, self.llr.argmax(axis=-1, keepdims=True), axis=-1)[..., 0]


class RungLimits(NamedTuple):
    """The `Ladder` of each section, on a first axis."""

    scales: Array
    usual_weight: Array
    spreads: Array
    limits: Array
    misfit_limits: Array
    usual_errors: Array

    @classmethod
    def of(cls, ladders: Sequence[Ladder]) -> "RungLimits":
        return cls._make(np.array([getattr(each, name) for each in ladders]) for name in cls._fields)

    def tests(self, rows: Counts, trust: Array, given: tuple[Array, Array], tolerances: Array) -> Tests:
        """For these sections, from `Equations.given`."""
        size, error, llr = estimates(*given, trust)
        spreads, limits, tolerances, ungated = map(
            np.asfortranarray, (self.spreads[rows], self.limits[rows], tolerances, ungated_margins(tolerances))
        )
        error, limits = error * spreads[:, :, None], limits[:, :, None, None]
        tolerances, ungated = tolerances[:, None, None], ungated[:, None, None]
        margins, gates = np.array([[1, c.ANCHOR_MARGIN], [1, c.ANCHOR_TOLERANCES]])[..., None]
        significant = np.multiply(limits, margins, order="F") * error * ungated
        # On a brief rung the excess over the tolerance must itself be significant, or every gust would count.
        guard = c.GUARD + limits * briefness()[:, None, None] ** 0.3
        needed = np.maximum(significant, guard * error + np.multiply(tolerances, gates, order="F"))
        own, room = size[:, :, LEARNED], c.RELEASE * limits[:, :, LEARNED] * error[:, :, LEARNED]
        # A rung is overruled unless it meets every shorter one's range, give or take the error of its signature.
        low, high, slack = own - room, own + room, c.SIGNATURE_ERROR * np.abs(own)
        overruled = np.zeros(own.shape, bool, order="F")
        for rung in range(1, c.RUNGS - 1):
            np.maximum(low[:, rung], low[:, rung - 1], out=low[:, rung])
            np.minimum(high[:, rung], high[:, rung - 1], out=high[:, rung])
        overruled[:, 1:] = ((own + slack)[:, 1:] < low[:, :-1]) | ((own - slack)[:, 1:] > high[:, :-1])
        return Tests(size, error, llr, np.abs(size) / significant, np.abs(size) / needed, overruled[:, :, None])

    def misfit(self, rows: Counts, sums: Array) -> Array:
        """The ratio of what no one suspect explains. Here too, a shorter rung that finds nothing overrules."""
        limits = self.misfit_limits[rows]
        lately = (sums[MISFIT] / (sums[PRESENCE] + 1e-12) / limits[:, -1:])[:, 1:]
        ratios = np.where(np.minimum.accumulate(lately, axis=1) > c.RELEASE, (sums[MISFIT] / limits)[:, 1:], 0)
        return np.asarray(ratios.max(axis=1))
