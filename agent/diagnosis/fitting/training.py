"""Turns a normal record into standardised, gap-free signals, and says which rows can be trusted."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from agent.diagnosis.fitting.tag_statistics import tag_statistics, wild_readings
from agent.diagnosis.interface import Array, Mask, Roles
from agent.diagnosis.screening import BRIEF_GAP, WINDOW, TagStatistics, run_lengths

MIN_SAMPLES = 100
MAX_SAMPLES = 200_000
MAX_TAGS = 80
_MAX_PRODUCTS = 20


@dataclass(frozen=True, eq=False)
class Training:
    """A normal record, ready to fit to."""

    roles: Roles
    statistics: TagStatistics
    readings: Array  # (samples, tags), standardised, with gaps filled by the last good value
    trusted: Mask  # (samples,)
    resolution: Array  # standardised
    useless: dict[int, str]  # tags that carry no information, with the reason
    notes: list[str]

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
    trusted = _trusted(np.isnan(values))
    if trusted.sum() < MIN_SAMPLES - 10:
        raise ValueError(
            f"The record is too short: only {trusted.sum()} samples have a good value for every tag, clear of gaps. "
            f"{roles.tags[counts.argmin()]} has the fewest good values. Export a longer period, or leave that tag out."
        )

    values = np.pad(values, ((0, 0), (0, declared)))
    statistics = tag_statistics(values, roles, earlier)
    standard = (values - statistics.centre) / statistics.scale
    resolution = np.array([_resolution(column[~np.isnan(column)]) for column in standard.T])
    readings = _hold(standard)
    return Training(roles, statistics, readings, trusted, resolution, _useless(readings, roles), notes)


def _shorten_gaps(values: Array) -> Array:
    """Rows with no data at all matter only as a break."""
    empty = np.asarray(np.isnan(values).all(axis=1, keepdims=True))
    return values.compress(run_lengths(empty)[:, 0] <= WINDOW, axis=0)


def _trusted(missing: Mask) -> Mask:
    """Not the rows with a gap, nor those whose past is made up: after a long gap, and at the start."""
    absent_for = run_lengths(missing).max(axis=1)
    doubt = np.where(absent_for > BRIEF_GAP, np.minimum(2 * absent_for, WINDOW), 0)
    doubt[0] = max(doubt[0], min(WINDOW, len(missing) // 25))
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
    held = {roles.tags.index(tag) for tag in roles.controlled}
    pairs = list(combinations_with_replacement(inputs, 2))
    if not held:
        return tuple(pairs) if len(pairs) <= _MAX_PRODUCTS else ()
    pairs.sort(key=lambda pair: -sum(tag in held for tag in pair))
    return tuple(pair for pair in pairs if held & set(pair))[:_MAX_PRODUCTS]
