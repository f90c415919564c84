"""Numbers in and out of OPC UA values, and the reason where there is none."""

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaStatusCodeError

from drivers.casting import fit_to_type
from drivers.opcua.reads import good_value

TYPE_NAMES = {
    ua.VariantType.Boolean: "bool",
    ua.VariantType.SByte: "int8",
    ua.VariantType.Byte: "uint8",
    ua.VariantType.Int16: "int16",
    ua.VariantType.UInt16: "uint16",
    ua.VariantType.Int32: "int32",
    ua.VariantType.UInt32: "uint32",
    ua.VariantType.Int64: "int64",
    ua.VariantType.UInt64: "uint64",
    ua.VariantType.Float: "float32",
    ua.VariantType.Double: "float64",
}
_WRITABLE = (*TYPE_NAMES, ua.VariantType.String)
_BY_DATA_TYPE = {ua.NodeId(ua.Int32(kind.value)): kind for kind in _WRITABLE}
MOST_TEXT_BYTES = 254  # what an S7 STRING holds

_BY_HAND = {code for name, code in vars(StatusCodes).items() if name.startswith(("GoodLocalOverride", "GoodEdited"))}
_ARRAY = "the node holds an array, not one number: add `index`"
_NOT_A_LIST = "the node does not hold an array of one dimension, so `index` does not apply"
CURRENT_WRITE = 0b10  # in AccessLevel and UserAccessLevel


def code_of(status: ua.StatusCode | None) -> int:
    """Without the low 16 bits, which are flags such as "at its high limit". A status that is left out means good."""
    return status.value & 0xFFFF0000 if status is not None else StatusCodes.Good


def set_by_hand(status: ua.StatusCode | None) -> bool:
    return code_of(status) in _BY_HAND


def number_in(result: ua.DataValue, index: int | None) -> float:
    """The number, or element `index` of the array. Raises ValueError with the reason."""
    value = good_value(result)
    if set_by_hand(result.StatusCode):
        raise ValueError(f"the value was set by hand: {describe_status(result.StatusCode or ua.StatusCode())}")
    if index is None and isinstance(value, int | float):
        return value
    if result.StatusCode is not None and not result.StatusCode.is_good():
        raise ValueError(describe_status(result.StatusCode))
    if result.Value is None or value is None:
        raise ValueError("the node has no value")
    if index is not None:
        element = _element(value, index)
        if isinstance(element, int | float):
            return element
    elif isinstance(value, list | bytes):
        raise ValueError(_ARRAY)
    raise ValueError(f"the node holds a {result.Value.VariantType.name} value, not a number")


def text_in(result: ua.DataValue, index: int | None) -> str | None:
    """A good String or LocalizedText, or that element of an array of them."""
    value = None if set_by_hand(result.StatusCode) else good_value(result)
    if index is not None:
        value = value[index] if isinstance(value, list) and index < len(value) else None
    value = value.Text if isinstance(value, ua.LocalizedText) else value
    return value[:MOST_TEXT_BYTES] if isinstance(value, str) else None


def type_to_write(
    data_type: ua.DataValue, rank: ua.DataValue, current: ua.DataValue, index: int | None
) -> ua.VariantType:
    """From a node's DataType, ValueRank and Value. Raises ValueError if it can take neither a number nor text."""
    if data_type.StatusCode is not None and data_type.StatusCode.is_bad():
        raise ValueError(describe_status(data_type.StatusCode))
    dimensions = good_value(rank)
    declared = good_value(data_type)
    variant = current.Value or ua.Variant()
    if index is not None:
        _element(variant.Value, index)
    elif (isinstance(dimensions, int) and dimensions >= 0) or isinstance(variant.Value, list):
        raise ValueError(_ARRAY)
    # An abstract or derived data type shows its encoding only in the value.
    kind = _BY_DATA_TYPE.get(declared) if isinstance(declared, ua.NodeId) else None
    kind = kind or variant.VariantType
    if kind not in _WRITABLE:
        raise ValueError(f"the node holds a {kind.name} value, not a number")
    return kind


def why_not_for(kind: ua.VariantType, *, text: bool) -> str | None:
    if text == (kind == ua.VariantType.String):
        return None
    return f"the node holds a {kind.name} value, not {'a String' if text else 'a number'}"


def value_to_write(value: float | str, kind: ua.VariantType, index: int | None) -> ua.DataValue:
    if reason := why_not_for(kind, text=isinstance(value, str)):
        raise ValueError(reason)
    if isinstance(value, str):
        value = value.encode(errors="replace")[:MOST_TEXT_BYTES].decode(errors="ignore")
    else:
        value = fit_to_type(value, TYPE_NAMES[kind])
    # Many PLCs refuse a write that carries a status or a timestamp.
    return ua.DataValue(ua.Variant(value if index is None else [value], kind), StatusCode=None)


def describe_status(status: ua.StatusCode) -> str:
    return f"{ua.StatusCode(ua.UInt32(code_of(status))).name} (0x{status.value:08X})"


def describe_refusal(error: UaStatusCodeError) -> str:
    return describe_status(ua.StatusCode(ua.UInt32(error.code)))


def _element(array: object, index: int) -> object:
    # A server may send an array of Byte as a ByteString (OPC UA Part 4, 5.10.2).
    if not isinstance(array, list | bytes) or (array and isinstance(array[0], list)):
        raise ValueError(_NOT_A_LIST)
    if index >= len(array):
        raise ValueError(f"the array has {len(array)} elements, counted from 0")
    return array[index]
