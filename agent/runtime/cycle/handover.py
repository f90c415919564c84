"""Carries running sections into the groups that a reload has built for them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from agent.diagnosis.interface import State
from agent.runtime.alarm.delays import Shown
from agent.runtime.alarm.lifecycle import Moment
from agent.runtime.cycle.assembly import Assembly
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.diagnose.containment import VERDICT_ARRAYS, blind_verdicts

Place = tuple[SectionGroup, int]


def hand_over(places: Mapping[str, Place], group: SectionGroup, assembly: Assembly, now: Moment) -> None:
    """Fills `group`, which has not run, from where its sections were. The old groups are only read."""
    carried = {row: places[section.name] for row, section in enumerate(group.sections) if section.name in places}
    for row, (old, old_row) in carried.items():
        section = group.sections[row]
        was = old.sections[old_row]
        saved = old.save_alarms(old_row)
        if was.suspend_when != section.suspend_when:
            saved["conditions"] = None
        group.restore_alarms(row, saved, now)
        same_filter = section.name in assembly.same_filter and not old.diagnosing
        if section.name in assembly.relearned and not old.diagnosing:
            group.prime(row, old, old_row)
        else:
            group.restore_filters(row, old.save_filters(old_row) if same_filter else None)
        if same_filter:
            for name, figures in group.worklist.figures.items():
                figures[row] = old.worklist.figures[name][old_row]
        spikes = dict(zip(was.model.roles.tags, old.spikes[old_row].tolist(), strict=True))
        group.spikes[row] = [spikes.get(tag, 0) for tag in section.model.roles.tags]
        group.failures[row] = old.failures[old_row]
        group.heartbeats.counts[row] = old.heartbeats.counts[old_row]
    for old in {old for old, _ in carried.values()}:
        group.continue_from(old)
        if [each.model.roles for each in old.sections] == [each.model.roles for each in group.sections]:
            group.backlog.recent.extend(old.backlog.recent)
    _show_as_before(group, carried)


def _show_as_before(group: SectionGroup, carried: Mapping[int, Place]) -> None:
    """Copies what each section showed. It would otherwise read `starting`, with its flags down, for a cycle."""
    verdicts = blind_verdicts(group.spikes.shape, State.STARTING)
    shown = Shown(verdicts.state.copy(), {}, verdicts, np.zeros(len(group.sections), dtype=np.bool_))
    shown = replace(shown, poor=group.worklist.coverage.poor())
    findings = {}
    tag_count = group.spikes.shape[1]
    for row, (old, old_row) in carried.items():
        if old.shown is None:
            continue
        if old.sections[old_row].model.roles == group.sections[row].model.roles:
            for name in VERDICT_ARRAYS:
                getattr(verdicts, name)[row] = getattr(old.shown.verdicts, name)[old_row]
            shown.state[row] = old.shown.state[old_row]
            shown.extrapolating[row] = old.shown.extrapolating[old_row]
            group.values[row, :tag_count] = old.values[old_row, :tag_count]
        group.judged[row] = old.judged[old_row]
        if standing := group.standing(row):
            findings[row] = standing
        elif shown.state[row] == State.FAULT:
            shown.state[row] = State.STARTING
        group.shown = replace(shown, findings=findings)
