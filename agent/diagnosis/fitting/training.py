"""Turns a normal record into standardised, gap-free signals, and says which rows can be trusted."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from agent.diagnosis.fitting.regression import correlation_time
from agent.diagnosis.fitting.tag_statistics import tag_statistics, wild_readings
from agent.diagnosis.interface import Array, Mask, Roles
from agent.diagnosis.recurrences import run_lengths
from agent.diagnosis.screening import BRIEF_GAP, WINDOW, TagStatistics

MIN_SAMPLES = 100
MAX_SAMPLES = 200_000
MAX_TAGS = 80
_MAX_PRODUCTS = 20
_FEW_VALUES = 20  # independent ones in a record: an input with fewer is slow
_LONGEST_GAP = 128  # samples: no filter remembers more


@dataclass(frozen=True, eq=False)
class Training:
    """A normal record, ready to fit to."""

    roles: Roles
    statistics: TagStatistics
    readings: Array  # (samples, tags), standardised, with gaps filled by the last good value
    missing: Mask  # (samples, tags)
    trusted: Mask  # (samples,)
    run: int  # samples between stops, as of a shift or a batch
    resolution: Array  # standardised
    useless: dict[int, str]  # tags that carry no information, with the reason
    notes: list[str]
    faint: tuple[int, ...] = ()  # the useless inputs that did move, but too little

    def without_faint_inputs(self, share: float) -> "Training":
        """A slope on a slow input that moved by less than this `share` of its mean would be fitted by chance."""
        tags, readings = self.statistics, self.readings[self.trusted]
        slow = len(readings) / correlation_time(readings - readings.mean(axis=0)) < _FEW_VALUES
        small = np.flatnonzero((tags.scale < share * np.abs(tags.centre)) & slow).tolist()
        faint = tuple(tag for tag in small if tag >= len(self.roles.outputs) and tag not in self.useless)
        return replace(self, useless=self.useless | dict.fromkeys(faint, "hardly moves in this record"), faint=faint)

    def terms(self, products: tuple[tuple[int, int], ...]) -> Array:
        """What drives the filters: tags, products of pairs, and a constant."""
        pairs = [self.readings[:, a] * self.readings[:, b] for a, b in products]
        return np.column_stack([self.readings, *pairs, np.ones(len(self.readings))])


def prepare(values: Array, roles: Roles, declared: int = 0, earlier: TagStatistics | None = None) -> Training:
    """Each declared fault adds an input of zeros. `earlier` keeps the scaling that fitted filters were built on."""
    if len(roles.tags) > MAX_TAGS:
        raise ValueError(f"A section holds at most {MAX_TAGS} tags, and this one has {len(roles.tags)}. Split it.")
    notes = []
    values = np.where(np.isfinite(values), values, np.nan)
    values = _shorten_gaps(values)
    if len(values) > MAX_SAMPLES:
        notes.append(f"Only the last {MAX_SAMPLES:,} of {len(values):,} samples were used.")
        values = values[-MAX_SAMPLES:]
    counts = np.isfinite(values).sum(axis=0)
    if counts.min() < MIN_SAMPLES:
        raise ValueError(
            f"The record is too short: {roles.tags[counts.argmin()]} has {counts.min()} good samples, and a model "
            f"needs at least {MIN_SAMPLES}. Export a longer period of normal running, or leave that tag out."
        )
    wild = wild_readings(values)
    notes += [
        f"{tag}: {count} wild readings were left out."
        for tag, count in zip(roles.tags, wild.sum(axis=0), strict=True)
        if count
    ]
    values[wild] = np.nan
    idle = _idle(values, len(roles.outputs))
    run = _usual_run(idle)
    trusted = _trusted(np.isnan(values), min(WINDOW, run // 10))
    if trusted.sum() < MIN_SAMPLES - 10:
        raise ValueError(
            f"The record is too short: only {trusted.sum()} samples have a good value for every tag, clear of gaps. "
            f"{roles.tags[counts.argmin()]} has the fewest good values. Export a longer period, or leave that tag out."
        )

    values = np.pad(values, ((0, 0), (0, declared)))
    statistics = tag_statistics(values, roles, earlier)
    standard = (values - statistics.centre) / statistics.scale
    resolution = np.array([_resolution(column[~np.isnan(column)]) for column in standard.T])
    # Before a start, the plant is taken to have rested where it starts, as it is when live.
    readings = _hold(np.where(idle[:, None], np.nan, _hold(standard))[::-1])[::-1]
    return Training(
        roles, statistics, readings, np.isnan(values), trusted, run, resolution, _useless(readings, roles), notes
    )


def _idle(values: Array, outputs: int) -> Mask:
    """The rows of each gap in all the outputs that is too long to bridge."""
    blind = np.asarray(np.isnan(values[:, :outputs]).all(axis=1))
    return np.asarray(run_lengths(blind) + run_lengths(blind[::-1])[::-1] > BRIEF_GAP + 1)


def _usual_run(idle: Mask) -> int:
    """Half of the running is in unbroken stretches at least this long."""
    return int(np.median((run_lengths(~idle) + run_lengths(~idle[::-1])[::-1])[~idle])) - 1


def _shorten_gaps(values: Array) -> Array:
    """Rows with no data at all matter only as a break."""
    empty = np.asarray(np.isnan(values).all(axis=1, keepdims=True))
    return values.compress(run_lengths(empty)[:, 0] <= _LONGEST_GAP, axis=0)


def _trusted(missing: Mask, longest: int) -> Mask:
    """Not the rows with a gap, nor up to `longest` whose past is made up: after a long gap, and at the start."""
    absent_for = run_lengths(missing).max(axis=1)
    doubt = np.where(absent_for > BRIEF_GAP, np.minimum(2 * absent_for, longest), 0)
    doubt[0] = max(doubt[0], min(longest, len(missing) // 25))
    index = np.arange(len(missing))
    doubted_until = np.maximum.accumulate(np.where(doubt > 0, index + doubt, -1))
    return np.asarray((absent_for == 0) & (index > doubted_until))


def _hold(values: Array) -> Array:
    source = np.arange(len(values))[:, None] - run_lengths(np.isnan(values))
    first_good = np.isfinite(values).argmax(axis=0)
    return np.take_along_axis(values, np.maximum(source, first_good), axis=0)


def _resolution(column: Array) -> float:
    steps = np.diff(np.unique(column))
    return float(steps.min()) if len(steps) else 0.0


def _useless(readings: Array, roles: Roles) -> dict[int, str]:
    constant = np.ptp(readings, axis=0) == 0
    readings = (readings - readings.mean(axis=0)) * ~constant
    useless = {int(tag): "never changes in this record" for tag in np.flatnonzero(constant)}
    lengths = np.linalg.norm(readings, axis=0)
    alike = np.abs(readings.T @ readings) / np.maximum(np.outer(lengths, lengths), 1e-300)
    for tag, twin in zip(*np.nonzero(np.tril(alike > 1 - 1e-12, -1)), strict=True):
        useless.setdefault(int(tag), f"is a copy of {roles.tags[twin]}")
    return useless


def likely_products(training: Training) -> tuple[tuple[int, int], ...]:
    """Flows carry heat and mass, so a controlled input times any input is the likeliest curvature."""
    roles = training.roles
    inputs = [tag for tag in range(len(roles.outputs), len(roles.tags)) if tag not in training.useless]
    held = {roles.tags.index(tag) for tag in roles.controlled_inputs}
    pairs = list(combinations_with_replacement(inputs, 2))
    if not held:
        return tuple(pairs) if len(pairs) <= _MAX_PRODUCTS else ()
    pairs.sort(key=lambda pair: -sum(tag in held for tag in pair))
    return tuple(pair for pair in pairs if held & set(pair))[:_MAX_PRODUCTS]
