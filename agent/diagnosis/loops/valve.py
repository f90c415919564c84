"""How a valve fails, from its output and the position that its witnesses give. Both are in percent of travel.

    the output moves far, and no witness does                    stuck, until it goes the way that it would not
    stuck, and then it moves the other way                       short of travel, until it goes beyond that point
    it is shut, and its meter shows a flow                       passing, until it is shut and tight
    it is behind its output in both directions                   sticking and slipping
    it sits off its output, and has come to do so within hours   shifted

Anything else is no evidence, and changes nothing. The last two need two witnesses, or a position feedback. The learned
model finds most shifts sooner, and the slow ones too.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array, Kind, Mask
from agent.diagnosis.loops.blocks import CHUNK, SHUT, Blocks
from agent.diagnosis.loops.model import DEPTH, ValveModel, widened

LEAST_MOVE = 10.0  # percent: less may be friction, or a gain that is not as it was learned
LEAST_ERROR = 2.0  # percent, for a valve without a tolerance
_MOVE_SCATTERS = 6.0, 3.0  # that a move must make: for the first witness, and for a second
_STILL = 2.5  # scatters of the first, within which the position has not changed
_BEYOND = 1 / 3  # the weight of travel outside the known range, where the valve may do little
_WITHIN = 512  # samples, or 64 blocks: over longer, an output that moves while the flow stays is making up for a drift
_STROKE = 0.5  # percent, by which the output must turn to have a direction
_BAND_SCATTERS, _ERROR_SCATTERS = 1.5, 3.0  # for a band in which it sticks, and for a shift or a leak
_CONFIRM = 4  # blocks in a row
_MEMORY, _BASELINE_MEMORY = 32, 1024  # blocks


@dataclass
class ValveFault:
    kind: Kind
    onset: int
    figure: float  # where it stops, the opening that would pass as much, its band, or its shift
    sides: list[int] = field(default_factory=list)  # -1 and 1: the ways in which it has not followed
    corroborated: bool = False  # by a second witness


@dataclass
class _Rest:
    """Since the position last changed."""

    onset: int
    positions: list[float]  # by each witness: the first's mean, and the second's at the onset
    outputs: list[float]  # the lowest and highest
    blocks: int = 1
    astray_for: int = 0  # blocks in a row in which the output has moved far enough


def settling(size: int) -> int:
    """The blocks of this size that a flow is given to stop."""
    return max(2 * CHUNK // size, 2)


def drivers(name: str, model: ValveModel, tags: Sequence[str]) -> Array:
    """(tags,): what a unit of each other cause of the flow does to the first witness, over the least that matters."""
    first = model.witnesses[0]
    effects = np.abs(first.weights(tags).sum(axis=0)) * ~np.isin(tags, [name, first.tag])
    return np.asarray(effects / max(_ERROR_SCATTERS * first.scatter, LEAST_ERROR))


def is_doubted(readings: Array, limits: Array, drivers: Array) -> Mask:
    """Whether those causes are far from all that was learned, as when the supply fails."""
    return np.asarray((np.nan_to_num(np.abs(readings - np.clip(readings, *limits))) * drivers).sum(axis=-1) > 1)


class ValveWatch:
    """With `feedback`, its one witness is its position, which was not learned and has no baseline."""

    def __init__(
        self, name: str, model: ValveModel, tags: Sequence[str], limits: Array, least: float, *, feedback: bool
    ) -> None:
        self.fault: ValveFault | None = None
        self._model, self._least, self._feedback = model, least or LEAST_ERROR, feedback
        used = list(dict.fromkeys([name, *(tag for each in model.witnesses for tag in each.tags)]))
        self._columns = [tags.index(tag) for tag in used]
        self._own = [used.index(each.tag) for each in model.witnesses]
        self._weights = np.array([each.weights(used) for each in model.witnesses])
        self._constants, self._scatters = np.array([(each.constant, each.scatter) for each in model.witnesses]).T
        self._limits, self._drivers = limits[:, self._columns], drivers(name, model, used)
        self._reach = widened(self._limits)
        self._blocks = Blocks(model.witnesses[0].block, DEPTH, len(used))
        self._still = max(_STILL * self._scatters.item(0), LEAST_MOVE / 10)
        self._rest: _Rest | None = None
        self._turned = math.nan  # the output, behind a backlash of `_STROKE`
        self._counts: dict[str, int] = {}  # blocks in a row: by the kind that they speak for or against, and shut
        self._errors = np.zeros((4, len(self._own)))  # means of output less position: falling, rising, lately, and long

    def feed(self, chunk: Array, clock: int) -> None:
        """`CHUNK` samples of the section's tags, up to `clock`."""
        chunk, size = chunk[:, self._columns], self._blocks.size
        windows = self._blocks.feed(chunk)
        terms = np.where(self._weights != 0, windows[:, None] * self._weights, 0)
        errors = terms.sum(axis=(2, 3)) - self._constants
        doubted = np.asarray(is_doubted(windows, self._limits, self._drivers).any(axis=1))
        # A reading that has frozen is as still as a stuck valve would leave it.
        lively = self._feedback or bool(np.ptp(chunk[:, self._own[-1]]) != 0)
        # Nor is a witness believed that is on its way back from far outside its range, as after a shut.
        inside = ((windows >= self._reach[0]) & (windows <= self._reach[1]))[..., self._own[0]].all(axis=1).tolist()
        for index, (window, own) in enumerate(zip(windows, errors, strict=True)):
            at, output = clock - size * (len(windows) - index), float(terms[index, 0, :, 0].sum())
            if math.isnan(own[0]) or doubted[index]:
                self._rest, self._counts = None, {}
            elif self.fault and self.fault.sides:
                self._follow_stop(self.fault, output, output - own.item(0))
            else:
                self._seek_stop(at, output, (output - own).tolist(), lively, inside[index])
                if self._is_counted("shut", window[:, 0].max() <= SHUT, settling(size)):
                    self._judge_seat(at, window[-1])
                elif max(self._limits[0, 0], SHUT) < output < self._limits[1, 0] and np.isfinite(own).all():
                    self._judge_errors(at, output, own)

    def renew(self) -> None:
        self.fault, self._errors[:-1] = None, np.array([[0], [0], [1]]) * self._errors[-1]
        self.interrupt()

    def interrupt(self) -> None:
        self._rest, self._counts = None, {}
        self._blocks.forget()

    def save(self) -> dict[str, Any]:
        return {
            "fault": self.fault and asdict(self.fault),
            "rest": self._rest and asdict(self._rest),
            "figures": [dict(self._counts), self._turned, self._errors.tolist()],
            "blocks": self._blocks.save(),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        fault, rest = saved["fault"], saved["rest"]
        self.fault = fault and ValveFault(**{**fault, "kind": Kind(fault["kind"])})
        self._rest = rest and _Rest(**rest)
        counts, self._turned, self._errors[:] = saved["figures"]
        self._counts = dict(counts)
        self._blocks.restore(saved["blocks"])

    def _seek_stop(self, at: int, output: float, positions: list[float], lively: bool, inside: bool) -> None:
        rest = self._rest
        old = rest is not None and rest.blocks > max(_WITHIN / self._blocks.size, 64)
        if rest is None or old or not lively or abs(positions[0] - rest.positions[0]) > self._still:
            self._rest = _Rest(at, positions, [output, output]) if lively and inside else None
            return
        rest.blocks, rest.outputs = rest.blocks + 1, [min(rest.outputs[0], output), max(rest.outputs[1], output)]
        whole, known = (float(np.ptp(each)) for each in (rest.outputs, np.clip(rest.outputs, *self._limits[:, 0])))
        needed = max(LEAST_MOVE, *(self._scatters * _MOVE_SCATTERS[: len(positions)]))
        astray = abs(output - positions[0]) > needed / 2 and known + _BEYOND * (whole - known) > needed
        rest.astray_for = rest.astray_for + 1 if astray else 0
        second = abs(positions[-1] - rest.positions[-1])
        rest.positions = [rest.positions[0] + (positions[0] - rest.positions[0]) / rest.blocks, *rest.positions[1:]]
        if rest.astray_for >= _CONFIRM:
            if not second > whole / 2:  # otherwise the valve has moved, and it is the first witness that has not
                stop, way = min(max(rest.positions[0], 0), 100), 1 if output > positions[0] else -1
                self.fault = ValveFault(
                    Kind.STUCK, rest.onset, stop, [way], len(positions) > 1 and math.isfinite(second)
                )
            self._rest = None

    def _follow_stop(self, fault: ValveFault, output: float, position: float) -> None:
        margin, asked, gone = 2 * self._still, output - fault.figure, position - fault.figure
        way = 1 if asked > 0 else -1
        refused = abs(asked) > margin + LEAST_MOVE and abs(gone) < margin and way not in fault.sides
        if self._is_counted("refused", refused, 4 * _CONFIRM):
            fault.kind, fault.sides = Kind.STUCK, [-1, 1]
        for side in (-1, 1):
            if self._is_counted(f"followed {side}", min(side * gone, 2 * side * asked) > margin, _CONFIRM):
                fault.kind = Kind.SHORT
                if side in fault.sides:
                    self.renew()

    def _judge_seat(self, at: int, readings: Array) -> None:
        if seat := self._model.seat:
            opening = (readings.item(self._own[seat.witness]) - seat.shut) / seat.per_percent
            # A meter that read high while the valve was open does so now too.
            unexplained = opening + min(self._errors.item(2, seat.witness), 0)
            limit = max(self._least, _ERROR_SCATTERS * self._scatters.item(seat.witness), opening / 2)
            self._decide(Kind.PASSING, at, opening, unexplained / limit, settling(self._blocks.size))

    def _judge_errors(self, at: int, output: float, errors: Array) -> None:
        (*strokes, lately, baseline), moved = self._errors, output - self._turned
        lately += (errors - lately) / _MEMORY
        baseline += (errors - baseline) / _BASELINE_MEMORY * (not (self._feedback or self.fault))
        if not abs(moved) <= _STROKE:
            self._turned = output if math.isnan(moved) else output - math.copysign(_STROKE, moved)
        if not (self._feedback or len(errors) > 1):
            return
        if _STROKE < abs(moved) < LEAST_MOVE / 2:
            strokes[moved > 0] += (errors - lately - strokes[moved > 0]) / _MEMORY
            bands = strokes[1] - strokes[0]
            if self.fault or strokes[1].min() > 0 > strokes[0].max():
                ratios = bands / np.maximum(_BAND_SCATTERS * self._scatters, self._least)
                self._decide(Kind.STICTION, at, bands.item(0), float(ratios.min()))
        shifts, now = lately - baseline, errors - baseline
        least = max(self._least, LEAST_MOVE / 2 * (not self._feedback))
        sizes = (shifts * np.sign(shifts[0])).clip(max=(now * np.sign(shifts[0])).max())
        self._decide(
            Kind.SHIFTED, at, shifts.item(0), float(sizes.min()) / max(least, _ERROR_SCATTERS * self._scatters[0])
        )

    def _decide(self, kind: Kind, at: int, figure: float, ratio: float, blocks: int = 2 * _CONFIRM) -> None:
        """It is raised above a `ratio` of 1, and ends below half. Any other kind takes the place of a shift."""
        if self.fault and self.fault.kind == kind:
            self.fault.figure += (figure - self.fault.figure) / _CONFIRM if ratio > 1 else 0
            if self._is_counted(kind, ratio < 0.5, blocks):
                self.fault, self._counts[kind] = None, 0
        elif (not self.fault or self.fault.kind == Kind.SHIFTED) and self._is_counted(kind, ratio > 1, blocks):
            self.fault, self._counts[kind] = ValveFault(kind, at - blocks * self._blocks.size, figure), 0

    def _is_counted(self, name: str, holds: bool, blocks: int) -> bool:
        """Whether this has held for so many in a row."""
        self._counts[name] = min(self._counts.get(name, 0) + 1, blocks) if holds else 0
        return self._counts[name] == blocks
