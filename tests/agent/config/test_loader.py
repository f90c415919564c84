"""Configs as users write them, right and wrong."""

import contextlib
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from agent.config.loader import load_config
from agent.config.model_file import save_model
from agent.diagnosis.interface import Roles
from agent.diagnosis.model import SectionModel
from agent.errors import InputError

CONFIG = """\
version: 1
metrics: {listen: "127.0.0.1:19107"}
endpoints:
  dcs: {url: "opc.tcp://127.0.0.1:4840", security: none}
  skid: {url: "modbus+tcp://127.0.0.1:502", unit: 1}
  twin: {url: "modbus+tcp://LOCALHOST/"}
  next: {url: "modbus+tcp://127.0.0.1:502", unit: 2}
tags:
  NO: {endpoint: dcs, node: "nsu=urn:plant;s=NO", unit: degC, range: [1e-3, 50]}
  0101: {endpoint: skid, table: holding, address: 0100, type: float32, order: CDAB}
sections:
  cooler:
    period: 10s
    model: m.json
    write:
      fault: {endpoint: dcs, node: "nsu=urn:plant;s=Fault"}
      flags:
        NO: {endpoint: skid, table: coil, address: 0}
"""
FAULT = '{endpoint: dcs, node: "nsu=urn:plant;s=Fault"}'


@pytest.fixture
def load(tmp_path):
    save_model(tmp_path / "m.json", SectionModel(Roles(("NO",), ("0101",)), 10.0, {"0101": "kg/s"}))

    def load(text, encoding="utf-8"):
        (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "c.yaml")

    return load


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_values_mean_what_they_say(load, tmp_path, encoding, newline):
    config = load(CONFIG.replace("\n", newline), encoding)
    assert config.metrics_listen == ("127.0.0.1", 19107)
    assert config.state_dir == tmp_path / "state"
    assert config.tags["NO"].range == (0.001, 50)
    assert config.tags["0101"].point.address.address == 100
    assert config.tags["0101"].unit == "kg/s"
    section = config.sections["cooler"]
    assert (section.period_s, section.method, section.on_delay, section.off_delay) == (10, "kalman", 2, 5)
    assert section.write.flags["NO"].address.table == "coil"
    assert section.write.heartbeat is None


def test_delays_round_up_to_whole_samples(load):
    section = load(CONFIG + "    on_delay: 0s\n    off_delay: 25s\n").sections["cooler"]
    assert (section.on_delay, section.off_delay) == (0, 3)


def test_sections_share_one_loaded_model_and_may_merge_keys(load):
    config = load("version: 1\nsections:\n  a: &a {model: m.json, on_delay: 1m}\n  b: {<<: *a, model: ./m.json}\n")
    assert config.sections["a"].fitted is config.sections["b"].fitted
    assert config.sections["b"].on_delay == 6
    assert "plantwatch calibrate" in config.sections["a"].trouble.message


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version: 1", "version: 2", r":1: version: .*only `version: 1`"),
        ("version: 1", "", r"version: this is required"),
        ("sections:", "sectons:", r":11: sectons: unknown key. Did you mean 'sections'"),
        ("period:", "peroid:", r":13: sections.cooler.peroid: .*'period'"),
        ("unit: degC", "units: degC", r":9: tags.NO.units: .*'unit'"),
        ("NO: {endpoint: dcs", "NO: {endpont: dcs", r":9: .*Did you mean 'endpoint'"),
        ("dcs: {url", "dcs: {uri", r":4: .*Did you mean 'url'"),
        ("NO: {endpoint: dcs", "NO: {endpoint: dsc", r":9: .*Did you mean 'dcs'"),
        ("  0101:", "  NO:", r":10: duplicate key 'NO', first on line 9"),
        (", security: none", "", r":4: .*security: none"),
        ("opc.tcp:", "http:", r":4: .*must start with"),
        ("127.0.0.1:19107", "19107", r":2: .*host and a port"),
        ("[1e-3, 50]", "[50, 0]", r":9: .*low limit"),
        ("[1e-3, 50]", "[0, nan]", r":9: .*finite"),
        ("10s", "10", r":13: .*not a duration"),
        ("10s", "5s", r":13: .*period of 10s"),
        ("period: 10s", "method: kalmann", r":13: .*Did you mean 'kalman'"),
        ("        NO:", "        NOX:", r":18: .*no such tag. Did you mean 'NO'"),
        ("    period", "\tperiod", r":13: .*not tabs"),
        ("10s", "!seconds 10", r":13: YAML tags"),
        (FAULT, "", r":16: .*needs the name"),
        (FAULT, "{endpoint: skid, table: discrete, address: 1}", r":16: .*read-only"),
        ("s=Fault", "s=NO", r":16: .*overlaps the tag NO"),
        (FAULT, "{endpoint: skid, table: holding, address: 101, type: uint16}", r":16: .*overlaps the tag 0101"),
        (FAULT, "{endpoint: twin, table: holding, address: 99, type: int32}", r":16: .*overlaps the tag 0101"),
        (FAULT, "{endpoint: twin, table: coil, address: 0}", r":18: .*overlaps the write sections.cooler.write.fault"),
    ],
)
def test_a_mistake_is_named_with_its_line(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(CONFIG.replace(old, new))


@pytest.mark.parametrize(("endpoint", "address"), [("skid", 102), ("skid", 99), ("next", 100)])
def test_a_write_beside_a_tag_or_on_another_unit_is_allowed(load, endpoint, address):
    config = load(CONFIG.replace(FAULT, f"{{endpoint: {endpoint}, table: holding, address: {address}, type: int16}}"))
    assert config.sections["cooler"].write.fault.address.address == address


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "version"),
        ("a: " + "[" * 30 + "]" * 30, "nested deeper"),
        ("a: &a [*a]", "complete &a"),
        ("a0: &a0 x\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12)), "aliases expand"),
        (CONFIG + "---\na: 1\n", "one YAML document"),
    ],
    ids=["empty", "deep", "circular", "aliases", "two documents"],
)
def test_limits(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@settings(derandomize=True, deadline=None, max_examples=300, suppress_health_check=list(HealthCheck))
@given(st.integers(0, len(CONFIG)), st.integers(0, 30), st.text("{}[]:,&*!-\"'\n\t 01aé<", max_size=4))
def test_any_slip_gives_a_config_or_an_input_error(load, at, cut, typed):
    with contextlib.suppress(InputError):
        assert load(CONFIG[:at] + typed + CONFIG[at + cut :]).sections


def test_the_driver_is_told_which_nodes_are_only_read(tmp_path):
    path = tmp_path / "plantwatch.yaml"
    save_model(tmp_path / "m.json", SectionModel(Roles(("A",)), 10.0))
    path.write_text(
        "version: 1\n"
        'endpoints: {dcs: {url: "opc.tcp://127.0.0.1:4840", security: none}}\n'
        'tags: {A: {endpoint: dcs, node: "ns=2;s=A"}}\n'
        "sections: {unit: {period: 10s, model: m.json}}\n"
    )
    config = load_config(path)
    assert config.endpoints["dcs"].settings.protected() == {config.tags["A"].point.address}


def test_a_missing_model_is_its_sections_trouble_and_is_named_with_its_line(load):
    (section,) = load(CONFIG.replace("m.json", "gone.json")).sections.values()
    assert re.search(":14: .*gone.json: no such file", section.trouble.message)
