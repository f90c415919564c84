"""`browse --match`, and what OPC UA tags say of themselves, against a real server."""

import asyncio

import pytest
import yaml
from asyncua import Server, ua

from drivers.opcua.client import OpcUaDriver
from drivers.opcua.settings import OpcUaAddress, OpcUaSettings
from tests.agent.diagnosis.known.stated import plantwatch
from tests.peers.recipients import free_port

NODES = "U1/TT_101/PV", "U2/TT_101/PV", "U1/FT102", "U1/PT103", "U1/LT0104", "U1/FT1_11"


@pytest.fixture
async def server():
    server = Server()
    await server.init()
    server.url, server.made = f"opc.tcp://127.0.0.1:{free_port()}", {"": server.nodes.objects}
    server.set_endpoint(server.url)
    index = await server.register_namespace("urn:test")
    for path in NODES:
        *folders, name = path.split("/")
        for depth in range(len(folders)):
            if (key := "/".join(folders[: depth + 1])) not in server.made:
                server.made[key] = await server.made["/".join(folders[:depth])].add_folder(index, folders[depth])
        server.made[path] = await server.made["/".join(folders)].add_variable(
            ua.NodeId(path, index), name, 250, ua.VariantType.Int16
        )
    node = server.made["U1/PT103"]
    await node.set_writable()
    await node.write_attribute(ua.AttributeIds.Description, ua.DataValue(ua.LocalizedText("Header: north")))
    await node.add_property(0, "EURange", ua.Range(0.0, 1600.0))
    await node.add_property(0, "EngineeringUnits", ua.EUInformation(DisplayName=ua.LocalizedText("kPa")))
    async with server:
        yield server


async def test_a_tag_gets_the_one_node_of_its_name_and_any_doubt_is_left_as_a_comment(server, tmp_path):
    (config := tmp_path / "c.yaml").write_text(
        f'version: 1\nendpoints: {{dcs: {{url: "{server.url}", security: none}}}}\ntags: {{PT-103: {{unit: bar}}}}\n'
        "sections: {s: {outputs: [u2.tt-101, TT101, FT102.PV, PT-103, LT104, SITE.U1.FT102, FT11_1, XX9]}}"
    )
    said = await asyncio.to_thread(plantwatch, "browse", "--match", config)
    tags = yaml.safe_load(said[: said.index("Of 8 tags")])["tags"]
    assert {name: keys["node"][15:] for name, keys in tags.items()} == {
        "u2.tt-101": "U2/TT_101/PV",
        "FT102.PV": "U1/FT102",
    }
    for doubt in ("TT101: 2 nodes", "the node is in kPa, and the tag in bar", "# LT104: {", "XX9: no node has a name"):
        assert doubt in said

    listing = await asyncio.to_thread(plantwatch, "browse", config)
    described = yaml.safe_load(listing[: listing.index("To see")])["tags"]["PT103"]
    assert (described["description"], described["range"]) == ("Header: north", [0, 1600])
    assert (listing.count(", writable"), listing.count(", read-only")) == (1, len(NODES) - 1)


async def test_scale_and_offset_apply_to_reads_and_their_inverse_to_writes(server):
    driver = OpcUaDriver(OpcUaSettings(url=server.url, security="none"))
    read, written = (OpcUaAddress(path=each, scale=0.1, offset=-5) for each in ("U1/FT102", "U1/PT103"))
    await driver.connect()
    try:
        assert (await driver.read((read, OpcUaAddress(path="U1/LT0104")))).values.tolist() == [20, 250]
        assert await driver.write([(written, 7.3)]) == {}
    finally:
        await driver.close()
    assert await server.made["U1/PT103"].read_value() == 123
