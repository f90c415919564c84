"""A slow section beside a slow twin and a quick one, over real Modbus sockets. A reading of 8 blocks, and 3 raises."""

import asyncio
import threading
from dataclasses import replace

import numpy as np
import pytest

from agent.config.schema import Writes
from agent.diagnosis.interface import Sample, State
from agent.methods.table import METHODS
from agent.runtime.diagnose.slow_section import LONG_GAP, MAX_BACKLOG, SlowSection
from tests.agent.methods.stub import stub_method
from tests.agent.runtime.service.test_reload import Fragile, Weak, reload, seen
from tests.agent.runtime.test_agent import LimitDesign, served, site, until  # noqa: F401


class Gate:
    def __init__(self):
        self.reached, self.opened = threading.Event(), threading.Event()

    def diagnoser(self, designs):
        gate = self

        class Blocking(Fragile):
            def step(self, sample):
                verdicts = super().step(sample)
                if (self.fragile & (sample.values[:, 0] == 8)).any():
                    gate.reached.set()
                    assert gate.opened.wait(30)
                return verdicts

        return Blocking(designs)


@pytest.fixture
def gate():
    gate = Gate()
    yield gate
    gate.opened.set()


@pytest.fixture
async def plant(site, gate, monkeypatch):  # noqa: F811
    """Only section `a` can block. It has seen two samples, and its second tag is flagged."""
    monkeypatch.setitem(METHODS, "slow", stub_method(gate.diagnoser, slow=True))
    site.plc = await site.add_plc("a")
    quick = site.sections["a"]
    site.sections["quick"] = replace(quick, name="quick", write=Writes())
    for name, design, write in (("a", Weak, quick.write), ("twin", LimitDesign, Writes())):
        model = replace(quick.model, designs={"slow": design(quick.model.roles)})
        site.sections[name] = replace(quick, name=name, method="slow", model=model, write=write)
    await site.plc.publish(np.array([0, 20.0]))
    await site.start()
    await site.tick()
    return site


async def blocked_tick(plant, gate):
    await plant.plc.publish(np.array([8, 20.0]))
    start, cycles = plant.clock.now(), plant.metric("cycles_total", section="twin")
    await plant.clock.advance_to(start + 1)
    await until(lambda: gate.reached.is_set() and plant.metric("cycles_total", section="twin") > cycles)
    await plant.clock.advance_to(start + 1.96)
    await plant.agent.settled()
    await plant.clock.advance_to(start + 1)


async def test_a_blocked_section_shows_no_data_and_costs_the_others_nothing(plant, gate):
    for _ in range(10):
        await blocked_tick(plant, gate)
    assert await served(plant.plc, "a.State", "a2.Fault", "a.Heartbeat") == [State.NO_DATA, 1, 12]
    assert [plant.metric("overruns_total", section=name) for name in ("a", "twin", "quick")] == [10, 0, 0]
    assert [plant.metric("cycles_total", section=name) for name in ("twin", "quick")] == [12, 12]
    assert not plant.agent.stalled()

    gate.opened.set()
    await plant.tick()
    assert await served(plant.plc, "a.State") == [State.FAULT]
    assert seen(plant, "a") == seen(plant, "twin") == 13


async def test_saving_takes_the_last_finished_sample(plant, gate, tmp_path):
    with plant.agent.keeping(tmp_path):
        await blocked_tick(plant, gate)
        assert plant.agent.groups[0].save(0)["diagnoser"] == {"seen": 2}


async def test_neither_a_reload_nor_a_stop_waits_for_a_blocked_section(plant, gate):
    await blocked_tick(plant, gate)
    async with asyncio.timeout(10):
        await reload(plant, sections={**plant.sections, "a": replace(plant.sections["a"], off_delay=1)})
        await plant.plc.publish(np.array([0, 20.0]))
        await plant.tick()
        assert await served(plant.plc, "a.State", "a2.Fault") == [State.FAULT, 1]
        assert seen(plant, "a") == 1  # a filter that is behind the plant is not carried over
        await plant.stop()


async def test_a_slow_section_that_raises_is_isolated(plant):
    await plant.plc.publish(np.array([3, 0.0]))
    await plant.tick()
    assert await served(plant.plc, "a.State", "a2.Fault") == [State.NO_DATA, 1]
    assert seen(plant, "twin") == 3


def test_the_backlog_is_bounded_and_a_gap_stands_for_what_was_dropped(gate):
    aside = SlowSection(gate.diagnoser([Weak(None)]))
    sample = Sample(np.array([[8.0, 0]]), np.zeros((1, 2), bool), np.zeros(1, bool))
    aside.submit(sample)
    assert gate.reached.wait(10)
    *_, last = [aside.submit(sample) for _ in range(MAX_BACKLOG + 1)]
    assert aside.behind
    gate.opened.set()
    assert last.result(10).expected[0, 0] == 1 + LONG_GAP + 1
    assert not aside.behind
