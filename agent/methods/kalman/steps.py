"""The generalised likelihood ratio for a step on each suspect, at each recent onset (Willsky and Jones).

With v the whitened innovations since an onset, and h the suspect's step response,

    size = h'v / h'h        LLR = (h'v)^2 / (2 h'h noise)

The samples before the earliest onset give the innovations' present mean, and a least value for `noise`. What the
step leaves unexplained gives another, so a plant that has turned rough accuses no instrument.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from agent.diagnosis.interface import Array, Counts, Mask, Roles
from agent.diagnosis.screening import TagStatistics
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import NINE_IN_TEN

_NEVER_FOUND = 30.0  # deviations
_BELIED = 5.0  # the LLR from an input's own reading, which has not jumped, that rules a step on it out
_MOVE_TAILS = 8.0  # degrees of freedom
_NINE_IN_TEN_EITHER_WAY = 1.645  # standard deviations


class Steps(NamedTuple):
    """Each suspect's likeliest step. Arrays are (count, suspects)."""

    age: Counts  # samples since its onset
    size: Array
    error: Array
    llr: Array  # 0 where the step explains too little of the change
    own: Array  # the part of `llr` that is from an input's own reading

    def row(self, index: int | Counts) -> "Steps":
        return Steps._make([each[index] for each in self])


class StepTest:
    """Sections that have the same responses share them. Its arrays are in Fortran order, as the ladder's tests are."""

    def __init__(self, responses: Sequence[Array], usual_jumps: Array, controlled: Mask) -> None:
        """Each of `responses` is (ages, outputs, suspects), and the others are (sections, inputs)."""
        distinct = {id(each): each for each in responses}
        places = {key: place for place, key in enumerate(distinct)}
        self.responses, self._places = (
            np.array([*distinct.values()]),
            np.array([places[id(each)] for each in responses]),
        )
        self._lengths = np.stack(_lengths(self.responses), axis=3)
        self._jump_variances = (usual_jumps / _NINE_IN_TEN_EITHER_WAY) ** 2 + 1e-6
        self._controlled = controlled

    @classmethod
    def of(cls, responses: Sequence[Array], tags: Sequence[TagStatistics], roles: Sequence[Roles]) -> "StepTest":
        usual = np.array([each.usual_jump[len(roles[0].outputs) :] for each in tags])
        controlled = np.array([[name in each.controlled for name in each.inputs] for each in roles], bool)
        return cls(responses, usual, controlled)

    def run(self, rows: Counts, innovations: Array, jumps: Array) -> Steps:
        """`innovations` is (count, 2 ages, outputs) and `jumps` (count, ages, tags), oldest first."""
        count, (_, ages, outputs, suspects), places = len(rows), self.responses.shape, self._places[rows]
        centred = np.asfortranarray(innovations)
        centred = centred - centred[:, :ages].mean(axis=1, keepdims=True)
        squares = (centred**2).sum(axis=2, keepdims=True)
        usual = np.maximum(squares[:, :ages].mean(axis=1, keepdims=True) / outputs, 1)
        padded = np.zeros((count, 2 * ages - 1, outputs))
        padded[:, :ages] = centred[:, ages:]
        since = sliding_window_view(padded.reshape(count, -1), ages * outputs, axis=1)[:, ::-outputs].copy()  # by age
        match = np.asfortranarray(since @ self.responses[places].reshape(count, -1, suspects))
        length, variance = np.moveaxis(np.asfortranarray(self._lengths[places]), 3, 0)
        energy = np.asfortranarray(squares[:, : ages - 1 : -1].cumsum(axis=1))
        size, values = match / length, outputs * np.arange(1, ages + 1)[:, None]
        explained = match * size
        left = energy - explained
        variance *= np.maximum(usual, left / values)
        llr = match**2 / variance / 2 * (left < energy / 4 + usual * values)
        error, own = np.sqrt(variance) / length, np.zeros_like(llr)
        inputs, jump = np.s_[..., outputs : jumps.shape[2]], np.asfortranarray(jumps[:, ::-1, outputs:])
        size[inputs], error[inputs], own[inputs] = self._jumped(rows, jump, size[inputs], error[inputs])
        llr *= own > -_BELIED
        own *= llr > 0
        age = (explained / (2 * usual) + own).argmax(axis=1)
        at = np.arange(count)[:, None] + count * (age + ages * np.arange(suspects))
        size, error, llr, own = (each.ravel("F").take(at) for each in (size, error, llr, own))
        return Steps(age, size, error, np.maximum(llr + own, 0), own)

    def _jumped(self, rows: Counts, jump: Array, size: Array, error: Array) -> tuple[Array, Array, Array]:
        """An input has no innovation, but if its error stepped then so did its reading, unless a loop holds that.

        Real moves are taken to follow Student's t. Gives the size and its error from both, and the LLR that is added.
        """
        usual = np.asfortranarray(self._jump_variances[rows])[:, None]
        doubt = usual + error**2 + (c.SIGNATURE_ERROR * jump) ** 2
        as_move, as_error = np.log1p(jump**2 / usual / _MOVE_TAILS), np.log1p((jump - size) ** 2 / doubt / _MOVE_TAILS)
        llr = (_MOVE_TAILS * (as_move - as_error) - np.log(doubt / usual)) / 2
        # A real move that is far beyond the model leaves innovations too, but not those of an error of its size.
        llr = np.where(np.abs(jump - size) < np.abs(jump) + error, llr, np.minimum(llr, 0))
        llr = np.where(np.asfortranarray(self._controlled[rows])[:, None], np.maximum(llr, 0), llr)
        share = (llr > 0) * error**2 / (usual + error**2)
        return size + share * (jump - size), error * np.sqrt(1 - share), llr


def detectable_steps(responses: Array, limits: Array) -> Array:
    """(suspects,): the smallest step that is found nine times in ten by itself, at the usual noise."""
    length, variance = _lengths(responses)
    needed = c.UNMISTAKABLE * c.NO_TOLERANCE * limits[:, None] + 2 * NINE_IN_TEN
    return np.asarray(np.maximum(needed * np.sqrt(variance) / length, 2 * c.LEAST_STEP)[c.WINDOW // 2])


def smallest_detectable(*sizes: Array) -> Array:
    least = np.min(sizes, axis=0)
    return np.where(least < _NEVER_FOUND, least, np.inf)


def roughness(innovations: Array) -> Array:
    """(count,): the largest variance of any innovation, in the later half of the window."""
    return np.asarray(np.asfortranarray(innovations[:, innovations.shape[1] // 2 :]).var(axis=1).max(axis=1))


def _lengths(responses: Array) -> tuple[Array, Array]:
    """By age: h'h, and the variance of h'v at unit noise, to which the mean that was taken off adds."""
    length = (responses**2).sum(axis=-2).cumsum(axis=-2) + 1e-9
    return length, length + (responses.cumsum(axis=-3) ** 2).sum(axis=-2) / c.WINDOW
