"""The agent and its default diagnoser on the simulated exchanger, behind a link that fails in every way."""

import asyncio
import contextlib
import gc
import json
import os
import sys
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest

from agent.diagnosis.interface import State
from agent.runtime.link import link as link_module
from agent.runtime.link.link import Link, ReadList
from agent.simulation.plc import SimulatedPlc
from agent.simulation.rig import rig_for
from drivers.protocols import PROTOCOLS
from plants.catalogue import PLANTS
from tests.peers.proxy import FAULTS, FaultProxy

PLANT = PLANTS["exchanger"]()
TAGS = PLANT.outputs + PLANT.inputs
TIMEOUT_S = 0.15
PATIENCE = 500  # samples

pytestmark = pytest.mark.parametrize("protocol", ["opcua", "modbus"])


@pytest.fixture(scope="module")
def model(exchanger_model):
    return exchanger_model


@pytest.fixture(autouse=True)
def no_back_off(monkeypatch):
    monkeypatch.setattr(link_module, "backoff_s", lambda _: 0.001)


@contextlib.asynccontextmanager
async def behind_proxy(plc, timeout_s):
    """Yields the proxy, and the endpoint's keys by way of it."""
    async with plc.serving():
        keys = plc.server.endpoint()
        port = urlsplit(keys["url"]).port
        async with FaultProxy(port, delay_s=1.5 * timeout_s) as proxy:
            yield proxy, keys | {"url": keys["url"].replace(f":{port}", f":{proxy.port}"), "timeout": timeout_s}


async def test_no_link_fault_gives_a_false_flag_or_a_wrong_value(protocol, model, monkeypatch):
    plc = SimulatedPlc(protocol, 0, "plant", TAGS, PLANT.units)
    samples = PLANT.simulate((), 3, True)
    seen = []

    async with behind_proxy(plc, TIMEOUT_S) as (proxy, keys):
        config = plc.config(PLANT.ranges) | {"endpoints": {"dcs": keys}}
        monkeypatch.setattr(plc, "config", lambda _: config)
        monkeypatch.setattr(plc, "serving", contextlib.nullcontext)
        async with rig_for(plc, model, {}, [lambda _, after: seen.append(after)]) as rig:

            async def run_until(state):
                for _ in range(PATIENCE):
                    readings = next(samples)
                    await rig.step(readings)
                    good = np.isfinite(seen[-1].values[0])
                    assert seen[-1].values[0][good].tolist() == readings[good].tolist()
                    assert not seen[-1].shown.diagnoses
                    if seen[-1].shown.state[0] == state:
                        return
                    if not good.any():
                        await asyncio.sleep(0.02)
                pytest.fail(f"never {state.label}")

            await run_until(State.OK)
            for fault in FAULTS:
                proxy.set(fault)
                await run_until(State.NO_DATA)
                proxy.set(None)
                for _ in range(20):
                    await run_until(State.OK)
                served = await rig.read_back(["plant.State", "plant.Fault", *(f"{tag}.Fault" for tag in TAGS)])
                assert served.pop("plant.State") == State.OK, fault
                assert not any(served.values()), fault


async def test_nothing_piles_up_over_500_reconnects(protocol, require):
    require(sys.platform == "linux", "descriptors are counted in /proc")
    # The server has a process of its own, so that only the agent's side is counted.
    server = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "tests.peers.plain_plc", protocol),
        cwd=Path(__file__).parents[2],
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
    )
    try:
        keys, reading, flag = json.loads(await server.stdout.readline())
        wire, port = PROTOCOLS[protocol], urlsplit(keys["url"]).port
        async with FaultProxy(port) as proxy:
            settings = wire.settings(**keys | {"url": keys["url"].replace(f":{port}", f":{proxy.port}")})
            link = Link("plc", lambda: wire.client(settings))
            tags = ReadList(("T",), (wire.address(**reading),))
            task = asyncio.create_task(link.run())

            async def held_after(reconnects):
                for count in range(reconnects):
                    proxy.set("reset")
                    proxy.set(None)
                    link.write([(wire.address(**flag), count % 2)])
                    while (await link.read(tags))[0] != 1:  # noqa: ASYNC110
                        await asyncio.sleep(0.001)
                    await link.settled()
                await asyncio.sleep(0.1)
                gc.collect()
                return len(asyncio.all_tasks()), len(os.listdir("/proc/self/fd")), sys.getallocatedblocks()  # noqa: PTH208

            before = await held_after(20)
            after = await held_after(500)
            task.cancel()
            await asyncio.wait([task])
    finally:
        await server.communicate(b"")
    assert proxy.connections >= 520
    assert after[0] <= before[0]
    assert after[1] <= before[1]
    assert after[2] - before[2] < 1000  # a leaked connection would hold dozens of blocks, 500 times over
