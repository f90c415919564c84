"""A section whose diagnosis blocks, beside others, over real Modbus sockets. A reading of 8 blocks, and 3 raises."""

import asyncio
import threading
from dataclasses import replace

import numpy as np
import pytest

from agent.config.schema import Writes
from agent.diagnosis.interface import State
from agent.methods.table import METHODS
from agent.monitor.commands import Acknowledge, ApplyFinding
from agent.monitor.findings import Finding, Outcome
from agent.runtime.cycle.group_cycle import MAX_BACKLOG, STUCK_S
from agent.runtime.store.journal_file import read_journal
from tests.agent.methods.stub import stub_method
from tests.agent.runtime.service.test_reload import Fragile, Weak, reload, seen
from tests.agent.runtime.test_agent import LimitDesign, served, site, until  # noqa: F401


class Gate:
    def __init__(self):
        self.reached, self.opened, self.warm_ups = threading.Event(), threading.Event(), 0

    def diagnoser(self, designs):
        gate = self

        class Blocking(Fragile):
            def step(self, sample):
                verdicts = super().step(sample)
                if (self.fragile & (sample.values[:, 0] == 8)).any():
                    gate.reached.set()
                    assert gate.opened.wait(60)
                return verdicts

            def recall(self, section, saved, standing):
                gate.warm_ups += 1

        return Blocking(designs)


@pytest.fixture
def gate():
    gate = Gate()
    yield gate
    gate.opened.set()


@pytest.fixture(params=[True, False], ids=["slow", "quick"])
async def plant(site, gate, monkeypatch, request):  # noqa: F811
    """Only section `a` can block. It has seen two samples, and its second tag is flagged."""
    monkeypatch.setitem(METHODS, "gated", stub_method(gate.diagnoser, slow=request.param))
    monkeypatch.setitem(METHODS, "apart", stub_method(gate.diagnoser, slow=True))
    site.plc = await site.add_plc("a")
    first = site.sections["a"]
    for name, method, design, write in (("a", "gated", Weak, first.write), ("twin", "apart", LimitDesign, Writes())):
        model = replace(first.model, designs={method: design(first.model.roles)})
        site.sections[name] = replace(first, name=name, method=method, model=model, write=write)
    await site.plc.publish(np.array([0, 20.0]))
    await site.start()
    await site.tick()
    return site


async def blocked_ticks(plant, gate, *readings):
    for values in readings:
        await plant.plc.publish(np.array(values, dtype=float))
        cycles = plant.metric("cycles_total", section="twin")
        await plant.clock.advance_to(plant.clock.now() + 1)
        await until(lambda: gate.reached.is_set() and plant.metric("cycles_total", section="twin") > cycles)  # noqa: B023
        for _ in range(10):  # turns of the loop, in which the blocked section notices the time
            await asyncio.sleep(0)
        await plant.agent.links["a"].settled()


async def test_verdicts_are_delayed_and_none_is_lost(plant, gate):
    await blocked_ticks(plant, gate, [8, 20], *[[0, 20]] * 5, [30, 0], *[[0, 20]] * 3)
    assert await served(plant.plc, "a.State", "a2.Fault") == [State.FAULT, 1]
    assert plant.metric("unchecked", section="a", tag="a1") == 1
    assert [plant.metric("overruns_total", section=name) for name in ("a", "twin")] == [9, 0]
    assert (plant.metric("delay_seconds", section="a"), plant.agent.stalled()) == (9, False)

    gate.opened.set()
    await plant.tick()
    assert seen(plant, "a") == seen(plant, "twin") == 13
    assert ("a", "a1") in [(each.section, each.alarm.subject) for each in plant.events if each.alarm]
    assert plant.metric("delay_seconds", section="a") == plant.metric("unchecked", section="a", tag="a1") == 0


async def test_an_old_verdict_calls_nothing_healthy(plant, gate):
    await plant.plc.publish(np.zeros(2))
    await plant.tick()
    assert await served(plant.plc, "a.State") == [State.OK]
    await blocked_ticks(plant, gate, [8, 0], [0, 0], [0, 0])
    assert await served(plant.plc, "a.State") == [State.NO_DATA]


async def test_a_full_backlog_costs_a_warm_up_and_no_flag(plant, gate):
    await blocked_ticks(plant, gate, *[[8, 20]] * (MAX_BACKLOG + 3))
    gate.opened.set()
    await plant.tick()
    assert (gate.warm_ups, seen(plant, "a")) == (1, 2 + 1 + 2 + 1)
    assert {address for address, value in plant.writes if value == 0}.isdisjoint(
        [plant.sections["a"].write.fault.address]
    )


async def test_a_diagnosis_that_never_ends_stalls_the_agent(plant, gate):
    await blocked_ticks(plant, gate, [8, 20])
    await plant.clock.advance_to(STUCK_S + 3)
    await blocked_ticks(plant, gate, [8, 20])
    assert plant.metric("stalled") == 1


async def test_a_command_waits_for_the_sample_under_way(plant, gate):
    await blocked_ticks(plant, gate, [8, 20])
    answer = plant.agent.submit(Acknowledge("a", "ann"))
    await plant.agent.submit(Acknowledge("twin", "ann"))
    assert not answer.done()
    gate.opened.set()
    assert await answer


async def test_an_acknowledgement_is_saved_though_the_diagnosis_hangs(plant, gate):
    await blocked_ticks(plant, gate, [8, 20])
    answer = plant.agent.submit(Acknowledge("a", "ann"))
    await blocked_ticks(plant, gate, [8, 20])
    assert await answer
    assert "acknowledge" in [row["event"] for row in read_journal(plant.folder, "a")]
    await plant.stop()
    await plant.start()
    assert plant.alarms()[0].acknowledged


async def test_a_finding_waits_for_the_filters_however_long_and_holds_up_no_other_command(plant, gate):
    await blocked_ticks(plant, gate, [8, 20])
    finding = Finding("1", 0, 0, "", "a2", Outcome.OUT_OF_SERVICE)
    applied, seen_to = map(plant.agent.submit, (ApplyFinding("a", "ann", finding), Acknowledge("a", "ann")))
    await blocked_ticks(plant, gate, [8, 20], [8, 20])
    assert (await seen_to, applied.done()) == (True, False)
    gate.opened.set()
    assert await applied


async def test_verdicts_that_stay_late_are_blindness(plant, gate):
    await plant.plc.publish(np.zeros(2))
    await plant.tick()
    await blocked_ticks(plant, gate, [8, 0], *[[0, 0]] * 4)
    await until(lambda: ("a", "blind") in [(each.section, each.name) for each in plant.events])


async def test_neither_a_reload_nor_a_stop_waits_long_for_it(plant, gate, monkeypatch):
    monkeypatch.setattr("agent.runtime.agent.HANDOVER_S", 0.01)
    await blocked_ticks(plant, gate, [8, 20])
    async with asyncio.timeout(10):
        await reload(plant, sections={**plant.sections, "a": replace(plant.sections["a"], off_delay=1)})
        assert (plant.metric("fault", section="a", tag="a2"), gate.warm_ups) == (1, 1)
        await plant.stop()
    assert await served(plant.plc, "a.State", "a2.Fault") == [State.NO_DATA, 1]


async def test_a_section_that_raises_is_isolated(plant):
    await plant.plc.publish(np.array([3, 0.0]))
    await plant.tick()
    assert await served(plant.plc, "a.State", "a2.Fault") == [State.NO_DATA, 1]
    assert seen(plant, "twin") == 3
