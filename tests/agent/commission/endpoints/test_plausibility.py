"""The misreadings are made with `struct`, from the bytes that a device would send."""

import struct

import pytest

from agent.commission.endpoints.plausibility import doubt_about
from drivers.modbus.misreadings import other_readings
from drivers.modbus.settings import ModbusAddress

CODES = {"float32": "f", "int32": "i", "int16": "h", "uint16": "H"}


def doubt(wire, kind, allowed=None, trained=None):
    (value,) = struct.unpack(f">{CODES[kind]}", wire)
    others = other_readings(ModbusAddress(table="input", address=0, type=kind), value)
    return doubt_about(value, others, allowed, trained)


def swapped(number):
    wire = struct.pack(">f", number)
    return wire[2:] + wire[:2]


@pytest.mark.parametrize(
    ("wire", "kind", "limits", "cure", "certain"),
    [
        (swapped(50.0), "float32", {}, "`order: CDAB` it would read 50.", True),
        (swapped(50.3), "float32", {"trained": (45, 55)}, "`order: CDAB` it would read 50.3.", False),
        (swapped(50.3), "float32", {"allowed": (1, 100)}, "`order: CDAB` it would read 50.3.", True),
        (struct.pack("<f", 50.3), "float32", {"trained": (45, 55)}, "`order: DCBA` it would read 50.3.", False),
        (struct.pack(">i", 503), "float32", {"trained": (450, 550)}, "`type: int32` it would read 503.", True),
        (struct.pack(">f", 50.3), "int32", {}, "`type: float32` it would read 50.3.", False),
        (struct.pack(">h", -12), "uint16", {"trained": (-20, 30)}, "`type: int16` it would read -12.", False),
        (struct.pack(">h", 503), "int16", {"trained": (45, 55)}, "`scale: 0.1` it would read 50.3.", False),
    ],
)
def test_a_misreading_is_pointed_out_with_its_cure(wire, kind, limits, cure, certain):
    found = doubt(wire, kind, **limits)
    assert (cure in found.reason, found.certain) == (True, certain), found


@pytest.mark.parametrize(("value", "trained"), [(50.3, None), (0.0, (45, 55)), (62.1, (45, 55)), (101_325.0, None)])
def test_ordinary_readings_and_a_plant_at_rest_pass(value, trained):
    assert doubt(struct.pack(">f", value), "float32", trained=trained) is None


def test_an_absurd_value_is_refused_on_any_protocol():
    assert doubt_about(7e-39, [], None, None).certain
