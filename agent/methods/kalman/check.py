"""What a design can detect and tell apart."""

import numpy as np

from agent.diagnosis.method import Isolability
from agent.methods.kalman.design import LOW_GAIN, KalmanDesign, view
from agent.methods.kalman.signatures import steady_signatures
from agent.methods.kalman.statistics import lengths, unit_directions

_SURE_MARGIN = 1.3  # standard deviations above the limit: found nine times in ten


def isolability(design: KalmanDesign) -> Isolability:
    tests, level = design.tests, view(LOW_GAIN, 16)
    reach = lengths(tests.directions @ tests.whitening.swapaxes(1, 2)) / (tests.limits[:, 1:] + _SURE_MARGIN)
    with np.errstate(divide="ignore"):
        detectable = design.habits.scale / reach.max(axis=0)
    units = unit_directions(tests.level_whitening, steady_signatures(design.bank, len(design.suspects))[level])
    return Isolability(design.suspects, detectable, np.degrees(np.arccos(np.minimum(np.abs(units @ units.T), 1))))


def explain(design: KalmanDesign) -> list[str]:
    return []  # its sizes and angles say it all
