"""Follows one section from a test that trips to a named fault.

A case opens when a test trips, and is decided afresh each sample on all the evidence since its onset. Once one
explanation has held, it is settled: taken out of the filters' memory and out of later readings, so the section is
quiet again and the next fault can be found.
"""

import numpy as np

from agent.diagnosis.certainty import DEFINITE, rank
from agent.diagnosis.interface import Array, Kind
from agent.diagnosis.screening import WINDOW, Hints
from agent.methods.kalman.case import Case, Explanation, Settled
from agent.methods.kalman.design import AVERAGING, FILTER_OF_VIEW, HIGH_GAIN, LOW_GAIN, view
from agent.methods.kalman.evidence import (
    AGES,
    OVER_FOR,
    PROFILES,
    SHAPES,
    SIGNIFICANT_LLR,
    SPIKE_SAMPLES,
    STEPS,
    Evidence,
    Scores,
    Shape,
)
from agent.methods.kalman.monitor import FULL_MEMORY, Monitor
from agent.methods.kalman.standing import ALWAYS, LEVEL, Standing
from agent.methods.kalman.statistics import MODEL_ERROR

_SETTLE_AFTER, _RESIZE_AFTER = 16, 4  # samples
_UNEXPLAINED_SHARE = 0.3  # of the energy; about 33 degrees between evidence and signature
_HOLD_RATIO = 0.7  # of the limits: a case that has lasted stays open down to here
_LASTING_RATIO = 0.6  # of the low-gain limits: enough to show that a change has not passed
_UNMISTAKABLE = 2.0  # times the limit
_OUTPUT_PRIOR = 2.0  # log odds; many inputs are a controller's own numbers, which no instrument can falsify
_SETTLED_PRIOR = 6.0  # log odds that a fault has changed its size, against a new one that looks the same
_NOISY_PRIOR = 6.0  # log odds that the noise comes from a tag whose own readings are rough
_LEAP_PRIOR = 6.0  # log odds that a change came from the input that jumped when it began
_LEAP_WAIT = 4  # samples, since the fastest dynamics of a smooth input are the least known
_RAMPS = np.flatnonzero((SHAPES == Shape.RAMP) & (AGES >= 2 * _LEAP_WAIT) & (AGES < WINDOW))
_FAR_OUTSIDE = 3.0  # standard deviations beyond the training range
_LATELY = 2.0  # the weight of the recent excess, since the plant takes time to come back
_ODDS_MEMORY, _ODDS_FLOOR = 0.7, -8.0  # old evidence fades and is bounded, so no suspect can lock itself in


class Investigator:
    """One sample's work on one section's case."""

    def __init__(self, case: Case, monitor: Monitor, row: int, evidence: Evidence, hints: Hints) -> None:
        self._case, self._monitor, self._row, self._evidence, self._noisy = case, monitor, row, evidence, hints.noisy
        self._leaps = {tag: leap for tag, leap in hints.leaps.items() if not hints.noisy[tag]}
        self._standing = Standing(case, monitor, row, evidence.signatures)
        self._weights = (monitor.limits[row, :, 0] / monitor.bounds(row)[:, 0]) ** 2
        self._log_priors = _OUTPUT_PRIOR * (np.arange(monitor.tags) < monitor.outputs)
        self.spike: int | None = None
        self.undecided = False  # the tests trip where the model does not reach

    def faults(self) -> list[Explanation]:
        """The settled faults, oldest first, then any that is still being decided."""
        case = self._case
        for settled in case.settled.values():
            settled.fault.age += 1
            settled.unconfirmed_for += 1
        scores = self._score()
        if self._standing.end_one(scores) or self._backfill(scores):
            scores = self._score()
        newest = (
            self._follow(scores)
            if (case.open_for or self._ratio > 1 or self._unanswered_leap(scores)) and not self._standing.ending
            else None
        )
        self._standing.track(self._weights[LEVEL])
        faults: dict[int | None, Explanation] = {tag: settled.fault for tag, settled in case.settled.items()}
        if newest is not None:
            faults[newest[0]] = newest[1]
        return list(faults.values())

    @property
    def _ratio(self) -> float:
        return float(self._monitor.ratios[self._row].max())

    def _score(self) -> Scores:
        monitor, row = self._monitor, self._row
        weights = self._weights[view(HIGH_GAIN, 4)], self._weights[LEVEL]
        return self._evidence.score(monitor.history(row), monitor.averages[row], *weights)

    def _backfill(self, scores: Scores) -> bool:
        remembered = int(self._monitor.remembered[self._row])
        if self._ratio <= 1 or not SPIKE_SAMPLES < remembered < FULL_MEMORY:
            return False
        llr, history, averages = self._evidence.from_start(scores, remembered)
        if llr <= scores.llr.max():
            return False
        self._monitor.backfill(self._row, history, averages)
        return True

    def _follow(self, scores: Scores) -> tuple[int | None, Explanation] | None:
        """The fault to report while the case stays open, and the settled tag whose report it would replace."""
        case = self._case
        case.open_for += 1
        case.tripped_for += self._ratio > 1
        holding = self._ratio > (_HOLD_RATIO if case.tripped_for > SPIKE_SAMPLES else 1)
        priors = self._log_priors.copy()
        priors[list(case.settled)] += _SETTLED_PRIOR
        tag, best = divmod(int((scores.llr + priors[:, None]).argmax()), len(PROFILES))
        leap = self._unanswered_leap(scores)
        tag, best = leap or (tag, best)
        llr, age = float(scores.llr[tag, best]), int(AGES[best])
        profile = scores.match[tag, best] / scores.information[tag, best] * PROFILES[best]
        leftover = self._evidence.leftover(scores, tag, profile, max(age + 1, case.open_for))
        explained = llr > SIGNIFICANT_LLR and leftover < 2 * _UNEXPLAINED_SHARE * llr and self._quietens(tag, profile)
        case.explained_for = case.explained_for + 1 if explained else 0

        adrift = self._adrift()
        if adrift and not (
            explained and tag in adrift and np.abs(profile).max() > self._monitor.excess[self._row, tag] / 2
        ):
            return self._beyond_the_model(adrift, holding)
        if not explained or self._noisy[tag] or (self._noisy.any() and not holding):
            self._monitor.unwind(self._row)
            fault = self._unexplained(scores, llr)
            still_noisy = (
                fault.kind == Kind.NOISE and self._noisy[fault.suspects[0]] and case.tripped_for > SPIKE_SAMPLES
            )
            if holding or still_noisy:
                return next(iter(fault.suspects), None), fault
        elif SHAPES[best] == Shape.PULSE:
            if llr - scores.llr[:, SHAPES != Shape.PULSE].max() > 3 or OVER_FOR[best] > 3:
                self._standing.take_out(tag, profile)
                self.spike = tag if age - OVER_FOR[best] < SPIKE_SAMPLES else None
            return None
        elif (unmistakable := leap is not None or self._unmistakable(tag, best, llr)) or holding:
            bias = self._bias(scores, tag, best, leftover, leap is not None)
            if self._ready(tag, bias.fault, unmistakable):
                self._standing.settle(tag, profile, bias)
                return None
            # The first sample of a step cannot be told from a spike.
            return (tag, bias.fault) if case.open_for > 1 or age > SPIKE_SAMPLES else None
        case.close()
        return None

    def _unanswered_leap(self, scores: Scores) -> tuple[int, int] | None:
        """An input that jumped or is racing while the process does not follow, and its profile.

        Tag and size are known, so far less evidence is needed than for a fault that could be anywhere.
        """
        suggested = [
            (tag, STEPS[[age]], np.array([size])) for tag, (age, size) in self._leaps.items() if age >= _LEAP_WAIT
        ]
        for tag, slope in enumerate(self._monitor.slopes[self._row].tolist(), self._monitor.outputs):
            if slope and not self._noisy[tag]:
                suggested.append((tag, _RAMPS, slope * (AGES[_RAMPS] + 1)))
        for tag, profiles, sizes in suggested:
            llrs = sizes * scores.match[tag, profiles] - sizes**2 * scores.information[tag, profiles] / 2
            if llrs.max() > max(SIGNIFICANT_LLR, 0.8 * scores.llr.max() - _LEAP_PRIOR):
                return tag, int(profiles[llrs.argmax()])
        return None

    def _adrift(self) -> list[int]:
        """The inputs that are, or lately were, far outside the training range."""
        monitor = self._monitor
        far = np.maximum(monitor.excess[self._row], _LATELY * monitor.strain[self._row]) > _FAR_OUTSIDE
        return [tag for tag in np.flatnonzero(far).tolist() if tag >= monitor.outputs]

    def _beyond_the_model(self, adrift: list[int], holding: bool) -> tuple[None, Explanation] | None:
        """Out there the model is the likeliest thing to be wrong, so no other instrument is blamed.

        A controlled input went there by its set point, which is no fault. Any other may have been driven by an upset.
        """
        monitor, row = self._monitor, self._row
        design = monitor.designs[row]
        self._case.explained_for = 0
        recovered = (
            not monitor.excess[row, adrift].any() and monitor.ratios[row, AVERAGING > 1 / 16].max() < _HOLD_RATIO
        )
        if recovered:
            monitor.forget(row)  # or the slow averages would be held against some instrument later
        if recovered or not holding:
            self._case.close()
        elif any(design.suspects[tag] in design.roles.controlled for tag in adrift):
            self.undecided = True
        else:
            return None, Explanation([], [], Kind.UPSET, self._case.open_for - 1)
        return None

    def _quietens(self, tag: int, profile: Array) -> bool:
        """Whether, without this bias, every view is within its bounds or has lost most of its energy."""
        monitor, row = self._monitor, self._row
        left = monitor.averages[row] - np.tensordot(profile, self._evidence.signatures.views[tag], 1)
        ratios = monitor.ratios_of(slice(row, row + 1), left[None])
        return bool(ratios.max() < max(1, _UNEXPLAINED_SHARE**0.5 * self._ratio))

    def _unmistakable(self, tag: int, best: int, llr: float) -> bool:
        """Plants make small steps of their own. Only a large one is believed after the tests have calmed down."""
        limit = self._monitor.limits[self._row, : view(HIGH_GAIN, 64), 1 + tag].max()
        return bool(SHAPES[best] == Shape.STEP and AGES[best] < WINDOW and 2 * llr > (_UNMISTAKABLE * limit) ** 2)

    def _ready(self, tag: int, fault: Explanation, unmistakable: bool) -> bool:
        if tag in self._case.settled:
            return self._case.explained_for >= _RESIZE_AFTER
        lasting = self._monitor.ratios[self._row, FILTER_OF_VIEW == LOW_GAIN].max() > _LASTING_RATIO
        wait = _SETTLE_AFTER if fault.probabilities[0] >= DEFINITE else 2 * _SETTLE_AFTER
        return bool(self._case.explained_for >= wait and (unmistakable or lasting))

    def _bias(self, scores: Scores, tag: int, best: int, leftover: float, leapt: bool) -> Settled:
        """The best explanation, added to any bias already settled on that tag."""
        # Misfit shows that the likelihoods are sharper than the model deserves; so does using evidence twice.
        log_odds = (scores.llr.max(axis=1) + self._log_priors) / (2 + 0.2 * leftover)
        log_odds[tag] += _LEAP_PRIOR * leapt
        change = size = float(scores.match[tag, best] / scores.information[tag, best])
        variance = (
            float(1 / scores.information[tag, best]) + (tag >= self._monitor.outputs) * (MODEL_ERROR / 3 * size) ** 2
        )
        kind, age = self._kind(best), int(AGES[best])
        if (earlier := self._case.settled.get(tag)) is not None:
            size, variance, age = size + earlier.size, variance + earlier.variance, earlier.fault.age
            kind = Kind.DRIFT if kind == Kind.DRIFT and change * earlier.size > 0 else earlier.fault.kind
            log_odds += _ODDS_MEMORY * np.array(earlier.log_odds)
        log_odds[[other for other in self._case.settled if other != tag]] = -np.inf
        suspects, probabilities = rank(log_odds)
        if suspects[0] != tag:
            factor = self._standing.equivalent(tag, suspects[0])
            size, variance = size * factor, variance * factor**2 + 1e-12
        fault = Explanation(suspects, probabilities, kind, age, size, variance)
        return Settled(fault, size, variance, np.maximum(log_odds - log_odds.max(), _ODDS_FLOOR).tolist())

    def _kind(self, best: int) -> Kind:
        """A change that left no sudden mark came slowly, unless it was there when the section started."""
        watched_for = self._monitor.age[self._row] - self._monitor.warm_up[self._row]
        sudden = SHAPES[best] == Shape.STEP and (AGES[best] < WINDOW or AGES[best] >= watched_for)
        return Kind.BIAS if sudden else Kind.DRIFT

    def _unexplained(self, scores: Scores, best_llr: float) -> Explanation:
        """No bias fits, so this is noise on one instrument, or an upset."""
        llrs, deviations, ages = self._evidence.noise(scores)
        llrs = llrs + _NOISY_PRIOR * self._noisy
        tag, age = int(llrs.argmax()), self._case.open_for - 1
        excess = self._evidence.leftover(scores, tag, 0 * ALWAYS, int(ages[tag]) + 1)
        needed = _NOISY_PRIOR if self._noisy[tag] else SIGNIFICANT_LLR + 1.5 * best_llr
        if llrs[tag] > max(needed, (1 - _UNEXPLAINED_SHARE) * excess / 2):
            return Explanation(
                *rank(llrs / 2), Kind.NOISE, age, float(deviations[tag]), float(deviations[tag] / 3) ** 2
            )
        return Explanation([], [], Kind.UPSET, age)
