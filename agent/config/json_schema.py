"""The config's JSON Schema, made from the models that validate it.

The loader validates one level at a time. Here the levels are put together, and each scalar may also be written in
the other ways that the loader takes, since an editor gives `0101` or `"3"` a type and the loader does not.
"""

from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue, models_json_schema

from agent.config.keys import (
    CommandKeys,
    ConditionKeys,
    ConfigKeys,
    HistoryKeys,
    LoopKeys,
    SectionKeys,
    TagKeys,
    TemplateKeys,
    UnitKeys,
    WriteKeys,
)
from agent.config.notify_keys import DestinationKeys
from agent.config.page_keys import MetricsKeys
from agent.config.schema import INSTRUMENT_WRITES
from agent.config.server_keys import ServerKeys
from agent.config.stretches import Stretch
from agent.methods.table import METHODS
from drivers.protocols import PROTOCOLS

_NOTHING = {"type": "null"}


class _AsWritten(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def str_schema(self, schema: Any) -> JsonSchemaValue:
        return super().str_schema(schema) | {"type": ["string", "number", "boolean"]}

    def int_schema(self, schema: Any) -> JsonSchemaValue:
        return super().int_schema(schema) | {"type": ["integer", "string"], "pattern": "^[-+]?[0-9]+$"}

    def float_schema(self, schema: Any) -> JsonSchemaValue:
        return super().float_schema(schema) | {"type": ["number", "string"], "pattern": "^[-+.0-9]"}

    def literal_schema(self, schema: Any) -> JsonSchemaValue:
        choices = schema["expected"]
        return {"enum": [*choices, *(int(each) for each in choices if isinstance(each, str) and each.isdecimal())]}


def config_schema() -> dict[str, Any]:
    """The JSON Schema that editors check a config against."""
    protocols = PROTOCOLS.values()
    models: list[type[BaseModel]] = [
        ConfigKeys,
        MetricsKeys,
        HistoryKeys,
        ServerKeys,
        TagKeys,
        LoopKeys,
        SectionKeys,
        ConditionKeys,
        WriteKeys,
        CommandKeys,
        DestinationKeys,
        TemplateKeys,
        UnitKeys,
    ]
    models += [model for protocol in protocols for model in (protocol.settings, protocol.address)]
    _, bundle = models_json_schema([(model, "validation") for model in models], schema_generator=_AsWritten)
    levels = bundle["$defs"]

    def keys(model: type[BaseModel]) -> dict[str, Any]:
        return dict(levels[model.__name__]["properties"])

    def nest(model: type[BaseModel], **inner: Any) -> None:
        properties = levels[model.__name__]["properties"]
        for key, level in inner.items():
            properties[key] = level | _description(properties.get(key, {}))

    for level in levels.values():
        if "reference" in level.get("properties", ()):
            _allow_reference(level)
    for protocol in protocols:
        schemes = "|".join(scheme.replace("+", r"\+") for scheme in protocol.schemes)
        nest(protocol.settings, url={"type": "string", "pattern": f"^({schemes})://"})
        nest(protocol.address, endpoint={"type": ["string", "number", "boolean"]})
        address = levels[protocol.address.__name__]
        address["required"] = [*address.get("required", ()), "endpoint"]
        levels[f"{protocol.name}Tag"] = address | {"properties": keys(protocol.address) | keys(TagKeys)}

    point = {"anyOf": [_level(protocol.address.__name__) for protocol in protocols]}
    nest(WriteKeys, **dict.fromkeys(keys(WriteKeys), point) | dict.fromkeys(INSTRUMENT_WRITES, _named(point)))
    nest(CommandKeys, **dict.fromkeys(keys(CommandKeys), point))
    nest(
        SectionKeys,
        method=keys(SectionKeys)["method"] | {"enum": list(METHODS)},
        suspend_when={"type": "array", "items": _level(ConditionKeys.__name__)},
        commands={"anyOf": [_level(CommandKeys.__name__), _NOTHING]},
        write={"anyOf": [_level(WriteKeys.__name__), _NOTHING]},
    )
    tags = [_level(f"{protocol.name}Tag") for protocol in protocols]
    nest(
        ConfigKeys,
        metrics={"anyOf": [_level(MetricsKeys.__name__), _NOTHING]},
        history={"anyOf": [_level(HistoryKeys.__name__), _NOTHING]},
        server={"anyOf": [_level(ServerKeys.__name__), _NOTHING]},
        endpoints=_named({"anyOf": [_level(protocol.settings.__name__) for protocol in protocols]}),
        tags=_named({"anyOf": [*tags, _level(TagKeys.__name__), _NOTHING]}),
        write={"anyOf": [_level(WriteKeys.__name__), _NOTHING]},
        templates=_named(_level(TemplateKeys.__name__)),
        units=_named(_level(UnitKeys.__name__)),
        notify=_named(_level(DestinationKeys.__name__)),
        loops=_named(_level(LoopKeys.__name__)),
        sections=_named(_level(SectionKeys.__name__)),
    )
    # Blanks such as <unit> stand where numbers will, so only the loader can check what is inside.
    nest(TemplateKeys, **dict.fromkeys(keys(TemplateKeys), _named({"type": ["object", "null"]})))
    levels[UnitKeys.__name__]["additionalProperties"] = {"type": ["string", "number", "boolean"]}
    del levels[Stretch.__name__]  # it is written as text
    root = levels.pop(ConfigKeys.__name__)
    root["required"].remove("sections")  # `browse` and `record` need none
    return {"$schema": _AsWritten.schema_dialect, **root, "title": "plantwatch config", "$defs": levels}


def _description(key: dict[str, Any]) -> dict[str, Any]:
    return {"description": key["description"]} if "description" in key else {}


def _level(name: str) -> dict[str, Any]:
    return {"$ref": f"#/$defs/{name}"}


def _named(entry: dict[str, Any]) -> dict[str, Any]:
    return {"type": ["object", "null"], "additionalProperties": entry}


def _allow_reference(level: dict[str, Any]) -> None:
    """A Modbus `reference` stands for `table` and `address`."""
    replaced = ["table", "address"]
    level["properties"]["reference"] = {"type": ["integer", "string"]} | _description(level["properties"]["reference"])
    level["required"] = [key for key in level["required"] if key not in replaced]
    level["oneOf"] = [{"required": replaced}, {"required": ["reference"]}]
