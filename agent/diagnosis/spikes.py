"""Takes spikes out of a diagnoser that knows nothing of them.

A reading that jumps further than ever in training is passed on, since it may be real, and the state from before it is
kept. If the reading comes straight back, the section is run again from that state without the jump.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array, Diagnoser, Mask, Sample
from agent.diagnosis.screening import SPIKE_SAMPLES


@dataclass
class Jump:
    """One section's samples since some of its readings jumped."""

    state: dict[str, Any]  # the diagnoser's, before them
    before: Array  # (tags,): the readings before them
    tags: Mask
    samples: list[Array] = field(default_factory=list)

    def returned(self, values: Array) -> Mask:
        """The tags that are now back, by more than half of their jump."""
        return np.asarray(self.tags & (np.abs(values - self.before) < np.abs(self.samples[0] - self.before) / 2))

    @property
    def lasted(self) -> bool:
        return len(self.samples) >= SPIKE_SAMPLES

    def undone(self, spiked: Mask, values: Array, make: Callable[[], Diagnoser]) -> dict[str, Any]:
        """The state, had the `spiked` readings gone straight from before the jump to these `values`."""
        alone = make()
        all_false = np.zeros((1, len(values)), bool)
        alone.restore(0, self.state)
        line = np.linspace(self.before, values, len(self.samples) + 2)[1:-1]
        for sample in np.where(spiked, line, self.samples):
            alone.step(Sample(sample[None], all_false, all_false[:, 0]))
        return alone.save(0)

    def to_data(self) -> dict[str, Any]:
        arrays = {name: np.array(getattr(self, name)).tolist() for name in ("before", "tags", "samples")}
        return {"state": self.state, **arrays}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Jump":
        return cls(data["state"], np.array(data["before"]), np.array(data["tags"]), list(np.array(data["samples"])))
