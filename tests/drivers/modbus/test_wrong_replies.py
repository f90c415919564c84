"""Modbus TCP replies with a wrong header are described, and accepted only where they can be no other request's."""

import asyncio
import contextlib
import struct

import numpy as np
import pytest
import yaml
from click.testing import CliRunner

from agent.cli.main import cli
from agent.commission.fitting import fit_model
from agent.config.model_file import save_model
from agent.diagnosis.interface import Roles
from drivers.interface import LinkError
from drivers.modbus.client import ModbusDriver
from drivers.modbus.settings import ModbusAddress, ModbusSettings


def frame(transaction, unit, pdu, more=0):
    """The MBAP header's length counts the unit id and the PDU."""
    return struct.pack(">HHHB", transaction, 0, 1 + len(pdu) + more, unit) + pdu


class Device:
    """Register n of unit u holds 1000 u + n. `wrap` makes the bytes that carry a reply."""

    def __init__(self):
        self.wrap, self.hangs_up, self.drivers = frame, False, []

    async def serve(self, reader, writer):
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError), contextlib.closing(writer):
            while True:
                transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                reply = (await reader.readexactly(length - 1))[:5]
                if reply[0] == 3:
                    start, count = struct.unpack(">HH", reply[1:])
                    first = 1000 * unit + start
                    reply = struct.pack(f">BB{count}H", 3, 2 * count, *range(first, first + count))
                writer.write(self.wrap(transaction, unit, reply))
                if self.hangs_up:
                    return

    async def unit(self, number, patience=0.15, **workarounds):
        settings = ModbusSettings(url=self.url, unit=number, timeout=patience, workarounds=workarounds)
        self.drivers.append(ModbusDriver(settings))
        await self.drivers[-1].connect()
        return self.drivers[-1]


@pytest.fixture
async def device(monkeypatch):
    monkeypatch.setattr("drivers.modbus.tcp.TURN_S", 0.01)
    device = Device()
    async with await asyncio.start_server(device.serve, "127.0.0.1", 0) as server:
        device.url = f"modbus+tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        yield device
        for driver in device.drivers:
            await driver.close()
        await asyncio.sleep(0.01)


def at(number):
    return ModbusAddress(table="holding", address=number, type="uint16")


async def word(driver, number):
    return (await driver.read((at(number),))).values[0]


@pytest.mark.parametrize("hangs_up", [False, True])
@pytest.mark.parametrize(
    ("wrap", "reason"),
    [
        (lambda t, u, p: frame(t, 1, p), "unit 3 was asked, and the reply came from unit 1.*reply_unit: 1"),
        (lambda t, u, p: frame(t + 1, u, p), "transaction id 4 instead of 3"),
        (lambda t, u, p: frame(1, u, p), "transaction id 1 instead of 3"),
        (lambda t, u, p: frame(t, u, p, 1), "length 6, and its content needs 5.*ignore_length"),
        (lambda t, u, p: frame(t, u, p, -1), "length 4, and its content needs 5.*ignore_length"),
        (lambda t, u, p: frame(t, u, b"\x83\x02", 1), "length 4, and its content needs 3"),
        (lambda t, u, p: frame(t, u, p)[:-1], r"short of its full length \(00 03 00 00 00 05 03 03 02 0b\)"),
        (lambda t, u, p: frame(t, u, b"\x04" + p[1:]), "function 4 instead of 3"),
        (lambda t, u, p: b"HTTP/1.1 400", r"not valid Modbus TCP \(48 54 54 50"),
    ],
)
async def test_what_came_back_is_said(device, wrap, reason, hangs_up):
    device.wrap, device.hangs_up = wrap, hangs_up
    with pytest.raises(LinkError, match=reason):
        await word(await device.unit(3), 7)


@pytest.mark.parametrize(
    ("wrap", "workarounds"),
    [
        (lambda t, u, p: frame(t, 0, p), {"reply_unit": 0}),
        (lambda t, u, p: frame(t, u, p, 1), {"ignore_length": True}),
        (lambda t, u, p: frame(t, u, p, -1), {"ignore_length": True}),
        (lambda t, u, p: frame(t, u, p + b"\xff"), {"ignore_length": True}),
        (lambda t, u, p: frame(t + 1, u, p[:2] + bytes(len(p) - 2)) + frame(t, u, p), {}),
    ],
)
async def test_a_reply_that_can_only_be_the_answer_is_taken(device, wrap, workarounds):
    device.wrap = wrap
    driver = await device.unit(3, patience=5, **workarounds)
    assert await driver.write([(at(1), 5)]) == {}
    assert [await word(driver, number) for number in (7, 8)] == [3007, 3008]


@pytest.mark.parametrize(
    ("wrap", "reason"),
    [
        (lambda t, u, p: frame(t, 2, p), "from unit 2"),
        (lambda t, u, p: frame(t - 1, 1, p), "transaction id"),
        (lambda t, u, p: frame(t, 1, p[:-1]), "short"),
    ],
)
async def test_no_workaround_accepts_more_than_it_names(device, wrap, reason):
    device.wrap = wrap
    with pytest.raises(LinkError, match=reason):
        await word(await device.unit(3, reply_unit=1, ignore_length=True), 7)


async def test_the_reply_of_another_polled_unit_is_never_taken(device):
    await device.unit(1)
    device.wrap = lambda t, u, p: frame(t, 1, p)
    with pytest.raises(LinkError, match="both are polled"):
        await word(await device.unit(3, reply_unit=1), 7)


@pytest.mark.parametrize("ignore_length", [False, True])
async def test_a_short_reply_is_not_made_up_with_the_next_one(device, ignore_length):
    drivers = [await device.unit(number, 5, one_connection=True, ignore_length=ignore_length) for number in (1, 2)]
    device.wrap = lambda t, u, p: frame(t, u, p)[:-1] if u == 1 else frame(t, u, p)
    first, _ = await asyncio.gather(*(word(driver, 7) for driver in drivers), return_exceptions=True)
    assert isinstance(first, LinkError) and "length" in str(first)


async def test_a_late_reply_is_neither_taken_nor_called_a_wrong_id(device):
    _other, slow = [await device.unit(number, one_connection=True) for number in (1, 2)]
    held = [b""]
    device.wrap = lambda t, u, p: held.append(frame(t, u, p)) or held.pop(0)
    for number in (7, 8):
        with pytest.raises(LinkError, match="no answer"):
            await word(slow, number)
        await slow.connect()


async def test_an_address_that_is_left_alone_keeps_its_reason(device):
    device.wrap = lambda t, u, p: frame(t, u, p, more=p[0] != 3 or p[2:] == (3050).to_bytes(2))
    driver = await device.unit(3, patience=5)
    for _ in range(6):
        await driver.connect()
        with contextlib.suppress(LinkError):
            readings = await driver.read((at(7), at(50)))
            refused = await driver.write([(at(1), 5)])
    assert readings.values[0] == 3007
    assert "ignore_length" in readings.problems[1] and "ignore_length" in refused[0]


async def test_check_and_browse_say_what_came_back(device, tmp_path):
    device.wrap = lambda t, u, p: frame(t, u, p, 1)
    model, _ = fit_model(np.random.default_rng(0).normal(size=(200, 3)), Roles(("A", "B", "C"), ()), 10)
    where = {"endpoint": "plc", "table": "holding", "type": "uint16"}
    tags = {tag: where | {"address": number} for number, tag in enumerate(model.roles.tags)}
    sections = {"s": {"period": "10s", "model": "s.json"}}
    save_model(tmp_path / "s.json", model)
    config = tmp_path / "plantwatch.yaml"
    keys = {"version": 1, "endpoints": {"plc": {"url": device.url}}, "tags": tags, "sections": sections}
    config.write_text(yaml.safe_dump(keys))
    for arguments in (["browse", device.url], ["check", str(config), "--connect"]):
        result = await asyncio.to_thread(CliRunner().invoke, cli, arguments)
        assert result.exit_code == 1 and "ignore_length" in result.output, result.output


@pytest.mark.parametrize("workarounds", [{"reply_unit": 0}, {"ignore_length": True}])
def test_rtu_has_no_header_to_excuse(workarounds):
    with pytest.raises(ValueError, match="on RTU, leave them out"):
        ModbusSettings(url="modbus+rtu+tcp://127.0.0.1:4001", workarounds=workarounds)
