"""From readings to what the operator sees. Live running and replay share this path, so their verdicts agree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agent.compiled import compile_kernels
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import (
    Array,
    BlockDiagnoser,
    Finding,
    HealthDiagnoser,
    Mask,
    Sample,
    State,
    TagHealth,
    VerdictBlock,
    Verdicts,
)
from agent.runtime.alarm.delays import AlarmDelays, Shown, ShownBlock
from agent.runtime.diagnose.containment import Containment, diagnoser_of
from agent.runtime.diagnose.coverage import Coverage
from agent.runtime.diagnose.suspension import Suspension

_MANY_SAMPLES, MANY_SECTIONS = 1000, 16  # from this many at once, compiling the kernels pays
_ANY_FINITE = (-np.finfo(np.float64).max, np.finfo(np.float64).max)


@dataclass(frozen=True)
class Screened:
    sample: Sample
    missing: Mask  # (sections, tags): gave no reading
    undecided: Mask | None = None  # (sections,): it is not known whether the plant runs


class Pipeline:
    """Screens, diagnoses and alarms sections of one method, design shape and number of `columns`.

    A section may repeat.
    """

    def __init__(self, sections: Sequence[Section], tags: Mapping[str, Tag], *, contained: bool = False) -> None:
        if len(sections) >= MANY_SECTIONS:
            compile_kernels()
        designs = [section.design for section in sections]
        names = [design.roles.tags for design in designs]
        ranges = {name: tag.range for name, tag in tags.items() if tag.range is not None}
        limits = np.array([[ranges.get(name, _ANY_FINITE) for name in s.columns] for s in sections], dtype=np.float64)
        self._low, self._high = limits[..., 0].copy(), limits[..., 1].copy()
        self._diagnosed = np.s_[..., : len(names[0])]
        self._suspension = Suspension(sections) if any(section.suspend_when for section in sections) else None
        self._learning = np.array([section.learning for section in sections])
        self._none_held = np.zeros(len(sections), dtype=np.bool_)
        self.containment = Containment(sections, self.standing) if contained else None
        self.diagnoser = self.containment or diagnoser_of(sections)
        self.coverage = Coverage(sections, tags)
        heeded = np.array([[section.alarm_on == "tolerance"] for section in sections])
        self._tolerance = np.nan_to_num(self.coverage.tolerance) * heeded
        self._suspects = [design.suspects for design in designs]
        self._delays = AlarmDelays(names, [s.on_delay for s in sections], [s.off_delay for s in sections])

    def step(self, values: Array, held: Mask | None = None) -> Shown:
        """`values` has a row per section, in the order of `Section.columns`. NaN is missing or bad.

        `held` marks the sections that an operator has suspended.
        """
        screened = self.screen(values, held)
        return self.show(screened, self.diagnoser.step(screened.sample))

    def run(self, block: Array) -> ShownBlock:
        """As `step` for each of `block`, (samples, sections, columns), and faster where the method allows."""
        if len(block) >= _MANY_SAMPLES:
            compile_kernels()
        screened = self.screen(block, np.zeros(block.shape[:2], np.bool_))
        samples = screened.sample
        step = self.diagnoser.step
        if isinstance(self.diagnoser, BlockDiagnoser):
            verdicts = self.diagnoser.advance(samples)
        else:
            rows = zip(samples.values, samples.out_of_range, samples.suspended, strict=True)
            verdicts = VerdictBlock.of([step(Sample(*each, samples.learning, samples.tolerance)) for each in rows])
        missing = screened.missing if verdicts.withheld is None else screened.missing | verdicts.withheld
        state, findings, outside = self._delays.run(verdicts.state, verdicts.findings, verdicts.extrapolating, missing)
        poor = np.broadcast_to(self.coverage.poor(verdicts), missing.shape)
        return ShownBlock(_decided(state, screened), findings, verdicts, outside, poor)

    def screen(self, values: Array, held: Mask | None = None) -> Screened:
        """The part of `step` before the diagnoser. There may be a first axis of samples."""
        out_of_range = (values < self._low) | (values > self._high)
        usable = np.where(out_of_range, np.nan, values)
        held = self._none_held if held is None else held
        if self._suspension is None:
            return Screened(Sample(usable, out_of_range, held, self._learning, self._tolerance), np.isnan(values))

        suspended, undecided = self._suspension.step(usable)
        suspended, undecided = suspended | held, undecided & ~held
        # Without knowing whether the plant runs, only a condition's own broken instrument can be blamed.
        withheld = undecided[..., None] & ~(out_of_range & self._suspension.watched)
        usable[undecided] = np.nan
        blamed = (out_of_range & ~withheld)[self._diagnosed]
        sample = Sample(usable[self._diagnosed], blamed, suspended, self._learning, self._tolerance)
        return Screened(sample, (np.isnan(values) | withheld)[self._diagnosed], undecided)

    def show(self, screened: Screened, verdicts: Verdicts) -> Shown:
        """The part of `step` after the diagnoser."""
        missing = screened.missing if verdicts.withheld is None else screened.missing | verdicts.withheld
        shown = self._delays.step(verdicts, missing)
        return replace(shown, state=_decided(shown.state, screened), poor=self.coverage.poor(verdicts))

    def health(self, row: int) -> TagHealth | None:
        return self.diagnoser.health(row) if isinstance(self.diagnoser, HealthDiagnoser) else None

    def standing(self, row: int) -> tuple[Finding, ...]:
        """The findings that have passed the delays."""
        return self._delays.standing(row)

    def save_alarms(self, row: int) -> dict[str, Any]:
        return {
            "delays": self._delays.save(row),
            "conditions": self._suspension.save(row) if self._suspension else None,
        }

    def restore_alarms(self, row: int, saved: Mapping[str, Any]) -> None:
        self._delays.restore(row, saved["delays"], self._suspects[row])
        if self._suspension and saved["conditions"]:
            self._suspension.restore(row, saved["conditions"])


def _decided(state: NDArray[np.int8], screened: Screened) -> NDArray[np.int8]:
    if screened.undecided is not None:
        state[screened.undecided & (state != State.FAULT.value)] = State.NO_DATA
    return state
