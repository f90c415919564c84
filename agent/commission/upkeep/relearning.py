"""Takes a stretch of running as normal, and sets the model that results against the old one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from agent.commission.alarm_spans import AlarmSpan
from agent.commission.calibration import normal_values, of_model
from agent.commission.fitting import with_design
from agent.commission.provenance import restamped
from agent.commission.replay import History, replay
from agent.commission.sensitivity import with_detectable
from agent.commission.upkeep.running import Running
from agent.config.schema import Section, Tag
from agent.diagnosis.fitting.parameters import estimate_parameters, with_estimates
from agent.diagnosis.interface import Array, Kind, State
from agent.diagnosis.model import SectionModel
from agent.errors import InputError, as_input_error
from agent.methods.table import METHODS
from agent.records import Record

FEWEST_SAMPLES = 200
DEAD = Kind.FROZEN, Kind.BROKEN, Kind.NOISE
_QUIET = 0.05  # of the stretch in alarm, at most
_COARSER = 2.0  # times the old model's smallest fault, at most
_ENDING = 50  # the last samples, which must be free of alarms for a model to end quiet
_LASTING = 0.02  # of the stretch: a shorter alarm has little say in the new model


@dataclass(frozen=True, eq=False)
class Performance:
    """How one model does over the stretch."""

    in_alarm: float  # of the watched samples
    ends_quiet: bool
    alarms: list[AlarmSpan]
    misfit: Array  # (tags,): the median of reading less expected; NaN for inputs
    detectable: Array


@dataclass(frozen=True, eq=False)
class Relearned:
    """A new model that has not been put in force."""

    section: Section
    running: Running
    model: SectionModel
    old: Performance
    new: Performance
    notes: tuple[str, ...]

    @property
    def coarsening(self) -> float:
        """How many times larger than before a fault must be, on the output that has lost the most."""
        known = np.isfinite(self.old.detectable)
        known[len(self.section.model.roles.outputs) :] = False
        ratios = np.nan_to_num(self.new.detectable[known] / self.old.detectable[known], nan=1.0)
        return float(ratios.max()) if known.any() else 1.0

    def merged_into(self, other: SectionModel | None) -> SectionModel:
        """`other` was relearned from the same file, for another section's method."""
        if other is None:
            return self.model
        method = self.section.method
        detectable = other.detectable | {method: self.model.detectable_by(method)}
        own = {
            key: getattr(other, key) | {method: getattr(self.model, key)[method]} for key in ("designs", "made_from")
        }
        return replace(other, detectable=detectable, **own)

    @property
    def suspicious(self) -> list[AlarmSpan]:
        """The longest lasting alarm on each instrument, by either model, longest first."""
        alarms = sorted((*self.old.alarms, *self.new.alarms), key=lambda each: each.samples)
        lasting = [each for each in alarms if each.samples > _LASTING * len(self.running.times)]
        named = {
            each.diagnosis.suspects[0]: each
            for each in lasting
            if each.diagnosis.kind not in (Kind.UPSET, Kind.PROCESS)
        }
        return sorted(named.values(), key=lambda each: -each.samples)


def relearn(
    section: Section,
    tags: Mapping[str, Tag],
    running: Running,
    progress: Callable[[float], None],
    files: Sequence[str] = (),
) -> Relearned:
    """Tries the least change first, and takes the first model that seldom alarms and is still sensitive."""
    if running.read < FEWEST_SAMPLES:
        raise InputError(
            f"Section '{section.name}' has {running.read:,} samples in that time, and relearning needs "
            f"{FEWEST_SAMPLES}. Give an earlier --since, or wait."
        )
    times = (running.times * 1000).round().astype("datetime64[ms]")
    record = Record(Path(section.name), times, section.columns, running.values, section.period_s)
    if (before := section.fitted) is None or section.method not in before.designs:
        raise InputError(f"Section '{section.name}' has nothing to relearn. What its relations say holds as stated.")
    values, left_out = normal_values(section, tags, record)
    values = of_model(section, values)

    def trial(model: SectionModel) -> Performance:
        _, histories = next(replay([section.with_model(model)], tags, [record], traced=True))
        return _performance(histories[0])

    old = trial(before)
    method = section.method
    found = []
    with as_input_error(f"Section '{section.name}': "):
        estimated = with_estimates(before, estimate_parameters(before, values))
        for design, notes in METHODS[method].relearn(estimated, values, before.designs[method]):
            model = with_design(before, method, design, values, before.tag_statistics)
            model = restamped(with_detectable(model, method, values), "relearn", files, record)
            found.append(Relearned(section, running, model, old, trial(model), (*notes, *filter(None, [left_out]))))
            progress(len(found) / 3)
            if found[-1].new.in_alarm <= _QUIET and found[-1].coarsening <= _COARSER:
                return found[-1]
    return _least_bad(found)


def _least_bad(found: list[Relearned]) -> Relearned:
    """A model that is quiet on running of several kinds is insensitive. One for the last kind is of more use."""
    for each in found:
        if each.new.ends_quiet and each.coarsening <= _COARSER:
            note = "The running was not all alike. What is taken as normal is the way that it ends."
            return replace(each, notes=(note, *each.notes))
    return min(found, key=lambda each: (max(each.new.in_alarm, _QUIET), each.coarsening))


def _performance(history: History) -> Performance:
    assert history.trace
    alarmed = history.states == State.FAULT
    watched = np.isin(history.states, (State.OK, State.FAULT))
    misfit = [each[np.isfinite(each)] for each in (history.trace.measured - history.trace.expected)[watched].T]
    return Performance(
        float(alarmed.sum() / max(watched.sum(), 1)),
        not alarmed[watched][-_ENDING:].any(),
        history.alarms,
        np.array([np.median(each) if len(each) else np.nan for each in misfit]),
        history.section.model.detectable_by(history.section.method),
    )
