"""Sessions, subscriptions and statuses, against a server that refuses things or keeps quiet about them."""

import asyncio
import contextlib
import time
from types import SimpleNamespace

import numpy as np
import pytest
import pytest_asyncio
from asyncua import ua
from asyncua.common.utils import ServiceError
from structlog.testing import capture_logs

from agent.commission.endpoints.probe import probe
from agent.commission.endpoints.recording import Recorder
from agent.config.schema import Tag, Writes
from agent.config.wiring import Point
from agent.runtime.clock import Clock
from agent.runtime.link.link import Link, ReadList
from drivers.interface import LinkError
from drivers.modbus.settings import ModbusAddress
from drivers.opcua import subscriptions
from drivers.opcua.client import OpcUaDriver
from drivers.opcua.settings import OpcUaSettings
from drivers.protocols import PROTOCOLS
from tests.drivers.opcua.test_client import add, at
from tests.drivers.opcua.test_site_needs import connected
from tests.peers.quirky_opcua import QuirkyServer

pytestmark = pytest.mark.asyncio(loop_scope="module")

PERIOD_S = 0.08
FEWEST_FROZEN = 13  # samples: the least `steady_limit` is 12
PAIR = at("A", "B")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def running():
    async with QuirkyServer().serving() as server:
        for name in "AB":
            await add(server, name, 50.0)
        yield server


@pytest.fixture
def server(running, monkeypatch):
    return running.watch(monkeypatch)


@pytest.fixture
def logs():
    with capture_logs() as logs:
        yield logs


@pytest.fixture
def clock(monkeypatch):
    """A subscription's time stands still, so that a busy machine cannot make it look silent."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(subscriptions, "now", lambda: clock.now)
    return clock


def subscribed(server, request):
    """What is learnt of a server is kept by its URL, so each test has its own."""
    return connected(f"{server.url}/{abs(hash(request.node.name))}", mode="subscribe")


async def sample(driver, addresses=PAIR):
    await asyncio.sleep(PERIOD_S / 4)
    return (await driver.read(addresses, PERIOD_S)).values.tolist()


async def pushed(server, driver, addresses=PAIR):
    """The first sample that takes no Read."""
    async with asyncio.timeout(10):
        while True:
            before = server.seen["Read"]
            values = await sample(driver, addresses)
            if server.seen["Read"] == before:
                return values


@pytest.mark.parametrize("absent_for", [0, 15])
async def test_a_node_that_is_made_again_is_followed_before_it_could_be_called_frozen(
    server, request, clock, logs, absent_for
):
    name = f"Remade{absent_for}"
    node, addresses = await add(server, name, 1.0), at(name, "A")
    async with subscribed(server, request) as driver:
        assert await pushed(server, driver, addresses) == [1, 50]
        server.iserver.aspace[node.nodeid].attributes[ua.AttributeIds.Value].datachange_callbacks.clear()
        await server.delete_nodes([node])
        gone = [await sample(driver, addresses) for _ in range(absent_for)]
        assert not gone or np.isnan(gone[FEWEST_FROZEN - 2][0])
        node = await add(server, name, 2.0)
        assert [await sample(driver, addresses) for _ in range(FEWEST_FROZEN - 1)][-1] == [2, 50]
        assert await pushed(server, driver, addresses) == [2, 50]
    assert server.seen["CreateSubscription"] == 1
    assert [(line["event"], line["first"]) for line in logs] == [("subscribing again", name)]


async def test_a_value_at_rest_costs_one_read_in_ten_samples(server, request, clock, logs):
    await add(server, "NotANumber", float("nan"))
    addresses = at("A", "NotANumber")
    async with subscribed(server, request) as driver:
        await pushed(server, driver, addresses)
        server.seen.clear()
        for _ in range(30):
            await driver.read(addresses, PERIOD_S)
    assert (server.seen["Read"], server.seen["CreateMonitoredItems"], logs) == (3, 0, [])


@pytest.mark.parametrize("as_fault", [True, False])
@pytest.mark.parametrize("service", ["CreateSubscription", "CreateMonitoredItems", "Publish"])
async def test_a_refused_service_is_asked_once_and_the_tags_are_polled(server, request, clock, logs, service, as_fault):
    server.refuse(service, "BadResourceUnavailable", as_fault=as_fault)
    server.refuse("DeleteSubscriptions", "BadServiceUnsupported", as_fault=as_fault)
    async with subscribed(server, request) as driver:
        assert [await sample(driver) for _ in range(5)] == [[50, 50]] * 5
    assert server.seen[service] == 1
    (line,) = logs
    assert line["event"] == "polling instead of subscribing" and "BadResourceUnavailable" in line["reason"]


@pytest.mark.parametrize("service", ["CreateSubscription", "CreateMonitoredItems", "Publish"])
async def test_a_server_that_hangs_up_on_a_subscription_is_polled_next_time(server, request, clock, logs, service):
    server.quirks[service] = server.hang_up
    async with subscribed(server, request) as driver:
        with pytest.raises(LinkError):
            await pushed(server, driver)
        await driver.connect()
        assert [await sample(driver) for _ in range(3)] == [[50, 50]] * 3
    assert server.seen[service] == 1 and "subscribing failed" in logs[0]["reason"]


async def test_empty_answers_to_publish_make_no_busy_loop(server, request, clock):
    async def at_once(_):
        return ua.PublishResponse()

    server.quirks["Publish"] = at_once
    async with subscribed(server, request) as driver:
        began = time.monotonic()
        assert [await sample(driver) for _ in range(8)] == [[50, 50]] * 8
    assert server.seen["Publish"] <= 1 + 2 * (time.monotonic() - began) / (PERIOD_S / 4)


async def test_silence_is_judged_by_the_keep_alive_that_the_server_granted(server, request, clock, logs, monkeypatch):
    monkeypatch.setattr(server.iserver.subscription_service, "_clamp_keep_alive_count", lambda _: 1000)
    keep_alive_s = 1000 * PERIOD_S / 4
    async with subscribed(server, request) as driver:
        await pushed(server, driver)
        clock.now += keep_alive_s
        server.seen.clear()
        assert await sample(driver) == [50, 50]
        assert (server.seen, logs) == ({"Read": 1}, [])  # to see that the link is alive
        clock.now += PERIOD_S
        assert await sample(driver) == [50, 50]
    assert "silent" in logs[0]["reason"]


async def test_an_idle_session_lasts_while_the_server_answers_at_all(server):
    checks = asyncio.Queue()

    async def refuse(_):
        checks.put_nowait(None)
        raise ServiceError(ua.StatusCodes.BadNodeIdUnknown)

    async def stall(_):
        try:
            await asyncio.sleep(10)
        finally:  # the server gives the request up when the client hangs up
            checks.put_nowait(None)

    async with asyncio.timeout(20), connected(server.url, timeout=0.3) as driver:
        server.quirks["Read"] = refuse
        for _ in range(2):
            await checks.get()
        server.quirks.clear()
        assert await sample(driver) == [50, 50]
        server.quirks["Read"] = stall
        await checks.get()
        with pytest.raises(LinkError, match="idle connection failed its check: no answer"):
            await sample(driver)


@pytest.mark.parametrize("service", ["CreateSession", "ActivateSession", "Read", "CreateSubscription"])
async def test_a_server_that_refuses_our_time_is_said_to_need_its_clock_set(server, request, service):
    server.refuse(service, "BadInvalidTimestamp")
    with pytest.raises(LinkError, match=r"BadInvalidTimestamp.*set the clock"):
        async with subscribed(server, request) as driver:
            await sample(driver)


@contextlib.asynccontextmanager
async def linked(server):
    link = Link("plc", lambda: OpcUaDriver(OpcUaSettings(url=server.url, security="none")))
    task = asyncio.create_task(link.run())
    yield link
    task.cancel()
    await asyncio.wait([task])


async def test_connections_that_end_while_the_endpoint_stays_up_are_logged_once(server, logs):
    async with linked(server) as link:
        for _ in range(3):
            assert list(await link.read(ReadList(("A", "B"), PAIR))) == [50, 50]
            with contextlib.suppress(ua.UaError):
                await server.hang_up()
    assert [line["event"] for line in logs] == ["endpoint up", "endpoint reconnected"] and logs[1]["reason"]


def endpoint_of(server):
    return SimpleNamespace(protocol=PROTOCOLS["opcua"], settings=OpcUaSettings(url=server.url, security="none"))


async def probed(server, tags=(), **writes):
    model = SimpleNamespace(tag_statistics=None)
    section = SimpleNamespace(name="unit", write=Writes(**writes), commands={}, model=model)
    return (await probe(SimpleNamespace(endpoints={"plc": endpoint_of(server)}), tags, [section]))["plc"]


async def test_a_failed_instrument_is_out_of_any_range_and_is_never_taken_for_a_number(server):
    # OPC UA Part 8: BadSensorFailure, the same at its high limit, BadDeviceFailure twice, and BadNoCommunication.
    codes = {"S": 0x808C0000, "H": 0x808C0600, "D": 0x808B0000, "E": 0x808B0000, "N": 0x80310000}
    for name, code in codes.items():
        await (await add(server, name, 1.0)).write_value(ua.DataValue(StatusCode=ua.StatusCode(code)))

    async def read(names, *period_s):
        return await link.read(ReadList(tuple(names), at(*names), *period_s))

    async with linked(server) as link:
        np.testing.assert_array_equal(await read("SHDNA", 1.0), [np.inf, np.inf, np.inf, np.nan, 50])
        assert np.isnan(await read("DE", 1.0)).all()  # the source of them all has failed
        assert np.isnan(await read("S")).all()  # a button is not pressed
    tags = [Tag(name, Point("plc", *at(name))) for name in "SA"]
    assert [row.mark for row in await probed(server, tags)] == ["BAD", "ok"]
    rows = asyncio.Queue()
    recorder = Recorder({"plc": endpoint_of(server)}, tags, PERIOD_S, Clock())
    task = asyncio.create_task(recorder.run(lambda _, values: rows.put_nowait(values)))
    async with asyncio.timeout(10):
        while (row := await rows.get())[1] != 50:
            pass
    task.cancel()
    await asyncio.wait([task])
    assert np.isnan(row[0])


async def test_the_check_says_where_a_real_number_would_be_rounded(server):
    kinds = {"size": "Int16", "state": "Int16", "t": "Boolean", "u": "Float", "v": "UInt32"}
    for name, kind in kinds.items():
        await add(server, name, ua.Variant(0, ua.VariantType[kind]))
    size, state, t, u, v = (Point("plc", address) for address in at(*kinds))
    rows = {
        row.name: row
        for row in await probed(server, size=size, state=state, sizes={"T": t, "U": u}, corrected={"V": v})
    }
    marks = {name.removeprefix("unit.write."): row.mark for name, row in rows.items()}
    assert marks == {"size": "BAD", "state": "ok", "sizes.T": "BAD", "sizes.U": "ok", "corrected.V": "odd"}
    assert "Int16" in rows["unit.write.size"].remark
    keys = [{"type": "int16"}, {"type": "int16", "scale": 0.01}, {"type": "float32", "order": "ABCD"}]
    cells = [ModbusAddress(table="holding", address=0, **each) for each in keys]
    assert await PROTOCOLS["modbus"].whole_types(None, cells) == {0: "int16"}
