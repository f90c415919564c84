"""The direct codec against asyncua's own."""

from datetime import UTC, datetime

import numpy as np
import pytest
from asyncua import Client, ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary, variant_to_binary
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.opcua import wire
from drivers.opcua.reads import good_value
from drivers.opcua.targets import Target
from drivers.opcua.values import TYPE_NAMES


def variants(kind):
    if kind == ua.VariantType.String:
        one = st.text("ab", max_size=8)
    else:
        number = wire.NUMBERS[kind.value]
        one = st.binary(min_size=number.size, max_size=number.size).map(lambda raw: number.unpack(raw)[0])
    return (one | st.lists(one, max_size=2)).map(lambda value: ua.Variant(value, kind))


TIMES = st.sampled_from([None, datetime(2020, 1, 1, tzinfo=UTC)])
RESULTS = st.builds(
    ua.DataValue,
    st.none() | st.one_of([variants(kind) for kind in (*TYPE_NAMES, ua.VariantType.String)]),
    st.none() | st.sampled_from([0, 0x00960000, 0x40910000, 0x80340000]).map(ua.StatusCode),
    TIMES,
    TIMES,
    st.sampled_from([None, 7]),
    st.sampled_from([None, 9]),
)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(RESULTS, min_size=4, max_size=4), st.lists(st.tuples(st.integers(0, 3), RESULTS), max_size=4))
def test_changing_replies_decode_as_asyncua_decodes_them(results, changes):
    read = wire.RepeatedRead([])
    for changed, result in [(0, results[0]), *changes]:
        results[changed] = result
        message = struct_to_binary(ua.ReadResponse(Results=results))
        values, others = read.decode(Buffer(message))
        for place, expected in enumerate(struct_from_binary(ua.ReadResponse, Buffer(message)).Results):
            plain = not (expected.StatusCode and expected.StatusCode.value >> 16)
            if plain and isinstance(number := good_value(expected), int | float):
                np.testing.assert_equal(values[place], float(number))
            else:
                assert np.isnan(values[place])
                assert struct_to_binary(others[place]) == struct_to_binary(expected)


DATA_TYPES = st.sampled_from([ua.NodeId(11), ua.NodeId(290), ua.NodeId("own", 2)]).map(ua.Variant)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(RESULTS | st.builds(ua.DataValue, DATA_TYPES, SourceTimestamp=TIMES), max_size=5))
def test_attributes_decode_as_asyncua_decodes_them(results):
    def meant(result):
        return variant_to_binary(result.Value or ua.Variant()), (result.StatusCode or ua.StatusCode()).value

    body = len(results).to_bytes(4, "little") + b"".join(map(struct_to_binary, results))
    expected = [struct_from_binary(ua.DataValue, Buffer(struct_to_binary(each))) for each in results]
    assert list(map(meant, wire.data_values(body))) == list(map(meant, expected))


@pytest.mark.parametrize("index", [None, 3])
@pytest.mark.parametrize("kind", TYPE_NAMES)
def test_a_write_has_asyncuas_bytes(kind, index):
    target = Target((2, "beat"), index, kind)
    assert target.encoded(101.0) == struct_to_binary(target.request(101.0))


def test_the_seam_is_used_only_where_it_is_found():
    assert wire.usable(Client("opc.tcp://127.0.0.1:1").uaclient)
    assert not wire.usable(object())
