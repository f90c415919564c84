"""Which suspect changed within the last WINDOW samples, when, and in what shape: a generalised likelihood ratio.

With x the whitened high-gain residuals and one low-gain view, and h the effect of a unit fault on them,
size = h'x / h'h and LLR = (h'x)^2 / 2 h'h.
"""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array, Kind
from agent.diagnosis.screening import SPIKE_SAMPLES, WINDOW
from agent.methods.kalman.constants import LEAST_INFORMATION, SIGNATURE_ERROR, TEMPERATURE
from agent.methods.kalman.design import HIGH_1, HIGH_4, HIGH_16, HIGH_GAIN, LOW_16, LOW_GAIN
from agent.methods.kalman.lifecycle import Explanation
from agent.methods.kalman.memory import AGES, Recent, SectionMemory
from agent.methods.kalman.signatures import step_responses
from agent.methods.kalman.statistics import Whitened, trust

STEP, RAMP = 0, 1  # and then a spike of each length
SHAPES = np.array([np.ones(WINDOW), AGES + 1, *(length >= AGES for length in range(SPIKE_SAMPLES))], float)  # by age
_SINCE = AGES[:, None] - AGES  # [onset, age]: how many samples ago a fault had that age; negative if not yet
_STEPS = np.diff(SHAPES, prepend=0)[:, np.maximum(_SINCE, 0)] * (_SINCE >= 0)  # each shape as a sum of steps
_POSSIBLE = np.array([0, 3, *range(1, SPIKE_SAMPLES + 1)])[:, None] <= AGES  # ages at which shapes differ from a step


@dataclass(frozen=True, eq=False)
class Changes:
    """Arrays are (shapes, onsets, suspects)."""

    match: Array  # h'x
    information: Array  # h'h
    support: Array  # log odds from an input's own reading
    in_window: Array  # the energy that each explains of the high-gain residuals alone
    energy: Array  # (onsets,): x'x since then
    counts: Array  # (onsets,): how many numbers that is

    @property
    def llr(self) -> Array:
        return np.asarray(np.where(_POSSIBLE[..., None], self.match**2 / (2 * self.information), -np.inf))

    def best(self, priors: Array) -> tuple[int, int, int]:
        """Shape, onset and suspect."""
        odds = self.llr + self.support + priors
        shape, onset, suspect = np.unravel_index(odds.argmax(), odds.shape)
        return int(shape), int(onset), int(suspect)

    def leftover(self, best: tuple[int, int, int], samples: int) -> float:
        """The energy in the latest samples that it leaves, beyond what noise could hold."""
        since = min(max(best[1], samples - 1), WINDOW - 1)
        noise = 1.5 * self.counts[since] + 4 * self.counts[since] ** 0.5
        return max(0.0, float(self.energy[since] - self.in_window[best] - noise))

    def explanation(self, best: tuple[int, int, int], priors: Array, leftover: float) -> Explanation:
        shape, onset, suspect = best
        errors = np.zeros(WINDOW)
        errors[: onset + 1] = self.match[best] / self.information[best] * SHAPES[shape, onset::-1]
        variance = SHAPES[shape, onset] ** 2 / self.information[best] + (SIGNATURE_ERROR * errors[0]) ** 2
        # Misfit shows that the likelihoods are sharper than the model deserves.
        odds = ((self.llr + self.support).max(axis=(0, 1)) + priors) / (TEMPERATURE * (1 + leftover / 10))
        kind, direction = Kind.DRIFT if shape == RAMP else Kind.BIAS, np.eye(len(priors))[suspect]
        return Explanation(
            suspect, kind, onset, direction, float(errors[0]), float(variance), odds - odds.max(), errors
        )


def changes(memory: SectionMemory, tables: Whitened) -> Changes:
    recent, design, m = memory.recent(), memory.design, memory.outputs
    weights = recent.weights[:, HIGH_GAIN] * trust(
        recent.weights[:, HIGH_GAIN], design.views.usual_weight[HIGH_1, recent.regime]
    )
    weights *= min(1, design.honesty[HIGH_4])  # heavy tails
    match, information = np.zeros((2, len(SHAPES), WINDOW, len(design.suspects)))
    energy = np.zeros(WINDOW)
    for regime in set(recent.regime[weights > 0].tolist()):
        own, whitening = weights * (recent.regime == regime), tables.whitening[HIGH_1, regime]
        # Real innovations are biased. Along these axes the bias is independent, with these variances.
        slow = whitening @ design.views.covariances[HIGH_16, regime] @ whitening.T
        variances, axes = np.linalg.eigh(slow)
        variances = np.maximum(variances - 1 / (2 * design.views.scales[HIGH_16] - 1), 0)
        shrink, whitening = variances / (1 + variances * own.sum()), axes.T @ whitening
        seen = recent.residuals[:, HIGH_GAIN] @ whitening.T
        steps = whitening @ step_responses(design)[regime, :, HIGH_GAIN]
        effects = (_STEPS @ steps.reshape(WINDOW, -1)).reshape(len(SHAPES), WINDOW, m, -1)
        by_age = own[_SINCE] * (_SINCE >= 0)
        centred = seen - shrink * (own @ seen)
        match += (by_age[..., None] * centred[_SINCE]).reshape(WINDOW, -1) @ effects.reshape(
            len(SHAPES), WINDOW * m, -1
        )
        totals = (by_age @ effects.reshape(len(SHAPES), WINDOW, -1)).reshape(effects.shape)
        information += by_age @ (effects**2).sum(axis=2) - shrink @ totals**2
        energy += np.cumsum(own * (seen**2).sum(axis=1)) - np.cumsum(own[:, None] * seen, axis=0) ** 2 @ shrink
    information = np.maximum(information, 0) + LEAST_INFORMATION * np.maximum(SHAPES[..., None], 1) ** 2
    in_window = match**2 / information
    lasting_match, lasting_information = _lasting(memory, tables, recent)
    match, information = match + lasting_match, information + lasting_information
    support = np.zeros_like(match)
    support[..., m:] = _support(memory, recent.readings[:, m:], (match / information)[..., m:], information[..., m:])
    return Changes(match, information, support, in_window, energy, m * np.cumsum(weights > 0, dtype=float))


def _lasting(memory: SectionMemory, tables: Whitened, recent: Recent) -> tuple[Array, Array]:
    """h'x and h'h of one low-gain view, which goes on seeing what the high-gain filter absorbs."""
    design, m = memory.design, memory.outputs
    rate, weights = 1 / design.views.scales[LOW_16], memory.weights[LOW_16]
    factors = trust(weights, design.views.usual_weight[LOW_16]) / (weights + 1e-12) * min(1, design.honesty[LOW_16])
    match, information = np.zeros((2, len(SHAPES), WINDOW, len(design.suspects)))
    for regime in set(recent.regime.tolist()):
        shares = rate * (1 - rate) ** AGES * recent.weights[:, LOW_GAIN] * (recent.regime == regime)
        whitening = tables.whitening[LOW_16, regime]
        steps = (whitening @ step_responses(design)[regime, :, LOW_GAIN]).reshape(WINDOW, -1)
        effects = ((shares[_SINCE] * (_SINCE >= 0)) @ _STEPS @ steps).reshape(len(SHAPES), WINDOW, m, -1)
        match += factors[regime] * (whitening @ memory.sums[LOW_16, regime]) @ effects
        information += factors[regime] * (effects**2).sum(axis=2)
    return match, information


def _support(memory: SectionMemory, inputs: Array, sizes: Array, information: Array) -> Array:
    """A sudden error on an input is a jump in its reading too. Real moves jump as well, so the tails are Student's."""
    tags, m = memory.design.tags, memory.outputs
    usual = (tags.usual_jump[m:] / 2) ** 2 + 1e-12
    jumps, spread = inputs - np.vstack([inputs[1:], inputs[-1:]]), usual + 1 / information

    def surprise(jump: Array, variance: Array) -> Array:
        return np.asarray(2 * np.log1p(jump**2 / (3 * variance)) + np.log(variance) / 2)

    support = surprise(jumps, usual) - surprise(jumps - sizes, spread)
    support[RAMP] = 0
    for length in range(1, SPIKE_SAMPLES + 1):
        back, spike = np.roll(jumps, length, axis=0), RAMP + length
        support[spike] += surprise(back, usual) - surprise(back + jumps, 2 * usual)
    return np.asarray(support * (tags.roughness_limit[m:] > 0))
