"""From a block of samples to what the tests use: screening, starts and gaps, and the filters.

Nothing here depends on a verdict, so a whole block is worked out at once.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Counts, Mask
from agent.diagnosis.recurrences import Recent, any_tag, every_tag, run_lengths
from agent.diagnosis.screening import BRIEF_GAP, TagStatistics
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
    stirred: Mask  # an innovation or a reading has just changed much, or a burst has ended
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
        self._settling = np.zeros((count, longest + 1, 2))
        for own, bank in zip(self._settling, banks, strict=True):
            own[: len(bank.settling)] = bank.settling
        self._warm_up = np.array([each.warm_up for each in banks])
        by_tag = count, len(tags[0].scale)
        self._innovations = Recent(2 * c.WINDOW - 1, count, self._outputs)
        self._jumps = Recent(c.WINDOW - 1, *by_tag)
        self._counts = {
            "stopped_for": np.full(count, _LONG_AGO),
            "age": np.zeros(count, np.int64),
            "calm_for": np.full(count, _LONG_AGO),
            "whole_for": np.full(count, _LONG_AGO),
            "still_for": np.full(count, _LONG_AGO),
            "missing_for": np.zeros(by_tag, np.int64),
            "back_for": np.full(by_tag, _LONG_AGO),
        }
        recent = {"innovations": self._innovations, "jumps": self._jumps, "readings": self.filters.recent}
        self.state: dict[str, Counts | Recent] = {**self._counts, **recent}

    def restart(self, section: int) -> None:
        self._counts["stopped_for"][section] = _LONG_AGO

    def run(self, readings: Array, missing: Mask, suspended: Mask) -> Signals:
        """The arguments have a first axis of samples, as from `Screen`."""
        running = ~(suspended | every_tag(missing[..., : self._outputs]))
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

        jumps = readings - np.concatenate([self.filters.recent.samples[-1:], readings[:-1]])
        jumps[returns], jumps[starts] = 0, 0
        outputs, bursts = self.filters.run(readings, starts, returns)
        burst = any_tag(bursts > 0)
        disturbed = seeing & (any_tag(absent) | burst)
        calm = seeing & (self._count("calm_for", ~disturbed & (age >= self._warm_up))[1:] >= 2 * c.WINDOW)
        shares = (seeing & ~disturbed) / np.sqrt(1 + settling[..., 0])
        innovations = self._innovations.extended(outputs[:, :, 0, : self._outputs] * shares[..., None])
        changed = any_tag(np.abs(innovations[-len(age) :] - innovations[-len(age) - 1 : -1]) > _LARGE_CHANGE)
        changed |= any_tag(np.abs(jumps) > self.filters.jump_limit)
        stirred = (self._count("still_for", ~changed)[1:] < _FOLLOWED_FOR) | burst
        patchy = self._count("whole_for", ~any_tag(missing & ~absent))[1:] < c.WINDOW
        by_sample = (
            *(readings, outputs[..., self._outputs :], innovations, missing | absent, jumps == 0),
            *(running, presence, calm, patchy, stirred, bursts, self._jumps.extended(jumps)),
        )
        return Signals._make([each.swapaxes(0, 1) for each in by_sample])

    def _count(self, name: str, mask: Mask) -> Counts:
        """(1 + samples, ...): how many in a row are set, before this block and then at each of its samples."""
        before = self._counts[name]
        counts = np.concatenate([before[None], run_lengths(mask, before)])
        np.minimum(counts[-1], _LONG_AGO, out=before)
        return counts
