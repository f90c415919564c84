"""Finds a valve that sticks and slips, from its loop's output, measurement and set point alone.

While the stem is stuck the output ramps, and the measurement stands off its set point. Then it jumps. Kano and others
look for such strokes of the output. He and others tell them from any other oscillation by fitting two curves: tight
tuning and an outside disturbance give a smooth one, and stiction one with a corner. So each stroke is fitted by

    a polynomial                                                       a valve that moves all the time
    a level, and then a step through 1 / (lag s + 1), for a few lags    one that stood, and slipped

on means of 1 to 64 samples, so that any period can be seen. A slip counts if the second fits better, and goes the
way that the controller was pushing. Several slips, after strokes of like length, raise the fault. Travel
without a slip ends it, so it stands while the output rests.

    M. Kano, H. Maruta, H. Kugemoto and K. Shimizu, Practical Model and Detection Algorithm for Valve Stiction, 2004
    Q. P. He, J. Wang, M. Pottmann and S. J. Qin, A Curve Fitting Method for Detecting Valve Stiction in Oscillating
        Control Loops, 2007
    M. Jelali and B. Huang (eds), Detection and Diagnosis of Stiction in Control Loops, 2009, which compares both
"""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.loops.blocks import CHUNK, OPEN, SHUT, Blocks

LEAST_BAND = 0.5  # percent of travel: every valve has some friction
_SIZES = 1, 2, 4, 8, 16, 32, 64  # of a block, in samples
_SHORTEST, _LONGEST, _AFTER = 4, 36, 3  # blocks: of standing, and after the one that holds the slip
_DEPTH = _LONGEST + _AFTER + 3
_SLIP = _DEPTH - _AFTER - 1
_LAGS = 0.0, 0.3, 1.0, 100.0  # in strokes: from a flow to a level
_BETTER = 1.0, 2.5  # times smaller squared error than the polynomial's: for a jump, and for a corner
_CLEAR = 5.0  # times the scatter, for a jump
_QUIET = 2.0  # times the variance of the measurement's own noise, within which it has truly stood
_DRIFT = 0.25  # of the jump: a measurement that comes so far by itself is answering the output
_ALIKE = 1.5  # the largest ratio between two strokes of one valve
_RAISE, _MOST = 3.5, 12.0  # evidence: in each direction, or in one alone, as when the other strokes are too brief
_WEIGHTIEST = 3.0  # of one slip, so that it takes two
_PER_BAND = 0.1  # the evidence that is lost to each band of travel
_FREE = 20.0  # bands of travel without a slip, after which none is left
_OUTPUT, _READING, _AIM, _NOISE, _REPEATS = range(5)


class Slip(NamedTuple):
    at: int  # a sample
    block: int
    upward: bool  # the output's stroke
    band: float  # how far that went, in percent of travel
    weight: float


@dataclass
class _Evidence:
    down_and_up: list[float] = field(default_factory=lambda: [0.0, 0.0])
    band: float = math.nan
    onset: int = 0
    raised: bool = False
    counted_until: list[int] = field(default_factory=lambda: [0, 0])  # one slip shows at several block sizes
    travel: float = 0.0  # in bands, since the last slip
    anchor: float = math.nan  # the output, when its travel was last counted
    reading: float = math.nan


class Stiction:
    """Of one valve. With `of_position`, the measurement is its position feedback, and the set point its output."""

    def __init__(self, *, of_position: bool) -> None:
        self._of_position, self.evidence = of_position, _Evidence()
        self._blocks = [Blocks(size, _DEPTH, 5) for size in _SIZES]

    def feed(self, output: Array, reading: Array, set_point: Array, acting: Mask, clock: int) -> None:
        """`CHUNK` samples, up to `clock`. The set point may be NaN. `acting` is where the controller is."""
        own, changes = self.evidence, np.diff(reading, prepend=self.evidence.reading)
        own.reading, output = reading.item(-1), np.where(acting & (output > SHUT) & (output < OPEN), output, np.nan)
        rows = np.column_stack([output, reading, set_point, changes**2 / 2, changes == 0])
        windows = [each.feed(rows) for each in self._blocks]
        ends = [
            (clock - size * back, size)
            for size, each in zip(_SIZES, windows, strict=True)
            for back in reversed(range(len(each)))
        ]
        for slip in sorted(self._slips(np.concatenate(windows), ends), key=lambda each: -each.weight):
            self._count(slip)
        if any(own.down_and_up):
            self._count_travel(output)
        enough = min(own.down_and_up) >= _RAISE or max(own.down_and_up) >= _MOST - 1
        own.raised = enough or (own.raised and any(own.down_and_up))

    def renew(self) -> None:
        self.evidence = _Evidence()
        self.interrupt()

    def interrupt(self) -> None:
        for each in self._blocks:
            each.forget()

    def save(self) -> dict[str, Any]:
        return {"evidence": asdict(self.evidence), "blocks": [each.save() for each in self._blocks]}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.evidence = _Evidence(**asdict(_Evidence(**saved["evidence"])))
        for each, own in zip(self._blocks, saved["blocks"], strict=True):
            each.restore(own)

    def _slips(self, windows: Array, ends: list[tuple[int, int]]) -> Iterator[Slip]:
        ways, bands, lengths = _strokes(windows[:, :_SLIP, _OUTPUT])
        for index in np.flatnonzero((bands > LEAST_BAND) & (lengths >= _SHORTEST) & (lengths <= _LONGEST)).tolist():
            (end, size), length = ends[index], int(lengths[index])
            window = windows[index, _SLIP - length :]
            # A reading that is held, as by an analyser or a historian, stands and jumps by itself.
            held = window[:length, _REPEATS].mean() > 0.5 and not self._of_position
            steady = np.abs(np.diff(window[:length, _OUTPUT])).max() < 0.6 * bands[index]
            whole = np.isfinite(window[:, :_AIM]).all()
            if steady and whole and not held and (weight := _weight(window, length, size)):
                yield Slip(end - _AFTER * size, size, bool(ways[index] > 0), float(bands[index]), weight)

    def _count(self, slip: Slip) -> None:
        own = self.evidence
        if slip.at <= own.counted_until[slip.upward] + slip.block:
            return
        if not 1 / _ALIKE < slip.band / own.band < _ALIKE:
            if sum(own.down_and_up) > slip.weight:
                return
            own.down_and_up, own.band = [0.0, 0.0], slip.band
        if not (own.raised or any(own.down_and_up)):
            own.onset, own.anchor = slip.at, math.nan
        own.travel = 0.0
        own.band += (slip.band - own.band) / 4
        own.down_and_up[slip.upward] = min(own.down_and_up[slip.upward] + slip.weight, _MOST)
        own.counted_until[slip.upward] = slip.at + 2 * slip.block

    def _count_travel(self, output: Array) -> None:
        """In steps of half a band, which noise on the output does not make. A leap counts as one."""
        own = self.evidence
        for value in output[~np.isnan(output)].tolist():
            if not abs(value - own.anchor) < own.band / 2:
                own.anchor, own.travel = value, own.travel + 0.5
                own.down_and_up = [max(each - _PER_BAND / 2, 0.0) * (own.travel < _FREE) for each in own.down_and_up]


def _strokes(outputs: Array) -> tuple[Array, Array, Array]:
    """Of the stroke that each row ends with: its sign, its travel, and its blocks but for one of settling."""
    ways = np.sign(outputs[:, -1] - outputs[:, -4])
    behind = np.nan_to_num((outputs[:, -1:] - outputs[:, ::-1]) * ways[:, None], nan=-np.inf)
    farthest = np.maximum.accumulate(behind, axis=1)
    turned = np.logical_or.accumulate(behind < 0.75 * farthest - LEAST_BAND / 10, axis=1)
    behind = np.where(turned, -np.inf, behind)
    return ways, behind.max(axis=1), behind.argmax(axis=1).astype(float)


def _weight(window: Array, length: int, size: int) -> float:
    """The evidence of a slip after `length` blocks of standing, or 0."""
    reading, aim = window[:, _READING], window[:, _AIM]
    aim = aim if np.isfinite(aim).all() else np.full(len(aim), (reading[:length].mean() + reading[length:].mean()) / 2)
    errors, reading = (aim - reading)[length // 2 : length], reading - reading.mean()
    smooth, curves, fits = _curves(length)
    terms = fits @ reading
    squares = ((reading - (curves @ terms[..., None])[..., 0]) ** 2).sum(axis=-1)
    lag, moment = np.unravel_index((squares * np.where(_LAGS, 2, 1)[:, None]).argmin(), squares.shape)
    left, jump = squares[lag, moment] + 1e-18, terms[lag, moment, -1]
    scatter, error = math.sqrt(left / (len(reading) - 3)), errors[-1] if lag else errors.mean()
    rival = ((smooth[int(lag > 0)] @ reading) ** 2).sum()
    pushed = error * jump > 0 and abs(error) > max(scatter, abs(aim[length + 1] - aim[length - 2]))
    if not (pushed and rival > _BETTER[int(lag > 0)] * left and abs(jump) * (_AFTER if lag else 1) > _CLEAR * scatter):
        return 0.0
    if lag:
        return min(length / 8, 2) * min(math.log2(rival / left) - 1, 2)
    if np.polyfit(np.arange(length) / length, reading[:length], 1)[0] / jump > _DRIFT:
        return 0.0
    quiet = reading[:length].var(ddof=1) < _QUIET * np.median(window[:length, _NOISE]) / size
    return min(length * size / 8, _WEIGHTIEST) if quiet else min(length / 16, 1.0)


@functools.cache
def _curves(length: int) -> tuple[Array, Array, Array]:
    """What a cubic and a quartic leave. Then by lag and moment of the slip, its curves and their least squares."""
    count = length + 1 + _AFTER
    times = (np.arange(count * CHUNK) + 0.5) / CHUNK
    powers = [np.vander(np.linspace(-1, 1, count), terms) for terms in (4, 5)]

    def curve(lag: float, moment: float) -> Array:
        since = np.maximum(times - length - moment, 0)
        answers = [lag * -np.expm1(-each / lag) for each in (times, since)] if lag else [0 * times, since > 0]
        return np.asarray(np.column_stack([np.ones(len(times)), *answers]).reshape(count, CHUNK, 3).mean(axis=1))

    curves = np.array([[curve(lag * length, moment) for moment in (0.1, 0.5, 0.9)] for lag in _LAGS])
    return np.array([np.eye(count) - each @ np.linalg.pinv(each) for each in powers]), curves, np.linalg.pinv(curves)
