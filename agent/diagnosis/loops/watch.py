"""The loops of many sections. They are judged before the learned model is, which is then told what not to go by.

A valve is a tag whose reading is its controller's output, and whose truth is its position. So the learned model finds
one that has shifted as it finds any offset on an input. Any other failure, like a sluggish transmitter's, is an error
that changes from sample to sample: the model leaves that tag's error free, and goes on checking the rest.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, DiagnosesBySample, Kind, Mask
from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.loops.blocks import CHUNK, OPEN, SHUT
from agent.diagnosis.loops.section import LoopFault, SectionLoops
from agent.diagnosis.loops.valve import is_doubted
from agent.diagnosis.screening import run_lengths
from agent.states import state_codes

SATURATED_AFTER = 12  # samples
_STARTS_FOR = 2 * CHUNK  # samples
_SETTLES = 128  # samples, for which the learned model's filters remember
_HAND_MOVE = 1.0  # percent in one sample
_REACH = 1.0  # deviations beyond its range in training, up to which the learned model goes by a valve's output


class Watched(NamedTuple):
    """Arrays are (samples, sections, tags)."""

    stops: Array  # (2, ...): the lowest and highest position that each valve reaches
    loose: Mask  # see `Sample`
    checked: Mask  # the valves that could be seen to stick
    saturated: Mask  # the valves whose loops are
    doubted: Mask  # a valve and its meter, while what drives their flow is far outside its known range
    driving: Mask  # the tags that drive it then
    limits: Array  # (2, sections, tags): the known ranges
    by_hand: Mask  # (samples, sections): no loop is in control
    starting: Mask  # (samples, sections)
    alone: bool  # there is no learned model, whose blindness a loop's stiction test must not hide
    faults: dict[int, dict[int, tuple[LoopFault, ...]]]  # by sample and section, where they change
    void: dict[int, dict[int, set[str]]]  # likewise: the learned model's suspects that those explain
    clock: np.ndarray  # (sections,), before the first sample

    def given(self, readings: Array) -> Array:
        """With the position of a valve that has stopped, in place of its output."""
        return np.asarray(np.clip(readings, *self.stops))

    def diagnoses(self, readings: Array) -> DiagnosesBySample:
        found: DiagnosesBySample = {}
        standing: dict[int, tuple[LoopFault, ...]] = {}
        for time in range(min(self.faults, default=len(readings)), len(readings)):
            if standing := {row: each for row, each in (standing | self.faults.get(time, {})).items() if each}:
                found[time] = {
                    row: tuple(each.at(self.clock.item(row) + time, readings.item(time, row, each.tag)) for each in own)
                    for row, own in standing.items()
                }
        return found


class Loops:
    def __init__(self, designs: Sequence[KnownDesign]) -> None:
        self.sections, first = [SectionLoops(each) for each in designs], designs[0]
        loops, tags, signals = first.knowledge.loops, first.roles.tags, ("", *first.signals)
        self._valves, self._measurements, self._feedbacks = (
            (
                [tags.index(tag) for tag in names]
                for names in zip(*((each.valve, each.pv, each.position or each.pv) for each in loops), strict=True)
            )
            if loops
            else ([], [], [])
        )
        self._set_points, self._modes = (
            [signals.index(getattr(each, key)) for each in loops] for key in ("sp", "mode")
        )
        self._has_mode, self._manual = np.array([bool(each.mode) for each in loops], bool), _manual_codes(designs)
        self._limits = np.array([each.limits for each in self.sections]).swapaxes(0, 1)
        self._meters = np.array([each.meters for each in self.sections])
        self._drivers = np.array([each.drivers for each in self.sections])
        self._alone = first.learned is None
        self._reach = np.array([_reach(each) for each in designs]).swapaxes(0, 1)
        self.state: dict[str, np.ndarray] = {
            "clock": np.zeros(len(designs), np.int64),
            "recent": np.full((len(designs), CHUNK - 1, len(tags) + 2 * len(loops)), np.nan),
            "at_limit_for": np.zeros((len(designs), 2, len(loops)), np.int64),
            "trusted_for": np.full((len(designs), len(loops)), _SETTLES),
            "running_for": np.zeros(len(designs), np.int64),
        }

    def run(self, readings: Array, signals: Array | None) -> Watched:
        """`readings` is NaN wherever it is not to be judged. `signals` has the designs' columns of that name."""
        state, (samples, _, tags), loops = self.state, readings.shape, len(self._valves)
        none = np.full((*readings.shape[:2], 1), np.nan)
        signals = none if signals is None else np.dstack([none, signals])
        set_points, modes = signals[..., self._set_points], signals[..., self._modes]
        manual = (modes[..., None] == self._manual).any(axis=-1)
        acting = ~manual & (np.isfinite(modes) | ~self._has_mode)
        rows = np.concatenate([state["recent"], np.dstack([readings, set_points, acting]).swapaxes(0, 1)], axis=1)
        state["recent"][:], clock = rows[:, samples:], state["clock"].copy()
        state["clock"] += samples

        loose = self._loose(rows[:, CHUNK - 2 :, :tags].swapaxes(0, 1), manual)
        checked, saturated = np.zeros((2, *readings.shape), bool)
        checked[..., self._valves] = acting & np.isfinite(readings[..., self._valves] + readings[..., self._feedbacks])
        saturated[..., self._valves] = self._saturated(readings, set_points, acting)
        doubted = is_doubted(readings[:, :, None], self._limits[:, :, None], self._drivers)[..., None]
        doubts = (doubted & self._meters).any(axis=2), (doubted & (self._drivers > 0)).any(axis=2), self._limits
        running_for = run_lengths(np.asarray(checked.any(axis=2)), state["running_for"])
        state["running_for"][:] = np.minimum(running_for[-1], _STARTS_FOR)
        by_hand, starting = np.asarray(manual.all(axis=2) & bool(loops)), running_for < _STARTS_FOR
        stops = np.multiply.outer([-np.inf, np.inf], np.ones(readings.shape))
        seen = Watched(stops, loose, checked, saturated, *doubts, by_hand, starting, self._alone, {}, {}, clock)
        due = (-clock - 1) % CHUNK
        for row in {
            *np.flatnonzero(due < samples).tolist(),
            *(row for row, each in enumerate(self.sections) if each.faults),
        }:
            section, since = self.sections[row], 0
            if section.faults:
                seen.faults.setdefault(0, {})[row] = section.faults
            for time in range(due[row], samples, CHUNK):
                before, chunk = section.faults, rows[row, time : time + CHUNK]
                parts = chunk[:, :tags], chunk[:, tags : tags + loops], chunk[:, tags + loops :] == 1
                section.look(*parts, int(clock[row]) + time + 1)
                if before or section.faults:
                    _allow_for(before, seen, np.s_[since:time], row)
                    seen.faults.setdefault(time, {})[row], since = section.faults, time
                    if void := _void(before, section.faults):
                        seen.void.setdefault(time, {})[row] = void
            _allow_for(section.faults, seen, np.s_[since:], row)
        return seen

    def save(self, row: int) -> dict[str, Any]:
        state = {name: each[row].tolist() for name, each in self.state.items()}
        return {"state": state, "section": self.sections[row].save()}

    def restore(self, row: int, saved: Mapping[str, Any]) -> None:
        for name, each in self.state.items():
            if np.shape(saved["state"][name]) == each[row].shape:
                each[row] = saved["state"][name]
        self.sections[row].restore(saved["section"])

    def interrupt(self, row: int) -> None:
        """The next sample does not follow the last."""
        self.state["recent"][row], self.state["at_limit_for"][row], self.state["running_for"][row] = np.nan, 0, 0
        self.sections[row].interrupt()

    def _loose(self, readings: Array, manual: Mask) -> Mask:
        """The valves that are beyond the model's reach or have just been, or that were just moved by hand.

        A model that was learned in automatic has seen no such moves. `readings` begins with the sample before.
        """
        loose = (readings[1:] < self._reach[0]) | (readings[1:] > self._reach[1])
        by_hand = manual & (np.abs(np.diff(readings[..., self._valves], axis=0)) > _HAND_MOVE)
        trusted_for = run_lengths(~(loose[..., self._valves] | by_hand), self.state["trusted_for"])
        self.state["trusted_for"][:] = np.minimum(trusted_for[-1], _SETTLES)
        loose[..., self._valves] = trusted_for < _SETTLES
        return np.asarray(loose)

    def _saturated(self, readings: Array, set_points: Array, acting: Mask) -> Mask:
        """At an end of its travel, with the measurement on one side of any set point all the while."""
        outputs, errors = readings[..., self._valves], set_points - readings[..., self._measurements]
        at_limit = acting & ((outputs <= SHUT) | (outputs >= OPEN))
        sides = np.stack([at_limit & ~(errors <= 0), at_limit & ~(errors >= 0)], axis=2)
        counts = run_lengths(sides, self.state["at_limit_for"])
        self.state["at_limit_for"][:] = np.minimum(counts[-1], SATURATED_AFTER)
        return np.asarray((counts >= SATURATED_AFTER).any(axis=2))


def _void(before: Sequence[LoopFault], after: Sequence[LoopFault]) -> set[str]:
    """The learned model's suspects whose faults are void, now that their cause has been found or has gone."""
    was, now = (
        {(each.tag, each.sides) for each in faults if each.diagnosis.kind != Kind.PASSING} for faults in (before, after)
    )
    return {
        name for fault in (*before, *after) if (fault.tag, fault.sides) in was ^ now for name in ("", *fault.explains)
    }


def _allow_for(faults: Sequence[LoopFault], seen: Watched, times: slice, row: int) -> None:
    for fault in faults:
        at, diagnosis = (times, row, fault.tag), fault.diagnosis
        seen.saturated[at] = False
        seen.loose[at] |= diagnosis.kind != Kind.PASSING
        for side in fault.sides:
            seen.stops[int(side > 0)][at] = diagnosis.corrected


def _manual_codes(designs: Sequence[KnownDesign]) -> Array:
    """(sections, loops, modes), filled up with NaN."""
    codes = [[state_codes(loop.manual) for loop in each.knowledge.loops] for each in designs]
    most = max((len(each) for own in codes for each in own), default=0)
    padded = [[[*each, *[math.nan] * (most - len(each))] for each in own] for own in codes]
    return np.array(padded, float).reshape(len(designs), len(codes[0]), most)


def _reach(design: KnownDesign) -> Array:
    """(2, tags): unbounded, but for the valves of a learned model."""
    reach, model = np.full((2, len(design.roles.tags)), np.inf) * [[-1], [1]], design.model
    if model and (known := model.tag_statistics):
        for name in model.roles.valves:
            place = model.roles.tags.index(name)
            ends = np.array([known.low[place] - _REACH, known.high[place] + _REACH])
            reach[:, design.roles.tags.index(name)] = known.centre[place] + known.scale[place] * ends
    return reach
