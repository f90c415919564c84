"""Plain clients that only read the server in `whole_plant_servers`: the baselines for the agent's CPU time.

python -m benchmarks.speed.wire_peers PEER PORT TAGS READS prints the CPU seconds of one read. PEER is asyncua,
pymodbus, node-opcua, socket (Modbus frames, not decoded) or driver (our own for OPC UA).
"""

import asyncio
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.speed.whole_plant_servers import NAMESPACE

ROOT = Path(__file__).parents[2]
NODE_FOLDER = ROOT / "tests/peers/node_opcua"
NODES_PER_READ = 1000
FLOATS_PER_READ = 62
_NODE_READER = """
const ua = require("node-opcua");
const [port, tags, reads, size] = process.argv.slice(2).map(Number);
(async () => {
  const client = ua.OPCUAClient.create({ endpointMustExist: false, connectionStrategy: { maxRetry: 0 } });
  await client.connect(`opc.tcp://127.0.0.1:${port}`);
  const session = await client.createSession();
  const namespace = (await session.readNamespaceArray()).indexOf(process.argv[1]);
  const nodes = Array.from({ length: tags }, (_, n) => (
    { nodeId: new ua.NodeId(ua.NodeIdType.STRING, `r${n}`, namespace), attributeId: ua.AttributeIds.Value }));
  const read = async () => { for (let n = 0; n < tags; n += size) await session.read(nodes.slice(n, n + size)); };
  await read();
  const began = process.cpuUsage();
  for (let n = 0; n < reads; n++) await read();
  const used = process.cpuUsage(began);
  await client.disconnect();
  console.log((used.user + used.system) / 1e6 / reads);
  process.exit(0);
})();
"""


def peer_cpu_s(peer, port, tags, reads=10):
    """CPU seconds for one read of all tags, by `peer` in a process of its own."""
    command = [sys.executable, "-m", "benchmarks.speed.wire_peers", peer, port, tags, reads]
    folder = ROOT
    if peer == "node-opcua":
        command = ["node", "-e", _NODE_READER, NAMESPACE, port, tags, reads, NODES_PER_READ]
        folder = NODE_FOLDER
    done = subprocess.run(list(map(str, command)), cwd=folder, stdout=subprocess.PIPE, check=True, timeout=300)
    return float(done.stdout.split()[-1])


async def cpu_s_of(read, reads):
    await read()  # the first fills caches
    began = time.process_time()
    for _ in range(reads):
        await read()
    return (time.process_time() - began) / reads


async def _asyncua(port, tags, reads):
    from asyncua import Client, ua

    async with Client(f"opc.tcp://127.0.0.1:{port}", timeout=30, watchdog_intervall=30) as client:
        namespace = await client.get_namespace_index(NAMESPACE)
        nodes = [client.get_node(ua.NodeId(f"r{number}", namespace)) for number in range(tags)]

        async def read():
            return [await client.read_values(nodes[n : n + NODES_PER_READ]) for n in range(0, tags, NODES_PER_READ)]

        return await cpu_s_of(read, reads)


async def _pymodbus(port, tags, reads):
    from pymodbus.client import AsyncModbusTcpClient

    async with AsyncModbusTcpClient("127.0.0.1", port=port) as client:

        async def read():
            values = []
            kind = client.DATATYPE.FLOAT32
            for first in range(0, tags, FLOATS_PER_READ):
                count = 2 * min(FLOATS_PER_READ, tags - first)
                registers = (await client.read_input_registers(2 * first, count=count)).registers
                values += [client.convert_from_registers(registers[n : n + 2], kind) for n in range(0, count, 2)]
            return values

        return await cpu_s_of(read, reads)


async def _socket(port, tags, reads):
    counts = [(first, 2 * min(FLOATS_PER_READ, tags - first)) for first in range(0, tags, FLOATS_PER_READ)]
    frames = [(struct.pack(">HHHBBHH", 1, 0, 6, 1, 4, 2 * first, count), 9 + 2 * count) for first, count in counts]
    with socket.create_connection(("127.0.0.1", port)) as connection:

        async def read():
            for request, size in frames:
                connection.sendall(request)
                connection.recv(size, socket.MSG_WAITALL)

        return await cpu_s_of(read, reads)


async def _driver(port, tags, reads):
    from drivers.protocols import PROTOCOLS

    protocol = PROTOCOLS["opcua"]
    addresses = tuple(protocol.address(node=f"nsu={NAMESPACE};s=r{number}") for number in range(tags))
    driver = protocol.client(protocol.settings(url=f"opc.tcp://127.0.0.1:{port}", security="none", timeout=30))
    await driver.connect()
    try:
        return await cpu_s_of(lambda: driver.read(addresses), reads)
    finally:
        await driver.close()


if __name__ == "__main__":
    name = sys.argv[1]
    numbers = map(int, sys.argv[2:])
    readers = {"asyncua": _asyncua, "pymodbus": _pymodbus, "socket": _socket, "driver": _driver}
    print(asyncio.run(readers[name](*numbers)) if name in readers else peer_cpu_s(name, *numbers))
