"""Keeps settled faults: takes them out of the filters' memory, tracks their size, and lets them go."""

import numpy as np

from agent.diagnosis.interface import Array
from agent.methods.kalman.case import Case, Settled
from agent.methods.kalman.design import LOW_GAIN, view
from agent.methods.kalman.evidence import AGES, PROFILES, SIGNIFICANT_LLR, SPIKE_SAMPLES, STEPS, Scores
from agent.methods.kalman.monitor import Monitor
from agent.methods.kalman.signatures import SPAN_STARTS, Signatures
from agent.methods.kalman.statistics import apply, lengths

LEVEL = view(LOW_GAIN, 16)
ALWAYS = np.ones(len(SPAN_STARTS))

_FADE_SAMPLES = 600  # an unconfirmed bias becomes as uncertain as it is large in this time
_HOLD_SIGMAS = 1.5  # it takes less evidence to hold an alarm than to raise one
_PATIENCE = 8  # samples of an open case before the settled faults themselves are doubted


class Standing:
    def __init__(self, case: Case, monitor: Monitor, row: int, signatures: Signatures) -> None:
        self._case, self._monitor, self._row, self._signatures = case, monitor, row, signatures
        self.ending = False  # a fault seems to have just ended, but it may yet be a spike

    def take_out(self, tag: int, profile: Array) -> None:
        """Remove a bias from the section's memory, which closes the case."""
        if tag >= self._monitor.outputs:
            self._monitor.allow_for(self._row, tag, float(np.abs(profile).max()))
        self._monitor.retract(self._row, self._signatures, tag, profile)
        self._case.close()

    def settle(self, tag: int, profile: Array, settled: Settled) -> None:
        """`settled` may name another tag than the one that was corrected so far, and then takes its place."""
        self.take_out(tag, profile)
        earlier = self._case.settled.pop(tag, None)
        suspect = settled.fault.suspects[0]
        if suspect != tag:
            self.take_out(tag, -(profile[0] + (earlier.size if earlier else 0)) * ALWAYS)
            self.take_out(suspect, settled.size * ALWAYS)
        self._case.settled[suspect] = settled

    def equivalent(self, tag: int, other: int) -> float:
        """The bias on `other` whose lasting effect is closest to that of a unit bias on `tag`."""
        effects = self._level_effects([tag, other])
        return float(effects[0] @ effects[1] / (effects[1] @ effects[1] + 1e-12))

    def end_one(self, scores: Scores) -> bool:
        """A step back of the known size needs less evidence than a new fault of any size."""
        for tag, settled in self._case.settled.items():
            llrs = -settled.size * scores.match[tag, STEPS] - settled.size**2 * scores.information[tag, STEPS] / 2
            best = STEPS[llrs.argmax()]
            if llrs.max() > max(SIGNIFICANT_LLR, 0.7 * scores.llr.max()):
                self.ending = bool(AGES[best] < SPIKE_SAMPLES)
                if not self.ending:
                    self._release(tag, PROFILES[best])
                return not self.ending
        return False

    def track(self, level_weight: float) -> None:
        """Weigh each settled size, which ages, against what the low-gain filter shows now."""
        monitor, row, settled = self._monitor, self._row, self._case.settled
        if not settled:
            return
        if self._case.open_for:  # the view holds something else too
            self._drop_if_all_is_well()
            return
        effects = self._level_effects(list(settled))
        level = monitor.designs[row].tests.level_whitening @ monitor.averages[row, LEVEL]
        prior = [each.variance + each.size**2 * each.unconfirmed_for / _FADE_SAMPLES for each in settled.values()]
        covariance = np.linalg.pinv(np.diag(1 / np.array(prior)) + level_weight * effects @ effects.T, hermitian=True)
        changes = level_weight * covariance @ effects @ level
        for (tag, each), change, variance in zip(list(settled.items()), changes, np.diag(covariance), strict=True):
            each.fault.size, each.fault.variance = each.size + float(change), abs(float(variance))
            if each.fault.size * np.sign(each.size) < _HOLD_SIGMAS * each.fault.variance**0.5:
                self._release(tag, ALWAYS)

    def _drop_if_all_is_well(self) -> None:
        """Settled faults that only make the raw readings look worse were wrong, or are over."""
        monitor, row, settled = self._monitor, self._row, self._case.settled
        if self._case.open_for < _PATIENCE:
            return
        level = view(LOW_GAIN, 4)
        corrected = monitor.averages[row, level]
        raw = corrected + np.array([each.size for each in settled.values()]) @ monitor.steady[row, level, list(settled)]
        sizes = lengths(apply(monitor.whitening[row, level], np.array([raw, corrected])))
        if sizes[0] < monitor.bounds(row)[level, 0] < sizes[1]:
            for tag in list(settled):
                self._release(tag, ALWAYS)
            monitor.forget(row)

    def _release(self, tag: int, since: Array) -> None:
        self.take_out(tag, -self._case.settled.pop(tag).size * since)

    def _level_effects(self, tags: list[int]) -> Array:
        whitening = self._monitor.designs[self._row].tests.level_whitening
        return np.asarray(self._monitor.steady[self._row, LEVEL, tags] @ whitening.T)
