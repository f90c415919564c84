"""Alarm delays: from what each sample shows to what the operator sees.

    diagnoser says   no alarm stands                        an alarm stands
    fault            ok for `on_delay` samples, then fault  fault, with the newest findings
    ok               ok                                     fault for `off_delay` samples, then ok
    anything else    that state, at once                    that state, at once; the findings are kept

Only evidence moves an alarm. Both delays pause while a section is blind, and a finding outlasts
any gap in its own suspect's readings. A suspect that replaces another shows at once, but one that
joins another is a new alarm, and waits its own `on_delay`.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Finding, Mask, State, Verdicts

# Comparing an array with an enum member is many times slower than with an int.
_OK, _FAULT = int(State.OK), int(State.FAULT)

# Samples in a row. Inputs that hover at the edge of the training range must not make the notice chatter.
LEAVE_RANGE_AFTER, REENTER_RANGE_AFTER = 3, 30


@dataclass(frozen=True)
class Shown:
    """What the operator sees."""

    state: NDArray[np.int8]  # (sections,) of State
    findings: Mapping[int, tuple[Finding, ...]]  # of every standing alarm, also while its section is blind
    verdicts: Verdicts  # before the delays
    extrapolating: Mask  # (sections,): outside the training range, after its own delays
    poor: Mask | None = None  # (sections, tags): watched too coarsely to be called healthy


def flagged(findings: Sequence[Finding]) -> tuple[str, ...]:
    """The names whose flags are up: the first suspect of each finding."""
    return tuple(dict.fromkeys(finding.suspects[0] for finding in findings if finding.suspects))


class AlarmDelays:
    """One alarm per section. Delays are in samples."""

    def __init__(self, tags: Sequence[Sequence[str]], on_delay: Sequence[int], off_delay: Sequence[int]) -> None:
        self._tags = tags
        self._on_delay = np.array(on_delay, dtype=np.int64)
        self._off_delay = off_delay
        self._faulty_for = np.zeros(len(tags), dtype=np.int64)
        self._clear_for = [0] * len(tags)
        self._standing: dict[int, tuple[Finding, ...]] = {}
        self._named_for: dict[int, dict[tuple[str, ...], int]] = {}  # samples in a row, by first suspect
        self._extrapolating = np.zeros(len(tags), dtype=np.bool_)
        self._contradicted_for = np.zeros(len(tags), dtype=np.int64)

    def step(self, verdicts: Verdicts, missing: Mask) -> Shown:
        """`missing` (sections, tags) marks the instruments that gave no reading."""
        faulty = verdicts.state == _FAULT
        ok = verdicts.state == _OK
        self._faulty_for += faulty
        self._faulty_for[ok] = 0
        self._follow_range(verdicts.extrapolating, judged=faulty | ok | verdicts.extrapolating)
        if not self._standing and not verdicts.findings:
            return Shown(verdicts.state, {}, verdicts, self._extrapolating)

        for section, found in verdicts.findings.items():
            before = self._named_for.get(section, {}) if self._faulty_for[section] > 1 else {}
            self._named_for[section] = {each.suspects[:1]: before.get(each.suspects[:1], 0) + 1 for each in found}
        state = verdicts.state.copy()
        state[faulty] = _OK
        raised = np.flatnonzero(faulty & (self._faulty_for > self._on_delay)).tolist()
        standing = {}
        for section in dict.fromkeys([*self._standing, *raised]):
            findings = tuple(map(Finding.carried_over, self._standing.get(section, ())))
            if faulty[section]:
                self._clear_for[section] = 0
                fresh = self._confirmed(section, verdicts.findings[section], findings)
                findings = fresh + self._unwatched(section, findings, missing, flagged(fresh))
            elif ok[section]:
                self._clear_for[section] += 1
                if self._clear_for[section] > self._off_delay[section]:
                    findings = self._unwatched(section, findings, missing, ())
            if findings:
                standing[section] = findings
                if faulty[section] or ok[section]:
                    state[section] = _FAULT
        self._standing = standing
        return Shown(state, standing, verdicts, self._extrapolating)

    def standing(self, section: int) -> tuple[Finding, ...]:
        return self._standing.get(section, ())

    def save(self, section: int) -> dict[str, Any]:
        """Counts that will start again before they are next read are left out."""
        named_for = self._named_for.get(section, {}) if self._faulty_for[section] else {}
        return {
            "faulty_for": int(self._faulty_for[section]),
            "clear_for": self._clear_for[section] if section in self._standing else 0,
            "standing": [dict(vars(finding)) for finding in self._standing.get(section, ())],
            "named_for": [[list(name), count] for name, count in named_for.items()],
            "extrapolating": bool(self._extrapolating[section]),
            "contradicted_for": int(self._contradicted_for[section]),
        }

    def restore(self, section: int, saved: Mapping[str, Any], suspects: Collection[str]) -> None:
        """Findings keep only the `suspects` that the section has now."""
        self._faulty_for[section], self._clear_for[section] = saved["faulty_for"], saved["clear_for"]
        self._standing = {row: each for row, each in self._standing.items() if row != section}
        if standing := tuple(filter(None, (Finding.from_data(each).among(suspects) for each in saved["standing"]))):
            self._standing[section] = standing
        self._named_for[section] = {tuple(name): count for name, count in saved["named_for"]}
        self._extrapolating = self._extrapolating.copy()  # the last `Shown` holds the old one
        self._extrapolating[section] = saved["extrapolating"]
        self._contradicted_for[section] = saved["contradicted_for"]

    def _follow_range(self, outside: Mask, judged: Mask) -> None:
        differs = outside != self._extrapolating
        if differs.any() or self._contradicted_for.any():
            count = np.where(judged, (self._contradicted_for + 1) * differs, self._contradicted_for)
            turns = count >= np.where(self._extrapolating, REENTER_RANGE_AFTER, LEAVE_RANGE_AFTER)
            self._extrapolating, self._contradicted_for = self._extrapolating ^ turns, count * ~turns

    def _confirmed(self, section: int, found: tuple[Finding, ...], shown: tuple[Finding, ...]) -> tuple[Finding, ...]:
        """The findings that are shown already or have lasted; failing any, the main one."""
        known = {finding.suspects[:1] for finding in shown}
        known.update(name for name, count in self._named_for[section].items() if count > self._on_delay[section])
        return tuple(finding for finding in found if finding.suspects[:1] in known) or found[:1]

    def _unwatched(
        self, section: int, findings: tuple[Finding, ...], missing: Mask, renewed: tuple[str, ...]
    ) -> tuple[Finding, ...]:
        """The findings that this sample cannot refute, since their suspect gave no reading."""
        if not missing[section].any():
            return ()
        silent = {tag for tag, gone in zip(self._tags[section], missing[section], strict=True) if gone}
        silent.difference_update(renewed)
        return tuple(finding for finding in findings if finding.suspects and finding.suspects[0] in silent)
