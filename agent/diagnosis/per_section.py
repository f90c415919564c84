"""Makes a `Diagnoser` of a method that knows one section only, and nothing of gaps or pauses."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from agent.diagnosis.interface import Array, Design, Diagnosis, Mask, Roles, Sample, State, Verdicts
from agent.diagnosis.stand_ins import StandIns
from plants.equations.model import EquationModel

BRIDGED_GAP = 3  # samples without any output that a method is carried across, on inputs that are interpolated
_HELD_FOR = 1  # samples for which the last value may stand in for an input, with no fresh start afterwards


@dataclass(frozen=True)
class Judgement:
    """What a method makes of one sample."""

    score: float  # the strongest test over its limit; NaN if nothing could be tested, which shows as no data
    expected: Array | None = None  # (outputs,)
    diagnoses: tuple[Diagnosis, ...] = ()  # the main one first; any at all make the state `fault`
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


class EquationDesign(PerSectionDesign):
    """A base for one that runs the model's equations, with the estimates of their uncertain parameters."""

    equations: EquationModel

    @property
    def suspects(self) -> tuple[str, ...]:
        return (*self.roles.tags, *self.equations.faults)


class SectionDiagnoser(Protocol):
    """Diagnoses one section. A new one behaves as after `restart(())`."""

    @property
    def warm_up(self) -> int:
        """Samples after a restart whose judgements are not shown."""

    @property
    def stand_ins(self) -> StandIns | None:
        """None for a method that can itself do without any input."""

    def restart(self, standing: Sequence[Diagnosis]) -> None:
        """Start afresh from the next sample. `standing` are the faults known so far, as a first guess."""

    def step(self, outputs: Array, inputs: Array) -> Judgement:
        """With `stand_ins`, `inputs` are finite. Any `outputs` may be NaN; all of them, but not after a restart."""

    def save(self) -> dict[str, Any]:
        """Plain data that JSON can hold."""

    def restore(self, saved: Mapping[str, Any]) -> None: ...


class PerSection:
    """`PerSection(designs, make)`, where `make(design)` gives the `SectionDiagnoser` of one section."""

    def __init__(self, designs: Sequence[Design], make: Callable[[Any], SectionDiagnoser]) -> None:
        self._sections = [_Section(design, make(design)) for design in designs]

    def step(self, sample: Sample) -> Verdicts:
        count, shape = len(self._sections), sample.values.shape
        state = np.empty(count, np.int8)
        score = np.zeros(count)
        expected = np.full(shape, np.nan)
        unchecked = np.ones(shape, bool)
        extrapolating = np.zeros(count, bool)
        spikes, withheld = np.zeros((2, *shape), bool)
        diagnoses, estimates = {}, {}
        for row, section in enumerate(self._sections):
            if sample.suspended[row]:
                section.pause()
                state[row] = State.SUSPENDED
                continue
            withheld[row] = section.withheld(sample.values[row])
            state[row], judged = section.step(sample.values[row], withheld[row])
            if judged is None:
                continue
            if judged.diagnoses:
                state[row], diagnoses[row] = State.FAULT, judged.diagnoses
            score[row], extrapolating[row] = judged.score, judged.extrapolating
            unchecked[row] = np.isnan(sample.values[row]) | withheld[row]
            if judged.unchecked is not None:
                unchecked[row] |= judged.unchecked
            if judged.estimates is not None:
                estimates[row] = judged.estimates
            if judged.spikes is not None:
                spikes[row] = judged.spikes
            if judged.expected is not None:
                expected[row, : len(judged.expected)] = judged.expected
        expected[withheld] = np.nan
        return Verdicts(state, diagnoses, score, expected, unchecked, spikes, extrapolating, estimates, None, withheld)

    def withheld(self, section: int, values: Array) -> Mask:
        return self._sections[section].withheld(values)

    def save(self, section: int) -> dict[str, Any]:
        return self._sections[section].save()

    def restore(self, section: int, saved: Mapping[str, Any]) -> None:
        self._sections[section].restore(saved)

    def recall(self, section: int, saved: Mapping[str, Any], standing: Sequence[Diagnosis]) -> None:
        self._sections[section].recall(standing)


class _Section:
    def __init__(self, design: Design, method: SectionDiagnoser) -> None:
        self._method = method
        self._stand_ins = method.stand_ins
        self._outputs = len(design.roles.outputs)
        self._age = 0  # samples since the method's restart
        self._gap = 0
        self._inputs = np.zeros(len(design.roles.inputs)) + (self._stand_ins.usual if self._stand_ins else 0)
        self._absent_for = np.zeros(len(self._inputs), np.int64)
        self._standing: tuple[Diagnosis, ...] = ()  # held while the method cannot judge: a pause mends nothing

    def pause(self) -> None:
        if self._age:
            self._age = 0
            self._method.restart(self._standing)

    def withheld(self, values: Array) -> Mask:
        """The outputs that depend on a missing input, and the inputs that no other output checks."""
        absent = np.isnan(values[self._outputs :])
        if self._stand_ins is None or not absent.any():
            return np.zeros(len(values), bool)
        dependence = self._stand_ins.dependence
        outputs = np.asarray(dependence[:, absent].any(axis=1))
        return np.concatenate([outputs, ~dependence[~outputs].any(axis=0)])

    def step(self, values: Array, withheld: Mask) -> tuple[State, Judgement | None]:
        """The state if nothing is found, and the judgement if it can be relied on."""
        outputs = np.where(withheld, np.nan, values)[: self._outputs]
        self._standing = tuple(each.carried_over() for each in self._standing)
        if np.isnan(outputs).all():
            self._gap += 1
            if self._gap > BRIDGED_GAP:
                self.pause()
            return State.NO_DATA, None
        before = self._inputs
        inputs = self._with_stand_ins(values[self._outputs :])
        for guess in np.linspace(before, inputs, self._gap + 2)[1:-1] if self._age and self._gap else ():
            self._method.step(np.full_like(outputs, np.nan), guess if self._stand_ins else guess * np.nan)
            self._age += 1
        judged = self._method.step(outputs, inputs.copy())
        self._age += 1
        self._gap = 0
        if self._age <= self._method.warm_up:
            return State.STARTING, None
        if math.isnan(judged.score):
            return State.NO_DATA, None
        self._standing = judged.diagnoses
        return State.OK, judged

    def _with_stand_ins(self, inputs: Array) -> Array:
        if self._stand_ins is None:
            return inputs
        absent = np.isnan(inputs)
        if (~absent & (self._absent_for > _HELD_FOR) & self._stand_ins.dependence.any(axis=0)).any():
            self.pause()  # an input is back, and the states that it drives have run on its stand-in
        self._absent_for = (self._absent_for + 1) * absent
        self._inputs = np.where(absent, self._inputs, inputs)
        return self._inputs

    def recall(self, standing: Sequence[Diagnosis]) -> None:
        self._standing, self._age = tuple(standing), 0
        self._method.restart(self._standing)

    def save(self) -> dict[str, Any]:
        return {
            "method": self._method.save(),
            "age": self._age,
            "gap": self._gap,
            "inputs": self._inputs.tolist(),
            "absent_for": self._absent_for.tolist(),
            "standing": [each.to_data() for each in self._standing],
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._method.restore(saved["method"])
        self._age, self._gap = int(saved["age"]), int(saved["gap"])
        self._inputs = np.where(np.isnan(saved["inputs"]), self._inputs, saved["inputs"])
        self._absent_for[:] = saved.get("absent_for", 0)
        self._standing = tuple(Diagnosis.from_data(each) for each in saved["standing"])
