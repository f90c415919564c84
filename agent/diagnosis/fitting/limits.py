"""Baselines, noise and limits, measured on normal data. No theoretical distribution is trusted."""

from collections.abc import Callable, Sequence

import numpy as np

from agent.diagnosis.fitting.regression import correlation_time
from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.model import SectionModel
from agent.diagnosis.per_section import BRIDGED_GAP
from plants.equations.dynamics import Dynamics

MIN_SAMPLES = 100
_LEAST_NOISE = 1e-6  # of a reading
MARGIN = 1.2  # for operating points, and so model errors, that the record did not visit
_SAFETY = 3.0  # aiming at the promised rate itself would break the promise in one interval of four
_FEWEST_INDEPENDENT = 8.0


def dynamics_of(model: SectionModel, method: str) -> Dynamics:
    """The model's equations, compiled. Refuses a model that has none."""
    if model.equations is None:
        raise ValueError(f"the {method} method needs a nonlinear model: give one under `equations` in the model file")
    return Dynamics(model.equations, model.roles.outputs, model.roles.inputs, model.period_s)


def usable_samples(model: SectionModel, values: Array) -> Mask:
    """Those with every input and some output. Refuses a record that cannot set limits."""
    outputs = len(model.roles.outputs)
    known = np.isfinite(values)
    usable = known[:, outputs:].all(axis=1) & known[:, :outputs].any(axis=1)
    for index in np.argsort(known.sum(axis=0), kind="stable"):
        if (count := int((known[:, index] & usable).sum())) < MIN_SAMPLES:
            raise ValueError(
                f"{model.roles.tags[index]} has {count} good samples beside good inputs, and {MIN_SAMPLES} are "
                "needed. Give a longer record of normal running."
            )
    return np.asarray(usable)


def unbroken_runs(model: SectionModel, values: Array, least: int) -> list[Array]:
    """The stretches of at least so many usable samples."""
    edges = np.flatnonzero(np.diff(np.r_[0, usable_samples(model, values), 0])).reshape(-1, 2)
    if not (runs := [values[first:end] for first, end in edges if end - first >= least]):
        raise ValueError(f"The record never has {least} good samples in a row. Give one with fewer gaps.")
    return runs


def trace(
    model: SectionModel,
    values: Array,
    start: Callable[[], Callable[[Array, Array], Array]],
    warm_up: int = 0,
    progress: Callable[[float], None] = lambda share: None,
) -> Array:
    """What a method works out at each sample of normal data, as (samples, ...), with gaps treated as when live.

    `start()` gives a fresh `step(outputs, inputs)`, and is called again after each long gap. Gaps and the `warm_up`
    samples after each start are left out.
    """
    outputs, rows = len(model.roles.outputs), []
    step = None
    held = np.empty(0)
    age = gap = 0
    for index, usable in enumerate(usable_samples(model, values)):
        if index % 256 == 0:
            progress(index / len(values))
        gap = 0 if usable else gap + 1
        if usable:
            if step is None:
                step, age = start(), 0
            held = values[index, outputs:]
            row = np.array(step(values[index, :outputs], held))
            if age >= warm_up:
                rows.append(row)
        elif step and gap <= BRIDGED_GAP:
            step(np.full(outputs, np.nan), held)
        else:
            step = None
        age += 1
    if len(rows) < MIN_SAMPLES // 2:
        raise ValueError(f"Only {len(rows)} samples are left after warming up. Give a longer record, with fewer gaps.")
    return np.array(rows)


def measured_noise(values: Array, least: Array | Sequence[float] | float = 0.0) -> Array:
    """s = rms(v[k+1] - 2 v[k] + v[k-1]) / sqrt(6), per column of (samples, columns), and at least `least`.

    Second differences remove the plant's own moves, and the largest 1% are clipped for its steps.
    """
    noise = np.zeros(values.shape[1])
    for index, bends in enumerate(np.abs(np.diff(values, 2, axis=0)).T):
        if len(known := bends[np.isfinite(bends)]):
            noise[index] = np.sqrt(np.mean(np.minimum(known, np.quantile(known, 0.99)) ** 2) / 6)
    return np.maximum(noise, least)


def filter_noise(readings: Array, stated: Array | float = 0.0) -> Array:
    """For a filter, which needs some noise even on a reading that never moves."""
    least = _LEAST_NOISE * (np.nanmax(np.abs(readings), axis=0) + _LEAST_NOISE)
    return measured_noise(readings, np.maximum(stated, least))


def baseline(residuals: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of each column of (samples, columns), leaving out NaN."""
    return np.nanmean(residuals, axis=0), np.nanstd(residuals, axis=0)


def measured_limit(statistic: Array, model: SectionModel, margin: float = MARGIN) -> Array:
    """limit = margin max|s| sqrt(ln(3 tests quiet) / ln n), per column of (samples, tests), or for (samples,).

    The largest of n independent values with a Gaussian tail grows as sqrt(ln n). So the record's peak is carried
    out from its n to the `quiet` that fit in the false-alarm interval. Pass amplitudes, and not their squares.
    """
    columns = statistic.reshape(len(statistic), -1)
    limits = np.empty(columns.shape[1])
    for index, column in enumerate(columns.T):
        known = column[np.isfinite(column)]
        if not len(known):
            raise ValueError("The model gives no finite result on this record. Check its equations and the units.")
        memory = max(float(correlation_time((known - known.mean())[:, None])[0]), 1.0) if np.ptp(known) else 1.0
        seen = max(len(known) / memory, _FEWEST_INDEPENDENT)
        quiet = _SAFETY * len(limits) * model.false_alarm_interval_s / model.period_s / memory
        limits[index] = margin * np.abs(known).max() * np.sqrt(np.log(max(quiet, seen)) / np.log(seen))
    return limits.reshape(statistic.shape[1:])


def short_record_notes(residuals: Array) -> list[str]:
    """A warning when the model's error, (samples, columns), is too slow for the record to have shown its reach."""
    varied = np.nan_to_num(residuals - np.nanmean(residuals, axis=0))
    seen = len(varied) / float(np.median(correlation_time(varied)))
    if seen >= 2 * _FEWEST_INDEPENDENT:
        return []
    return [
        f"The record is too short: it holds about {seen:.0f} independent values of the model's error. "
        "Expect false alarms until you calibrate on a longer one."
    ]


def input_range(model: SectionModel, values: Array) -> tuple[Array, Array]:
    """The lowest and highest of each input, widened by half their distance. Beyond them a method extrapolates."""
    inputs = values[usable_samples(model, values), len(model.roles.outputs) :]
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    return low - (high - low) / 2, high + (high - low) / 2
