"""`browse` and `check --connect`, against the simulated servers."""

import asyncio

import numpy as np
import pytest
import yaml
from click.testing import CliRunner
from hypothesis import example, given, settings
from hypothesis import strategies as st

from agent.cli.main import cli
from agent.commission.endpoints.browse import endpoint_lines, tag_lines
from agent.config.expansion import read_document
from agent.config.loader import load_config
from agent.simulation.plc import SimulatedPlc
from drivers.interface import Found

TAGS = ("A", "B", "C")
MISSING = {"opcua": {"node": "nsu=urn:plant;s=none"}, "modbus": {"table": "holding", "address": 900, "type": "int16"}}


async def plantwatch(*arguments):
    return await asyncio.to_thread(CliRunner().invoke, cli, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def section(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    values = np.random.default_rng(1).normal(size=(600, 3))
    np.savetxt(folder / "normal.csv", values, delimiter=",", header="A,B,C", comments="")
    fit = ["fit", str(folder / "normal.csv"), "--period", "1s", "--outputs", "A,B,C", "--out", str(folder)]
    assert CliRunner().invoke(cli, fit).exit_code == 0
    return {"model": str(folder / "plant.model.json")}


@pytest.mark.parametrize("protocol", ["opcua", "modbus"])
async def test_browsed_tags_load_and_check_names_each_bad_one(protocol, section, tmp_path):
    plc = SimulatedPlc(protocol, 0, "plant", TAGS, {})
    path = tmp_path / "plantwatch.yaml"
    async with plc.serving():
        await plc.publish(np.array([1.5, 250, 3]))
        options = {"opcua": ("--security", "none"), "modbus": ("--start", "input:0", "--limit", 12)}[protocol]
        browsed = await plantwatch("browse", plc.server.endpoint()["url"], *options)
        assert browsed.exit_code == 0, browsed.output
        assert "250" in browsed.stdout
        path.write_text(browsed.stdout)
        again = await plantwatch("browse", path, *(options if protocol == "modbus" else ()))
        assert yaml.safe_load(again.stdout) == {"tags": yaml.safe_load(browsed.stdout)["tags"]}
        path.write_text(browsed.stdout + yaml.safe_dump({"version": 1, "sections": {"plant": section}}))
        assert sum(tag.point is not None for tag in load_config(path).tags.values()) >= len(TAGS)

        config = {"version": 1, **plc.config({})}
        config["sections"]["plant"] |= section
        path.write_text(yaml.safe_dump(config))
        await plc.server.publish({"plant.State": 7})
        assert (await plantwatch("check", path, "--connect")).exit_code == 0

        config["tags"]["B"]["range"] = [0, 100]
        config["tags"]["C"] = {"endpoint": "dcs", **MISSING[protocol]}
        if protocol == "opcua":
            config["sections"]["plant"]["write"]["size"] = {"endpoint": "dcs", **plc.server.address("C")}
        else:
            config["sections"]["plant"]["write"]["size"]["address"] = 800
        path.write_text(yaml.safe_dump(config))
        checked = await plantwatch("check", path, "--connect")
        bad = {words[1] for words in map(str.split, checked.stdout.splitlines()) if words[:1] == ["BAD"]}
        assert (checked.exit_code, bad) == (1, {"B", "C", "plant.write.size"})
        assert "250 is outside its range, 0 to 100" in checked.stdout

        panel = plc.protocol.client(plc.protocol.settings(**plc.server.endpoint()))
        await panel.connect()
        assert (await panel.read((plc.protocol.address(**plc.server.address("plant.State")),))).values[0] == 7
        await panel.close()


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (["ftp://127.0.0.1:1"], "must start with"),
        (["modbus+tcp://127.0.0.1:1", "--security", "none"], "Leave it out"),
        (["modbus+tcp://127.0.0.1:1", "--unit", "999"], "unit"),
        (["absent.yaml"], "cannot be read"),
    ],
)
def test_bad_usage_is_refused_before_connecting(arguments, cure):
    result = CliRunner().invoke(cli, ["browse", *arguments], catch_exceptions=False)
    assert result.exit_code == 2
    assert cure in result.output


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.text(), min_size=1, max_size=4))
@example(["<<", "a", "a", "a_2", "", "x: {y}\n# z", "\u2028\x85\x1b", "é" * 2000, "NO", "*a", "!b", '"\\'])
def test_any_text_from_a_server_stays_text(tmp_path_factory, texts):
    found = [Found(text, {"node": text}, text, text, other) for text in texts for other in (False, True)]
    path = tmp_path_factory.getbasetemp() / "browsed.yaml"
    path.write_text("\n".join([*endpoint_lines("plc", {"url": "u"}), *tag_lines("plc", found)]), encoding="utf-8")
    assert [keys["node"] for keys in read_document(path, []).data["tags"].values()] == texts
