"""The default diagnoser: screening, then signals, then the ladder and its decisions, then verdicts."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from agent.diagnosis.interface import (
    Array,
    Counts,
    DiagnosesBySample,
    Diagnosis,
    Mask,
    Sample,
    State,
    TagHealth,
    VerdictBlock,
    Verdicts,
)
from agent.diagnosis.lasting import Lasting
from agent.diagnosis.recurrences import Recent, any_tag, every_tag, run_lengths
from agent.diagnosis.screening import Screen, ScreenedReadings, dead_readings
from agent.methods.kalman import constants as c
from agent.methods.kalman.conditions import Conditions
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.health import offsets_now
from agent.methods.kalman.normal import Normal
from agent.methods.kalman.packed import Packed
from agent.methods.kalman.reporting import Report, coarsening_without, dead_diagnosis, fault_of
from agent.methods.kalman.signals import SignalPath
from agent.methods.kalman.tracker import Seen, Tracker

_OUTSIDE = 0.5  # deviations beyond the training range, at which a section says that it extrapolates
_USEFUL = 0.02  # of a tag's information: with less left, it counts as unchecked
_WITHIN_NOISE = 3.0  # times a noise that has been accepted: a smaller error is no alarm


class KalmanDiagnoser:
    """A `BlockDiagnoser`, a `HealthDiagnoser` and an `AdjustableDiagnoser`."""

    def __init__(self, designs: Sequence[KalmanDesign]) -> None:
        self._designs, statistics = designs, [each.tags for each in designs]
        self._tags, self._outputs = len(designs[0].roles.tags), len(designs[0].roles.outputs)
        self._screen = Screen(statistics, self._tags)
        self._signals = SignalPath([each.bank for each in designs], statistics)
        self._tracker = Tracker(designs)
        self._low, self._high, self._rests = (
            np.array([getattr(each, name) for each in statistics]) for name in ("low", "high", "steady_limit")
        )
        self._detectable = np.array([each.detectable[: self._tags] for each in designs])
        self._controlled = np.array([[tag in each.roles.controlled for tag in each.roles.tags] for each in designs])
        self._blind = np.isinf(self._detectable)
        self._reports: dict[int, list[Report]] = {}
        shape = self._blind.shape
        self._normal = Normal(self._tracker, self._screen)
        self._jumps = Recent(c.WINDOW - 1, *shape)
        self._state: dict[str, np.ndarray] = {
            "unchecked": np.ones(shape, bool),
            "rough_for": np.zeros(shape, np.int64),
            "learning": np.ones(len(designs), bool),
            "outside": np.zeros(len(designs), bool),
        }

    def step(self, sample: Sample) -> Verdicts:
        return self.advance(sample.at(None))[0]

    def advance(self, samples: Sample) -> VerdictBlock:
        state, tracker, screen = self._state, self._tracker, self._screen
        screened = screen.advance(samples.values, samples.out_of_range, samples.suspended)
        unusable = screened.missing | screen.repeated(screened)[..., None]
        signals = self._signals.run(screened.readings, unusable, samples.suspended)
        loose = np.zeros(unusable.shape, bool) if samples.loose is None else samples.loose
        signals = signals._replace(missing=signals.missing | loose.swapaxes(0, 1))
        beyond = np.maximum(np.maximum(self._low - screened.readings, screened.readings - self._high), 0)
        beyond *= ~screened.missing & ~self._blind
        outside = any_tag((beyond > _OUTSIDE)[..., self._outputs :]) & signals.running.T
        clock = tracker.state["clock"].copy()
        seen = tracker.run(signals, self._conditions(samples, screened, beyond, outside, loose))

        missing = signals.missing.swapaxes(0, 1)
        withheld = ~screened.missing & ~self._blind & (missing | (seen.sensitivity.swapaxes(0, 1) < _USEFUL))
        watching = signals.presence.T > 0
        unchecked = missing | withheld | self._blind | ~watching[..., None]
        shown = np.where(watching, State.OK.value, State.STARTING.value).astype(np.int8)
        shown[~signals.running.T | (watching & every_tag(unchecked[..., : self._outputs]))] = State.NO_DATA
        expected = screen.centre + screen.scale * seen.expected.swapaxes(0, 1)
        expected[~watching], expected[:, self._blind], expected[..., self._outputs :] = np.nan, np.nan, np.nan
        diagnoses = self._diagnoses(seen, screened, expected, shown == State.OK.value, samples.suspended, clock)
        for time, found in diagnoses.items():
            shown[time].put(list(found), State.FAULT.value)
        shown[samples.suspended] = State.SUSPENDED
        state["unchecked"][:], state["outside"][:] = unchecked[-1], outside[-1]
        score = np.where(watching | (shown == State.FAULT.value), seen.figures[..., 0].T, np.nan)
        coarsening, withheld = seen.figures[..., 1:].swapaxes(0, 1), withheld & watching[..., None]
        coarsening = np.maximum(coarsening, _WITHIN_NOISE * self._normal.noise / self._detectable)
        spikes = (signals.bursts > 0).swapaxes(0, 1)
        return VerdictBlock(shown, diagnoses, score, expected, unchecked, spikes, outside, coarsening, withheld)

    def health(self, section: int) -> TagHealth:
        scale = np.where(self._state["unchecked"][section], np.nan, self._screen.scale[section])
        lately = self._signals.filters.recent[section].mean(axis=0)
        level = self._screen.centre[section] + self._screen.scale[section] * lately
        offset, error, recent, recent_error = offsets_now(self._tracker, section) * scale
        return TagHealth(offset, error, recent, recent_error, level, self._tracker.learner.extended(section))

    def accept(self, section: int, errors: Mapping[str, float], key: str, *, upset: bool = False) -> dict[str, float]:
        design, chosen = self._designs[section], self._places(section, errors)
        known = {tag: errors[design.suspects[tag]] / design.scale[tag] for tag in chosen}
        sizes = self._normal.accept(section, known, key, upset=upset) * design.tags.scale
        chosen = [tag for tag in chosen if sizes[tag] or not upset]
        self._drop(section, chosen, upset=upset)
        return {design.suspects[tag]: float(sizes[tag]) for tag in chosen}

    def revoke(self, section: int, key: str) -> None:
        self._normal.revoke(section, key)
        self._refresh(section)

    def renew(self, section: int, suspects: Collection[str]) -> None:
        chosen = self._places(section, suspects)
        self._tracker.faults[section].expect_repair(chosen, int(self._tracker.state["clock"][section]))
        self._screen.renew(section, own := np.isin(np.arange(self._tags), chosen))
        self._jumps[section][:, own] = self._state["rough_for"][section, own] = 0
        self._drop(section, chosen, upset="" in suspects)

    def coarsening_without(self, section: int, tags: Collection[str]) -> Array:
        return coarsening_without(self._designs[section], np.isin(self._designs[section].suspects, list(tags)), _USEFUL)

    def save(self, section: int) -> dict[str, Any]:
        self._tracker.settle(np.array([section]))
        return {
            **{key: {name: each[section].tolist() for name, each in part.items()} for key, part in self._parts.items()},
            "filters": self._signals.filters.state_of(section).tolist(),
            "faults": self._tracker.faults[section].save(),
            "accepted": self._normal.save(section),
            "reports": [[each.diagnosis.to_data(), each.onset, each.tag] for each in self._reports.get(section, ())],
        }

    def restore(self, section: int, saved: Mapping[str, Any]) -> None:
        self._tracker.settle(np.array([section]))
        saved = {**saved, "own": {"jumps": 0, **saved["own"]}}  # which version 3 lacks
        for key, part in self._parts.items():
            for name, array in part.items():
                array[section] = saved[key][name]
        self._signals.filters.state_of(section)[:] = saved["filters"]
        self._tracker.faults[section].restore(saved["faults"])
        self._reports[section] = [
            Report(Diagnosis.from_data(diagnosis), *rest) for diagnosis, *rest in saved["reports"]
        ]
        self._normal.restore(section, saved.get("accepted"))
        self._tracker.resume(section)

    def recall(self, section: int, saved: Mapping[str, Any], standing: Sequence[Diagnosis]) -> None:
        if "tracker" in saved:  # state of versions 1 and 2 is of other filters, and only its alarms carry over
            self.restore(section, saved)
        self._signals.restart(section)
        faults, clock = self._tracker.faults[section], int(self._tracker.state["clock"][section])
        faults.take_over([fault_of(self._designs[section], each, clock) for each in standing])
        self._refresh(section)

    @property
    def _parts(self) -> dict[str, Mapping[str, np.ndarray | Recent | Packed]]:
        return {
            "own": {**self._state, "jumps": self._jumps},
            "screen": self._screen.state,
            "signals": self._signals.state,
            "tracker": {**self._tracker.state, "sums": self._tracker.sums},
            "learner": self._tracker.learner.parts,
        }

    def _places(self, section: int, suspects: Collection[str]) -> list[int]:
        return [place for place, name in enumerate(self._designs[section].suspects) if name in suspects]

    def _drop(self, section: int, suspects: Sequence[int], *, upset: bool) -> None:
        """Ends their faults, and starts their evidence afresh."""
        faults = self._tracker.faults[section]
        faults.drop(suspects, int(self._tracker.state["clock"][section]))
        if upset:
            faults.upset = None
        self._refresh(section)

    def _refresh(self, section: int) -> None:
        self._tracker.install(section)
        self._reports[section] = self._tracker.decisions.reports(section, doubted=bool(self._state["outside"][section]))

    def _conditions(
        self, samples: Sample, screened: ScreenedReadings, beyond: Array, outside: Mask, loose: Mask
    ) -> Conditions:
        state, count = self._state, len(self._designs)
        learning = np.broadcast_to(samples.learning, count)
        if (stopped := state["learning"] & ~learning).any():
            self._tracker.learner.forget(np.flatnonzero(stopped))
        state["learning"][:] = learning
        tolerances = np.maximum(samples.tolerance / self._screen.scale, _WITHIN_NOISE * self._normal.noise)[None]
        if np.any(samples.share):
            tolerances = np.maximum(tolerances, samples.share * np.abs(screened.readings + self._tracker.zero))
        tolerances = np.broadcast_to(tolerances, beyond.shape)
        rough_for = run_lengths(screened.rough, state["rough_for"])
        state["rough_for"][:] = rough_for[-1]
        rough = rough_for > c.WINDOW  # a few large jumps keep a reading rough for a while, so that must last
        by_sample = tolerances, beyond, loose, rough, self._jumps.extended(screened.jumps), outside
        return Conditions._make(
            [
                *(each.swapaxes(0, 1) for each in by_sample),
                *(self._signals.filters.jump_limit, self._normal.noise, self._controlled, learning),
                np.broadcast_to(samples.turn, count),
            ]
        )

    def _diagnoses(
        self, seen: Seen, screened: ScreenedReadings, expected: Array, judging: Mask, suspended: Mask, clock: Counts
    ) -> DiagnosesBySample:
        dead = any_tag((screened.broken_for > 0) | screened.frozen) & ~suspended
        if not (any(self._reports.values()) or seen.reports or dead.any()):
            return {}
        read = self._screen.centre + self._screen.scale * screened.readings
        read[screened.readings == -self._tracker.zero] = 0
        resting = screened.steady_for * (screened.steady_for > self._rests)

        def work_out(time: int, reports: dict[int, list[Report]], row: int) -> tuple[Diagnosis, ...]:
            """Dead readings first, then the faults from the newest."""
            at = time, row
            figures = read[at].tolist(), expected[at].tolist(), resting[at].tolist()
            found = [each.at(clock.item(row) + time, *figures) for each in reports.get(row, ())]
            if not dead[at]:
                return tuple(found)
            causes = dead_readings(screened.part(at)).items()
            named = [dead_diagnosis(self._designs[row], tag, *cause, figures[1][tag]) for tag, cause in causes]
            return (*named, *(each for each in found if each.suspects[:1] not in [one.suspects for one in named]))

        diagnoses = {}
        reports = _updated(self._reports, {})
        # A reading that rests or is zero may change the kind of its fault.
        dying, unsure = _rows_by_time(any_tag((resting > 0) | (read == 0))), _rows_by_time(~judging | suspended)
        dead_rows = _rows_by_time(dead)
        for time in range(len(dead)):
            if time in seen.reports:
                reports = _updated(reports, seen.reports[time])
            shown = {row: reports[row] for row in sorted(reports.keys() - unsure[time])} if time in unsure else reports
            if shown or time in dead_rows:
                varying = [*dead_rows.get(time, ()), *(row for row in dying.get(time, ()) if row in shown)]
                causes = {**shown, **dict.fromkeys(varying, object())} if varying else shown
                diagnoses[time] = Lasting(causes, partial(work_out, time, shown))
        self._reports = dict(reports)
        return diagnoses


def _updated(reports: Mapping[int, list[Report]], news: Mapping[int, list[Report]]) -> dict[int, list[Report]]:
    """A copy, of the rows that have any."""
    found = {**reports, **news}
    return found if all(found.values()) else {row: each for row, each in found.items() if each}


def _rows_by_time(mask: Mask) -> dict[int, list[int]]:
    found: dict[int, list[int]] = {}
    for time, row in zip(*(each.tolist() for each in mask.nonzero()), strict=True):
        found.setdefault(time, []).append(row)
    return found


DIAGNOSER = KalmanDiagnoser
