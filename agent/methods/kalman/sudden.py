"""Which suspect changed within the last WINDOW samples, when, and in what shape: a generalised likelihood ratio.

With x the whitened high-gain residuals and one low-gain view, and h the effect of a unit fault on them,
size = h'x / h'h and LLR = (h'x)^2 / 2 h'h.
"""

import math
from functools import cached_property

import numpy as np

from agent.compiled import helper, kernel
from agent.diagnosis.interface import Array, Kind
from agent.diagnosis.screening import SPIKE_SAMPLES, WINDOW
from agent.methods.kalman.constants import SIGNATURE_ERROR, TEMPERATURE
from agent.methods.kalman.lifecycle import Explanation
from agent.methods.kalman.memory import AGES, SectionMemory
from agent.methods.kalman.step_matching import RAMP, SHAPES, StepTables, match_changes

_POSSIBLE = np.array([0, 3, *range(1, SPIKE_SAMPLES + 1)])[:, None] <= AGES  # ages at which shapes differ from a step


class Changes:
    """Arrays are (shapes, onsets, suspects), as in `Matches`. It must not outlive a change of the memory."""

    def __init__(self, memory: SectionMemory, steps: StepTables) -> None:
        self._memory = memory
        found, self.llr_bound = match_changes(memory.design.arrays, steps, memory.rings, memory.newest, memory.all_sums)
        self.match, self.information, self.in_window, self.energy, self.counts = found

    @cached_property
    def llr(self) -> Array:
        return np.asarray(np.where(_POSSIBLE[..., None], self.match**2 / (2 * self.information), -np.inf))

    @cached_property
    def support(self) -> Array:
        """Log odds from an input's own reading."""
        support, memory, tags = np.zeros_like(self.match), self._memory, self._memory.design.tags
        usual = np.where(tags.roughness_limit > 0, (tags.usual_jump / 2) ** 2 + 1e-12, 0)
        _support(support, self.match, self.information, memory.recent().readings, usual, memory.outputs)
        return support

    def best(self, priors: Array) -> tuple[int, int, int]:
        """Shape, onset and suspect."""
        odds = self.llr + self.support + priors
        shape, onset, suspect = np.unravel_index(odds.argmax(), odds.shape)
        return int(shape), int(onset), int(suspect)

    def leftover(self, best: tuple[int, int, int], samples: int) -> float:
        """The energy in the latest samples that the change `best` leaves, beyond what noise could hold."""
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
        kind = Kind.DRIFT if shape == RAMP else Kind.BIAS
        direction = np.eye(len(priors))[suspect]
        return Explanation(
            suspect, kind, onset, direction, float(errors[0]), float(variance), odds - odds.max(), errors
        )


@kernel
def _support(support: Array, match: Array, information: Array, readings: Array, usual: Array, outputs: int) -> None:
    """A sudden error on an input is a jump in its reading too. Real moves jump as well, so the tails are Student's."""
    for tag in range(outputs, len(usual)):
        for onset in range(WINDOW if usual[tag] else 0):
            jump = _jump(readings[:, tag], onset)
            plain = _improbability(jump, usual[tag])
            for shape in range(len(SHAPES)):
                if shape == RAMP:
                    continue
                at = shape, onset, tag
                odds = plain / _improbability(jump - match[at] / information[at], usual[tag] + 1 / information[at])
                if shape > RAMP:
                    back = _jump(readings[:, tag], (onset - shape + RAMP) % WINDOW)
                    odds *= _improbability(back, usual[tag]) / _improbability(back + jump, 2 * usual[tag])
                support[at] = np.log(odds)


@helper
def _jump(readings: Array, since: int) -> float:
    return float(readings[since] - readings[min(since + 1, WINDOW - 1)])


@helper
def _improbability(jump: float, variance: float) -> float:
    """One over Student's density with three degrees of freedom, up to a constant factor."""
    return (1 + jump * jump / (3 * variance)) ** 2 * math.sqrt(variance)
