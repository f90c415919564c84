"""CPU time of the drivers alone, for 10,000 tags and 1,100 heartbeats, beside plain readers of the same server."""

import asyncio
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.speed.whole_plant_servers import NAMESPACE, STRETCHES
from benchmarks.speed.wire_peers import NODE_FOLDER, cpu_s_of, peer_cpu_s
from drivers.casting import Count
from drivers.protocols import PROTOCOLS

TAGS, HEARTBEATS, READS = 10_000, 1100, 5
PEERS = {"opcua": ("asyncua", "node-opcua"), "modbus": ("pymodbus", "socket")}


async def measure(name, port):
    protocol = PROTOCOLS[name]
    if name == "opcua":
        settings = protocol.settings(url=f"opc.tcp://127.0.0.1:{port}", security="none", timeout=30)
        tags = tuple(protocol.address(node=f"nsu={NAMESPACE};s=r{n}") for n in range(TAGS))
        beats = [protocol.address(node=f"nsu={NAMESPACE};s=h{n}") for n in range(HEARTBEATS)]
    else:
        settings = protocol.settings(url=f"modbus+tcp://127.0.0.1:{port}", timeout=30)
        tags = tuple(protocol.address(table="input", address=2 * n, type="float32") for n in range(TAGS))
        beats = [protocol.address(table="holding", address=n, type="uint16") for n in range(HEARTBEATS)]
    driver = protocol.client(settings)
    counts = map(Count, itertools.count())

    async def read():
        assert not (await driver.read(tags)).problems

    async def write():
        items = list(zip(beats, itertools.repeat(next(counts))))
        while items:
            size = max(protocol.values_per_write, 1 + items[0][0].sharing_a_write(at for at, _ in items[1:]))
            assert not await driver.write(items[:size])
            del items[:size]

    began = time.process_time()
    await driver.connect()
    await read()
    await write()
    figures = time.process_time() - began, await cpu_s_of(read, READS), await cpu_s_of(write, READS)
    await driver.close()
    return figures


def main():
    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder, "record.npy")
        np.save(record, np.random.default_rng(0).normal(size=(2 * STRETCHES, 10)))
        for name, peers in PEERS.items():
            command = [sys.executable, "-m", "benchmarks.speed.whole_plant_servers", name, record, str(TAGS // 10)]
            with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
                port = int(server.stdout.readline())
                first, read, write = asyncio.run(measure(name, port))
                print(f"{name}: first cycle {first:.2f} s, read {read * 1e3:.1f} ms, heartbeats {write * 1e3:.1f} ms")
                for peer in peers:
                    if peer == "node-opcua" and not (NODE_FOLDER / "node_modules").is_dir():
                        print("  node-opcua is not installed")
                        continue
                    theirs = peer_cpu_s(peer, port, TAGS, READS)
                    print(f"  {peer} reads in {theirs * 1e3:.1f} ms: ours is {read / theirs:.2f} of it")


if __name__ == "__main__":
    main()
