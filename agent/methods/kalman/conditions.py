"""What a block is judged under, beside its signals: tolerances, the training range, and how rough each reading is."""

from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Counts, Mask
from agent.diagnosis.screening import ERRATIC_SPIKES
from agent.methods.kalman import constants as c

_ROUGHER = 2.0  # times a noise that has been accepted, from which the noise is a fault again


class Conditions(NamedTuple):
    """Arrays are (sections, samples, tags), unless they say otherwise."""

    tolerances: Array  # 0 for none
    beyond: Array  # the distance from the training range
    loose: Mask  # see `Sample`
    rough: Mask  # more so than ever in training, and for a while
    jumps: Array  # after those of the WINDOW - 1 samples before
    outside: Mask  # (sections, samples): an input is well beyond the training range
    jump_limit: Array  # (sections, tags), like the next two
    accepted_noise: Array
    controlled: Mask
    learning: Mask  # (sections,), like the next
    turn: Counts

    def by_hypothesis(self, at: tuple[Counts, Counts], suspects: int) -> Array:
        """The tolerances at these samples."""
        own = self.tolerances[at]
        return np.hstack([own, np.zeros((len(own), suspects - own.shape[1])), own])

    def noise(self, rows: Counts, times: Counts) -> tuple[Array, Array]:
        """The standard deviation of each reading that is rougher than ever, or 0. Then that of each controlled one."""
        jumps = self.jumps[rows, times + np.arange(c.WINDOW)[:, None]]
        squares = jumps**2
        scatter = np.sqrt(squares.mean(axis=0) / 2)
        noisy = self.rough[rows, times] | ((squares > self.jump_limit[rows] ** 2).sum(axis=0) >= 2 * ERRATIC_SPIKES)
        if noisy.any():
            # Noise turns back. A reading that runs one way faster than ever, as after a valve is shut, does not.
            noisy &= (jumps[1:] * jumps[:-1]).mean(axis=0) < scatter**2
            noisy &= scatter > _ROUGHER * self.accepted_noise[rows]
        return scatter * noisy, scatter * self.controlled[rows]
