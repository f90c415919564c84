"""The worklist at the end of some running, and the course of each tag's offset on the way."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from agent.commission.findings.timing import TimedFindings
from agent.commission.upkeep.running import Running
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Array
from agent.monitor.filters import HEALTH_EVERY
from agent.monitor.findings import Finding
from agent.monitor.site import Monitor
from agent.monitor.snapshot import GroupSnapshot

_MOST_LOOKS = 2000


@dataclass(frozen=True, eq=False)
class Examined:
    """One section after some running."""

    section: Section
    snapshot: GroupSnapshot
    times: Array  # of each look, in seconds since 1970
    offsets: Array  # (looks, tags)
    errors: Array


def examine(
    section: Section,
    tags: Mapping[str, Tag],
    running: Running,
    progress: Callable[[float], None],
    findings: Sequence[Finding] = (),
) -> Examined:
    """Runs the section's own diagnosis from a fresh state. `running` must hold a reading.

    A finding of that time that was entered later acts at its end.
    """
    (monitor,) = Monitor.of([section], tags).groups
    looks = []
    count = np.flatnonzero(np.isfinite(running.values).any(axis=1))[-1] + 1
    every = max(HEALTH_EVERY, count // _MOST_LOOKS)
    blank = np.full(len(section.model.roles.tags), np.nan)
    last = running.times[count - 1] + section.period_s
    timed = TimedFindings(monitor, 0, (each for each in findings if each.time <= last), running.times[:count])
    for first, end in itertools.pairwise(sorted({*range(0, count, every), *timed.samples, count})):
        timed.apply_before(first)
        monitor.run(running.values[first:end, None], running.times[first:end, None])
        health = monitor.examine(0)
        looks.append((running.times[end - 1], *((health.offset, health.error) if health else (blank, blank))))
        progress(end / count)
    if timed.left:
        timed.apply_before(count)
        monitor.examine(0)
    return Examined(section, monitor.snapshot, *map(np.array, zip(*looks, strict=True)))
