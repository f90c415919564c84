"""Designs the `ekf` method: its hypotheses from the equations, and its limits from normal data."""

from collections.abc import Callable, Sequence

import numpy as np

from agent.config.model_file import ModelFile
from agent.diagnosis.fitting.limits import (
    baseline,
    input_range,
    measured_limit,
    measured_noise,
    short_record_notes,
    trace,
)
from agent.diagnosis.interface import Array
from agent.methods.ekf.bank import SMOOTHING, WARM_UP, HypothesisBank
from agent.methods.ekf.decomposition import Decomposition, decompose
from agent.methods.ekf.design import EkfDesign, Hypothesis
from agent.methods.ekf.filter import FaultModel
from agent.methods.kalman.bank import Progress

_LEAST_NOISE = 1e-6  # of a reading


def design_ekf(model: ModelFile, values: Array, progress: Progress) -> tuple[EkfDesign, list[str]]:
    if (equations := model.equations) is None:
        raise ValueError("The ekf method needs a first-principles model: give one under `equations` in the model file.")
    roles, count = model.roles, len(model.roles.outputs)
    low, high = input_range(model, values)
    readings = values[:, :count]
    noise = measured_noise(readings, _LEAST_NOISE * (np.nanmax(np.abs(readings), axis=0) + _LEAST_NOISE))
    plant = FaultModel(equations, roles, model.period_s)
    hypotheses = _hypotheses(plant, model.ekf_variant, noise, (low + high) / 2)
    bank = HypothesisBank(plant, hypotheses, noise)

    def step(outputs: Array, inputs: Array) -> Array:
        bank.step(outputs, inputs)
        if np.isnan(bank.expected).any():
            raise ValueError("A filter diverged on this record. Check the equations, their bounds and the units.")
        return np.concatenate([bank.residuals.ravel(), bank.sizes])

    def start() -> Callable[[Array, Array], Array]:
        bank.restart({})
        return step

    seen = trace(model, values, start, WARM_UP)
    centre, spread = baseline(seen)
    limit, split = measured_limit(seen - centre, model), bank.residuals.size
    wander = np.concatenate([each.wander for each in hypotheses])
    design = EkfDesign(
        roles,
        model.period_s,
        equations,
        model.ekf_variant,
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
    return design, _unobserved(design) + short_record_notes(seen)


def _hypotheses(plant: FaultModel, variant: str, noise: Array, inputs: Array) -> tuple[Hypothesis, ...]:
    """Each fault wanders so that its filter follows it in about SMOOTHING samples: no hypothesis is more supple."""
    effects = plant.effects(inputs, round(2 * SMOOTHING))
    strength = {name: float(np.linalg.norm(effect / noise, axis=1).max()) for name, effect in effects.items()}
    visible = [name for name, each in strength.items() if each > 0 and _decompose(plant, [name]).paths]
    groups, parameters = [[name] for name in visible], [name for name in visible if name not in plant.tags]
    if variant != "parallel" and len(parameters) > 1 and len(_decompose(plant, parameters).paths) == len(parameters):
        groups = [parameters, *(group for group in groups if variant == "suboptimal" or group[0] in plant.tags)]
    return tuple(
        Hypothesis(
            tuple(group),
            tuple(1 / (SMOOTHING * strength[name]) for name in group),
            _decompose(plant, group).corrected if variant == "suboptimal" else plant.states,
        )
        for group in groups
    )


def _decompose(plant: FaultModel, faults: Sequence[str]) -> Decomposition:
    return decompose(plant.states, faults, *plant.incidence(faults))


def explain(design: EkfDesign) -> list[str]:
    plant = FaultModel(design.equations, design.roles, design.period_s)
    lines = [f"Variant: {design.variant}, with {len(design.hypotheses)} filters."]
    for hypothesis in design.hypotheses:
        if hypothesis.faults[0] in plant.tags:
            continue
        parts = _decompose(plant, hypothesis.faults)
        lines += [
            f"Filter for {', '.join(hypothesis.faults)}:",
            f"  precedence order: {_order(parts.blocks)}",
            f"  with the measurements torn: {_order(parts.torn_blocks)}",
            *(f"  path: {' -> '.join(path)}" for path in parts.paths.values()),
            f"  suboptimal partition: corrects {', '.join((*parts.corrected, *hypothesis.faults))}; "
            f"only integrates {', '.join(parts.integrated) or 'nothing'}",
            f"  equations: {parts.full_count} in full, {parts.count} suboptimal",
        ]
    biases = [each.faults[0] for each in design.hypotheses if each.faults[0] in plant.tags]
    lines.append(f"One filter each for a bias of: {', '.join(biases)}.")
    alone = all(len(each.faults) == 1 for each in design.hypotheses)
    if design.variant != "parallel" and alone and len(design.hypotheses) - len(biases) > 1:
        lines.append("The faults have no measurement each of their own, so they are estimated one at a time.")
    return lines + _unobserved(design)


def _order(blocks: Sequence[Sequence[str]]) -> str:
    return " > ".join(block[0] if len(block) == 1 else f"({', '.join(block)})" for block in blocks)


def _unobserved(design: EkfDesign) -> list[str]:
    watched = {name for each in design.hypotheses for name in each.faults}
    return [
        f"{name} cannot be observed: it moves no measurement. Measure something that it acts on."
        for name in design.suspects
        if name not in watched
    ]
