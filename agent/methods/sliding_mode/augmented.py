"""The fault-free model, with its uncertain parameters as extra states."""

import numpy as np

from agent.diagnosis.interface import Array, Roles
from plants.equations.dynamics import Dynamics, Linearised
from plants.equations.model import EquationModel


class Augmented:
    """z = [states, uncertain parameters]. Slopes have the columns: z, inputs, fault parameters."""

    def __init__(self, equations: EquationModel, roles: Roles, period_s: float) -> None:
        self.dynamics = dynamics = Dynamics(equations, roles.outputs, roles.inputs, period_s)
        self._sound, stated = np.split(dynamics.normal, [len(dynamics.faults)])
        self.bounds: Array = np.abs(stated) * list(equations.uncertain.values())
        self.initial = np.concatenate([dynamics.initial, stated])
        self.low = np.concatenate([dynamics.low, stated - self.bounds])
        self.high = np.concatenate([dynamics.high, stated + self.bounds])

    def advance(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """The model's own states one period later, and their slopes."""
        return self._ordered(self.dynamics.linearised_step(*self._arguments(state, inputs)))

    def observe(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """The outputs, and their slopes."""
        return self._ordered(self.dynamics.linearised_measure(*self._arguments(state, inputs)))

    def _arguments(self, state: Array, inputs: Array) -> tuple[Array, Array, Array]:
        states = len(self.dynamics.states)
        return state[:states], inputs, np.concatenate([self._sound, state[states:]])

    def _ordered(self, result: Linearised) -> tuple[Array, Array]:
        faults = len(self._sound)
        return result.value, np.hstack([result.x, result.p[:, faults:], result.u, result.p[:, :faults]])
