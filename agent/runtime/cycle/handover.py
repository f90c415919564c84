"""Carries running sections into the batches that a reload has built for them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from agent.diagnosis.interface import State
from agent.runtime.alarm.delays import Shown
from agent.runtime.cycle.assembly import Assembly
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.diagnose.containment import VERDICT_ARRAYS, blind_verdicts

Place = tuple[SectionGroup, int]


def hand_over(places: Mapping[str, Place], batch: SectionGroup, wiring: Assembly) -> None:
    """Fills `batch`, which has not run, from where its sections were. The old batches are only read."""
    carried = {}
    for row, section in enumerate(batch.sections):
        if section.name not in places:
            continue
        old, at = places[section.name]
        was = old.sections[at]
        if (was.model.roles.tags, was.suspects) != (section.model.roles.tags, section.suspects):
            continue  # its alarms may name what is no longer there
        saved, same_filter = old.save(at), section.name in wiring.same_filter
        if not same_filter:
            saved["diagnoser"] = batch.save(row)["diagnoser"]
        if was.suspend_when != section.suspend_when:
            saved["conditions"] = None
        batch.restore(row, saved, warm_up=not (same_filter and old.is_current(at)))
        batch.spikes[row], batch.isolation.failures[row] = old.spikes[at], old.isolation.failures[at]
        carried[row] = old, at
    for old in {old for old, _ in carried.values()}:
        batch.continue_from(old)
    _show_as_before(batch, carried)


def _show_as_before(batch: SectionGroup, carried: Mapping[int, Place]) -> None:
    """Lest a section read `starting`, with its flags down, until its next cycle."""
    verdicts = blind_verdicts(batch.spikes.shape, State.STARTING)
    shown = Shown(verdicts.state.copy(), {}, verdicts, np.zeros(len(batch.sections), dtype=np.bool_))
    findings, tags = {}, batch.spikes.shape[1]
    for row, (old, at) in carried.items():
        if old.shown:
            for name in VERDICT_ARRAYS:
                getattr(verdicts, name)[row] = getattr(old.shown.verdicts, name)[at]
            shown.state[row], shown.extrapolating[row] = old.shown.state[at], old.shown.extrapolating[at]
            batch.values[row, :tags], batch.judged[row] = old.values[at, :tags], old.judged[at]
            if at in old.shown.findings:
                findings[row] = old.shown.findings[at]
            batch.shown = replace(shown, findings=findings)
