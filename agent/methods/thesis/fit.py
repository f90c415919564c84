"""Calibrates the thesis's rule on normal data: baseline, innovation covariance (Bell 6.4) and thresholds (6.5.3)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agent.diagnosis.fitting.linearisation import linearised
from agent.diagnosis.interface import Array, Mask, Roles
from agent.diagnosis.method import Progress
from agent.diagnosis.model import SectionModel
from agent.diagnosis.theory.checks import modes
from agent.diagnosis.theory.gain import Tuning, design_gain
from agent.diagnosis.theory.signatures import steady_signatures, transient_signatures
from agent.methods.thesis.design import ThesisDesign
from agent.methods.thesis.filter import ConstantGainFilter
from agent.methods.thesis.projection import projection_test
from plants.linear import StateSpace

MARGIN = 1.2  # each threshold stands this far above the largest statistic of normal running
SET_II = 0.01  # the q/r ratio that the thesis settled on (6.5.3), used unless the model gives a tuning
_LONGEST_SETTLING = 100  # samples
_NUMBERS_AT_ONCE = 20_000_000  # bounds the memory that a long, wide record takes


def fit(model: SectionModel, values: Array, progress: Progress) -> tuple[ThesisDesign, list[str]]:
    if (plant := linearised(model, values).plant) is None:
        raise ValueError("the thesis method needs a first-principles model: give one under `plant` in the model file")
    values = np.where(np.isfinite(values), values, np.nan)
    for tag, column in zip(model.roles.tags, values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"{tag} has no good sample in the record: use a record that holds it")
    point = np.concatenate([plant.output_point, plant.input_point])
    return _calibrate(plant.discretise(model.period_s), point, model.tuning, model.roles, values), []


def _calibrate(system: StateSpace, point: Array, tuning: Tuning, roles: Roles, values: Array) -> ThesisDesign:
    outputs, tags = len(roles.outputs), len(roles.tags)
    gain = design_gain(system, replace(tuning, q_over_r=tuning.q_over_r or SET_II)).k
    steady, transient = steady_signatures(system, gain), transient_signatures(system, gain, _LONGEST_SETTLING)
    peaks = np.abs(transient).max(axis=(0, 1))
    moving = (np.abs(transient - steady) > 0.05 * peaks).any(axis=(1, 2))
    settling = int(np.flatnonzero(moving).max(initial=0)) + 1
    # The smallest move of the operating point that gives the record a mean innovation of zero.
    point = point + np.linalg.pinv(steady) @ steady @ (np.nanmean(values, axis=0) - point)

    used = np.arange(outputs + 1)[:, None] != np.arange(outputs)
    viable = np.array([row.any() and _stable(system, gain * row) for row in used])
    signatures = np.zeros((outputs + 1, outputs, tags))
    covariances = np.tile(np.eye(outputs), (outputs + 1, 1, 1))
    thresholds = np.full((outputs + 1, tags), np.inf)
    needed = max(50, 5 * outputs)
    for case, innovations in _innovations(system, gain, settling, viable, values - point):
        if len(innovations) < needed:
            if case == outputs:
                raise ValueError(
                    f"the record has {len(innovations)} complete samples after the {settling} that the filter takes "
                    f"to settle, and needs {needed}: use a longer record, or one with fewer gaps"
                )
            continue
        signature = steady_signatures(system, gain * used[case]) * used[case][:, None]
        visible = np.abs(signature).max(axis=0) > 1e-8 * peaks
        signatures[case] = signature * visible
        covariances[case] = _covariance(innovations, used[case])
        _, llr = projection_test(signatures[case], covariances[case]).apply(innovations)
        # A statistic below 1 is within one standard error, whatever the record happened to hold.
        thresholds[case, visible] = MARGIN * llr.max(axis=0, initial=1.0)[visible]
    input_range = np.array([np.nanmin(values, axis=0), np.nanmax(values, axis=0)])[:, outputs:]
    return ThesisDesign(roles, system, gain, point, settling, signatures, covariances, thresholds, input_range)


def _stable(system: StateSpace, gain: Array) -> bool:
    return all(mode.decays for mode in modes(system.a - system.a @ gain @ system.c))


def _covariance(innovations: Array, used: Mask) -> Array:
    """Kept invertible when an output is left out, constant, or a copy of another."""
    moments: Array = innovations.T @ innovations / len(innovations)
    moments += np.diag(np.where(used, 1e-9 * np.diag(moments) + 1e-18, 1.0))
    return moments


def _innovations(
    system: StateSpace, gain: Array, settling: int, viable: Mask, deviations: Array
) -> Iterator[tuple[int, Array]]:
    """Each viable case's testable innovations, from the filter that runs live, with the case's output withheld."""
    outputs = len(system.c)
    samples, tags = deviations.shape
    every = np.flatnonzero(viable)
    at_once = max(1, _NUMBERS_AT_ONCE // (samples * outputs))
    for first in range(0, len(every), at_once):
        cases = every[first : first + at_once]
        count = len(cases)
        bank = ConstantGainFilter(
            [system] * count, [gain] * count, [settling] * count, np.tile(viable[:-1], (count, 1))
        )
        withheld = np.where((cases[:, None] == np.arange(tags)) & (np.arange(tags) < outputs), np.nan, 0.0)
        innovations, testable = np.empty((samples, count, outputs)), np.empty((samples, count), bool)
        never = np.zeros(count, bool)
        for index, row in enumerate(deviations):
            filtered = bank.step(row + withheld, paused=never)
            innovations[index] = filtered.innovation
            testable[index] = filtered.ready & (filtered.left_out == cases)
        for position, case in enumerate(cases.tolist()):
            yield case, innovations[testable[:, position], position]
