"""Requests as asyncua's structures, sent by either client, and responses as plain data that both can be held to."""

from dataclasses import fields, is_dataclass
from datetime import datetime
from enum import IntEnum

from asyncua import ua
from asyncua.ua.ua_binary import struct_from_binary

from drivers.opcua import adapter


def lower_first(name):
    return name[0].lower() + name[1:]


def for_node_opcua(value):
    """The options of its constructors. It encodes them itself."""
    match value:
        case list():
            return list(map(for_node_opcua, value))
        case ua.NodeId():
            return {"node": value.to_string()}
        case bytes():
            return {"hex": value.hex()}
        case ua.ExtensionObject() | datetime():
            return None
        case ua.LocalizedText():
            return {"text": value.Text}
        case ua.Variant():
            return {"dataType": value.VariantType.name, "arrayType": "Scalar", "value": for_node_opcua(value.Value)}
        case ua.DataValue():
            return {"value": for_node_opcua(value.Value)}
    if is_dataclass(value):
        given = {lower_first(each.name): for_node_opcua(getattr(value, each.name)) for each in fields(value)}
        return {"class": type(value).__name__, "options": given}
    return value


def plain(value):
    """As client.js gives it."""
    match value:
        case list():
            return list(map(plain, value))
        case ua.NodeId():
            return f"ns={value.NamespaceIndex};{value.to_string().rpartition(';')[2]}"
        case bytes():
            return value.hex()
        case ua.StatusCode():
            return value.value
        case ua.Variant():
            return plain(value.Value)
        case IntEnum():
            return int(value)
    if is_dataclass(value):
        return {lower_first(each.name): plain(getattr(value, each.name)) for each in fields(value)}
    return value


async def send(client, service, parameters):
    """The response's fields, or the name of the refusal."""
    try:
        body = await adapter.send(client.uaclient, getattr(ua, f"{service}Request")(Parameters=parameters))
    except ua.UaStatusCodeError as refusal:
        return ua.StatusCode(refusal.code).name
    response = plain(struct_from_binary(getattr(ua, f"{service}Response"), body))
    return response.get("parameters", response)
