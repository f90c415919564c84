"""What a person has found to be normal: a disagreement, a reading that rests, or one that is rough.

Every level of disagreement that was normal once stays so. The process may go back, and the alarm must not.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from agent.diagnosis.acceptances import Acceptances
from agent.diagnosis.interface import Array, Kind, Mask
from agent.diagnosis.screening import Screen
from agent.methods.kalman.health import disagreement, upset_offsets
from agent.methods.kalman.tracker import Tracker


class Normal:
    """Of many sections, in deviations. After a change, have the tracker `install` it."""

    def __init__(self, tracker: Tracker, screen: Screen) -> None:
        self._tracker, self._screen = tracker, screen
        self._tags, self._suspects = tracker.zero.shape[1], len(tracker.designs[0].suspects)
        tags = self._tags
        self._given = Acceptances(errors=self._suspects + tags, shift=tags, rests=tags, noise=tags)
        self.noise = np.zeros(tracker.zero.shape)  # standard deviations

    def accept(self, section: int, true_errors: Mapping[int, float], key: str, *, upset: bool) -> Array:
        """(tags,): the offsets that it took, or NaN where it took a rest or a noise."""
        tracker, chosen = self._tracker, np.isin(np.arange(self._tags), list(true_errors))
        rests, noise = chosen & self._screen.frozen(section), np.zeros(self._tags)
        for fault in tracker.faults[section].standing:
            if fault.kind == Kind.NOISE and fault.suspect in true_errors:
                noise[fault.suspect] = fault.size
        errors, shift = (
            upset_offsets(tracker, section, [*true_errors]) if upset else disagreement(tracker, section, true_errors)
        )
        self._given.add(
            section, key, errors=errors + self._settle(section, chosen), shift=shift, rests=rests, noise=noise
        )
        tracker.accept(section, errors, shift)
        self._follow(section)
        offsets = errors * tracker.state["levels"][section]
        return np.where(rests | (noise > 0), np.nan, offsets[: self._tags] + offsets[-self._tags :] + shift)

    def revoke(self, section: int, key: str) -> None:
        if parts := self._given.pop(section, key):
            errors, shift = parts["errors"], parts["shift"]
            chosen = (errors[: self._tags] != 0) | (errors[-self._tags :] != 0) | (shift != 0)
            self._tracker.accept(section, -errors - self._settle(section, chosen), -shift)
            self._tracker.faults[section].forget += np.flatnonzero(chosen).tolist()
            self._follow(section)

    def save(self, section: int) -> dict[str, Any]:
        return {"given": self._given.save(section), "gone_back": self._tracker.gone_back[section].tolist()}

    def restore(self, section: int, saved: Mapping[str, Any] | None) -> None:
        self._given.restore(section, saved["given"] if saved else {})
        self._tracker.gone_back[section] = saved["gone_back"] if saved else 0
        self._follow(section)

    def _settle(self, section: int, tags: Mask) -> Array:
        """By hypothesis: how far these tags have gone back, which is counted from here on."""
        own = np.concatenate([tags, np.zeros(self._suspects - self._tags, bool), tags])
        moved = self._tracker.gone_back[section] * own
        self._tracker.gone_back[section] -= moved
        return np.asarray(moved)

    def _follow(self, section: int) -> None:
        self._screen.let_rest(section, np.asarray(self._given.each(section, "rests").any(axis=0)))
        self.noise[section] = self._given.each(section, "noise").max(axis=0)
        moves = self._given.each(section, "errors")
        moves[:, : self._tags] += self._given.each(section, "shift")
        levels = moves.cumsum(axis=0) - moves.sum(axis=0) - self._tracker.gone_back[section]
        self._tracker.faults[section].room[:] = levels.min(axis=0), levels.max(axis=0)
