"""One section's faults. Moves each through its life cycle, and keeps the monitor's corrections and tests in step."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from agent.compiled import kernel
from agent.diagnosis.certainty import DEFINITE
from agent.diagnosis.interface import Array, Kind, Mask
from agent.methods.kalman.allowances import sensitivity, tables_for
from agent.methods.kalman.constants import CLEAR_ANGLE_DEG, CONFIRM_AFTER, RELAPSE_WITHIN
from agent.methods.kalman.design import HIGH_1, LOW_16, LOW_64, LOW_SLOW
from agent.methods.kalman.lifecycle import PROCESS, TRANSITIONS, Event, Explanation, Stage, TrackedFault
from agent.methods.kalman.memory import SectionMemory
from agent.methods.kalman.statistics import Whitened
from agent.methods.kalman.step_matching import StepTables


class Faults:
    """`held` are the STANDING and LEFT_OUT faults by suspect, oldest first."""

    def __init__(self, memory: SectionMemory) -> None:
        self.memory, self.design = memory, memory.design
        self.open: TrackedFault | None = None
        self.held: dict[int, TrackedFault] = {}
        self.relapses: dict[int, tuple[int, int]] = {}  # by tag: faults in a row, and when the last ended
        self.spikes: dict[int, tuple[int, int]] = {}  # likewise
        self.doubt: Array = np.zeros(memory.sums.shape)
        self.ignored: Mask = np.zeros(len(self.design.suspects), bool)
        self._tables: dict[int | None, Whitened] = {}
        self._installed: Whitened | None = None
        self._step_tables: tuple[int, StepTables] | None = None
        self.sensitivity = sensitivity(self.design, self.tables())

    def tables(self, seeing: int | None = None) -> Whitened:
        """The tests, which allow for every held fault but that of the suspect `seeing`."""
        if seeing not in self._tables:
            others = [fault for suspect, fault in self.held.items() if suspect != seeing]
            self._tables[seeing] = tables_for(self.design, self.doubt, self.ignored, others)
        return self._tables[seeing]

    def step_tables(self) -> StepTables:
        """For the present tests. They are rebuilt only when the whitening changes."""
        key = hash(self.tables().whitening[HIGH_1].tobytes() + self.tables().whitening[LOW_16].tobytes())
        if not self._step_tables or self._step_tables[0] != key:
            self._step_tables = key, StepTables.of(self.design, self.tables(), again=bool(self._step_tables))
        return self._step_tables[1]

    def allow_for(self, *, doubt: Array | None = None, ignored: Mask | None = None) -> None:
        self.doubt = self.doubt if doubt is None else doubt
        self.ignored = self.ignored if ignored is None else ignored
        self._tables = {}

    def install(self, missing: Mask) -> None:
        """Gives the monitor the present tests. Missing outputs follow what the others' innovations say of them."""
        monitor, row = self.memory.monitor, self.memory.row
        lost = np.flatnonzero(missing[: self.memory.outputs])
        if (tables := self.tables()) is not self._installed:
            for every, own in zip(monitor.tables, tables, strict=True):
                every[row] = own
            self._installed = self._tables[None] = Whitened._make(every[row] for every in monitor.tables)  # no copy
        if len(lost):
            precision = np.linalg.inv(self.design.views.covariances[HIGH_1])[:, lost]
            monitor.substitution[row][:, lost] = np.linalg.solve(precision[..., lost], precision)

    def move(self, fault: TrackedFault, event: Event, clock: int, errors: Array | None = None) -> None:
        """`errors` are those of a fault's sudden start, or of a spike, and are taken out of the filters' memory."""
        was = fault.stage
        fault.stage = TRANSITIONS[was, event]
        if errors is not None:
            self.memory.remove_recent(fault.suspect, errors)
        if was == Stage.OPEN:
            self.open = None
        else:
            self._release(fault, was, forget=event != Event.SUPERSEDED)
        if fault.stage != Stage.OVER:
            self._hold(fault, clock, rewrite=errors is None)
        elif fault.shown and fault.suspect != PROCESS and event in (Event.CALM, Event.REPAIRED):
            count = self.relapsed(fault.suspect, clock)
            # The step with which a fault ends may be seen as a brief fault of its own.
            again = not count or clock - self.relapses[fault.suspect][1] > CONFIRM_AFTER
            self.relapses[fault.suspect] = count + again, clock

    def relapsed(self, suspect: int, clock: int) -> int:
        """How many faults in a row the suspect has lately had."""
        count, at = self.relapses.get(suspect, (0, 0))
        return count * (clock - at < RELAPSE_WITHIN)

    def confirm(self, found: Explanation, clock: int) -> TrackedFault:
        """Makes a fault stand that did not come by way of the open one."""
        was_open = self.open
        fault = TrackedFault(Stage.OPEN, clock, shown=True)
        fault.adopt(found, clock)
        self.move(fault, Event.CONFIRMED, clock)
        self.open = was_open
        return fault

    def turn(self, upset: TrackedFault, direction: Array) -> None:
        before = upset.corrections()
        upset.direction = direction / np.linalg.norm(direction)
        self.resize(upset, upset.size, upset.kind, rewrite=False)
        self.memory.remove_lasting(upset.corrections() - before)

    def resize(self, fault: TrackedFault, size: float, kind: Kind, *, rewrite: bool = True) -> None:
        """With `rewrite`, the change applies to the past too, as far back as the views that track a size."""
        before = fault.corrections()
        fault.size, fault.kind = float(size), kind
        self._correct()
        if rewrite:
            self.memory.remove_lasting(fault.corrections() - before, LOW_64 + 1)
        self._tables = {key: each for key, each in self._tables.items() if key == fault.suspect}

    def compare_signatures(self) -> None:
        """Sets each fault's `least_odds`, by the angles between signatures in the recent regimes.

        A rival at CLEAR_ANGLE_DEG is left with odds that are just too small to list.
        """
        for fault in (*self.held.values(), self.open):
            if fault is None or fault.suspect == PROCESS:
                continue
            tables = self.tables(fault.suspect if fault.suspect in self.held else None)
            own = fault.suspect + len(fault.direction) * (fault.kind == Kind.GAIN)
            fault.least_odds = np.zeros(len(fault.direction))
            _least_odds(
                fault.least_odds,
                own,
                self.memory.all_sums[LOW_SLOW],
                tables.signatures[LOW_SLOW],
                tables.lengths[LOW_SLOW],
            )

    def save(self) -> dict[str, Any]:
        return {
            "faults": [fault.to_data() for fault in (*self.held.values(), self.open) if fault],
            "relapses": [[tag, *each] for tag, each in self.relapses.items()],
            "spikes": [[tag, *each] for tag, each in self.spikes.items()],
            "ignored": self.ignored.tolist(),
            "doubt": self.doubt.tolist() if self.doubt.any() else 0,
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        faults = [TrackedFault.from_data(each) for each in saved["faults"]]
        self.open = next((fault for fault in faults if fault.stage == Stage.OPEN), None)
        self.held = {fault.suspect: fault for fault in faults if fault.stage != Stage.OPEN}
        self.relapses, self.spikes = ({tag: (n, at) for tag, n, at in saved[key]} for key in ("relapses", "spikes"))
        self.allow_for(doubt=np.zeros(self.doubt.shape) + saved["doubt"], ignored=np.array(saved["ignored"]))
        self._correct()

    def _hold(self, fault: TrackedFault, clock: int, *, rewrite: bool) -> None:
        if earlier := self.held.get(fault.suspect):
            fault.began = earlier.began
            self._release(earlier, earlier.stage, forget=False)
        self.held[fault.suspect] = fault
        fault.seen_at = clock
        fault.shown = True
        if fault.stage == Stage.STANDING and rewrite:
            self.memory.remove_lasting(fault.corrections())
            self.memory.forget(fault.direction, self.tables(fault.suspect))
        self._correct()
        self._tables = {}

    def _release(self, fault: TrackedFault, was: Stage, *, forget: bool) -> None:
        del self.held[fault.suspect]
        self._tables = {}
        if was == Stage.STANDING:
            self.memory.remove_lasting(-fault.corrections())
        if forget:
            self.memory.forget(fault.direction, self.tables())
        self._correct()

    def _correct(self) -> None:
        arrays, monitor, row = self.design.arrays, self.memory.monitor, self.memory.row
        standing = [fault.corrections() for fault in self.held.values() if fault.stage == Stage.STANDING]
        offset, gain = functools.reduce(np.add, standing) if standing else (0.0, 0.0)
        monitor.gain[row] = share = gain / arrays.rms
        monitor.offset[row] = offset + share * arrays.zero


@kernel
def _least_odds(odds: Array, own: int, sums: Array, signatures: Array, lengths: Array) -> None:
    outputs = signatures.shape[1]
    for each in range(2 * len(odds)):
        overlap, length, own_length = 0.0, 1e-12, 1e-12
        for regime in range(len(sums)):
            weight = sums[regime, outputs]
            length += weight * lengths[regime, each]
            own_length += weight * lengths[regime, own]
            for output in range(outputs):
                overlap += weight * signatures[regime, output, own] * signatures[regime, output, each]
        degrees = np.degrees(np.arccos(min(abs(overlap) / np.sqrt(length * own_length), 1.0)))
        odds[each % len(odds)] = max(odds[each % len(odds)], (1 / DEFINITE - 1) ** ((degrees / CLEAR_ANGLE_DEG) ** 2))
