"""What a user may choose of the finite-memory observer."""

import math
from dataclasses import dataclass, field
from typing import Literal

from agent.diagnosis.interface import Array
from agent.diagnosis.model import Setting

WINDOWS = range(4, 101)


@dataclass(frozen=True)
class FiniteMemory:
    window: int = 12  # samples
    difference: Literal[1, 2] = 1
    input_smoothing: float = 1.0  # beta, on differences in units of each input's largest in training
    state_smoothing: float = 0.0  # alpha, on differences in the states' own units
    unmeasured: dict[str, Array] = field(default_factory=dict)  # inputs without a tag: one more column of b each
    edge_preserving: bool = field(default=False, metadata={"since": 2})  # eq. 8b, in place of 8a

    def __post_init__(self) -> None:
        if self.window not in WINDOWS:
            raise ValueError(f"window must be {WINDOWS[0]} to {WINDOWS[-1]} samples.")
        if not (0 < self.input_smoothing < math.inf and 0 <= self.state_smoothing < math.inf):
            raise ValueError("input_smoothing must be positive, and state_smoothing zero or positive.")
        if not all(name.strip() and name.isprintable() for name in self.unmeasured):
            raise ValueError("each unmeasured input needs a printable name.")

    @property
    def lateness(self) -> int:
        """In samples. Only the later readings show an unmeasured input, so it is taken from the window's middle."""
        return self.window // 2


SETTINGS = Setting("finite_memory", FiniteMemory, FiniteMemory())
