"""Keeps one section's exception or numerical blow-up from the others that share its arrays."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import structlog

from agent.config.schema import Section
from agent.diagnosis.interface import Diagnoser, Finding, HealthDiagnoser, Mask, Sample, State, TagHealth, Verdicts
from agent.methods.table import METHODS

FIRST_PAUSE, LONGEST_PAUSE = 2, 256  # samples
FORGIVEN_AFTER = 1000  # samples without a failure, after which the pause is FIRST_PAUSE again
VERDICT_ARRAYS = ("state", "score", "expected", "unchecked", "spikes", "extrapolating")

_OK, _FAULT = int(State.OK), int(State.FAULT)

log = structlog.get_logger()


@dataclass(frozen=True)
class _Outage:
    pause: int
    until: int
    saved: dict[str, Any]


def blind_verdicts(shape: tuple[int, ...], state: State) -> Verdicts:
    """`shape` is (sections, tags)."""
    return Verdicts(
        state=np.full(shape[0], state, dtype=np.int8),
        findings={},
        score=np.full(shape[0], np.nan),
        expected=np.full(shape, np.nan),
        unchecked=np.ones(shape, dtype=np.bool_),
        spikes=np.zeros(shape, dtype=np.bool_),
        extrapolating=np.zeros(shape[0], dtype=np.bool_),
    )


class Containment:
    """Wraps a diagnoser. A section that fails shows no data for a while, then starts afresh with its faults held."""

    def __init__(self, sections: Sequence[Section], standing: Callable[[int], Sequence[Finding]]) -> None:
        self.failures = np.zeros(len(sections), dtype=np.int64)
        self._sections = sections
        self._standing = standing
        self._running = {row: row for row in range(len(sections))}  # by row: its place in the diagnoser
        self._diagnoser = self._new(list(self._running))
        self._knows_health = isinstance(self._diagnoser, HealthDiagnoser)
        self._down: dict[int, _Outage] = {}
        self._latest: dict[int, _Outage] = {}
        self._samples = 0

    def step(self, sample: Sample) -> Verdicts:
        self._samples += 1
        if due := [row for row, outage in self._down.items() if outage.until < self._samples]:
            self._restart(due)
        if not self._running:
            return blind_verdicts(sample.values.shape, State.NO_DATA)
        part = rows_of(sample, list(self._running)) if self._down else sample
        try:
            verdicts = self._diagnoser.step(part)
            if _blown_up(verdicts, part).any():
                return self._without_blown_up(verdicts, part, sample)
        except Exception:
            return self._one_by_one(sample)
        return _merged(sample, [(list(self._running), verdicts)]) if self._down else verdicts

    def save(self, section: int) -> dict[str, Any]:
        return self._down[section].saved if section in self._down else self._diagnoser.save(self._running[section])

    def restore(self, section: int, saved: Mapping[str, Any]) -> None:
        self._diagnoser.restore(self._running[section], saved)

    def recall(self, section: int, saved: Mapping[str, Any], standing: Sequence[Finding]) -> None:
        self._diagnoser.recall(self._running[section], saved, standing)

    def health(self, section: int) -> TagHealth | None:
        if section in self._down or not self._knows_health:
            return None
        return cast(HealthDiagnoser, self._diagnoser).health(self._running[section])

    def prime(self, row: int, samples: Sequence[Sample]) -> None:
        """Runs a row that has not run through these samples of its own, so that it needs no warm-up."""
        alone = self._new([row])
        for sample in samples:
            alone.step(sample)
        self.restore(row, alone.save(0))

    def warm_up(self, rows: Sequence[int]) -> None:
        """The `rows` start afresh from the next sample, with their faults held."""
        failed = False
        for row in self._running.keys() & rows:
            try:
                self.recall(row, self.save(row), self._standing(row))
            except Exception as error:
                self._take_down(row, repr(error))
                failed = True
        if failed:
            self._regroup({row: self.save(row) for row in self._running if row not in self._down})

    def is_down(self, row: int) -> bool:
        return row in self._down

    def _without_blown_up(self, verdicts: Verdicts, part: Sample, sample: Sample) -> Verdicts:
        rows = list(self._running)
        for place in np.flatnonzero(_blown_up(verdicts, part)).tolist():
            self._take_down(rows[place], "a result is not finite")
        self._regroup({row: self.save(row) for row in rows if row not in self._down})
        merged = _merged(sample, [(rows, verdicts)])
        blind = blind_verdicts(sample.values.shape, State.NO_DATA)
        down = list(self._down)
        for name in VERDICT_ARRAYS:
            getattr(merged, name)[down] = getattr(blind, name)[down]
        return replace(merged, findings={row: each for row, each in merged.findings.items() if row not in down})

    def _one_by_one(self, sample: Sample) -> Verdicts:
        """Steps each row alone, to find which raised. Rows that the failed step had advanced see this sample twice."""
        parts = []
        states = {}
        for row in self._running:
            try:
                alone = self._new([row])
                part = rows_of(sample, [row])
                alone.restore(0, self.save(row))
                verdicts = alone.step(part)
                if _blown_up(verdicts, part).any():
                    raise FloatingPointError("a result is not finite")
                states[row] = alone.save(0)
                parts.append(([row], verdicts))
            except Exception as error:
                self._take_down(row, repr(error))
        self._regroup(states)
        return _merged(sample, parts)

    def _take_down(self, row: int, reason: str) -> None:
        last = self._latest.get(row)
        pause = FIRST_PAUSE
        saved = self._new([row]).save(0)
        if last and self._samples - last.until < FORGIVEN_AFTER:
            pause = min(LONGEST_PAUSE, 2 * last.pause)  # a repeated failure also discards the filter's state
        else:
            with contextlib.suppress(Exception):
                saved = self.save(row)
        self._down[row] = self._latest[row] = _Outage(pause, self._samples + pause, saved)
        self.failures[row] += 1
        section = self._sections[row]
        log.error("section failed", section=section.name, reason=reason, restart_in_s=pause * section.period_s)

    def _restart(self, rows: Sequence[int]) -> None:
        states = {row: self.save(row) for row in self._running}
        for row in rows:
            alone = self._new([row])
            try:
                alone.recall(0, self._down.pop(row).saved, self._standing(row))
            except Exception:  # what a failure left behind may be unreadable
                alone = self._new([row])
            states[row] = alone.save(0)
            log.info("section restarted", section=self._sections[row].name)
        self._regroup(states)

    def _regroup(self, states: Mapping[int, Mapping[str, Any]]) -> None:
        self._running = {row: place for place, row in enumerate(sorted(states))}
        if states:
            self._diagnoser = self._new(list(self._running))
        for row, saved in states.items():
            self.restore(row, saved)

    def _new(self, rows: Sequence[int]) -> Diagnoser:
        return diagnoser_of([self._sections[row] for row in rows])


def diagnoser_of(sections: Sequence[Section]) -> Diagnoser:
    designs = [section.design for section in sections]
    models = [section.model for section in sections]
    return METHODS[sections[0].method].screened_diagnoser(designs, models)


def _blown_up(verdicts: Verdicts, sample: Sample) -> Mask:
    """A fault may go without a score when a reading is missing. `ok` never may."""
    blown: Mask = (verdicts.state == _OK) & ~np.isfinite(verdicts.score)
    if verdicts.findings:
        blown |= (verdicts.state == _FAULT) & np.isnan(verdicts.score) & np.isfinite(sample.values).all(axis=1)
    if (infinite := np.isinf(verdicts.expected)).any():
        blown |= infinite.any(axis=1)
    return blown


def rows_of(sample: Sample, rows: list[int]) -> Sample:
    """The sample of these sections alone."""
    learning = np.broadcast_to(sample.learning, len(sample.values))
    tolerance = np.broadcast_to(sample.tolerance, sample.values.shape)
    values, beyond, suspended = sample.values[rows], sample.out_of_range[rows], sample.suspended[rows]
    return Sample(values, beyond, suspended, learning[rows], tolerance[rows])


def _merged(sample: Sample, parts: Sequence[tuple[list[int], Verdicts]]) -> Verdicts:
    whole = blind_verdicts(sample.values.shape, State.NO_DATA)
    for rows, part in parts:
        for name in VERDICT_ARRAYS:
            getattr(whole, name)[rows] = getattr(part, name)
    findings = {rows[at]: found for rows, part in parts for at, found in part.findings.items()}
    estimates = {rows[at]: values for rows, part in parts for at, values in part.estimates.items()}
    withheld = np.zeros_like(whole.spikes)
    coarsening = np.ones(sample.values.shape)
    for rows, part in parts:
        withheld[rows] = False if part.withheld is None else part.withheld
        coarsening[rows] = 1 if part.coarsening is None else part.coarsening
    return replace(whole, findings=findings, estimates=estimates, coarsening=coarsening, withheld=withheld)
