"""The robust observer: z = f(z, u) + x*, x* = S v + K (e - C S v).

The switching term v takes up whatever the bounded parameters can cause, and moves only the states. The Luenberger term
gets the rest, so the estimated parameters do not chase errors that are not theirs.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array, Mask, Roles
from agent.diagnosis.nonlinear.augmented import Augmented
from agent.methods.sliding_mode.design import SlidingModeDesign
from agent.methods.sliding_mode.gains import LEAST_SWITCHING, gains, in_outputs, switching
from agent.methods.sliding_mode.signatures import AVERAGING
from plants.equations.dynamics import Dynamics
from plants.equations.model import EquationModel

UNSOLVED = "The equations give no finite result on this record. Check them, the units and each state's `initial`."
_REACHING = 12  # samples after a restart whose corrections only undo the first guess
_PARAMETER_MEMORY = 20_000.0  # samples over which a parameter may wander across its bounds
_SPIKE = 6.0  # deviations of the error


@dataclass(frozen=True)
class ObserverStep:
    """An effect is a push on each state per sample, then an offset on each output in units of its noise."""

    expected: Array  # (outputs,)
    spikes: Mask  # (outputs,)
    suspects: Array  # (suspects, states + outputs): the effect of one unit of each
    uncertain: Array  # (uncertain, states + outputs): the effect of each at its bound
    transition: Array  # (states, states)
    sensing: Array  # (outputs, states)
    amplitude: Array  # (outputs,): M


class UncertainModel:
    """The sound plant, with z = [states, uncertain parameters]. Slopes are by z, then by each suspect's size."""

    def __init__(self, equations: EquationModel, roles: Roles, period_s: float) -> None:
        self.dynamics = dynamics = Dynamics(equations, roles.outputs, roles.inputs, period_s)
        self._system = Augmented(dynamics, roles.tags, dynamics.parameters)
        self._states = len(dynamics.states)
        self._stated = dynamics.normal[len(dynamics.faults) :]
        self._suspects = np.zeros(len(roles.tags) + len(dynamics.faults))
        states, suspects, uncertain = np.split(
            np.arange(len(self._system.initial)), [self._states, self._states + len(self._suspects)]
        )
        self._columns = np.concatenate([states, uncertain, suspects])
        self.bounds: Array = np.abs(self._stated) * list(equations.uncertain.values())
        self.initial = np.concatenate([dynamics.initial, self._stated])
        self.low = np.concatenate([dynamics.low, self._stated - self.bounds])
        self.high = np.concatenate([dynamics.high, self._stated + self.bounds])

    def advance(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """The model's own states one period later, and their slopes."""
        moved, slopes = self._system.advance(self._sound(state), inputs)
        return moved[: self._states], slopes[: self._states, self._columns]

    def observe(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        expected, slopes = self._system.observe(self._sound(state), inputs)
        return expected, slopes[:, self._columns]

    def _sound(self, state: Array) -> Array:
        return np.concatenate([state[: self._states], self._suspects, state[self._states :] - self._stated])


class SlidingObserver:
    def __init__(self, design: SlidingModeDesign) -> None:
        self._design = design
        self.model = UncertainModel(design.equations, design.roles, design.period_s)
        self._forgetting = np.exp(-1 / _PARAMETER_MEMORY)
        drift = (1 - self._forgetting**2) * (self.model.bounds / 2) ** 2
        self._bounded = np.isin(list(design.equations.uncertain), design.bounded)
        self._process = np.diag(np.concatenate([design.wander**2, drift * ~self._bounded]))
        self.restart()

    def restart(self) -> None:
        design = self._design
        self.state = design.start.copy()
        self.covariance = np.diag(design.start_variance)
        self.age = 0
        self.means = np.zeros((len(AVERAGING), len(design.noise)))  # of the corrections, as the outputs see them
        self._inputs = np.zeros(len(design.roles.inputs))
        self._doubted = np.zeros(len(design.noise), bool)

    def step(self, outputs: Array, inputs: Array, learn: bool = True) -> ObserverStep | None:
        """None, and a restart, if the equations give no finite result here."""
        model = self.model
        noise = self._design.noise
        n = len(self._design.wander)
        size = len(self.state)
        learn = learn and self.age >= _REACHING
        # Held parameters must leave the gains altogether: gains that count on their moving can be unstable.
        free = np.append(np.ones(n, bool), learn & ~self._bounded)
        self.covariance = self.covariance * np.equal.outer(free, free)
        moved, pushes = model.advance(self.state, self._inputs if self.age else inputs)
        if self.age:
            transition = self._forgetting * np.eye(size)
            transition[:n] = pushes[:, :size] * free
            self.state = np.concatenate([moved, self.state[n:]])
            self.covariance = transition @ self.covariance @ transition.T + self._process
        expected, offsets = model.observe(self.state, inputs)
        offsets = offsets / noise[:, None]
        if not all(np.isfinite(each).all() for each in (self.state, self.covariance, pushes, expected, offsets)):
            self.restart()
            return None

        error = (outputs - expected) / noise
        sensing = offsets[:, :size] * free
        effects = np.vstack([pushes, offsets]).T
        uncertain = effects[n:size] * model.bounds[:, None]
        shown = uncertain[self._bounded, :n] @ sensing[:, :n].T + uncertain[self._bounded, n:]
        amplitude = LEAST_SWITCHING + np.abs(shown).sum(axis=0)

        # One wild reading is left out. A second in a row is believed, and so is any during a fault.
        wild = np.abs(error) > amplitude + _SPIKE * np.sqrt(1 + np.sum(sensing @ self.covariance * sensing, axis=1))
        used = np.isfinite(error) & ~(wild & ~self._doubted & learn)
        spikes = self._doubted & ~wild & used & learn
        self._doubted = wild
        if used.any():
            self._correct(error[used], sensing[used], amplitude[used], used)
        self._inputs = inputs.copy()
        self.age += 1
        return ObserverStep(expected, spikes, effects[size:], uncertain, pushes[:, :n], sensing[:, :n], amplitude)

    def _correct(self, error: Array, sensing: Array, amplitude: Array, used: Mask) -> None:
        n = len(self._design.wander)
        luenberger = gains(self.covariance, sensing)[0]
        sliding = np.zeros_like(luenberger)
        sliding[:n] = gains(self.covariance[:n, :n], sensing[:, :n])[1]
        correction = sliding @ switching(error, amplitude)
        correction += luenberger @ (error - sensing @ correction)
        self.state = np.clip(self.state + correction, self.model.low, self.model.high)
        kept = np.eye(len(self.state)) - luenberger @ sensing
        self.covariance = kept @ self.covariance @ kept.T + luenberger @ luenberger.T
        if self.age >= _REACHING:
            self.means[:, used] += AVERAGING * (in_outputs(correction, error, sensing, sliding) - self.means[:, used])

    def save(self) -> dict[str, Any]:
        return {name: array.tolist() for name, array in self._arrays().items()} | {"age": self.age}

    def restore(self, saved: Mapping[str, Any]) -> None:
        for name, array in self._arrays().items():
            array[...] = np.reshape(saved[name], array.shape)
        self.age = int(saved["age"])

    def _arrays(self) -> dict[str, Array | Mask]:
        estimate = {"state": self.state, "covariance": self.covariance, "means": self.means}
        return {**estimate, "inputs": self._inputs, "doubted": self._doubted}
