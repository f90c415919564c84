"""A fault's life cycle.

Invariants: a section has at most one OPEN fault, and at most one other for each suspect and for the process.
Readings are corrected for a fault exactly while it is STANDING. Only evidence ends a fault that has been confirmed:
an idle spell, a gap or a restart does not.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array, Kind


class Stage(StrEnum):
    OPEN = "open"  # explained afresh at every sample
    STANDING = "standing"  # taken out of the readings and tracked, so that a further fault can be found
    LEFT_OUT = "left out"  # its reading is of no use: stuck, or erratic
    OVER = "over"


class Event(StrEnum):
    CALM = "calm"  # the tests no longer trip
    SPIKE = "spike"
    MERGED = "merged"  # it was a change in the size of a standing fault
    PAUSE = "pause"  # the section is suspended or blind
    CONFIRMED = "confirmed"  # one explanation has held
    USELESS = "useless"  # the suspect's reading is stuck or erratic
    SUPERSEDED = "superseded"  # another explanation now fits better
    REPAIRED = "repaired"  # the reading stepped back, came alive, or a view finds no error where it would see one
    FADED = "faded"  # its size is below what any view can confirm


TRANSITIONS = {
    (Stage.OPEN, Event.CALM): Stage.OVER,
    (Stage.OPEN, Event.SPIKE): Stage.OVER,
    (Stage.OPEN, Event.MERGED): Stage.OVER,
    (Stage.OPEN, Event.PAUSE): Stage.OVER,
    (Stage.OPEN, Event.CONFIRMED): Stage.STANDING,
    (Stage.OPEN, Event.USELESS): Stage.LEFT_OUT,
    (Stage.STANDING, Event.USELESS): Stage.LEFT_OUT,
    (Stage.STANDING, Event.SUPERSEDED): Stage.OVER,
    (Stage.STANDING, Event.REPAIRED): Stage.OVER,
    (Stage.STANDING, Event.FADED): Stage.OVER,
    (Stage.LEFT_OUT, Event.SUPERSEDED): Stage.OVER,
    (Stage.LEFT_OUT, Event.REPAIRED): Stage.OVER,
}

PROCESS = -1  # in place of a suspect: an upset


@dataclass(eq=False)
class Explanation:
    """Suspects are positions in the design, and sizes are standardised."""

    suspect: int
    kind: Kind
    age: int  # samples since the onset
    direction: Array  # (suspects,): the errors of a unit fault
    size: float  # for a gain error: at the tag's root-mean-square reading
    variance: float
    log_odds: Array  # (suspects,)
    errors: Array | None = None  # (WINDOW,), newest first, where the onset is that recent


@dataclass(eq=False)
class TrackedFault:
    """What is known of one root cause. Times are in samples, by the section's clock."""

    stage: Stage
    began: int
    suspect: int = PROCESS
    kind: Kind = Kind.UPSET
    direction: Array = field(default_factory=lambda: np.zeros(0))
    size: float = 0.0
    first_size: float = 0.0  # after its latest step
    variance: float = 0.0
    log_odds: Array = field(default_factory=lambda: np.zeros(0))
    onset_odds: Array = field(default_factory=lambda: np.zeros(0))  # the part of them that a sudden onset gave
    least_odds: Array = field(default_factory=lambda: np.zeros(1))  # of each rival, by the angle to it
    shown: bool = False
    tripped_for: int = 0
    explained_for: int = 0  # by the present suspect
    upset_for: int = 0  # while it was open
    several_tags: bool = False  # it has taken in an instrument's fault, so it is the process
    named_before: int = PROCESS  # a suspect whose fault had only just ended, and may be this one
    rivalled_for: int = 0  # looks in a row at which another explanation fitted better
    contested: bool = False  # it came with an upset, another fault or a far excursion, so it is never definite
    seen_at: int = 0  # when it opened, or else when a view last bore it out
    patience: int = 0  # how long it may show nothing: after a jump, a step that no view confirms, or an erratic error
    moments: Array = field(default_factory=lambda: np.zeros((5, 5)))  # of the regression that gives its kind

    @property
    def stuck(self) -> bool:
        return self.stage == Stage.LEFT_OUT and self.kind != Kind.NOISE

    def adopt(self, found: Explanation, clock: int) -> None:
        self.suspect, self.kind, self.direction = found.suspect, found.kind, found.direction
        self.size = self.first_size = found.size
        self.variance = found.variance
        self.log_odds = found.log_odds
        self.onset_odds = found.log_odds * (found.kind == Kind.BIAS)
        self.began = clock - found.age

    def corrections(self) -> Array:
        """(2, suspects): the offsets and gain errors that it stands for."""
        errors = np.zeros((2, len(self.direction)))
        errors[int(self.kind == Kind.GAIN)] = self.direction * self.size
        return errors

    def to_data(self) -> dict[str, Any]:
        return {
            key: each.tolist() if isinstance(each, np.ndarray | np.generic) else each
            for key, each in vars(self).items()
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "TrackedFault":
        values: dict[str, Any] = {key: np.array(each) if isinstance(each, list) else each for key, each in data.items()}
        values.update(stage=Stage(data["stage"]), kind=Kind(data["kind"]))
        return cls(**values)
