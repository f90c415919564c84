"""Designs the `fuzzy-ekf` method: limits from normal data, and rules from the model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from agent.diagnosis.fitting.limits import (
    MARGIN,
    dynamics_of,
    input_range,
    measured_limit,
    measured_noise,
    trace,
    usable_samples,
)
from agent.diagnosis.interface import Array
from agent.diagnosis.method import Progress
from agent.diagnosis.model import SectionModel
from agent.diagnosis.nonlinear.augmented import Augmented
from agent.diagnosis.nonlinear.window import estimate_window, simulate_window
from agent.methods.fuzzy_ekf.design import FuzzyEkfDesign
from agent.methods.fuzzy_ekf.detector import MEAN_OVER, WARM_UP, ResidualMeans, sound_filter, state_spread
from agent.methods.fuzzy_ekf.rules import derive_rule
from agent.methods.fuzzy_ekf.verification import WINDOW, FaultWindow
from plants.equations.dynamics import Dynamics
from plants.equations.model import EquationModel

_MOST_FITTED = 1000  # samples behind the uncertain parameters
_MOST_WINDOWS = 40
_LARGE = 100.0  # a large bias, in standard deviations of the noise
_LEAST_GAIN = 5.0  # standard errors of a fault's estimate, whatever the record shows


def fit(model: SectionModel, values: Array, progress: Progress) -> tuple[FuzzyEkfDesign, list[str]]:
    given = dynamics_of(model, "fuzzy-ekf")
    roles, count = model.roles, len(model.roles.outputs)
    runs = _unbroken_runs(model, values)
    noise = np.maximum(
        measured_noise(values[:, :count], given.output_noise), 1e-6 * np.nanmax(np.abs(values[:, :count]), axis=0)
    )
    noise = np.where(noise > 0, noise, 1e-6)
    equations, notes = _fit_uncertain(given, max(runs, key=len)[:_MOST_FITTED], noise)
    dynamics = Dynamics(equations, roles.outputs, roles.inputs, model.period_s)
    system = Augmented(dynamics, roles.tags, dynamics.faults)

    def start() -> Callable[[Array, Array], Array]:
        return ResidualMeans(sound_filter(dynamics, noise), np.zeros(count)).step

    means = trace(model, values, start, WARM_UP, progress)
    baseline = np.nanmean(means, axis=0)
    limit = np.maximum(measured_limit(means - baseline, model), noise / np.sqrt(MEAN_OVER))
    low, high = input_range(model, values)
    large_inputs = np.max([_LARGE * dynamics.input_noise, high - low, np.abs(dynamics.nominal) / 10], axis=0)
    sizes = [3 * fault.size for fault in equations.faults.values()]
    scale = np.concatenate([_LARGE * noise, np.where(large_inputs > 0, large_inputs, 1.0), sizes])
    rules = _derive_rules(system, noise, limit, scale)
    misfit, gain = _verification_limits(system, runs, noise, scale)
    design = FuzzyEkfDesign(
        roles, model.period_s, equations, noise, baseline, limit, rules, scale, misfit, gain, low, high
    )
    return design, notes


def _unbroken_runs(model: SectionModel, values: Array) -> list[Array]:
    usable = usable_samples(model, values)
    edges = np.flatnonzero(np.diff(np.r_[0, usable, 0])).reshape(-1, 2)
    if not (runs := [values[first:end] for first, end in edges if end - first >= WINDOW]):
        raise ValueError(f"The record never has {WINDOW} good samples in a row. Give one with fewer gaps.")
    return runs


def _fit_uncertain(dynamics: Dynamics, run: Array, noise: Array) -> tuple[EquationModel, list[str]]:
    """A model error that is fitted here cannot pass for a fault later."""
    equations = dynamics.model
    if not equations.uncertain:
        return equations, []
    system, count = Augmented(dynamics, parameters=tuple(equations.uncertain)), len(equations.uncertain)
    stated = dynamics.normal[-count:]
    doubt = np.abs(stated) * list(equations.uncertain.values())
    system.low[-count:], system.high[-count:] = -3 * doubt, 3 * doubt
    outputs, inputs = run[:, : len(noise)], run[:, len(noise) :]
    found = estimate_window(system, outputs, inputs, system.initial, np.r_[state_spread(dynamics), doubt], noise)
    fitted = dict(zip(equations.uncertain, (stated + found.state[-count:]).tolist(), strict=True))
    listed = ", ".join(f"{name} {value:.4g}" for name, value in fitted.items())
    return replace(equations, parameters=equations.parameters | fitted), [f"Fitted to the record: {listed}."]


def _derive_rules(system: Augmented, noise: Array, limit: Array, scale: Array) -> Array:
    """Each rule is what a small step of its fault does to the settled filter, at the nominal inputs."""
    dynamics, rules = system.dynamics, []
    inputs = np.tile(dynamics.nominal, (WINDOW, 1))
    outputs, sensitivity = simulate_window(system, system.initial, inputs)
    settled = sound_filter(dynamics, noise)
    for row in outputs:
        settled.step(row, dynamics.nominal)
    for index, size in enumerate(scale):
        means = ResidualMeans(sound_filter(dynamics, noise), np.zeros(len(noise)))
        means.estimator.reset(dynamics.initial, settled.covariance)
        faulty = outputs + sensitivity[:, :, len(dynamics.states) + index] * size / _LARGE
        levels = np.array([means.step(row, dynamics.nominal) for row in faulty])[2 * MEAN_OVER :] / limit
        rules.append(derive_rule(np.where(np.abs(levels) > 1e-6, levels, 0.0)))
    return np.array(rules)


def _verification_limits(system: Augmented, runs: list[Array], noise: Array, scale: Array) -> tuple[float, float]:
    """Twice the worst misfit of a normal window, and beyond the most that any false fault gains in one."""
    blocks = [run[first : first + WINDOW] for run in runs for first in range(0, len(run) - WINDOW + 1, WINDOW)]
    misfit, gain = 1.0, _LEAST_GAIN**2
    for block in blocks[:: -(-len(blocks) // _MOST_WINDOWS)]:
        window = FaultWindow(
            system, block[:, : len(noise)], block[:, len(noise) :], system.dynamics.initial, noise, scale
        )
        sound = window.fit(())
        if not np.isfinite(sound.cost):
            raise ValueError("The model gives no finite result on this record. Check its equations and the units.")
        least = window.screen(sound, [(index,) for index in range(len(scale))]).min()
        misfit, gain = max(misfit, sound.misfit), max(gain, MARGIN**2 * float(sound.cost - least))
    return 2 * misfit, gain
