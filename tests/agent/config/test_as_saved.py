"""Configs as editors save them and as people paste them."""

import pytest

from agent.config.loader import load_wiring
from agent.errors import InputError

TEXT = """version: 1
endpoints:
  plc: {url: "modbus+tcp://127.0.0.1:502"}
tags:
  NO: {endpoint: plc, table: holding, address: 0100, type: int16, scale: 1e-3, unit: °C}
  0101:\t{endpoint: plc, reference: 00001}\t# after a tab
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_every_way_of_saving_means_the_same(tmp_path, encoding, newline):
    (tmp_path / "c.yaml").write_text(TEXT, encoding, newline=newline)
    _, (gas, pump) = load_wiring(tmp_path / "c.yaml")
    assert (gas.name, gas.unit, gas.point.address.address, gas.point.address.scale) == ("NO", "°C", 100, 0.001)
    assert (pump.name, str(pump.point.address)) == ("0101", "coil 0")


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        (TEXT.replace("  plc", "\tplc"), r"c.yaml:3: .*not tabs"),
        (TEXT.replace("version: ", "version:\xa0"), "Line 1 holds a no-break"),
        (TEXT.replace("  plc", "\xa0\xa0plc"), r"c.yaml:3: .*Retype it"),
        (f"```yaml\n{TEXT}```\n", "Remove the ``` lines"),
    ],
    ids=["tab", "no-break space", "no-break indent", "fence"],
)
def test_what_yaml_forbids_is_refused_with_its_cure(tmp_path, text, cure):
    (tmp_path / "c.yaml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=cure):
        load_wiring(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Температура подачи"), ("gbk", "炉膛温度"), ("cp1250", "Teplota přívodu")]
)
def test_a_code_page_is_found_and_named(tmp_path, caplog, encoding, name):
    (tmp_path / "c.yaml").write_text(TEXT.replace("NO", name).replace("°C", "K"), encoding)
    _, (first, _) = load_wiring(tmp_path / "c.yaml")
    assert first.name == name
    assert "code page" in caplog.text
