"""One section's part of the monitor, and the ways in which a decision rewrites what it remembers."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from agent.compiled import kernel
from agent.diagnosis.interface import Array
from agent.diagnosis.screening import WINDOW
from agent.methods.kalman.constants import MISFIT_FREEDOM
from agent.methods.kalman.design import FILTER_OF_VIEW, LOW_64, VIEWS, DesignArrays, KalmanDesign, filter_of
from agent.methods.kalman.filter_array import fill_terms
from agent.methods.kalman.monitor import Monitor, Recent
from agent.methods.kalman.signatures import step_responses, term_slopes
from agent.methods.kalman.statistics import Evidence, Whitened, of_view, strongest_ratio, weigh_view

AGES = np.arange(WINDOW)
_ORDERS: list[np.ndarray] = list((AGES[:, None] + AGES) % WINDOW)  # of a ring, newest first
FAST_VIEWS = np.arange(VIEWS) < LOW_64


Errors = Array
"""(2, suspects): an offset and a gain error on each."""


class _Settling(NamedTuple):
    settled: Array  # (terms, states)
    pairs: np.ndarray
    low: Array
    high: Array


class SectionMemory:
    """Its arrays are views of the monitor's, and may be written to."""

    def __init__(self, monitor: Monitor, row: int, design: KalmanDesign) -> None:
        self.monitor, self.row, self.design, self.outputs = monitor, row, design, monitor.outputs
        self.all_sums = monitor.state.sums[row]
        self.sums = self.all_sums[..., : self.outputs]  # (views, regimes, outputs)
        self.weights = self.all_sums[..., self.outputs]  # (views, regimes)
        self.excess = self.all_sums[..., self.outputs + 1 :]  # (views, regimes, suspects): distance out of range

    @cached_property
    def rings(self) -> Recent:
        return Recent._make(ring[self.row] for ring in self.monitor.recent)

    @property
    def newest(self) -> int:
        """The latest sample's place in the rings."""
        return int(self.monitor.newest[self.row])

    def recent(self) -> Recent:
        """Newest first."""
        order = _ORDERS[self.newest]
        return Recent._make(ring[order] for ring in self.rings)

    def evidence(self, tables: Whitened, sums: Array | None = None) -> tuple[Evidence, Array]:
        """By view, for the present sums or for others in their place; and the strongest test over its limit."""
        energy, ratios = np.empty((2, VIEWS))
        match, information = np.empty((2, VIEWS, tables.lengths.shape[2]))
        sums = self.all_sums if sums is None else np.ascontiguousarray(sums)
        views = self.design.arrays
        _weigh_views(sums, self.all_sums, views.usual_weight, views.limits, tables, energy, match, information, ratios)
        return Evidence(energy, match, information, MISFIT_FREEDOM * self.outputs), ratios

    def ratios(self, tables: Whitened, sums: Array | None = None) -> Array:
        return self.evidence(tables, sums)[1]

    def start(self, readings: Array) -> None:
        """Takes the plant to be settled at these raw readings. The slow views keep their evidence."""
        monitor, row = self.monitor, self.row
        readings = readings * (1 - monitor.gain[row]) - monitor.offset[row]
        monitor.filter_states[monitor.filters.span(row)] = monitor.filters.settled(row, readings)
        monitor.state.smoothed[row] = readings[self.outputs :]
        monitor.state.movement[row] = 0
        monitor.recent.readings[row] = readings
        monitor.recent.weights[row] = 0
        self.sums[FAST_VIEWS] = 0

    def lasting_effect(self, errors: Errors) -> Array:
        """What errors on the suspects, had they always been there, would add to the sums."""
        effect, arrays = np.zeros(self.sums.shape), self.design.arrays
        _add_lasting(effect, self.all_sums, arrays.steady, arrays.levels, errors)
        return effect

    def remove_lasting(self, errors: Errors, views: int = VIEWS) -> None:
        """Takes errors out of the filters, the recent samples and so many views, as if they had always been there."""
        monitor, row, arrays = self.monitor, self.row, self.design.arrays
        _add_lasting(self.all_sums[:views], self.all_sums, arrays.steady, arrays.levels, -errors)
        states, smoothed = monitor.filter_states[monitor.filters.span(row)], monitor.state.smoothed[row]
        scratch = np.empty((2, len(self._settling.settled)))
        _remove_from_past(errors, arrays, self.rings, self.newest, smoothed, states, self._settling, scratch)

    @cached_property
    def _settling(self) -> _Settling:
        bank, sparse = self.design.bank, self.monitor.filters.sparse
        settled = np.ascontiguousarray(np.vstack([each.settled for each in bank.filters]).T)
        return _Settling(
            settled, sparse.pairs[self.row, : len(bank.products)], sparse.low[self.row], sparse.high[self.row]
        )

    def recent_effect(self, suspect: int, errors: Array) -> tuple[Array, Array]:
        """What errors on one suspect, (WINDOW,) and newest first, added to the recent residuals and to the sums."""
        recent, rates = self.recent(), 1 / self.design.views.scales
        steps = np.r_[errors - np.r_[errors[1:], 0], np.zeros(WINDOW)]
        responses = step_responses(self.design)[recent.regime, ..., suspect]
        residuals = np.einsum("ta,tafi->tfi", steps[AGES[:, None] + AGES], responses)
        shares = rates * (1 - rates) ** AGES[:, None] * recent.weights[:, FILTER_OF_VIEW]
        sums = np.zeros_like(self.sums)
        np.add.at(sums.swapaxes(0, 1), recent.regime, shares[..., None] * residuals[:, FILTER_OF_VIEW])
        return residuals, sums

    def remove_recent(self, suspect: int, errors: Array) -> None:
        """Takes such errors out, as if the suspect had never carried them."""
        monitor, row, design = self.monitor, self.row, self.design
        residuals, sums = self.recent_effect(suspect, errors)
        self.sums[:] -= sums
        monitor.recent.residuals[row, _ORDERS[self.newest]] -= residuals
        monitor.recent.readings[row, _ORDERS[self.newest], suspect] -= errors
        slopes = term_slopes(design.bank.products, monitor.recent.readings[row, monitor.newest[row]])[:, suspect]
        pushes = np.trim_zeros(errors[::-1], "f")[:, None] * slopes
        states = [each.state_after(pushes) for each in design.bank.filters]
        monitor.filter_states[monitor.filters.span(row)] -= np.concatenate(states)
        if (at := suspect - self.outputs) >= 0:
            monitor.state.smoothed[row, at] = monitor.recent.readings[row, monitor.newest[row], suspect]
            self.excess[FAST_VIEWS, :, suspect] = 0

    def forget(self, direction: Array, tables: Whitened) -> None:
        """Drops all that errors along `direction`, (suspects,), could have put in each regime's sums."""
        effects = (self.design.bank.signatures @ direction).swapaxes(0, 1)[FILTER_OF_VIEW]
        along, held = ((tables.whitening @ each[..., None])[..., 0] for each in (effects, self.sums))
        sizes = (along * held).sum(axis=-1) / ((along**2).sum(axis=-1) + 1e-6)
        self.sums[:] -= sizes[..., None] * effects


@kernel
def _weigh_views(
    sums: Array,
    all_sums: Array,
    usual: Array,
    limits: Array,
    tables: Whitened,
    energy: Array,
    match: Array,
    information: Array,
    ratios: Array,
) -> None:
    outputs = tables.whitening.shape[2]
    for view in range(VIEWS):
        weights, own = all_sums[view, :, outputs], of_view(tables, view)
        energy[view] = weigh_view(sums[view], weights, usual[view], own, match[view], information[view])
        ratios[view] = strongest_ratio(energy[view], match[view], information[view], limits[view], outputs)


@kernel
def _add_lasting(target: Array, all_sums: Array, steady: Array, levels: Array, errors: Errors) -> None:
    regimes, _, outputs, suspects = steady.shape
    for tag in range(suspects):
        for regime in range(regimes if errors[0, tag] or errors[1, tag] else 0):
            error = errors[0, tag] + errors[1, tag] * levels[regime, tag]
            for view in range(len(target)):
                for output in range(outputs):
                    effect = steady[regime, filter_of(view), output, tag] * error
                    target[view, regime, output] += all_sums[view, regime, outputs] * effect


@kernel
def _remove_from_past(
    errors: Errors,
    design: DesignArrays,
    rings: Recent,
    newest: int,
    smoothed: Array,
    states: Array,
    settling: _Settling,
    scratch: Array,
) -> None:
    outputs, suspects = design.steady.shape[2:]
    before, after = scratch[0], scratch[1]
    fill_terms(before, rings.readings[newest], settling.pairs, settling.low, settling.high)
    for tag in range(suspects):
        for time in range(WINDOW if errors[0, tag] or errors[1, tag] else 0):
            error = errors[0, tag] + errors[1, tag] * (rings.readings[time, tag] + design.zero[tag]) / design.rms[tag]
            rings.readings[time, tag] -= error
            regime = rings.regime[time]
            for source in range(2):
                for output in range(outputs):
                    rings.residuals[time, source, output] -= design.steady[regime, source, output, tag] * error
            if time == newest and tag >= outputs:
                smoothed[tag - outputs] -= error
    fill_terms(after, rings.readings[newest], settling.pairs, settling.low, settling.high)
    for term in range(len(before)):
        for state in range(len(states) if before[term] != after[term] else 0):
            states[state] -= settling.settled[term, state] * (before[term] - after[term])
