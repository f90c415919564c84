"""Designs the `fuzzy-ekf` method: limits from normal data, and rules from the model."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from agent.diagnosis.fitting.limits import (
    MARGIN,
    dynamics_of,
    filter_noise,
    input_range,
    measured_limit,
    trace,
    unbroken_runs,
)
from agent.diagnosis.interface import Array
from agent.diagnosis.method import Progress
from agent.diagnosis.model import SectionModel
from agent.diagnosis.nonlinear.augmented import Augmented
from agent.diagnosis.nonlinear.window import simulate_window
from agent.methods.fuzzy_ekf.derivation import derive_rules
from agent.methods.fuzzy_ekf.design import FuzzyEkfDesign
from agent.methods.fuzzy_ekf.detector import MEAN_OVER, WARM_UP, ResidualMeans, sound_filter
from agent.methods.fuzzy_ekf.rules import RULES
from agent.methods.fuzzy_ekf.verification import WINDOW, FaultWindow

_MOST_WINDOWS = 40
_LARGE = 100.0  # a large bias, in standard deviations of the noise
_LEAST_GAIN = 5.0  # standard errors of a fault's estimate, whatever the record shows


def fit(model: SectionModel, values: Array, progress: Progress) -> tuple[FuzzyEkfDesign, list[str]]:
    dynamics = dynamics_of(model, "fuzzy-ekf")
    roles = model.roles
    count = len(model.roles.outputs)
    runs = unbroken_runs(model, values, WINDOW)
    noise = filter_noise(values[:, :count], dynamics.output_noise)
    system = Augmented(dynamics, roles.tags, dynamics.faults)

    def start() -> Callable[[Array, Array], Array]:
        return ResidualMeans(sound_filter(dynamics, noise), np.zeros(count)).step

    means = trace(model, values, start, WARM_UP, progress)
    baseline = np.nanmean(means, axis=0)
    limit = np.maximum(measured_limit(means - baseline, model), noise / np.sqrt(MEAN_OVER))
    low, high = input_range(model, values)
    large_inputs = np.max([_LARGE * dynamics.input_noise, high - low, np.abs(dynamics.nominal) / 10], axis=0)
    sizes = [3 * fault.size for fault in dynamics.model.faults.values()]
    scale = np.concatenate([_LARGE * noise, np.where(large_inputs > 0, large_inputs, 1.0), sizes])
    rules = RULES.of(model)
    written = {name for rule in rules for name in rule.then}
    for name, levels in zip(model.tags_and_parameters, _step_levels(system, noise, limit, scale), strict=True):
        if name not in written:
            rules += tuple(derive_rules(name, roles.outputs, levels))
    misfit, gain = _verification_limits(system, runs, noise, scale)
    design = FuzzyEkfDesign(
        roles, model.period_s, dynamics.model, noise, baseline, limit, rules, scale, misfit, gain, low, high
    )
    return design, []


def _step_levels(system: Augmented, noise: Array, limit: Array, scale: Array) -> Iterator[Array]:
    """What a small step of each fault does to the settled filter, at the nominal inputs."""
    dynamics = system.dynamics
    inputs = np.tile(dynamics.nominal, (WINDOW, 1))
    outputs, sensitivity = simulate_window(system, system.initial, inputs)
    settled = sound_filter(dynamics, noise)
    for row in outputs:
        settled.step(row, dynamics.nominal)
    for index, size in enumerate(scale):
        means = ResidualMeans(sound_filter(dynamics, noise), np.zeros(len(noise)))
        means.estimator.reset(dynamics.initial, settled.covariance)
        faulty = outputs + sensitivity[:, :, len(dynamics.states) + index] * size / _LARGE
        levels = np.array([means.step(row, dynamics.nominal) for row in faulty])[MEAN_OVER:] / limit
        yield np.where(np.abs(levels) > 1e-6, levels, 0.0)


def _verification_limits(system: Augmented, runs: list[Array], noise: Array, scale: Array) -> tuple[float, float]:
    """The misfit limit, twice the worst of a normal window, and the gain limit, above what any false fault gains."""
    blocks = [run[first : first + WINDOW] for run in runs for first in range(0, len(run) - WINDOW + 1, WINDOW)]
    misfit, gain = 1.0, _LEAST_GAIN**2
    stride = math.ceil(len(blocks) / _MOST_WINDOWS)
    for block in blocks[::stride]:
        window = FaultWindow(
            system, block[:, : len(noise)], block[:, len(noise) :], system.dynamics.initial, noise, scale
        )
        sound = window.fit(())
        if not np.isfinite(sound.cost):
            raise ValueError("The model gives no finite result on this record. Check its equations and the units.")
        least = window.screen(sound, [(index,) for index in range(len(scale))]).min()
        misfit = max(misfit, sound.misfit)
        gain = max(gain, MARGIN**2 * float(sound.cost - least))
    return 2 * misfit, gain
