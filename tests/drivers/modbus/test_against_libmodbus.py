"""The driver and `browse` against a server that shares no code with them."""

import numpy as np
import pytest
import serial

from drivers.interface import LinkError
from drivers.modbus.browse import browse
from drivers.modbus.client import ModbusDriver
from drivers.modbus.settings import ModbusAddress, ModbusSettings
from tests.peers.libmodbus.peer import MISSING, LibmodbusPeer, available


@pytest.fixture(params=["tcp", "rtu"])
def peer(request, require, tmp_path):
    require(available(), MISSING)
    with LibmodbusPeer(tmp_path, request.param) as peer:
        yield peer


@pytest.fixture
async def driver(peer):
    driver = ModbusDriver(ModbusSettings(**peer.endpoint, timeout=5))
    await driver.connect()
    yield driver
    await driver.close()


def at(reference, **keys):
    return ModbusAddress(reference=reference, **keys)


async def test_every_address_form_is_read(peer, driver):
    peer.set("coil", 0, 1)
    peer.set("discrete", 4, 1)
    peer.set("input", 0, 0x2000, 0x47F1, 0xFF9C, 0x8000, 0b100, 192)
    cases = [
        (at("00001"), 1),
        (at("10005"), 1),
        (at("300001", type="float32", order="CDAB"), 123456),
        (at("30003", type="int16", scale=0.5, offset=20, sentinels=[-32768]), -30),
        (at("30005", bit=2), 1),
        (at("30005", bit=1), 0),
        (at("30003", type="int16", quality={"reference": "30006", "type": "uint16", "good": [192]}), -100),
        (at("30004", type="int16", scale=0.5, sentinels=[-32768]), "sentinel -32768"),
        (at("30003", type="int16", quality={"reference": "30005", "bit": 2, "good": [0]}), "is 1, which is not"),
        (at("30003", type="int16", quality={"reference": "30900", "bit": 2, "good": [0]}), "cannot be read"),
        (at("40201", bit=0), "no such address"),
    ]
    readings = await driver.read(tuple(address for address, _ in cases))
    np.testing.assert_array_equal(readings.values, [np.nan if isinstance(x, str) else x for _, x in cases])
    for position, (_, expected) in enumerate(cases):
        assert not isinstance(expected, str) or expected in readings.problems[position]


async def test_writes_leave_their_neighbours_alone(peer, driver):
    peer.set("holding", 0, 0x1111, 0x80F0, 0x2222, 0, 0, 0, 0x3333)
    items = [
        (at("40002", bit=0), 1),
        (at("40002", bit=15), 0),
        (at("40004", type="float32"), 123456),
        (at("40006", type="int16", scale=0.1, offset=5), 4),
        (at("00002"), 1),
    ]
    assert await driver.write(items) == {}
    assert [peer.get("holding", n) for n in range(7)] == [0x1111, 0x00F1, 0x2222, 0x47F1, 0x2000, 0xFFF6, 0x3333]
    assert [peer.get("coil", n) for n in range(3)] == [0, 1, 0]


async def test_browse_shows_the_orders_side_by_side_and_skips_holes(peer):
    peer.set("holding", 198, 0x2000, 0x47F1)
    found = await browse(ModbusSettings(**peer.endpoint), "40199", 4)
    assert [ModbusAddress(**row.address).address for row in found if not row.alternative] == [198, 199]
    (note,) = [row.note for row in found if row.address["type"] == "float32"]
    assert "| CDAB 123456 | BADC " in note
    for start, cure in [("holding:300", "no such address"), ("holding", "such as 40001"), ("40000", "counts from")]:
        with pytest.raises(ValueError, match=cure):
            await browse(ModbusSettings(**peer.endpoint), start, 2)


async def test_a_lost_line_is_a_link_error_until_it_returns(peer, driver):
    peer.stop()
    for attempt in (driver.read((at("00001"),)), driver.connect()):
        with pytest.raises(LinkError):
            await attempt
    peer.start()
    peer.set("coil", 0, 1)
    await driver.connect()
    assert list((await driver.read((at("00001"),))).values) == [1]


@pytest.mark.parametrize("peer", ["rtu"], indirect=True)
async def test_endpoints_share_a_serial_port_and_agree_on_its_speed(peer, driver):
    peer.set("coil", 0, 1)
    second = ModbusDriver(ModbusSettings(**peer.endpoint))
    await second.connect()
    await driver.close()
    assert list((await second.read((at("00001"),))).values) == [1]
    with pytest.raises(LinkError, match="same `baud`"):
        await ModbusDriver(ModbusSettings(**peer.endpoint | {"baud": 9600})).connect()
    await second.close()
    with (
        serial.Serial(ModbusSettings(**peer.endpoint).line()[0], exclusive=True),
        pytest.raises(LinkError, match="in use"),
    ):
        await second.connect()


async def test_a_serial_port_works_where_the_event_loop_cannot_wait_on_it(require, tmp_path, monkeypatch):
    require(available(), MISSING)
    monkeypatch.setattr("drivers.modbus.port._LOOP_WAITS_ON_PORTS", False)
    with LibmodbusPeer(tmp_path, "rtu") as peer:
        peer.set("holding", 0, 1234)
        driver = ModbusDriver(ModbusSettings(**peer.endpoint, timeout=5))
        await driver.connect()
        assert list((await driver.read((at("40001", type="uint16"),))).values) == [1234]
        await driver.close()


def test_a_windows_port_is_one_line_however_it_is_spelled():
    assert {ModbusSettings(url=f"modbus+rtu://{name}").line() for name in ("COM3", "com3")} == {("COM3", 0)}
