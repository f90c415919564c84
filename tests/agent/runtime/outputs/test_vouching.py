"""Heartbeats, the last writes at a stop, and failures in alarm and output code, over real Modbus sockets."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest
from structlog.testing import capture_logs

from agent.config.schema import Writes
from agent.config.wiring import Point
from agent.diagnosis.interface import State
from agent.monitor.delays import AlarmDelays
from agent.monitor.lifecycle import Lifecycle
from agent.runtime.outputs import written_tags
from agent.runtime.web.status import unready
from drivers.interface import LinkError
from tests.agent.runtime.test_agent import MODBUS, served, site, until  # noqa: F401


def intercept(plant, endpoint, before_write):
    """`before_write(items)` is awaited, and may raise."""

    def client(settings):
        driver = MODBUS.client(settings)
        write = driver.write

        async def intercepted(items):
            await before_write(items)
            return await write(items)

        driver.write = intercepted
        return driver

    plant.endpoints[endpoint] = replace(plant.endpoints[endpoint], protocol=replace(MODBUS, client=client))


@pytest.fixture
async def plant(site):  # noqa: F811
    """Section `a` has its heartbeat on the PLC `b`, whose own section is left out."""
    site.plc, site.other = await site.add_plc("a"), await site.add_plc("b")
    heartbeat = site.sections.pop("b").write.heartbeat
    site.sections["a"] = replace(site.sections["a"], write=replace(site.sections["a"].write, heartbeat=heartbeat))
    return site


async def test_a_refused_value_stops_the_heartbeat_of_its_own_section_alone(site):  # noqa: F811
    plc = await site.add_plc("a")
    section, nowhere = site.sections["a"], Point("a", MODBUS.address(table="holding", address=5000, type="int16"))
    site.sections["a"] = replace(section, write=Writes(heartbeat=section.write.heartbeat, health={"a1": nowhere}))
    site.sections["twin"] = replace(section, name="twin", write=Writes(heartbeat=section.write.suspect))
    await site.start()
    for _ in range(3):
        await site.tick()
    assert await served(plc, "a.Heartbeat", "a.Suspect") == [0, 4]
    assert [site.metric("unwritten", section=name) for name in ("a", "twin")] == [1, 0]
    assert unready(site.agent.feed) == "writes are refused by a"


async def test_the_heartbeat_waits_for_a_value_on_another_endpoint(plant):
    passing = asyncio.Event()
    passing.set()
    intercept(plant, "a", lambda items: passing.wait())
    await plant.start()
    await plant.tick()
    passing.clear()
    await plant.plc.publish(np.array([20.0, 0]))
    await plant.clock.advance_to(2)
    await until(lambda: plant.metric("fault", section="a", tag="a1"))
    await plant.agent.links["b"].settled()
    assert await served(plant.other, "b.Heartbeat") == [2]
    passing.set()
    await plant.agent.settled()
    assert await served(plant.other, "b.Heartbeat") == [3]
    assert await served(plant.plc, "a1.Fault") == [1]


async def test_the_heartbeat_stops_while_an_endpoint_of_its_section_is_down(plant):
    await plant.start()
    await plant.tick()
    await plant.plc.server.stop()
    for _ in range(3):
        await plant.tick()
    assert await served(plant.other, "b.Heartbeat") == [2]


async def test_a_stop_writes_the_states_first_and_takes_the_time_that_the_line_needs(plant):
    order = []

    async def slowly(items):
        order.extend(address for address, _ in items)
        await asyncio.sleep(0.06)

    old = plant.sections["a"].write
    write = Writes(health={"a1": old.suspect, "a2": old.size}, alarm_word=old.heartbeat, state=old.state)
    plant.sections["a"] = replace(plant.sections["a"], write=write)
    intercept(plant, "a", slowly)
    for name, endpoint in plant.endpoints.items():  # three writes outlast twice this
        plant.endpoints[name] = replace(endpoint, settings=endpoint.settings.model_copy(update={"timeout": 0.08}))
    await plant.start()
    await plant.tick()
    order.clear()
    await plant.stop()
    assert order == [old.state.address, old.suspect.address, old.size.address]
    assert await served(plant.plc, "a.State", "a.Suspect", "a.Size") == [State.NO_DATA, 2, 2]


async def test_a_stop_reports_what_it_could_not_write(plant):
    async def hang_up(items):
        if stopping:
            raise LinkError("gone")

    stopping = False
    intercept(plant, "a", hang_up)
    await plant.start()
    await plant.tick()
    stopping = True
    with capture_logs() as lines:
        await plant.stop()
    (line,) = [each for each in lines if each["event"] == "not written at the stop"]
    assert str(plant.sections["a"].write.state.address) in line["addresses"]


@pytest.mark.parametrize(("owner", "name"), [(Lifecycle, "step"), (written_tags, "section_tags"), (AlarmDelays, "run")])
async def test_a_failure_after_the_diagnosis_shows_as_not_watching_and_is_retried(site, monkeypatch, owner, name):  # noqa: F811
    plc = await site.add_plc("a")
    await site.start()
    await site.tick()
    await plc.publish(np.array([20.0, 0]))
    with capture_logs() as lines, monkeypatch.context() as patch:
        patch.setattr(owner, name, lambda *_, **__: 1 / 0)
        for _ in range(3):
            await site.tick()
            assert await served(plc, "a.State") == [State.NO_DATA]
    assert [line["event"] for line in lines] == ["section failed"]
    assert site.metric("section_failures_total", section="a") == 3
    assert "blind" in [event.name for event in site.events]
    await site.tick()
    assert await served(plc, "a.State", "a1.Fault") == [State.FAULT, 1]
    assert site.metric("alarms", section="a", state="unacknowledged") == 1


async def test_a_failure_in_saving_holds_up_no_flag(site, monkeypatch):  # noqa: F811
    plc = await site.add_plc("a")
    await site.start()
    with monkeypatch.context() as patch:
        await site.agent.settled()
        patch.setattr(site.agent._saver, "_take_turn", lambda *_: 1 / 0)
        await plc.publish(np.array([20.0, 0]))
        await site.tick()
    assert (await served(plc, "a1.Fault"), site.metric("observers_failing")) == ([1], 1)
