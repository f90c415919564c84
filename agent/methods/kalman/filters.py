"""Runs the constant-gain filters of many sections, whose sizes may differ, as one sparse system."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Counts, Mask
from agent.diagnosis.recurrences import Recent, any_tag
from agent.diagnosis.screening import TagStatistics
from agent.diagnosis.theory.residual_filter import Filter
from agent.methods.kalman.design import Bank
from agent.methods.kalman.sparse import Entries, LargeMatrix

BURST = 8  # samples: the longest run of wild readings that is taken back out of the filters
_STRIDE = 16  # samples in one step of a lifted filter
_MOST_LIFTED = 2_000_000  # numbers in all sections' lifted filters: with more, the sparse system is as fast


class FilterOutputs(NamedTuple):
    """Arrays are (samples, sections, ...)."""

    outputs: Array  # (..., filters, innovations and features)
    bursts: Counts  # (..., tags): the length of a burst that has just ended, or 0


class _System:
    """One bank's filters: [next state, outputs] = matrix [state, terms]. Declared faults need no terms."""

    def __init__(self, bank: Bank, tags: int, terms: int) -> None:
        self._bank, products = bank, len(bank.products)
        self._own = np.r_[:tags, -1 - products : 0]  # among the bank's terms
        self._terms, self._width = np.r_[: tags + products, terms - 1], terms  # and their places among the group's
        self.states = sum(each.states for each in bank.filters)
        self.outputs = sum(each.residuals for each in bank.filters)
        settled = np.zeros((self.states, terms))
        settled[:, self._terms] = np.vstack([each.unpacked().settled[:, self._own] for each in bank.filters])
        self.settled = Entries.of(settled)

    def matrix(self) -> Entries:
        parts, state, output = [], 0, self.states
        for each in self._bank.filters:
            terms = np.full(each.terms, -1)
            terms[self._own] = self.states + self._terms
            states = np.arange(state, state + each.states)
            rows = np.concatenate([states, output + np.arange(each.residuals)])[each.rows]
            columns = np.concatenate([states, terms])[each.columns]
            parts.append([array[columns >= 0] for array in (rows, columns, each.values)])
            state, output = state + each.states, output + each.residuals
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return Entries(rows, columns, values, (output, self.states + self._width))

    @cached_property
    def lifted(self) -> Filter:
        halves = np.vsplit(self.matrix().dense(), [self.states])
        return Filter(*(part for half in halves for part in np.hsplit(half, [self.states]))).lifted(_STRIDE)


class Filters:
    """state(t + 1) = psi state(t) + drive terms(t), and outputs(t) = read state(t) + feed terms(t)."""

    def __init__(self, banks: Sequence[Bank], tags: Sequence[TagStatistics]) -> None:
        self._low, self._high, self.jump_limit = (
            np.array([getattr(each, name) for each in tags]) for name in ("low", "high", "jump_limit")
        )
        (sections, width), most = self._low.shape, max(len(each.products) for each in banks)
        pairs = [[*each.products, *[(0, 0)] * (most - len(each.products))] for each in banks]
        self._pairs = np.array(pairs, np.int64).reshape(sections, most, 2).transpose(2, 0, 1).copy()
        self._count, terms = len(banks[0].filters), width + most + 1
        own = {bank: _System(bank, width, terms) for bank in set(banks)}
        self._systems = [own[bank] for bank in banks]
        self._edges: list[int] = np.cumsum([0, *(each.states for each in self._systems)]).tolist()
        self._vector = np.zeros(self._edges[-1] + sections * terms)  # all the states, and then all the terms
        self._matrix = LargeMatrix(self._joined(terms))
        lifted = [(each.states + _STRIDE * each.outputs) * (each.states + _STRIDE * terms) for each in self._systems]
        self._lifts = sum(lifted) <= _MOST_LIFTED
        self.recent = Recent(BURST + 1, sections, width)  # readings, with bursts taken out

    def state_of(self, section: int) -> Array:
        """May be written to."""
        return self._vector[self._edges[section] : self._edges[section + 1]]

    def run(self, readings: Array, starts: Mask, returns: Mask) -> FilterOutputs:
        """`readings` is (samples, sections, tags), with the last value held through gaps.

        At `starts` the plant is taken to be settled. A tag that `returns` is taken to have been there all along.
        """
        samples, sections, _ = readings.shape
        terms, history = self._terms(readings), self.recent.extended(readings)
        returns, bursts = returns | starts[..., None], np.zeros(readings.shape, np.int64)
        disturbed = any_tag(returns)
        if len((jumped := (np.abs(readings - history[BURST:-1]) > self.jump_limit / 2).nonzero())[0]):
            recent = history[jumped[0] + np.arange(BURST + 2)[:, None], *jumped[1:]]
            ended = _wild(recent, self.jump_limit[jumped[1:]]).any(axis=0)
            disturbed[jumped[0][ended], jumped[1][ended]] = True
        stops = set(np.flatnonzero(disturbed.any(axis=1)).tolist())
        outputs = np.empty((samples, sections, self._systems[0].outputs))
        for time, end in pairwise(sorted({0, *stops, samples})):
            if time in stops:
                recent = history[time : time + BURST + 2]
                self._settle(recent, terms[time], starts[time], returns[time])
                self._take_out_bursts(recent, np.flatnonzero(disturbed[time]), bursts[time])
            self._advance(terms[time:end], outputs[time:end])
        if stops:
            self.recent.samples[:] = history[samples:]
        return FilterOutputs(outputs.reshape(samples, sections, self._count, -1), bursts)

    def _joined(self, terms: int) -> Entries:
        """All sections' matrices as one, with the outputs after all the states."""
        own, states = {each: each.matrix() for each in set(self._systems)}, self._edges[-1]
        rows, columns, values = (np.concatenate([own[each][part] for each in self._systems]) for part in range(3))
        section = np.repeat(np.arange(len(self._systems)), [len(own[each].values) for each in self._systems])
        first, size = np.array(self._edges)[section], np.diff(self._edges)[section]
        for places, width in ((rows, self._systems[0].outputs), (columns, terms)):
            places += np.where(places < size, first, states + section * width - size)
        return Entries(
            rows, columns, values, (states + len(self._systems) * self._systems[0].outputs, len(self._vector))
        )

    def _advance(self, terms: Array, outputs: Array) -> None:
        done, states = len(terms) // _STRIDE * _STRIDE * self._lifts, self._edges[-1]
        for section, system in enumerate(self._systems if done else ()):
            lifted, state = system.lifted, self.state_of(section)
            given = terms[:done, section].reshape(done // _STRIDE, -1)
            before = given @ lifted.drive.T  # each row is a push, until its state replaces it
            for push in before:
                after = lifted.psi @ state + push
                push[:], state[:] = state, after
            outputs[:done, section] = (before @ lifted.read.T + given @ lifted.feed.T).reshape(done, -1)
        for given, output in zip(terms[done:], outputs[done:], strict=True):
            self._vector[states:] = given.ravel()
            product = self._matrix @ self._vector
            self._vector[:states], output[:] = product[:states], product[states:].reshape(output.shape)

    def _terms(self, readings: Array, rows: slice | Counts = np.s_[:]) -> Array:
        """(samples, sections, terms): the tags, their products, and 1.

        Beyond its data a product goes on as its tangent, since a parabola would go wrong.
        """
        samples, sections, tags = readings.shape
        inside = np.minimum(np.maximum(readings, self._low[rows]), self._high[rows])
        places = self._pairs[:, rows] + tags * np.arange(sections)[:, None]
        (a, b), (a_inside, b_inside) = (
            each.reshape(samples, -1).take(places, axis=1).swapaxes(0, 1) for each in (readings, inside)
        )
        return np.concatenate([readings, a_inside * (b - b_inside) + a * b_inside, np.ones((samples, sections, 1))], 2)

    def _settle(self, recent: Array, terms: Array, starts: Mask, returns: Mask) -> None:
        if len(rows := np.flatnonzero(any_tag(returns))):
            held = self._terms(np.where(returns, recent[-2], recent[-1])[None, rows], rows)[0]
            for row, change in zip(rows.tolist(), terms[rows] - held * ~starts[rows, None], strict=True):
                state = self.state_of(row)
                state[:] = self._systems[row].settled @ change + (0 if starts[row] else state)
            recent[:] = np.where(returns, recent[-1], recent)

    def _take_out_bursts(self, recent: Array, rows: Counts, lengths: Counts) -> None:
        own = recent[:, rows]
        wild = _wild(own, self.jump_limit[rows])
        recent[1:-1, rows], lengths[rows] = np.where(wild, own[-1], own[1:-1]), wild.sum(axis=0)
        changes = self._terms(recent[1:-1, rows], rows) - self._terms(own[1:-1], rows)
        for place in np.flatnonzero(wild.any(axis=(0, 2))).tolist():
            matrix, state = self._systems[rows[place]].matrix(), self.state_of(rows[place])
            change = np.zeros(len(state))
            for terms in changes[:, place]:
                change = (matrix @ np.concatenate([change, terms]))[: len(state)]
            state += change


def _wild(recent: Array, limit: Array) -> Mask:
    """Of all but the first and last samples. A burst leaves by a jump beyond any in training, and ends by another."""
    jumps = np.abs(np.diff(recent, axis=0))
    # A loop brings a reading back too, but by degrees.
    back = np.abs(recent[-1] - recent[:-2]) < np.minimum(jumps[:-1] / 2, 2 * jumps[-1])
    return np.logical_or.accumulate(back & (jumps[:-1] > limit) & (jumps[-1] > limit / 2))
