"""The samples that wait for their verdicts, and the gaps between them."""

import time
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from agent.diagnosis.interface import Array, Sample, Verdicts
from agent.diagnosis.per_section import BRIDGED_GAP
from agent.runtime.alarm.lifecycle import Moment
from agent.runtime.diagnose.containment import Containment
from agent.runtime.diagnose.readings_to_alarms import Screened
from agent.runtime.diagnose.worklist import Worklist

MAX_BACKLOG = 64  # samples; sections that fall further behind drop them, and warm up afresh with their faults held
TURN_S = 0.05  # of real time, after which a group lets the others have the worker
HEALTH_EVERY, HEALTH_EVERY_S = 16, 300.0  # between a section's health checks: samples, or seconds if sooner
MOST_RECENT = 128  # samples, kept to prime a relearned model
_RECENT_VALUES = 2_000_000  # in those samples together, at most
_HEALTH_PER_S = 4  # health checks in one group, at most
_JITTER = 0.1  # of a period


@dataclass(frozen=True)
class Reading:
    """One cycle's read of one group."""

    values: Array  # (sections, columns)
    screened: Screened
    at: Moment


class Backlog:
    """The event loop calls `add`, and a worker `work_off`."""

    def __init__(self, diagnoser: Containment, worklist: Worklist, period_s: float) -> None:
        sections = len(worklist.learned)
        self.recent: deque[Sample] = deque(maxlen=min(MOST_RECENT, _RECENT_VALUES // worklist.learned.size))  # no gaps
        self.sampled_at = np.full(sections, np.nan)  # of each section's last sample, on the monotonic clock
        self._diagnoser = diagnoser
        self._period_s = period_s
        self._waiting: deque[Reading] = deque()
        self._worklist = worklist
        self._health_checks = 0.0  # due so far; the sections take turns
        every = max(min(HEALTH_EVERY, HEALTH_EVERY_S / period_s), 1)
        self._health_checks_per_sample = min(sections / every, _HEALTH_PER_S * max(period_s, 1))

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, reading: Reading) -> None:
        if len(self._waiting) >= MAX_BACKLOG:
            self._waiting.clear()
        self._waiting.append(reading)

    def work_off(self) -> list[tuple[Reading, Verdicts]]:
        """Diagnoses the oldest samples, for one turn."""
        done: list[tuple[Reading, Verdicts]] = []
        ends = time.perf_counter() + TURN_S
        while not done or time.perf_counter() < ends:
            try:
                reading = self._waiting.popleft()
            except IndexError:
                break
            self._cross_gap(reading)
            done.append((reading, self._diagnoser.step(reading.screened.sample)))
            self.recent.append(reading.screened.sample)
            self._follow_health(reading.at.wall)
        return done

    def _follow_health(self, wall: float) -> None:
        before = self._health_checks
        self._health_checks += self._health_checks_per_sample
        for turn in range(int(before), int(self._health_checks)):
            row = turn % len(self.sampled_at)
            if health := self._diagnoser.health(row):
                self._worklist.add(row, wall, health)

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
