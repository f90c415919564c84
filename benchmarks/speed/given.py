"""Records and the models that `fit` finds in them: those of `../shared` where it is present, or else simulated here."""

from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from agent.commission.fitting import fit_model
from agent.diagnosis.interface import Roles
from agent.simulation.examples import bare_model
from benchmarks import shared, solar_heater
from plants.catalogue import PLANTS

_NORMAL_SAMPLES = 17_280


@dataclass(frozen=True)
class Given:
    source: str
    roles: Roles
    period_s: float
    normal: np.ndarray
    later: np.ndarray
    suspect: str  # an output, and a bias on it that is found
    bias: float

    def __post_init__(self):
        print(f"Data: {self.source}.", flush=True)

    @cached_property
    def model(self):
        return fit_model(self.normal, self.roles, self.period_s)[0]

    def biased(self, first):
        values = self.later.copy()
        values[first:, self.roles.tags.index(self.suspect)] += self.bias
        return values

    def unit(self, number, period_s, *, identical=False):
        """The model with tags of its own. Unless `identical`, its numbers differ too, as if it had its own fit."""
        model = self.model if identical else _nudged(self.model, 1 + 1e-12 * number)
        groups = self.roles.outputs, self.roles.inputs, self.roles.controlled
        roles = Roles(*(tuple(f"x{number}_{tag}" for tag in group) for group in groups))
        designs = {method: replace(design, roles=roles) for method, design in model.designs.items()}
        readings = replace(model.readings, tags=roles.tags)
        return replace(model, roles=roles, units={}, period_s=period_s, designs=designs, readings=readings)


def _nudged(value, factor):
    if isinstance(value, np.ndarray) and value.dtype == float:
        return value * factor
    if is_dataclass(value):
        return replace(value, **{each.name: _nudged(getattr(value, each.name), factor) for each in fields(value)})
    if isinstance(value, dict):
        return {key: _nudged(each, factor) for key, each in value.items()}
    return tuple(_nudged(each, factor) for each in value) if isinstance(value, tuple) else value


def exchanger(samples):
    if shared.PRESENT:
        plant = shared.scorer("exchanger")
        roles = Roles(tuple(plant.OUTPUTS), tuple(plant.INPUTS), tuple(plant.FLOWS))
        records = plant.record(_NORMAL_SAMPLES, 1), plant.record(samples, 2)
        return Given("an exchanger, simulated by the scorer in ../shared", roles, 10.0, *records, "TX174", 1.0)
    plant = PLANTS["exchanger"]()
    runs = (
        islice(plant.simulate(seed=seed, moves=True), count) for seed, count in ((1, _NORMAL_SAMPLES), (2, samples))
    )
    records = (np.array(list(each)) for each in runs)
    return Given("the example exchanger, simulated", bare_model(plant).roles, 10.0, *records, "TX174", 1.0)


def solar():
    """Its model has several regimes."""
    if shared.PRESENT:
        life = shared.scorer("field").public_lives()["solar exchanger"]
        roles, records = Roles(tuple(life.outputs), tuple(life.inputs)), map(life.values, (life.learn, life.later))
        return Given("the real solar plant at Condat, from ../shared", roles, life.period_s, *records, "TT240_1", 4.0)
    records = solar_heater.record(40, 0), solar_heater.record(500, 1)
    return Given("a simulated solar heater", solar_heater.ROLES, 600.0, *records, "outlet", 12.0)
