"""The default diagnoser. Advances the monitor a block at a time, and stops wherever a section needs a review.

A block ends at a trip, at a scheduled review, and before any change in which tags are missing. So the verdicts do
not depend on how the samples are cut into blocks.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from agent.diagnosis.interface import Finding, Mask, Sample, TagHealth, Verdicts
from agent.diagnosis.screening import SPIKE_SAMPLES, WINDOW, Screen, ScreenedReadings, run_lengths
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.gaps import Gaps, Presence
from agent.methods.kalman.health import tag_health
from agent.methods.kalman.memory import SectionMemory
from agent.methods.kalman.monitor import Monitor
from agent.methods.kalman.review import Hints
from agent.methods.kalman.section import SectionState
from agent.methods.kalman.verdicts import Announcer, SampleBlock

_BLOCK_NUMBERS = 400_000  # in a block's largest array: enough to hide NumPy's overhead, and few enough for the cache
_LONGEST_BLOCK = 256  # samples


class KalmanDiagnoser:
    """A `BlockDiagnoser` and a `HealthDiagnoser`."""

    def __init__(self, designs: Sequence[KalmanDesign]) -> None:
        self._tags, self._outputs = len(designs[0].roles.tags), len(designs[0].roles.outputs)
        self._screen, self._monitor = Screen([design.tags for design in designs], self._tags), Monitor(designs)
        self._sections = [SectionState(SectionMemory(self._monitor, row, design)) for row, design in enumerate(designs)]
        self._announcer = Announcer(self._sections, self._screen, self._monitor)
        count, suspects = self._screen.centre.shape
        self._gaps, self._zero = Gaps(count, suspects, self._outputs), -self._screen.centre / self._screen.scale
        # With several regimes, an input that jumps starts a transient that no model follows closely.
        self._jump = np.array([c.JUMP * each.tags.usual_jump for each in designs])[:, self._outputs :]
        self._jump += np.inf if len(designs[0].bank.filters) > 1 else 0
        self._counts = {"clock": np.zeros(count, np.int64), "since_jump": np.full(count, WINDOW)}  # samples
        self._missing, self._ignored = np.zeros((2, count, suspects), bool)
        self._periods = np.zeros(count, np.int64)
        self._longest = int(np.clip(_BLOCK_NUMBERS // self._monitor.state["sums"].size, 1, _LONGEST_BLOCK))
        self._stride = 1  # grows while blocks run to their end, since all that follows a review is worked out again
        for row in range(count):
            self._install(row)

    def step(self, sample: Sample) -> Verdicts:
        return self.advance([sample])[0]

    def advance(self, samples: Sequence[Sample]) -> list[Verdicts]:
        values, out_of_range = np.array([s.values for s in samples]), np.array([s.out_of_range for s in samples])
        if declared := self._zero.shape[1] - self._tags:
            padding = (0, 0), (0, 0), (0, declared)
            values, out_of_range = np.pad(values, padding), np.pad(out_of_range, padding)
        suspended = np.array([sample.suspended for sample in samples])
        screened = self._screen.advance(values, out_of_range, suspended)
        learning = np.broadcast_to(samples[0].learning, len(self._sections))
        verdicts: list[Verdicts] = []
        while (done := len(verdicts)) < len(samples):
            ahead = slice(done, done + self._stride)
            verdicts += self._advance_block(self._look_ahead(screened.part(ahead), suspended[ahead]), learning)
        return verdicts

    def health(self, section: int) -> TagHealth:
        warm = self._monitor.state["age"][section] > self._monitor.warm_up[section]
        return tag_health(
            self._sections[section], self._announcer.unchecked[section] | ~warm, int(self._counts["clock"][section])
        )

    def save(self, section: int) -> dict[str, Any]:
        monitor, own = self._monitor, self._sections[section]
        return {
            **{key: {name: each[section].tolist() for name, each in part.items()} for key, part in self._parts.items()},
            "recent": {name: each.tolist() for name, each in vars(own.memory.recent()).items()},
            "filters": monitor.filter_states[monitor.filters.span(section)].tolist(),
            **own.save(),
        }

    def restore(self, section: int, saved: Mapping[str, Any]) -> None:
        monitor, own = self._monitor, self._sections[section]
        for key, part in self._parts.items():
            for name, array in part.items():
                array[section] = saved[key][name]
        for name, ring in monitor.recent.items():
            ring[section] = np.roll(saved["recent"][name], monitor.newest, axis=0)
        monitor.filter_states[monitor.filters.span(section)] = saved["filters"]
        own.restore(saved)
        self._ignored[section], self._missing[section] = own.faults.ignored, False
        self._install(section)

    def recall(self, section: int, saved: Mapping[str, Any], standing: Sequence[Finding]) -> None:
        if "faults" in saved:
            self.restore(section, saved)
        else:  # of version 1, whose views were others
            for name, array in self._screen.state.items():
                array[section] = saved["screen"][name]
        clock = int(self._counts["clock"][section])
        self._monitor.state["age"][section] = 0
        self._sections[section].pause(clock)
        self._sections[section].take_over(standing, clock)
        self._install(section)

    @property
    def _parts(self) -> dict[str, dict[str, np.ndarray]]:
        states = self._screen.state, self._gaps.state, self._monitor.state, self._counts
        return dict(zip(("screen", "gaps", "monitor", "counts"), states, strict=True))

    def _install(self, row: int) -> None:
        section, announcer = self._sections[row], self._announcer
        announcer.unchecked[row], announcer.coarsening[row] = section.install(self._missing[row])
        announcer.reporting[row], self._periods[row] = bool(section.reports), section.period
        announcer.stuck[row] = False
        announcer.stuck[row, [tag for tag, fault in section.faults.held.items() if fault.stuck]] = True

    def _look_ahead(self, screened: ScreenedReadings, suspended: Mask) -> SampleBlock:
        """As many of these samples as can go in one block."""
        monitor, clock, missing = self._monitor, self._counts["clock"], screened.missing | self._announcer.stuck
        presence = self._gaps.presence(missing[0], suspended[0], monitor.state["age"] == 0)
        self._follow(presence, screened)
        if len(suspended) > 1:
            same = (missing == missing[0]).all(axis=(1, 2)) & (suspended == suspended[0]).all(axis=1)
            periods = self._periods[self._periods > 0]
            most = (periods - clock[self._periods > 0] % periods).min(initial=np.logical_and.accumulate(same).sum())
            screened = screened.part(slice(self._gaps.lasts(presence, int(most))))
        outlook = monitor.look_ahead(
            screened.readings, missing[0], presence.running, presence.running & ~presence.blind
        )
        return SampleBlock(
            screened, outlook, presence, suspended[0], clock + np.arange(1, len(outlook.score) + 1)[:, None]
        )

    def _follow(self, presence: Presence, screened: ScreenedReadings) -> None:
        """Pauses and starts sections, and blinds their tests to what is missing."""
        for row in np.flatnonzero((~presence.running | presence.starting) & (self._periods == 1)).tolist():
            self._sections[row].pause(int(self._counts["clock"][row]))
            self._install(row)
        self._monitor.state["age"] *= presence.running & ~presence.starting
        for row in np.flatnonzero(presence.starting).tolist():
            self._sections[row].memory.start(screened.readings[0, row])
        # One late answer blanks every section at once. Their tests rest, so none needs a look of its own.
        self._monitor.substitution[presence.dark] = np.eye(self._outputs)
        changed = (presence.ignored != self._ignored).any(axis=1) & ~presence.blind
        changed |= (presence.missing != self._missing).any(axis=1) & presence.missing.any(axis=1) & ~presence.dark
        self._missing = presence.missing.copy()
        for row in np.flatnonzero(changed).tolist():
            self._ignored[row] = ignored = presence.ignored[row]
            self._sections[row].ignore(ignored, self._gaps.returned(row, ignored))
            self._install(row)

    def _advance_block(self, block: SampleBlock, learning: Mask) -> list[Verdicts]:
        """Keeps the block up to the first sample at which some section needs a review."""
        screened, outlook, m = block.screened, block.outlook, self._outputs
        smooth = np.asarray(
            ((np.abs(screened.jumps[..., m:]) <= self._jump) | block.presence.ignored[:, m:]).all(axis=2)
        )
        since_jump = run_lengths(smooth, self._counts["since_jump"])
        jumped = (since_jump < WINDOW - 1) & (outlook.score > c.JUMP_RATIO)
        zero = np.abs(screened.readings - self._zero) < c.TOLERANCE
        dead = zero & (screened.steady_for >= SPIKE_SAMPLES) & outlook.contradicted & ~block.presence.ignored
        due = (self._periods > 0) & (block.clocks % np.maximum(self._periods, 1) == 0)
        due |= (block.clocks % c.LEARN_EVERY == 0) & outlook.out_of_range
        due = outlook.counted & (due | (outlook.score > 1) | jumped | dead.any(axis=2))
        due |= ((screened.jumps != 0) & self._announcer.stuck).any(axis=2)
        last = int(np.append(np.flatnonzero(due.any(axis=1)), len(due) - 1)[0])
        whole = last + 1 == len(due)
        self._stride = min(2 * self._stride, self._longest) if whole else max(last + 1, self._stride // 4)

        self._monitor.commit(outlook, last + 1)
        self._gaps.advance(block.presence, last + 1)
        self._counts.update(clock=block.clocks[last].copy(), since_jump=np.minimum(since_jump[last], WINDOW))
        if not (rows := np.flatnonzero(due[last]).tolist()):
            return self._announcer.verdicts(block, slice(last + 1))
        before, spikes = self._announcer.verdicts(block, slice(last)) if last else [], []
        for row in rows:
            at = last, row
            hints = Hints(
                screened.steady_for[at],
                screened.rough[at],
                zero[at],
                dead[at],
                screened.jumps[at] != 0,
                bool(jumped[at]),
            )
            tripped, clock = bool(outlook.score[at] > 1), int(block.clocks[at])
            spike = self._sections[row].review(clock, hints, tripped=tripped, learning=bool(learning[row]))
            spikes += [(row, spike)] if spike is not None and spike < m else []
            self._install(row)
        (verdicts,) = self._announcer.verdicts(block, slice(last, last + 1))
        for at in spikes:
            verdicts.spikes[at] = True
        return [*before, verdicts]


DIAGNOSER = KalmanDiagnoser
