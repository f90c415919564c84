"""The OPC UA driver against a server that has a PLC's habits."""

import asyncio
import contextlib
import socket
import struct
from datetime import UTC, datetime

import numpy as np
import pytest
import pytest_asyncio
from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.common.utils import ServiceError
from asyncua.ua.ua_binary import struct_to_binary

from drivers.interface import LinkError, Quality
from drivers.opcua.certificates import make_identity, save_identity
from drivers.opcua.client import OpcUaDriver
from drivers.opcua.settings import OpcUaAddress, OpcUaSettings

pytestmark = pytest.mark.asyncio(loop_scope="module")

NUMBERS = ["Boolean", "SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64", "Float", "Double"]


def at(*names, uri="urn:plc"):
    return tuple(OpcUaAddress(node=f"nsu={uri};s={name}") for name in names)


async def add(server, name, value, uri="urn:plc", **keys):
    index = await server.register_namespace(uri)
    node = await server.nodes.objects.add_variable(ua.NodeId(name, index), ua.QualifiedName(name, index), value, **keys)
    await node.set_writable()
    return node


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def server():
    server = Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    for name in NUMBERS:
        await add(server, name, ua.Variant(0, ua.VariantType[name]))
    await add(server, "Text", "12")
    await add(server, "Array", [1.0, 2.0])
    async with server:
        yield server


@pytest_asyncio.fixture(loop_scope="module")
async def driver(server):
    driver = OpcUaDriver(OpcUaSettings(url=f"opc.tcp://127.0.0.1:{server.bserver.port}", security="none", timeout=5))
    await driver.connect()
    yield driver
    await driver.close()


@pytest.fixture
def before(server):
    """Runs a hook on the parameters of each client request of one kind."""
    hooks = []

    def install(kind, hook):
        async def listener(event, _):
            if event.is_external:
                await hook(event.request_params)

        server.subscribe_server_callback(kind, listener)
        hooks.append((kind, listener))

    yield install
    for kind, listener in hooks:
        server.unsubscribe_server_callback(kind, listener)


async def test_writes_carry_the_value_alone_in_the_nodes_type(driver, before, monkeypatch):
    seen, sent = [], []

    def serialise(request):
        sent.append(struct_to_binary(request))
        return sent[-1]

    monkeypatch.setattr("asyncua.client.ua_client.struct_to_binary", serialise)

    async def record(parameters):
        seen.extend(item.Value for item in parameters.NodesToWrite)

    before(CallbackType.PreWrite, record)
    assert await driver.write([(address, 2.25) for address in at(*NUMBERS)]) == {}
    assert [value.Value.VariantType.name for value in seen] == NUMBERS
    # The last DataValue on the wire: a mask of 1 (value only), type 11 (Double), the number, and nothing after it.
    assert sent[-1].endswith(struct.pack("<BBd", 1, 11, 2.25))
    assert list((await driver.read(at(*NUMBERS))).values) == [1, *[2] * 8, 2.25, 2.25]


async def test_each_wrong_tag_gets_its_own_reason(driver):
    addresses = (*at("Missing", "Text", "Array"), *at("Double", uri="urn:absent"), *at("Double"))
    refused = await driver.write([(address, 5) for address in addresses])
    readings = await driver.read(addresses)
    for reasons in (refused, readings.problems):
        assert len(reasons) == 4
        for position, word in enumerate(["BadNodeIdUnknown", "String", "array", "no namespace 'urn:absent'"]):
            assert word in reasons[position]
    np.testing.assert_array_equal(readings.values, [np.nan] * 4 + [5])


@pytest.mark.parametrize(
    ("code", "quality", "reason"),
    [
        (0x808C0000, Quality.BAD, "BadSensorFailure"),
        (0x40900600, Quality.UNCERTAIN, "UncertainLastUsableValue"),
        (0x00960000, Quality.UNCERTAIN, "GoodLocalOverride"),
        (0x00300000, Quality.GOOD, ""),
    ],
)
async def test_the_status_decides_whether_a_value_counts(server, driver, code, quality, reason):
    node = await add(server, f"Status{code}", 0.0)
    stale = ua.DataValue(ua.Variant(21.5), StatusCode=ua.StatusCode(code))
    server.set_attribute_value_callback(node.nodeid, lambda *_: stale)
    readings = await driver.read(at(f"Status{code}"))
    assert readings.quality[0] == quality
    assert reason in readings.problems.get(0, "")
    np.testing.assert_array_equal(readings.values, [np.nan if reason else 21.5])


async def test_namespaces_are_resolved_on_each_connection(server, driver):
    first, second = await add(server, "T", 1.0, "urn:one"), await add(server, "T", 2.0, "urn:two")
    addresses = at("T", uri="urn:one")
    assert (await driver.read(addresses)).values[0] == 1
    assert await driver.write([(*addresses, 10)]) == {}
    uris = await server.get_namespace_array()
    await server.nodes.namespace_array.write_value([*uris[:-2], "urn:two", "urn:one"])
    await driver.connect()
    assert (await driver.read(addresses)).values[0] == 2
    assert await driver.write([(*addresses, 20)]) == {}
    assert [await first.read_value(), await second.read_value()] == [10, 20]


async def test_a_tag_that_appears_later_is_picked_up(server, driver):
    addresses = at("Late", uri="urn:late")
    assert (await driver.read(addresses)).problems
    assert await driver.write([(*addresses, 1)])
    await add(server, "Late", 3.0, "urn:late")
    assert (await driver.read(addresses)).values[0] == 3
    assert await driver.write([(*addresses, 1)]) == {}


@pytest.mark.parametrize("declared", [3, 0])
async def test_requests_keep_to_a_declared_or_a_hidden_limit(server, driver, before, declared):
    rejected = []

    async def limit(parameters):
        if len(parameters.NodesToRead) > 3:
            rejected.append(len(parameters.NodesToRead))
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)

    node = server.get_node(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
    await node.write_value(ua.Variant(declared, ua.VariantType.UInt32))
    await driver.write([(address, number) for number, address in enumerate(at(*NUMBERS))])
    before(CallbackType.PreRead, limit)
    await driver.connect()
    for _ in range(2):
        assert list((await driver.read(at(*NUMBERS))).values) == list(range(11))
    assert rejected == ([] if declared else [11, 5])


async def test_a_server_that_refuses_all_writing_is_still_read(driver, before):
    async def refuse(_):
        raise ServiceError(ua.StatusCodes.BadUserAccessDenied)

    before(CallbackType.PreWrite, refuse)
    assert "BadUserAccessDenied" in (await driver.write([(*at("Double"), 1)]))[0]
    assert not (await driver.read(at("Double"))).problems


async def test_a_stall_shorter_than_the_timeout_keeps_the_connection(driver, before):
    # asyncua's default watchdog gives up after 2 s.
    stalls = [2.3]

    async def stall(_):
        await asyncio.sleep(stalls.pop() if stalls else 0)

    before(CallbackType.PreRead, stall)
    for _ in range(2):
        assert not (await driver.read(at("Double"))).problems


def settings_for(server, **keys):
    return OpcUaSettings(**{"url": f"opc.tcp://127.0.0.1:{server.bserver.port}", "security": "none", **keys})


async def test_frozen_or_distant_timestamps_do_not_matter(server, driver):
    node = await add(server, "Constant", 0.0)
    old = ua.DataValue(ua.Variant(4.0), SourceTimestamp=datetime(1999, 1, 1, tzinfo=UTC))
    server.set_attribute_value_callback(node.nodeid, lambda *_: old)
    assert [(await driver.read(at("Constant"))).values[0] for _ in range(2)] == [4, 4]


async def test_a_path_is_looked_for_again_and_never_guessed(server, driver, monkeypatch):
    monkeypatch.setattr("drivers.opcua.resolver.PATH_RETRY_S", 0)
    await add(server, "Twin", 1.0, "urn:left")
    await add(server, "Twin", 2.0, "urn:right")
    addresses = (OpcUaAddress(path="In%2FOut"), OpcUaAddress(path="Twin"))
    problems = (await driver.read(addresses)).problems
    assert "no node named 'In/Out'" in problems[0]
    assert "2 nodes named 'Twin'" in problems[1]
    node = await add(server, "In/Out", 3.0)
    assert (await driver.read(addresses)).values[0] == 3
    await node.delete()
    await server.nodes.objects.add_variable(ua.NodeId("Moved", node.nodeid.NamespaceIndex), "2:In/Out", 4.0)
    np.testing.assert_array_equal([(await driver.read(addresses)).values[0] for _ in range(2)], [np.nan, 4])


@pytest.mark.parametrize("read_by_path", [True, False])
async def test_no_other_spelling_writes_to_a_node_that_is_read(server, read_by_path):
    name = f"Guarded{read_by_path}"
    node, settings = await add(server, name, 1.0), settings_for(server)
    read, written = (*at(name), OpcUaAddress(path=name))[:: -1 if read_by_path else 1]
    driver = OpcUaDriver(settings)
    await driver.connect()
    await driver.read((read,))
    await driver.close()
    driver = OpcUaDriver(settings)
    await driver.connect()
    assert f"same node as {read}" in (await driver.write([(written, 9)]))[0]
    assert "same node" in (await driver.why_not_writable([written]))[0]
    await driver.close()
    assert await node.read_value() == 1


async def test_a_path_does_not_write_to_the_servers_own_nodes(driver):
    assert "namespace 0" in (await driver.write([(OpcUaAddress(path="Server/ServiceLevel"), 0)]))[0]


async def test_an_element_is_not_written_where_the_server_ignores_index_ranges(server, driver, before):
    async def ignore_ranges(parameters):
        for item in parameters.NodesToRead:
            item.IndexRange = None

    before(CallbackType.PreRead, ignore_ranges)
    element = OpcUaAddress(node="nsu=urn:plc;s=Array", index=1)
    assert "single elements" in (await driver.write([(element, 9)]))[0]
    assert (await driver.read((element,))).values[0] == 2


@pytest.mark.parametrize("allowed", [False, True])
async def test_a_password_goes_in_clear_only_when_allowed(server, monkeypatch, allowed):
    sent = []

    def serialise(request):
        sent.append(struct_to_binary(request))
        return sent[-1]

    monkeypatch.setattr("asyncua.client.ua_client.struct_to_binary", serialise)
    monkeypatch.setenv("PLC_PASSWORD", "correct horse")
    driver = OpcUaDriver(settings_for(server, username="me", password_env="PLC_PASSWORD", allow_clear_password=allowed))
    with contextlib.nullcontext() if allowed else pytest.raises(LinkError, match="allow_clear_password"):
        await driver.connect()
    await driver.close()
    assert any(b"correct horse" in message for message in sent) == allowed


async def test_security_is_never_lowered_to_what_the_server_offers(server, tmp_path):
    driver = OpcUaDriver(settings_for(server, security="encrypt", pki=tmp_path))
    with pytest.raises(LinkError, match="plantwatch certificate"):
        await driver.connect()
    save_identity(make_identity(["edge"], 1), tmp_path)
    with pytest.raises(LinkError, match="does not offer SignAndEncrypt"):
        await driver.connect()


async def test_an_expired_certificate_is_reported_and_kept(server, tmp_path):
    save_identity(make_identity(["edge"], 1, datetime(2020, 1, 1, tzinfo=UTC)), tmp_path)
    settings = settings_for(server, security="sign", pki=tmp_path)
    with pytest.raises(LinkError, match="expired on 2020-01-02"):
        await OpcUaDriver(settings).connect()
    assert settings.certificate_expiry() == datetime(2020, 1, 2, tzinfo=UTC).timestamp()


async def test_a_silent_server_does_not_hold_up_its_standby(server):
    tasks = len(asyncio.all_tasks())
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"opc.tcp://127.0.0.1:{silent.getsockname()[1]}"
        driver = OpcUaDriver(settings_for(server, url=url, standby=[settings_for(server).url], timeout=600))
        async with asyncio.timeout(30):
            await driver.connect()
        assert not (await driver.read(at("Double"))).problems
        await driver.close()
    await asyncio.sleep(0.1)  # the server's side of the session ends after ours
    assert len(asyncio.all_tasks()) <= tasks


async def test_a_redundant_server_without_data_is_left(server):
    url, level = settings_for(server).url, server.get_node(ua.ObjectIds.Server_ServiceLevel)
    driver = OpcUaDriver(settings_for(server, standby=[f"{url}/b"]))
    await driver.connect()
    await level.write_value(ua.Variant(1, ua.VariantType.Byte))
    try:
        with pytest.raises(LinkError, match="no data"):
            await driver.read(at("Double"))
        with pytest.raises(LinkError, match=f"{url}: the server has no data; {url}/b: the server has no data"):
            await driver.connect()
    finally:
        await level.write_value(ua.Variant(255, ua.VariantType.Byte))


async def test_text_goes_only_to_a_string_node_and_is_cut_between_characters(driver, server):
    node = await add(server, "Message", "")
    addresses = at("Message", "Double")
    assert list(await driver.write([(address, "a" + "°" * 200) for address in addresses])) == [1]
    assert await node.read_value() == "a" + "°" * 126
    assert list(await driver.why_not_writable(addresses, texts=[0, 1])) == [1]
    assert list(await driver.why_not_writable(addresses)) == [0]


async def test_the_public_calls_serve_where_the_private_seam_is_missing(driver, monkeypatch):
    monkeypatch.setattr("drivers.opcua.wire.usable", lambda client: False)
    monkeypatch.delattr("drivers.opcua.wire._results")
    await driver.connect()
    assert await driver.write([(address, 2.25) for address in at(*NUMBERS)]) == {}
    assert list((await driver.read(at(*NUMBERS))).values) == [1, *[2] * 8, 2.25, 2.25]
