"""What a design can detect and tell apart."""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array
from agent.methods.kalman.design import LOW_GAIN, KalmanDesign, view
from agent.methods.kalman.signatures import steady_signatures
from agent.methods.kalman.statistics import lengths, unit_directions

_SURE_MARGIN = 1.3  # standard deviations above the limit: found nine times in ten


@dataclass(frozen=True)
class Isolability:
    suspects: tuple[str, ...]
    detectable: Array  # the smallest sudden bias that is found, in each suspect's unit; inf for never
    angles_deg: Array  # between the lasting signatures, after whitening


def describe(design: KalmanDesign) -> Isolability:
    tests, level = design.tests, view(LOW_GAIN, 16)
    reach = lengths(tests.directions @ tests.whitening.swapaxes(1, 2)) / (tests.limits[:, 1:] + _SURE_MARGIN)
    with np.errstate(divide="ignore"):
        detectable = design.habits.scale / reach.max(axis=0)
    units = unit_directions(tests.level_whitening, steady_signatures(design.bank, len(design.suspects))[level])
    return Isolability(design.suspects, detectable, np.degrees(np.arccos(np.minimum(np.abs(units @ units.T), 1))))
