"""Turns a block of the monitor's results, and the sections' reports, into a verdict for each sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Finding, Mask, State, Verdicts
from agent.diagnosis.screening import Screen, ScreenedReadings, dead_readings
from agent.methods.kalman.constants import EXTRAPOLATING
from agent.methods.kalman.design import LOW_GAIN
from agent.methods.kalman.findings import Report, dead_instrument
from agent.methods.kalman.gaps import Presence
from agent.methods.kalman.monitor import Monitor, Outlook
from agent.methods.kalman.section import SectionState


@dataclass(frozen=True)
class SampleBlock:
    """Samples over which no decision changes. Arrays are (samples, sections, ...)."""

    screened: ScreenedReadings
    outlook: Outlook
    presence: Presence
    suspended: Mask  # (sections,)
    clocks: np.ndarray


class Announcer:
    """The diagnoser keeps `unchecked`, `coarsening` and `stuck`, (sections, suspects), and `reporting` up to date."""

    def __init__(self, sections: Sequence[SectionState], screen: Screen, monitor: Monitor) -> None:
        self._sections, self._screen, self._monitor = sections, screen, monitor
        self._tags, self._outputs = len(sections[0].design.roles.tags), monitor.outputs
        self._low, self._high = (
            np.array([getattr(each.design.tags, end) for each in sections]) for end in ("low", "high")
        )
        self.unchecked, self.stuck = np.zeros((2, *self._low.shape), bool)
        self.coarsening = np.ones(self._low.shape)
        self.reporting = np.zeros(len(sections), bool)

    def verdicts(self, block: SampleBlock, part: slice) -> list[Verdicts]:
        screen, outlook, m, tags = self._screen, block.outlook, self._outputs, self._tags
        counted, readings, deaf = outlook.counted[part], outlook.recent["readings"][part], self.unchecked.all(axis=1)
        watching = counted & ~deaf
        state = np.where(watching, State.OK.value, State.STARTING.value).astype(np.int8)
        state[(deaf & counted) | block.presence.dark] = State.NO_DATA.value
        state[:, block.suspended] = State.SUSPENDED.value
        findings = self._findings(block, part, watching)
        for states, found in zip(state, findings, strict=True):
            if found:
                states[list(found)] = State.FAULT.value

        expected = np.full((*state.shape, tags), np.nan)
        standard = readings[..., :m] - outlook.recent["residuals"][part, :, LOW_GAIN]
        expected[..., :m] = screen.centre[:, :m] + screen.scale[:, :m] * standard
        unchecked = (self.unchecked | ~watching[..., None])[..., :tags]
        beyond = (np.maximum(readings - self._high, self._low - readings)[..., m:] > EXTRAPOLATING).any(axis=2)
        spikes = (block.screened.spiked[part] & watching[..., None])[..., :tags]
        spikes[..., :m] = False  # the filters judge those better
        score, extrapolating, coarsening = outlook.score[part], counted & beyond, self.coarsening[:, :tags].copy()
        return [
            Verdicts(state[t], found, score[t], expected[t], unchecked[t], spikes[t], extrapolating[t], {}, coarsening)
            for t, found in enumerate(findings)
        ]

    def _findings(self, block: SampleBlock, part: slice, watching: Mask) -> list[dict[int, tuple[Finding, ...]]]:
        """The only loop over sections, and only over those that have something to say."""
        screen, screened = self._screen, block.screened.part(part)
        findings: list[dict[int, tuple[Finding, ...]]] = [{} for _ in watching]
        dead = ((screened.broken_for > 0) | screened.frozen).any(axis=2) & ~block.suspended
        reporting = (self.reporting & block.outlook.counted[part]) | self.stuck.any(axis=1)
        if not (faulty := np.argwhere((reporting & ~block.suspended) | dead).tolist()):
            return findings
        raw, estimated = (
            screen.centre + screen.scale * each for each in (screened.readings, block.outlook.recent["readings"][part])
        )
        for time, row in faulty:
            section, clock = self._sections[row], int(block.clocks[part][time, row])
            reports = section.reports if reporting[time, row] else []
            if dead[time, row]:
                own = _dead(section, screened.part(np.s_[time, row]), clock, bool(watching[time, row]))
                named = [each.finding.suspects for each in own]
                reports = own + [each for each in reports if each.finding.suspects[:1] not in named]
            if reports:
                findings[time][row] = tuple(each.at(clock, raw[time, row], estimated[time, row]) for each in reports)
        return findings


def _dead(section: SectionState, screened: ScreenedReadings, clock: int, seen: bool) -> list[Report]:
    return [
        dead_instrument(section.geometry, tag, kind, clock - age, seen=seen, contested=contested)
        for tag, (kind, age, contested) in dead_readings(screened).items()
    ]
