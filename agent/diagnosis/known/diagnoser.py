"""One verdict from a section's relations and its learned model. Where they differ on a tag, the relations decide.

So an error that was there all through training is found, and its repair raises no alarm.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from agent.diagnosis.certainty import CONTESTED, certainty_of, reweighed, support
from agent.diagnosis.interface import (
    OF_LOOPS,
    AdjustableDiagnoser,
    Array,
    Design,
    Diagnoser,
    DiagnosesBySample,
    Diagnosis,
    HealthDiagnoser,
    Kind,
    Mask,
    Sample,
    State,
    TagHealth,
    VerdictBlock,
    Verdicts,
)
from agent.diagnosis.known import quantities
from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.known.knowledge import tags_in
from agent.diagnosis.known.learned import LearnedPart
from agent.diagnosis.known.loop_verdicts import in_view_of_loops, joined, show
from agent.diagnosis.known.loop_watch import Loops, Watched
from agent.diagnosis.known.reconciliation import checked_by, error_of
from agent.diagnosis.known.relations import Relations
from agent.diagnosis.model import SectionModel
from agent.diagnosis.screening import Screen, TagStatistics
from agent.diagnosis.theory.normal_equations import diagonal

_SIZED = Kind.BIAS, Kind.DRIFT, Kind.GAIN
_OK, _FAULT, _STARTING = State.OK.value, State.FAULT.value, State.STARTING.value


class KnownDiagnoser:
    """A `BlockDiagnoser`, a `HealthDiagnoser` and an `AdjustableDiagnoser`. `make` gives the method's own."""

    def __init__(
        self, designs: Sequence[KnownDesign], make: Callable[[Sequence[Design], Sequence[SectionModel]], Diagnoser]
    ) -> None:
        first, self._designs = designs[0], designs
        tags = first.roles.tags
        parts = [(each.learned, each.model) for each in designs if each.learned and each.model]
        self._learned = make(*zip(*parts, strict=True)) if parts else None
        self._part = LearnedPart(designs, self._learned)
        self._relations = Relations(designs)
        self._loops = Loops(designs) if first.has_loops else None
        self._valves = np.isin(tags, first.roles.valves)
        self._screen = Screen([TagStatistics.unknown(len(tags))] * len(designs), len(tags)) if tags else None
        self._state = {name: np.full((len(designs), len(tags)), np.nan) for name in ("read", "readings")}
        self._found: dict[int, tuple[Diagnosis, ...]] = {}  # by the learned model, at the last sample

    def step(self, sample: Sample) -> Verdicts:
        return self.advance(sample.at(None))[0]

    def advance(self, samples: Sample) -> VerdictBlock:
        shape, values = samples.values.shape, samples.values
        samples = replace(samples, out_of_range=samples.out_of_range & ~self._valves)  # an output is never broken
        readings = quantities.comparable(self._designs, values, self._state["read"])
        broken_for, stale = np.zeros(shape, int), np.zeros(shape, bool)
        if self._screen:
            screened = self._screen.advance(values, samples.out_of_range, samples.suspended)
            broken_for, stale = screened.broken_for * ~self._valves, screened.missing & ~np.isnan(values)
        self._state["read"][:], self._state["readings"][:] = values[-1], readings[-1]
        running = ~samples.suspended & ~stale.all(axis=2)
        fresh = np.where(stale | (broken_for > 0), np.nan, readings)
        watched = self._loops.run(np.where(running[..., None], fresh, np.nan), samples.signals) if self._loops else None
        block, learned = self._part.advance(samples, readings, watched)
        if watched:
            block = show(block, watched, learned=self._learned is not None)
        moments = self._relations.run(np.where(stale, np.nan, readings), running) if self._relations.checks else None
        unexplained = broken_for * ~self._part.same.any(axis=0)
        diagnoses = self._diagnoses(block, learned, watched, moments, readings, unexplained, samples.suspended)
        self._found = dict(learned.get(len(values) - 1, {}))
        for time, found in diagnoses.items():
            block.state[time, list(found)] = _FAULT
            block.score[time, list(found)] = np.fmax(block.score[time, list(found)], 1)
        block.state[samples.suspended] = State.SUSPENDED
        judging = (block.state == _OK) | (block.state == _FAULT)
        return replace(block, diagnoses=diagnoses, withheld=block.unchecked & judging[..., None] & ~np.isnan(values))

    def health(self, section: int) -> TagHealth:
        count = len(self._designs[section].roles.tags)
        offset, error, recent, recent_error = figures = np.full((4, count), np.nan)
        learned, level = np.zeros(count, bool), self._state["readings"][section].copy()
        if isinstance(self._learned, HealthDiagnoser) and (own := self._learned.health(section)):
            theirs, ours = self._part.same.nonzero()
            figures[:, ours] = np.array([own.offset, own.error, own.recent, own.recent_error])[:, theirs]
            learned[ours], level[ours] = own.learned[theirs], own.level[theirs]
        for place, check in reversed(list(enumerate(self._relations.checks))):
            if check.ladder.ready[section]:
                tests, unit = check.ladder.lately(section), self._relations.state["tolerances"][section, place]
                known = tests.best_known()
                seen = (known.information > 0)[:-1] & (np.isnan(offset) | (not check.soft))
                found = np.array([known.size, error_of(known), tests.size[1], np.hypot(tests.doubt[1], 0.1)]) * unit
                figures[:, seen] = found[:, :-1][:, seen]
        return TagHealth(offset, error, recent, recent_error, level, learned)

    def accept(self, section: int, errors: Mapping[str, float], key: str, *, upset: bool = False) -> dict[str, float]:
        """An upset is the learned model's. A relation that is stated holds through it."""
        tags, taken = self._designs[section].roles.tags, dict[str, float]()
        if isinstance(self._learned, AdjustableDiagnoser):
            asked = {name: errors.get(name, 0.0) for name in self._learned_names(section, errors, every=upset)}
            taken = self._learned.accept(section, asked, key, upset=upset)
        if self._loops and not upset:
            taken |= dict.fromkeys(self._loops.sections[section].accept(errors, key), math.nan)
        sizes = {}
        for place, check in enumerate(self._relations.checks):
            unit = self._relations.state["tolerances"][section, place]
            chosen = [tag for tag, name in enumerate(tags) if name in errors and not upset]
            for tag, size in check.ladder.clear(section, chosen).items():
                sizes[tag] = size * unit.item(tag) - errors[tags[tag]]
        if sizes:
            self._relations.accept(section, sizes, key)
            self._relations.forget(section, list(sizes))
        return {name: size for name, size in taken.items() if name in tags} | {
            tags[tag]: size for tag, size in sizes.items()
        }

    def revoke(self, section: int, key: str) -> None:
        if isinstance(self._learned, AdjustableDiagnoser):
            self._learned.revoke(section, key)
        self._relations.revoke(section, key)
        if self._loops:
            self._loops.sections[section].revoke(key)

    def renew(self, section: int, suspects: Collection[str]) -> None:
        design = self._designs[section]
        if isinstance(self._learned, AdjustableDiagnoser):
            faults = [name for name in suspects if name not in design.roles.tags]
            self._learned.renew(section, [*self._learned_names(section, suspects), *faults])
        self._relations.forget(section, [place for place, tag in enumerate(design.roles.tags) if tag in suspects])
        if self._loops:
            self._loops.sections[section].renew(suspects)

    def coarsening_without(self, section: int, tags: Collection[str]) -> Array:
        design = self._designs[section]
        lost, factors = np.isin(design.roles.tags, list(tags)), np.full(len(design.roles.tags), np.inf)
        if isinstance(self._learned, AdjustableDiagnoser):
            own = self._learned.coarsening_without(section, self._learned_names(section, tags, every=True))
            factors = np.where(self._part.uses, own[:, None], np.inf).min(axis=0)
        for place in range(len(self._relations.checks)):
            whole, left = (self._relations.lasting(section, place, each) for each in (lost & False, lost))
            kept = checked_by(left)[:-1]
            factors[kept] = np.fmin(factors, (diagonal(whole) / np.maximum(diagonal(left), 1e-12))[:-1] ** 0.5)[kept]
        return np.where(lost, np.inf, factors)

    def save(self, section: int) -> dict[str, Any]:
        """The learned model's state is as it would be alone, so it outlasts a change to the relations."""
        parts = {**self._state, **(self._screen.state if self._screen else {})}
        own = {
            "state": {name: each[section].tolist() for name, each in parts.items()},
            "relations": self._relations.save(section),
            "loops": self._loops and self._loops.save(section),
            "found": [each.to_data() for each in self._found.get(section, ())],
        }
        return {**(self._learned.save(section) if self._learned else {}), "known": own}

    def restore(self, section: int, saved: Mapping[str, Any]) -> None:
        if self._learned:
            self._learned.restore(section, saved)
        self._restore_own(section, saved)

    def recall(self, section: int, saved: Mapping[str, Any], standing: Sequence[Diagnosis]) -> None:
        """The relations find their faults again by themselves, and the alarms stand meanwhile."""
        self._restore_own(section, saved)
        self._state["read"][section] = np.nan
        if self._loops:
            self._loops.interrupt(section)
        if self._learned:
            related = {tag for each in self._designs[section].knowledge.relations for tag in tags_in(each.residual)}
            names = ("", *self._names_of(section), *self._designs[section].suspects[len(self._state["read"][0]) :])
            own = [
                each
                for each in standing
                if each.subject in names and each.subject not in related and each.kind not in OF_LOOPS
            ]
            own = [replace(each, kind=Kind.BIAS) if each.kind == Kind.SHIFTED else each for each in own]
            self._learned.recall(
                section, saved, self._found.get(section) or [one for each in own if (one := each.among(names))]
            )

    def _restore_own(self, section: int, saved: Mapping[str, Any]) -> None:
        if own := saved.get("known"):
            self._relations.restore(section, own["relations"])
            if self._loops and own.get("loops"):
                self._loops.restore(section, own["loops"])
            self._found[section] = tuple(map(Diagnosis.from_data, own["found"]))
            if own["relations"]["of"][0] == list(self._designs[section].roles.tags):
                for name, each in {**self._state, **(self._screen.state if self._screen else {})}.items():
                    each[section] = own["state"][name]

    def _diagnoses(
        self,
        block: VerdictBlock,
        learned: DiagnosesBySample,
        watched: Watched | None,
        moments: Iterator[tuple[Mask, Mask, Array]] | None,
        readings: Array,
        broken_for: np.ndarray,
        suspended: Mask,
    ) -> DiagnosesBySample:
        """Of all its parts. What the relations check at each of their `moments` is entered in the `block`."""
        diagnoses: dict[int, dict[int, tuple[Diagnosis, ...]]] = {}
        of_loops = watched.diagnoses(readings) if watched else {}
        for time, any_broken in enumerate(np.asarray(broken_for.any(axis=(1, 2))).tolist()):
            rows, checked = {*learned.get(time, ()), *of_loops.get(time, ())}, None
            rows.update(np.flatnonzero(broken_for[time].any(axis=1)).tolist() if any_broken else ())
            if moments:
                checked, warming, score = next(moments)
                block.unchecked[time] &= ~checked
                block.score[time] = np.fmax(block.score[time], score)
                block.state[time, warming & (block.state[time] == State.NO_DATA.value)] = _STARTING
                block.state[time, checked.any(axis=1)] = _OK
                rows.update(*(each.ladder.standing for each in self._relations.checks))
            for row in sorted(rows):
                tags, valves = self._designs[row].roles.tags, self._designs[row].roles.valves
                dead = [_broken(tags[tag], broken_for[time, row, tag]) for tag in np.flatnonzero(broken_for[time, row])]
                own: Sequence[Diagnosis] = learned.get(time, {}).get(row, ())
                if watched and own:
                    own = list(
                        in_view_of_loops(own, self._designs[row].roles, watched, (time, row), readings[time, row])
                    )
                found = self._joined(row, [*dead, *own], readings[time, row], None if checked is None else checked[row])
                looped = of_loops.get(time, {}).get(row, ())
                block.unchecked[time, row, [tags.index(each.subject) for each in looped]] = False
                if (found := joined(looped, found, valves)) and not suspended[time, row]:
                    diagnoses.setdefault(time, {})[row] = found
        next(moments or iter(()), None)  # which ends its last stretch
        return diagnoses

    def _names_of(self, section: int) -> tuple[str, ...]:
        learned = self._designs[section].learned
        return learned.roles.tags if learned else ()

    def _learned_names(self, section: int, tags: Collection[str], *, every: bool = False) -> list[str]:
        """These tags, and the formulas of them that have a fault, or `every` one."""
        known, faulty = self._designs[section].knowledge, {each.subject for each in self._found.get(section, ())}
        names = (name for name in self._names_of(section) if not set(tags).isdisjoint(known.behind(name)))
        return [name for name in names if every or name in tags or name in faulty]

    def _joined(
        self, row: int, learned: Sequence[Diagnosis], readings: Array, checked: Mask | None
    ) -> tuple[Diagnosis, ...]:
        design = self._designs[row]
        by_name = dict(zip(design.roles.tags, readings.tolist(), strict=True))
        stated, others = [] if checked is None else list(self._stated(row, readings, checked)), []
        for diagnosis in quantities.on_instruments(design, learned, readings):
            if checked is not None and diagnosis.kind in _SIZED:
                ruled_out = {
                    name: 0.0
                    for name in diagnosis.suspects
                    if self._rules_out(row, name, diagnosis.size_of(name), checked)
                }
                if (left := reweighed(diagnosis, ruled_out, by_name) if ruled_out else diagnosis) is None:
                    continue
                diagnosis = left
            same = [each for each in stated if diagnosis.subject in each.suspects]
            stated = [each for each in stated if each not in same]
            if same and diagnosis.kind in _SIZED:
                diagnosis = reweighed(same[0], support(diagnosis), by_name) or diagnosis
            others.append(diagnosis)
        found = {each.subject: each for each in reversed([*others, *stated])}
        angles = design.knowledge.angles
        return tuple(
            each.at(each.age, each.size, each.corrected % 360) if each.subject in angles else each
            for each in reversed(found.values())
        )

    def _stated(self, row: int, readings: Array, checked: Mask) -> Iterator[Diagnosis]:
        tags, state = self._designs[row].roles.tags, self._relations.state
        for place, check in enumerate(self._relations.checks):
            for fault in check.ladder.standing.get(row, ()):
                if checked[tag := fault.suspects[0]] or check.sampled is not None:
                    unit = state["tolerances"][row, place]
                    sizes = tuple(
                        size * unit.item(each) for size, each in zip(fault.sizes, fault.suspects, strict=True)
                    )
                    share = min(CONTESTED / fault.probabilities[0], 1) if check.soft else 1
                    chances = tuple(each * share for each in fault.probabilities)
                    yield Diagnosis(
                        *(tuple(tags[each] for each in fault.suspects), chances, certainty_of(chances[0])),
                        *(Kind.BIAS if fault.sudden else Kind.DRIFT, int(state["clock"][row]) - 1 - fault.onset),
                        *(sizes[0], fault.error * unit.item(tag), readings.item(tag) - sizes[0]),
                        one_witness=check.soft,
                        witnesses=tuple(
                            tags[each]
                            for each in np.flatnonzero(np.abs(state["system"][row, place, tag, : len(tags)]) > 1e-3)
                            if each != tag
                        )[:3],
                        sizes=sizes,
                    )

    def _rules_out(self, row: int, name: str, size: float, checked: Mask) -> bool:
        """Whether a stated relation leaves no room for half this error, at this sample and over the last few."""
        tags, state = self._designs[row].roles.tags, self._relations.state
        if name not in tags or not checked[tag := tags.index(name)] or math.isnan(size):
            return False
        for place, check in enumerate(self._relations.checks):
            system, tests = state["system"][row, place], check.ladder.lately(row)
            if check.sampled is None and checked_by(system)[tag] and tests.information[0, tag]:
                wanted = size / state["tolerances"][row, place, tag]
                now, noise = system[tag, -1] / system[tag, tag], 3 * tests.noise[0, tag]
                alone = all(tag in each.suspects for each in check.ladder.standing.get(row, ()))
                way = math.copysign(1, wanted)
                return bool(
                    way * tests.size[0, tag] + noise < abs(wanted) / 2
                    and (not alone or way * now - 3 * noise < abs(wanted) / 2)
                )
        return False


def _broken(tag: str, samples: int) -> Diagnosis:
    return Diagnosis((tag,), (1.0,), certainty_of(1.0), Kind.BROKEN, int(samples) - 1)
