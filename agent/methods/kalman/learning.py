"""The model learns on, a horizon at a time, from running that stayed free of alarms afterwards.

Each such horizon adds its samples to the regimes, its offsets to the spread of the slow model error and its readings
to the known range, and moves the baseline towards it. What that has shifted in all is kept, so that the first model
remains an anchor.
"""

from collections.abc import Sequence

import numpy as np

from agent.diagnosis.interface import Array, Counts, Mask
from agent.diagnosis.recurrences import Recent, any_tag
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.ladder import least_offsets
from agent.methods.kalman.packed import Packed
from agent.methods.kalman.regimes import Evidence, Mixture, sums_of
from agent.methods.kalman.rungs import PRESENCE

_BRIEF = 0.05  # of a horizon: so short an alarm only leaves its own samples out
_WILD = 10.0  # times the usual distance: a sample that is farther counts as if it were there


class Learner:
    """Each of `parts` has a row per section. `settle` one before use, and `renew` it after a write."""

    def __init__(self, designs: Sequence[KalmanDesign]) -> None:
        self._designs, self._outputs, self._tags = designs, len(designs[0].roles.outputs), len(designs[0].roles.tags)
        self._signatures = np.array([each.regimes.signatures for each in designs])
        self._floor = np.array([each.regimes.floor for each in designs])
        self._horizon = np.array([each.ladder.scales[-1] for each in designs])
        self.state = self._fresh(designs)
        count, regimes, features, suspects = self._signatures.shape
        self._offsets, self._effects = (
            np.zeros((count, suspects)),
            np.zeros((count, regimes, features)),
        )  # seldom change
        self._sums = Packed((count, regimes, features + 1, features + 1), features + 1)
        self._waiting_sums = Packed((count, c.QUARANTINE + 1, *self._sums.shape[1:]), features + 1)
        self._sums[:] = sums = _first_sums(designs)
        self.parts: dict[str, Array | Packed] = {**self.state, "sums": self._sums, "waiting_sums": self._waiting_sums}
        self._first_error, self._first_range = self.state["model_error"].copy(), self.state["range"].copy()
        self.mixture = Mixture.of(sums, self._signatures, self._floor)
        checked = np.s_[:, :, -self._outputs :]
        first = self.mixture.mean, self.mixture.whitening[checked], self.mixture.signatures[checked][..., : self._tags]
        self._first = [each.copy() for each in first]
        self.shift = np.zeros((len(designs), self._tags))  # the learned model less the first, as offsets
        self._notes = Recent(c.LOOK_EVERY - 1, len(designs), self._floor.shape[1] + 2)  # features, weight and regime
        self._pending = np.zeros(len(designs), np.int64)

    def model_errors(self, rows: Counts) -> Array:
        """As learned, and as first measured: a creep that is learned widens the one, and must not hide behind that."""
        return np.stack([self.state["model_error"][rows], self._first_error[rows]], axis=1)

    def extended(self, row: int) -> Mask:
        """The tags whose known range has grown well beyond that of training."""
        return np.asarray((np.abs(self.state["range"][row] - self._first_range[row]) > 1).any(axis=0))

    def corrected(self, features: Array, offsets: Array, gain_errors: Array | None) -> Array:
        """(sections, samples, regimes, features), less these errors on the suspects, and on the tags at each sample."""
        if len(rows := np.flatnonzero(any_tag(offsets != self._offsets))):
            self._offsets[rows], self._effects[rows] = (
                offsets[rows],
                (self._signatures[rows] @ offsets[rows, None, :, None])[..., 0],
            )
        corrected = features.swapaxes(1, 2) - self._effects[:, :, None]
        if gain_errors is not None:
            rows = np.flatnonzero(gain_errors.any(axis=(1, 2)))
            corrected[rows] -= gain_errors[rows, None] @ self._signatures[rows, ..., : self._tags].mT
        return np.asarray(corrected.swapaxes(1, 2))

    def collect(
        self,
        features: Array,
        readings: Array,
        evidence: Evidence,
        sound: Mask,
        alarmed: Mask,
        due: Counts,
    ) -> None:
        """Arrays are (sections, samples, ...). The `features` are `corrected`. Only `sound` samples count.

        They are noted, and added up for the rows that are `due`. Each must be, every LOOK_EVERY samples.
        """
        chosen = np.arange(len(sound))[:, None], np.arange(sound.shape[1]), evidence.regime
        own = features[chosen]
        weights = sound / np.maximum(evidence.distance / (_WILD * own.shape[-1]), 1)
        notes: Array = np.concatenate([own, weights[..., None], evidence.regime[..., None]], axis=2)
        self._pending += sound.shape[1]
        self._add(self._notes.extended(notes.swapaxes(0, 1)), due)
        # Readings are standardised, so zero is inside every range.
        seen, (least, most) = readings * sound[..., None], self.state["waiting_range"][:, -1].swapaxes(0, 1)
        np.minimum(least, seen.min(axis=1), out=least)
        np.maximum(most, seen.max(axis=1), out=most)
        self.state["alarmed"] += alarmed.sum(axis=1)

    def settle(self, rows: Counts) -> None:
        """Adds the samples that have only been noted."""
        self._add(self._notes.samples, rows)

    def end_horizon(self, rows: Counts, longest: Array) -> None:
        """`longest` is the sums of that rung."""
        parts = self.state | {"sums": self._sums.values, "waiting_sums": self._waiting_sums.values}
        state = {name: each[rows] for name, each in parts.items()}
        queues = ranges, levels, weights, sums = [each for name, each in state.items() if name.startswith("waiting")]
        offsets = least_offsets(longest, self._tags)
        levels[:, -1, 0], levels[:, -1, 1] = offsets, offsets + state["baseline"]
        weights[:, -1] = longest[PRESENCE] > _BRIEF
        for each in queues:
            each[state["alarmed"] > _BRIEF * self._horizon[rows]] = 0
        state["alarmed"][:] = 0

        (offsets, level), weight = levels[:, 0].swapaxes(0, 1), weights[:, 0]
        state["sums"] += sums[:, 0]
        surplus = state["sums"][..., -1:] / (c.MODEL_MEMORY * self._horizon[rows, None, None])  # the last is the count
        state["sums"] /= np.maximum(surplus, 1)
        state["horizons"] = np.minimum(state["horizons"] + weight, np.maximum(c.MODEL_MEMORY, state["horizons"]))
        share = (weight / state["horizons"])[:, None, None]
        state["model_error"] += share * (offsets[:, None] * offsets[..., None] - state["model_error"])
        state["baseline"] += weight[:, None] * (level - state["baseline"]) / c.BASELINE_MEMORY
        state["range"] = _span(np.concatenate([state["range"], ranges[:, 0]], axis=1))
        for each in queues:
            each[:, :-1], each[:, -1] = each[:, 1:].copy(), 0
        for name, each in state.items():
            parts[name][rows] = each
        self.renew(rows)

    def give_up(self, row: int, offsets: Array) -> None:
        """They are taken off the readings from now on, and so leave the baseline."""
        self.state["baseline"][row] -= offsets
        self.state["waiting_offsets"][row, :, 1] -= offsets
        self.renew(np.array([row]))

    def forget(self, rows: Counts) -> None:
        designs = [self._designs[row] for row in rows]
        self._sums[rows], self._waiting_sums.values[rows], self._pending[rows] = _first_sums(designs), 0, 0
        for name, each in self._fresh(designs).items():
            self.state[name][rows] = each
        self.renew(rows)

    def renew(self, rows: Counts) -> None:
        mixture = Mixture.of(sums := self._sums[rows], self._signatures[rows], self._floor[rows])
        for whole, part in zip(self.mixture, mixture, strict=True):
            whole[rows] = part
        # The offsets that the first model would find in the learned regimes' means.
        mean, whitening, signatures = (each[rows] for each in self._first)
        moved = whitening @ (mixture.mean - mean)[..., None]
        count = sums[..., -1:, -1:]
        weighted = signatures.mT * count / count.sum(axis=1, keepdims=True)
        system = (weighted @ np.concatenate([signatures, moved], axis=-1)).sum(axis=1)
        self.shift[rows] = least_offsets(system, self._tags) + self.state["baseline"][rows]

    def _add(self, notes: Array, rows: Counts) -> None:
        if len(rows := rows[self._pending[rows] > 0]):
            own, regimes = notes[:, rows].swapaxes(0, 1), np.arange(self._signatures.shape[1])
            weights = own[..., -2] * (np.arange(len(notes))[::-1] < self._pending[rows, None])
            shares = weights[:, None] * (own[:, None, :, -1] == regimes[:, None])
            places, met = shares.any(axis=2).nonzero()
            added = sums_of(own[places, :, :-2], shares[places, met, None])[:, 0]
            self._waiting_sums.values[rows[places], -1, met] += self._waiting_sums.packed(added)
            self._pending[rows] = 0

    def _fresh(self, designs: Sequence[KalmanDesign]) -> dict[str, np.ndarray]:
        count = len(designs)
        waiting = count, c.QUARANTINE + 1  # the last is the horizon that is being collected
        return {
            "model_error": np.array([each.ladder.model_error for each in designs]),
            "horizons": np.array([each.ladder.horizons for each in designs]),
            "baseline": np.zeros((count, self._tags)),
            "range": np.array([[each.tags.low, each.tags.high] for each in designs]),
            "waiting_range": np.zeros((*waiting, 2, self._tags)),
            "waiting_offsets": np.zeros((*waiting, 2, self._tags)),  # from the baseline, and in all
            "waiting_weights": np.zeros(waiting),
            "alarmed": np.zeros(count),  # samples of this horizon
        }


def _first_sums(designs: Sequence[KalmanDesign]) -> Array:
    distinct = {regimes: regimes.sums for regimes in {each.regimes for each in designs}}
    return np.array([distinct[each.regimes] for each in designs])


def _span(readings: Array) -> Array:
    """(sections, 2, tags): the least and the most."""
    return np.stack([readings.min(axis=1), readings.max(axis=1)], axis=1)
