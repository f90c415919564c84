"""Fits a model's uncertain parameters to normal running, so that their errors cannot pass for faults later."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from agent.diagnosis.fitting.limits import usable_samples
from agent.diagnosis.interface import Array
from agent.diagnosis.model import SectionModel
from agent.diagnosis.nonlinear.augmented import Augmented
from agent.diagnosis.nonlinear.window import estimate, simulate_window, unknown_state
from plants.equations.dynamics import Dynamics
from plants.equations.model import EquationModel

_MOST_SAMPLES = 1000  # of all runs together
_MOST_RUNS = 4
_PASSES = 10


def unbroken_runs(model: SectionModel, values: Array, least: int) -> list[Array]:
    """The stretches of at least so many usable samples."""
    edges = np.flatnonzero(np.diff(np.r_[0, usable_samples(model, values), 0])).reshape(-1, 2)
    if not (runs := [values[first:end] for first, end in edges if end - first >= least]):
        raise ValueError(f"The record never has {least} good samples in a row. Give one with fewer gaps.")
    return runs


def with_uncertain_fitted(dynamics: Dynamics, runs: list[Array], noise: Array) -> tuple[EquationModel, list[str]]:
    """The equations, and a note. The longest runs share the parameters, and each has its own states."""
    equations, states = dynamics.model, len(dynamics.states)
    if not (count := len(equations.uncertain)):
        return equations, []
    runs = sorted(runs, key=len, reverse=True)[:_MOST_RUNS]
    runs = [run[: _MOST_SAMPLES // len(runs)] for run in runs]
    system = Augmented(dynamics, parameters=tuple(equations.uncertain))
    stated = dynamics.normal[-count:]
    doubt = np.abs(stated) * list(equations.uncertain.values())
    reach = np.minimum(3 * doubt, 0.95 * np.abs(stated))  # none may change its sign

    def simulate(unknowns: Array) -> tuple[Array, Array]:
        starts = (np.r_[start, unknowns[-count:]] for start in unknowns[:-count].reshape(-1, states))
        results = [
            simulate_window(system, start, run[:, len(noise) :]) for start, run in zip(starts, runs, strict=True)
        ]
        slopes = [each.reshape(-1, states + count) for _, each in results]
        both = np.hstack([block_diag(*(each[:, :states] for each in slopes)), np.vstack(slopes)[:, states:]])
        return np.vstack([outputs for outputs, _ in results]), both.reshape(-1, len(noise), len(unknowns))

    def joined(of_states: Array, of_parameters: Array) -> Array:
        return np.append(np.tile(of_states, len(runs)), of_parameters)

    low, high = np.where(stated > 0, -reach, -3 * doubt), np.where(stated > 0, 3 * doubt, reach)
    found = estimate(
        simulate,
        np.vstack(runs)[:, : len(noise)],
        noise,
        joined(dynamics.initial, np.zeros(count)),
        joined(unknown_state(dynamics), doubt),
        (joined(dynamics.low, low), joined(dynamics.high, high)),
        passes=_PASSES,
    )
    fitted = dict(zip(equations.uncertain, (stated + found.state[-count:]).tolist(), strict=True))
    listed = ", ".join(f"{name} {value:.4g}" for name, value in fitted.items())
    return replace(equations, parameters=equations.parameters | fitted), [f"Fitted to the record: {listed}."]
