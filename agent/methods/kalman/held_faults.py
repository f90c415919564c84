"""The events of the faults that are STANDING or LEFT_OUT: has each changed, ended, or found a better explanation?"""

from bisect import bisect_right
from dataclasses import replace

import numpy as np

from agent.diagnosis.interface import Kind
from agent.diagnosis.screening import SPIKE_SAMPLES, WINDOW
from agent.methods.kalman import constants as c
from agent.methods.kalman import tracking
from agent.methods.kalman.design import HIGH_1, HIGH_GAIN, LOW_1, LOW_4, LOW_16, LOW_VIEWS
from agent.methods.kalman.gradual import explain_views
from agent.methods.kalman.lifecycle import PROCESS, Event, Explanation, Stage, TrackedFault
from agent.methods.kalman.memory import AGES
from agent.methods.kalman.review import Review
from agent.methods.kalman.step_matching import STEP


def review_held(review: Review) -> None:
    due, hints = review.clock % c.TRACK_EVERY == 0, review.hints
    for fault in list(review.faults.held.values()):
        if fault.stuck:
            if hints.moved[fault.suspect] and not hints.zero[fault.suspect]:
                review.move(fault, Event.REPAIRED)
        elif fault.stage == Stage.LEFT_OUT:
            if due:
                _follow_erratic(review, fault)
        elif review.is_frozen(fault):
            review.leave_out(fault, Kind.FROZEN)
        elif not _stepped_back(review, fault) and due:
            _follow_standing(review, fault)


def _follow_erratic(review: Review, fault: TrackedFault) -> None:
    """An instrument that errs now and then is sound again only after twice its longest quiet spell."""
    noise, quiet_for = review.noise()[fault.suspect], review.clock - fault.seen_at
    if size := noise or (fault.patience and _error(review, fault.suspect)):
        fault.seen_at = review.clock
        fault.size = float(fault.size + size) / 2
        if fault.patience:
            fault.patience = min(max(fault.patience, quiet_for - c.TRACK_EVERY), c.RELAPSE_WITHIN)
        review.faults.allow_for()
    elif quiet_for > 2 * fault.patience:
        review.move(fault, Event.REPAIRED)


def _error(review: Review, tag: int) -> float:
    """The root-mean-square error of a tag since the last look, or 0 if its own tests would show none."""
    tables = review.faults.tables(tag)
    recent = review.memory.recent()
    limits = review.design.views.limits[:, 1 + tag]
    regime = recent.regime[: c.TRACK_EVERY]
    innovations = recent.residuals[: c.TRACK_EVERY, HIGH_GAIN, :, None]
    whitened = (tables.whitening[HIGH_1, regime] @ innovations)[..., 0]
    lengths = tables.lengths[HIGH_1, regime, tag]
    sizes = (whitened * tables.signatures[HIGH_1, regime, :, tag]).sum(axis=1) / (lengths + 1e-12)
    views, _ = review.memory.evidence(tables)
    if views.tests()[LOW_16, 1 + tag] > limits[LOW_16]:
        return float(np.hypot(views.sizes[LOW_16, tag], sizes.std()))
    return float(sizes.std()) * bool((sizes**2 * lengths > (c.RELEASE * limits[HIGH_1]) ** 2).any())


def _stepped_back(review: Review, fault: TrackedFault) -> bool:
    """A step of the known size needs less evidence than a new fault of any size."""
    borne_out = review.clock - fault.seen_at <= c.TRACK_EVERY and review.clock - fault.began >= c.FADE_AFTER[False]
    if fault.suspect == PROCESS or (borne_out and not review.faults.open):  # the views will see such a fault end
        return False
    if abs(review.level(fault)) < 1 / 2:  # a gain error hardly shows now
        return False
    changes = review.changes
    size = -fault.size * review.level(fault)
    steps = np.s_[STEP, :, fault.suspect]
    llrs = size * changes.match[steps] - size**2 * changes.information[steps] / 2
    onset = int(llrs.argmax())
    if llrs[onset] < max(c.SIGNIFICANT, c.RELEASE * changes.llr.max()) or onset < SPIKE_SAMPLES:
        return False
    precision = 1 / (fault.variance * review.level(fault) ** 2 + 1e-12)
    step = (size * precision + changes.match[steps][onset]) / (precision + changes.information[steps][onset])
    review.add_step(fault, step * (onset >= AGES), fault.kind)
    review.move(fault, Event.REPAIRED)
    return True


def _follow_standing(review: Review, fault: TrackedFault) -> None:
    faults, memory, tables = review.faults, review.memory, review.faults.tables(fault.suspect)
    found = tracking.estimate(memory, tables, fault)
    if found.contradicted:
        review.move(fault, Event.REPAIRED)
        memory.sums[~LOW_VIEWS] = 0  # its end was not seen, as in a gap, so the transient cannot be taken out
        return
    if _has_died(review, fault, found):
        review.leave_out(fault, Kind.BROKEN)
        return
    if faults.open and review.clock - faults.open.seen_at < WINDOW and faults.open.suspect != fault.suspect:
        return  # the views hold something else too
    if review.tripped and (not faults.open or review.clock - faults.open.seen_at < c.SETTLE_AFTER):
        return  # this may be its end, which is known only once it has outlasted a spike
    size, fault.variance = tracking.resized(fault, found)
    kind = fault.kind
    age = review.clock - fault.began
    instrument = 0 <= fault.suspect < len(review.design.roles.tags)
    fitted_kind, fitted_size = tracking.likeliest_kind(memory, tables, fault, age) if instrument else (kind, size)
    if fitted_kind != kind:
        fault.first_size = fitted_size
    if Kind.GAIN in (kind, fitted_kind):  # the regression sees every reading, and the views only each regime's mean
        kind, size = fitted_kind, fitted_size
    elif kind == Kind.BIAS and abs(size) > c.GROWN * abs(fault.first_size) + 2 * fault.variance**0.5:
        kind = Kind.DRIFT
    review.resize(fault, size, kind)

    # What slower views hold is mostly from before the fault.
    old_enough = bisect_right(review.design.views.scales.tolist(), max(age, c.FAST_SCALES[-1]), LOW_1)
    clearness = found.sizes[LOW_1:old_enough] ** 2 / found.variances[LOW_1:old_enough]
    ratio = max(clearness.ravel().tolist()) ** 0.5 / c.LIMIT_SIGMAS
    if fault.suspect != PROCESS:  # in the usual mix of regimes, so that a long idle spell is no evidence against it
        column = fault.suspect + len(fault.direction) * (kind == Kind.GAIN)
        ratio = max(ratio, abs(fault.size) * max(faults.sensitivity[LOW_1:, column].tolist()))
    if ratio > c.HOLD:
        fault.seen_at = review.clock
        fault.patience = min(fault.patience, c.FADE_AFTER[True])
    elif review.clock - fault.seen_at > fault.patience or abs(fault.size) < abs(fault.first_size) / 2:
        review.move(fault, Event.FADED)
        return

    whole = memory.sums + memory.lasting_effect(fault.corrections())
    rival, strength = explain_views(memory, tables, review.priors(seeing=fault.suspect), whole, old_enough)
    if strength > c.RELEASE:
        _weigh_rival(review, fault, rival)


def _has_died(review: Review, fault: TrackedFault, found: tracking.Estimates) -> bool:
    """Its suspect rests at zero, and the latest samples put the truth well away from there."""
    tag, hints = fault.suspect, review.hints
    if not 0 <= tag < review.memory.outputs or not hints.zero[tag] or hints.steady_for[tag] < c.TRACK_EVERY:
        return False
    shortfall = -np.sign(review.design.tags.centre[tag]) * found.sizes[LOW_4, 0]
    return bool(shortfall > c.ZERO_TRUTH and abs(found.sizes[LOW_16, 0]) > found.variances[LOW_16, 0] ** 0.5)


def _weigh_rival(review: Review, fault: TrackedFault, rival: Explanation) -> None:
    """Old evidence fades and is bounded, so no suspect can lock itself in."""
    latest = np.maximum(fault.onset_odds, -c.SIGNIFICANT) + rival.log_odds
    fault.log_odds = np.maximum(fault.log_odds + (latest - fault.log_odds) / 4, -3 * c.SIGNIFICANT)
    either_is_upset = PROCESS in (fault.suspect, rival.suspect)
    ahead = either_is_upset or fault.log_odds[rival.suspect] - fault.log_odds[fault.suspect] > 0.5
    fault.rivalled_for = (fault.rivalled_for + 1) * bool(rival.suspect != fault.suspect and ahead)
    looks_allowed = c.SETTLE_AFTER if fault.suspect == PROCESS else 1
    if fault.rivalled_for > looks_allowed and rival.suspect not in review.faults.held:
        review.move(fault, Event.SUPERSEDED)
        new = review.faults.confirm(
            replace(rival, log_odds=fault.log_odds, age=review.clock - fault.began), review.clock
        )
        new.onset_odds = fault.onset_odds * (rival.suspect != PROCESS)
        new.patience, new.named_before = fault.patience, fault.suspect
        new.contested = fault.contested or fault.suspect == PROCESS
    elif fault.suspect == rival.suspect == PROCESS:
        # An upset's direction adapts more slowly with age, so that a later instrument fault stands out from it.
        share = min(4 * c.TRACK_EVERY / (review.clock - fault.began + c.TRACK_EVERY), 0.5)
        review.faults.turn(fault, fault.direction + share * (rival.direction - fault.direction))
