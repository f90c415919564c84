"""Which tags the tests must not look at, and which sections run at all. Arrays are (sections, suspects)."""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Mask
from agent.diagnosis.screening import BRIEF_GAP, WINDOW
from agent.methods.kalman.constants import LONG_ABSENCE


@dataclass(frozen=True)
class Presence:
    """What holds for one block of samples."""

    missing: Mask
    ignored: Mask  # those, and the ones whose stand-ins the filters still remember
    dark: Mask  # (sections,): no output is read
    blind: Mask  # (sections,): no output may be looked at
    running: Mask  # (sections,)
    starting: Mask  # (sections,)


class Gaps:
    """`state` is all that carries over."""

    def __init__(self, sections: int, suspects: int, outputs: int) -> None:
        self._outputs = outputs
        self.state: dict[str, np.ndarray] = {
            "absent_for": np.zeros((sections, suspects), np.int64),
            "ignored_for": np.zeros((sections, suspects), np.int64),  # further samples
            "spoilt": np.zeros((sections, suspects), bool),  # absent for long enough to have marked the views
        }

    def presence(self, missing: Mask, suspended: Mask, stopped: Mask) -> Presence:
        """A section rides out a brief loss of all its outputs, and then stops. One that starts forgets its gaps."""
        state, m = self.state, self._outputs
        dark = np.asarray(missing[:, :m].all(axis=1))
        running = ~suspended & ~(dark & (stopped | (state["absent_for"][:, :m] >= BRIEF_GAP).all(axis=1)))
        state["spoilt"][stopped & running] = False
        # The filters remember a long guess at an input for longer than the tests ignore it.
        resumed = (~missing & (state["absent_for"] >= LONG_ABSENCE))[:, m:].any(axis=1)
        starting = (stopped | resumed) & running
        state["ignored_for"][starting] = 0
        ignored = missing | (state["ignored_for"] > 0)
        return Presence(missing, ignored, dark, np.asarray(ignored[:, :m].all(axis=1)), running, starting)

    def lasts(self, presence: Presence, most: int) -> int:
        """For how many samples, up to `most`, it holds if the same tags stay missing."""
        state = self.state
        if (state["absent_for"][presence.missing] <= BRIEF_GAP).any():
            return 1
        return int(state["ignored_for"][presence.ignored & ~presence.missing].min(initial=most))

    def advance(self, presence: Presence, samples: int) -> None:
        state = self.state
        state["absent_for"] = np.minimum(state["absent_for"] + samples, WINDOW) * presence.missing
        state["ignored_for"] = np.maximum(state["ignored_for"] - samples, np.minimum(2 * state["absent_for"], WINDOW))
        state["spoilt"] |= state["absent_for"] > BRIEF_GAP

    def returned(self, row: int, ignored: Mask) -> Mask:
        """The tags that are looked at again after a long absence. Each is given once."""
        spoilt = self.state["spoilt"][row].copy()
        self.state["spoilt"][row] &= ignored
        return np.asarray(spoilt & ~ignored)
