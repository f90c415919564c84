"""Designs the Wiener method. Limits are measured on stretches that neither the model nor the spectrum has seen."""

from dataclasses import replace

import numpy as np

from agent.diagnosis.fitting.limits import input_range, measured_limit, short_record_notes
from agent.diagnosis.fitting.linearisation import linearised
from agent.diagnosis.fitting.realisation import run
from agent.diagnosis.fitting.regression import folds
from agent.diagnosis.fitting.training import prepare
from agent.diagnosis.interface import Array
from agent.diagnosis.method import Progress
from agent.diagnosis.model import SectionModel
from agent.diagnosis.theory.residual_filter import Filter, PackedFilter
from agent.durations import format_duration
from agent.errors import suggest
from agent.methods.wiener import estimator as wiener
from agent.methods.wiener.design import WienerDesign
from agent.methods.wiener.diagnoser import filled
from agent.methods.wiener.residuals import residual_generator, step_responses
from agent.methods.wiener.settings import PRIOR, FaultPrior, suspects_of

_MARGIN = 1.5  # wide, as the long averages leave little but model error
_FADES = 0.3  # the lasting share of an estimate's peak
_ENOUGH = 0.5  # of what the whole estimator shows of a step, which one that is cut short must still show
_STARTS = 12
_START_SAMPLES = 400
_WARM = 2.0  # the factor on the limits at which verdicts begin
_LEAST_WARM_UP = 10
_SIGNATURE_AGES = 160


def fit(model: SectionModel, values: Array, progress: Progress) -> tuple[WienerDesign, list[str]]:
    model = linearised(model, values)
    training = prepare(values, model.roles, len(model.faults))
    generator = residual_generator(model, training)
    progress(0.4)
    residuals = generator.residuals
    tags = len(model.roles.tags)
    steps = step_responses(model, training, generator.filter)
    for name in PRIOR.of(model).f0.keys() - steps.keys():
        raise ValueError(f"wiener.f0: {name!r:.40} is no tag or fault. {suggest(name, steps)}")
    kernels, delays, worth, held_out = _estimators(steps, residuals, PRIOR.of(model))
    if not (visible := np.asarray(kernels.any(axis=(1, 2)))).any():
        raise ValueError("No output moves in this record, so no fault can be estimated. Give a record of running.")
    progress(0.8)
    limits = np.where(visible, np.maximum(measured_limit(held_out, model, _MARGIN), 1e-9), 1.0)
    covariance = held_out.T @ held_out / len(held_out)
    moments = residuals.T @ residuals / len(residuals) + 1e-10 * np.eye(residuals.shape[1])
    factors = _start_factors(generator.filter, training.terms(generator.products), kernels, limits)
    input_low, input_high = input_range(model, values)
    design = WienerDesign(
        model.roles,
        suspects_of(model)[tags:],
        model.period_s,
        training.statistics.centre[:tags],
        training.statistics.scale[:tags],
        generator.products,
        PackedFilter.of(_on_tags(generator.filter, tags, len(model.faults))),
        moments,
        spike_limits=2 * np.quantile(np.abs(np.diff(residuals, axis=0)), 0.995, axis=0),
        kernels=kernels,
        delays=delays,
        signatures=np.stack([wiener.estimate(kernels, step)[_ages(max(delays))] for step in steps.values()], axis=1),
        covariance=covariance + np.diag(0.02 * np.diag(covariance) + (1e-3 * limits) ** 2),
        limits=limits,
        gap_limits=_gap_limits(model, kernels, residuals, moments),
        start_factors=factors,
        warm_up=max(int((factors > _WARM).sum()), max(delays) + _LEAST_WARM_UP),
        worth=worth[:, 0],
        loss=worth[:, 1],
        input_low=input_low,
        input_high=input_high,
    )
    notes = training.notes + short_record_notes(held_out[:, visible])
    notes.append(f"Estimates are delayed by up to {format_duration(max(delays) * model.period_s)}.")
    if short := [name for name, delay in zip(steps, delays, strict=True) if delay in (wiener.USUAL, wiener.LATEST)]:
        notes.append(f"A longer wait might size these better: {', '.join(short)}. Set `wiener.f0` to allow it.")
    if hidden := [name for name, shown in zip(design.suspects, visible, strict=True) if not shown]:
        notes.append(f"Not checked, for showing in no output: {', '.join(hidden)}.")
    return design, notes


def _estimators(
    steps: dict[str, Array], residuals: Array, given: FaultPrior
) -> tuple[Array, tuple[int, ...], Array, Array]:
    """Kernels, delays, the outputs' worth as (faults, 2, outputs), and held-out estimates as (samples, faults)."""
    inverse = wiener.inverse_spectrum(residuals)
    parts = folds(len(residuals))
    spectrum = np.asarray(np.linalg.inv(inverse), np.complex128)
    others = [wiener.inverse_spectrum(np.delete(residuals, part, axis=0)) for part in parts]
    estimators = []
    worth = np.zeros((len(steps), 2, residuals.shape[1]))
    held_out = np.zeros((len(residuals), len(steps)))
    for index, (name, step) in enumerate(steps.items()):
        if np.abs(step).max() < 1e-12:
            estimators.append(wiener.Estimator(np.zeros((1, step.shape[1])), 0))
            continue
        response = wiener.frequency_response(step)
        prior = wiener.balanced_prior(wiener.matched(response, inverse)[1], given.a_f)
        prior = wiener.fault_spectrum(given.f0[name], given.a_f) if name in given.f0 else prior
        whole = wiener.cut(wiener.two_sided_kernel(response, inverse, prior), wiener.GRID // 2, wiener.GRID)
        enough = _ENOUGH * wiener.estimate(whole[None], step).max()
        for most in (wiener.LATEST,) if name in given.f0 else (wiener.USUAL, wiener.LATEST):
            estimator = wiener.truncated(response, inverse, spectrum, prior, most)
            if estimator.delay < most or wiener.estimate(estimator.kernel[None], step).max() > enough:
                break
        else:
            raise ValueError(f"{name} cannot be estimated within {most} samples. Lengthen the period, or raise its f0.")
        estimators.append(replace(estimator, kernel=_true_to_size(estimator.kernel, step)))
        worth[index] = wiener.output_worth(response, inverse, spectrum, prior)
        shrinkage = np.abs(estimators[-1].kernel).sum() / np.abs(estimator.kernel).sum()
        taps = len(estimator.kernel)
        for part, other in zip(parts, others, strict=True):
            kernel = shrinkage * wiener.cut(wiener.two_sided_kernel(response, other, prior), estimator.delay, taps)
            first = max(part.start - taps, 0)
            held_out[part, index] = wiener.estimate(kernel[None], residuals[first : part.stop])[part.start - first :, 0]
    taps = max(len(each.kernel) for each in estimators)
    kernels = np.array([np.pad(each.kernel, ((0, taps - len(each.kernel)), (0, 0))) for each in estimators])
    return kernels, tuple(each.delay for each in estimators), worth, held_out


def _true_to_size(kernel: Array, step: Array) -> Array:
    """Least squares shrinks an estimate towards zero. An operator wants a lasting step of 1 to read 1."""
    shown = wiener.estimate(kernel[None], step)[:, 0]
    peak = np.abs(shown).max()
    return np.asarray(kernel / (shown[-1] if shown[-1] > _FADES * peak else peak))


def _ages(delay: int) -> list[int]:
    """Every early age, then ever wider steps to the lasting one."""
    early = _SIGNATURE_AGES + delay
    return [*range(early), *np.geomspace(early, wiener.GRID - 1, 24).astype(int).tolist()]


def _gap_limits(model: SectionModel, kernels: Array, residuals: Array, moments: Array) -> Array:
    """How far the estimates move when each output in turn is guessed from the others."""
    limits = []
    for output, known in enumerate(~np.eye(len(moments), dtype=bool)):
        error = (filled(residuals, known, moments) - residuals)[:, [output]]
        limits.append(measured_limit(wiener.estimate(kernels[:, :, [output]], error), model))
    return np.array(limits)


def _start_factors(generator: Filter, terms: Array, kernels: Array, limits: Array) -> Array:
    """Factors on the limits, by age, for the error of assuming rest at a start: the worst over several starts."""
    length = min(_START_SAMPLES, len(terms) // 2)
    running = wiener.estimate(kernels, run(generator, terms))
    worst = np.zeros(length)
    for start in np.linspace(length // 2, len(terms) - length, _STARTS).astype(int):
        fresh = wiener.estimate(kernels, run(generator, terms[start : start + length]))
        excess = (np.abs(fresh) - np.abs(running[start : start + length])) / limits
        worst = np.maximum(worst, excess.max(axis=1))
    return np.append(np.hypot(1, 1.5 * np.maximum.accumulate(worst[::-1])[::-1]), 1.0)


def _on_tags(generator: Filter, tags: int, faults: int) -> Filter:
    """Without the declared faults' inputs, which always read zero."""
    drive, feed = (np.delete(each, np.s_[tags : tags + faults], axis=1) for each in (generator.drive, generator.feed))
    return Filter(generator.psi, drive, generator.read, feed)
