"""Carries running sections into the groups that a reload has built for them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from agent.diagnosis.interface import State
from agent.runtime.alarm.delays import Shown
from agent.runtime.cycle.assembly import Assembly
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.diagnose.containment import VERDICT_ARRAYS, blind_verdicts

Place = tuple[SectionGroup, int]


def hand_over(places: Mapping[str, Place], group: SectionGroup, assembly: Assembly) -> None:
    """Fills `group`, which has not run, from where its sections were. The old groups are only read."""
    carried = {}
    for row, section in enumerate(group.sections):
        if section.name not in places:
            continue
        old, at = places[section.name]
        was = old.sections[at]
        if (was.model.roles.tags, was.suspects) != (section.model.roles.tags, section.suspects):
            continue  # its alarms may name what is no longer there
        saved, same_filter = old.save(at), section.name in assembly.same_filter
        if not same_filter:
            saved["diagnoser"] = group.save(row)["diagnoser"]
        if was.suspend_when != section.suspend_when:
            saved["conditions"] = None
        group.restore(row, saved, warm_up=not (same_filter and old.is_current(at)))
        group.spikes[row], group.containment.failures[row] = old.spikes[at], old.containment.failures[at]
        carried[row] = old, at
    for old in {old for old, _ in carried.values()}:
        group.continue_from(old)
    _show_as_before(group, carried)


def _show_as_before(group: SectionGroup, carried: Mapping[int, Place]) -> None:
    """Lest a section read `starting`, with its flags down, until its next cycle."""
    verdicts = blind_verdicts(group.spikes.shape, State.STARTING)
    shown = Shown(verdicts.state.copy(), {}, verdicts, np.zeros(len(group.sections), dtype=np.bool_))
    findings, tags = {}, group.spikes.shape[1]
    for row, (old, at) in carried.items():
        if old.shown:
            for name in VERDICT_ARRAYS:
                getattr(verdicts, name)[row] = getattr(old.shown.verdicts, name)[at]
            shown.state[row], shown.extrapolating[row] = old.shown.state[at], old.shown.extrapolating[at]
            group.values[row, :tags], group.judged[row] = old.values[at, :tags], old.judged[at]
            if at in old.shown.findings:
                findings[row] = old.shown.findings[at]
            group.shown = replace(shown, findings=findings)
