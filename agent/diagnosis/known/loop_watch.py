"""The loops of many sections. They are judged before the learned model is, which is then told what not to go by.

A valve is a tag whose reading is its controller's output, and whose truth is its position. So the learned model finds
one that has shifted as it finds any offset on an input. Any other failure, like a sluggish transmitter's, is an error
that changes from sample to sample: the model leaves that tag's error free, and goes on checking the rest.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array, Counts, DiagnosesBySample, Diagnosis, Mask
from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.known.loop_section import LoopFault, SectionLoops
from agent.diagnosis.loops.blocks import CHUNK, OPEN, SHUT
from agent.diagnosis.loops.valve import is_doubted
from agent.diagnosis.recurrences import run_lengths
from agent.states import state_codes

SATURATED_AFTER = 12  # samples
_STARTS_FOR = 2 * CHUNK  # samples
_SETTLES = 128  # samples, for which the learned model's filters remember
_LONG_AGO = 10**6  # samples
_HAND_MOVE = 1.0  # percent in one sample
_REACH = 1.0  # deviations beyond its range in training, up to which the learned model goes by a valve's output


@dataclass(frozen=True, kw_only=True)
class Watched:
    """Masks are (samples, sections, tags), unless they say otherwise."""

    clock: np.ndarray  # (sections,), before the first sample
    read: Mask
    checked: Mask  # the valves that could be seen to stick
    starting: Mask  # (samples, sections): too lately so
    by_hand: Mask  # (samples, sections): every valve is in manual
    saturated: Mask  # the valves whose loops are
    loose: Mask  # see `Sample`
    stops: Array  # (2, ...): the lowest and highest position that each valve reaches
    doubted: Mask  # a valve and its meter, while what drives their flow is far outside its known range
    driving: Mask  # the tags that drive it then
    limits: Array  # (2, sections, tags): the known ranges
    faults: dict[int, dict[int, tuple[LoopFault, ...]]] = field(default_factory=dict)  # by sample and section
    void: dict[int, dict[int, set[str]]] = field(default_factory=dict)  # the model's suspects that those explain

    @cached_property
    def answered(self) -> Mask:
        """Those of `driving` whose move is real, since a valve has had to go to an extreme for it."""
        return np.asarray(self.driving & ((self.loose | self.saturated) & self.doubted).any(axis=2, keepdims=True))

    def given(self, readings: Array) -> Array:
        """With the position of a valve that has stopped, in place of its output."""
        return np.asarray(np.clip(readings, *self.stops))

    def diagnoses(self, readings: Array) -> DiagnosesBySample:
        """None is made while its tag is not read, or is all that is. Its alarm then stands as it was."""
        found: dict[int, dict[int, tuple[Diagnosis, ...]]] = {}
        standing: dict[int, tuple[LoopFault, ...]] = {}
        seeing = self.read & (self.read.sum(axis=2, keepdims=True) > 1)
        for time in range(min(self.faults, default=len(readings)), len(readings)):
            standing = {row: each for row, each in (standing | self.faults.get(time, {})).items() if each}
            for row, own in standing.items():
                clock, seen = self.clock.item(row) + time, (each for each in own if seeing[time, row, each.tag])
                found.setdefault(time, {})[row] = tuple(
                    each.at(clock, readings.item(time, row, each.tag)) for each in seen
                )
        return found


class Loops:
    """`state` and `sections` are all that carries over."""

    def __init__(self, designs: Sequence[KnownDesign]) -> None:
        self.sections, first = [SectionLoops(each) for each in designs], designs[0]
        loops, tags, signals = first.knowledge.loops, first.roles.tags, ("", *first.signals)
        self._valves = [tags.index(each.valve) for each in loops]
        self._measurements = [tags.index(each.pv) for each in loops]
        self._feedbacks = [tags.index(each.position or each.pv) for each in loops]
        self._set_points = [signals.index(each.sp) for each in loops]
        self._modes = [signals.index(each.mode) for each in first.knowledge.every_loop]
        self._manual, self._reach = _manual_codes(designs), np.stack([_reach(each) for each in designs], axis=1)
        self._limits = np.stack([each.limits for each in self.sections], axis=1)
        self._meters, self._drivers, self._unvouched = (
            np.array([getattr(each, name) for each in self.sections]) for name in ("meters", "drivers", "unvouched")
        )
        self.state: dict[str, np.ndarray] = {
            "clock": np.zeros(len(designs), np.int64),
            "recent": np.full((len(designs), CHUNK - 1, len(tags) + 2 * len(loops)), np.nan),
            "at_limit_for": np.zeros((len(designs), 2, len(loops)), np.int64),
            "trusted_for": np.full((len(designs), len(loops)), _LONG_AGO),
            "closed_for": np.full(len(designs), _LONG_AGO),
            "running_for": np.zeros(len(designs), np.int64),
        }

    def run(self, readings: Array, signals: Array | None) -> Watched:
        """`readings` is NaN wherever it is not to be judged. `signals` has the designs' columns of that name."""
        valves, loops, none = self._valves, len(self._valves), np.full((*readings.shape[:2], 1), np.nan)
        signals = none if signals is None else np.dstack([none, signals])
        set_points, modes = signals[..., self._set_points], signals[..., self._modes]
        manual = np.asarray((modes[..., None] == self._manual).any(axis=-1))
        acting = (~manual & (np.isfinite(modes) | np.equal(self._modes, 0)))[..., :loops]
        rows = np.concatenate([self.state["recent"], np.dstack([readings, set_points, acting]).swapaxes(0, 1)], axis=1)
        checked, saturated = np.zeros((2, *readings.shape), bool)
        checked[..., valves] = acting & np.isfinite(readings[..., valves] + readings[..., self._feedbacks])
        saturated[..., valves] = self._saturated(readings, set_points, acting)
        doubted = is_doubted(readings[:, :, None], self._limits[:, :, None], self._drivers)[..., None]
        seen = Watched(
            clock=self.state["clock"].copy(),
            read=np.isfinite(readings),
            checked=checked,
            starting=self._count("running_for", np.asarray(checked.any(axis=2))) < _STARTS_FOR,
            by_hand=np.asarray(manual[..., :loops].all(axis=2) & bool(loops)),
            saturated=saturated,
            loose=self._loose(readings, np.diff(rows[:, CHUNK - 2 :, valves], axis=1).swapaxes(0, 1), manual),
            stops=np.multiply.outer([-np.inf, np.inf], np.ones(readings.shape)),
            doubted=np.asarray((doubted & self._meters).any(axis=2)),
            driving=np.asarray((doubted & (self._drivers > 0)).any(axis=2)),
            limits=self._limits,
        )
        self._look(rows, seen)
        # What only a controller explained, as a level and its inflow often are, goes its own way once any loop is open.
        opened = np.asarray((seen.loose | seen.saturated).any(axis=2) | manual.any(axis=2))
        seen.loose[:] |= (self._count("closed_for", ~opened) < _SETTLES)[..., None] & self._unvouched
        self.state["recent"][:] = rows[:, len(readings) :]
        self.state["clock"] += len(readings)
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

    def _look(self, rows: Array, seen: Watched) -> None:
        """At each section when its chunk is full. `rows` is (sections, samples, ...), after the `recent` ones."""
        (samples, _, tags), due = seen.loose.shape, (-seen.clock - 1) % CHUNK
        for row, section in enumerate(self.sections):
            if not (section.faults or due[row] < samples):
                continue
            since = 0
            seen.faults.setdefault(0, {})[row] = section.faults
            for time in range(due[row], samples, CHUNK):
                before, (chunk, set_points, acting) = (
                    section.faults,
                    np.hsplit(rows[row, time : time + CHUNK], [tags, tags + len(self._valves)]),
                )
                section.look(chunk, set_points, acting == 1, seen.clock.item(row) + time + 1)
                if before or section.faults:
                    _allow_for(before, seen, np.s_[since:time], row)
                    seen.faults.setdefault(time, {})[row], since = section.faults, time
                if void := _void(before, section.faults):
                    seen.void.setdefault(time, {})[row] = void
            _allow_for(section.faults, seen, np.s_[since:], row)

    def _loose(self, readings: Array, moves: Array, manual: Mask) -> Mask:
        """The valves that are beyond the model's reach or have just been, or that were just moved by hand.

        A model that was learned in automatic has seen no such moves.
        """
        loose = np.asarray((readings < self._reach[0]) | (readings > self._reach[1]))
        by_hand = manual[..., : len(self._valves)] & (np.abs(moves) > _HAND_MOVE)
        loose[..., self._valves] = self._count("trusted_for", ~(loose[..., self._valves] | by_hand)) < _SETTLES
        return loose

    def _saturated(self, readings: Array, set_points: Array, acting: Mask) -> Mask:
        """At an end of its travel, with the measurement on one side of any set point all the while."""
        outputs, errors = readings[..., self._valves], set_points - readings[..., self._measurements]
        at_limit = acting & ((outputs <= SHUT) | (outputs >= OPEN))
        sides = np.stack([at_limit & ~(errors <= 0), at_limit & ~(errors >= 0)], axis=2)
        return np.asarray((self._count("at_limit_for", sides) >= SATURATED_AFTER).any(axis=2))

    def _count(self, name: str, mask: Mask) -> Counts:
        """How many in a row are set, down the first axis and from the block before."""
        counts = run_lengths(mask, self.state[name])
        self.state[name][:] = np.minimum(counts[-1], _LONG_AGO)
        return counts


def _void(before: Sequence[LoopFault], after: Sequence[LoopFault]) -> set[str]:
    """The learned model's suspects whose faults are void, now that their cause has been found or has gone."""
    was, now = ({(each.tag, each.sides) for each in faults if each.varies} for faults in (before, after))
    return {
        name for fault in (*before, *after) if (fault.tag, fault.sides) in was ^ now for name in ("", *fault.explains)
    }


def _allow_for(faults: Sequence[LoopFault], seen: Watched, times: slice, row: int) -> None:
    for fault in faults:
        at, diagnosis = (times, row, fault.tag), fault.diagnosis
        seen.saturated[at] &= not fault.sides
        seen.loose[at] |= fault.varies
        for side in fault.sides:
            seen.stops[int(side > 0)][at] = diagnosis.corrected


def _manual_codes(designs: Sequence[KnownDesign]) -> Array:
    """(sections, loops, modes), filled up with NaN."""
    codes = [[state_codes(loop.manual) for loop in each.knowledge.every_loop] for each in designs]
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
    return np.asarray(reach)
