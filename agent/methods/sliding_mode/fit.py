"""Designs the sliding-mode method: gains from the equations, then the spread and limit from normal data."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from agent.diagnosis.fitting.limits import input_range, measured_limit, measured_noise, trace, usable_samples
from agent.diagnosis.interface import Array
from agent.diagnosis.method import Progress
from agent.diagnosis.model import SectionModel
from agent.methods.sliding_mode.design import SlidingModeDesign
from agent.methods.sliding_mode.detector import SetPointDetector
from agent.methods.sliding_mode.diagnoser import WARM_UP
from agent.methods.sliding_mode.index import covariance, enough_components, index_metric
from agent.methods.sliding_mode.observer import UNSOLVED, ObserverStep, SlidingObserver, UncertainModel
from agent.methods.sliding_mode.settings import SETTINGS
from agent.methods.sliding_mode.signatures import AVERAGING, step_responses

_BANDWIDTH = 0.15  # per sample: the share of an output's error that the Luenberger term removes
_HORIZON = 50  # samples within which a state must show in an output
_START_WANDERS = 1e3  # how many samples' wander the first guess may be off
_TYPICAL_BIAS = 10.0  # noise deviations
_LEAST_LIMIT = 5.0  # so that parameters at their bounds stay under it
_INDEPENDENT = 0.1  # of the strongest effect
_IN_BAND = 0.999  # the share of normal samples that count as on set point
_HUGE = 1e300  # no bound, in a form that JSON can hold


def fit(model: SectionModel, values: Array, progress: Progress) -> tuple[SlidingModeDesign, list[str]]:
    """A first pass learns every uncertain parameter. A second, with the bounded ones held, sets the limits."""
    design = first_design(model, values)
    chosen = SETTINGS.of(model)
    n = len(design.wander)
    names = tuple(design.equations.uncertain)
    known = np.ones(len(design.noise), bool)
    if names:
        _, seen, observer = _observed(design, model, values, lambda share: progress(share / 2))
        variances = np.append(design.start_variance[:n], np.diag(observer.covariance)[n:])
        estimated = _told_apart(names, seen, design.wander) if chosen.estimated is None else chosen.estimated
        bounded = tuple(name for name in names if name not in estimated)
        design = replace(
            design, start=np.append(design.start[:n], observer.state[n:]), start_variance=variances, bounded=bounded
        )
    rows, seen, observer = _observed(design, model, values, lambda share: progress((1 + share) / 2))
    means, parameters, effects = np.hsplit(rows, np.cumsum([len(design.spread), len(names)]))
    design = replace(
        design,
        start=np.append(observer.state[:n], parameters.mean(axis=0)),
        responses=step_responses(seen.transition, seen.sensing, design.wander, seen.amplitude),
        spread=design.spread + means.T @ means / len(means),
    )
    if not np.isfinite(design.responses).all():
        raise ValueError("The observer is unstable: an unstable state shows in no output. Add a measurement of it.")
    design = replace(design, components=enough_components(covariance(design, seen.uncertain)))
    index = [
        mean @ index_metric(design, effect.reshape(seen.uncertain.shape), known) @ mean
        for mean, effect in zip(means, effects, strict=True)
    ]
    limit = max(float(measured_limit(np.sqrt(np.maximum(index, 0.0)), model)), _LEAST_LIMIT)
    if chosen.set_points:
        detector = SetPointDetector(chosen.set_points, np.zeros(len(chosen.set_points)), np.zeros(0))
        # Leaving the set point only arms the detector, so the usual band is limit enough.
        band = np.nanquantile(np.abs(detector.errors(model.roles, values)), _IN_BAND, axis=0)
        moves = np.maximum(measured_limit(parameters - design.start[n:], model), observer.model.bounds / 10)
        design = replace(design, detector=replace(detector, loop_limits=band, parameter_limits=moves))
    notes = []
    if not names:
        notes.append("No parameter is listed under `uncertain`, so a model error at a new load may raise an alarm.")
    return replace(design, limit=limit), notes


def _observed(
    design: SlidingModeDesign, model: SectionModel, values: Array, progress: Progress
) -> tuple[Array, ObserverStep, SlidingObserver]:
    """Each sample's mean corrections, parameters and their effects; then the last step, and the observer."""
    observer = SlidingObserver(design)
    last = list[ObserverStep]()

    def step(outputs: Array, inputs: Array) -> Array:
        if (seen := observer.step(outputs, inputs)) is None:
            raise ValueError(UNSOLVED)
        last[:] = [seen]
        return np.concatenate([observer.means.ravel(), observer.state[len(design.wander) :], seen.uncertain.ravel()])

    def start() -> Callable[[Array, Array], Array]:
        observer.restart()
        return step

    return trace(model, values, start, WARM_UP, progress), last[0], observer


def _told_apart(names: tuple[str, ...], seen: ObserverStep, wander: Array) -> tuple[str, ...]:
    """The parameters that can be estimated (5.4.2, step 2): the strongest whose lasting effects are independent."""
    traces = seen.uncertain @ step_responses(seen.transition, seen.sensing, wander, seen.amplitude)[-1]
    triangle, order = qr(np.nan_to_num(traces).T, mode="r", pivoting=True)
    own = np.abs(np.diag(triangle))
    return tuple(names[each] for each in order[: (own > _INDEPENDENT * own[0]).sum()])


def first_design(model: SectionModel, values: Array) -> SlidingModeDesign:
    """Enough of a design to run the observer. `fit` fills in the responses, the spread and the limit."""
    if (equations := model.equations) is None:
        raise ValueError("The sliding-mode method needs a model: give one under `equations` in the model file.")
    roles = model.roles
    usable = values[usable_samples(model, values)]
    system = UncertainModel(equations, roles, model.period_s)
    outputs = len(roles.outputs)
    stated = np.concatenate([system.dynamics.output_noise, system.dynamics.input_noise])
    noise = measured_noise(values, np.maximum(stated, 1e-6 * np.nanmean(np.abs(usable), axis=0) + 1e-12))
    wander = _wander(system, usable[0, outputs:], noise[:outputs])
    floor = 0.1 * np.repeat(AVERAGING, outputs)  # keeps the spread invertible on a noiseless record
    faults = equations.faults.values()
    unbounded = np.full(len(roles.tags), np.inf)
    input_low, input_high = input_range(model, values)
    return SlidingModeDesign(
        roles,
        equations,
        model.period_s,
        noise=noise[:outputs],
        wander=wander,
        start=system.initial,
        start_variance=np.concatenate([system.dynamics.doubt(_START_WANDERS * wander), system.bounds / 2]) ** 2,
        responses=np.zeros(0),
        spread=np.diag(floor**2),
        limit=1.0,
        typical_size=np.concatenate([_TYPICAL_BIAS * noise, [fault.size for fault in faults]]),
        least_size=np.concatenate([-unbounded, [fault.low - fault.normal for fault in faults]]).clip(-_HUGE, 0),
        most_size=np.concatenate([unbounded, [fault.high - fault.normal for fault in faults]]).clip(0, _HUGE),
        input_low=input_low,
        input_high=input_high,
    )


def _wander(system: UncertainModel, inputs: Array, noise: Array) -> Array:
    """q = bandwidth / max_k |C A^k e|, for each state e: outputs are then followed at about that bandwidth."""
    n = len(system.dynamics.states)
    transition = system.advance(system.initial, inputs)[1][:, :n]
    shown = system.observe(system.initial, inputs)[1][:, :n] / noise[:, None]
    reach = np.zeros(n)
    if not (np.isfinite(transition).all() and np.isfinite(shown).all()):
        raise ValueError(UNSOLVED)
    for _ in range(_HORIZON):
        reach = np.maximum(reach, np.linalg.norm(shown, axis=0))
        shown = shown @ transition
    wander = np.divide(_BANDWIDTH, reach, out=np.zeros(n), where=reach > 0)
    # A state that barely shows must not be thrown far to explain noise.
    wander = np.minimum(wander, np.where(system.initial[:n], 0.01 * np.abs(system.initial[:n]), np.inf))
    wander[len(system.dynamics.model.states) :] = 0.0  # a disturbance wanders as the model says
    return np.asarray(np.maximum(wander, system.dynamics.state_noise))
