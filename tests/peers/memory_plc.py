"""A device without a wire, for tests of the runtime that need many cycles."""

from dataclasses import replace

import numpy as np

from agent.config.wiring import Endpoint
from drivers.interface import LinkError, Readings
from drivers.protocols import PROTOCOLS

MODBUS = PROTOCOLS["modbus"]


class MemoryPlc:
    """It is its own `Driver`. Cells are keyed by their register number."""

    def __init__(self, name, on_write=lambda endpoint, address, value: None):
        self.cells, self.refused, self.up, self._on_write = {}, set(), True, on_write
        self.endpoint = Endpoint(
            name, replace(MODBUS, client=lambda _: self), MODBUS.settings(url=f"modbus+tcp://{name}")
        )

    async def connect(self):
        self._require_up()

    async def read(self, addresses, period_s):
        self._require_up()
        return Readings.screened(np.array([self.cells.get(each.address, 0.0) for each in addresses]), {})

    def joins_writes(self):
        return False

    async def write(self, items):
        self._require_up()
        for address, value in items:
            self._on_write(self.endpoint.name, address, value)
            if address.address not in self.refused:
                self.cells[address.address] = value
        return {index: "refused" for index, (address, _) in enumerate(items) if address.address in self.refused}

    async def close(self):
        """There is nothing to close."""

    def _require_up(self):
        if not self.up:
            raise LinkError("it is down")
