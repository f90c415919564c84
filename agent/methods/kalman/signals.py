"""From a block of samples to what the tests use: screening, starts and gaps, and the filters.

Nothing here depends on a verdict, so a whole block is worked out at once.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.screening import BRIEF_GAP, Counts, TagStatistics, run_lengths
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import Bank
from agent.methods.kalman.filters import Filters

_LONG_AGO = 10**6  # samples
_LARGE_CHANGE = 4.5  # of a whitened innovation in one sample, which noise gives once in 700
_FOLLOWED_FOR = 6  # samples after such a change, each of which is looked at


class Signals(NamedTuple):
    """Arrays are (sections, samples, ...)."""

    readings: Array  # (..., tags)
    features: Array  # (..., filters, features)
    innovations: Array  # (..., outputs), after those of the 2 WINDOW - 1 samples before; 0 where not to be trusted
    missing: Mask  # (..., tags): not read, or too lately back for the filters to have followed
    still: Mask  # (..., tags): the same as at the sample before
    running: Mask  # some output is read, and the section is not suspended
    presence: Array  # from 0 to 1: how far the filters have settled; 0 unless the section can see
    calm: Mask  # the innovations of the last WINDOW samples can be trusted
    patchy: Mask  # some of those rest on a reading that was held through a brief gap
    stirred: Mask  # an innovation or a reading has just changed much
    bursts: Counts  # (..., tags): the length of a burst that has just ended
    jumps: Array  # (..., tags), after those of the WINDOW - 1 samples before

    @classmethod
    def joined(cls, blocks: Iterator["Signals"], samples: int) -> "Signals":
        """Successive blocks, of so many samples in all, as one. They are not all held at once."""
        first = next(blocks)
        left = samples - first.presence.shape[1]
        whole = [np.pad(each, [(0, left * (axis == 1)) for axis in range(each.ndim)]) for each in first]
        for block in blocks:
            count = block.presence.shape[1]
            for array, part in zip(whole, block, strict=True):
                array[:, -left:][:, :count] = part[:, -count:]
            left -= count
        return cls._make(whole)

    def window(self, rows: Counts, times: Counts) -> tuple[Array, Array]:
        """Up to each of these samples: 2 WINDOW innovations, and WINDOW jumps."""
        ages = times[:, None] + np.arange(2 * c.WINDOW)
        return self.innovations[rows[:, None], ages], self.jumps[rows[:, None], ages[:, : c.WINDOW]]


class SignalPath:
    """`state` and the filters' states are all that carries over."""

    def __init__(self, banks: Sequence[Bank], tags: Sequence[TagStatistics]) -> None:
        self.filters = Filters(banks, tags)
        count, self._outputs = len(banks), banks[0].step_responses.shape[1]
        longest = max(len(each.settling) for each in banks)
        self._settling = np.array(
            [np.pad(each.settling, ((0, longest + 1 - len(each.settling)), (0, 0))) for each in banks]
        )
        self._warm_up = np.array([each.warm_up for each in banks])
        by_tag = count, len(tags[0].scale)
        self.state: dict[str, np.ndarray] = {
            "stopped_for": np.full(count, _LONG_AGO),
            "age": np.zeros(count, np.int64),
            "calm_for": np.full(count, _LONG_AGO),
            "whole_for": np.full(count, _LONG_AGO),
            "still_for": np.full(count, _LONG_AGO),
            "missing_for": np.zeros(by_tag, np.int64),
            "back_for": np.full(by_tag, _LONG_AGO),
            "innovations": np.zeros((count, 2 * c.WINDOW - 1, self._outputs)),
            "jumps": np.zeros((count, c.WINDOW - 1, by_tag[1])),
            "readings": self.filters.recent,
        }

    def restart(self, section: int) -> None:
        self.state["stopped_for"][section] = _LONG_AGO

    def run(self, readings: Array, missing: Mask, suspended: Mask) -> Signals:
        """The arguments have a first axis of samples, as from `Screen`."""
        running = ~(suspended | missing[..., : self._outputs].all(axis=2))
        starts = running & (self._count("stopped_for", ~running)[:-1] > BRIEF_GAP)
        missing_for = self._count("missing_for", missing)
        returns = ~missing & (missing_for[:-1] > BRIEF_GAP)
        age = self._count("age", ~starts)[1:]
        # A tag that comes back with all the others is part of the start.
        back_for = self._count("back_for", ~returns | starts[..., None])[1:]
        absent = (missing_for[1:] > BRIEF_GAP) | (back_for < self._warm_up[:, None])
        settling = self._settling[np.arange(len(self._settling)), np.minimum(age, self._settling.shape[1] - 1)]
        seeing = running & (age >= self._warm_up)
        presence = seeing / (1 + settling[..., 1])

        readings = readings.swapaxes(0, 1)
        continued = ~(returns | starts[..., None]).swapaxes(0, 1)
        jumps = np.diff(readings, axis=1, prepend=self.filters.recent[:, -1:]) * continued
        jumps = np.concatenate([self.state["jumps"], jumps], axis=1)
        self.state["jumps"][:] = jumps[:, len(running) :]
        outputs, bursts = self.filters.run(readings, starts.T, returns.swapaxes(0, 1))
        disturbed = seeing & (absent.any(axis=2) | bursts.any(axis=2).T)
        calm = seeing & (self._count("calm_for", ~disturbed & (age >= self._warm_up))[1:] >= 2 * c.WINDOW)
        shares = (seeing & ~disturbed) / np.sqrt(1 + settling[..., 0])
        fresh = outputs[:, :, 0, : self._outputs] * shares.T[..., None]
        innovations = np.concatenate([self.state["innovations"], fresh], axis=1)
        self.state["innovations"][:] = innovations[:, len(running) :]
        changed = (np.abs(np.diff(innovations[:, -len(running) - 1 :], axis=1)) > _LARGE_CHANGE).any(axis=2)
        changed |= (np.abs(jumps[:, c.WINDOW - 1 :]) > self.filters.jump_limit[:, None]).any(axis=2)
        stirred = self._count("still_for", np.asarray(~changed).T)[1:] < _FOLLOWED_FOR
        patchy = self._count("whole_for", np.asarray(~(missing & ~absent).any(axis=2)))[1:] < c.WINDOW
        missing = (missing | absent).swapaxes(0, 1)
        features = outputs[..., self._outputs :]
        return Signals(
            readings,
            features,
            innovations,
            missing,
            jumps[:, c.WINDOW - 1 :] == 0,
            running.T,
            presence.T,
            calm.T,
            patchy.T,
            stirred.T,
            bursts,
            jumps,
        )

    def _count(self, name: str, mask: Mask) -> Counts:
        """(1 + samples, ...): how many in a row are set, before this block and then at each of its samples."""
        counts = np.concatenate([self.state[name][None], run_lengths(mask, self.state[name])])
        self.state[name][:] = np.minimum(counts[-1], _LONG_AGO)
        return counts
