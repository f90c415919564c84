"""Advances a group's filters on live samples, which may have gaps between them."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from agent.diagnosis.interface import Array, Sample, TagHealth, Verdicts
from agent.diagnosis.per_section import BRIDGED_GAP
from agent.monitor.containment import Containment
from agent.monitor.events import Moment, Notice
from agent.monitor.pipeline import Screened

HEALTH_EVERY, HEALTH_EVERY_S = 16, 300.0  # between a section's health checks: samples, or seconds if sooner
MOST_RECENT = 128  # samples, kept to prime a relearned model
_RECENT_VALUES = 500_000  # in those samples together, at most
_HEALTH_PER_S = 1  # health checks in one group, at most
_JITTER = 0.1  # of a period


@dataclass(frozen=True)
class Reading:
    values: Array  # (sections, columns)
    screened: Screened
    at: Moment


@dataclass(frozen=True)
class Diagnosed:
    reading: Reading
    verdicts: Verdicts
    health: dict[int, TagHealth]  # of the rows whose turn it was
    notices: list[tuple[int, Notice]]


class Filters:
    """The slow part of a sample. It changes nothing else of the monitor, so it may be lent to another thread."""

    def __init__(self, diagnoser: Containment, sections: int, tags: int, period_s: float) -> None:
        self.recent: deque[Sample] = deque(
            maxlen=min(MOST_RECENT, _RECENT_VALUES // max(sections * tags, 1))
        )  # no gaps
        self.sampled_at = np.full(sections, np.nan)  # of each section's last sample, on the monotonic clock
        self._diagnoser = diagnoser
        self._period_s = period_s
        self._health_checks = 0.0  # due so far; the sections take turns
        every = max(min(HEALTH_EVERY, HEALTH_EVERY_S / period_s), 1)
        self._health_checks_per_sample = min(sections / every, _HEALTH_PER_S * max(period_s, 1))

    def diagnose(self, reading: Reading) -> Diagnosed:
        self._cross_gap(reading)
        verdicts = self._diagnoser.step(reading.screened.sample)
        self.recent.append(reading.screened.sample)
        before = self._health_checks
        self._health_checks += self._health_checks_per_sample
        rows = (turn % len(self.sampled_at) for turn in range(int(before), int(self._health_checks)))
        health = {row: each for row in rows if (each := self._diagnoser.health(row))}
        notices, self._diagnoser.notices = self._diagnoser.notices, []
        return Diagnosed(reading, verdicts, health, notices)

    def _cross_gap(self, reading: Reading) -> None:
        """The plant moved on during samples that were missed, and the jump must not be taken for a fault."""
        missed = np.floor((reading.at.now - self.sampled_at) / self._period_s + _JITTER) - 1
        self.sampled_at = np.full(len(missed), reading.at.now)
        if not (missed > 0).any():
            return
        sample = reading.screened.sample
        self.recent.clear()
        blank = replace(
            sample, values=np.full_like(sample.values, np.nan), out_of_range=np.zeros_like(sample.out_of_range)
        )
        for _ in range(int(missed[missed <= BRIDGED_GAP].max(initial=0))):
            self._diagnoser.step(blank)
        self._diagnoser.warm_up(np.flatnonzero(missed > BRIDGED_GAP).tolist())
