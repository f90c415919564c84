"""Gives any diagnoser the screening that all methods share: stale, broken, frozen and spiking readings."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from agent.diagnosis.acceptances import Acceptances
from agent.diagnosis.certainty import CONTESTED, certainty_of
from agent.diagnosis.interface import (
    Array,
    Design,
    Diagnoser,
    Diagnosis,
    Kind,
    Mask,
    Sample,
    State,
    TagHealth,
    Verdicts,
)
from agent.diagnosis.per_section import PerSection
from agent.diagnosis.screening import (
    ERRATIC_SPIKES,
    ERRATIC_WITHIN,
    Screen,
    ScreenedReadings,
    TagStatistics,
    dead_readings,
)
from agent.diagnosis.spikes import Jump

_JUDGING = State.OK.value, State.FAULT.value


class ScreenedDiagnoser:
    """The method sees only usable readings. What is wrong with the others is named here."""

    def __init__(
        self,
        designs: Sequence[Design],
        statistics: Sequence[TagStatistics],
        make: Callable[[Sequence[Design]], Diagnoser],
    ) -> None:
        self._designs, self._statistics, self._make = designs, statistics, make
        self._method = make(designs)
        self._screen = Screen(statistics, len(designs[0].roles.tags))
        self._jump_limit = np.array([each.jump_limit * each.scale for each in statistics])
        self._state = {  # (sections, tags)
            "previous": np.full(self._jump_limit.shape, np.nan),  # as the method got them
            "spikes": np.zeros(self._jump_limit.shape),  # in a row, each within ERRATIC_WITHIN samples of the last
            "quiet_for": np.zeros(self._jump_limit.shape),  # samples since the last spike
            "erratic_for": np.zeros(self._jump_limit.shape),
        }
        self._jumps: dict[int, Jump] = {}
        self._found: dict[int, tuple[Diagnosis, ...]] = {}  # by the method, when it last judged
        self._acceptances = Acceptances(offsets=self._jump_limit.shape[1], rests=self._jump_limit.shape[1])
        self._accepted = np.zeros(self._jump_limit.shape)  # taken off the readings that the method gets

    def step(self, sample: Sample) -> Verdicts:
        screened = self._screen.advance(sample.values[None], sample.out_of_range[None], sample.suspended[None]).part(0)
        erratic = self._state["erratic_for"] > 0
        repeated = self._screen.repeated(screened)
        values = np.where(screened.missing | erratic | (repeated | sample.suspended)[:, None], np.nan, sample.values)
        values -= self._accepted if sample.loose is None else np.where(sample.loose, np.nan, self._accepted)
        spikes = self._follow_jumps(values)
        self._follow_spikes(spikes | (erratic & screened.spiked))
        verdicts = self._method.step(replace(sample, values=values))
        verdicts = replace(verdicts, expected=verdicts.expected + self._accepted)

        state, diagnoses = verdicts.state.copy(), {}
        dead = (screened.broken_for > 0) | screened.frozen | erratic
        for row in {*verdicts.diagnoses, *self._found, *np.flatnonzero(dead.any(axis=1)).tolist()}:
            if found := self._diagnoses(row, screened.part(row), verdicts):
                state[row], diagnoses[row] = State.FAULT, found
            elif state[row] == State.FAULT:
                state[row] = State.OK
        return replace(verdicts, state=state, diagnoses=diagnoses, spikes=verdicts.spikes | spikes)

    def health(self, section: int) -> TagHealth:
        """A wrapped method sizes only the faults that it has found."""
        tags = self._designs[section].roles.tags
        sizes = {
            each.suspects[0]: (each.size, each.size_error) for each in self._found.get(section, ()) if each.suspects
        }
        offset, error = np.transpose([sizes.get(tag, (np.nan, np.nan)) for tag in tags])
        return TagHealth(offset, error, offset, error, self._state["previous"][section], np.zeros(len(tags), bool))

    def accept(self, section: int, errors: Mapping[str, float], key: str, *, upset: bool = False) -> dict[str, float]:
        """Only an error that the method has sized, or a reading that rests."""
        names = self._designs[section].roles.tags
        chosen = np.isin(names, list(errors))
        sizes = self.health(section).offset - [errors.get(name, 0.0) for name in names]
        rests, sized = chosen & self._screen.frozen(section), chosen & np.isfinite(sizes)
        self._acceptances.add(section, key, offsets=np.where(sized, sizes, 0), rests=rests)
        self._follow_acceptances(section)
        self.renew(section, [*errors, *[""] * upset])
        return {names[tag]: float(sizes[tag]) for tag in np.flatnonzero(sized | rests)}

    def revoke(self, section: int, key: str) -> None:
        if self._acceptances.pop(section, key):
            self._follow_acceptances(section)
            self.recall(section, self.save(section), self._found.get(section, ()))

    def renew(self, section: int, suspects: Collection[str]) -> None:
        """A wrapped method can only start afresh as a whole, with the other faults held."""
        others = [each for each in self._found.get(section, ()) if each.subject not in suspects]
        self.recall(section, self.save(section), others)
        chosen = np.isin(self._designs[section].roles.tags, list(suspects))
        self._screen.renew(section, chosen)
        self._state["spikes"][section, chosen] = self._state["erratic_for"][section, chosen] = 0

    def coarsening_without(self, section: int, tags: Collection[str]) -> Array:
        lost = np.isin(self._designs[section].roles.tags, list(tags))
        if isinstance(self._method, PerSection):
            lost |= self._method.withheld(section, np.where(lost, np.nan, 0))
        return np.where(lost, np.inf, np.nan)

    def save(self, section: int) -> dict[str, Any]:
        screening = {
            **{key: {name: each[section].tolist() for name, each in part.items()} for key, part in self._parts.items()},
            "jump": self._jumps[section].to_data() if section in self._jumps else None,
            "found": [each.to_data() for each in self._found.get(section, ())],
        }
        return {**self._method.save(section), "screening": screening, "accepted": self._acceptances.save(section)}

    def restore(self, section: int, saved: Mapping[str, Any]) -> None:
        self._method.restore(section, saved)
        self._restore_screening(section, saved)

    def recall(self, section: int, saved: Mapping[str, Any], standing: Sequence[Diagnosis]) -> None:
        """Screening finds broken, noisy and frozen readings again, so the method is not told of them."""
        self._restore_screening(section, saved)
        self._jumps.pop(section, None)
        self._state["previous"][section] = np.nan
        self._found[section] = tuple(each for each in standing if each.kind not in (Kind.BROKEN, Kind.NOISE))
        self._method.recall(section, saved, [each for each in self._found[section] if each.kind != Kind.FROZEN])

    @property
    def _parts(self) -> dict[str, dict[str, np.ndarray]]:
        return {"screen": self._screen.state, "spikes": self._state}

    def _follow_acceptances(self, section: int) -> None:
        self._accepted[section] = self._acceptances.each(section, "offsets").sum(axis=0)
        self._screen.let_rest(section, np.asarray(self._acceptances.each(section, "rests").any(axis=0)))

    def _restore_screening(self, section: int, saved: Mapping[str, Any]) -> None:
        self._acceptances.restore(section, saved.get("accepted", {}))
        self._follow_acceptances(section)
        if screening := saved.get("screening"):  # state of version 1 has none
            for key, part in self._parts.items():
                for name, array in part.items():
                    array[section] = screening[key][name]
            self._jumps.pop(section, None)
            if screening["jump"]:
                self._jumps[section] = Jump.from_data(screening["jump"])
            self._found[section] = tuple(map(Diagnosis.from_data, screening["found"]))

    def _follow_jumps(self, values: Array) -> Mask:
        """Gives the readings that have just turned out to be spikes."""
        before, spikes = self._state["previous"], np.zeros(values.shape, bool)
        jumped = np.abs(values - before) > self._jump_limit
        for row in {*self._jumps, *np.flatnonzero(jumped.any(axis=1)).tolist()}:
            if (jump := self._jumps.get(row)) is None:
                self._jumps[row] = Jump(self._method.save(row), before[row], jumped[row], [values[row]])
                continue
            spikes[row] = jump.returned(values[row])
            if spikes[row].any():
                alone = functools.partial(self._make, [self._designs[row]])
                self._method.restore(row, jump.undone(spikes[row], values[row], alone))
            if spikes[row].any() or jump.lasted:
                del self._jumps[row]
            else:
                jump.samples.append(values[row])
        self._state["previous"] = values.copy()
        return spikes

    def _follow_spikes(self, spiked: Mask) -> None:
        state = self._state
        state["quiet_for"] = np.minimum(state["quiet_for"] + 1, ERRATIC_WITHIN + 1) * ~spiked
        state["spikes"] = (state["spikes"] + spiked) * (state["quiet_for"] <= ERRATIC_WITHIN)
        state["erratic_for"] = (state["erratic_for"] + 1) * (state["spikes"] >= ERRATIC_SPIKES)

    def _diagnoses(self, row: int, screened: ScreenedReadings, verdicts: Verdicts) -> tuple[Diagnosis, ...]:
        judging, tags = verdicts.state[row] in _JUDGING, self._designs[row].roles.tags
        found = tuple(each.carried_over() for each in self._found.pop(row, ()))
        if judging and row not in self._jumps:  # until a jump is decided, the verdict before it stands
            found = tuple(self._as_read(row, screened, each) for each in verdicts.diagnoses.get(row, ()))
        dead = {tags[tag]: cause for tag, cause in dead_readings(screened).items()}
        for tag in np.flatnonzero(self._state["erratic_for"][row]).tolist():
            dead.setdefault(tags[tag], (Kind.NOISE, int(self._state["erratic_for"][row, tag]) - 1, True))
        if not judging:  # what the method found while a reading was freezing is down to that reading
            since = max((age for kind, age, _ in dead.values() if kind == Kind.FROZEN), default=-1)
            found = tuple(each for each in found if each.age > since)
        if found := tuple(each for each in found if not (each.suspects and each.suspects[0] in dead)):
            self._found[row] = found
        if verdicts.state[row] == State.SUSPENDED or not (judging or dead):
            return ()  # a raised alarm holds anyway, and a diagnosis that is not being tested must not raise one
        return (*(_dead(tag, *cause, verdicts.expected[row, tags.index(tag)]) for tag, cause in dead.items()), *found)

    def _as_read(self, row: int, screened: ScreenedReadings, diagnosis: Diagnosis) -> Diagnosis:
        """With what was accepted put back. A tag that may rest is frozen once the model says that it should move."""
        tags, limits = self._designs[row].roles.tags, self._statistics[row].steady_limit
        if diagnosis.suspects and diagnosis.suspects[0] in tags:
            tag = tags.index(diagnosis.suspects[0])
            if accepted := self._accepted.item(row, tag):
                diagnosis = replace(diagnosis, corrected=diagnosis.corrected + accepted)
            if screened.steady_for[tag] > limits[tag]:
                return replace(diagnosis, kind=Kind.FROZEN)
        return diagnosis


def _dead(tag: str, kind: Kind, age: int, contested: bool, expected: float) -> Diagnosis:
    probability = CONTESTED if contested else 1.0
    return Diagnosis((tag,), (probability,), certainty_of(probability), kind, age, corrected=float(expected))
