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
        """Holds every uncertain parameter at its calibrated value, and works out the step responses afresh."""
        design = replace(SlidingModeDesign(**vars(self)), bounded=tuple(self.equations.uncertain))
        no_readings = np.full(len(self.noise), np.nan)
        if seen := SlidingObserver(design).step(no_readings, (self.input_low + self.input_high) / 2):
            responses = step_responses(seen.transition, seen.sensing, self.wander, seen.amplitude)
            design = replace(design, responses=responses)
        return replace(model, designs={**model.designs, method: design})
