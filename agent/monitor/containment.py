"""Keeps one section's exception or numerical blow-up from the others that share its arrays."""

import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from agent.config.schema import Section
from agent.diagnosis.interface import (
    AdjustableDiagnoser,
    Diagnoser,
    Diagnosis,
    HealthDiagnoser,
    Mask,
    Sample,
    State,
    TagHealth,
    Verdicts,
)
from agent.methods.table import METHODS
from agent.monitor.events import Notice

FIRST_PAUSE, LONGEST_PAUSE = 2, 256  # samples
FORGIVEN_AFTER = 1000  # samples without a failure, after which the pause is FIRST_PAUSE again
VERDICT_ARRAYS = ("state", "score", "expected", "unchecked", "spikes", "extrapolating")

_OK, _FAULT = int(State.OK), int(State.FAULT)
T = TypeVar("T")


class _Outage(NamedTuple):
    pause: int
    until: int
    saved: dict[str, Any]


def blind_verdicts(shape: tuple[int, ...], state: State) -> Verdicts:
    """`shape` is (sections, tags)."""
    return Verdicts(
        state=np.full(shape[0], state, dtype=np.int8),
        diagnoses={},
        score=np.full(shape[0], np.nan),
        expected=np.full(shape, np.nan),
        unchecked=np.ones(shape, dtype=np.bool_),
        spikes=np.zeros(shape, dtype=np.bool_),
        extrapolating=np.zeros(shape[0], dtype=np.bool_),
    )


class Containment:
    """Wraps a diagnoser. A section that fails shows no data for a while, then starts afresh with its faults held."""

    def __init__(self, sections: Sequence[Section], standing: Callable[[int], Sequence[Diagnosis]]) -> None:
        self.notices: list[tuple[int, Notice]] = []  # of each failure and restart, with its row, until taken
        self._sections = sections
        self._standing = standing
        self._running = {row: row for row in range(len(sections))}  # by row: its place in the diagnoser
        self.diagnoser = self._new(list(self._running))
        self._knows_health = isinstance(self.diagnoser, HealthDiagnoser)
        self._down: dict[int, _Outage] = {}
        self._latest: dict[int, _Outage] = {}
        self._samples = 0

    def step(self, sample: Sample) -> Verdicts:
        self._samples += 1
        if due := [row for row, outage in self._down.items() if outage.until < self._samples]:
            self._restart(due)
        if not self._running:
            return blind_verdicts(sample.values.shape, State.NO_DATA)
        rows = list(self._running)
        part = rows_of(sample, rows) if self._down else sample
        try:
            verdicts = self.diagnoser.step(part)
            if blown := [rows[place] for place in np.flatnonzero(_blown_up(verdicts, part)).tolist()]:
                for row in blown:
                    self._take_down(row, "a result is not finite")
                self._regroup({row: self.save(row) for row in rows if row not in self._down})
        except Exception:
            return self._one_by_one(sample)
        return _merged(sample, [(rows, verdicts)], self._down) if self._down else verdicts

    def save(self, section: int) -> dict[str, Any]:
        return self._down[section].saved if section in self._down else self.diagnoser.save(self._running[section])

    def restore(self, section: int, saved: Mapping[str, Any]) -> None:
        self.diagnoser.restore(self._running[section], saved)

    def recall(self, section: int, saved: Mapping[str, Any], standing: Sequence[Diagnosis]) -> None:
        self.diagnoser.recall(self._running[section], saved, standing)

    def health(self, section: int) -> TagHealth | None:
        if section in self._down or not self._knows_health:
            return None
        return cast(HealthDiagnoser, self.diagnoser).health(self._running[section])

    def adjust(self, row: int, change: Callable[[AdjustableDiagnoser, int], T]) -> T | None:
        """`change` gets a diagnoser and the row's place in it. None if the row's filters cannot be told anything."""
        if not isinstance(self.diagnoser, AdjustableDiagnoser):
            return None
        if row not in self._down:
            return change(self.diagnoser, self._running[row])
        with contextlib.suppress(Exception):  # what a failure left behind may be unreadable
            (alone := self._new([row])).restore(0, self._down[row].saved)
            result = change(cast(AdjustableDiagnoser, alone), 0)
            self._down[row] = self._down[row]._replace(saved=alone.save(0))
            return result
        return None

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
        return _merged(sample, parts, self._down)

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
        section = self._sections[row]
        fields = {"section": section.name, "reason": reason, "restart_in_s": pause * section.period_s}
        self.notices.append((row, Notice("error", "section failed", fields)))

    def _restart(self, rows: Sequence[int]) -> None:
        states = {row: self.save(row) for row in self._running}
        for row in rows:
            alone = self._new([row])
            try:
                alone.recall(0, self._down.pop(row).saved, self._standing(row))
            except Exception:  # what a failure left behind may be unreadable
                alone = self._new([row])
            states[row] = alone.save(0)
            self.notices.append((row, Notice("info", "section restarted", {"section": self._sections[row].name})))
        self._regroup(states)

    def _regroup(self, states: Mapping[int, Mapping[str, Any]]) -> None:
        self._running = {row: place for place, row in enumerate(sorted(states))}
        if states:
            self.diagnoser = self._new(list(self._running))
        for row, saved in states.items():
            self.restore(row, saved)

    def _new(self, rows: Sequence[int]) -> Diagnoser:
        sections = [self._sections[row] for row in rows]
        make = METHODS[sections[0].method].screened_diagnoser
        if known := [each.known for each in sections if each.known]:
            from agent.diagnosis.known.diagnoser import KnownDiagnoser  # loaded only where it is used, as methods are

            return KnownDiagnoser(known, make)
        return make([each.design for each in sections], [each.model for each in sections])


def _blown_up(verdicts: Verdicts, sample: Sample) -> Mask:
    """A fault may go without a score when a reading is missing. `ok` never may."""
    blown: Mask = (verdicts.state == _OK) & ~np.isfinite(verdicts.score)
    if verdicts.diagnoses:
        blown |= (verdicts.state == _FAULT) & np.isnan(verdicts.score) & np.isfinite(sample.values).all(axis=1)
    if (infinite := np.isinf(verdicts.expected)).any():
        blown |= infinite.any(axis=1)
    return blown


def rows_of(sample: Sample, rows: list[int]) -> Sample:
    learning, turn = (np.broadcast_to(each, len(sample.values))[rows] for each in (sample.learning, sample.turn))
    gates = (np.broadcast_to(each, sample.values.shape)[rows] for each in (sample.tolerance, sample.share))
    values, beyond, suspended = sample.values[rows], sample.out_of_range[rows], sample.suspended[rows]
    signals = None if sample.signals is None else sample.signals[rows]
    return Sample(values, beyond, suspended, learning, next(gates), next(gates), signals=signals, turn=turn)


def _merged(sample: Sample, parts: Sequence[tuple[list[int], Verdicts]], down: Collection[int]) -> Verdicts:
    """Each part has the verdicts of its rows. Those that are `down` show no data."""
    shape = sample.values.shape
    withheld, saturated = np.zeros((2, *shape), bool)
    whole = replace(
        blind_verdicts(shape, State.NO_DATA), coarsening=np.ones(shape), withheld=withheld, saturated=saturated
    )
    for rows, part in parts:
        up = [row not in down for row in rows]
        for name in (*VERDICT_ARRAYS, "coarsening", "withheld", "saturated"):
            if getattr(part, name) is not None:
                getattr(whole, name)[np.array(rows)[up]] = getattr(part, name)[up]
        for name in ("diagnoses", "estimates"):
            getattr(whole, name).update({rows[at]: each for at, each in getattr(part, name).items() if up[at]})
    return whole
