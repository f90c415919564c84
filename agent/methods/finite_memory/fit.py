"""Designs the finite-memory observer: its model, weights and limits."""

from dataclasses import replace

import numpy as np

from agent.diagnosis.declared import DeclaredFault
from agent.diagnosis.fitting.declared import with_state_effects
from agent.diagnosis.fitting.limits import measured_limit, measured_noise, short_record_notes
from agent.diagnosis.fitting.linearisation import linearised
from agent.diagnosis.fitting.training import prepare
from agent.diagnosis.interface import Array
from agent.diagnosis.method import Progress
from agent.diagnosis.model import SectionModel
from agent.methods.finite_memory.design import FiniteMemoryDesign, bank_of
from agent.methods.finite_memory.settings import SETTINGS
from plants.linear import StateSpace

_MAX_UNKNOWNS, _MAX_WINDOWS = 600, 20_000
_FITTED_SHARE = 0.6  # the rest of the record is new to a fitted model when the limits are set
_LEAST_NOISE = 1e-3  # of a tag's spread


def fit(model: SectionModel, values: Array, progress: Progress) -> tuple[FiniteMemoryDesign, list[str]]:
    settings, roles, outputs = SETTINGS.of(model), model.roles, len(model.roles.outputs)
    training = prepare(values, roles)
    scale, extra = training.statistics.scale, len(settings.unmeasured)
    readings = np.where(training.trusted[:, None], training.readings * scale, np.nan)
    system = _system(linearised(model, values), readings, scale)
    if (unknowns := len(system.a) + settings.window * system.b.shape[1]) > _MAX_UNKNOWNS:
        raise ValueError(f"A window holds {unknowns} unknowns, over {_MAX_UNKNOWNS}. Shorten finite_memory.window.")
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(readings, ((0, 0), (0, extra))), settings.window, axis=0)
    whole = np.flatnonzero(np.isfinite(windows).all(axis=(1, 2)))[-_MAX_WINDOWS:]
    if len(whole) < 50:
        raise ValueError(f"The record has only {len(whole)} windows without a gap. Give a longer one.")
    windows = windows[whole].swapaxes(1, 2)

    # An unmeasured input has no record of its moves, so its differences count in its own unit.
    steps = np.nanmax(np.abs(np.diff(readings[:, outputs:], settings.difference, axis=0)), axis=0, initial=0)
    roughness = settings.input_smoothing**0.5 / np.r_[np.maximum(steps, _LEAST_NOISE * scale[outputs:]), np.ones(extra)]
    noise = np.r_[measured_noise(readings, _LEAST_NOISE * scale), np.ones(extra)]
    bank, centre = bank_of(roles, extra), np.pad(training.statistics.centre, (0, extra))
    design = FiniteMemoryDesign(roles, settings, system, centre, noise, roughness, np.ones(len(bank)))

    # An output is weighted by how well it can be reconciled, which includes the model's error.
    full = design.window().observer(np.tile(bank[0], (settings.window, 1)))
    errors = windows[:, -1, :outputs] - windows[:, full.used] @ full.estimates[-1, :outputs].T
    noise[:outputs] = np.maximum(noise[:outputs], np.sqrt((errors**2).mean(axis=0)))
    window, costs = design.window(), []
    for channels in bank:
        observer = window.observer(np.tile(channels, (settings.window, 1)))
        costs.append(np.linalg.norm(windows[:, observer.used] @ observer.misfit.T, axis=1))
        progress(len(costs) / len(bank))
    limits = np.maximum(measured_limit(np.column_stack(costs), model), 1)
    return replace(design, limits=limits), training.notes + short_record_notes(np.column_stack(costs))


def _system(model: SectionModel, readings: Array, scale: Array) -> StateSpace:
    unmeasured = SETTINGS.of(model).unmeasured
    if model.plant is None:
        if unmeasured:
            raise ValueError("finite_memory.unmeasured needs a `plant` or `equations` in the model file.")
        return _first_order(readings[: int(_FITTED_SHARE * len(readings))], scale, len(model.roles.outputs))
    for name, column in unmeasured.items():
        if column.shape != (len(model.plant.a),) or name in model.roles.tags:
            raise ValueError(f"finite_memory.unmeasured.{name} needs one number per state, and must not be a tag.")
    columns = [DeclaredFault(name, states=column) for name, column in unmeasured.items()]
    return with_state_effects(model.plant, columns).discretise(model.period_s)


def _first_order(readings: Array, scale: Array, outputs: int) -> StateSpace:
    """y(k+1) = a y(k) + g u(k) + d u(k+1) by least squares, with the state x = y - d u."""
    rows = np.hstack([readings[:-1] / scale, readings[1:, outputs:] / scale[outputs:], readings[1:, :outputs]])
    rows = rows[np.isfinite(rows).all(axis=1)]
    weights = np.linalg.lstsq(rows[:, :-outputs], rows[:, -outputs:], rcond=1e-6)[0].T / np.r_[scale, scale[outputs:]]
    a, g, d = np.hsplit(weights, [outputs, len(scale)])
    return StateSpace(a, a @ d + g, np.eye(outputs), d)
