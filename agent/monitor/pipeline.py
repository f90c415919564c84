"""From readings to what the operator sees. Live running and replay share this path, so their verdicts agree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agent.config.schema import Section, Tag
from agent.diagnosis.interface import (
    Array,
    DiagnosesBySample,
    Mask,
    Sample,
    State,
    VerdictBlock,
    Verdicts,
    advance,
)
from agent.methods.table import METHODS
from agent.monitor.containment import Containment
from agent.monitor.coverage import Coverage
from agent.monitor.delays import AlarmDelays
from agent.monitor.snapshot import Shown
from agent.monitor.suspension import Suspension

_SHARING_A_TURN = 16  # sections: fewer would pay more for NumPy's calls than for their arithmetic
_ANY_FINITE = (-np.finfo(np.float64).max, np.finfo(np.float64).max)


@dataclass(frozen=True)
class Screened:
    sample: Sample
    missing: Mask  # (sections, tags): gave no reading
    undecided: Mask | None = None  # (sections,): it is not known whether the plant runs

    def decided(self, state: NDArray[np.int8]) -> NDArray[np.int8]:
        if self.undecided is not None:
            state[self.undecided & (state != State.FAULT.value)] = State.NO_DATA
        return state


@dataclass(frozen=True)
class ShownBlock:
    """`Shown` for many samples. Arrays have a first axis of samples."""

    state: NDArray[np.int8]
    diagnoses: DiagnosesBySample
    verdicts: VerdictBlock
    extrapolating: Mask
    poor: Mask

    @property
    def saturated(self) -> Mask:
        judging = (self.state == State.OK.value) | (self.state == State.FAULT.value)
        mask = np.zeros(self.poor.shape, bool) if self.verdicts.saturated is None else self.verdicts.saturated
        return np.asarray(mask & judging[..., None])

    def __getitem__(self, time: int) -> Shown:
        diagnoses = self.diagnoses.get(time % len(self.state), {})
        return Shown(self.state[time], diagnoses, self.verdicts[time], self.extrapolating[time], self.poor[time])


class Pipeline:
    """Screens, diagnoses and delays the sections of one group. `step` and `run` let a method's errors through."""

    def __init__(self, sections: Sequence[Section], tags: Mapping[str, Tag], coverage: Coverage | None = None) -> None:
        designs = [section.design for section in sections]
        names = [design.roles.tags for design in designs]
        ranges = {name: tag.range for name, tag in tags.items() if tag.range is not None}
        limits = np.array([[ranges.get(name, _ANY_FINITE) for name in s.columns] for s in sections], dtype=np.float64)
        limits = limits.reshape(len(sections), len(sections[0].columns), 2)
        self._low, self._high = limits[..., 0].copy(), limits[..., 1].copy()
        self._diagnosed = np.s_[..., : len(names[0])]
        self._signals = np.s_[..., len(names[0]) : len(names[0]) + len(sections[0].signals)]
        self._suspension = Suspension(sections) if any(section.suspend_when for section in sections) else None
        self._learning = np.array([section.learning for section in sections])
        places = {name: place for place, name in enumerate(dict.fromkeys(section.name for section in sections))}
        self._turns = np.array([places[section.name] // _SHARING_A_TURN for section in sections])
        self.coverage = coverage or Coverage(sections, tags)
        heeded = np.array([[section.alarm_on == "tolerance"] for section in sections])
        self._gates = self.coverage.least * heeded, self.coverage.share * heeded
        self._tolerance = np.nan_to_num(self.coverage.tolerance) * heeded
        self._tags, self._heeds_tolerance = names, METHODS[sections[0].method].heeds_tolerance
        self._suspects = [design.suspects for design in designs]
        self.delays = AlarmDelays(names, [s.on_delay for s in sections], [s.off_delay for s in sections])
        self.containment = Containment(sections, self.delays.standing)
        self.held = np.zeros(len(sections), dtype=np.bool_)  # suspended by an operator
        self.out_of_service: Mask | None = None  # (sections, columns); replaced, never changed

    def step(self, values: Array) -> Shown:
        """`values` has a row per section, in the order of `Section.columns`. NaN is missing or bad."""
        screened = self.screen(values)
        return self.show(screened, self.containment.diagnoser.step(screened.sample))

    def run(self, block: Array) -> ShownBlock:
        """As `step` for each of `block`, (samples, sections, columns), and faster where the method allows."""
        return self.show_block(*self.advance(block))

    def advance(self, block: Array) -> tuple[Screened, VerdictBlock]:
        screened = self.screen(block)
        return screened, advance(self.containment.diagnoser, screened.sample)

    def show_block(self, screened: Screened, verdicts: VerdictBlock) -> ShownBlock:
        found = verdicts.state, verdicts.diagnoses, verdicts.extrapolating
        state, diagnoses, outside = self.delays.run(*found, screened.missing, verdicts.withheld)
        poor = np.broadcast_to(self.coverage.poor(verdicts), screened.missing.shape)
        return ShownBlock(screened.decided(state), diagnoses, verdicts, outside, poor)

    def screen(self, values: Array) -> Screened:
        """The part of `step` before the diagnoser. There may be a first axis of samples."""
        if self.out_of_service is not None:
            values = np.where(self.out_of_service, np.nan, values)
        out_of_range = (values < self._low) | (values > self._high)
        usable = np.where(out_of_range, np.nan, values)
        held = np.broadcast_to(self.held, values.shape[:-1]).copy()
        if self._suspension is None:
            return Screened(self._sample(usable, out_of_range, held), np.isnan(values[self._diagnosed]))

        suspended, undecided = self._suspension.step(usable)
        suspended, undecided = suspended | held, undecided & ~held
        # Without knowing whether the plant runs, only a condition's own broken instrument can be blamed.
        withheld = undecided[..., None] & ~(out_of_range & self._suspension.watched)
        usable[undecided] = np.nan
        sample = self._sample(usable, out_of_range & ~withheld, suspended)
        return Screened(sample, (np.isnan(values) | withheld)[self._diagnosed], undecided)

    def show(self, screened: Screened, verdicts: Verdicts) -> Shown:
        """The part of `step` after the diagnoser."""
        found = (
            verdicts.state[None],
            {0: verdicts.diagnoses} if verdicts.diagnoses else {},
            verdicts.extrapolating[None],
        )
        withheld = None if verdicts.withheld is None else verdicts.withheld[None]
        state, standing, outside = self.delays.run(*found, screened.missing[None], withheld)
        poor = self.coverage.poor(verdicts)
        return Shown(screened.decided(state[0]), standing.get(0, {}), verdicts, outside[0], poor)

    def tolerance_of(self, row: int, tag: str) -> float:
        """Below which an error raises no alarm; 0 where any may."""
        tags = self._tags[row]
        return float(self._tolerance[row, tags.index(tag)]) if self._heeds_tolerance and tag in tags else 0.0

    def save_alarms(self, row: int) -> dict[str, Any]:
        return {"delays": self.delays.save(row), "conditions": self._suspension and self._suspension.save(row)}

    def restore_alarms(self, row: int, saved: Mapping[str, Any]) -> None:
        self.delays.restore(row, saved["delays"], self._suspects[row])
        if self._suspension and saved["conditions"]:
            self._suspension.restore(row, saved["conditions"])

    def _sample(self, usable: Array, blamed: Mask, suspended: Mask) -> Sample:
        own = usable[self._diagnosed], blamed[self._diagnosed], suspended
        return Sample(*own, self._learning, *self._gates, signals=usable[self._signals], turn=self._turns)
