"""Modbus keys as users write them, and the write guard on each address form."""

import numpy as np
import pytest
from pydantic import ValidationError

from agent.config.wiring import Endpoint, Point
from agent.config.write_guard import Claim, Overlaps, devices_of
from drivers.modbus.plan import ReadPlan
from drivers.modbus.settings import ModbusAddress, ModbusSettings
from drivers.protocols import protocol_for

WORD = {"reference": "40001", "type": "int16"}
BIT = {"reference": "40001", "bit": 3}
QUALIFIED = {"reference": "30001", "type": "int16", "quality": {**BIT, "good": [0]}}
TCP = {"url": "modbus+tcp://127.0.0.1:502"}


@pytest.mark.parametrize(
    ("model", "keys", "cure"),
    [
        (ModbusSettings, {"url": "modbus+rtu://127.0.0.1:502"}, r"modbus\+rtu\+tcp"),
        (ModbusSettings, {"url": "modbus+rtu+tcp://127.0.0.1", "unit": 0}, "every device"),
        (ModbusSettings, {**TCP, "baud": 9600}, "for a serial port"),
        (ModbusSettings, {**TCP, "workarounds": {"pause_after_connect": "50"}}, "like 1s"),
        (ModbusAddress, {**WORD, "address": 0}, "either"),
        (ModbusAddress, {**WORD, "reference": "20001"}, "5 or 6 digits"),
        (ModbusAddress, {**WORD, "reference": "465537"}, "5 or 6 digits"),
        (ModbusAddress, {**WORD, "bit": 1}, "leave out `type`"),
        (ModbusAddress, {**WORD, "scale": 0}, "not be 0"),
        (ModbusAddress, {**WORD, "sentinels": [65535]}, "as `type` reads them"),
        (ModbusAddress, {**WORD, "sentinels": [-999.9]}, "before scaling"),
        (ModbusAddress, {**WORD, "quality": {**BIT, "good": [2]}}, "does not fit"),
        (ModbusAddress, {**BIT, "scale": 2}, "single bit"),
    ],
)
def test_mistakes_name_their_cure(model, keys, cure):
    with pytest.raises(ValidationError, match=cure):
        model(**keys)


def test_a_reference_is_shown_as_its_wire_address():
    assert ModbusAddress(**BIT) == ModbusAddress(table="holding", address=0, bit=3)
    assert str(ModbusAddress(**BIT)) == "holding 0 bit 3"


def test_a_float32_sentinel_matches_although_it_is_rounded():
    plan = ReadPlan([ModbusAddress(reference="40001", type="float32", sentinels=[-999.9])])
    assert "sentinel" in plan.readings(np.array([float(np.float32(-999.9))]), {}).problems[0]


def refusal(read_from, tag, write_to, target):
    endpoints = {
        name: Endpoint(name, protocol_for(keys["url"]), ModbusSettings(**keys))
        for name, keys in {"a": read_from, "b": write_to}.items()
    }
    guard = Overlaps(devices_of(endpoints))
    guard.add(Claim(Point("a", ModbusAddress(**tag)), "the tag"))
    return ModbusAddress(**target).why_not_writable() or guard.find(Point("b", ModbusAddress(**target)))


@pytest.mark.parametrize(
    ("tag", "target", "refused"),
    [
        (WORD, BIT, True),
        (BIT, WORD, True),
        (BIT, {"table": "holding", "address": 0, "bit": 3}, True),
        (BIT, {**BIT, "bit": 4}, False),
        (QUALIFIED, WORD, True),
        (QUALIFIED, BIT, True),
        (QUALIFIED, {**BIT, "bit": 4}, False),
        (WORD, {**WORD, "reference": "40002", "sentinels": [0]}, True),
    ],
)
def test_the_guard_knows_bits_and_quality_registers(tag, target, refused):
    assert bool(refusal(TCP, tag, TCP, target)) == refused


def test_the_guard_sees_through_other_names_for_a_device(tmp_path):
    (tmp_path / "by-id").symlink_to(tmp_path / "tty0")
    port, alias, other = ({"url": f"modbus+rtu://{tmp_path / name}"} for name in ("tty0", "by-id", "tty1"))
    assert refusal(port, WORD, alias, WORD)
    assert refusal(TCP, WORD, {**TCP, "unit": 255}, WORD)
    assert refusal(TCP, WORD, {"url": "modbus+rtu+tcp://127.0.0.1:502"}, WORD)
    assert not refusal(port, WORD, other, WORD)
    assert not refusal(port, WORD, {**alias, "unit": 2}, WORD)


def test_the_guard_counts_a_standby_server_as_the_same_device():
    first, second = "opc.tcp://127.0.0.1:4840", "opc.tcp://127.0.0.1:4841"
    opcua = protocol_for(first)
    pair = Endpoint("a", opcua, opcua.settings(url=first, standby=[second], security="none"))
    guard = Overlaps(devices_of({"a": pair, "b": Endpoint("b", opcua, opcua.settings(url=second, security="none"))}))
    guard.add(Claim(Point("a", opcua.address(node="ns=2;s=T")), "the tag"))
    assert guard.find(Point("b", opcua.address(node="ns=2;s=T"))).owner == "the tag"
