"""Devices that refuse by an exception, by silence or by hanging up."""

import asyncio
import contextlib
import struct

import numpy as np
import pytest

from drivers import workarounds
from drivers.interface import LinkError
from drivers.modbus.client import ModbusDriver
from drivers.modbus.settings import ModbusAddress, ModbusSettings

WAYS = pytest.mark.parametrize("way", ["exception", "silence", "hang up"])


class Device:
    """Each register that has not been written holds its own address. `dislikes` takes a function, start and count."""

    def __init__(self):
        self.dislikes, self.way, self.full = lambda *_: False, "silence", "refuse"
        self.cells, self.requests, self.writers, self.drivers, self.most = {}, [], [], [], 99
        self.now = 0.0

    async def serve(self, reader, writer):
        if len(self.writers) >= self.most:
            if self.full == "silence":
                await reader.read()
            (self.writers.pop(0) if self.full == "displace" else writer).close()
            if self.full != "displace":
                return
        self.writers.append(writer)
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError), contextlib.closing(writer):
            while True:
                transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                if reply := self.reply(await reader.readexactly(length - 1)):
                    writer.write(struct.pack(">HHHB", transaction, 0, len(reply) + 1, unit) + reply)
        self.writers = [each for each in self.writers if each is not writer]

    def reply(self, request):
        self.requests.append(asked := struct.unpack(">BHH", request[:5]))
        function, start, count = asked
        if self.dislikes(*asked):
            if self.way == "hang up":
                raise ConnectionError
            return bytes([function | 0x80, 2 if function == 3 else 1]) * (self.way == "exception")
        if function == 3:
            return struct.pack(f">BB{count}H", 3, 2 * count, *range(start, start + count))
        bits = [int.from_bytes(request[6:], "little") >> each & 1 for each in range(count if function == 15 else 0)]
        cells = (
            struct.unpack(f">{count}H", request[6:])
            if function == 16
            else {5: [count > 0], 6: [count], 15: bits}[function]
        )
        self.cells.update(enumerate(cells, start))
        return request[:5]

    def driver(self, **keys):
        self.drivers.append(ModbusDriver(ModbusSettings(url=self.url, timeout=0.15, **keys)))
        return self.drivers[-1]


@pytest.fixture
async def device(monkeypatch):
    device = Device()
    monkeypatch.setattr(workarounds, "now", lambda: device.now)
    async with await asyncio.start_server(device.serve, "127.0.0.1", 0) as server:
        device.url = f"modbus+tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        yield device
        for driver in device.drivers:
            await driver.close()
        await asyncio.sleep(0.01)


def words(count, first=0):
    return tuple(ModbusAddress(table="holding", address=first + each, type="uint16") for each in range(count))


async def persist(driver, call, tries=12):
    """As a link does: connects afresh after each failure."""
    for _ in range(tries):
        with contextlib.suppress(LinkError):
            return await call()
        with contextlib.suppress(LinkError):
            await driver.connect()
    return await call()


@WAYS
async def test_a_limit_on_length_is_found_kept_and_forgotten(device, way):
    device.way, device.dislikes = way, lambda function, start, count: count > 20
    driver, addresses = device.driver(), words(100)
    assert list((await persist(driver, lambda: driver.read(addresses))).values) == list(range(100))
    device.requests.clear()
    await driver.read(addresses)
    assert max(count for *_, count in device.requests) <= 20

    device.dislikes, device.now = lambda *_: False, workarounds.FIRST_TERM_S + 1
    for _ in range(2):
        device.requests.clear()
        await driver.read(addresses)
    assert device.requests == [(3, 0, 100)]


@WAYS
@pytest.mark.parametrize("hole", [0, 5, 15])
async def test_a_hole_costs_one_tag_until_it_is_mended(device, way, hole):
    device.way, device.dislikes = way, lambda function, start, count: start <= hole < start + count
    driver, addresses = device.driver(), words(16)
    await persist(driver, lambda: driver.read(addresses), 16)
    assert np.flatnonzero(np.isnan((await driver.read(addresses)).values)).tolist() == [hole]
    device.dislikes, device.now = lambda *_: False, workarounds.FIRST_TERM_S + 1
    assert not (await driver.read(addresses)).problems


async def test_an_outage_teaches_nothing(device):
    driver, addresses = device.driver(), words(16)
    device.way, device.dislikes = "hang up", lambda *_: True
    with pytest.raises(LinkError):
        await persist(driver, lambda: driver.read(addresses))
    device.dislikes = lambda *_: False
    await driver.connect()
    assert not (await driver.read(addresses)).problems
    assert device.requests[-1] == (3, 0, 16)


@WAYS
@pytest.mark.parametrize(("table", "unknown"), [("holding", 6), ("holding", 16), ("coil", 5), ("coil", 15)])
@pytest.mark.parametrize("count", [1, 20])
async def test_values_are_written_by_whichever_function_the_device_has(device, way, table, unknown, count):
    device.way, device.dislikes = way, lambda function, *_: function == unknown
    keys, driver = {"type": "uint16"} if table == "holding" else {}, device.driver()
    items = [(ModbusAddress(table=table, address=each, **keys), 1) for each in range(count)]
    assert await persist(driver, lambda: driver.write(items), 3) == {}
    assert device.cells == dict.fromkeys(range(count), 1)
    device.requests.clear()
    await driver.write(items)
    assert unknown not in {function for function, *_ in device.requests}


async def test_an_address_whose_writes_are_ignored_stops_costing_timeouts(device):
    device.dislikes, driver = lambda function, *_: function != 3, device.driver()

    async def cycle():
        await driver.read(words(1, 9))
        return await driver.write([(*words(1), 1)])

    assert "does not answer a write" in (await persist(driver, cycle, 5))[0]


async def test_a_float_is_cut_into_single_writes_only_when_that_is_asked_for(device):
    device.way, device.dislikes = "exception", lambda function, *_: function == 16
    item = ModbusAddress(table="holding", address=0, type="float32"), 123456.0
    for keys, cells in ({}, {}), ({"write_functions": "single"}, {0: 0x47F1, 1: 0x2000}):
        driver = device.driver(workarounds=keys)
        await persist(driver, lambda driver=driver: driver.write([item]))
        assert device.cells == cells


async def test_quirks_that_are_given_need_no_trial(device):
    device.most, keys = 1, {"longest_read": 10, "write_functions": "multiple", "joined_writes": False}
    for unit in (1, 2):
        await (driver := device.driver(unit=unit, workarounds=keys | {"one_connection": True})).connect()
    await driver.read(words(20))
    await driver.write([(each, 1) for each in words(16, 50)])
    assert device.requests == [(3, 0, 10), (3, 10, 10), *((16, 50 + each, 1) for each in range(16))]


@pytest.mark.parametrize("full", ["refuse", "silence", "displace"])
async def test_units_come_to_share_a_gateway_that_takes_one_connection(device, full):
    device.most, device.full = 1, full
    drivers, addresses = [device.driver(unit=unit) for unit in (1, 2, 3)], words(2)
    for driver in drivers * 2:
        await persist(driver, lambda driver=driver: driver.read(addresses), 3)
    readings = await asyncio.gather(*(driver.read(addresses) for driver in drivers))
    assert [list(each.values) for each in readings] == [[0, 1]] * 3
