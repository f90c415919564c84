"""Designs the sliding-mode method: gains from the equations, then the spread and limit from normal data."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from agent.config.model_file import ModelFile
from agent.diagnosis.fitting.limits import input_range, measured_limit, measured_noise, trace, usable_samples
from agent.diagnosis.interface import Array
from agent.diagnosis.theory.contributions import reconstruct
from agent.methods.sliding_mode.augmented import Augmented
from agent.methods.sliding_mode.design import SlidingModeDesign
from agent.methods.sliding_mode.diagnoser import WARM_UP, index_metric
from agent.methods.sliding_mode.observer import SlidingObserver
from agent.methods.sliding_mode.signatures import AVERAGING, step_responses

_BANDWIDTH = 0.15  # per sample: the share of an output's error that the Luenberger term removes
_HORIZON = 50  # samples within which a state must show in an output
_FIRST_DOUBT = 1e3  # how many samples' wander the first guess may be off
_TYPICAL_BIAS = 10.0  # noise deviations
_LEAST_LIMIT = 5.0  # so that parameters at their bounds stay under it
_HUGE = 1e300  # no bound, in a form that JSON can hold
_ALIKE = 0.99  # the cosine between two directions
_FADES = 0.1  # the lasting share of a fault's strongest trace
_UNSOLVED = "The equations give no finite result on this record. Check them, the units and each state's `initial`."


def design_sliding_mode(
    model: ModelFile, values: Array, progress: Callable[[float], None]
) -> tuple[SlidingModeDesign, list[str]]:
    design = _first_design(model, values)
    observer = SlidingObserver(design)
    last: list[Any] = []

    def step(outputs: Array, inputs: Array) -> Array:
        seen = observer.step(outputs, inputs)
        if seen is None:
            raise ValueError(_UNSOLVED)
        last[:] = [seen, observer.state, observer.covariance]
        return np.concatenate([observer.means.ravel(), seen.uncertain.ravel()])

    def start() -> Callable[[Array, Array], Array]:
        observer.restart()
        return step

    means, effects = np.hsplit(trace(model, values, start, WARM_UP, progress), [len(design.spread)])
    seen, state, covariance = last
    n, known = len(design.wander), np.ones(len(design.noise), bool)
    design = replace(
        design,
        start=state,
        start_variance=np.concatenate([design.start_variance[:n], np.diag(covariance)[n:]]),
        responses=step_responses(seen.transition, seen.sensing, design.wander, seen.amplitude),
        spread=design.spread + means.T @ means / len(means),
    )
    if not np.isfinite(design.responses).all():
        raise ValueError("The observer is unstable: an unstable state shows in no output. Add a measurement of it.")
    index = [
        mean @ index_metric(design, effect.reshape(seen.uncertain.shape), known) @ mean
        for mean, effect in zip(means, effects, strict=True)
    ]
    notes = []
    if not design.equations.uncertain:
        notes.append("No parameter is listed under `uncertain`, so a model error at a new load may raise an alarm.")
    limit = max(float(measured_limit(np.sqrt(np.maximum(index, 0.0)), model)), _LEAST_LIMIT)
    return replace(design, limit=limit), notes


def _first_design(model: ModelFile, values: Array) -> SlidingModeDesign:
    """Enough to run the observer."""
    if (equations := model.equations) is None:
        raise ValueError("The sliding-mode method needs a model: give one under `equations` in the model file.")
    roles, usable = model.roles, values[usable_samples(model, values)]
    system, outputs = Augmented(equations, roles, model.period_s), len(roles.outputs)
    stated = np.concatenate([system.dynamics.output_noise, system.dynamics.input_noise])
    noise = measured_noise(values, np.maximum(stated, 1e-6 * np.nanmean(np.abs(usable), axis=0) + 1e-12))
    wander = _wander(system, usable[0, outputs:], noise[:outputs])
    floor = 0.1 * np.repeat(AVERAGING, outputs)  # keeps the spread invertible on a noiseless record
    faults, unbounded = equations.faults.values(), np.full(len(roles.tags), np.inf)
    input_low, input_high = input_range(model, values)
    return SlidingModeDesign(
        roles,
        equations,
        model.period_s,
        noise=noise[:outputs],
        wander=wander,
        start=system.initial,
        start_variance=np.concatenate([_FIRST_DOUBT * wander, system.bounds / 2]) ** 2,
        responses=np.zeros(0),
        spread=np.diag(floor**2),
        limit=1.0,
        typical_size=np.concatenate([_TYPICAL_BIAS * noise, [fault.size for fault in faults]]),
        least_size=np.concatenate([-unbounded, [fault.low - fault.normal for fault in faults]]).clip(-_HUGE, 0),
        most_size=np.concatenate([unbounded, [fault.high - fault.normal for fault in faults]]).clip(0, _HUGE),
        input_low=input_low,
        input_high=input_high,
    )


def _wander(system: Augmented, inputs: Array, noise: Array) -> Array:
    """q = bandwidth / max_k |C A^k e|, for each state e: outputs are then followed at about that bandwidth."""
    n = len(system.dynamics.states)
    transition = system.advance(system.initial, inputs)[1][:, :n]
    shown, reach = system.observe(system.initial, inputs)[1][:, :n] / noise[:, None], np.zeros(n)
    if not (np.isfinite(transition).all() and np.isfinite(shown).all()):
        raise ValueError(_UNSOLVED)
    for _ in range(_HORIZON):
        reach, shown = np.maximum(reach, np.linalg.norm(shown, axis=0)), shown @ transition
    wander = np.divide(_BANDWIDTH, reach, out=np.zeros(n), where=reach > 0)
    # A state that barely shows must not be thrown far to explain noise.
    wander = np.minimum(wander, np.where(system.initial[:n], 0.01 * np.abs(system.initial[:n]), np.inf))
    return np.asarray(np.maximum(wander, system.dynamics.state_noise))


def explain(design: SlidingModeDesign) -> list[str]:
    """The estimated parameters, and what each fault must measure to be found, at the last calibrated state."""
    observer, n = SlidingObserver(design), len(design.wander)
    seen = observer.step(np.full(len(design.noise), np.nan), (design.input_low + design.input_high) / 2)
    if seen is None:
        return [_UNSOLVED]
    lines = [
        f"{name} is estimated at {value:.4g}, within {share:.0%} of {design.equations.parameters[name]:.4g}."
        for (name, share), value in zip(design.equations.uncertain.items(), design.start[n:], strict=True)
    ]
    metric = index_metric(design, seen.uncertain, np.ones(len(design.noise), bool))
    directions = seen.suspects @ design.responses
    strength = np.sqrt(reconstruct(np.zeros(len(metric)), metric, directions).information)
    lasting = strength[-1] > _FADES * strength.max(axis=0)
    overlap = np.abs(directions[-1] @ metric @ directions[-1].T)
    alike = (overlap > _ALIKE * np.outer(strength[-1], strength[-1])) & lasting & ~np.eye(len(lasting), dtype=bool)
    for index, name in enumerate(design.suspects):
        if not (peak := strength[:, index].max()):
            lines.append(f"{name} cannot be observed.")
        elif not lasting[index]:
            lines.append(f"{name}: a step of {design.limit / peak:.2g} is found, but only for a while. A drift is not.")
        else:
            twins = ", ".join(design.suspects[other] for other in np.flatnonzero(alike[index]))
            line = f"{name}: a change of {design.limit / strength[-1, index]:.2g} is found."
            lines.append(f"{line} It looks like {twins}." if twins else line)
    return lines
