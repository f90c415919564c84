"""Servers cheap enough to give a whole plant's moving, sound readings each second beside the agent.

Each pass over the tags gets the next simulated sample, and each section has its own stretch of the record.
Run as a process: python -m benchmarks.speed.whole_plant_servers PROTOCOL RECORD.npy SECTIONS. It prints its port, and
answers each line of input with the number of values written to it so far.
"""

import asyncio
import logging
import struct
import sys

import numpy as np

STRETCHES = 1000
NAMESPACE = "urn:plant"


class Plant:
    def __init__(self, record, sections):
        self._record = record
        self._rows = np.arange(sections) % STRETCHES
        self.written = 0
        self.advance()

    def advance(self):
        self._rows += 1
        self.values = self._record[self._rows].ravel()
        self.registers = self.values.astype(">f4").tobytes()


async def serve_modbus(plant):
    """Readings are float32 input registers. Any coil or holding register may be written."""

    def answer(request):
        function, start, count = struct.unpack_from(">BHH", request)
        if function == 4:
            if start == 0:
                plant.advance()
            return bytes([function, 2 * count]) + plant.registers[2 * start : 2 * (start + count)]
        if function in (5, 6, 15, 16):
            plant.written += count if function > 6 else 1
            return request[:5]
        return bytes([function | 0x80, 1])

    async def converse(reader, writer):
        try:
            while True:
                head = await reader.readexactly(7)
                reply = answer(await reader.readexactly(int.from_bytes(head[4:6]) - 1))
                writer.write(head[:4] + struct.pack(">HB", len(reply) + 1, head[6]) + reply)
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()

    return (await asyncio.start_server(converse, "127.0.0.1", 0)).sockets[0].getsockname()[1]


async def serve_opcua(plant):
    """asyncua keeps the sessions. Nodes r0, r1... are Double readings, f... Boolean flags and h... Int32 heartbeats."""
    from asyncua import Server, ua
    from asyncua.server import binary_server_asyncio, uaprocessor
    from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary

    logging.disable(logging.WARNING)
    server = Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    namespace = await server.register_namespace(NAMESPACE)
    service = server.iserver.attribute_service
    requests = {}
    standard_read = service.read
    layout = np.dtype([("mask", "u1"), ("type", "u1"), ("value", "<f8"), ("source_time", "<i8")])

    def attribute(item):
        if item.NodeId.NamespaceIndex != namespace:
            return standard_read(ua.ReadParameters(NodesToRead=[item]))[0]
        kind = ua.VariantType.Boolean if item.NodeId.Identifier[0] == "f" else ua.VariantType.Int32
        known = {ua.AttributeIds.DataType: ua.NodeId(kind.value), ua.AttributeIds.ValueRank: -1}
        return ua.DataValue(ua.Variant(known[item.AttributeId]) if item.AttributeId in known else ua.Variant(0, kind))

    async def write(parameters, *_, **__):
        plant.written += len(parameters.NodesToWrite)
        return [ua.StatusCode()] * len(parameters.NodesToWrite)

    def readings_asked_for(body):
        key = body.copy().read(len(body))
        if key not in requests:
            names = [
                str(item.NodeId.Identifier) for item in struct_from_binary(ua.ReadParameters, body.copy()).NodesToRead
            ]
            requests[key] = np.array([int(name[1:]) for name in names]) if names[0][0] == "r" else None
        return requests[key]

    class Processor(uaprocessor.UaProcessor):
        async def _process_message(self, typeid, header, sequence, body):
            is_read = typeid == ua.NodeId(ua.ObjectIds.ReadRequest_Encoding_DefaultBinary)
            if not is_read or (tags := readings_asked_for(body)) is None:
                return await super()._process_message(typeid, header, sequence, body)
            if tags[0] == 0:
                plant.advance()
            response = ua.ReadResponse()
            response.ResponseHeader.RequestHandle = header.RequestHandle
            head = struct_to_binary(response)[:-8]  # less the lengths of its two empty arrays
            results = np.empty(len(tags), layout)
            results["mask"] = 0b101
            results["type"] = ua.VariantType.Double.value
            results["value"] = plant.values[tags]
            results["source_time"] = ua.datetime_to_win_epoch(response.ResponseHeader.Timestamp)
            message = head + struct.pack("<i", len(tags)) + results.tobytes() + struct.pack("<i", 0)
            self._transport.write(self._connection.message_to_binary(message, request_id=sequence.RequestId))
            return True

    service.read = lambda parameters: [attribute(item) for item in parameters.NodesToRead]
    service.write = write
    binary_server_asyncio.UaProcessor = Processor
    await server.start()
    return server.bserver.port


async def main(protocol, record, sections):
    plant = Plant(np.load(record), int(sections))
    print(await {"modbus": serve_modbus, "opcua": serve_opcua}[protocol](plant), flush=True)
    while await asyncio.to_thread(sys.stdin.readline):
        print(plant.written, flush=True)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
