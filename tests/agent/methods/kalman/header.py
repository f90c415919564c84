"""Three transmitters on one header. They obey the method's own model: white noise, and a slow error on each."""

import numpy as np

from agent.commission.fitting import fit_model
from agent.diagnosis.interface import Roles
from benchmarks.solar_heater import wander

DAY = 96  # samples
ROLES = Roles(("A", "B", "C"))


def record(days, seed):
    rng, samples = np.random.default_rng(seed), days * DAY
    slow = 0.004 * np.column_stack([wander(rng, samples, DAY // 2) for _ in range(3)])
    return (6 + 0.4 * wander(rng, samples, 50))[:, None] + slow + rng.normal(0, 0.01, (samples, 3))


def fitted(seed=0, **settings):
    return fit_model(record(40, seed), ROLES, 86_400 / DAY, **settings)[0]
