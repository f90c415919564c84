"""What sites ask of the client: limits, failover, subscriptions, reverse connect and history."""

import asyncio
import contextlib
import socket
import struct
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import pytest_asyncio
from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from click.testing import CliRunner

from agent.cli.main import cli
from drivers.interface import LinkError, Quality
from drivers.opcua import history
from drivers.opcua.client import OpcUaDriver
from drivers.opcua.settings import OpcUaAddress, OpcUaSettings
from tests.drivers.opcua.test_client import add, at
from tests.peers.proxy import FaultProxy

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def servers():
    async with contextlib.AsyncExitStack() as stack:
        made = [Server(), Server()]
        for number, server in enumerate(made):
            await server.init()
            server.set_endpoint("opc.tcp://127.0.0.1:0")
            server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
            await add(server, "Which", float(number))
            await stack.enter_async_context(server)
            server.url = f"opc.tcp://127.0.0.1:{server.bserver.port}"
        yield made


@pytest.fixture
def server(servers):
    return servers[0]


@pytest.fixture
def reads(server):
    """The parameters of each request that reads a tag."""
    seen = []

    async def listener(event, _):
        if event.is_external and event.request_params.NodesToRead[0].NodeId.NamespaceIndex:
            seen.append(event.request_params)

    server.subscribe_server_callback(CallbackType.PreRead, listener)
    yield seen
    server.unsubscribe_server_callback(CallbackType.PreRead, listener)


@contextlib.asynccontextmanager
async def connected(url, **keys):
    driver = OpcUaDriver(OpcUaSettings(url=url, security="none", **{"timeout": 5} | keys))
    try:
        await driver.connect()
        yield driver
    finally:
        await driver.close()


@pytest.mark.parametrize(("keys", "sent_ms"), [({}, 5000), ({"max_age": "200ms"}, 200), ({"max_age": "0"}, 0)])
async def test_the_age_that_is_allowed_suits_the_period(server, reads, keys, sent_ms):
    async with connected(server.url, **keys) as driver:
        await driver.read(at("Which"), 10.0)
    assert [each.MaxAge for each in reads] == [sent_ms]


async def test_a_forced_value_is_no_measurement_and_bytes_have_an_index(server):
    node = await add(server, "Forced", 1.0)
    await add(server, "Bytes", b"\x01\x02\x03")
    addresses = (*at("Forced"), OpcUaAddress(node="nsu=urn:plc;s=Bytes", index=1))
    async with connected(server.url) as driver:
        assert list((await driver.read(addresses)).values) == [1, 2]
        await node.write_value(ua.DataValue(1.0, ua.StatusCode(ua.StatusCodes.GoodLocalOverride)))
        readings = await driver.read(addresses)
    assert readings.quality[0] == Quality.UNCERTAIN
    assert "set by hand" in readings.problems[0]


async def test_requests_fit_the_size_that_the_server_states(server, monkeypatch):
    names = [f"{'long name ' * 20}{each}" for each in range(200)]
    for name in names:
        await add(server, name, 1.0)
    monkeypatch.setattr(server.limits, "max_message_size", 16_000)
    async with connected(server.url) as driver:
        assert not (await driver.read(at(*names))).problems


async def test_a_server_that_hangs_up_on_large_requests_gets_smaller_ones(server):
    async def listener(event, _):
        if len(event.request_params.NodesToRead) > 30:
            for transport in list(server.iserver.asyncio_transports):
                transport.abort()

    addresses, failures = at(*(f"absent{each}" for each in range(100))), 0
    server.subscribe_server_callback(CallbackType.PreRead, listener)
    async with FaultProxy(server.bserver.port) as proxy:
        for _ in range(3):
            try:
                async with connected(f"opc.tcp://127.0.0.1:{proxy.port}") as driver:
                    await driver.read(addresses)
            except LinkError:
                failures += 1
    server.unsubscribe_server_callback(CallbackType.PreRead, listener)
    assert failures == 2  # at 100 and at 50


async def test_a_degraded_server_is_left_for_a_better_one_and_not_for_a_worse(servers):
    async def set_levels(*levels):
        for server, level in zip(servers, levels, strict=True):
            await server.write_attribute_value(ua.NodeId(2267), ua.DataValue(ua.Variant(level, ua.VariantType.Byte)))

    async def reading():
        await asyncio.sleep(0.01)
        return (await driver.read(at("Which"))).values[0]

    await set_levels(150, 20)
    async with connected(servers[0].url, standby=[servers[1].url]) as driver:
        assert await reading() == 0
        await set_levels(150, 255)
        with pytest.raises(LinkError, match="better health"):
            async with asyncio.timeout(30):
                while await reading() == 0:
                    pass
        await driver.connect()
        assert await reading() == 1
    await set_levels(255, 255)


async def test_a_subscription_spares_reads_and_is_never_believed_once_it_is_silent(server, reads):
    node, addresses = await add(server, "Pushed", 1.0), at("Pushed", "absent")

    async def settles_on(value):
        async with asyncio.timeout(20):
            while True:
                reads.clear()
                readings = await driver.read(addresses, 1.0)
                asked = [each.NodeId.Identifier for request in reads for each in request.NodesToRead]
                if asked == ["absent"] and np.array_equal(readings.values, [value, np.nan], equal_nan=True):
                    return
                await asyncio.sleep(0.05)

    async with connected(server.url, mode="subscribe") as driver:
        await settles_on(1)
        await node.write_value(2.0)
        await settles_on(2)
        await node.write_value(ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadNoCommunication)))
        await settles_on(np.nan)
        await node.write_value(3.0)
        await settles_on(3)
        await server.iserver.subscription_service.delete_subscriptions(
            [*server.iserver.subscription_service.subscriptions]
        )
        await node.write_value(4.0)
        await asyncio.sleep(1.1)
        assert (await driver.read(addresses, 1.0)).values[0] == 4


async def test_a_server_behind_a_firewall_calls_us(server):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    async def pump(reader, writer):
        with contextlib.closing(writer):
            while data := await reader.read(65536):
                writer.write(data)

    async def call(url):
        while True:
            with contextlib.suppress(OSError):
                reader, writer = await asyncio.open_connection("127.0.0.1", port)
                body = b"".join(struct.pack("<i", len(each)) + each for each in (b"urn:plc", url.encode()))
                writer.write(b"RHEF" + struct.pack("<I", 8 + len(body)) + body)
                inner = await asyncio.open_connection("127.0.0.1", server.bserver.port)
                await asyncio.gather(pump(reader, inner[1]), pump(inner[0], writer))
            await asyncio.sleep(0.02)

    calling = asyncio.gather(call("opc.tcp://plc1:1"), call("opc.tcp://plc2:2"))
    keys = {"reverse_connect": f"127.0.0.1:{port}", "handshake_timeout": 1}
    async with connected("opc.tcp://127.0.0.1:1", **keys) as driver:  # nothing listens there
        assert (await driver.read(at("Which"))).values[0] == 0
    with pytest.raises(LinkError, match=r"did not call.*plc2:2"):
        await OpcUaDriver(OpcUaSettings(url="opc.tcp://127.0.0.1:3", security="none", **keys)).connect()
    calling.cancel()
    await asyncio.gather(calling, return_exceptions=True)


async def test_a_slow_handshake_is_waited_for(server, monkeypatch):
    from asyncua.server.internal_session import InternalSession

    async def slowly(*arguments, plain=InternalSession.create_session, **keys):
        await asyncio.sleep(0.8)
        return await plain(*arguments, **keys)

    monkeypatch.setattr(InternalSession, "create_session", slowly)
    async with connected(server.url, timeout=0.5) as driver:
        assert not (await driver.read(at("Which"))).problems


async def test_record_reads_the_servers_history_onto_its_grid(server, tmp_path, monkeypatch):
    monkeypatch.setattr(history, "VALUES_PER_REQUEST", 4)
    node, start = (
        await add(server, "Kept", 0.0),
        datetime.now(UTC).replace(second=0, microsecond=0) - timedelta(hours=1),
    )
    store = server.iserver.history_manager.storage
    await store.new_historized_node(node.nodeid, None)
    for step in range(10):
        code = ua.StatusCode(ua.StatusCodes.BadNoData * (step == 5))
        moment = start + timedelta(minutes=2 * step)
        await store.save_node_value(node.nodeid, ua.DataValue(float(step), code, SourceTimestamp=moment))
    tags = ", ".join(f"{name}: {{endpoint: plc, node: 'nsu=urn:plc;s={name}'}}" for name in ("Kept", "Which"))
    config = tmp_path / "c.yaml"
    config.write_text(f"version: 1\nendpoints: {{plc: {{url: '{server.url}', security: none}}}}\ntags: {{{tags}}}")
    arguments = ["record", str(config), "--out", str(tmp_path / "r.csv"), "--since", "2h", "--period", "1m"]
    result = await asyncio.to_thread(CliRunner().invoke, cli, arguments)
    assert result.exit_code == 0, result.output
    assert "Which has no history" in result.output
    rows = [line.split(",") for line in (tmp_path / "r.csv").read_text().splitlines()[1:]]
    assert rows[0][0] == f"{start:%Y-%m-%dT%H:%M:%SZ}"
    assert [row[1] for row in rows[:21]] == ["Bad" if each // 2 == 5 else str(min(each // 2, 9)) for each in range(21)]
