"""Runs a site's exchanger section on its saved state, without sockets."""

import contextlib
from itertools import islice
from unittest import mock

from agent.config.loader import load_config
from agent.runtime.alarm.lifecycle import Moment
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.save import keeper, records
from agent.runtime.write.hmi import section_tags
from plants.exchanger.plant import Exchanger
from tests.agent.runtime.stepping import step

ONSET, STOP = 150, 250  # samples: TX110 starts to read high, and the stored run ends
BIAS = 2.0
EPOCH = 1_704_067_200.0  # 2024-01-01 00:00 UTC


class Run:
    def __init__(self, config, at):
        self.group, self.at = SectionGroup([config.sections["exchanger"]], config.tags), at
        self.keeper = keeper.Keeper(lambda: [self.group], config.state_dir, self)

    def now(self):
        return self.at * self.group.period_s

    def wall(self):
        return EPOCH + self.now()

    def moment(self):
        return Moment(self.now(), self.wall())

    async def secure(self):
        for transition in self.group.take_entries():
            self.keeper.note(transition)
        await self.keeper.secure(self.group)

    async def play(self, until, bias=BIAS):
        """The section's written tags after each sample."""
        plant, written = Exchanger(), []
        names = [*plant.outputs, *plant.inputs]
        for row in islice(plant.simulate(seed=3), self.at, until):
            readings = row + [bias * (name == "TX110" and self.at >= ONSET) for name in names]
            step(self.group, readings[[names.index(name) for name in self.group.sections[0].columns]], self.moment())
            await self.secure()
            written.append(section_tags(self.group, 0))
            self.at += 1
        return written


@contextlib.contextmanager
def running(site, at, boot="stored"):
    with mock.patch.object(records, "boot_id", return_value=boot):
        run = Run(load_config(site / "plantwatch.yaml"), at)
    with run.keeper:
        yield run
