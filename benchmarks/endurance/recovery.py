"""Seconds from a link's return until a value is read and a flag written, at default settings, on loopback.

Run from the checkout: python -m benchmarks.endurance.recovery
Outages of 40 lengths run side by side, so that some end just after a request or a connection attempt was lost.
"""

import asyncio
import logging
import time
from urllib.parse import urlsplit

import numpy as np

from agent.cli.process import configure_logging
from agent.runtime.link.link import Link, ReadList
from drivers.interface import ServedTag
from drivers.protocols import PROTOCOLS
from tests.peers.proxy import FAULTS, FaultProxy

OUTAGES_S = np.linspace(0.15, 10, 40)
POLL_S = 0.1
LATE_S = 4.0  # past the default timeout


async def recovery_s(wire, server, fault, outage_s):
    keys = server.endpoint()
    port = urlsplit(keys["url"]).port
    tags = ReadList(("T",), (wire.address(**server.address("T")),))
    flag = wire.address(**server.address("Flag"))
    async with FaultProxy(port, LATE_S) as proxy:
        settings = wire.settings(**keys | {"url": keys["url"].replace(f":{port}", f":{proxy.port}")})
        link = Link("plc", lambda: wire.client(settings))
        task = asyncio.create_task(link.run())

        async def poll_until_served(not_before):
            while True:
                link.write([(flag, 1.0)], refresh=True)
                (value,) = await link.read(tags)
                await link.settled()
                if value == 1 and link.up and time.monotonic() >= not_before:
                    return
                await asyncio.sleep(POLL_S)

        await poll_until_served(0)
        proxy.set(fault)
        back = time.monotonic() + outage_s
        asyncio.get_running_loop().call_later(outage_s, proxy.set, None)
        await poll_until_served(back)
        seconds = time.monotonic() - back
        task.cancel()
        await asyncio.wait([task])
    return seconds


async def main():
    configure_logging(logging.ERROR)
    print("protocol  fault     median  worst")
    for name, wire in PROTOCOLS.items():
        server = wire.server([ServedTag("T", "float", False), ServedTag("Flag", "bool", True)], 0)
        await server.start()
        await server.publish({"T": 1.0})
        for fault in FAULTS:
            times = await asyncio.gather(*(recovery_s(wire, server, fault, outage) for outage in OUTAGES_S))
            print(f"{name:<10}{fault:<10}{np.median(times):<8.1f}{max(times):.1f}", flush=True)
        await server.stop()


if __name__ == "__main__":
    asyncio.run(main())
