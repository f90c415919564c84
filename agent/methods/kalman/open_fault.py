"""The events of a fault that is OPEN: explained afresh at every sample, until one explanation has held."""

from dataclasses import replace

import numpy as np

from agent.diagnosis.certainty import DEFINITE, rank
from agent.diagnosis.interface import Kind
from agent.diagnosis.screening import ERRATIC_SPIKES, ERRATIC_WITHIN, SPIKE_SAMPLES, WINDOW
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import HIGH_4, LOW_1, LOW_4, LOW_16, LOW_SLOWEST, LOW_VIEWS
from agent.methods.kalman.gradual import explain_views, without_stale_evidence
from agent.methods.kalman.lifecycle import PROCESS, Event, Explanation, Stage, TrackedFault
from agent.methods.kalman.review import RULED_OUT, Review
from agent.methods.kalman.step_matching import RAMP, STEP


def review_open(review: Review) -> None:
    """Opens a fault if there is cause, and follows the one that is open."""
    faults, memory = review.faults, review.memory
    for tag in review.hints.dead.nonzero()[0].tolist():
        _declare_dead(review, tag)
    ratios = without_stale_evidence(memory, faults.tables()).tolist()
    if faults.open is None and (max(ratios) > 1 or review.hints.jumped):
        faults.open = TrackedFault(
            Stage.OPEN, review.clock, seen_at=review.clock, patience=c.CONFIRM_AFTER * review.hints.jumped
        )
        lately = [tag for tag in faults.relapses if faults.relapsed(tag, review.clock)]
        faults.open.named_before = max(lately, key=lambda tag: faults.relapses[tag][1], default=PROCESS)
    if faults.open:
        _follow(review, faults.open, max(ratios), max(ratios[LOW_1:]))


def _follow(review: Review, fault: TrackedFault, ratio: float, lasting: float) -> None:
    """`ratio` is the strongest test's, and `lasting` that of the strongest low-gain one."""
    open_for = review.clock - fault.seen_at + 1
    fault.tripped_for += ratio > 1
    noise = _noise(review, open_for)
    found, shape, unmistakable = (noise, STEP, review.hints.jumped) if noise else _sudden(review, open_for, ratio)
    if found and shape > RAMP:
        _spike(review, fault, found)
    elif unmistakable or (noise and fault.shown) or ratio > (c.RELEASE if fault.tripped_for > SPIKE_SAMPLES else 1):
        found = found or _gradual(review, open_for, lasting / min(ratio, 1))
        if _is_the_process(review, fault, found):
            found, _ = explain_views(review.memory, review.faults.tables(), review.priors(), as_upset=True)
            found.age = max(open_for - 1, review.clock - fault.began)
        _adopt(review, fault, found)
        # The first sample of a step cannot be told from a spike.
        fault.shown = open_for > 1 or found.age > SPIKE_SAMPLES or found.suspect == PROCESS
        fault.shown &= not noise or ratio > 1 or fault.explained_for > SPIKE_SAMPLES
        _decide(review, fault, found, unmistakable or lasting > c.RELEASE)
    elif open_for <= fault.patience:  # the outputs may yet answer an input's jump
        fault.shown = False
    else:
        fault.shown &= fault.tripped_for > SPIKE_SAMPLES
        review.move(fault, Event.CALM)


def _spike(review: Review, fault: TrackedFault, found: Explanation) -> None:
    """ERRATIC_SPIKES spikes on one tag in quick succession are noise."""
    assert found.errors is not None
    faults, tag = review.faults, found.suspect
    count, last = faults.spikes.get(tag, (0, 0))
    count = count * (review.clock - last <= ERRATIC_WITHIN) + 1
    faults.spikes[tag] = count, review.clock
    fault.adopt(found, review.clock)
    if count < ERRATIC_SPIKES or tag in faults.held:
        review.spike = tag
        fault.shown = False
        review.move(fault, Event.SPIKE, found.errors)
    else:
        fault.size = float(np.abs(found.errors).max())
        fault.patience = c.CONFIRM_AFTER // 2
        review.leave_out(fault, Kind.NOISE)


def _adopt(review: Review, fault: TrackedFault, found: Explanation) -> None:
    fault.explained_for = fault.explained_for * (found.suspect == fault.suspect) + 1
    fault.upset_for += found.suspect == PROCESS
    fault.contested |= fault.upset_for > c.SETTLE_AFTER or any(
        review.clock - other.began < 2 * WINDOW for tag, other in review.faults.held.items() if tag != found.suspect
    )
    fault.adopt(found, review.clock)
    excess = np.abs(review.memory.excess.sum(axis=1)) / review.memory.weights.sum(axis=1)[:, None]
    newly = np.abs(excess[LOW_4] - excess[LOW_SLOWEST])
    fault.contested |= bool((np.delete(newly, fault.suspect) > c.FAR_OUT).any())


def _is_the_process(review: Review, fault: TrackedFault, found: Explanation) -> bool:
    """Instruments seldom fail together. Faults of like weight that begin together become one upset, and stay so."""
    faults = review.faults
    if found.suspect == fault.suspect != PROCESS and fault.explained_for >= c.SETTLE_AFTER:
        weights = faults.sensitivity[LOW_VIEWS].max(axis=0)
        others = [each for tag, each in faults.held.items() if tag not in (PROCESS, found.suspect) and not each.stuck]
        for other in others:
            alike = abs(found.size) * weights[found.suspect] > c.UNEXPLAINED * abs(other.size) * weights[other.suspect]
            if abs(other.began - fault.began) < WINDOW and alike:
                review.move(other, Event.SUPERSEDED)
                fault.several_tags = True
                fault.began = min(fault.began, other.began)
    return fault.several_tags or (len(faults.held) >= c.MOST_FAULTS and found.suspect not in faults.held)


def _decide(review: Review, fault: TrackedFault, found: Explanation, lasting: bool) -> None:
    faults, tag, settled = review.faults, fault.suspect, fault.explained_for > SPIKE_SAMPLES
    sure = tag != PROCESS and rank(found.log_odds)[1][0] >= DEFINITE
    if settled and _reads_zero(review, fault):
        review.leave_out(fault, Kind.BROKEN)
    elif settled and review.is_frozen(fault):
        review.leave_out(fault, Kind.FROZEN)
    elif settled and faults.relapsed(tag, review.clock) > 1:
        fault.size = abs(fault.size)
        fault.patience = review.clock - faults.relapses[tag][1]
        review.leave_out(fault, Kind.NOISE)
    elif found.kind == Kind.NOISE and fault.explained_for > c.CONFIRM_AFTER / 2:
        fault.patience = 0
        review.leave_out(fault, Kind.NOISE)
    elif tag in faults.held and found.errors is not None:
        if fault.explained_for > c.SETTLE_AFTER:
            _change_size(review, faults.held[tag], found)
            review.move(fault, Event.MERGED)
    elif lasting and fault.explained_for >= c.CONFIRM_AFTER * (2 - sure) and (tag != PROCESS or _steady(review, fault)):
        watched = bool(faults.sensitivity[LOW_VIEWS, tag].max() > 1)
        fault.patience = c.FADE_AFTER[watched] * (found.errors is not None)
        review.move(fault, Event.CONFIRMED, found.errors)


def _change_size(review: Review, fault: TrackedFault, step: Explanation) -> None:
    assert step.errors is not None
    before, ramp = abs(fault.size), step.kind == Kind.DRIFT
    drifts = ramp and step.size * fault.size > 0 and fault.kind != Kind.GAIN
    review.add_step(fault, step.errors, Kind.DRIFT if drifts else fault.kind)
    fault.variance += step.variance
    if abs(fault.size) < before / 2 and not ramp:
        review.move(fault, Event.REPAIRED)


def _steady(review: Review, upset: TrackedFault) -> bool:
    """Whether an upset is a steady shift, which can be allowed for. If so, it takes in one that stands already."""
    memory, faults = review.memory, review.faults
    left = memory.ratios(faults.tables(), memory.sums - memory.lasting_effect(upset.corrections()))
    if left[: LOW_16 + 1].max() > 1:
        return False
    if earlier := faults.held.get(PROCESS):
        total = earlier.size * earlier.direction + upset.size * upset.direction
        upset.size = float(np.linalg.norm(total)) + 1e-12
        upset.direction = total / upset.size
    return True


def _reads_zero(review: Review, fault: TrackedFault) -> bool:
    """An input is often truly zero, so there the explanation must have held, and be the section's only one."""
    tag, hints, tags = fault.suspect, review.hints, review.design.tags
    if not 0 <= tag < len(review.design.roles.tags) or not hints.zero[tag] or hints.steady_for[tag] < SPIKE_SAMPLES:
        return False
    shortfall = float(-np.sign(tags.centre[tag]) * fault.size)
    if tag < review.memory.outputs:
        return shortfall > c.ZERO_TRUTH
    return shortfall > 0 and not review.faults.held and fault.explained_for >= c.CONFIRM_AFTER - 1


def _declare_dead(review: Review, tag: int) -> None:
    faults, unit = review.faults, np.eye(len(review.design.suspects))[tag]
    if (fault := faults.held.get(tag)) is None:
        fault = faults.open = TrackedFault(Stage.OPEN, review.clock)
        age = min(int(review.hints.steady_for[tag]), WINDOW)
        fault.adopt(Explanation(tag, Kind.BROKEN, age, unit, 0.0, 0.0, RULED_OUT * (1 - unit)), review.clock)
    if fault.stage != Stage.LEFT_OUT:
        review.leave_out(fault, Kind.BROKEN)
    fault.kind = Kind.BROKEN


def _sudden(review: Review, open_for: int, ratio: float) -> tuple[Explanation | None, int, bool]:
    """A recent change on one suspect that accounts for the tests, its shape, and whether it is beyond doubt."""
    if review.changes.llr_bound < c.SIGNIFICANT:
        return None, STEP, False
    memory, changes, priors = review.memory, review.changes, review.priors(standing=True)
    best = shape, _, suspect = changes.best(priors)
    llr, leftover = float(changes.llr[best]), changes.leftover(best, open_for)
    if llr < c.SIGNIFICANT or leftover > 2 * c.UNEXPLAINED * llr:
        return None, shape, False
    found = changes.explanation(best, priors, leftover)
    assert found.errors is not None
    left = memory.ratios(review.faults.tables(), memory.sums - memory.recent_effect(suspect, found.errors)[1])
    if left.max() > max(1, c.UNEXPLAINED**0.5 * ratio):
        return None, shape, False
    return found, shape, shape == STEP and _unmistakable(review, best, found.size)


def _unmistakable(review: Review, best: tuple[int, int, int], size: float) -> bool:
    """Whether a step may stand though no low-gain view bears it out."""
    design, changes = review.design, review.changes
    _, onset, suspect = best
    limit = design.views.limits[: LOW_1 + 1, 1 + suspect].max() * min(1, design.information_factor[HIGH_4] ** 0.5)
    large = bool(2 * changes.llr[best] > (c.UNMISTAKABLE * limit) ** 2)
    if len(design.bank.filters) > 1:  # an input that jumps starts a transient that no model follows closely
        return large and suspect < review.memory.outputs
    supported = min(changes.support[best], changes.in_window[best] / 2) > c.JUMP_SUPPORT
    return large or bool(onset >= c.SETTLE_AFTER and abs(size) > c.JUMP_LEAST and supported)


def _noise(review: Review, open_for: int) -> Explanation | None:
    """Noise on an instrument, if its reading is the only rough one."""
    if not review.hints.rough.any():
        return None
    noise = review.noise() * (review.priors(standing=True) == 0)
    if np.count_nonzero(noise) != 1:
        return None
    size, odds = float(noise.max()), np.where(noise, 0, -c.SIGNIFICANT)
    return Explanation(int(noise.argmax()), Kind.NOISE, open_for - 1, noise / size, size, (size / 3) ** 2, odds)


def _gradual(review: Review, open_for: int, lasting: float) -> Explanation:
    """A change that the low-gain views hardly show is no instrument's."""
    found, _ = explain_views(review.memory, review.faults.tables(), review.priors())
    if found.suspect == PROCESS or lasting < c.RELEASE:
        return replace(found, suspect=PROCESS, kind=Kind.UPSET, age=open_for - 1)
    return replace(found, age=max(found.age, open_for - 1))
