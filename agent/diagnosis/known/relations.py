"""Runs a section's relations: those that are stated, and the soft sensors of its sampled tags."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from agent.diagnosis.acceptances import Acceptances
from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.known import kinds
from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.known.knowledge import LEAST_READING, is_linear, tags_in, with_slopes
from agent.diagnosis.known.reconciliation import (
    EACH_UPDATE,
    EVERY_SAMPLE,
    Reconciliation,
    checked_by,
    evidence,
)
from agent.diagnosis.soft_sensor import SoftSensor
from plants.equations.expressions import Expression

_OVERDUE = 3.0  # intervals without an update, after which a sampled tag checks nothing
_STRETCH = 64  # samples that are worked out at once. The largest readings are renewed between them.


class Check(NamedTuple):
    """The relations whose evidence comes at the same times. Its last tag is a soft sensor's own error."""

    ladder: Reconciliation
    sampled: int | None  # the tag whose updates those are
    residuals: list[Expression]
    soft: bool


class Moment(NamedTuple):
    """One sample of all the sections."""

    checked: Mask  # (sections, tags)
    warming: Mask  # (sections,): there is evidence, but too little so far
    score: Array


class Relations:
    """Of many sections of one shape."""

    def __init__(self, designs: Sequence[KnownDesign]) -> None:
        first, self._designs = designs[0], designs
        self._tags = tags = first.roles.tags
        count, size = len(designs), len(tags)
        given = [[each.knowledge.tolerances.get(tag, (0, 0)) for tag in each.roles.tags] for each in designs]
        self._least, self._share = np.moveaxis(np.array(given, float).reshape(count, size, 2), 2, 0)
        self._angles = np.isin(tags, first.knowledge.angles)
        self._updates = np.array(
            [[each.updates_s.get(tag, 0) / each.period_s for tag in each.roles.tags] for each in designs]
        )
        stated: dict[str | None, list[Expression]] = {}
        for relation in first.knowledge.relations:
            sampled = next((tag for tag in tags_in(relation.residual) if tag in first.updates_s), None)
            stated.setdefault(sampled, []).append(relation.residual)
        soft = [tag for tag, each in (first.model.sampled if first.model else {}).items() if each.weights]
        self.checks = [
            Check(
                Reconciliation(count, size + 1, size, EACH_UPDATE if tag else EVERY_SAMPLE),
                tags.index(tag) if tag else None,
                each,
                not each,
            )
            for tag, each in (*stated.items(), *((tag, []) for tag in soft))
        ]
        self._accepted = Acceptances(offsets=size, gains=size)
        self._corrections = np.zeros((2, count, size))
        self.state: dict[str, np.ndarray] = {
            "clock": np.zeros(count, np.int64),
            "held": np.full((count, size), np.nan),
            "largest": np.zeros((count, 2, size)),  # of the readings that the relations bore out: in force, and so far
            "smoothed": np.full((count, len(self.checks), size), np.nan),
            "waited": np.zeros((count, len(self.checks))),  # samples since each check's last evidence
            "system": np.zeros((count, len(self.checks), size + 1, size + 2)),  # that evidence
            "tolerances": np.ones((count, len(self.checks), size + 1)),  # at that sample
        }

    def run(self, readings: Array, running: Mask) -> Iterator[Moment]:
        """`readings` is (samples, sections, tags). The ladders are as they were at the sample that was last given."""
        start, state = 0, self.state
        while start < len(readings):
            end = start + int((_STRETCH - state["clock"] % _STRETCH).min())
            part = np.where(running[start:end, :, None], readings[start:end], np.nan)
            last = kinds.held(part, state["held"])
            state["held"][:], fresh = last[-1], kinds.updated(last)
            part = np.where(self._updates > 0, last[1:], part)
            part = (part - self._corrections[0]) / (1 + self._corrections[1])
            tolerances = np.maximum(
                self._least, self._share * np.fmax(np.abs(part), LEAST_READING * state["largest"][:, 0])
            )
            found = [self._weighed(place, part, tolerances) for place in range(len(self.checks))]
            for time in range(len(part)):
                yield self._step([(system[time], own[time]) for system, own in found], part[time], fresh[time])
            renewed = state["clock"] % _STRETCH == 0
            state["largest"][renewed, 0] = state["largest"][renewed, 1]
            start = end

    def accept(self, row: int, sizes: Mapping[int, float], key: str) -> None:
        """An error on a tag whose tolerance is a share of the reading is taken to be one too."""
        errors, level = np.zeros(len(self._tags)), np.nan_to_num(self.state["held"][row])
        errors[list(sizes)] = list(sizes.values())
        as_gain = (self._share[row] > 0) & (np.abs(errors) < np.abs(level) / 2) & (errors != 0)
        gains = np.divide(errors, level - errors, out=np.zeros(len(errors)), where=as_gain)
        self._accepted.add(row, key, offsets=errors * ~as_gain, gains=gains)
        self._follow(row)

    def revoke(self, row: int, key: str) -> None:
        for check in self.checks:
            check.ladder.state["cleared"][row] = False
        if self._accepted.pop(row, key):
            self._follow(row)
            self.forget(row)

    def forget(self, row: int, tags: Sequence[int] | None = None) -> None:
        """In the checks that use these tags, or in all."""
        for place, check in enumerate(self.checks):
            if (
                tags is None
                or checked_by(self.state["system"][row, place])[list(tags)].any()
                or any(set(tags).intersection(each.suspects) for each in check.ladder.standing.get(row, ()))
            ):
                check.ladder.forget(row, tags or ())
                check.ladder.state["calm_at"][row] = self.state["clock"][row]

    def lasting(self, row: int, place: int, lost: Mask) -> Array:
        """(tags + 1, tags + 2): the evidence that a check would have at the usual readings, without these tags."""
        design = self._designs[row]
        readings = np.where(
            np.isnan(self.state["held"][row]), design.centres + np.arange(len(lost)) / 100, self.state["held"][row]
        )
        tolerances = np.maximum(self._least[row], self._share[row] * np.abs(readings))
        readings = np.where(lost, np.nan, readings)
        one, check = (readings[None, None], tolerances[None, None]), self.checks[place]
        systems, _ = self._soft(place, [row], *one, one[0]) if check.soft else self._stated(check, *one)
        return np.asarray(systems[0, 0])

    def save(self, row: int) -> dict[str, Any]:
        saved = {name: each[row].tolist() for name, each in self.state.items()}
        ladders = [each.ladder.save(row) for each in self.checks]
        return {"of": self._identity(row), "state": saved, "ladders": ladders, "accepted": self._accepted.save(row)}

    def restore(self, row: int, saved: Mapping[str, Any]) -> None:
        """Evidence on other relations is of no use, but what was accepted of the same tags still holds."""
        if saved["of"][0] == list(self._designs[row].roles.tags):
            self._accepted.restore(row, saved["accepted"])
            self._follow(row)
        if saved["of"] == self._identity(row):
            for name, each in self.state.items():
                each[row] = np.reshape(saved["state"][name], each.shape[1:])
            for check, own in zip(self.checks, saved["ladders"], strict=True):
                check.ladder.restore(row, own)

    def _identity(self, row: int) -> list[Any]:
        design = self._designs[row]
        tolerances = [self._least[row].tolist(), self._share[row].tolist()]
        return [
            list(design.roles.tags),
            [each.text for each in design.knowledge.relations],
            tolerances,
            len(self.checks),
        ]

    def _follow(self, row: int) -> None:
        self._corrections[:, row] = [self._accepted.each(row, name).sum(axis=0) for name in ("offsets", "gains")]

    def _weighed(self, place: int, readings: Array, tolerances: Array) -> tuple[Array, Array]:
        """Each sample's evidence, and the tolerances that it is counted in."""
        if not (check := self.checks[place]).soft:
            return self._stated(check, readings, tolerances)
        rows, smoothed, last = range(len(self._designs)), readings.copy(), self.state["smoothed"][:, place]
        lags = np.array([[self._sensor(place, row).lag] for row in rows])
        for each in smoothed:
            last[:] = each[:] = np.where(np.isnan(last), each, last + (each - last) / lags)
        return self._soft(place, rows, readings, tolerances, smoothed)

    def _stated(self, check: Check, readings: Array, tolerances: Array) -> tuple[Array, Array]:
        """A tag that is missing is solved for, if its relation is linear. So A = B and B = C still compare A with C."""
        missing = np.isnan(readings)
        lead = np.nan_to_num(np.fmax.reduce(np.where(self._angles, readings, np.nan), axis=-1, keepdims=True))
        filled = np.where(missing, lead * self._angles, readings)
        tolerances = np.where(missing, np.maximum(tolerances, tolerances.max(axis=-1, keepdims=True)), tolerances)
        residuals, changes = [], []
        for expression in check.residuals:
            linear = is_linear(expression)
            residual, change = with_slopes(expression, self._tags, filled if linear else readings, tolerances)
            if linear and self._angles[[self._tags.index(tag) for tag in tags_in(expression)]].any():
                residual = kinds.wrapped(residual)
            known = np.isfinite(residual + change.sum(axis=-1))
            residuals.append(np.where(known, residual, 0))
            changes.append(np.where(known[..., None], change, 0))
        return _evidence(np.stack(residuals, axis=-1), np.stack(changes, axis=-2), missing, tolerances, 0)

    def _soft(
        self, place: int, rows: Sequence[int], readings: Array, tolerances: Array, smoothed: Array
    ) -> tuple[Array, Array]:
        sensors, own = [self._sensor(place, row) for row in rows], self.checks[place].sampled
        slopes = np.array(
            [
                [-each.weights.get(tag, 0) for tag in self._designs[row].roles.tags]
                for row, each in zip(rows, sensors, strict=True)
            ]
        )
        slopes[:, own], smoothed = 1, np.where(np.arange(len(self._tags)) == own, readings, smoothed)
        scatter, constant = np.array([[each.scatter, each.constant] for each in sensors]).T
        # A tag without a tolerance is given one that the soft sensor would hardly notice.
        usual = scatter[:, None] / np.where(slopes != 0, np.abs(slopes), np.inf) / np.where(slopes == 1, 1, 4)
        tolerances = np.where(tolerances > 0, tolerances, usual)
        residual = np.where(slopes != 0, smoothed * slopes, 0).sum(axis=-1) - constant
        changes = slopes * tolerances * np.isfinite(residual)[..., None]
        missing = np.zeros(readings.shape, bool)
        return _evidence(np.nan_to_num(residual)[..., None], changes[..., None, :], missing, tolerances, scatter)

    def _sensor(self, place: int, row: int) -> SoftSensor:
        design, sampled = self._designs[row], self.checks[place].sampled
        assert design.model and sampled is not None
        return design.model.sampled[design.roles.tags[sampled]]

    def _step(self, found: Sequence[tuple[Array, Array]], readings: Array, updated: Mask) -> Moment:
        state, count = self.state, len(readings)
        checked, warming, score = np.zeros(readings.shape, bool), np.zeros(count, bool), np.full(count, np.nan)
        for place, (check, (system, tolerances)) in enumerate(zip(self.checks, found, strict=True)):
            seen = checked_by(system)[:, :-1]
            fresh, waited = np.asarray(seen.any(axis=1)), state["waited"][:, place]
            able = fresh.copy()
            if check.sampled is not None:
                fresh &= updated[:, check.sampled]
                waited[:] = (waited + 1) * ~fresh
                able &= waited <= _OVERDUE * self._updates[:, check.sampled]
            if fresh.any():
                check.ladder.add(system, fresh, state["clock"])
                state["system"][fresh, place], state["tolerances"][fresh, place] = system[fresh], tolerances[fresh]
            watching = able & check.ladder.ready
            checked |= seen & watching[:, None]
            warming |= able & ~watching
            score = np.fmax(score, np.where(watching, check.ladder.state["score"], np.nan))
            if check.sampled is None and self._share.any():
                sound = fresh & ((system[..., -1] ** 2).sum(axis=1) < 3)
                state["largest"][:, 1] = np.fmax(state["largest"][:, 1], np.abs(readings) * (seen & sound[:, None]))
        state["clock"] += 1
        return Moment(checked, warming, score)


def _evidence(
    residuals: Array, changes: Array, missing: Mask, tolerances: Array, scatter: Array | int
) -> tuple[Array, Array]:
    """With one more tag, whose error is the relation's own."""
    own = np.asarray(scatter)[..., None, None] * np.any(changes, axis=-1, keepdims=True)
    system = evidence(
        residuals, np.concatenate([changes, own], axis=-1), np.dstack([missing, np.zeros_like(missing[..., 0])])
    )
    return system, np.dstack([tolerances, np.ones_like(tolerances[..., 0])])
