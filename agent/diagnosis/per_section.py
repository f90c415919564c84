"""Makes a `Diagnoser` of a method that knows one section only, and nothing of gaps, pauses or broken instruments."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from agent.diagnosis.interface import Array, Design, Finding, Kind, Mask, Roles, Sample, State, Verdicts
from agent.diagnosis.screening import broken_instruments

BRIDGED_GAP = 3  # samples without an input, or without any output, that a method is carried across


@dataclass(frozen=True)
class Judgement:
    """What a method makes of one sample."""

    score: float  # the strongest test over its limit; NaN if nothing could be tested, which shows as no data
    expected: Array | None = None  # (outputs,)
    findings: tuple[Finding, ...] = ()  # the main one first; any at all make the state `fault`
    unchecked: Mask | None = None  # (tags,), besides the missing ones
    spikes: Mask | None = None  # (tags,)
    extrapolating: bool = False
    estimates: Mapping[str, float] | None = None  # reconciled tags and unmeasured inputs


class PerSectionDesign:
    """A base for the design of such a method. Any that have as many outputs and inputs can share a diagnoser."""

    roles: Roles

    @property
    def suspects(self) -> tuple[str, ...]:
        return self.roles.tags

    @property
    def shape(self) -> Hashable:
        return len(self.roles.outputs), len(self.roles.inputs)


class SectionDiagnoser(Protocol):
    """Diagnoses one section. A new one behaves as after `restart(())`."""

    @property
    def warm_up(self) -> int:
        """Samples after a restart whose judgements are not shown."""

    def restart(self, standing: Sequence[Finding]) -> None:
        """Start afresh from the next sample. `standing` are the faults known so far, as a first guess."""

    def step(self, outputs: Array, inputs: Array) -> Judgement:
        """`inputs` are finite. Any of `outputs` may be NaN, and all of them, except just after a restart."""

    def save(self) -> dict[str, Any]:
        """Plain data that JSON can hold."""

    def restore(self, saved: Mapping[str, Any]) -> None: ...


class PerSection:
    """`PerSection(designs, make)`, where `make(design)` gives the `SectionDiagnoser` of one section."""

    def __init__(self, designs: Sequence[Design], make: Callable[[Any], SectionDiagnoser]) -> None:
        self._sections = [_Section(design, make(design)) for design in designs]

    def step(self, sample: Sample) -> Verdicts:
        count, shape = len(self._sections), sample.values.shape
        state, score, expected = np.empty(count, np.int8), np.zeros(count), np.full(shape, np.nan)
        unchecked, spikes, extrapolating = np.ones(shape, bool), np.zeros(shape, bool), np.zeros(count, bool)
        findings, estimates = {}, {}
        for row, section in enumerate(self._sections):
            if sample.suspended[row]:
                section.pause()
                state[row] = State.SUSPENDED
                continue
            state[row], judged = section.step(sample.values[row])
            if found := section.findings(sample.out_of_range[row], judged):
                state[row], findings[row] = State.FAULT, found
            if judged is None:
                continue
            score[row], extrapolating[row] = judged.score, judged.extrapolating
            unchecked[row] = np.isnan(sample.values[row])
            if judged.unchecked is not None:
                unchecked[row] |= judged.unchecked
            if judged.estimates is not None:
                estimates[row] = judged.estimates
            if judged.spikes is not None:
                spikes[row] = judged.spikes
            if judged.expected is not None:
                expected[row, : len(judged.expected)] = judged.expected
        return Verdicts(state, findings, score, expected, unchecked, spikes, extrapolating, estimates)

    def save(self, section: int) -> dict[str, Any]:
        return self._sections[section].save()

    def restore(self, section: int, saved: Mapping[str, Any]) -> None:
        self._sections[section].restore(saved)

    def recall(self, section: int, saved: Mapping[str, Any], standing: Sequence[Finding]) -> None:
        self._sections[section].recall(standing)


class _Section:
    def __init__(self, design: Design, method: SectionDiagnoser) -> None:
        self._method, self._tags, self._outputs = method, design.roles.tags, len(design.roles.outputs)
        self._age = 0  # samples since the method's restart
        self._gap = 0
        self._inputs = np.full(len(design.roles.inputs), np.nan)  # the last that were read
        self._broken_for = np.zeros(len(self._tags), np.int64)
        self._standing: tuple[Finding, ...] = ()  # held while the method cannot judge: a pause mends nothing

    def pause(self) -> None:
        if self._age:
            self._age = 0
            self._method.restart(self._standing)

    def step(self, values: Array) -> tuple[State, Judgement | None]:
        """The state if nothing is found, and the judgement if it can be relied on."""
        outputs, inputs = values[: self._outputs], values[self._outputs :]
        blind = bool(np.isnan(outputs).all() or np.isnan(inputs).any())
        self._gap = self._gap + 1 if blind else 0
        if blind and (self._gap > BRIDGED_GAP or not self._age):
            self.pause()
            return State.NO_DATA, None
        self._inputs = np.where(np.isnan(inputs), self._inputs, inputs)
        # Outputs must not be held against an input that is only a guess.
        judged = self._method.step(np.full_like(outputs, np.nan) if blind else outputs.copy(), self._inputs.copy())
        self._age += 1
        if blind:
            return State.NO_DATA, None
        if self._age <= self._method.warm_up:
            return State.STARTING, None
        if math.isnan(judged.score):
            return State.NO_DATA, None
        return State.OK, judged

    def findings(self, out_of_range: Mask, judged: Judgement | None) -> tuple[Finding, ...]:
        if judged is None:
            self._standing = tuple(replace(each, age=each.age + 1, corrected=math.nan) for each in self._standing)
        else:
            self._standing = judged.findings
        self._broken_for = (self._broken_for + 1) * out_of_range
        broken = broken_instruments(self._tags, self._broken_for)
        if judged is None and not broken:
            return ()  # a standing alarm waits by itself, and a passing doubt must not ripen into one unseen
        dead = [each.suspects for each in broken]
        return (*broken, *(each for each in self._standing if each.suspects[:1] not in dead))

    def recall(self, standing: Sequence[Finding]) -> None:
        self._standing = tuple(each for each in standing if each.kind != Kind.BROKEN)
        self._age = 0
        self._method.restart(self._standing)

    def save(self) -> dict[str, Any]:
        return {
            "method": self._method.save(),
            "age": self._age,
            "gap": self._gap,
            "inputs": self._inputs.tolist(),
            "broken_for": self._broken_for.tolist(),
            "standing": [each.to_data() for each in self._standing],
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._method.restore(saved["method"])
        self._age, self._gap = int(saved["age"]), int(saved["gap"])
        self._inputs[:], self._broken_for[:] = saved["inputs"], saved["broken_for"]
        self._standing = tuple(Finding.from_data(each) for each in saved["standing"])
