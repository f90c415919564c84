"""Calibrating the model files of a config's sections."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from agent.commission.fitting import calibrate_model
from agent.commission.sensitivity import with_detectable
from agent.config.schema import Section, Tag
from agent.diagnosis.declared import StepResponse
from agent.diagnosis.fitting.adequacy import Adequacy, adequacy_of
from agent.diagnosis.fitting.parameters import Estimate, estimate_parameters, with_estimates
from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.known import quantities
from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.monitor.suspension import Suspension
from agent.records import Record
from plants.equations.model import EquationModel


@dataclass(frozen=True)
class EquationFit:
    """How the equations of a section's model fit the record."""

    section: Section
    equations: EquationModel
    estimates: list[Estimate]
    adequacy: Adequacy  # with those estimates


@dataclass(frozen=True)
class Calibrated:
    models: Mapping[Path, SectionModel]
    notes: tuple[str, ...]


def fit_equations(sections: Sequence[Section], tags: Mapping[str, Tag], record: Record) -> dict[Path, EquationFit]:
    """By model file, of those that hold equations."""
    fits = {}
    for path, section in {each.model_path.resolve(): each for each in sections}.items():
        if (model := section.fitted or section.model).equations:
            values, left_out = normal_values(section, tags, record)
            try:
                estimates = estimate_parameters(model, values := of_model(section, values))
                adequacy = adequacy_of(with_estimates(model, estimates), values)
            except ValueError as error:
                raise InputError(f"{record.path}: section '{section.name}': {error} {left_out}".strip()) from error
            fits[path] = EquationFit(section, model.equations, estimates, adequacy)
    return fits


def calibrate_sections(
    sections: Sequence[Section],
    tags: Mapping[str, Tag],
    record: Record,
    progress: Callable[[float], None],
    interval_s: float | None = None,
    responses: Sequence[StepResponse] = (),
    fits: Mapping[Path, EquationFit] | None = None,
) -> Calibrated:
    """A model file that several sections share is calibrated once for each method that they use."""
    jobs = {(section.model_path.resolve(), section.method): section for section in sections}
    models: dict[Path, SectionModel] = {}
    notes: list[str] = []
    for done, ((path, method), section) in enumerate(jobs.items()):
        model = models.get(path, section.fitted or section.model)
        values, left_out = normal_values(section, tags, record)
        if model.sampled.keys() >= set(model.roles.outputs):
            raise InputError(f"Section '{section.name}' has only sampled outputs. Run `plantwatch fit` again instead.")
        values = of_model(section, values)
        if left_out:
            notes.append(f"{section.name}: {left_out}")

        def report(share: float, done: int = done) -> None:
            progress((done + share) / len(jobs))

        try:
            estimates = fits[path].estimates if fits and path in fits else None
            models[path], said = calibrate_model(model, values, method, report, interval_s, responses, None, estimates)
            models[path] = with_detectable(models[path], method, values)
        except InputError as error:
            raise InputError(f"{record.path}: section '{section.name}': {error} {left_out}".strip()) from error
        notes += [f"{section.name}: {note}" for note in said]
    return Calibrated(models, tuple(notes))


def normal_values(section: Section, tags: Mapping[str, Tag], record: Record) -> tuple[Array, str]:
    """The readings that the live agent would judge, and a note if some were left out."""
    values = _within_ranges(record.at_period(section.period_s), [tags[name] for name in section.columns])
    idle = _not_running(section, values)
    note = ""
    if count := int((idle & ~np.isnan(values).all(axis=1)).sum()):
        note = f"{count:,} of {len(idle):,} samples were left out: suspended, or with a bad condition tag."
    return np.where(idle[:, None], np.nan, values[:, : len(section.model.roles.tags)]), note


def of_model(section: Section, values: Array) -> Array:
    """From the `normal_values` of a section's instruments, those of the tags of its model file."""
    if not (section.known and section.fitted):
        return values
    return quantities.of_tags(section.known, section.fitted.roles.tags, comparable(section.known, values))


def comparable(design: KnownDesign, values: Array) -> Array:
    return quantities.comparable([design], values[:, None], np.full((1, values.shape[1]), np.nan))[:, 0]


def _not_running(section: Section, values: Array) -> Mask:
    if not section.suspend_when:
        return np.zeros(len(values), dtype=np.bool_)
    return np.asarray(np.any(Suspension([section]).step(values[:, None]), axis=(0, 2)))


def _within_ranges(record: Record, tags: Sequence[Tag]) -> Array:
    """What the live agent would not use must not set its thresholds."""
    values = record.columns([tag.name for tag in tags])
    low, high = np.array([tag.range or (-np.inf, np.inf) for tag in tags]).T
    return np.where((values < low) | (values > high), np.nan, values)
