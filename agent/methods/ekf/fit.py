"""Designs the `ekf` method: its hypotheses from the equations, and its limits from normal data."""

from collections.abc import Callable

import numpy as np

from agent.diagnosis.fitting.limits import (
    baseline,
    dynamics_of,
    filter_noise,
    input_range,
    measured_limit,
    short_record_notes,
    trace,
)
from agent.diagnosis.interface import Array
from agent.diagnosis.method import Progress
from agent.diagnosis.model import SectionModel
from agent.methods.ekf import VARIANT
from agent.methods.ekf.bank import SMOOTHING, HypothesisBank
from agent.methods.ekf.check import unobserved
from agent.methods.ekf.design import EkfDesign, Hypothesis
from agent.methods.ekf.filter import WARM_UP, FaultModel


def fit(model: SectionModel, values: Array, progress: Progress) -> tuple[EkfDesign, list[str]]:
    roles, count, equations = model.roles, len(model.roles.outputs), dynamics_of(model, "ekf").model
    low, high = input_range(model, values)
    noise = filter_noise(values[:, :count])
    plant = FaultModel(equations, roles, model.period_s)
    hypotheses = _hypotheses(plant, VARIANT.of(model), noise, (low + high) / 2)
    bank = HypothesisBank(plant, hypotheses, noise)

    def step(outputs: Array, inputs: Array) -> Array:
        bank.step(outputs, inputs)
        if np.isnan(bank.expected).any():
            raise ValueError("A filter diverged on this record. Check the equations, their bounds and the units.")
        return np.concatenate([bank.residuals.ravel(), bank.sizes])

    def start() -> Callable[[Array, Array], Array]:
        bank.restart({})
        return step

    traced = trace(model, values, start, WARM_UP)
    centre, spread = baseline(traced)
    limit = measured_limit(traced - centre, model)
    split = bank.residuals.size
    wander = np.concatenate([each.wander for each in hypotheses])
    design = EkfDesign(
        roles,
        model.period_s,
        equations,
        VARIANT.of(model),
        hypotheses,
        noise,
        centre[split:],
        spread[split:],
        np.maximum(limit[split:], wander),
        centre[:split].reshape(-1, count),
        np.maximum(limit[:split].reshape(-1, count).max(axis=0), noise),
        low,
        high,
    )
    return design, unobserved(design) + short_record_notes(traced)


def _hypotheses(plant: FaultModel, variant: str, noise: Array, inputs: Array) -> tuple[Hypothesis, ...]:
    """Each fault's random walk is sized so that its filter follows it in about SMOOTHING samples, so fits compare."""
    effects = plant.effects(inputs, round(2 * SMOOTHING))
    strength = {name: float(np.linalg.norm(effect / noise, axis=1).max()) for name, effect in effects.items()}
    visible = [name for name, each in strength.items() if each > 0 and plant.decomposition([name]).paths]
    groups = [[name] for name in visible]
    parameters = [name for name in visible if name not in plant.tags]
    if variant != "parallel" and len(parameters) > 1 and len(plant.decomposition(parameters).paths) == len(parameters):
        groups = [parameters, *(group for group in groups if variant == "suboptimal" or group[0] in plant.tags)]
    return tuple(
        Hypothesis(
            tuple(group),
            tuple(1 / (SMOOTHING * strength[name]) for name in group),
            plant.decomposition(group).corrected if variant == "suboptimal" else plant.states,
        )
        for group in groups
    )
