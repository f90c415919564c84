"""Which faults stand in one section. At each look, the first of these that applies is done:

    a burst has ended       what was raised during it ends
    a step trips            it is shown at once, and judged afresh at each look until it is old enough to stand
    a fault has gone        it ends, or a rival that fits better takes its place
    a reading is rough      it stands as noise
    a rung trips            its likeliest hypothesis stands, unless a second is needed at once: that is an upset

A suspect has one fault at most. An error that has just come or gone is forgotten by the ladder, whose past says
nothing of its present size.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array, Kind
from agent.diagnosis.screening import SPIKE_SAMPLES
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.fault import TrackedFault, by_suspect, ladder_odds, log_odds
from agent.methods.kalman.ladder import FIRST, LEARNED, Tests
from agent.methods.kalman.looks import Look, step_support

_FORGOTTEN_AFTER = 10  # time scales
_ONSET_ODDS = 3.0  # log odds, at most, that an onset lends its suspect later: a ramp can pass for another's step
_LOOSE_STEP = 3.0  # standard errors: from here a tag whose error is known to change may be behind a step
_REPAIR_ODDS = 3.0  # log odds for a step that would undo a standing fault, or a move that undoes an accepted one


class Faults:
    """`gone_back`, `forget` and `pause_until` are for the ladder, which acts on them before the next sample."""

    def __init__(self, design: KalmanDesign) -> None:
        self.standing: list[TrackedFault] = []
        self.young: TrackedFault | None = None  # a step that is still being judged
        self.upset: TrackedFault | None = None
        self.settled_at = 0  # no step is sought before then, as the last one is still in the window
        self.repairs: list[list[int]] = []  # the suspect and time of each recent one
        self.mended: list[TrackedFault] = []  # said to be repaired, at the time `looked`; their step may yet come
        self.room = np.zeros((2, len(design.suspects) + len(design.roles.tags)))  # see `_goes_back`
        self.gone_back: tuple[int, float, float] | None = None  # a hypothesis, its error, and the learned model's shift
        self.forget: list[int] = []  # suspects
        self.pause_until = 0  # it starts afresh then, since the filters' transient would mislead it
        self._suspects = len(design.suspects)
        self._scales, self._transients = design.ladder.scales, design.bank.transients

    @property
    def hypotheses(self) -> list[int]:
        return [each.hypothesis for each in self.standing]

    @property
    def busy(self) -> bool:
        return bool(self.standing or self.young or self.upset)

    @property
    def at_rest(self) -> bool:
        """Whether the cheap tests will do between reviews."""
        return not (self.young or self.upset or self.standing[1:]) and all(each.is_plain for each in self.standing)

    def shown(self) -> list[TrackedFault]:
        """With the young step, which is a new fault or a repair. Sudden ones come first, and then the clearest."""
        if (step := self.young) is None:
            return sorted(self.standing, key=lambda each: math.inf if each.step else each.ratio)[::-1]
        older = [each for each in self.standing[::-1] if each.raised < step.onset - 1]
        others = [each for each in older if each.suspect != step.suspect]
        repair = len(others) < len(older) or self._mends(step.suspect, step.size, step.onset)
        return others if repair else [step, *older][: c.MOST_FAULTS]

    def is_followed(self, fault: TrackedFault) -> bool:
        """By a slow fault, within a horizon. One change of the process can pass for such a pair, as a leak does."""
        slow = (each for each in self.standing if not each.step_odds and each.kind != Kind.NOISE)
        return any(0 < each.raised - fault.raised < self._scales[-1] for each in slow)

    def rung_within_upset(self, clock: int) -> int:
        """The longest that has all but forgotten the time before it, whose samples weigh far more."""
        age = clock - self.upset.raised if self.upset else math.inf
        return max(int((self._scales * _FORGOTTEN_AFTER <= age).sum()) - 1, 1)

    def decide(self, look: Look) -> None:
        if look.burst:
            if look.burst > SPIKE_SAMPLES and self.busy:
                self.pause_until = look.clock + 1  # no one tag's share of such evidence can be taken out
            self.withdraw(look.clock, since=look.clock - look.burst)
        elif not self._follow_step(look) and not self._follow_standing(look):
            if look.noisy:
                self._raise_noise(*look.noisy, look.clock)
            else:
                self._seek(look)

    def withdraw(self, clock: int, since: int) -> None:
        """Ends any error that was raised `since` then."""
        self.young = None
        for fault in list(self.standing):
            if fault.raised >= since and fault.kind != Kind.NOISE:
                self._end(fault, clock)
        if self.upset and self.upset.raised >= since:
            self.upset = None

    def drop(self, suspects: Sequence[int], clock: int) -> None:
        """Ends whatever is on these, and forgets their evidence."""
        if self.young and self.young.suspect in suspects:
            self.settled_at = self.young.onset + 2 * c.WINDOW
            self.young = None
        self.standing = [each for each in self.standing if each.suspect not in suspects]
        self.forget += suspects

    def expect_repair(self, suspects: Sequence[int], clock: int) -> None:
        """A report of a repair may come before the repair shows, which must not pass for a new fault."""
        ending = [each for each in (*self.standing, self.young) if each and each.suspect in suspects]
        mended = [*self.mended, *(replace(each, looked=clock) for each in ending[:1] if each.kind != Kind.NOISE)]
        self.mended = mended[-c.MOST_FAULTS :]

    def take_over(self, faults: Sequence[TrackedFault | None]) -> None:
        """Adds those of alarms that stood before a restart, but for any that are known."""
        self._stop_judging()
        for fault in filter(None, reversed(faults)):
            if fault.kind == Kind.UPSET:
                self.upset = self.upset or fault
            elif all(each.suspect != fault.suspect for each in self.standing) and len(self.standing) < c.MOST_FAULTS:
                self.standing.append(fault)

    def save(self) -> dict[str, Any]:
        alone = {name: asdict(each) if (each := getattr(self, name)) else None for name in ("young", "upset")}
        lists = {name: [asdict(each) for each in getattr(self, name)] for name in ("standing", "mended")}
        return {**alone, **lists, "settled_at": self.settled_at, "repairs": list(self.repairs)}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.young, self.upset = (saved[name] and TrackedFault.from_data(saved[name]) for name in ("young", "upset"))
        self.standing = [TrackedFault.from_data(each) for each in saved["standing"]]
        self.mended = [TrackedFault.from_data(each) for each in saved.get("mended", ())]
        self.settled_at, self.repairs = saved["settled_at"], list(saved["repairs"])

    def _end(self, fault: TrackedFault, clock: int) -> None:
        self.standing.remove(fault)
        self.forget.append(fault.suspect)
        self.settled_at = max(self.settled_at, clock + 1)

    def _mends(self, suspect: int, change: float, clock: int) -> bool:
        return any(_undoes(change, each.size) for each in self._lately_mended(suspect, clock))

    def _lately_mended(self, suspect: int, clock: int) -> list[TrackedFault]:
        return [each for each in self.mended if each.suspect == suspect and clock - each.looked < self._scales[-1]]

    def _stop_judging(self) -> None:
        """A gap has cut a young step short. What it repaired must not come back, nor what it bore out lapse at once."""
        step, self.young = self.young, None
        for fault in list(self.standing):
            fault.patience = max(fault.patience, 2 * c.WINDOW)  # the ladder says little until the filters have settled
            if step and fault.suspect == step.suspect and fault.raised < step.onset - 1:
                self._end(fault, step.onset)

    def _follow_step(self, look: Look) -> bool:
        """Whether a step has the say."""
        if self.young and look.steps is None:
            self._stop_judging()
            return bool(self.forget)
        earlier, step = self.young, self._step(look)
        self.young = step
        if step is None:
            return False
        overtaken = [each for each in self.standing if each.raised >= step.onset - 1]
        if self.upset and self.upset.raised >= step.onset - 1:
            self.upset = None
        step.raised = earlier.raised if earlier else look.clock
        step.onset = min(step.onset, step.raised)
        if look.clock - step.onset >= c.WINDOW / 2:
            self.forget += [step.suspect, *(each.suspect for each in overtaken)]
            if step.patience == c.STEP_LIFE and self._transients[step.suspect]:
                # The longest, since a loop may answer by moving any other tag. But not for days, which would blind it.
                lasts = min(self._transients.max(), self._scales[-1])
                self.pause_until = max(step.onset + int(lasts), look.clock)
            self.standing, self.young = self.shown()[::-1], None
            self.settled_at = step.onset + 2 * c.WINDOW
            self.mended = [each for each in self.mended if each.suspect != step.suspect]
            self._count_repairs(step, look.clock)
        return True

    def _step(self, look: Look) -> TrackedFault | None:
        if (steps := look.steps) is None or look.clock < self.settled_at:
            return None
        if (np.abs(steps.size) > _LOOSE_STEP * steps.error)[: len(look.loose)][look.loose].any():
            return None
        odds = log_odds(np.maximum(steps.llr - steps.own, 0)) + steps.own
        for each in self.standing:
            odds[each.suspect] += _REPAIR_ODDS * _undoes(steps.size[each.suspect], each.size)
        for place in {each.suspect for each in self.mended} - {each.suspect for each in self.standing}:
            odds[place] += _REPAIR_ODDS * self._mends(place, steps.size[place], look.clock)
        suspect = int(odds.argmax())
        size, error, ratio = (float(each[suspect]) for each in (steps.size, steps.error, look.step_ratios))
        onset, fresh = look.clock - int(steps.age[suspect]), look.tests[0]
        least, ease = look.tolerances[suspect], c.RELEASE if self.young else 1
        older = [each for each in self.standing if each.raised < onset - 1]
        if any(
            each.kind in (Kind.GAIN, Kind.NOISE) and (each in older or each.suspect == suspect)
            for each in self.standing
        ):
            return None  # these make steps of their own
        if same := next((each for each in older if each.suspect == suspect), None):
            if not _undoes(size, same.size):
                return None  # the ladder follows a change of size
            support, ease = 0.5, c.RELEASE
        elif any(each.suspect == suspect for each in self.standing):
            support, ease = 1, c.RELEASE  # the ladder was first to see it
        elif _undoes(size, fresh.size[-1, FIRST, suspect] - fresh.size[-1, LEARNED, suspect]):
            return None  # the repair of an error that had been learned
        elif not self.young and steps.age[suspect] > c.WINDOW / 2 and _rules_out(fresh, suspect, size):
            return None  # found so late, it would be on the ladder by now
        else:
            support = 0 if self.upset else step_support(fresh, self._scales, steps)[suspect]
            farthest = look.beyond[np.arange(len(look.beyond)) != suspect].max(initial=0)
            least = least or c.LEAST_STEP + c.SIGNATURE_ERROR * farthest  # the filters do not learn on
            ringing = [abs(each.size) for each in older if look.clock - each.onset < c.FILTER_MEMORY]
            least += c.SIGNATURE_ERROR * max(ringing, default=0)  # they are still answering another fault's onset
        if min(ratio, ratio / c.UNMISTAKABLE + support) < ease or abs(size) < ease * (least + error):
            return None
        patience = c.STEP_LIFE if ratio > c.UNMISTAKABLE else 2 * c.WINDOW
        at_onset = np.maximum(odds - odds.max(), -_ONSET_ODDS).tolist()
        step = TrackedFault(suspect, Kind.BIAS, onset, look.clock, size, error, odds.tolist(), at_onset, [size, error])
        return replace(
            step, patience=patience, sure_size=size * bool(ratio > c.SURE and not look.patchy), looked=look.clock
        )

    def _count_repairs(self, step: TrackedFault, clock: int) -> None:
        """An error that has twice gone and come back is one erratic instrument, and not many faults."""
        self.repairs = [each for each in self.repairs if clock - each[1] < c.STEP_LIFE]
        if all(each.suspect != step.suspect for each in self.standing):
            self.repairs.append([step.suspect, clock])
        elif step in self.standing and sum(suspect == step.suspect for suspect, _ in self.repairs) > 1:
            step.kind, step.size, step.patience = Kind.NOISE, abs(step.size) / 2, c.STEP_LIFE

    def _follow_standing(self, look: Look) -> bool:
        """Whether any has ended or changed its hypothesis. The other tests then allowed for what no longer stands."""
        for fault, tests in zip(list(self.standing), look.tests[1:], strict=True):
            hypothesis = fault.hypothesis
            if not fault.follow(tests, look, self._scales[-1], in_upset=self.upset is not None or look.misfit > 1):
                self._end(fault, look.clock)
                return True
            if fault.hypothesis != hypothesis:
                return True
        return False

    def _raise_noise(self, tag: int, deviation: float, clock: int) -> None:
        if all(each.kind != Kind.NOISE for each in self.standing):
            older = [each for each in self.standing if each.suspect != tag and clock - each.raised > 2 * c.WINDOW]
            onset = min([max(clock - c.WINDOW, 0), *(each.onset for each in self.standing if each not in older)])
            odds = np.where(np.arange(self._suspects) == tag, 0.0, -99.0).tolist()
            noise = TrackedFault(
                tag, Kind.NOISE, onset, clock, deviation, deviation / c.WINDOW**0.5, odds, patience=c.WINDOW
            )
            self.standing, self.upset = [*older[: c.MOST_FAULTS - 1], noise], None

    def _seek(self, look: Look) -> None:
        tests, candidates = look.tests[0], look.tests[0].candidates()
        rung, reference = divmod(int(candidates.argmax()), 2)
        ratio, odds = candidates[rung, reference], ladder_odds(tests.llr[rung, reference], self._suspects)
        onset = min(max(look.clock - int(self._scales[rung]) + 1, 0), self.upset.onset if self.upset else look.clock)
        at = 1 if look.misfit > 1 else rung, reference  # samples that fit nothing leave a longer rung as it was
        known = [own.llr[at][each.hypothesis] for each, own in zip(self.standing, look.tests[1:], strict=True)]
        if tests.llr[at].max() < c.SIGNATURE_ERROR**2 * max(known, default=0):
            self.upset = None  # what is left may be the error of a standing fault's signature
            return
        if ratio > 1 and self._goes_back(tests, rung, reference, odds):
            return
        if (parts := self._upset_of(look, rung, reference, ratio)) is not None:
            for fault in parts:
                self.standing.remove(fault)
            onset = min([onset, *(each.onset for each in parts)])
            self.upset = self.upset or TrackedFault(0, Kind.UPSET, onset, look.clock)
            self.upset.odds = look.moved(self.rung_within_upset(look.clock)).tolist()
            return
        self.upset = None
        if ratio > (c.ANOTHER if any(not each.step_odds for each in self.standing) else 1):
            best = int(odds.argmax())
            size, error = float(tests.size[rung, reference, best]), float(tests.error[rung, reference, best])
            sudden = self._scales[rung] <= c.WINDOW or look.clock < 2 * self._scales[rung] + c.WINDOW
            kind = Kind.GAIN if best >= self._suspects else Kind.BIAS if sudden else Kind.DRIFT
            for before in self._lately_mended(best, look.clock):
                if before.hypothesis == best and before.size * size > 0:  # it is still there
                    kind, onset = before.kind, before.onset
            fault = TrackedFault(best, kind, onset, look.clock, size, error, by_suspect(odds, self._suspects))
            self.standing.append(replace(fault, reference=reference, ratio=float(ratio), looked=look.clock))

    def _goes_back(self, tests: Tests, rung: int, reference: int, odds: Array) -> bool:
        """A disagreement that was accepted may fade, and come again. `room` is how far each may go, down and up."""
        size = tests.size[rung, reference]
        move = np.clip(size, *self.room)
        back = (np.abs(move) > np.abs(size) / 2) & (tests.significance[rung, reference] > c.RELEASE)
        if not back[best := int((odds + _REPAIR_ODDS * back).argmax())]:
            return False
        shift = float(size[best] - tests.size[rung, LEARNED, best]) * (best < self._suspects)
        self.gone_back = best, float(move[best]) - shift, shift
        self.forget.append(best % self._suspects)
        return True

    def _upset_of(self, look: Look, rung: int, reference: int, ratio: float) -> list[TrackedFault] | None:
        """None if one more fault would explain what is left. Otherwise, the standing ones that it takes in."""
        ease, llr = c.RELEASE if self.upset else 1, look.tests[0].llr[rung, reference]
        best, share = int(llr.argmax()), c.TOGETHER[int(look.tolerances.any())]
        slow = [
            (fault, tests.llr[rung, reference, fault.hypothesis])
            for fault, tests in zip(self.standing, look.tests[1:], strict=True)
            if not fault.step_odds and fault.kind != Kind.NOISE
        ]
        parts = [
            fault
            for fault, own in slow
            if min(own, llr[best]) > share * max(own, llr[best]) and look.clock - fault.raised < 5 * self._scales[-1]
        ]
        if parts and ratio > c.RELEASE and rung > 1:
            return parts
        upset = look.misfit > ease and abs(look.tests[0].size[rung, reference, best]) > ease * look.tolerances[best]
        if ratio > ease and not upset:
            second = look.beside(best)
            other = rung, reference, int(second.llr[rung, reference].argmax())
            upset = second.llr[other] > ease * share * llr[best] and second.ratios[other] > ease * c.RELEASE
            upset = upset or len(self.standing) == c.MOST_FAULTS
        if not upset:
            return None
        return [fault for fault, _ in slow if self.upset is None and look.clock - fault.raised < c.WINDOW]


def _undoes(change: float, error: float) -> bool:
    return bool(abs(error + change) < abs(error) / 2)


def _rules_out(tests: Tests, suspect: int, size: float) -> bool:
    """Whether the briefest rung leaves no room for half this error."""
    at = 0, LEARNED, suspect
    return bool(tests.size[at] * math.copysign(1, size) + 3 * tests.error[at] < abs(size) / 2)
