"""Records that the product did not make, from the scorers in `../shared`, and the models that `fit` finds in them."""

import importlib
import sys
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent.commission.fitting import fit_model
from agent.diagnosis.interface import Roles
from benchmarks.accuracy.scores import SCORERS


@dataclass(frozen=True)
class Given:
    roles: Roles
    period_s: float
    normal: np.ndarray
    later: np.ndarray
    suspect: str  # an output, and a bias on it that is found
    bias: float

    @cached_property
    def model(self):
        return fit_model(self.normal, self.roles, self.period_s)[0]

    def biased(self, first):
        values = self.later.copy()
        values[first:, self.roles.tags.index(self.suspect)] += self.bias
        return values


def _scorer(name):
    sys.path.insert(0, str(SCORERS))
    return importlib.import_module(name)


def exchanger(samples):
    """Simulated, by the scorer's own equations."""
    plant = _scorer("exchanger")
    roles = Roles(tuple(plant.OUTPUTS), tuple(plant.INPUTS), tuple(plant.FLOWS))
    return Given(roles, 10.0, plant.record(17_280, 1), plant.record(samples, 2), "TX174", 1.0)


def condat():
    """A real solar plant. Its model has several regimes."""
    life = _scorer("field").public_lives()["solar exchanger"]
    roles = Roles(tuple(life.outputs), tuple(life.inputs))
    return Given(roles, life.period_s, life.values(life.learn), life.values(life.later), "TT240_1", 4.0)
