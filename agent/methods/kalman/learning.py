"""The model learns on, a horizon at a time, from running that stayed free of alarms afterwards.

Each such horizon adds its samples to the regimes, its offsets to the spread of the slow model error and its readings
to the known range, and moves the baseline towards it. What that has shifted in all is kept, so that the first model
remains an anchor.
"""

from collections.abc import Sequence

import numpy as np

from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.screening import Counts
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.ladder import PRESENCE, least_offsets
from agent.methods.kalman.regimes import Evidence, Mixture, sums_of

_BRIEF = 0.05  # of a horizon: so short an alarm only leaves its own samples out
_WILD = 10.0  # times the usual distance: a sample that is farther counts as if it were there


class Learner:
    """`state` has a row per section, and is all that carries over. After writing to it, call `renew`."""

    def __init__(self, designs: Sequence[KalmanDesign]) -> None:
        self._outputs, self._tags = len(designs[0].roles.outputs), len(designs[0].roles.tags)
        self._signatures = np.array([each.regimes.signatures for each in designs])
        self._floor = np.array([each.regimes.floor for each in designs])
        self._horizon = np.array([each.ladder.scales[-1] for each in designs])
        sums, count = np.array([each.regimes.sums for each in designs]), len(designs)
        waiting = count, c.QUARANTINE + 1  # the last is the horizon that is being collected
        self._fresh = {
            "sums": sums,
            "model_error": np.array([each.ladder.model_error for each in designs]),
            "horizons": np.array([each.ladder.horizons for each in designs]),
            "baseline": np.zeros((count, self._tags)),
            "range": np.array([[each.tags.low, each.tags.high] for each in designs]),
            "waiting_sums": np.zeros((*waiting, *sums.shape[1:])),
            "waiting_range": np.zeros((*waiting, 2, self._tags)),
            "waiting_offsets": np.zeros((*waiting, 2, self._tags)),  # from the baseline, and in all
            "waiting_weights": np.zeros(waiting),
            "alarmed": np.zeros(count),  # samples of this horizon
        }
        self.state: dict[str, np.ndarray] = {name: each.copy() for name, each in self._fresh.items()}
        self._first = Mixture.of(sums, self._signatures, self._floor)
        self.mixture = Mixture._make(each.copy() for each in self._first)
        self.shift = np.zeros((count, self._tags))  # the learned model less the first, as offsets

    def model_errors(self, rows: Counts) -> Array:
        """As learned, and as first measured: a creep that is learned widens the one, and must not hide behind that."""
        return np.stack([each["model_error"][rows] for each in (self.state, self._fresh)], axis=1)

    def extended(self, row: int) -> Mask:
        """The tags whose known range has grown well beyond that of training."""
        return np.asarray((np.abs(self.state["range"][row] - self._fresh["range"][row]) > 1).any(axis=0))

    def collect(
        self, features: Array, normal: Array, readings: Array, evidence: Evidence, sound: Mask, alarmed: Mask
    ) -> None:
        """Arrays are (sections, samples, ...). The `normal` errors are taken off. Only `sound` samples count."""
        rows, regimes = np.arange(len(sound))[:, None], np.arange(self._signatures.shape[1])
        own = features[rows, np.arange(sound.shape[1]), evidence.regime % features.shape[2]]
        own = own - (self._signatures[rows, evidence.regime] @ normal[..., None])[..., 0]
        weights = sound / np.maximum(evidence.distance / (_WILD * own.shape[-1]), 1)
        self.state["waiting_sums"][:, -1] += sums_of(
            own, weights[:, None] * (evidence.regime[:, None] == regimes[:, None])
        )
        # Readings are standardised, so zero is inside every range.
        seen = np.concatenate([self.state["waiting_range"][:, -1], readings * sound[..., None]], axis=1)
        self.state["waiting_range"][:, -1] = _span(seen)
        self.state["alarmed"] += alarmed.sum(axis=1)

    def end_horizon(self, rows: Counts, longest: Array) -> None:
        """`longest` is the sums of that rung."""
        state = {name: each[rows] for name, each in self.state.items()}
        queues = sums, ranges, levels, weights = [each for name, each in state.items() if name.startswith("waiting")]
        offsets = least_offsets(longest, self._tags)
        levels[:, -1, 0], levels[:, -1, 1] = offsets, offsets + state["baseline"]
        weights[:, -1] = longest[PRESENCE] > _BRIEF
        for each in queues:
            each[state["alarmed"] > _BRIEF * self._horizon[rows]] = 0
        state["alarmed"][:] = 0

        (offsets, level), weight = levels[:, 0].swapaxes(0, 1), weights[:, 0]
        state["sums"] += sums[:, 0]
        surplus = state["sums"][..., -1:, -1:] / (c.MODEL_MEMORY * self._horizon[rows, None, None, None])
        state["sums"] /= np.maximum(surplus, 1)
        state["horizons"] = np.minimum(state["horizons"] + weight, np.maximum(c.MODEL_MEMORY, state["horizons"]))
        share = (weight / state["horizons"])[:, None, None]
        state["model_error"] += share * (offsets[:, None] * offsets[..., None] - state["model_error"])
        state["baseline"] += weight[:, None] * (level - state["baseline"]) / c.BASELINE_MEMORY
        state["range"] = _span(np.concatenate([state["range"], ranges[:, 0]], axis=1))
        for each in queues:
            each[:, :-1], each[:, -1] = each[:, 1:].copy(), 0
        for name, each in state.items():
            self.state[name][rows] = each
        self.renew(rows)

    def give_up(self, row: int, offsets: Array) -> None:
        """They are taken off the readings from now on, and so leave the baseline."""
        self.state["baseline"][row] -= offsets
        self.state["waiting_offsets"][row, :, 1] -= offsets
        self.renew(np.array([row]))

    def forget(self, rows: Counts) -> None:
        for name, each in self._fresh.items():
            self.state[name][rows] = each[rows]
        self.renew(rows)

    def renew(self, rows: Counts) -> None:
        mixture = Mixture.of(self.state["sums"][rows], self._signatures[rows], self._floor[rows])
        for whole, part in zip(self.mixture, mixture, strict=True):
            whole[rows] = part
        # The offsets that the first model would find in the learned regimes' means.
        checked = np.s_[rows, :, -self._outputs :]
        signatures = self._first.signatures[checked][..., : self._tags]
        moved = self._first.whitening[checked] @ (mixture.mean - self._first.mean[rows])[..., None]
        count = self.state["sums"][rows, :, -1:, -1:]
        weighted = signatures.mT * count / count.sum(axis=1, keepdims=True)
        system = (weighted @ np.concatenate([signatures, moved], axis=-1)).sum(axis=1)
        self.shift[rows] = least_offsets(system, self._tags) + self.state["baseline"][rows]


def _span(readings: Array) -> Array:
    """(sections, 2, tags): the least and the most."""
    return np.stack([readings.min(axis=1), readings.max(axis=1)], axis=1)
