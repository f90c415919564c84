"""RTU over TCP against a gateway scripted byte by byte."""

import asyncio
import contextlib
import struct

import pytest

from drivers.interface import LinkError
from drivers.modbus.client import ModbusDriver
from drivers.modbus.settings import ModbusAddress, ModbusSettings


def framed(body):
    """CRC-16 with the reflected polynomial A001, as the serial line specification defines it."""
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return body + struct.pack("<H", crc)


class Gateway:
    """Register n of unit u holds 1000 u + n. A `late` unit's replies come just before its next one in time."""

    def __init__(self):
        self.dead, self.late, self.held, self.requests, self.drivers = set(), set(), {}, [], []
        self.connections = 0
        self.damage = lambda reply: reply

    async def serve(self, reader, writer):
        self.connections += 1
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError), contextlib.closing(writer):
            while True:
                request = await reader.readexactly(8)
                assert request == framed(request[:6])
                unit, function, start, count = struct.unpack(">BBHH", request[:6])
                self.requests.append((unit, function))
                cells = range(1000 * unit + start, 1000 * unit + start + count)
                body = struct.pack(f">B{count}H", 2 * count, *cells) if function == 3 else b"\x01"
                reply = framed(bytes([unit, function if function == 3 else function | 0x80]) + body)
                if unit in self.late:
                    self.held[unit] = self.held.get(unit, b"") + reply
                elif unit not in self.dead:
                    writer.write(self.held.pop(unit, b""))
                    await asyncio.sleep(0.002)
                    writer.write(self.damage(reply))

    async def unit(self, number, patience=5):
        self.drivers.append(ModbusDriver(ModbusSettings(url=self.url, unit=number, timeout=patience)))
        await self.drivers[-1].connect()
        return self.drivers[-1]


@pytest.fixture
async def gateway():
    gateway = Gateway()
    async with await asyncio.start_server(gateway.serve, "127.0.0.1", 0) as server:
        gateway.url = f"modbus+rtu+tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        yield gateway
        for driver in gateway.drivers:
            await driver.close()
        await asyncio.sleep(0.02)


async def word(driver, number):
    return (await driver.read((ModbusAddress(table="holding", address=number, type="uint16"),))).values[0]


async def fail_and_reconnect(driver, reason="no answer"):
    with pytest.raises(LinkError, match=reason):
        await word(driver, 1)
    await driver.connect()


async def test_units_take_turns_on_one_connection(gateway):
    drivers = [await gateway.unit(number) for number in (1, 2, 3)]
    assert await asyncio.gather(*(word(driver, 7) for driver in drivers)) == [1007, 2007, 3007]
    assert gateway.connections == 1


@pytest.mark.parametrize("unanswered", [1, 4])
async def test_a_late_reply_is_not_the_next_answer_even_on_a_new_connection(gateway, unanswered):
    driver = await gateway.unit(1, patience=0.2)
    gateway.late.add(1)
    for _ in range(unanswered):
        await fail_and_reconnect(driver)
    gateway.late.clear()
    assert [await word(driver, number) for number in (2, 3)] == [1002, 1003]


async def test_a_dead_unit_fails_alone_and_then_holds_the_line_briefly(gateway):
    alive, dead = await gateway.unit(1), await gateway.unit(2, patience=0.1)
    gateway.dead.add(2)
    await fail_and_reconnect(dead)
    patient = await gateway.unit(2, patience=600)
    async with asyncio.timeout(20):
        assert await asyncio.gather(fail_and_reconnect(patient), word(alive, 5)) == [None, 1005]
    gateway.dead.clear()
    assert await word(patient, 5) == 2005
    assert gateway.connections == 1


async def test_a_line_on_which_nobody_answers_is_opened_afresh(gateway):
    drivers = [await gateway.unit(number, patience=0.1) for number in (1, 2)]
    gateway.dead.update((1, 2))
    for driver in drivers:
        await fail_and_reconnect(driver)
    await asyncio.sleep(0.05)
    assert gateway.connections == 2


@pytest.mark.parametrize(("registers", "most_failures"), [(1, 3), (12, 1)])
async def test_one_spoilt_reply_blinds_a_unit_that_ignores_other_functions_only_briefly(
    gateway, registers, most_failures
):
    driver, spoilt = await gateway.unit(1, patience=0.1), [b"noise"]
    addresses = tuple(ModbusAddress(table="holding", address=each, type="uint16") for each in range(registers))
    gateway.damage = lambda reply: spoilt.pop() if spoilt else reply * (reply[1] == 3)
    for _ in range(most_failures):
        with pytest.raises(LinkError):
            await driver.read(addresses)
        await driver.connect()
    assert list((await driver.read(addresses)).values) == [1000 + each for each in range(registers)]


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda r: r[:-1], r"length 6 fails its checksum \(01 03 02 03 e9 ..\)"),
        (lambda r: r[:3] + b"\xff" + r[4:], "length 7 fails its checksum"),
        (lambda r: b"\x00" + framed(b"\x09" + r[1:-2]), "unit 1 was asked, and the reply came from unit 9"),
        (lambda r: framed(b"\x01\x04" + r[2:-2]), "function 4 instead of 3"),
        (lambda r: framed(r[:-2] + b"\x00"), "length 5, and its content needs 4"),
        (lambda r: framed(r[:-3]), "length 3, and its content needs 4"),
        (lambda r: framed(bytes.fromhex("010300010001")), "echo"),
    ],
    ids=["short", "corrupt", "other unit", "other function", "a byte more", "a byte less", "echo"],
)
async def test_a_damaged_reply_is_described_and_gives_no_value_and_noise_does_no_harm(gateway, damage, reason):
    driver = await gateway.unit(1, patience=0.2)
    gateway.damage = damage
    await fail_and_reconnect(driver, reason)
    gateway.damage = lambda reply: b"\x00\xff" + reply
    assert await word(driver, 2) == 1002
