"""Designs the residual-model method: a baseline for the model, the ellipses, and the penalty for naming a suspect."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from agent.diagnosis.fitting.limits import input_range, measured_limit, measured_noise, trace
from agent.diagnosis.interface import Array
from agent.diagnosis.method import Progress
from agent.diagnosis.model import SectionModel
from agent.methods.residual_model import WINDOW_FIT
from agent.methods.residual_model.design import WINDOW, FilterDesign, ResidualModelDesign
from agent.methods.residual_model.ellipses import Ellipses, running_mean
from agent.methods.residual_model.filter import Observed, ResidualFilter
from agent.methods.residual_model.modes import gather, strongest_single
from agent.methods.residual_model.prediction import FilterStep, ResidualStep
from agent.methods.residual_model.samplewise import SAMPLES, normal_cost
from plants.equations.dynamics import Dynamics

BASELINE_PASSES = 3
START_SHARE = 0.1  # how far a state may start from its `initial`, as a share of it
SAME_COSINE = 0.95  # effects on the residuals that are closer than this are taken for one


def fit(model: SectionModel, values: Array, progress: Progress) -> tuple[ResidualModelDesign, list[str]]:
    observer, deviation = _first_observer(model, values)
    for done in range(BASELINE_PASSES):
        progress(done / (BASELINE_PASSES + 1))
        effects = _effects(model, values, observer)
        slopes = effects[:, 1:] * deviation
        seen = effects[:, 0] + effects[:, 1:] @ observer.baseline
        move = np.linalg.solve(slopes.T @ slopes + np.eye(len(deviation)), slopes.T @ seen)
        observer = replace(observer, baseline=deviation * move)
    watched, stand_ins = _distinct(model, effects[:, 1:], len(model.roles.tags) + len(observer.equations.faults))
    observer = replace(observer, watched=watched)
    rows = trace(model, values, lambda: _statistics(observer), WINDOW)
    outputs = len(observer.noise)
    points, means = rows[:, 2 : 2 + 2 * outputs], rows[:, 2 + 2 * outputs :]
    centre = np.nanmean(points, axis=0)
    spread = np.nan_to_num(points - centre)
    floor = np.diag(np.tile(observer.noise, 2) ** 2) * 1e-4  # a prediction may never move
    ellipses = Ellipses(centre, spread.T @ spread / np.isfinite(points).sum(axis=0).min() + floor)
    fault_limit, misfit_limit = (float(measured_limit(rows[:, each], model)) for each in range(2))
    ellipse_limit = float(measured_limit(np.sqrt(ellipses.distance(points)), model))
    # The source's ellipse just encloses normal running. What strays from it may still prove a false alarm.
    mean_limit = float(np.sqrt(ellipses.distance(means).max()))
    steps = [ResidualStep(point[:outputs], point[outputs:], np.zeros((outputs, 0))) for point in points]
    costs = [normal_cost(steps[at : at + SAMPLES], ellipses) for at in range(0, len(steps) - SAMPLES, SAMPLES // 2)]
    return ResidualModelDesign(
        observer,
        ellipses,
        ellipse_limit,
        fault_limit,
        misfit_limit,
        np.array(input_range(model, values)),
        stand_ins,
        mean_limit,
        float(measured_limit(np.sqrt(costs), model)),
        as_published=not WINDOW_FIT.of(model),
    ), []


def _first_observer(model: SectionModel, values: Array) -> tuple[FilterDesign, Array]:
    """A filter that watches every cause, and how far each cause may be from the model's value in normal running."""
    if (equations := model.equations) is None:
        raise ValueError("The residual-model method needs a nonlinear model: give `equations` in the model file.")
    roles = model.roles
    dynamics = Dynamics(equations, roles.outputs, roles.inputs, model.period_s)
    outputs = values[:, : len(roles.outputs)]
    rounding = 1e-6 * (1 + np.abs(np.nan_to_num(outputs)).max(axis=0, initial=0))
    noise = measured_noise(outputs, np.maximum(dynamics.output_noise, rounding))
    by_inputs = dynamics.linearised_step(dynamics.initial, dynamics.nominal, dynamics.normal).u * dynamics.input_noise
    process = np.maximum(
        np.hypot(dynamics.state_noise, np.linalg.norm(np.nan_to_num(by_inputs), axis=1)),
        1e-6 * np.abs(dynamics.initial),
    )
    spread = dynamics.doubt(START_SHARE * np.abs(dynamics.initial) + 100 * process)
    faults = [each.size / 10 for each in equations.faults.values()]
    uncertain = [share * abs(equations.parameters[name]) for name, share in equations.uncertain.items()]
    deviation = np.concatenate([3 * noise, dynamics.input_noise, faults, uncertain])
    baseline = np.zeros(len(deviation))
    watched = tuple(range(len(deviation)))
    design = FilterDesign(roles, model.period_s, equations, baseline, watched, dynamics.initial, spread, process, noise)
    return design, deviation


def _observe(ekf: ResidualFilter, outputs: Array, inputs: Array, causes: int) -> Observed:
    if (observed := ekf.step(outputs, inputs, np.zeros(causes))) is None:
        raise ValueError("The model gives no finite result on this record. Check its equations and the units.")
    return observed


def _effects(model: SectionModel, values: Array, observer: FilterDesign) -> Array:
    """A row for each whitened innovation: its value, then its change per unit of each lasting cause."""
    causes = np.eye(len(observer.watched))

    def start() -> Callable[[Array, Array], Array]:
        ekf = ResidualFilter(observer)
        error = np.zeros((len(observer.start), len(causes)))

        def step(outputs: Array, inputs: Array) -> Array:
            linear = _observe(ekf, outputs, inputs, len(causes)).step
            error[:], effect = linear.advance(error, causes)
            return linear.whitener @ np.column_stack([linear.innovation, effect])

        return step

    return trace(model, values, start, WINDOW).reshape(-1, len(causes) + 1)


def _distinct(model: SectionModel, effects: Array, suspects: int) -> tuple[tuple[int, ...], dict[str, str]]:
    """The suspects worth a mode. An input's bias is left out for a fault parameter that has the same effect."""
    names = model.suspects
    outputs = len(model.roles.outputs)
    tags = len(model.roles.tags)
    lengths = np.linalg.norm(effects[:, :suspects], axis=0)
    directions = effects[:, :suspects] / np.where(lengths > 0, lengths, 1)
    stand_ins = {names[each]: "" for each in np.flatnonzero(lengths == 0)}
    for each in range(outputs, tags):
        cosines = np.abs(directions[:, each] @ directions[:, tags:])
        if cosines.max(initial=0) > SAME_COSINE:
            stand_ins[names[each]] = names[tags + int(cosines.argmax())]
    return tuple(each for each in range(suspects) if names[each] not in stand_ins), stand_ins


def _statistics(observer: FilterDesign) -> Callable[[Array, Array], Array]:
    """Gives the roots of the most that one fault explains and of the misfit, the ellipses' point, and its mean."""
    ekf = ResidualFilter(observer)
    window = deque[FilterStep](maxlen=WINDOW)
    mean = np.zeros(2 * len(observer.noise))

    def step(outputs: Array, inputs: Array) -> Array:
        observed = _observe(ekf, outputs, inputs, len(observer.watched))
        window.append(observed.step)
        evidence = gather(window, np.zeros(ekf.states), ekf.start_spread())
        mean[:] = running_mean(mean, observed.point)
        return np.concatenate(
            [np.sqrt([strongest_single(evidence), float(evidence.seen @ evidence.seen)]), observed.point, mean]
        )

    return step
