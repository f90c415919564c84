"""The monitor and its store, without sockets or a schedule."""

import numpy as np

from agent.monitor.site import Monitor
from agent.runtime.clock import Clock
from agent.runtime.outputs.hmi import section_tags
from agent.runtime.store.saving import StateSaver


class SavedRun(Clock):
    """Its own clock: `at` counts samples. Entering it restores the saved state, and leaving it is a clean stop."""

    def __init__(self, sections, folder, at=0, epoch=0.0, tags=None):
        self.monitor = Monitor.of(sections, tags or {})
        (self.group,) = self.monitor.groups
        self.folder, self.at, self.epoch = folder, at, epoch

    def __enter__(self):
        self.saver = StateSaver(self.monitor, self.folder, self)
        return self

    def __exit__(self, *_):
        self.saver.save(self.monitor.take_changes(), list(self.monitor.places) if self.group.snapshot.samples else ())
        self.saver.journal.close()

    def now(self):
        return self.at * self.group.group.period_s

    def wall(self):
        return self.epoch + self.now()

    @property
    def alarms(self):
        return self.group.snapshot.alarms.get(0, ())

    async def submit(self, command):
        self.monitor.submit(command, self.moment())
        await self.saver.commit(self.group, filters_free=True)

    async def step(self, values):
        """Every section reads `values`. Gives the first one's written tags."""
        snapshot = self.group.step(np.tile(values, len(self.monitor.places)), self.moment())
        await self.saver.commit(self.group, filters_free=True)
        self.at += 1
        return section_tags(snapshot, 0)
