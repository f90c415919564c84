"""Runs a site's exchanger section on its saved state, without sockets."""

import contextlib
from itertools import islice
from unittest import mock

import numpy as np

from agent.config.loader import load_config
from agent.runtime.feed import AgentStatus, Feed
from agent.runtime.notify.notifier import Notifier
from agent.runtime.store import records
from benchmarks.accuracy.single_loops import COLUMNS, Running, simulate
from plants.exchanger.plant import Exchanger
from plants.faults import Fault
from tests.agent.runtime.store.saved_run import SavedRun

ONSET, STOP = 150, 250  # samples: TX110 starts to read high, and the stored run ends
BIAS = 2.0
EPOCH = 1_704_067_200.0  # 2024-01-01 00:00 UTC


class Run(SavedRun):
    async def play(self, until, bias=BIAS):
        """The section's written tags after each sample."""
        plant, written = Exchanger(), []
        names = [*plant.outputs, *plant.inputs]
        for row in islice(plant.simulate(seed=3), self.at, until):
            readings = row + [bias * (name == "TX110" and self.at >= ONSET) for name in names]
            columns = [names.index(name) for name in self.group.group.sections[0].columns]
            written.append(await self.step(readings[columns]))
        return written


@contextlib.contextmanager
def running(site, at, boot="stored"):
    config = load_config(site / "plantwatch.yaml")
    run = Run([config.sections["exchanger"]], config.state_dir, at, EPOCH, config.tags)
    with mock.patch.object(records, "boot_id", return_value=boot), run:
        yield run


async def play_trio(site, at, errors):
    """What the section of three thermometers writes after each sample, while the second has each error in turn."""
    config = load_config(site / "planned/plantwatch.yaml")
    with SavedRun([config.sections["TT-7"]], config.state_dir, at, EPOCH, config.tags) as run:
        return [
            await run.step(50 + np.array([0, error, 0]) + 0.05 * np.sin(run.at * np.arange(1, 4))) for error in errors
        ]


def notifier_of(run, keys):
    """For the site as it now stands, with the destination `workshop`."""
    feed = Feed(run.monitor.snapshot(), lambda: AgentStatus(run.wall(), False, {}, {}, {}, ""), list)
    return Notifier(feed, lambda: {"workshop": keys}, run.folder, run)


def flow_loop(hours, *faults):
    return simulate("flow", 2, 7, hours, faults, Running(load=0.04))


async def play_loop(site, at, until):
    """A flow loop whose valve is stuck from its 120th sample to its 600th."""
    config = load_config(site / "loop/plantwatch.yaml")
    section, readings = config.sections["line"], flow_loop(3, Fault("V", "stuck", 1200, end_s=6000))
    with SavedRun([section], config.state_dir, at, EPOCH, config.tags) as run:
        for row in readings[at:until, [COLUMNS.index(each) for each in section.columns]]:
            await run.step(row)
