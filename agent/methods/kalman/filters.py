"""Runs the constant-gain filters of many sections, whose sizes may differ, as one sparse system."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.screening import Counts, TagStatistics
from agent.methods.kalman.design import Bank, Products
from agent.methods.kalman.sparse import BlockDiagonal, Entries

BURST = 8  # samples: the longest run of wild readings that is taken back out of the filters


class FilterOutputs(NamedTuple):
    """Arrays are (sections, samples, ...)."""

    outputs: Array  # (..., filters, innovations and features)
    bursts: Counts  # (..., tags): the length of a burst that has just ended, or 0


def terms_of(readings: Array, pairs: Counts, low: Array, high: Array) -> Array:
    """(sections, samples, terms): the tags, their products, and 1. `pairs` is (sections, products, 2).

    Beyond its data a product goes on as its tangent, since a parabola would go wrong.
    """
    inside = np.clip(readings, low[:, None], high[:, None])
    a, b, a_inside, b_inside = (
        np.take_along_axis(each, pairs[:, None, :, side], axis=2) for each in (readings, inside) for side in (0, 1)
    )
    return np.concatenate([readings, a_inside * (b - b_inside) + a * b_inside, np.ones_like(readings[..., :1])], axis=2)


def padded_pairs(products: Sequence[Products]) -> Counts:
    most = max(map(len, products))
    return np.array([[*each, *[(0, 0)] * (most - len(each))] for each in products], np.int64).reshape(
        len(products), -1, 2
    )


class Filters:
    """state(t + 1) = psi state(t) + drive terms(t), and outputs(t) = read state(t) + feed terms(t)."""

    def __init__(self, banks: Sequence[Bank], tags: Sequence[TagStatistics]) -> None:
        self._pairs = padded_pairs([each.products for each in banks])
        self._low, self._high, self.jump_limit = (
            np.array([getattr(each, name) for each in tags]) for name in ("low", "high", "jump_limit")
        )
        self._count = len(banks[0].filters)
        own = {bank: _matrices(bank, self._low.shape[1], self._pairs.shape[1]) for bank in set(banks)}
        self._psi, self._drive, self._read, self._feed, self._settled = (
            BlockDiagonal([block for bank in banks for block in own[bank][part]]) for part in range(5)
        )
        self._owner = np.repeat(np.arange(len(banks)), [sum(each.shape[0] for each in own[bank][0]) for bank in banks])
        self._state = np.zeros(len(self._owner))
        self.recent = np.zeros((len(banks), BURST + 1, self._low.shape[1]))  # readings, with bursts taken out

    def state_of(self, section: int) -> Array:
        """May be written to."""
        return self._state[slice(*np.searchsorted(self._owner, [section, section + 1]))]

    def run(self, readings: Array, starts: Mask, returns: Mask) -> FilterOutputs:
        """`readings` is (sections, samples, tags), with the last value held through gaps.

        At `starts` the plant is taken to be settled. A tag that `returns` is taken to have been there all along.
        """
        sections, samples, _ = readings.shape
        terms = self._terms(readings)
        history = np.concatenate([self.recent, readings], axis=1)
        jumped = np.abs(np.diff(history[:, BURST:], axis=1)) > self.jump_limit[:, None] / 2
        returns = returns | starts[..., None]
        stirred = set(np.flatnonzero((jumped | returns).any(axis=(0, 2))).tolist())
        bursts = np.zeros(readings.shape, np.int64)
        states = np.ascontiguousarray((self._drive @ terms).T)  # each row is a push, until its state replaces it
        state = self._state
        for time, push in enumerate(states):
            if time in stirred:
                recent = history[:, time : time + BURST + 2]
                if returns[:, time].any():
                    held = self._terms(np.where(returns[:, time, None], recent[:, -2:-1], recent[:, -1:]))[:, 0]
                    kept = np.where(starts[self._owner, time], 0, state - self._settled @ held)
                    state = kept + self._settled @ terms[:, time]
                    recent[:] = np.where(returns[:, time, None], recent[:, -1:], recent)
                state = state + self._take_out_bursts(recent, bursts[:, time])
            push[:], state = state, self._psi @ state + push
        self._state[:], self.recent[:] = state, history[:, -BURST - 1 :]
        outputs = self._read @ states.T + self._feed @ terms
        return FilterOutputs(np.moveaxis(outputs.reshape(sections, self._count, -1, samples), 3, 1), bursts)

    def _terms(self, readings: Array) -> Array:
        """(all sections' terms, samples)."""
        terms = terms_of(readings, self._pairs, self._low, self._high)
        return terms.swapaxes(1, 2).reshape(-1, readings.shape[1])

    def _take_out_bursts(self, recent: Array, lengths: Counts) -> Array:
        """A burst leaves by a jump beyond any in training, and comes back by another. Gives the change of state."""
        jumps = np.diff(recent, axis=1)
        # A loop brings a reading back too, but by degrees.
        room = np.minimum(np.abs(jumps[:, :-1]) / 2, 2 * np.abs(jumps[:, -1:]))
        back = np.abs(recent[:, -1:] - recent[:, :-2]) < room
        began = back & (np.abs(jumps[:, :-1]) > self.jump_limit[:, None])
        wild = np.logical_or.accumulate(began & (np.abs(jumps[:, -1:]) > self.jump_limit[:, None] / 2), axis=1)
        change = np.zeros(len(self._state))
        if wild.any():
            lengths[:] = wild.sum(axis=1)
            as_read = self._terms(recent[:, 1:-1])
            recent[:, 1:-1] = np.where(wild, recent[:, -1:], recent[:, 1:-1])
            for push in (self._drive @ (self._terms(recent[:, 1:-1]) - as_read)).T:
                change = self._psi @ change + push
        return change


def _matrices(bank: Bank, tags: int, products: int) -> tuple[list[Entries], ...]:
    """The blocks of psi, drive, read, feed and the settled state. Declared faults read zero, so they need no terms."""
    filters, own = [each.unpacked() for each in bank.filters], len(bank.products)

    def on_terms(name: str) -> list[Entries]:
        matrix = np.vstack([getattr(each, name) for each in filters])
        padding = np.zeros((len(matrix), products - own))
        return [Entries.of(np.hstack([matrix[:, :tags], matrix[:, -1 - own : -1], padding, matrix[:, -1:]]))]

    psi, read = ([Entries.of(getattr(each, name)) for each in filters] for name in ("psi", "read"))
    return psi, on_terms("drive"), read, on_terms("feed"), on_terms("settled")
