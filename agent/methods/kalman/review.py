"""One look at one section: what the open and the held faults' rules both work from."""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.certainty import DEFINITE, rank
from agent.diagnosis.interface import Array, Kind, Mask
from agent.diagnosis.screening import ROUGHNESS_MEMORY
from agent.methods.kalman import sudden
from agent.methods.kalman.design import levels
from agent.methods.kalman.faults import Faults
from agent.methods.kalman.lifecycle import PROCESS, Event, Stage, TrackedFault

RULED_OUT = -1e6  # log odds


@dataclass(frozen=True, eq=False)
class Hints:
    """What each suspect's reading suggests by itself. It takes the filters' evidence to make that a fault."""

    steady_for: np.ndarray  # equal readings in a row
    rough: Mask
    zero: Mask
    dead: Mask  # an output that rests at zero, while the others say that it is not
    moved: Mask  # since the sample before
    jumped: bool  # an input has lately jumped, and some test is above JUMP_RATIO


class Review:
    """`spike` is the suspect on which the review found a spike, if any."""

    def __init__(self, faults: Faults, clock: int, hints: Hints, *, tripped: bool) -> None:
        self.faults, self.memory, self.design = faults, faults.memory, faults.design
        self.clock, self.hints, self.tripped = clock, hints, tripped
        self.spike: int | None = None
        self._changes: sudden.Changes | None = None

    @property
    def changes(self) -> sudden.Changes:
        self._changes = self._changes or sudden.Changes(self.memory, self.faults.step_tables())
        return self._changes

    def move(self, fault: TrackedFault, event: Event, errors: Array | None = None) -> None:
        self.faults.move(fault, event, self.clock, errors)
        self._changes = None

    def resize(self, fault: TrackedFault, size: float, kind: Kind) -> None:
        self.faults.resize(fault, size, kind)
        self._changes = None

    def add_step(self, fault: TrackedFault, errors: Array, kind: Kind) -> None:
        """A standing fault has changed by these recent errors."""
        self.memory.remove_recent(fault.suspect, errors)
        self.faults.resize(fault, fault.size + errors[0] / self.level(fault), kind, rewrite=False)
        fault.first_size = fault.size
        self._changes = None

    def level(self, fault: TrackedFault) -> float:
        """The present error of a fault of size 1."""
        if fault.kind != Kind.GAIN:
            return 1.0
        level = levels(self.design.tags, self.memory.rings.readings[self.memory.newest])[fault.suspect]
        return float(np.copysign(max(abs(level), 0.1), level))

    def priors(self, *, standing: bool = False, seeing: int | None = None) -> Array:
        """Log odds by suspect. Ignored tags are ruled out, and so are suspects with a held fault.

        A held fault does not count if it is on the suspect `seeing`, or with `standing` if it is STANDING.
        """
        out = self.faults.ignored.copy()
        for suspect, fault in self.faults.held.items():
            if suspect not in (PROCESS, seeing):
                out[suspect] |= not (standing and fault.stage == Stage.STANDING)
        return np.asarray(RULED_OUT * out)

    def noise(self) -> Array:
        """By suspect: the standard deviation of white noise on a reading that is rough, or 0."""
        jumps = np.diff(self.memory.recent().readings[: ROUGHNESS_MEMORY + 1], axis=0)
        return np.asarray(np.sqrt((jumps**2).mean(axis=0) / 2 + 1e-12) * self.hints.rough)

    def leave_out(self, fault: TrackedFault, kind: Kind) -> None:
        """Its suspect's reading is of no use."""
        others = len(self.faults.held) - (fault.stage != Stage.OPEN)
        fault.contested |= others > 0 or rank(fault.log_odds)[1][0] < DEFINITE
        self.move(fault, Event.USELESS)
        fault.kind = kind
        if kind == Kind.FROZEN:
            fault.began = self.clock - int(self.hints.steady_for[fault.suspect])

    def is_frozen(self, fault: TrackedFault) -> bool:
        """Its suspect has rested for longer than ever in training."""
        tag = fault.suspect
        return tag != PROCESS and bool(self.hints.steady_for[tag] > self.design.tags.steady_limit[tag])
