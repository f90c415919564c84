"""Alarm delays: from what each sample shows to what the operator sees.

    diagnoser says   no alarm stands                        an alarm stands
    fault            ok for `on_delay` samples, then fault  fault, with the newest diagnoses
    ok               ok                                     fault for `off_delay` samples, then ok
    anything else    that state, at once                    that state, at once; the diagnoses are kept

Only evidence moves an alarm. Both delays pause while a section is blind, and a diagnosis outlasts
any gap in its own suspect's readings. A suspect that replaces another shows at once, but one that
joins another is a new alarm, and waits its own `on_delay`.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Diagnoses, DiagnosesBySample, Diagnosis, Kind, Mask, State
from agent.diagnosis.lasting import Lasting, causes_of, differing
from agent.diagnosis.recurrences import any_tag, counted, held
from agent.monitor.snapshot import flagged

# Comparing an array with an enum member is many times slower than with an int.
_OK, _FAULT = int(State.OK), int(State.FAULT)
_DEAD = Kind.BROKEN, Kind.FROZEN

# Samples in a row. Inputs that hover at the edge of the training range must not make the notice chatter.
LEAVE_RANGE_AFTER, REENTER_RANGE_AFTER = 3, 30


class AlarmDelays:
    """One alarm per section. Delays are in samples."""

    def __init__(self, tags: Sequence[Sequence[str]], on_delay: Sequence[int], off_delay: Sequence[int]) -> None:
        self._tags = tags
        self._on_delay = on_delay
        self._off_delay = off_delay
        self._faulty_for = np.zeros(len(tags), dtype=np.int64)
        self._clear_for = [0] * len(tags)
        self._standing: Diagnoses = {}
        self._named_for: dict[int, dict[tuple[str, ...], int]] = {}  # samples in a row, by first suspect
        self._extrapolating = np.zeros(len(tags), dtype=np.bool_)
        self._contradicted_for = np.zeros(len(tags), dtype=np.int64)

    def run(
        self,
        states: NDArray[np.int8],
        diagnoses: DiagnosesBySample,
        outside: Mask,
        unread: Mask,
        withheld: Mask | None = None,
    ) -> tuple[NDArray[np.int8], DiagnosesBySample, Mask]:
        """Gives the `state`, `diagnoses` and `extrapolating` that are shown. Arrays have a first axis of samples.

        `unread` (samples, sections, tags) marks the instruments that gave no reading, and `withheld` those whose
        reading could not be checked.
        """
        faulty, sound = states == _FAULT, states == _OK
        faulty_for = counted(faulty, sound, self._faulty_for)
        self._faulty_for[:] = faulty_for[-1]
        shown = np.where(faulty, np.int8(_OK), states)
        extrapolating = self._extrapolating_after(outside, (faulty | sound) & ~outside)
        standing = {}
        if self._standing or diagnoses:
            alarmed = np.zeros(states.shape, bool)
            unchecked = unread if withheld is None else unread | withheld
            missing, any_missing = np.stack([unread, unchecked], axis=2), any_tag(unchecked)
            rows = zip(states.tolist(), faulty_for.tolist(), any_missing.tolist(), strict=True)
            for time, (state, counts, gaps) in enumerate(rows):
                if self._standing or time in diagnoses:
                    self._standing = self._standing_after(diagnoses.get(time, {}), state, counts, gaps, missing[time])
                    if self._standing:
                        standing[time] = self._standing
                        alarmed[time].put(list(self._standing), True)
            shown[alarmed & (faulty | sound)] = _FAULT
        return shown, standing, extrapolating

    def _extrapolating_after(self, outside: Mask, inside: Mask) -> Mask:
        was, before = self._extrapolating, self._contradicted_for
        outside_for, inside_for = counted(outside, inside, before * ~was), counted(inside, outside, before * was)
        left = outside_for >= LEAVE_RANGE_AFTER
        extrapolating = held(left, left | (inside_for >= REENTER_RANGE_AFTER), was)
        was[:], before[:] = extrapolating[-1], np.where(extrapolating[-1], inside_for[-1], outside_for[-1])
        return extrapolating

    def _standing_after(
        self, fresh: Diagnoses, state: list[int], faulty_for: list[int], gaps: list[bool], missing: Mask
    ) -> Diagnoses:
        """The alarms that stand after one sample. Those that are shown as they are found, and last, are not read."""
        causes, shown_for = causes_of(fresh), causes_of(self._standing)
        changed, lasting, raised = differing(shown_for, causes), dict(causes), []
        for section in filter(causes.__contains__, changed):
            del lasting[section]
            before = self._named_for.get(section, {}) if faulty_for[section] > 1 else {}
            names, delay = [each.suspects[:1] for each in fresh[section]], self._on_delay[section]
            self._named_for[section] = {name: min(before.get(name, 0), delay) + 1 for name in names}
            if faulty_for[section] > delay and section not in shown_for:
                raised.append(section)
        standing = {}
        for section in sorted([*filter(shown_for.__contains__, changed), *raised]):
            shown = self.standing(section)
            diagnoses: tuple[Diagnosis, ...] = ()
            if state[section] == _FAULT:
                self._clear_for[section] = 0
                found = fresh[section]
                diagnoses = found if len(found) == 1 else self._confirmed(section, found, shown)
            else:
                self._clear_for[section] += state[section] == _OK
            cleared = state[section] == _OK and self._clear_for[section] > self._off_delay[section]
            if state[section] != _FAULT and not cleared:
                diagnoses = tuple(map(Diagnosis.carried_over, shown))
            elif gaps[section]:
                diagnoses += self._unwatched(section, shown, missing[section], diagnoses)
            if diagnoses:
                standing[section] = diagnoses
                as_found = diagnoses == fresh.get(section) and self._has_outlasted_delay(section)
                lasting[section] = causes[section] if as_found else object()
        return Lasting(lasting, lambda row: standing.get(row) or fresh[row])

    def _has_outlasted_delay(self, section: int) -> bool:
        return min(self._named_for[section].values()) > self._on_delay[section]

    def standing(self, section: int) -> tuple[Diagnosis, ...]:
        return self._standing.get(section, ())

    def drop(self, section: int, subject: str) -> None:
        """At once. If it is found again, it waits its on-delay like any other."""
        left = tuple(each for each in self.standing(section) if each.subject != subject)
        self._named_for.get(section, {}).pop((subject,) if subject else (), None)
        if not left and section in self._standing:
            self._faulty_for[section] = 0
        self._stand(section, left)

    def save(self, section: int) -> dict[str, Any]:
        """Counts that will start again before they are next read are left out."""
        named_for = self._named_for.get(section, {}) if self._faulty_for[section] else {}
        return {
            "faulty_for": int(self._faulty_for[section]),
            "clear_for": self._clear_for[section] if section in self._standing else 0,
            "standing": [dict(vars(diagnosis)) for diagnosis in self._standing.get(section, ())],
            "named_for": [[list(name), count] for name, count in named_for.items()],
            "extrapolating": bool(self._extrapolating[section]),
            "contradicted_for": int(self._contradicted_for[section]),
        }

    def restore(self, section: int, saved: Mapping[str, Any], suspects: Collection[str]) -> None:
        """Diagnoses keep only the `suspects` that the section has now."""
        self._faulty_for[section] = saved["faulty_for"]
        self._clear_for[section] = saved["clear_for"]
        narrowed = (Diagnosis.from_data(each).among(suspects) for each in saved["standing"])
        self._stand(section, tuple(filter(None, narrowed)))
        self._named_for[section] = {tuple(name): count for name, count in saved["named_for"]}
        self._extrapolating[section] = saved["extrapolating"]
        self._contradicted_for[section] = saved["contradicted_for"]

    def _stand(self, section: int, diagnoses: tuple[Diagnosis, ...]) -> None:
        """What stood has been shown, and must not change."""
        self._standing = {row: each for row, each in {**self._standing, section: diagnoses}.items() if each}

    def _confirmed(
        self, section: int, found: tuple[Diagnosis, ...], shown: tuple[Diagnosis, ...]
    ) -> tuple[Diagnosis, ...]:
        """The diagnoses that are shown already or have outlasted the on-delay; if there are none, the main one."""
        known = {diagnosis.suspects[:1] for diagnosis in shown}
        known.update(name for name, count in self._named_for[section].items() if count > self._on_delay[section])
        return tuple(diagnosis for diagnosis in found if diagnosis.suspects[:1] in known) or found[:1]

    def _unwatched(
        self, section: int, shown: tuple[Diagnosis, ...], missing: Mask, renewed: tuple[Diagnosis, ...]
    ) -> tuple[Diagnosis, ...]:
        """The diagnoses that this sample cannot refute, since their suspect was not checked.

        `missing` is the tags that were not read, and those that were not checked. A dead reading needs no check.
        """
        if len(shown) == len(renewed) == 1 and shown[0].suspects == renewed[0].suspects:
            return ()
        tags, known = self._tags[section], set(flagged(renewed))
        unread, unchecked = (set(itertools.compress(tags, each)) - known for each in missing)
        return tuple(
            each.carried_over()
            for each in shown
            if each.subject in (unread if each.kind in _DEAD and math.isnan(each.size) else unchecked)
        )
