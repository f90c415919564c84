"""Designs of model-file version 1, whose switching term was sized to all of the uncertain parameters."""

from dataclasses import dataclass, replace

import numpy as np

from agent.diagnosis.model import SectionModel
from agent.methods.sliding_mode.design import SlidingModeDesign
from agent.methods.sliding_mode.observer import SlidingObserver
from agent.methods.sliding_mode.signatures import step_responses


@dataclass(frozen=True)
class SlidingModeVersion1(SlidingModeDesign):
    def added_to(self, model: SectionModel, method: str, fingerprint: str) -> SectionModel:
        """They are held at their calibrated values, and the signatures follow the sharper switch."""
        design = replace(SlidingModeDesign(**vars(self)), bounded=tuple(self.equations.uncertain))
        if seen := SlidingObserver(design).step(
            np.full(len(self.noise), np.nan), (self.input_low + self.input_high) / 2
        ):
            design = replace(
                design, responses=step_responses(seen.transition, seen.sensing, self.wander, seen.amplitude)
            )
        return replace(model, designs={**model.designs, method: design})
