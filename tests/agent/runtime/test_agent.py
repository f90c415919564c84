"""The cycle over real Modbus sockets, with a method whose verdicts are plain: a tag above 10 is faulty.

A reading of 7 is a spike, and 5 is outside the training range. All tags above 10 is the declared fault, if any.
"""

import asyncio
import contextlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from structlog.testing import capture_logs

from agent.config.schema import Condition, Config, Section, Tag, Writes
from agent.config.wiring import Endpoint, Point
from agent.diagnosis.declared import DeclaredFault
from agent.diagnosis.interface import Certainty, Diagnosis, Kind, Roles, State, Verdicts
from agent.diagnosis.model import SectionModel
from agent.methods.table import METHODS
from agent.monitor.commands import Acknowledge
from agent.runtime.agent import Agent
from agent.runtime.link import link
from agent.runtime.outputs.logs import log_changes
from agent.runtime.outputs.metrics import Exposition
from agent.runtime.outputs.written_tags import REFRESH_S
from agent.runtime.store.journal_file import read_journal
from agent.simulation.clock import SteppedClock
from agent.simulation.plc import SimulatedPlc
from drivers.protocols import PROTOCOLS
from tests.agent.methods.stub import stub_method

MODBUS = PROTOCOLS["modbus"]


@dataclass(frozen=True)
class LimitDesign:
    roles: Roles
    faults: tuple[str, ...] = ()
    shape = "limit"

    @property
    def suspects(self):
        return self.roles.tags + self.faults


class LimitDiagnoser:
    def __init__(self, designs):
        self.designs = designs

    def save(self, section):
        return {}

    def restore(self, section, saved, standing=()):
        """It has no memory."""

    recall = restore

    def step(self, sample):
        values = sample.values
        diagnoses = {
            row: (
                Diagnosis(
                    (self.designs[row].suspects[tag],), (1.0,), Certainty.DEFINITE, Kind.BIAS, 0, values[row, tag]
                ),
            )
            for row, tag in np.argwhere(values > 10).tolist()
        }
        for row in np.flatnonzero((values < -10).any(axis=1)).tolist():
            diagnoses[row] = (Diagnosis.upset(0),)
        for row in np.flatnonzero((values > 10).all(axis=1)).tolist():
            if faults := self.designs[row].faults:
                diagnoses[row] = (Diagnosis(faults[:1], (1.0,), Certainty.DEFINITE, Kind.PROCESS, 0, values[row, 0]),)
        bad = np.isnan(values)
        state = np.where(bad.any(axis=1), State.NO_DATA, State.OK).astype(np.int8)
        state[list(diagnoses)] = State.FAULT
        state[sample.suspended] = State.SUSPENDED
        spikes, outside = values == 7, (values == 5).any(axis=1)
        return Verdicts(state, diagnoses, values.max(axis=1) / 10, values, bad, spikes, outside)


class Site:
    """PLCs with one section each, and the agent."""

    def __init__(self, stack, folder):
        self.stack, self.folder, self.events = stack, folder, []
        self.clock = SteppedClock()
        self.endpoints, self.tags, self.sections = {}, {}, {}
        self.reads, self.writes = [], []

    async def add_plc(self, name, port=0, period_s=1.0):
        tags = (f"{name}1", f"{name}2")
        plc = SimulatedPlc("modbus", port, name, tags, {})
        await self.stack.enter_async_context(plc.serving())
        await plc.publish(np.zeros(2))

        def point(tag):
            return Point(name, MODBUS.address.model_validate(plc.server.address(tag)))

        spied = replace(MODBUS, client=self._spied_client)
        self.endpoints[name] = Endpoint(name, spied, MODBUS.settings.model_validate(plc.server.endpoint()))
        self.tags |= {tag: Tag(tag, point(tag), range=(-100, 100)) for tag in tags}
        reports = {key: point(f"{name}.{key.title()}") for key in ("fault", "state", "suspect", "size", "heartbeat")}
        write = Writes(**reports, flags={tag: point(f"{tag}.Fault") for tag in tags})
        model = SectionModel(Roles(tags), period_s, designs={"limit": LimitDesign(Roles(tags))})
        self.sections[name] = Section(name, period_s, "limit", Path(), model, 0, 0, write)
        return plc

    def _spied_client(self, settings):
        driver = MODBUS.client(settings)
        read, write = driver.read, driver.write
        driver.read = lambda addresses, period_s: self.reads.append(addresses) or read(addresses, period_s)
        driver.write = lambda items: self.writes.extend(items) or write(items)
        return driver

    async def start(self, observers=(), **options):
        config = Config(Path(), None, self.folder, self.endpoints, self.tags, self.sections)
        self.agent = Agent(config, self.clock, **options)
        self.agent.feed.observers += observers
        self.agent.feed.follow(self.events.append)
        self.task = asyncio.create_task(self.agent.run())
        self.stack.push_async_callback(self.stop)
        await asyncio.sleep(0)

    async def stop(self):
        if self.task.cancelled():
            return
        self.task.cancel()
        await asyncio.wait([self.task])
        self.agent.close()
        assert self.task.cancelled()

    def snapshot(self, section="a"):
        return self.agent.feed.snapshot.place(section)[0]

    def alarms(self, section="a"):
        return self.agent.feed.snapshot.alarms_of(section)

    async def tick(self, seconds=1.0):
        await self.agent.settled()
        await self.clock.advance_to(self.clock.now() + seconds)
        await self.agent.settled()

    def metric(self, name, **labels):
        families = text_string_to_metric_families(Exposition(self.agent.feed).text().decode())
        samples = (sample for family in families for sample in family.samples)
        return next(
            (each.value for each in samples if (each.name, each.labels) == (f"plantwatch_{name}", labels)), None
        )


@pytest.fixture
async def site(monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, "limit", stub_method(LimitDiagnoser))
    monkeypatch.setattr("agent.runtime.store.saving.COMMIT_WAIT_S", 20)
    monkeypatch.setattr(link, "LONGEST_BACKOFF_S", 0.01)
    async with contextlib.AsyncExitStack() as stack:
        yield Site(stack, tmp_path / "state")


async def served(plc, *names):
    driver = MODBUS.client(MODBUS.settings.model_validate(plc.server.endpoint()))
    await driver.connect()
    readings = await driver.read(tuple(MODBUS.address.model_validate(plc.server.address(name)) for name in names))
    await driver.close()
    return readings.values.tolist()


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


async def test_a_verdict_reaches_every_written_tag_and_the_metrics(site):
    plc = await site.add_plc("a")
    names = ("a1.Fault", "a2.Fault", "a.Fault", "a.State", "a.Suspect", "a.Size", "a.Heartbeat")
    await site.start()
    await site.agent.settled()
    await plc.publish(np.array([0, 12.5]))
    await site.tick()
    assert await served(plc, *names) == [0, 1, 1, 2, 2, 12.5, 2]
    assert [site.metric("fault", section="a", tag=tag) for tag in ("a1", "a2")] == [0, 1]
    assert site.metric("fault_size", section="a", tag="a2") == 12.5
    assert site.metric("score", section="a") == 1.25
    await plc.publish(np.array([-20, 0]))
    await site.tick()
    assert await served(plc, *names) == [0, 0, 1, 2, -1, 0, 3]
    await plc.publish(np.zeros(2))
    await site.tick()
    assert await served(plc, *names) == [0, 0, 0, 1, 0, 0, 4]


@pytest.mark.parametrize("reading", [np.nan, np.inf, 101.0, -101.0])
async def test_an_impossible_reading_never_reaches_the_method(site, reading):
    plc = await site.add_plc("a")
    await plc.publish(np.array([reading, 0]))
    await site.start()
    await site.tick()
    assert await served(plc, "a.State") == [State.NO_DATA]


async def test_only_changes_are_written_until_the_refresh(site):
    await site.add_plc("a")
    await site.start()
    await site.agent.settled()
    counts = []
    for _ in range(int(REFRESH_S)):
        site.writes.clear()
        await site.tick()
        counts.append(len(site.writes))
    assert counts == [1] * (int(REFRESH_S) - 1) + [7]


async def test_a_dry_run_writes_nothing_even_on_exit(site):
    plc = await site.add_plc("a")
    await plc.publish(np.array([20, 0]))
    await site.start(dry_run=True)
    await site.tick()
    await site.stop()
    assert site.metric("fault", section="a", tag="a1") == 1
    assert site.writes == []


async def test_a_blind_or_stopped_agent_lowers_no_flag(site):
    plc = await site.add_plc("a")
    await plc.publish(np.array([20, 0]))
    await site.start()
    await site.tick()
    await site.stop()
    assert await served(plc, "a1.Fault", "a.State") == [1, State.NO_DATA]
    site.folder = site.folder.with_name("lost")
    await plc.publish(np.full(2, np.nan))
    await site.start()
    await site.tick(REFRESH_S)
    assert await served(plc, "a1.Fault", "a.Fault") == [1, 1]


async def test_a_restarted_plc_gets_its_flags_back_and_each_change_is_logged_once(site):
    plc = await site.add_plc("a")
    port = int(plc.server.endpoint()["url"].rpartition(":")[2])
    await plc.publish(np.array([20, 0]))
    with capture_logs() as lines:
        await site.start()
        await site.tick()
        await plc.server.stop()
        for _ in range(5):
            await site.tick()
            await asyncio.sleep(0.02)
        assert site.metric("state", section="a", state="no-data") == 1
        assert site.metric("endpoint_up", endpoint="a") == 0
        restarted = await site.add_plc("a", port)
        await until(lambda: site.metric("endpoint_up", endpoint="a"))
        await site.agent.settled()
        assert await served(restarted, "a1.Fault", "a.State") == [1, State.NO_DATA]
    assert [line["event"] for line in lines] == ["endpoint up", "endpoint down", "endpoint up"]


async def test_a_dropped_idle_connection_costs_no_sample(site):
    plc = await site.add_plc("a")
    await site.start()
    await site.tick()
    await plc.server.stop()
    await site.add_plc("a", int(site.endpoints["a"].settings.url.rpartition(":")[2]))
    await site.tick()
    assert site.metric("state", section="a", state="ok") == 1


async def test_a_silent_endpoint_blinds_its_own_section_and_delays_no_other(site):
    await site.add_plc("a")
    await site.add_plc("b")
    callers = []
    silent = await asyncio.start_server(lambda _, writer: callers.append(writer), "127.0.0.1", 0)
    settings = MODBUS.settings(url=f"modbus+tcp://127.0.0.1:{silent.sockets[0].getsockname()[1]}", timeout=600.0)
    site.endpoints["b"] = replace(site.endpoints["b"], settings=settings)
    await site.start()
    for second in range(3):
        await site.clock.advance_to(second)
        await until(lambda: site.metric("cycles_total", section="a") == second + 1)  # noqa: B023
        assert site.metric("cycles_total", section="b") == second
        await site.clock.advance_to(second + 0.9)
        await until(lambda: site.metric("cycles_total", section="b") == second + 1)  # noqa: B023
    assert site.metric("state", section="a", state="ok") == 1
    assert site.metric("state", section="b", state="no-data") == 1
    silent.close()
    for caller in callers:
        caller.close()


async def test_a_first_connection_that_outlasts_a_period_gives_no_blank_sample(site):
    await site.add_plc("a")
    connected, states = asyncio.Event(), []

    def slow_client(settings):
        driver = MODBUS.client(settings)
        connect = driver.connect

        async def later():
            await connected.wait()
            await connect()

        driver.connect = later
        return driver

    site.endpoints["a"] = replace(site.endpoints["a"], protocol=replace(MODBUS, client=slow_client))
    await site.start(observers=[lambda _, after: states.append(after.shown.state[0])])
    for moment in (0, 0.9, 1, 1.9):
        await site.clock.advance_to(moment)
        await asyncio.sleep(0.01)
    connected.set()
    await site.tick()
    assert states == [State.OK]


async def test_an_overrun_is_counted_and_skipped(site):
    await site.add_plc("a")
    await site.start()
    await site.tick(7.5)
    assert (site.metric("cycles_total", section="a"), site.metric("overruns_total", section="a")) == (2, 6)
    assert len(site.reads) == 2


async def test_sections_that_are_due_together_share_one_read(site):
    await site.add_plc("a")
    site.sections["twin"] = replace(site.sections["a"], name="twin", write=Writes())
    site.sections["slow"] = replace(site.sections["twin"], name="slow", period_s=2.0)
    await site.start()
    for _ in range(4):
        await site.tick()
    assert [len(addresses) for addresses in site.reads] == [2] * 5
    assert [site.metric("cycles_total", section=name) for name in site.sections] == [5, 5, 3]


async def test_a_refused_write_is_retried_with_the_current_value(site):
    plc = await site.add_plc("a")
    nowhere = MODBUS.address(table="holding", address=5000, type="float32")
    site.sections["a"] = replace(site.sections["a"], write=Writes(size=Point("a", nowhere)))
    await site.start()
    await site.tick()
    await plc.publish(np.array([20, 0]))
    await site.tick()
    assert site.writes == [(nowhere, 0), (nowhere, 0), (nowhere, 20)]
    assert site.metric("write_failures_total", endpoint="a") == 3


def test_back_off_grows_to_a_cap_that_allows_recovery_in_five_seconds():
    assert link.backoff_s(0) <= 0.25
    waits = {link.backoff_s(failures) for failures in range(10, 2000)}
    assert len(waits) > 1
    assert 1 < min(waits) < max(waits) < 4


async def test_a_heartbeat_on_a_coil_toggles(site):
    plc = await site.add_plc("a")
    section = site.sections["a"]
    site.sections["a"] = replace(section, write=Writes(heartbeat=section.write.fault))
    await site.start()
    beats = []
    for _ in range(4):
        await site.tick()
        beats += await served(plc, "a.Fault")
    assert beats == [0, 1, 0, 1]


async def test_a_condition_on_another_plc_suspends_only_its_section(site):
    plc, pump = await site.add_plc("a"), await site.add_plc("p")
    site.sections["a"] = replace(site.sections["a"], suspend_when=(Condition("p2", below=0.5),), resume_delay=1)
    await site.start()
    await site.agent.settled()
    states = []
    for running in (0, 1, 1, np.nan, 1):
        await pump.publish(np.array([0, running]))
        await site.tick()
        states += await served(plc, "a.State")
    assert states == [State.SUSPENDED, State.SUSPENDED, State.OK, State.NO_DATA, State.OK]
    assert await served(pump, "p.State") == [State.OK]


async def test_spikes_and_the_training_range_are_counted_and_logged_without_chatter(site):
    plc = await site.add_plc("a")
    await site.start(observers=[log_changes])
    await site.agent.settled()

    async def play(*readings):
        for reading in readings:
            await plc.publish(np.array([0, reading]))
            await site.tick()

    with capture_logs() as lines:
        await play(7, 0, 7, 5, 5, 0, *[5, 5, 5, 0] * 3)
        assert site.metric("extrapolating", section="a") == 1
        await play(*[0] * 29)
    assert site.metric("extrapolating", section="a") == 0
    assert [line["event"] for line in lines] == [
        "spike",
        "spike",
        "outside the training range",
        "back in the training range",
    ]
    assert [site.metric("spikes_total", section="a", tag=tag) for tag in ("a1", "a2")] == [0, 2]
    await play(np.nan)
    assert [site.metric("unchecked", section="a", tag=tag) for tag in ("a1", "a2")] == [0, 1]


async def test_a_declared_fault_has_a_flag_a_code_and_metrics(site, monkeypatch):
    monkeypatch.setitem(METHODS, "kalman", stub_method(LimitDiagnoser, suspects=lambda model: model.suspects))
    plc = await site.add_plc("a")
    section = site.sections["a"]
    designs = {"kalman": LimitDesign(section.model.roles, ("leak",))}
    model = replace(section.model, faults=(DeclaredFault("leak", outputs={"a1": 1, "a2": 1}),), designs=designs)
    write = replace(section.write, flags={"leak": section.write.flags["a1"]})
    site.sections["a"] = replace(section, method="kalman", model=model, write=write)
    await plc.publish(np.array([12, 12]))
    await site.start()
    await site.tick()
    assert await served(plc, "a1.Fault", "a.Suspect", "a.Size") == [1, 3, 12]
    assert [site.metric(name, section="a", tag="leak") for name in ("fault", "fault_size")] == [1, 12]


async def test_the_onset_stays_put_through_the_off_delay(site):
    plc = await site.add_plc("a")
    site.sections["a"] = replace(site.sections["a"], off_delay=3)
    await plc.publish(np.array([12, 0]))
    await site.start()
    await site.tick()
    await plc.publish(np.zeros(2))
    await site.tick()
    await site.tick()
    assert site.snapshot().shown.diagnoses[0][0].age == 2


async def test_certificate_expiry_is_a_metric_only_where_there_is_a_certificate(site):
    class Certified(MODBUS.settings):
        def certificate_expiry(self):
            return 1.9e9

    await site.add_plc("a")
    await site.add_plc("b")
    site.endpoints["a"] = replace(site.endpoints["a"], settings=Certified(url=site.endpoints["a"].settings.url))
    await site.start()
    assert [site.metric("certificate_expiry_timestamp_seconds", endpoint=name) for name in "ab"] == [1.9e9, None]


async def test_metrics_follow_readings_and_alarms_and_drop_what_is_unreadable(site):
    plc = await site.add_plc("a", period_s=2.0)
    await plc.publish(np.array([3, 12.5]))
    await site.start()
    await site.agent.settled()

    def alarms():
        return [site.metric("alarms", section="a", state=state) for state in ("unacknowledged", "acknowledged")]

    assert [site.metric("reading", section="a", tag=tag) for tag in ("a1", "a2")] == [3, 12.5]
    assert site.metric("expected", section="a", tag="a1") == 3
    assert site.metric("period_seconds", section="a") == 2
    assert site.metric("cycle_seconds_total", section="a") > 0
    assert alarms() == [1, 0]
    assert await site.agent.submit(Acknowledge("a", "test"))
    assert alarms() == [0, 1]
    await plc.publish(np.array([np.nan, 12.5]))
    await site.tick(2.0)
    assert [site.metric(name, section="a", tag="a1") for name in ("reading", "expected")] == [None, None]
    assert [site.metric("unreadable", endpoint="a", tag=tag) for tag in ("a1", "a2")] == [1, None]


async def test_health_word_and_corrected_value_are_never_normal_while_blind(site):
    plc = await site.add_plc("a")
    old = site.sections["a"].write
    write = Writes(health={"a1": old.state}, alarm_word=old.suspect, corrected={"a1": old.size})
    site.sections["a"] = replace(site.sections["a"], write=write)
    await site.start()
    await site.agent.settled()
    for readings, expected in [
        ([3, 0], [0, 0, 3]),
        ([4, np.nan], [2, 48, 3]),
        ([12, 0], [3, 3, 3]),
        ([1, 0], [0, 3, 1]),
    ]:
        await plc.publish(np.array(readings, dtype=float))
        await site.tick()
        assert await served(plc, "a.State", "a.Suspect", "a.Size") == expected
    await site.stop()
    assert await served(plc, "a.State", "a.Suspect") == [2, 51]


async def test_buttons_act_on_a_clean_rising_edge_and_a_dead_hmi_blinds_nothing(site):
    plc, hmi = await site.add_plc("a"), await site.add_plc("h")
    del site.sections["h"]
    commands = {"acknowledge": site.tags["h1"].point, "suspend": site.tags["h2"].point}
    site.sections["a"] = replace(site.sections["a"], commands=commands)
    await plc.publish(np.array([12, 0]))
    await hmi.publish(np.array([1, 0]))
    await site.start()

    async def press(*levels):
        for level in levels:
            await site.agent.settled()
            await hmi.publish(np.array(level, dtype=float))
            await site.tick()
            await site.tick()
        return site.alarms()[0].state

    assert await press([1, 0], [0, 0], [np.nan, 0], [1, 0], [0, 0]) == "unacknowledged"
    await hmi.server.stop()
    await hmi.publish(np.array([1, 0]))
    await hmi.server.start()
    await site.tick()
    await until(lambda: site.agent.links["h"].connections == 2)
    assert await press([1, 0]) == "unacknowledged"
    assert await press([0, 0], [1, 0]) == "acknowledged"
    assert await press([0, 1], [0, np.nan]) == "suppressed"
    await press([0, 0])
    await hmi.server.stop()
    await site.tick()
    assert await served(plc, "a.State") == [State.FAULT]


async def test_nothing_hears_of_an_alarm_before_it_is_in_the_journal(site, monkeypatch):
    plc = await site.add_plc("a")
    await site.start()
    await site.tick()
    journalled, write = {}, site.agent.links["a"].write

    def look(who):
        journalled[who] = [row["event"] for row in read_journal(site.folder)]

    monkeypatch.setattr(
        site.agent.links["a"], "write", lambda *given, **options: look("plc") or write(*given, **options)
    )
    site.agent.feed.observers.append(lambda *_: look("observer"))
    site.agent.feed.follow(lambda _: look("follower"))
    await plc.publish(np.array([20.0, 0.0]))
    await site.tick()
    assert journalled == {"plc": ["raise"], "observer": ["raise"], "follower": ["raise"]}
    assert site.metric("state_unsaved") == 0
