"""One fault that stands, and how it follows the evidence. Sizes are in deviations, and times in samples."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array, Kind
from agent.methods.kalman import constants as c
from agent.methods.kalman.ladder import LEARNED, Tests
from agent.methods.kalman.looks import Look

NEAR_TIE = 0.4  # log odds, against a gain error and for a standing hypothesis, so that the verdict does not flicker
_CLEAR_LEAD = 3.0  # log odds, at which the next suspect has under 5%
_LEFT = 0.4  # of its size: with less left once a rival is allowed for, it is not definite
_STILL_NOISY = 0.5  # of its size, for a controlled tag: set points make its limit high, and noise dips under that


@dataclass
class TrackedFault:
    """An offset, a gain error or noise on one suspect, or an upset."""

    hypothesis: int
    kind: Kind
    onset: int
    raised: int
    size: float = math.nan
    error: float = math.nan
    odds: list[float] = field(default_factory=list)  # by suspect, in logarithms; for an upset, each tag's part in it
    step_odds: list[float] = field(default_factory=list)  # the same from its onset, if that was sudden
    step: list[float] = field(default_factory=list)  # the size and error at that onset, while they hold
    reference: int = LEARNED
    confirmed: float = math.nan  # its size when that was last beyond the limit
    settled: float = math.nan  # its size once the filters had followed it
    ratio: float = 1.0  # at the last look
    sure_size: float = 0.0  # when last far enough beyond the limit to be definite; 0 once it has shrunk from that
    patience: float = 0.0  # for how much more watching it stands without support
    looked: int = 0
    unseen: bool = False  # there has been a gap, in which it may have been repaired, and no support since

    def __post_init__(self) -> None:
        self.confirmed = self.size if math.isnan(self.confirmed) else self.confirmed

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "TrackedFault":
        return cls(**{**data, "kind": Kind(data["kind"])})

    @property
    def suspect(self) -> int:
        return self.hypothesis % len(self.odds)

    def follow(self, tests: Tests, look: Look, horizon: float, *, in_upset: bool) -> bool:
        """Whether it still stands. It ends on evidence that it has shrunk, or after long watching without support."""
        if self.is_plain and look.steps:  # the looks since then were spared, and not missed
            self.looked = max(self.looked, look.clock - c.LOOK_EVERY)
        self.patience -= min(look.clock - self.looked, c.LOOK_EVERY)
        self.unseen |= look.clock - self.looked > c.WINDOW
        self.looked = look.clock
        if self.kind == Kind.NOISE:
            return self._follow_noise(tests, look)
        if self.step and in_upset:  # which spoils the ladder's view of it, or is only its own stale correction
            return not self.unseen or bool((abs(tests.size[:2, LEARNED, self.hypothesis]) > abs(self.size) / 4).any())
        rung, odds = self._choose(tests)
        at = rung, self.reference, self.hypothesis
        size, error, ratio = float(tests.size[at]), float(tests.error[at]), float(tests.ratios[at])
        self.ratio = ratio
        if ratio > 1 and size * self.confirmed > 0:
            self.confirmed, self.patience = size, max(self.patience, horizon * (ratio**2 - 1))
            self.unseen &= not tests.ratios[1, self.reference, self.hypothesis] > 1
            if tests.significance[at] > c.SURE:
                self.sure_size = size
        own = np.s_[1:, self.reference, self.hypothesis]
        lost = c.RELEASE * abs(self.sure_size) - tests.size[own] * math.copysign(1, self.sure_size)
        if (lost > tests.error[own]).any() or (self.sure_size and self._is_contradicted(look, at, error, odds)):
            self.sure_size = 0.0
        if self.step and self._step_holds(size, error, look.tolerances[self.hypothesis], horizon):
            self.odds = odds
            return self.patience >= 0 or ratio > c.RELEASE
        if ratio > c.RELEASE and size * self.confirmed > 0:
            self.size, self.error, self.odds = size, error, odds
            if look.clock - self.raised <= c.WINDOW or math.isnan(self.settled):
                self.settled = size
            elif self.kind == Kind.BIAS and abs(size) > 1.5 * abs(self.settled) + 3 * error:
                self.kind = Kind.DRIFT
            return True
        if (self.confirmed - size) * math.copysign(1, self.confirmed) > error:
            self.patience = min(self.patience, c.LOOK_EVERY - 1)  # one look may be misled by a transient
        return self.patience >= 0

    @property
    def is_plain(self) -> bool:
        """Old, beyond its limit, in sight and without a rival, so that it need not be decided on at every look."""
        *_, second, first = sorted([-math.inf, *self.odds])
        settled = self.looked - self.raised > c.FILTER_MEMORY and self.ratio > 1 and first - second > _CLEAR_LEAD
        return settled and self.kind != Kind.NOISE and not self.unseen

    def _is_contradicted(self, look: Look, at: tuple[int, int, int], error: float, odds: list[float]) -> bool:
        """By the witnesses that its closest rival does not share. A near twin drowns them in the odds."""
        own = at[2]
        rival = max((each for each in range(len(odds)) if each != self.suspect), key=odds.__getitem__, default=own)
        (alone, shared, said), (back, other, its) = look.among(at[:2], [own, rival]).tolist()
        if not (min(alone, other) > 0 and (left := alone - shared * back / other) > 0):
            return False
        size, without = said / alone, (said - shared * its / other) / left
        return bool(without * size < _LEFT * size**2 and abs(without - size) > 2 * error * math.sqrt(alone / left))

    def _follow_noise(self, tests: Tests, look: Look) -> bool:
        if look.noisy and look.noisy[0] == self.suspect:
            self.size, self.patience = look.noisy[1], max(self.patience, c.WINDOW)
        elif not self.step and look.scatter[self.suspect] > _STILL_NOISY * self.size:
            self.patience = max(self.patience, c.WINDOW)
        elif self.step and tests.ratios[: c.RUNGS // 2, LEARNED, self.suspect].max() > 1:
            self.patience = c.STEP_LIFE
        return self.patience >= 0

    def _choose(self, tests: Tests) -> tuple[int, list[float]]:
        """Takes the reference and the hypothesis that fit best. Gives the rung to go by, and each suspect's odds."""
        own, suspects = self.hypothesis, len(self.odds)
        ratios = [tests.ratios[tests.rung(own, each), each, own] for each in (self.reference, 1 - self.reference)]
        if ratios[1] > 1 > ratios[0]:
            self.reference = 1 - self.reference
        llr = tests.llr[:, self.reference]
        odds, lasting = (ladder_odds(llr[rung], suspects) for rung in (llr[:, own].argmax(), -1))
        odds += np.resize(self.step_odds, len(odds)) if self.step_odds else 0
        odds[own], lasting[own] = odds[own] + NEAR_TIE, lasting[own] + NEAR_TIE
        # Only a long stretch has levels enough to tell a gain error from an offset.
        suspect = int(odds.argmax()) % suspects
        rival = suspect + suspects * int(lasting[suspect::suspects].argmax())
        rung = tests.rung(rival, self.reference)
        outdone = lasting[rival] < lasting[own] - 3 * NEAR_TIE
        if rival == own or outdone or tests.ratios[rung, self.reference, rival] < c.RELEASE:
            return tests.rung(own, self.reference), by_suspect(odds, suspects)
        if suspect != self.suspect:
            self.patience = c.LOOK_EVERY
        self.kind = Kind.GAIN if rival >= suspects else Kind.BIAS if self.step_odds else Kind.DRIFT
        self.hypothesis, self.step, self.settled, self.sure_size = rival, [], math.nan, 0.0
        self.confirmed = float(tests.size[rung, self.reference, rival])
        return rung, by_suspect(odds, suspects)

    def _step_holds(self, size: float, error: float, tolerance: float, horizon: float) -> bool:
        """The jump is often known better than the ladder can tell. Both count, until they contradict each other."""
        jump, doubt = self.step[0], math.hypot(self.step[1], c.SIGNATURE_ERROR * self.step[0] / 2)
        if abs(size - jump) > 3 * math.hypot(error, doubt):
            self.step, self.patience = [], c.LOOK_EVERY - 1
            if size / jump > 1:  # it was the start of a ramp, so what it said of the suspects is void
                self.kind, self.step_odds = Kind.DRIFT, []
            return False
        if size / jump > 0.5 and abs(size) > max(1.5 * error, c.RELEASE * tolerance):
            self.patience = max(self.patience, c.PATIENCE * horizon)
        share = doubt**2 / (doubt**2 + error**2)
        self.size, self.error = jump + share * (size - jump), math.sqrt(share) * error
        return True


def log_odds(llr: Array) -> Array:
    """No signature is exact, so the likeliest's ratio is held under 1 / (2 SIGNATURE_ERROR^2)."""
    return np.asarray(llr / (1 + 2 * c.SIGNATURE_ERROR**2 * llr.max()))


def ladder_odds(llr: Array, suspects: int) -> Array:
    """By hypothesis, from one rung."""
    return np.asarray(log_odds(llr) / c.TEMPERATURE - NEAR_TIE * (np.arange(len(llr)) >= suspects))


def by_suspect(odds: Array, suspects: int) -> list[float]:
    """The better of each one's offset and gain error."""
    offsets, gains = odds[:suspects].copy(), odds[suspects:]
    offsets[: len(gains)] = np.maximum(offsets[: len(gains)], gains)
    return list(offsets.tolist())
