"""All that is one section's own and not an array of the monitor: its faults, what it has learned, and its reports."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from agent.compiled import kernel
from agent.diagnosis.interface import Array, Certainty, Finding, Kind, Mask
from agent.methods.kalman.allowances import sensitivity
from agent.methods.kalman.constants import FADE_AFTER, LEARN_EVERY, SIGNIFICANT, TRACK_EVERY, USEFUL_SENSITIVITY
from agent.methods.kalman.faults import Faults
from agent.methods.kalman.findings import Geometry, Report, dead_instrument, reports
from agent.methods.kalman.held_faults import review_held
from agent.methods.kalman.learning import Learning
from agent.methods.kalman.lifecycle import PROCESS, Event, Explanation, Stage
from agent.methods.kalman.memory import SectionMemory
from agent.methods.kalman.offset_view import OffsetView
from agent.methods.kalman.open_fault import review_open
from agent.methods.kalman.review import Hints, Review
from agent.methods.kalman.sudden import Changes

_NEGLIGIBLE = 0.01  # of a relation's variance: such doubt is dropped


class SectionState:
    """After any change, call `install`."""

    def __init__(self, memory: SectionMemory) -> None:
        self.memory, self.design = memory, memory.design
        self.faults, self.learning = Faults(memory), Learning(memory)
        self.offsets = OffsetView(self.design)
        self.reports: list[Report] = []
        self._covered: tuple[object, list[int]] = None, []
        self._dead: tuple[object, list[Report]] = None, []
        self._usual = self.faults.sensitivity[:, : len(self.design.suspects)].max(axis=0)

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.of(self.design)

    @property
    def period(self) -> int:
        """Samples between the reviews that it needs even if no test trips; 0 for none."""
        faults = self.faults
        return 1 if faults.open else TRACK_EVERY if faults.held else LEARN_EVERY * bool(faults.doubt.any())

    def only_waits(self, clock: int) -> bool:
        """Whether it waits for the outputs to answer an input's jump, and no change shows yet.

        If the tests and hints are quiet too, a review would change nothing. This is most of a sound plant's reviews.
        """
        faults, fault = self.faults, self.faults.open
        if not fault or faults.held or fault.explained_for or fault.tripped_for or clock % LEARN_EVERY == 0:
            return False
        return (
            clock - fault.seen_at < fault.patience
            and Changes(self.memory, faults.step_tables()).llr_bound < SIGNIFICANT
        )

    def review(self, clock: int, hints: Hints, *, tripped: bool, learning: bool) -> int | None:
        """Gives the suspect on which it found a spike."""
        faults, due = self.faults, clock % LEARN_EVERY == 0
        if due and not learning and self.memory.monitor.learned[self.memory.row].any():
            self.learning.forget()
        elif due and learning and not (tripped or faults.open or faults.held):
            self.learning.learn()
        if due or tripped:
            doubt = self.learning.doubt()
            doubt *= doubt > _NEGLIGIBLE * np.diagonal(self.design.views.covariances, axis1=2, axis2=3)
            if doubt.any() or faults.doubt.any():
                faults.allow_for(doubt=doubt)
        if not (tripped or hints.jumped or faults.open or faults.held or hints.dead.any()):
            return None
        review = Review(faults, clock, hints, tripped=tripped)
        review_held(review)
        review_open(review)
        faults.compare_signatures()
        return review.spike

    def ignore(self, tags: Mask, returned: Mask) -> None:
        """Blinds the tests to `tags`. What the stand-ins of the `returned` tags put in the views is dropped."""
        self.faults.allow_for(ignored=tags)
        for tag in np.flatnonzero(returned):
            self.memory.forget(np.eye(len(tags))[tag], self.faults.tables())

    def pause(self, clock: int) -> None:
        if self.faults.open:
            self.faults.move(self.faults.open, Event.PAUSE, clock)

    def install(self, missing: Mask, unchecked: Mask, coarsening: Array) -> None:
        """Brings the monitor's tests and the reports up to date.

        Fills in the suspects that are not checked, and how many times larger than usual a fault on each must be.
        """
        faults = self.faults
        faults.install(missing)
        self.reports = reports(faults, self.geometry) if faults.held or (faults.open and faults.open.shown) else []
        tracked = [tag for tag, each in faults.held.items() if each.stage == Stage.STANDING and tag != PROCESS]
        if self._covered[0] is not faults.tables() or self._covered[1] != tracked:
            self._covered = faults.tables(), tracked
            _cover(unchecked, coarsening, sensitivity(self.design, faults.tables()), self._usual, faults.ignored)
            for tag in tracked:
                unchecked[tag], coarsening[tag] = False, 1

    def with_dead(
        self, reports: list[Report], clock: int, broken_for: list[int], frozen_for: list[int], seen: bool
    ) -> list[Report]:
        """The reports, after those of the broken and frozen readings that screening has found."""
        found = [(tag, Kind.BROKEN, clock - age + 1, False) for tag, age in enumerate(broken_for) if age]
        frozen = [(tag, clock - age) for tag, age in enumerate(frozen_for) if age]
        # Several readings that freeze together may be a plant that has stopped.
        found += [(tag, Kind.FROZEN, began, len(frozen) > 1) for tag, began in frozen]
        if self._dead[0] != (found, seen):
            own = [dead_instrument(self.geometry, *each[:3], seen=seen, contested=each[3]) for each in found]
            self._dead = (found, seen), own
        named = [each.finding.suspects for each in self._dead[1]] if reports else []
        return self._dead[1] + [each for each in reports if each.finding.suspects[:1] not in named]

    def take_over(self, standing: Sequence[Finding], clock: int) -> None:
        """Confirms the findings from before a restart, since an open fault's evidence is lost with the filters."""
        names = self.design.suspects
        for finding in standing:
            # An upset is soon found again, and so is a reading that is of no use by itself.
            if not np.isfinite(finding.size) or (tag := names.index(finding.suspects[0])) in self.faults.held:
                continue
            odds = np.full(len(names), -SIGNIFICANT)
            odds[[names.index(name) for name in finding.suspects]] = np.log(np.maximum(finding.probabilities, 1e-3))
            scale = self.design.tags.scale[tag] * (-1 if finding.kind == Kind.PROCESS else 1)
            kind = Kind.DRIFT if finding.kind == Kind.DRIFT else Kind.BIAS
            size = float(finding.size / scale)
            variance = float(np.nan_to_num((finding.size_error / scale) ** 2))
            found = Explanation(tag, kind, finding.age, np.eye(len(names))[tag], size, variance, odds)
            fault = self.faults.confirm(found, clock)
            fault.onset_odds = odds
            fault.contested = finding.certainty != Certainty.DEFINITE
            fault.patience = FADE_AFTER[False] * (finding.kind != Kind.NOISE)
            if finding.kind in (Kind.NOISE, Kind.FROZEN, Kind.BROKEN):
                self.faults.move(fault, Event.USELESS, clock)
                fault.kind = finding.kind
        self.faults.compare_signatures()

    def save(self) -> dict[str, Any]:
        return {**self.faults.save(), "learning": self.learning.save(), "offsets": self.offsets.save()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.faults.restore(saved)
        self.learning.restore(saved["learning"])
        self.offsets.restore(saved["offsets"])


@kernel
def _cover(unchecked: Mask, coarsening: Array, sensitivities: Array, usual: Array, ignored: Mask) -> None:
    for tag in range(len(usual)):
        left = 1e-12
        for each in sensitivities[:, tag]:
            left = max(left, each)
        unchecked[tag] = ignored[tag] or left <= USEFUL_SENSITIVITY * usual[tag] + 1e-6
        coarsening[tag] = max(usual[tag] / left, 1.0)
