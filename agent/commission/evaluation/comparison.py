"""Designs every method on the first part of a record, tries each on the same faults in the rest, and ranks them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from agent.commission.calibration import calibrate_sections
from agent.commission.evaluation.ranking import MethodTotals, Placing, placings, ranked
from agent.commission.evaluation.results import Evaluation
from agent.commission.evaluation.running import Progress, evaluate
from agent.commission.evaluation.trials import KINDS, MIN_SAMPLES
from agent.config.schema import Section, Tag
from agent.errors import InputError
from agent.methods.table import METHODS
from agent.records import Record

_DESIGN_PERCENT = 60
_DESIGN_PROGRESS = 0.4  # of the progress bar


@dataclass(frozen=True)
class Comparison:
    """Every method that suits a section, tried on the same faults."""

    section: str
    method: str  # the one that the config names
    design_samples: int
    trial_samples: int
    ranking: tuple[MethodTotals, ...]  # best first
    left_out: dict[str, str]  # why each other method does not apply
    design_notes: dict[str, list[str]]
    evaluations: dict[str, Evaluation]
    placings: dict[str, Placing]


def split(record: Record) -> tuple[Record, Record]:
    """The part to design on, and the later part to try on."""
    cut = len(record.values) * _DESIGN_PERCENT // 100
    if len(record.values) - cut < MIN_SAMPLES:
        needed = MIN_SAMPLES * 100 // (100 - _DESIGN_PERCENT)
        raise InputError(
            f"{record.path}: {len(record.values)} samples are too few to compare methods on. Give {needed} or more."
        )
    return (
        replace(record, times=record.times[:cut], values=record.values[:cut]),
        replace(record, times=record.times[cut:], values=record.values[cut:]),
    )


def designed(
    section: Section, tags: Mapping[str, Tag], record: Record, method: str, progress: Progress = lambda share: None
) -> tuple[Section, list[str]]:
    """The section under `method`, with notes. Its old designs are dropped, for they may have seen the trials' data."""
    bare = replace(section, method=method).with_model(replace(section.fitted or section.model, designs={}))
    try:
        calibrated = calibrate_sections([bare], tags, record, progress)
    except InputError as error:
        raise InputError(str(error.__cause__ or error)) from error  # without the file and section
    [model] = calibrated.models.values()
    return bare.with_model(model), [note.removeprefix(f"{section.name}: ") for note in calibrated.notes]


def compare(
    section: Section,
    tags: Mapping[str, Tag],
    record: Record,
    sizes: Mapping[str, float] | None = None,
    kinds: Sequence[str] = KINDS,
    trials: int | None = None,
    progress: Progress = lambda share: None,
) -> Comparison:
    """Takes what `evaluate` takes. Nothing is saved."""
    first, rest = split(record.at_period(section.period_s))
    rivals: dict[str, Section] = {}
    notes: dict[str, list[str]] = {}
    left_out: dict[str, str] = {}
    for done, method in enumerate(METHODS):
        try:
            step = _part(progress, 0, _DESIGN_PROGRESS, done, len(METHODS))
            rivals[method], notes[method] = designed(section, tags, first, method, step)
        except InputError as error:
            left_out[method] = str(error)
    if not rivals:
        raise InputError(
            f"{record.path}: section '{section.name}': no method can be designed on the first {_DESIGN_PERCENT}% "
            f"of the record. For {section.method}: {left_out[section.method]}"
        )

    brief = any(METHODS[method].slow for method in rivals)  # for all alike, or they would meet different faults
    results = {}
    for done, (method, rival) in enumerate(rivals.items()):
        step = _part(progress, _DESIGN_PROGRESS, 1, done, len(rivals))
        results[method] = evaluate(rival, tags, rest, sizes, kinds, trials, step, brief=brief)
    ranking = ranked(map(MethodTotals.of, results.values()), section.method)
    return Comparison(
        section.name,
        section.method,
        len(first.values),
        len(rest.values),
        ranking,
        left_out,
        notes,
        results,
        placings(results),
    )


def _part(progress: Progress, start: float, end: float, done: int, count: int) -> Progress:
    return lambda share: progress(start + (end - start) * (done + share) / count)
