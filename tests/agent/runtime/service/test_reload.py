"""Reloads and failing sections, over real Modbus sockets. A reading of 3 raises, and 4 blows up."""

from dataclasses import replace

import numpy as np
import pytest
from structlog.testing import capture_logs

from agent.config.schema import Writes
from agent.diagnosis.interface import State
from agent.errors import InputError
from agent.methods.table import METHODS
from agent.runtime.inputs.commands import Reload
from agent.runtime.service.reload import Reloader
from agent.runtime.service.systemd import Systemd
from tests.agent.methods.stub import stub_method
from tests.agent.runtime.test_agent import LimitDesign, LimitDiagnoser, served, site, until  # noqa: F401


class Fragile(LimitDiagnoser):
    """Only a section with a `Weak` design fails. `expected` counts the samples seen."""

    def __init__(self, designs):
        super().__init__(designs)
        self.fragile = np.array([isinstance(design, Weak) for design in designs])
        self.seen = np.zeros(len(designs))

    def step(self, sample):
        if (self.fragile & (sample.values[:, 0] == 3)).any():
            raise np.linalg.LinAlgError("singular")
        self.seen += 1
        verdicts = super().step(sample)
        verdicts.score[self.fragile & (sample.values[:, 0] == 4)] = np.nan
        return replace(verdicts, expected=np.tile(self.seen[:, None], 2))

    def save(self, section):
        return {"seen": self.seen[section]}

    def restore(self, section, saved):
        self.seen[section] = saved["seen"]

    def recall(self, section, saved, standing):
        """It holds no faults."""


class Weak(LimitDesign):
    pass


@pytest.fixture
async def plant(site, monkeypatch):  # noqa: F811
    """Section `a` is fragile and writes. Its twin reads the same tags in the same group."""
    monkeypatch.setitem(METHODS, "limit", stub_method(Fragile))
    site.plc = await site.add_plc("a")
    first = site.sections["a"]
    site.sections["twin"] = replace(first, name="twin", write=Writes())
    site.sections["a"] = replace(first, model=replace(first.model, designs={"limit": Weak(first.model.roles)}))
    await site.plc.publish(np.array([0, 20.0]))
    await site.start()
    await site.tick()
    return site


async def reload(plant, **changes):
    config = replace(plant.agent.assembly.config, **changes)
    with capture_logs() as lines:
        Reloader(plant.agent, lambda: config, Systemd({}))
        await plant.agent.submit(Reload())
    assert plant.metric("reload_failed") == 0, lines
    return lines


def seen(plant, section):
    return plant.metric("expected", section=section, tag="a1")


async def test_the_same_config_disturbs_nothing(plant):
    groups, link = list(plant.agent.feed.snapshot.groups), plant.agent.links["a"]
    await reload(plant)
    assert list(plant.agent.feed.snapshot.groups) == groups
    assert plant.agent.links["a"] is link


async def test_a_section_keeps_its_state_alarm_counters_and_phase_when_a_neighbour_comes(plant):
    alarms = plant.alarms()
    await plant.tick(0.5)
    await reload(plant, sections={"new": replace(plant.sections["twin"], name="new"), **plant.sections})
    assert plant.metric("fault", section="a", tag="a2") == 1
    assert plant.metric("state", section="new", state="starting") == 1
    await plant.tick(0.5)
    assert (seen(plant, "a"), seen(plant, "new"), plant.metric("cycles_total", section="a")) == (3, 1, 3)
    assert plant.alarms()[0].id == alarms[0].id
    assert await served(plant.plc, "a2.Fault", "a.Heartbeat") == [1, 3]
    assert plant.agent.links["a"].connections == 1


async def test_a_removed_address_is_not_written_after_a_reconnection_or_on_exit(plant):
    heartbeat = plant.sections["a"].write.heartbeat
    await reload(plant, sections={"a": replace(plant.sections["a"], write=Writes(heartbeat=heartbeat))})
    plant.writes.clear()
    link = plant.agent.links["a"]
    await plant.plc.server.stop()
    await plant.plc.server.start()
    await plant.tick()
    await until(lambda: link.connections == 2)
    await plant.tick(40)
    await plant.stop()
    assert {address for address, _ in plant.writes} == {heartbeat.address}


@pytest.mark.parametrize("gone", ["write", "section", "endpoint", "device"])
async def test_an_address_that_is_let_go_says_that_nothing_watches_and_a_flag_left_up_is_named(plant, gone):
    running = plant.endpoints, plant.tags, plant.sections
    plant.endpoints, plant.tags, plant.sections = map(dict, running)  # the running config must not change
    await plant.add_plc("b")
    other = {"sections": {"b": plant.sections["b"]}}
    changes = {
        "write": {"sections": {"a": replace(plant.sections["a"], write=Writes())}},
        "section": {"sections": {"twin": plant.sections["twin"]}},
        "endpoint": other
        | {"endpoints": {"b": plant.endpoints["b"]}, "tags": {n: plant.tags[n] for n in ("b1", "b2")}},
        "device": {
            "endpoints": {"a": replace(plant.endpoints["b"], name="a")},
            "sections": {"a": plant.sections["a"]},
            "tags": {n: plant.tags[n] for n in ("a1", "a2")},
        },
    }
    lines = await reload(plant, **changes[gone])
    assert await served(plant.plc, "a.State", "a2.Fault") == [State.NO_DATA, 1]
    assert [line["key"] for line in lines if line["event"] == "flag left up"] == ["flags.a2", "fault"]


async def test_an_address_that_has_become_an_instrument_is_not_written_again(plant):
    tags = {**plant.tags, "a1": replace(plant.tags["a1"], point=plant.sections["a"].write.state)}
    await reload(plant, sections={"twin": plant.sections["twin"]}, tags=tags)
    assert await served(plant.plc, "a.State") == [State.FAULT]


async def test_an_address_that_cannot_be_told_is_reported(plant):
    await plant.plc.server.stop()
    await plant.tick()
    lines = await reload(plant, sections={"twin": plant.sections["twin"]})
    assert "may still say that it is watched" in [line["event"] for line in lines]


async def test_a_bad_config_is_refused_visibly(plant):
    def load():
        raise InputError("plantwatch.yaml:3: wrong")

    with capture_logs() as lines:
        Reloader(plant.agent, load, Systemd({}))
        await plant.agent.submit(Reload())
    await plant.tick()
    assert [(line["event"], line["reason"]) for line in lines] == [("reload refused", "plantwatch.yaml:3: wrong")]
    assert (plant.metric("reload_failed"), seen(plant, "a")) == (1, 3)


async def test_keys_that_need_a_restart_are_named(plant, tmp_path):
    lines = await reload(plant, state_dir=tmp_path, metrics_listen=("127.0.0.1", 0))
    assert lines[-1]["keys"] == ["metrics.listen", "state_dir"]


@pytest.mark.parametrize("reading", [3, 4])
async def test_a_failing_section_goes_down_alone_keeps_its_flag_and_backs_off(plant, reading):
    await plant.plc.publish(np.array([reading, 0]))
    failures = []
    for _ in range(9):
        await plant.tick()
        failures.append(plant.metric("section_failures_total", section="a"))
        assert await served(plant.plc, "a.State", "a2.Fault") == [State.NO_DATA, 1]
        assert plant.metric("state", section="twin", state="ok") == 1
    assert failures == [1, 1, 1, 2, 2, 2, 2, 2, 3]  # pauses of 2 samples, then 4
    assert (seen(plant, "twin"), plant.metric("section_failures_total", section="twin")) == (11, 0)
    await plant.plc.publish(np.zeros(2))
    for _ in range(9):
        await plant.tick()
    assert await served(plant.plc, "a.State", "a2.Fault") == [State.OK, 0]


async def test_a_failing_observer_is_logged_once_and_stops_nothing(plant):
    walls = []
    plant.agent.feed.observers += [lambda *_: 1 / 0, lambda _, after: walls.append(after.wall)]
    with capture_logs() as lines:
        await plant.tick()
        await plant.tick()
    assert walls == [2, 3]
    assert [line["event"] for line in lines] == ["observer failed"]
