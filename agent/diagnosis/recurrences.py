"""Counters and filters that run down the first axis of a block of samples, with no loop in Python.

Each goes on from its value `before` the block. A block of one sample, as in live running, takes the short way.
"""

import numpy as np

from agent.diagnosis.interface import Array, Counts, Mask

_LEAST_POWER = 1e-100  # of a fading factor, within one cumulative sum


def run_lengths(mask: Mask, before: Counts | int = 0) -> Counts:
    """How many in a row, up to this one, are set."""
    if len(mask) == 1 or not mask.any():
        return np.asarray((before + 1) * mask)
    index = _index(mask)
    return np.asarray(index - np.maximum.accumulate(np.where(mask, -1 - before, index), axis=0))


def counted(counts: Mask, resets: Mask, before: Counts) -> Counts:
    """How many that `counts` since the last that `resets`."""
    if len(counts) == 1 or resets.all():
        return np.asarray((before + counts) * ~resets)
    total = before + counts.cumsum(axis=0)
    return np.asarray(total - np.maximum.accumulate(total * resets, axis=0))


def held(values: np.ndarray, known: Mask, before: np.ndarray) -> np.ndarray:
    """The last value that was `known`."""
    if len(values) == 1:
        return np.where(known, values, before)
    if known.all():
        return values
    last = np.maximum.accumulate((_index(known) + 1) * known, axis=0)
    return np.take_along_axis(np.concatenate([before[None], values]), last, axis=0)


def fading_sums(added: Array, keep: float, before: Array) -> Array:
    """sum(t) = keep sum(t - 1) + added(t), for terms that are not negative."""
    if len(added) == 1:
        return added + keep * before
    sums, longest = np.empty_like(added), int(np.log(_LEAST_POWER) / np.log(keep))
    for first in range(0, len(added), longest):
        part = slice(first, first + longest)
        powers = keep ** (_index(added[part]) + 1)
        sums[part] = (before + (added[part] / powers).cumsum(axis=0)) * powers
        before = sums[part][-1]
    return sums


def any_tag(mask: Mask) -> Mask:
    """Along the last axis, where NumPy is slow if that is short."""
    return np.asarray(mask.any(axis=-1)) if mask.any() else np.zeros(mask.shape[:-1], bool)


def every_tag(mask: Mask) -> Mask:
    return np.asarray(mask.all(axis=-1)) if mask.any() else np.zeros(mask.shape[:-1], bool)


def _index(block: np.ndarray) -> Counts:
    return np.arange(len(block)).reshape(-1, *[1] * (block.ndim - 1))


class Recent:
    """The last `length` samples of each section. It is indexed by section, as the arrays of a diagnoser's state are."""

    _ROOM = 4  # samples that can be added before the rest must be moved

    def __init__(self, length: int, sections: int, width: int) -> None:
        self._buffer = np.zeros((length + self._ROOM, sections, width))
        self._length = self._end = length

    @property
    def samples(self) -> Array:
        """(length, sections, width), oldest first. It may be written to."""
        return self._buffer[self._end - self._length : self._end]

    def extended(self, block: Array) -> Array:
        """Adds the block, and gives it after the samples that were kept. That is good until the next call."""
        if len(block) > self._ROOM:
            whole = np.concatenate([self.samples, block])
            self.samples[:] = whole[len(block) :]
            return whole
        if self._end + len(block) > len(self._buffer):
            self._buffer[: self._length], self._end = self.samples, self._length
        self._end += len(block)
        whole = self._buffer[self._end - len(block) - self._length : self._end]
        whole[self._length :] = block
        return whole

    def __getitem__(self, section: int) -> Array:
        return self.samples[:, section]

    def __setitem__(self, section: int, values: Array) -> None:
        self.samples[:, section] = values
