"""Adjacent values in one request."""

import asyncio

import pytest

from agent.runtime.link.link import Link
from drivers.casting import Count
from drivers.modbus.adapter import Listener
from drivers.modbus.client import ModbusDriver
from drivers.modbus.settings import ModbusAddress, ModbusSettings
from drivers.modbus.unit_link import ILLEGAL_FUNCTION, Refusal


class Device:
    def __init__(self, most):
        self.most, self.cells, self.sizes = most, {}, []

    def read(self, table, start, count):
        return [self.cells[start + offset] for offset in range(count)]

    def write(self, table, start, cells):
        if len(cells) > self.most:
            raise Refusal(ILLEGAL_FUNCTION)
        self.sizes.append(len(cells))
        self.cells.update(enumerate(cells, start))


@pytest.mark.parametrize(
    ("registers", "most", "sizes"),
    [
        ([*range(140), *range(141, 144)], 123, [123, 17, 1, 1, 1]),
        (range(15), 123, [1] * 15),
        (range(20), 1, [1] * 20),
    ],
)
@pytest.mark.parametrize("table", ["holding", "coil"])
async def test_only_long_runs_share_a_request_and_a_refusal_loses_nothing(registers, most, sizes, table):
    device = Device(most)
    listener = Listener(device, 1, 0)
    settings = ModbusSettings(url=f"modbus+tcp://127.0.0.1:{await listener.start()}", unit=1)
    link = Link("plc", lambda: ModbusDriver(settings))
    keys, values = {"type": "uint16"} if table == "holding" else {}, 2 if table == "coil" else 1000
    link.write((ModbusAddress(table=table, address=n, **keys), Count(n + 7)) for n in registers)
    running = asyncio.create_task(link.run())
    await link.settled()
    running.cancel()
    await asyncio.wait([running])
    listener.stop()
    assert device.sizes == sizes
    assert device.cells == {n: (n + 7) % values for n in registers}
