import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.modbus.blocks import plan_blocks
from drivers.modbus.codec import as_sent, encode
from drivers.modbus.settings import ModbusAddress

TYPES = ["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
ORDERS = ["ABCD", "CDAB", "BADC", "DCBA"]


def holding(address, type, order="ABCD"):
    return ModbusAddress(table="holding", address=address, type=type, order=order)


def by_definition(registers, address):
    """Undo the word swap and the byte swap, and let NumPy read the big-endian number."""
    pairs = np.array([divmod(register, 256) for register in registers], dtype=np.uint8)
    pairs = pairs[::-1] if address.order in ("CDAB", "DCBA") else pairs
    pairs = pairs[:, ::-1] if address.order in ("BADC", "DCBA") else pairs
    return float(np.frombuffer(pairs.tobytes(), np.dtype(address.type).newbyteorder(">"))[0])


@pytest.mark.parametrize(
    ("order", "registers"),
    [("ABCD", [0x47F1, 0x2000]), ("CDAB", [0x2000, 0x47F1]), ("BADC", [0xF147, 0x0020]), ("DCBA", [0x0020, 0xF147])],
)
def test_a_known_float(order, registers):
    # 123456 = 0x1E240 = 1.E24 (hex) * 2**16, which IEEE 754 stores as 0x47F12000.
    assert encode(holding(0, "float32", order), 123456) == registers


@settings(derandomize=True, deadline=None)
@given(st.data(), st.sampled_from(TYPES), st.sampled_from(ORDERS))
def test_encoding_agrees_with_numpy(data, type, order):
    if type.startswith("float"):
        value = data.draw(st.floats(width=int(type[-2:]), allow_nan=False, allow_infinity=False))
    else:
        value = data.draw(st.integers(max(np.iinfo(type).min, -(2**53)), min(np.iinfo(type).max, 2**53)))
    address = holding(0, type, order)
    assert by_definition(encode(address, value), address) == value


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.builds(holding, st.integers(0, 30), st.sampled_from(TYPES), st.sampled_from(ORDERS)), max_size=25),
    st.lists(st.integers(0, 0xFFFF), min_size=34, max_size=34),
    st.booleans(),
)
def test_any_mix_of_addresses_decodes_and_reads_only_listed_registers(addresses, memory, split):
    blocks = plan_blocks(addresses)
    if split:
        blocks = [part for block in blocks for part in block.halves or [block]]
    values = np.full(len(addresses), 0.123)
    for block in blocks:
        block.decode_into(values, as_sent(memory[block.start : block.start + block.count]))
    np.testing.assert_array_equal(values, [by_definition(memory[a.address : a.end], a) for a in addresses])
    asked = {cell for block in blocks for cell in range(block.start, block.start + block.count)}
    assert asked == {cell for a in addresses for cell in range(a.address, a.end)}


def test_requests_fill_the_protocol_limits_without_cutting_a_value():
    floats = [holding(2 * number, "float32") for number in range(100)]
    coils = [ModbusAddress(table="coil", address=number) for number in range(2001)]
    spans = [(block.table, block.start, block.count) for block in plan_blocks(floats + coils)]
    assert spans == [("coil", 0, 2000), ("coil", 2000, 1), ("holding", 0, 124), ("holding", 124, 76)]


@pytest.mark.parametrize(
    ("type", "value"), [("int16", 32767.6), ("uint16", -1), ("uint64", 2.0**64), ("float32", 1e39), ("int32", np.inf)]
)
def test_what_does_not_fit_is_refused(type, value):
    with pytest.raises(ValueError, match=r"does not fit|not a finite"):
        encode(holding(0, type), value)
