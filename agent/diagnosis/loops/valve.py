"""How a valve fails, from its output and the position that its witnesses give. Both are in percent of travel.

    sound      the output moves far, and no witness does     stuck
               it is shut, and its meter shows a flow        passing
    stuck      it moves the way that it would not            sound
               it moves the other way                        short of travel
    short      it goes beyond where it stopped               sound
    passing    it is shut, and tight                         sound

It sticks and slips while two witnesses put it behind its output in both directions. `stiction` needs no witness, but
sees only a clear cycle.

Anything else is no evidence, and changes nothing. A valve that only sits off its output is the learned model's to find.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array, Kind, Mask
from agent.diagnosis.loops.blocks import SHUT, Blocks
from agent.diagnosis.loops.model import DEPTH, ValveModel

LEAST_MOVE = 10.0  # percent: less may be friction, or a gain that is not as it was learned
LEAST_ERROR = 2.0  # percent, for a valve without a tolerance
_MOVE_SCATTERS = 6.0, 3.0  # that a move must make: for the first witness, and for a second
_STILL = 2.5  # scatters of the first, within which the position has not changed
_BEYOND = 1 / 3  # the weight of travel outside the known range, where the valve may do little
_WITHIN = 512  # samples, or 64 blocks: over longer, an output that moves while the flow stays is making up for a drift
_STROKE = 0.5  # percent, by which the output must turn to have a direction
_BAND_SCATTERS = 1.5  # for such a band
_CONFIRM = 4  # blocks in a row
_MEMORY = 32  # blocks, of the usual disagreement


@dataclass
class ValveFault:
    kind: Kind
    onset: int
    position: float  # where it stops, or the opening that would pass as much
    error: float
    sides: list[int] = field(default_factory=list)  # -1 and 1: the ways in which it has not followed
    corroborated: bool = False  # by a second witness


@dataclass
class _Rest:
    """Since the position last changed."""

    onset: int
    positions: list[float]  # the mean since, by each witness
    outputs: list[float]  # the lowest and highest since
    blocks: int = 1
    astray_for: int = 0  # blocks in a row in which the output has moved far enough


def drivers(name: str, model: ValveModel, tags: Sequence[str]) -> Array:
    """(tags,): what a unit of each other cause of the flow does to the first witness, in the scatters that matter."""
    first = model.witnesses[0]
    return np.asarray(
        np.abs(first.weights(tags).sum(axis=0))
        * ~np.isin(tags, [name, first.tag])
        / max(3 * first.scatter, LEAST_ERROR)
    )


def is_doubted(readings: Array, limits: Array, drivers: Array) -> Mask:
    """Whether those causes are far from all that was learned, as when the supply fails."""
    return np.asarray((np.nan_to_num(np.abs(readings - np.clip(readings, *limits))) * drivers).sum(axis=-1) > 1)


class ValveWatch:
    """`shifts` is for a valve with a position feedback and no learned model."""

    def __init__(
        self, name: str, model: ValveModel, tags: Sequence[str], limits: Array, least: float, *, shifts: bool
    ) -> None:
        self.fault: ValveFault | None = None
        self.usual_error, self._count = 0.0, 0  # output less position while it is open; blocks toward a decision
        self.shut_for = 0
        self._rest: _Rest | None = None
        self._turned, self._stroke_errors = math.nan, np.zeros((2, len(model.witnesses)))  # falling, and rising
        self._model, self._least, self._shifts = model, least or LEAST_ERROR, shifts
        used = list(dict.fromkeys([name, *(tag for each in model.witnesses for tag in each.tags)]))
        self._columns = [tags.index(tag) for tag in used]
        self._own = [used.index(each.tag) for each in model.witnesses]
        self._weights = np.array([each.weights(used) for each in model.witnesses])
        self._constants, self._scatters = np.array([(each.constant, each.scatter) for each in model.witnesses]).T
        self._limits = limits[:, self._columns]
        self._drivers = drivers(name, model, used)
        self._blocks = Blocks(model.witnesses[0].block, DEPTH, len(used))

    def feed(self, chunk: Array, clock: int) -> None:
        """`CHUNK` samples of the section's tags, up to `clock`."""
        chunk, size = chunk[:, self._columns], self._blocks.size
        windows = self._blocks.feed(chunk)[:, None]
        terms = np.where(self._weights != 0, windows * self._weights, 0)
        outputs = terms[..., 0].sum(axis=2)
        positions = outputs - terms.sum(axis=(2, 3)) + self._constants
        doubted = np.asarray(is_doubted(windows[:, 0], self._limits, self._drivers).any(axis=1))
        # A reading that has frozen is as still as a stuck valve would leave it.
        lively = np.ptp(chunk[:, self._own], axis=0) != 0
        lively[0] |= self._shifts or len(self._own) > 1
        for index, window in enumerate(windows[:, 0]):
            at, position = clock - size * (len(windows) - index), positions[index].tolist()
            if math.isnan(position[0]) or doubted[index]:
                self._rest, self._count = None, 0
            elif self.fault and self.fault.kind in (Kind.STUCK, Kind.SHORT):
                self._follow_stop(self.fault, outputs.item(index, 0), position[0])
            else:
                self._seek_stop(at, outputs.item(index, 0), position, bool(lively.all()))
                self._follow_strokes(at, outputs.item(index, 0), positions[index])
                self._judge_error(at, window, outputs.item(index, 0) - position[0])

    def renew(self) -> None:
        self.fault, self.usual_error, self._stroke_errors[:] = None, 0.0, 0
        self.interrupt()

    def interrupt(self) -> None:
        self._rest, self._count, self.shut_for = None, 0, 0
        self._blocks.forget()

    def save(self) -> dict[str, Any]:
        return {
            "fault": self.fault and asdict(self.fault),
            "rest": self._rest and asdict(self._rest),
            "figures": [self.usual_error, self._count, self.shut_for, self._turned, self._stroke_errors.tolist()],
            "blocks": self._blocks.save(),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        fault, rest = saved["fault"], saved["rest"]
        self.fault = fault and ValveFault(**{**fault, "kind": Kind(fault["kind"]), "sides": list(fault["sides"])})
        self._rest = rest and _Rest(**rest)
        self.usual_error, self._count, self.shut_for, self._turned, self._stroke_errors[:] = saved["figures"]
        self._blocks.restore(saved["blocks"])

    @property
    def _still(self) -> float:
        return max(_STILL * self._scatters.item(0), LEAST_MOVE / 10)

    def _seek_stop(self, at: int, output: float, positions: list[float], lively: bool) -> None:
        rest = self._rest
        old = rest is not None and rest.blocks > max(_WITHIN / self._blocks.size, 64)
        if rest is None or old or not lively or abs(positions[0] - rest.positions[0]) > self._still:
            self._rest = _Rest(at, positions, [output, output])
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
                corroborated = len(positions) > 1 and math.isfinite(second)
                self.fault = ValveFault(Kind.STUCK, rest.onset, stop, self._scatters.item(0), [way], corroborated)
            self._rest, self._count = None, 0

    def _follow_strokes(self, at: int, output: float, positions: Array) -> None:
        """The mean error while the output rises, less that while it falls, is the band in which it sticks."""
        moved, inside = output - self._turned, self._limits[0, 0] < output < self._limits[1, 0]
        if math.isnan(moved) or abs(moved) > _STROKE:
            self._turned = output - math.copysign(_STROKE, moved) * (not math.isnan(moved))
        if _STROKE < abs(moved) < LEAST_MOVE / 2 and inside and len(positions) > 1 and np.isfinite(positions).all():
            errors = self._stroke_errors[int(moved > 0)]
            errors += (output - positions - self.usual_error - errors) / _MEMORY
            bands = self._stroke_errors[1] - self._stroke_errors[0]
            clear = (bands / np.maximum(self._scatters * _BAND_SCATTERS, self._least)).min()
            if self._stroke_errors[1].min() > 0 > self._stroke_errors[0].max() or self.fault:
                self._decide(Kind.STICTION, at, bands.item(0), float(clear), 1)

    def _follow_stop(self, fault: ValveFault, output: float, position: float) -> None:
        margin, asked, gone = 2 * self._still, output - fault.position, position - fault.position
        way = 1 if asked > 0 else -1
        followed = way * gone > margin and abs(asked) > margin / 2
        refused = abs(asked) > margin + LEAST_MOVE and abs(gone) < margin and way not in fault.sides
        self._count = self._count + 1 if followed or refused else 0
        if self._count < _CONFIRM * (1 if followed else 4):
            return
        if refused:
            fault.kind, fault.sides = Kind.STUCK, [-1, 1]
        elif way in fault.sides:
            self.fault = None
        else:
            fault.kind = Kind.SHORT
        self._count = 0

    def _judge_error(self, at: int, window: Array, error: float) -> None:
        shut, scatter = window[:, 0].max() <= SHUT, self._scatters.item(0)
        self.shut_for = self.shut_for + 1 if shut else 0
        if self._limits[0, 0] <= window[-1, 0] <= self._limits[1, 0] and not shut:
            self.usual_error += (error - self.usual_error) / _MEMORY
        if shut and (seat := self._model.seat):
            # A meter that read high while the valve was open does so now too.
            opening = (window.item(-1, self._own[seat.witness]) - seat.shut) / seat.per_percent
            settled = self.shut_for > _CONFIRM and math.isfinite(opening)
            if settled:
                self._decide(
                    Kind.PASSING, at, opening, opening + min(self.usual_error, 0), max(self._least, 3 * scatter)
                )
        elif self._shifts:
            size = min(abs(self.usual_error), error * math.copysign(1, self.usual_error))
            self._decide(Kind.SHIFTED, at, self.usual_error, size, self._least)

    def _decide(self, kind: Kind, at: int, position: float, size: float, limit: float) -> None:
        if self.fault and self.fault.kind != kind:
            return
        self._count = self._count + 1 if (size < limit / 2 if self.fault else size > limit) else 0
        if self._count >= 2 * _CONFIRM:
            onset = at - self._count * self._blocks.size
            self.fault, self._count = (
                None if self.fault else ValveFault(kind, onset, position, self._scatters.item(0)),
                0,
            )
        elif self.fault and size > limit:
            self.fault.position += (position - self.fault.position) / _CONFIRM
