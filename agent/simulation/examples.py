"""Models of the example plants."""

from itertools import islice

import numpy as np

from agent.commission.fitting import calibrate_model
from agent.config.codec import decode
from agent.config.loops import with_loops
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.known.knowledge import Knowledge
from agent.diagnosis.model import SectionModel
from agent.methods.table import METHODS
from plants.interface import Plant, tags_of

_SEED = 20_011  # not a seed that a simulation is likely to be given, so the agent is shown data it has not seen


def bare_model(plant: Plant) -> SectionModel:
    """The plant's equations, or else any linear model, before calibration."""
    roles = Roles(tuple(plant.outputs), tuple(plant.inputs), tuple(plant.controlled))
    if loops := plant.declared_loops:
        roles = with_loops(roles, loops)
        return SectionModel(
            roles, plant.period_s, dict(plant.units), meanings=Knowledge(loops=loops).meanings(roles.tags)
        )
    linear = None if plant.equations else plant.linear_model()
    given = getattr(plant, "settings", {})
    settings = {
        each.key: decode(each.kind, given[each.key]) for each in METHODS[plant.method].settings if each.key in given
    }
    return SectionModel(
        roles, plant.period_s, dict(plant.units), plant=linear, equations=plant.equations, settings=settings
    )


def normal_running(plant: Plant) -> Array:
    """(samples, tags), simulated with set-point changes."""
    return np.array(list(islice(plant.simulate((), _SEED, True), plant.normal_samples)))


def example_model(plant: Plant, normal: Array | None = None) -> SectionModel:
    """Calibrated for the plant's own method, on its `normal_running` unless given another record."""
    normal, model, loops = normal_running(plant) if normal is None else normal, bare_model(plant), plant.declared_loops
    if loops:
        outputs = {each.valve: each.op for each in loops}
        normal = normal[:, [tags_of(plant).index(outputs.get(tag, tag)) for tag in model.roles.tags]]
    return calibrate_model(model, normal, plant.method)[0]
