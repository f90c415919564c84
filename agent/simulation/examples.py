"""Models of the example plants."""

from itertools import islice

import numpy as np

from agent.commission.fitting import calibrate_model
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.model import SectionModel
from plants.interface import Plant

_SEED = 20_011  # not a seed that a simulation is likely to be given, so the agent is shown data it has not seen


def bare_model(plant: Plant) -> SectionModel:
    """The plant's equations, or else its linear model, before calibration."""
    roles = Roles(tuple(plant.outputs), tuple(plant.inputs), tuple(plant.controlled))
    linear = None if plant.equations else plant.linear_model()
    return SectionModel(roles, plant.period_s, dict(plant.units), plant=linear, equations=plant.equations)


def normal_running(plant: Plant) -> Array:
    """(samples, tags), simulated with set-point changes."""
    return np.array(list(islice(plant.simulate((), _SEED, True), plant.normal_samples)))


def example_model(plant: Plant, normal: Array | None = None) -> SectionModel:
    """Calibrated for the plant's own method, on its `normal_running` unless given another record."""
    return calibrate_model(bare_model(plant), normal_running(plant) if normal is None else normal, plant.method)[0]
