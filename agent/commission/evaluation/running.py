"""Runs the clean record and the trials through the monitor, side by side along its sections axis."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np

from agent.commission.evaluation.feedback import loop_responses, through_loop
from agent.commission.evaluation.results import Evaluation, Outcome, Quiet, Score
from agent.commission.evaluation.trials import (
    FAULT_SAMPLES,
    KINDS,
    MIN_SAMPLES,
    UNSIZED,
    Trial,
    default_size,
    lead_samples,
    onsets,
)
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Array, Certainty, Diagnosis, Mask, State
from agent.errors import InputError
from agent.methods.table import METHODS
from agent.monitor.site import Monitor
from agent.monitor.snapshot import Shown
from agent.records import Record
from plants.faults import FaultInjector

Progress = Callable[[float], None]

DEFAULT_TRIALS, SLOW_TRIALS = 4, 1
_LASTING = "bias", "drift"
_BATCH = 128  # trials at once
_STRETCHES, _SLOW_STRETCHES = (10_000, 32), (1_500, 4)  # the most samples in one, and the most of them
_BLOCK, _SLOW_BLOCK = 128, 16  # samples between two moves of the progress bar
_QUIET_SHARE = 0.2  # of the progress bar


def evaluate(
    section: Section,
    tags: Mapping[str, Tag],
    record: Record,
    sizes: Mapping[str, float] | None = None,
    kinds: Sequence[str] = KINDS,
    trials: int | None = None,
    progress: Progress = lambda share: None,
    *,
    brief: bool = False,
) -> Evaluation:
    """`trials` is per tag and kind. `sizes` replaces the default size of the tags that it names.

    `brief` runs as few trials and clean samples as for a slow method.
    """
    names, valves = _names(section), section.model.roles.valves
    slow = brief or METHODS[section.method].slow
    stretches = _SLOW_STRETCHES if slow else _STRETCHES
    values = record.at_period(section.period_s).columns(section.columns)
    if len(values) < MIN_SAMPLES:
        raise InputError(
            f"{record.path}: {len(values)} samples are too few to evaluate on. Give {MIN_SAMPLES} or more."
        )
    quiet, running = _run_clean(section, tags, values, stretches, lambda share: progress(_QUIET_SHARE * share))
    columns = {
        name: _usable(values[:, i], tags[name], running) for i, name in enumerate(names) if name not in section.signals
    }
    live = {name: column for name, column in columns.items() if np.isfinite(column).any()}
    places = onsets(live, trials or (SLOW_TRIALS if slow else DEFAULT_TRIALS)) if live else []
    if not places:
        raise InputError(
            f"{record.path}: no stretch of good, unsuspended samples has room for a fault. Give a fuller record."
        )
    diagnosed = [name for name in section.model.roles.tags if name in live]
    chosen = {name: (sizes or {}).get(name) or default_size(live[name]) for name in diagnosed}
    plan = [
        Trial(name, kind, (-1) ** i * size, onset)
        for i, onset in enumerate(places)
        for name, size in chosen.items()
        for kind in kinds
        if (size or kind in UNSIZED) and (kind in _LASTING or name not in valves)
    ]
    responses = loop_responses(section, values, FAULT_SAMPLES)

    outcomes: dict[tuple[str, str], list[Outcome]] = {}
    for first in range(0, len(plan), _BATCH):
        batch = plan[first : first + _BATCH]

        def report(share: float, first: int = first, count: int = len(batch)) -> None:
            progress(_QUIET_SHARE + (1 - _QUIET_SHARE) * (first + share * count) / len(plan))

        for trial, outcome in zip(batch, _run_trials(section, tags, values, batch, responses, report), strict=True):
            outcomes.setdefault((trial.tag, trial.kind), []).append(outcome)
    scores = tuple(
        Score.of(name, kind, None if kind in UNSIZED else chosen[name], each) for (name, kind), each in outcomes.items()
    )
    notes = _notes(section, chosen, places, quiet, len(values), math.prod(stretches), responses)
    return Evaluation(
        section.name, section.method, section.period_s, FAULT_SAMPLES * section.period_s, quiet, scores, notes
    )


def _names(section: Section) -> tuple[str, ...]:
    """Of its columns, with each valve's in place of its output's."""
    tags = section.model.roles.tags
    return (*tags, *section.columns[len(tags) :])


def _usable(readings: Array, tag: Tag, running: Mask) -> Array:
    low, high = tag.range or (-math.inf, math.inf)
    return np.where(running & (low <= readings) & (readings <= high), readings, np.nan)


def _run_clean(
    section: Section, tags: Mapping[str, Tag], values: Array, stretches: tuple[int, int], progress: Progress
) -> tuple[Quiet, Mask]:
    """Also gives the samples that were run and not suspended.

    A long record is cut into stretches that each start afresh, and a very long one is sampled.
    """
    longest, most = stretches
    count = math.ceil(len(values) / longest)
    length = len(values) // count
    starts = length * np.linspace(0, count - 1, min(count, most)).astype(int)
    states = np.empty((length, len(starts)), np.int8)
    alarms: list[tuple[str, ...]] = []
    standing: set[int] = set()
    spikes = 0
    for sample, shown in enumerate(_shown(section, tags, values[np.arange(length)[:, None] + starts])):
        states[sample] = shown.state
        spikes += int(shown.verdicts.spikes.sum())
        alarms += [found[0].suspects for row, found in shown.diagnoses.items() if row not in standing]
        standing = set(shown.diagnoses)
        if sample % 256 == 0:
            progress(sample / length)
    in_alarm = int((states == State.FAULT).sum())
    blamed = Counter(suspects[0] for suspects in alarms if suspects)
    watched = in_alarm + int((states == State.OK).sum())
    running = np.zeros(len(values), np.bool_)
    running[np.arange(length)[:, None] + starts] = states != State.SUSPENDED
    return Quiet(states.size, watched, in_alarm, len(alarms), spikes, dict(blamed)), running


def _run_trials(
    section: Section,
    tags: Mapping[str, Tag],
    values: Array,
    trials: Sequence[Trial],
    responses: Mapping[str, Array],
    progress: Progress,
) -> list[Outcome]:
    """Each place also runs without a fault. What that twin shows too is a false alarm, and earns no credit."""
    names, period_s = _names(section), section.period_s
    ranges = {name: limits for name in names if (limits := tags[name].range)}
    injectors = [FaultInjector(names, [trial.fault(period_s)], ranges, trial.onset) for trial in trials]
    twins = {onset: len(trials) + i for i, onset in enumerate(sorted({trial.onset for trial in trials}))}
    places = np.array([*(trial.onset for trial in trials), *twins])
    lead = lead_samples(len(values))
    readings = values[np.arange(-lead, FAULT_SAMPLES)[:, None] + places]
    for age, (row, injector) in itertools.product(range(FAULT_SAMPLES), enumerate(injectors)):
        readings[lead + age, row] = injector.apply(age * period_s, readings[lead + age, row])

    for row, trial in enumerate(trials):
        if trial.kind in _LASTING and trial.tag in responses:
            errors = np.array([trial.true_size(age) for age in range(FAULT_SAMPLES)])
            readings[lead:, row] += through_loop(errors, responses[trial.tag])

    outcomes = [Outcome()] * len(trials)
    for age, shown in enumerate(itertools.islice(_shown(section, tags, readings), lead, None)):
        for row, trial in enumerate(trials):
            twin = twins[trial.onset]
            before = outcomes[row]
            delay_s = age * period_s if before.delay_s is None else before.delay_s
            if diagnosis := _new_diagnosis(shown, row, twin):
                outcomes[row] = _alarmed(trial, diagnosis, age, delay_s)
            elif trial.kind == "spike" and before.delay_s is None:
                spiked = np.flatnonzero(shown.verdicts.spikes[row] & ~shown.verdicts.spikes[twin])
                if len(spiked):
                    outcomes[row] = Outcome(False, delay_s, tuple(names[tag] for tag in spiked), "spike")
        progress((age + 1) / FAULT_SAMPLES)
    return outcomes


def _shown(section: Section, tags: Mapping[str, Tag], values: Array) -> Iterator[Shown]:
    """At each sample. `values` is (samples, runs, columns), and each run starts afresh."""
    monitor = Monitor.of([section] * values.shape[1], tags)
    walls = np.broadcast_to(section.period_s * np.arange(len(values))[:, None], values.shape[:2])
    size = _SLOW_BLOCK if METHODS[section.method].slow else _BLOCK
    for first in range(0, len(values), size):
        block, _ = monitor.groups[0].run(values[first : first + size], walls[first : first + size])
        yield from (block[time] for time in range(len(block.state)))


def _new_diagnosis(shown: Shown, row: int, twin: int) -> Diagnosis | None:
    if shown.state[row] != State.FAULT:
        return None
    anyway = {diagnosis.suspects[:1] for diagnosis in shown.diagnoses.get(twin, ())}
    return next((diagnosis for diagnosis in shown.diagnoses[row] if diagnosis.suspects[:1] not in anyway), None)


def _alarmed(trial: Trial, diagnosis: Diagnosis, age: int, delay_s: float) -> Outcome:
    truth = trial.true_size(age)
    error = None
    if truth and diagnosis.suspects[:1] == (trial.tag,) and math.isfinite(diagnosis.size):
        error = abs(diagnosis.size / truth - 1)
    return Outcome(
        True, delay_s, diagnosis.suspects, str(diagnosis.kind), diagnosis.certainty == Certainty.DEFINITE, error
    )


def _notes(
    section: Section,
    sizes: Mapping[str, float],
    places: Sequence[int],
    quiet: Quiet,
    samples: int,
    most_samples: int,
    fed_back: Collection[str],
) -> tuple[str, ...]:
    roles = section.model.roles
    notes = []
    if absent := [name for name in roles.tags if name not in sizes]:
        notes.append(f"Not tried, for want of good samples: {', '.join(absent)}.")
    if constant := [name for name, size in sizes.items() if not size]:
        notes.append(f"Constant, so only frozen and broken were tried; give a --size: {', '.join(constant)}.")
    if (np.diff(places) < FAULT_SAMPLES).any():
        notes.append("The record is so short that the trials overlap. They say less than their number suggests.")
    if samples > most_samples:
        notes.append(f"Only {quiet.samples:,} of {samples:,} samples were used, spread over the record.")
    if untried := section.suspects[len(roles.tags) :]:
        notes.append(f"Process faults cannot be added to a record, so these were not tried: {', '.join(untried)}.")
    if fed_back:
        notes.append(
            f"A bias or drift on {', '.join(fed_back)} goes through its loop: the reading returns, and the other tags "
            "move as the record shows that they would. Any other fault changes one reading only."
        )
    else:
        notes.append("Faults change the recorded readings only, and are not fed back through any loop.")
    if still := [tag for tag in roles.controlled if tag not in fed_back]:
        notes.append(f"A real fault on {', '.join(still)} would move the plant too, but the record does not show how.")
    if roles.valves:
        notes.append(f"A valve is tried only for a shift, sudden or slow: {', '.join(roles.valves)}.")
    return tuple(notes)
