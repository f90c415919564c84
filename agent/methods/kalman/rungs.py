"""The ladder's fading means of the samples' evidence: mean(t) = mean(t - 1) + (added(t) - mean(t - 1)) / scale.

A rung's sums are one array, (hypotheses + 2, hypotheses + 1): the rows of [J, g], each tag's squared distance beyond
the known range, and the tallies. A sample only notes its evidence, which is folded in when the sums are next needed.
"""

from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Counts, Mask
from agent.diagnosis.recurrences import Recent
from agent.methods.kalman import constants as c
from agent.methods.kalman.packed import Packed
from agent.methods.kalman.regimes import Evidence

SYSTEM, BEYOND = np.s_[..., :-2, :], np.s_[..., -2, :]
WEIGHT, PRESENCE, MISFIT = (np.s_[..., -1, tally] for tally in range(3))
_LATEST = np.arange(c.LOOK_EVERY)  # places in the notes, up to a sample
_IN_CACHE = 60_000  # numbers that are worked on at once


def noted(evidence: Evidence, errors: Array, levels: Array, beyond: Array, presence: Array) -> Array:
    """(sections, samples, ...): what each sample adds to the sums. `errors` were taken off it, and are put back.

    A unit gain error on a tag is an offset of its `levels`. `presence` is 0 for a sample that is not to count.
    """
    weight = evidence.weight * presence
    checked = evidence.checked * np.sqrt(weight)[..., None, None]
    if errors.any():
        checked[..., -1] += np.einsum("...ij,...j->...i", checked[..., :-1], errors)
    tallies = (each[..., None] for each in (weight, presence, evidence.misfit * presence))
    return np.concatenate([checked.reshape(*presence.shape, -1), levels, beyond**2 * weight[..., None], *tallies], 2)


class Folds(NamedTuple):
    """The sums at some samples, in order of section and then of time."""

    rows: Counts
    times: Counts
    sums: Array  # (folds, rungs, ...), packed
    notes: Array  # (samples, sections, ...), after those that were kept from before


class Rungs:
    """`sums` is (sections, rungs, ...). Before a row of it is read or written, `settle` that."""

    def __init__(self, scales: Array, outputs: int, suspects: int, tags: int) -> None:
        self.sums = Packed((*scales.shape, suspects + tags + 2, suspects + tags + 1), suspects + tags)
        self._keep, self._checked, self._tags = 1 - 1 / scales, (outputs, suspects + 1), tags
        self._notes = Recent(c.LOOK_EVERY - 1, len(scales), outputs * (suspects + 1) + 2 * tags + 3)
        self._pending = np.zeros(len(scales), np.int64)

    def fold(self, notes: Array, wanted: Mask) -> Folds:
        """A sample must be `wanted` at least every LOOK_EVERY. Then say how many of the samples to `keep`."""
        notes, (rows, times) = self._notes.extended(notes.swapaxes(0, 1)), wanted.nonzero()
        sums = np.empty((len(rows), *self.sums.values.shape[1:]))
        if not len(rows):
            return Folds(rows, times, sums, notes)
        first = np.diff(rows, prepend=-1) > 0
        lengths = np.where(first, self._pending[rows] + times + 1, np.diff(times, prepend=0))
        for some, latest in (
            (lengths == 1, _LATEST[-1:]),
            (lengths > 1, _LATEST),
        ):  # a restless plant has many of the first
            if some.any():
                sums[some] = self._added(notes[times[some, None] + latest, rows[some, None]], rows[some], lengths[some])
        left = (self._keep[rows] ** lengths[:, None])[..., None]
        for fold, (row, begins) in enumerate(zip(rows.tolist(), first.tolist(), strict=True)):
            sums[fold] += left[fold] * (self.sums.values[row] if begins else sums[fold - 1])
        return Folds(rows, times, sums, notes)

    def keep(self, folds: Folds, samples: int) -> None:
        self._pending += samples
        if len(kept := np.flatnonzero(folds.times < samples)):
            last = kept[np.diff(folds.rows[kept], append=-1) != 0]
            self._pending[folds.rows[last]] = samples - 1 - folds.times[last]
            self.sums.values[folds.rows[last]] = folds.sums if len(last) == len(folds.sums) else folds.sums[last]
        if len(later := folds.notes[samples:]) >= c.LOOK_EVERY:
            self._notes.samples[:] = later[: c.LOOK_EVERY - 1]

    def settle(self, rows: Counts) -> None:
        if len(rows := rows[self._pending[rows] > 0]):
            lengths, self._pending[rows] = self._pending[rows], 0
            left = self.sums.values[rows] * (self._keep[rows] ** lengths[:, None])[..., None]
            self.sums.values[rows] = left + self._added(self._notes.samples[:, rows].swapaxes(0, 1), rows, lengths)

    def _added(self, notes: Array, rows: Counts, lengths: Counts) -> Array:
        """To each rung, by the last `lengths` of these (count, samples, ...) `notes`."""
        (count, samples, _), shape, tags = notes.shape, self.sums.shape[2:], self._tags
        keep, ages = self._keep[rows, :, None], np.arange(samples)[::-1]
        shares = (1 - keep) * keep**ages * (ages < lengths[:, None, None])
        checked = notes[..., : -2 * tags - 3].reshape(count, samples, *self._checked)
        gains = checked[..., :tags] * notes[:, :, None, -2 * tags - 3 : -tags - 3]
        columns = np.concatenate([checked[..., :-1], gains, checked[..., -1:]], axis=3)
        added = np.empty((count, *self.sums.values.shape[1:]))
        most = max(_IN_CACHE // (samples * shape[0] * shape[1]), 1)
        room = np.zeros((min(most, count), samples, *shape))
        for first in range(0, count, most):
            part, each = slice(first, first + most), room[: count - first]
            np.matmul(columns[part, ..., :-1].mT, columns[part], out=each[SYSTEM])
            each[..., -2, :tags], each[..., -1, :3] = notes[part, :, -tags - 3 : -3], notes[part, :, -3:]
            added[part] = self.sums.packed(
                (shares[part] @ each.reshape(len(each), samples, -1)).reshape(len(each), -1, *shape)
            )
        return added
