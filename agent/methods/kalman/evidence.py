"""Log-likelihood ratios of every hypothesis: which tag, what shape of bias, and since when.

With whitened evidence x and the effect h of a unit fault, size = h'x / h'h and LLR = (h'x)^2 / (2 h'h).
Evidence comes in two parts: the window of high-gain residuals, and the low-gain filter's averages.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from weakref import WeakValueDictionary

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.screening import WINDOW
from agent.methods.kalman.design import AVERAGING, HIGH_GAIN, LOW_GAIN, KalmanDesign, view
from agent.methods.kalman.signatures import SPAN_STARTS, Signatures
from agent.methods.kalman.statistics import apply, lengths, span_of

SIGNIFICANT_LLR = 8.0  # four standard errors
SPIKE_SAMPLES = 2  # the longest pulse that is a spike

_LEVEL_VIEWS = [view(LOW_GAIN, scale) for scale in (4, 16, 64)]
_NOISE_LENGTHS = (8, 16, WINDOW)
_NOISE_RATIOS = 2.0 ** np.arange(-1, 24)


class Shape(IntEnum):
    STEP = 0
    RAMP = 1
    PULSE = 2


def _profiles() -> Iterator[tuple[Shape, int, int, Array]]:
    """Shape, samples since the onset, samples since the end, and the profile with a peak of 1."""
    ends = np.r_[SPAN_STARTS[1:], 2 * SPAN_STARTS[-1]]
    middles = (SPAN_STARTS + ends - 1) / 2
    for end in ends:
        yield Shape.STEP, end - 1, 0, (end > SPAN_STARTS).astype(float)
        if end > 3:
            yield Shape.RAMP, end - 1, 0, np.maximum(1 - middles / end, 0)
    for over in range(1, 9):
        for end in range(over + 1, WINDOW - 8):
            yield Shape.PULSE, end - 1, over, ((over <= SPAN_STARTS) & (end > SPAN_STARTS)).astype(float)


SHAPES, AGES, OVER_FOR, PROFILES = (np.array(column) for column in zip(*_profiles(), strict=True))
STEPS = np.flatnonzero(SHAPES == Shape.STEP)
# A richer shape has more ways to fit noise, so it has to win by a margin.
_HANDICAP = np.array([0.0, 1.5, 3.0])[SHAPES]


@dataclass(frozen=True, eq=False)
class Scores:
    """Per tag and profile."""

    match: Array  # h'x
    information: Array  # h'h
    llr: Array
    window: Array  # the whitened high-gain residuals, (window, outputs)
    level: Array  # the whitened low-gain averages
    window_match: Array  # (tags, spans)
    window_weight: float
    level_weight: float


class Evidence:
    """The tables of one design, with the ignored tags free to have read anything."""

    def __init__(self, design: KalmanDesign, ignored: tuple[int, ...]) -> None:
        self.signatures = signatures = _signatures(design)
        self._whitening = design.tests.whitening
        self._deflation = _slow_deflation(design)
        tags, spans = signatures.history.shape[:2]
        effects = [
            self._whiten_window(signatures.history).reshape(tags, spans, -1),
            self._whiten_level(signatures.views).reshape(tags, spans, -1),
        ]
        # In the averages, only a lasting error in an ignored tag is taken out: any error would take out everything.
        free = effects[0][list(ignored)].reshape(-1, effects[0].shape[2])
        lasting = [
            np.einsum("tvo,vw->tvwo", self._whiten_level(signatures.views[[tag]].sum(1)), np.eye(3)) for tag in ignored
        ]
        self._free = [span_of(free), span_of(np.reshape(lasting, (-1, effects[1].shape[2])))]
        self._effects = [part - part @ free.T @ free for part, free in zip(effects, self._free, strict=True)]
        grams = [part @ part.swapaxes(1, 2) for part in self._effects]
        self._information = [np.einsum("tps,ps->tp", PROFILES @ gram, PROFILES) for gram in grams]
        self._noise_modes = [np.linalg.eigh(grams[0][:, :length, :length]) for length in _NOISE_LENGTHS]

    def score(self, history: Array, averages: Array, window_weight: float, level_weight: float) -> Scores:
        """The weights, at most 1, discount each part while its tests are widened."""
        window, level = self._whiten(history, averages)
        window_match = self._effects[0] @ window
        match = (window_weight * window_match + level_weight * (self._effects[1] @ level)) @ PROFILES.T
        information = window_weight * self._information[0] + level_weight * self._information[1] + 1e-9
        llr = match**2 / (2 * information) - _HANDICAP
        return Scores(
            match, information, llr, window.reshape(WINDOW, -1), level, window_match, window_weight, level_weight
        )

    def from_start(self, scores: Scores, watched: int) -> tuple[float, Array, Array]:
        """The likeliest bias that is older than the section's start, so that only its tail was ever recorded.

        Returns its LLR, and what a full memory of it would add to the history and to the averages.
        """
        history, views = self.signatures.history.sum(axis=1), self.signatures.views.sum(axis=1)
        lost_history = history * (watched <= np.arange(WINDOW))[:, None]
        lost_views = views * ((1 - AVERAGING) ** watched)[:, None]
        window, level = self._whiten(history - lost_history, views - lost_views)
        match = scores.window_weight * window @ scores.window.ravel() + scores.level_weight * level @ scores.level
        information = scores.window_weight * lengths(window) ** 2 + scores.level_weight * lengths(level) ** 2 + 1e-9
        tag = (match**2 / information).argmax()
        size = match[tag] / information[tag]
        return float(size * match[tag] / 2), size * lost_history[tag], size * lost_views[tag]

    def leftover(self, scores: Scores, tag: int, profile: Array, samples: int) -> float:
        """The energy in the latest samples that the profile leaves, beyond what noise could hold."""
        left = scores.window - (profile @ self._effects[0][tag]).reshape(WINDOW, -1)
        count = left[:samples].size
        return max(0.0, scores.window_weight * float((left[:samples] ** 2).sum()) - 1.5 * count - 4 * count**0.5)

    def noise(self, scores: Scores) -> tuple[Array, Array, Array]:
        """Per tag: LLR, standard deviation and age of the likeliest added white noise.

        In the modes of H'H, LLR = sum(s z^2 / (1 + s l) - log(1 + s l)) / 2 for noise of variance s.
        """
        llrs, variances = [], []
        for length, (gains, modes) in zip(_NOISE_LENGTHS, self._noise_modes, strict=True):
            power = scores.window_weight * np.einsum("ts,tsm->tm", scores.window_match[:, :length], modes)[:, None] ** 2
            variance = _NOISE_RATIOS / np.maximum(gains.mean(axis=1, keepdims=True), 1e-9)
            growth = 1 + variance[..., None] * np.maximum(gains, 0)[:, None]
            llrs.append((variance[..., None] * power / growth - np.log(growth)).sum(axis=2) / 2)
            variances.append(variance)
        llr, variance = np.hstack(llrs), np.hstack(variances)
        best = np.arange(len(llr)), llr.argmax(axis=1)
        return (
            llr[best],
            np.sqrt(variance[best] / scores.window_weight),
            np.repeat(_NOISE_LENGTHS, len(_NOISE_RATIOS))[best[1]] - 1,
        )

    def _whiten(self, history: Array, averages: Array) -> list[Array]:
        parts = (
            part.reshape(*part.shape[:-2], -1) for part in (self._whiten_window(history), self._whiten_level(averages))
        )
        return [part - part @ free.T @ free for part, free in zip(parts, self._free, strict=True)]

    def _whiten_window(self, history: Array) -> Array:
        whitened = history @ self._whitening[0].T
        return np.asarray(whitened - whitened.mean(axis=-2, keepdims=True) @ self._deflation)

    def _whiten_level(self, averages: Array) -> Array:
        # The averages overlap, so together they count as one.
        return apply(self._whitening[_LEVEL_VIEWS] / len(_LEVEL_VIEWS) ** 0.5, averages[..., _LEVEL_VIEWS, :])


def _slow_deflation(design: KalmanDesign) -> Array:
    """Real innovations are biased. Taking this share of their mean out whitens them over the window.

    An offset of variance s along a direction makes the mean of N white samples 1 + N s times as variable.
    """
    scale = 16
    colouring = design.tests.whitening[0] @ np.linalg.pinv(design.tests.whitening[view(HIGH_GAIN, scale)])
    variances, directions = np.linalg.eigh(colouring @ colouring.T)
    offsets = np.maximum(variances - 1 / (2 * scale - 1), 0)
    return np.asarray(directions * (1 - 1 / np.sqrt(1 + WINDOW * offsets)) @ directions.T)


# Built when a section first needs them, since most are quiet most of the time, and kept while a diagnoser holds them.
_SIGNATURES: WeakValueDictionary[KalmanDesign, Signatures] = WeakValueDictionary()
_EVIDENCE: WeakValueDictionary[tuple[KalmanDesign, tuple[int, ...]], Evidence] = WeakValueDictionary()


def _signatures(design: KalmanDesign) -> Signatures:
    return _SIGNATURES.get(design) or _SIGNATURES.setdefault(design, Signatures.of(design.bank, len(design.suspects)))


def evidence_for(design: KalmanDesign, ignored: tuple[int, ...]) -> Evidence:
    return _EVIDENCE.get((design, ignored)) or _EVIDENCE.setdefault((design, ignored), Evidence(design, ignored))
