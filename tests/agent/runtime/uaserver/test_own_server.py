"""The server process, fed by a real agent and used by node-opcua. A reading above 10 is a fault."""

import asyncio
import functools
import math
import shutil
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from asyncua import Client, ua
from structlog.testing import capture_logs

from agent.config.schema import Config
from agent.config.server_keys import ServerKeys
from agent.diagnosis.interface import Diagnosis
from agent.errors import InputError
from agent.runtime.cycle.assembly import assemble
from agent.runtime.uaserver import supervisor
from agent.runtime.uaserver.nodes import node_id, standard
from agent.runtime.uaserver.variables import status_of
from drivers.opcua.certificates import make_identity, save_identity
from tests.agent.runtime import test_agent
from tests.agent.runtime.test_agent import site  # noqa: F401
from tests.peers.node_opcua.client import node_client
from tests.peers.node_opcua.peer import ABSENT, INSTALLED, PASSWORD
from tests.peers.proxy import FaultProxy

PERIOD_S = 100.0  # so long that a slow machine never makes a value stale
MANDATORY, HAS_MODELLING_RULE = 78, 37
REFRESH_START, REFRESH_END, ALARM = 2787, 2788, 2915  # OPC UA Part 6, NodeIds.csv


@pytest.fixture
async def plant(site, monkeypatch):  # noqa: F811
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[4]))  # the server process unpickles the test's design
    monkeypatch.setenv("ANN", PASSWORD)
    site.plc = await site.add_plc("a", period_s=PERIOD_S)
    site.tags["a1"] = replace(site.tags["a1"], unit="kg/s")
    await site.start()
    await site.tick(PERIOD_S)
    return site


def supervise(plant, **keys):
    server = ServerKeys.model_validate({"listen": "127.0.0.1:0"} | keys)
    config = Config(Path("plant.yaml"), None, Path(), plant.endpoints, plant.tags, plant.sections, server=server)
    return supervisor.Supervisor(plant.agent.feed, plant.agent.submit, config)


async def url_of(server):
    await asyncio.wait_for(server.listening.wait(), 90)
    return f"opc.tcp://127.0.0.1:{server.port}"


async def test_node_opcua_reads_tags_and_acknowledges_an_alarm(plant, tmp_path, require, monkeypatch):
    require(INSTALLED, ABSENT)
    save_identity(make_identity(["127.0.0.1"], 2), tmp_path)
    server = supervise(plant, security="encrypt", pki=tmp_path, users={"ann": {"password_env": "ANN"}})

    monkeypatch.setattr(test_agent, "Diagnosis", functools.partial(Diagnosis, corrected=0.19))

    async def cycle(*values):
        await plant.plc.publish(np.array(values, dtype=float))
        await plant.tick(PERIOD_S)

    async def reads(name, *expected):
        for _ in range(500):
            if (answer := await ask("read", name)) == list(expected):
                break
            await asyncio.sleep(0.02)
        assert answer == list(expected)

    async with server.serving(), node_client() as ask:
        anonymous = {"url": await url_of(server), "folder": str(tmp_path / "node"), "secure": True}
        with capture_logs() as logs:
            assert "BadUserAccessDenied" in await ask("connect", anonymous)
            shutil.copytree(tmp_path / "node/own/certs", tmp_path / "clients")
            assert "error" in await ask("connect", anonymous | {"secure": False})
            for user, password in (("admin", PASSWORD), ("ann", "mistyped")):
                assert "BadUserAccessDenied" in await ask("connect", anonymous | {"user": user, "password": password})
            assert await ask("connect", anonymous) == "connected"
        assert {"OPC UA client not trusted", "OPC UA log-in refused"} <= {entry["event"] for entry in logs}
        assert PASSWORD not in str(logs)

        await reads("a/state", None, "BadWaitingForInitialData")
        await reads("a/corrected/a1/EngineeringUnits", "kg/s", "Good")
        await cycle(1, 2)
        await reads("a/corrected/a1", 1, "Good")
        await reads("a/health/a1", 0, "Good")
        await ask("subscribe")
        await cycle(20, 2)
        await reads("a/flags/a1", True, "Good")
        await reads("a/health/a1", 3, "Good")
        await reads("a/corrected/a1", 0.19, "UncertainSubstituteValue")
        raised = await ask("event")
        assert [raised[key] for key in ("type", "name", "active", "acked")] == [ALARM, "a1", True, False]
        assert raised["text"] == plant.alarms()[0].message
        assert await ask("acknowledge", raised) == "BadUserAccessDenied"

        assert await ask("connect", anonymous | {"user": "ann", "password": PASSWORD}) == "connected"
        assert await ask("write", "a/flags/a1") == "BadNotWritable"
        await ask("subscribe")
        assert await ask("refresh") == "Good"
        start, again, end = [await ask("event") for _ in range(3)]
        assert (start["type"], again, end["type"]) == (REFRESH_START, raised, REFRESH_END)
        assert await ask("acknowledge", raised | {"id": "00"}) == "BadEventIdUnknown"
        assert await ask("acknowledge", raised) == "Good"
        assert (await ask("event"))["acked"] is True
        assert (plant.events[-1].name, plant.events[-1].by) == ("acknowledge", "opcua:ann")
        assert await ask("acknowledge", raised) == "BadConditionBranchAlreadyAcked"

        for _ in range(3):
            await cycle(1, 2)
        cleared = await ask("event")
        assert (cleared["active"], cleared["retain"]) == (False, False)
        await cycle(math.nan, math.nan)
        await reads("a/state", 3, "Good")
        await reads("a/fault", None, "BadNoData")

        monkeypatch.setattr(supervisor, "time", SimpleNamespace(monotonic=lambda: time.monotonic() - 4 * PERIOD_S))
        await cycle(1, 2)
        await reads("a/state", None, "BadNoCommunication")


async def test_cycles_run_while_the_server_starts_and_it_shows_the_latest(plant):
    server = supervise(plant)
    async with server.serving():
        for _ in range(3):
            await plant.tick(PERIOD_S)
        assert not server.listening.is_set()
        async with Client(await url_of(server), timeout=30) as client:
            heartbeat = await client.get_node("ns=2;s=a/heartbeat").read_value()
            assert heartbeat == plant.snapshot().samples >= 4
            with pytest.raises(ua.UaStatusCodeError, match="BadUserAccessDenied"):
                await client.nodes.objects.add_folder(2, "mine")


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"users": {"bob": {"password_env": "PLANTWATCH_UNSET"}}}, "server.users.bob: .*not set"),
        ({"security": "encrypt", "pki": "absent"}, "plantwatch certificate"),
    ],
)
async def test_what_would_stop_the_server_is_refused_at_the_start(plant, keys, cure):
    with pytest.raises(InputError, match=cure):
        supervise(plant, **keys)


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"listen": "0.0.0.0:4840"}, "beyond loopback"),
        ({"listen": "[::]:4840"}, "beyond loopback"),
        ({"listen": "edge1:4840", "security": "none", "users": {"ann": {"password_env": "A"}}}, "in clear"),
        ({"users": {"ann": {"password": "x"}}}, "does not belong"),
        ({"users": {"ann": {}}}, "give one of"),
    ],
)
def test_unsafe_keys_are_refused(keys, problem):
    with pytest.raises(ValueError, match=problem):
        ServerKeys.model_validate(keys)


def test_the_default_is_loopback_and_security_can_be_declined():
    assert ServerKeys().listen == ("127.0.0.1", 4840)
    assert ServerKeys.model_validate({"listen": "edge1:4840", "security": "none"}).security == "none"


@pytest.mark.parametrize(
    ("key", "tags", "code"),  # the codes of OPC UA Part 6, StatusCode.csv
    [
        ("corrected.x", {"state": 2, "flags.x": 1, "corrected.x": 0.19}, 0x40910000),
        ("corrected.x", {"state": 2, "flags.x": 1, "corrected.x": math.nan}, 0x809B0000),
        ("flags.x", {"state": 1, "flags.x": 0, "sizes.x": math.nan}, 0x809B0000),
        ("fault", {"state": 4, "fault": 0}, 0x808D0000),
        ("fault", {"state": 0, "fault": 0}, 0x80320000),
        ("health.x", {"state": 3, "health.x": 2}, 0),
    ],
)
def test_status_codes(key, tags, code):
    assert status_of(key, tags) == code


def test_names_with_slashes_keep_their_own_ids():
    assert len({node_id("a/flags", "x"), node_id("a", "flags", "x"), node_id("a%2Fflags", "x")}) == 3


async def test_a_reload_keeps_sessions_and_subscriptions(plant):
    beats, server = [], supervise(plant)
    handler = SimpleNamespace(datachange_notification=lambda node, value, data: beats.append(value))

    async def reload(sections):
        before = plant.agent.assembly
        await plant.agent.reassemble(assemble(replace(before.config, sections=sections), dry_run=False, before=before))
        await plant.tick(PERIOD_S)
        await test_agent.until(lambda: plant.snapshot().samples in beats)
        folders = await client.get_node("ns=2;i=1").get_children()
        return [each.nodeid.Identifier for each in folders]

    async with server.serving(), Client(await url_of(server), timeout=30) as client:
        subscription = await client.create_subscription(10, handler)
        await subscription.subscribe_data_change(client.get_node("ns=2;s=a/heartbeat"))
        plant.sections = dict(plant.sections)  # the running config holds the old one
        await plant.add_plc("b", period_s=PERIOD_S)
        assert await reload(plant.sections) == ["a", "b"]
        assert (await client.get_node("ns=2;s=b/flags").get_children())[0].nodeid.Identifier == "b/flags/b1"
        assert await reload({"a": replace(plant.sections["a"], off_delay=3)}) == ["a"]
        with pytest.raises(ua.UaStatusCodeError, match="BadNodeIdUnknown"):
            await client.get_node("ns=2;s=b/heartbeat").read_value()
        assert plant.metric("server_up") == 1


async def test_node_opcua_loses_no_alarm_through_a_broken_link_and_a_reload(plant, tmp_path, require):
    require(INSTALLED, ABSENT)
    server = supervise(plant)

    async def cycle(value):
        await plant.plc.publish(np.array([value, 2.0]))
        await plant.tick(PERIOD_S)

    async with server.serving(), node_client() as ask:
        await url_of(server)
        async with FaultProxy(server.port) as proxy:
            url = f"opc.tcp://127.0.0.1:{proxy.port}"
            assert await ask("connect", {"url": url, "folder": str(tmp_path), "persistent": True}) == "connected"
            await ask("subscribe")
            proxy.set("reset")
            await cycle(20)
            proxy.set(None)
            assert (await ask("event"))["active"] is True
            before = plant.agent.assembly
            changed = replace(before.config, sections={"a": replace(plant.sections["a"], on_delay=1)})
            await plant.agent.reassemble(assemble(changed, dry_run=False, before=before))
            for _ in range(40):
                await cycle(1)
            while (event := await ask("event"))["active"]:
                pass
            assert (event["name"], event["retain"]) == ("a1", True)


async def test_every_mandatory_field_of_an_alarm_has_a_value(plant):
    """They are found from the standard's own model of the type."""
    events, server = [], supervise(plant)

    async def mandatory(node, path=()):
        for child in await node.get_children(ua.ObjectIds.Aggregates, ua.NodeClass.Variable):
            if standard(MANDATORY) in [each.nodeid for each in await child.get_referenced_nodes(HAS_MODELLING_RULE)]:
                yield (deeper := [*path, await child.read_browse_name()])
                async for each in mandatory(child, deeper):
                    yield each

    async with server.serving(), Client(await url_of(server), timeout=30) as client:
        paths = [path for kind in (2041, 2782, 2881, ALARM) async for path in mandatory(client.get_node(kind))]
        wanted = ua.EventFilter([ua.SimpleAttributeOperand(standard(ALARM), path, 13) for path in paths])
        subscription = await client.create_subscription(10, SimpleNamespace(event_notification=events.append))
        await subscription.subscribe_events(evfilter=wanted)
        await plant.plc.publish(np.array([20, 2.0]))
        await plant.tick(PERIOD_S)
        await test_agent.until(lambda: events)
    assert len(paths) > 25
    assert [path for path, value in zip(paths, events[0].event_fields, strict=True) if value.Value is None] == []
