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
from agent.diagnosis.screening import TagStatistics
from agent.methods.finite_memory.design import FiniteMemoryDesign, bank_of
from agent.methods.finite_memory.settings import SETTINGS
from plants.linear import StateSpace

_MAX_UNKNOWNS = 600
_MAX_WINDOWS = 7000
_FOLDS = 3
_LEAST_NOISE = 1e-3  # of a tag's spread


def fit(model: SectionModel, values: Array, progress: Progress) -> tuple[FiniteMemoryDesign, list[str]]:
    """The limits come from each third of the record in turn, under a design that was fitted to the other two."""
    training = prepare(values, model.roles)
    readings = np.where(training.trusted[:, None], training.readings * training.statistics.scale, np.nan)
    length = SETTINGS.of(model).window
    model = linearised(model, values)
    if (whole := len(_windows(readings, length))) < 50:
        raise ValueError(f"The record has only {whole} windows without a gap. Give a longer one.")
    fold = np.cumsum(training.trusted) * _FOLDS // (training.trusted.sum() + 1)
    costs = []
    for number in range(_FOLDS):
        left_out = fold[:, None] == number
        design = _design_without_limits(model, np.where(left_out, np.nan, readings), training.statistics)
        windows = _windows(np.where(left_out, readings, np.nan), length, len(design.centre))
        problem = design.window()
        masks = (np.tile(channels, (length, 1)) for channels in design.bank())
        observers = [problem.observer(mask, edge_preserving=design.settings.edge_preserving) for mask in masks]
        costs += [[each.cost(window) for each in observers] for window in windows]
        progress((number + 1) / _FOLDS)
    design = _design_without_limits(model, readings, training.statistics)
    limits = np.maximum(measured_limit(np.array(costs), model), 1)
    return replace(design, limits=limits), training.notes + short_record_notes(np.array(costs))


def _windows(readings: Array, length: int, channels: int = 0) -> Array:
    """(windows, length, channels): the latest that have no gap."""
    padded = np.pad(readings, ((0, 0), (0, max(channels - readings.shape[1], 0))))
    windows = np.lib.stride_tricks.sliding_window_view(padded, length, axis=0)
    return windows[np.flatnonzero(np.isfinite(windows).all(axis=(1, 2)))[-_MAX_WINDOWS:]].swapaxes(1, 2)


def _design_without_limits(model: SectionModel, readings: Array, tags: TagStatistics) -> FiniteMemoryDesign:
    settings = SETTINGS.of(model)
    roles = model.roles
    outputs = len(model.roles.outputs)
    scale = tags.scale
    system = _system(model, readings, scale)
    extra = len(settings.unmeasured)
    if (unknowns := len(system.a) + settings.window * system.b.shape[1]) > _MAX_UNKNOWNS:
        raise ValueError(f"A window holds {unknowns} unknowns, over {_MAX_UNKNOWNS}. Shorten finite_memory.window.")
    # An unmeasured input has no record of its moves, so its differences count in its own unit.
    steps = np.nanmax(np.abs(np.diff(readings[:, outputs:], settings.difference, axis=0)), axis=0, initial=0)
    roughness = settings.input_smoothing**0.5 / np.r_[np.maximum(steps, _LEAST_NOISE * scale[outputs:]), np.ones(extra)]
    noise = np.r_[measured_noise(readings, _LEAST_NOISE * scale), np.ones(extra)]
    bank = bank_of(roles, extra)
    centre = np.pad(tags.centre, (0, extra))
    design = FiniteMemoryDesign(roles, settings, system, centre, noise, roughness, np.ones(len(bank)))

    # An output is weighted by how well it can be reconciled, which includes the model's error.
    full = design.window().observer(np.tile(bank[0], (settings.window, 1)), edge_preserving=settings.edge_preserving)
    errors = [(each - full.estimate(each))[-1, :outputs] for each in _windows(readings, settings.window, len(centre))]
    if errors:
        noise[:outputs] = np.maximum(noise[:outputs], np.sqrt(np.mean(np.square(errors), axis=0)))
    return design


def _system(model: SectionModel, readings: Array, scale: Array) -> StateSpace:
    unmeasured = SETTINGS.of(model).unmeasured
    if model.plant is None:
        if unmeasured:
            raise ValueError("finite_memory.unmeasured needs a `plant` or `equations` in the model file.")
        return _first_order(readings, scale, len(model.roles.outputs))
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
