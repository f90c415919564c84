"""Carries running sections into the groups that a reload has built for them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from agent.diagnosis.interface import State
from agent.monitor.containment import VERDICT_ARRAYS, rows_of
from agent.monitor.events import Moment
from agent.monitor.group import GroupMonitor
from agent.monitor.snapshot import GroupSnapshot


class Carried(NamedTuple):
    """The sections whose filters need no warm-up. Any other keeps only its alarms and its faults."""

    same_filter: Collection[str] = ()  # their model, period and sources are as they were
    relearned: Collection[str] = ()  # their new model takes the recent running as normal, and keeps no faults


def hand_over(new: GroupMonitor, sources: Mapping[int, tuple[GroupMonitor, int]], carried: Carried, at: Moment) -> None:
    """Fills `new`, which has not run, from where each of its rows was. The old groups are only read."""
    for row, (old, old_row) in sources.items():
        section, saved = new.group.sections[row], old.save_alarms(old_row)
        if old.group.sections[old_row].suspend_when != section.suspend_when:
            saved["conditions"] = None
        new.restore_alarms(row, saved, at)
        same_filter = section.name in carried.same_filter
        if section.name in carried.relearned:
            new.pipeline.containment.prime(row, [rows_of(sample, [old_row]) for sample in old.filters.recent])
            new.filters.sampled_at[row] = old.filters.sampled_at[old_row]
        else:
            new.restore_filters(row, old.save_filters(old_row) if same_filter else None)
        for name, figures in new.snapshot.offsets.items() if same_filter else ():
            figures[row] = old.snapshot.offsets[name][old_row]
        _show_as_before(new.snapshot, row, old.snapshot, old_row, standing=bool(new.pipeline.delays.standing(row)))
    olds = {old for old, _ in sources.values()}
    for old in olds:
        if [each.model.roles for each in old.group.sections] == [each.model.roles for each in new.group.sections]:
            new.filters.recent.extend(old.filters.recent.copy())
    ran = (row for row, (old, _) in sources.items() if old.snapshot.samples)
    diagnoses = {row: each for row in ran if (each := new.pipeline.delays.standing(row))}
    new.snapshot = replace(
        new.snapshot,
        shown=replace(new.snapshot.shown, diagnoses=diagnoses),
        wall=max((old.snapshot.wall for old in olds), default=0.0),
        samples=max((old.snapshot.samples for old in olds), default=0),
    )


def _show_as_before(new: GroupSnapshot, row: int, old: GroupSnapshot, old_row: int, *, standing: bool) -> None:
    """Into a snapshot that nobody has seen. The section would otherwise read `starting`, with its flags down."""
    roles, was = new.group.sections[row].model.roles, old.group.sections[old_row].model.roles
    spikes = dict(zip(was.tags, old.spikes[old_row].tolist(), strict=True))
    new.spikes[row] = [spikes.get(tag, 0) for tag in roles.tags]
    new.failures[row], new.judged[row] = old.failures[old_row], old.judged[old_row]
    if roles == was:
        for name in VERDICT_ARRAYS:
            getattr(new.shown.verdicts, name)[row] = getattr(old.shown.verdicts, name)[old_row]
        state = old.shown.state[old_row]
        new.shown.state[row] = State.STARTING if state == State.FAULT and not standing else state
        new.shown.extrapolating[row] = old.shown.extrapolating[old_row]
        new.values[row, : len(roles.tags)] = old.values[old_row, : len(roles.tags)]
