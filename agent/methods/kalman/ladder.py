"""The filter of every suspect's offset and gain, at several constant gains, and its log-likelihood ratios.

Each rung keeps fading means J and g of the samples' weighted evidence, over its time scale. The estimate J^-1 g has
the covariance B + noise J^-1, where B is that of the slow model error. With that error integrated out,

    [J~, g~] = (noise I + J B)^-1 [J, g]        size = g~i / J~ii        error = spread / sqrt(trust J~ii)
    LLR = trust g~i^2 / (2 J~ii)

for hypothesis i. Errors that are known to stand are left free while another is judged.

A rung's sums are one array, (hypotheses + 2, hypotheses + 1): the rows of [J, g], each tag's squared distance beyond
the known range, and the tallies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.screening import Counts
from agent.diagnosis.theory.normal_equations import diagonal, eliminate
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import Ladder
from agent.methods.kalman.regimes import Evidence

LEARNED, FIRST = 0, 1  # the two references: the model as it has learned on, and as it was commissioned
SYSTEM, BEYOND = np.s_[..., :-2, :], np.s_[..., -2, :]
WEIGHT, PRESENCE, MISFIT = (np.s_[..., -1, tally] for tally in range(3))
_NO_INFORMATION = 1e-6  # 1 / deviations^2
_SIZE_PRIOR = 0.1  # 1 / deviations^2: without it, a tag that hardly matters could explain anything


def scales_up_to(horizon: int) -> Array:
    return np.geomspace(1, horizon, c.RUNGS)


def briefness() -> Array:
    """(rungs,): from 1 on the shortest to 0 on the longest."""
    return np.linspace(1, 0, c.RUNGS)


def ungated_margins(tolerances: Array) -> Array:
    """On each hypothesis' limit, from `tolerances` (count, hypotheses)."""
    return np.where(tolerances > 0, 1, np.where(tolerances.any(axis=1, keepdims=True), c.BYSTANDER, c.NO_TOLERANCE))


def contributions(evidence: Evidence, errors: Array, levels: Array, beyond: Array, presence: Array) -> Array:
    """(sections, samples, ...): what each sample adds to the sums. `errors` were taken off it, and are put back.

    A unit gain error on a tag is an offset of its `levels`. `presence` is 0 for a sample that is not to count.
    """
    suspects, tags = errors.shape[-1], levels.shape[-1]
    information, gradient = evidence.system[..., :-1], evidence.system[..., -1:]
    sums = np.zeros((*presence.shape, suspects + tags + 2, suspects + tags + 1))
    offsets, weight = sums[..., :suspects, :], evidence.weight * presence
    offsets[..., :suspects], offsets[..., -1:] = information, gradient + information @ errors[..., None]
    offsets[..., suspects:-1] = information[..., :tags] * levels[..., None, :]
    offsets *= weight[..., None, None]
    sums[..., suspects:-2, :] = offsets[..., :tags, :] * levels[..., None]
    sums[BEYOND][..., :tags] = beyond**2 * weight[..., None]
    sums[WEIGHT], sums[PRESENCE], sums[MISFIT] = weight, presence, evidence.misfit * presence
    return sums


def faded(before: Array, added: Array, scales: Array, times: Counts) -> Array:
    """mean(t) = mean(t - 1) + (added(t) - mean(t - 1)) / scale, at some `times`: (sections, times, rungs, ...)."""
    sections, samples = added.shape[:2]
    keep, ages = (1 - 1 / scales)[:, None, :, None], times[:, None, None] - np.arange(samples)
    shares = np.where(ages >= 0, (1 - keep) * keep ** np.maximum(ages, 0), 0)
    means = shares.reshape(sections, -1, samples) @ added.reshape(sections, samples, -1)
    means = means.reshape(sections, len(times), *before.shape[1:])
    means += (keep ** (times[:, None, None] + 1))[..., None] * before[:, None]
    return np.asarray(means)


def least_offsets(system: Array, tags: int) -> Array:
    """The offsets on the tags that together explain [J, g]. What the evidence leaves open is taken as zero."""
    return np.asarray(np.linalg.solve(system[..., :tags, :tags] + 1e-3 * np.eye(tags), system[..., :tags, -1:])[..., 0])


def normal_equations(sums: Array, model_errors: Array, shifts: Array) -> Array:
    """[J~, g~], as (count, rungs, references, ...).

    Each reference has its own B and its own shift from the learned model: (count, references, ...).
    """
    tags, sums = shifts.shape[-1], sums[:, :, None]
    system = np.repeat(sums[SYSTEM], shifts.shape[1], axis=2)
    system[..., -1:] += system[..., :tags] @ shifts[:, None, :, :, None]
    unknown = c.SLOPE_ERROR**2 * sums[BEYOND][..., :tags] / (sums[WEIGHT][..., None] + 1e-12)
    noise = (c.NOISE_LEFT ** (1 - briefness()))[:, None, None, None]
    equations = given_model_error(system, noise, model_errors[:, None] + unknown[..., None] * np.eye(tags))
    # What is unknown of a slope may as well show as a gain error. Scaling a row widens its error, and keeps its size.
    information = np.abs(diagonal(system)) + 1e-12
    as_gain = unknown * information[..., :tags] / information[..., -tags:]
    equations[..., -tags:, :] /= (1 + as_gain * np.abs(diagonal(equations))[..., -tags:])[..., None]
    return equations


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


def estimates(systems: Array, trust: Array) -> tuple[Array, Array, Array]:
    """Each hypothesis' size, theoretical standard error and LLR, as (count, rungs, references, hypotheses)."""
    information, gradient = np.abs(diagonal(systems)) + _NO_INFORMATION, systems[..., -1]
    trust = trust[..., None, None]
    error = (np.minimum(information, c.FLOOR**-2) * trust) ** -0.5
    return gradient / information, error, gradient**2 / (information + _SIZE_PRIOR) * trust / 2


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

    def tests(self, rows: Counts, sums: Array, systems: Array, free: Mask, tolerances: Array) -> Tests:
        """For these sections, with the `free` hypotheses allowed for. `systems`, of `normal_equations`, is spent."""
        size, error, llr = estimates(eliminate(systems, free), trust_of(sums, self.usual_weight[rows]))
        error, limits = error * self.spreads[rows, :, None], self.limits[rows, :, None, None]
        tolerances, ungated = tolerances[:, None, None], ungated_margins(tolerances)[:, None, None]
        margins, gates = np.array([[1, c.ANCHOR_MARGIN], [1, c.ANCHOR_TOLERANCES]])[..., None]
        significant = limits * error * margins * ungated
        # On a brief rung the excess over the tolerance must itself be significant, or every gust would count.
        guard = c.GUARD + limits * briefness()[:, None, None] ** 0.3
        needed = np.maximum(significant, tolerances * gates + guard * error)
        own = size[:, :, LEARNED]
        room = c.RELEASE * (limits * error)[:, None, :, 0] + c.SIGNATURE_ERROR * np.abs(own[:, :, None])
        apart = (np.abs(own[:, :, None] - own[:, None]) > room) & np.tri(c.RUNGS, k=-1, dtype=bool)[..., None]
        return Tests(size, error, llr, np.abs(size) / significant, np.abs(size) / needed, apart.any(axis=2)[:, :, None])

    def misfit(self, rows: Counts, sums: Array) -> Array:
        """The ratio of what no one suspect explains. Here too, a shorter rung that finds nothing overrules."""
        limits = self.misfit_limits[rows]
        lately = (sums[MISFIT] / (sums[PRESENCE] + 1e-12) / limits[:, -1:])[:, 1:]
        ratios = np.where(np.minimum.accumulate(lately, axis=1) > c.RELEASE, (sums[MISFIT] / limits)[:, 1:], 0)
        return np.asarray(ratios.max(axis=1))
