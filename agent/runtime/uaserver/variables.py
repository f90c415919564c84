"""Each section's tags as variables, with status codes that say how far each can be believed."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import UTC

from asyncua import ua
from asyncua.server.server import Server
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from agent.config.schema import INSTRUMENT_WRITES, Section
from agent.diagnosis.interface import State
from agent.runtime.outputs.hmi import Health
from agent.runtime.uaserver.messages import ServedSections
from agent.runtime.uaserver.nodes import (
    INDEX,
    add_enumeration,
    add_object,
    add_variable,
    node_id,
    remove_node,
    set_description,
    set_unit,
    standard,
    status,
)

_TYPES = {
    "state": ua.VariantType.Int32,
    "fault": ua.VariantType.Boolean,
    "suspect": ua.VariantType.Int32,
    "size": ua.VariantType.Double,
    "message": ua.VariantType.String,
    "alarm_word": ua.VariantType.UInt32,
    "heartbeat": ua.VariantType.UInt32,
    "flags": ua.VariantType.Boolean,
    "health": ua.VariantType.Int32,
    "sizes": ua.VariantType.Double,
    "corrected": ua.VariantType.Double,
    "estimates": ua.VariantType.Double,
}
_ROOT = ua.NodeId(ua.Int32(1), INDEX)
_CASTS = {ua.VariantType.Boolean: bool, ua.VariantType.Double: float, ua.VariantType.String: str}
_GOOD_WHILE_BLIND = ("state", "message", "alarm_word", "heartbeat")
_BLIND: Mapping[float | str, int] = {
    State.STARTING: StatusCodes.BadWaitingForInitialData,
    State.NO_DATA: StatusCodes.BadNoData,
    State.SUSPENDED: StatusCodes.BadOutOfService,
}


def status_of(key: str, tags: Mapping[str, float | str]) -> int:
    group, _, name = key.partition(".")
    value = tags.get(key, math.nan)
    blind = _BLIND.get(tags["state"])
    if not isinstance(value, str) and not math.isfinite(value):
        return blind or StatusCodes.BadNoData
    if blind and group not in _GOOD_WHILE_BLIND and not (group == "health" and value != Health.NORMAL):
        return blind
    if group == "flags" and value == 0 and math.isnan(float(tags[f"sizes.{name}"])):
        return StatusCodes.BadNoData  # the section is watched, but not this instrument
    if group == "corrected" and tags.get(f"flags.{name}") == 1:
        return StatusCodes.UncertainSubstituteValue
    return StatusCodes.Good


class Variables:
    def __init__(self, server: Server, changed: Callable[[ua.NodeId], None]) -> None:
        self._server = server
        self._changed = changed
        self._nodes: dict[str, dict[str, ua.NodeId]] = {}
        self._units: dict[tuple[str, str], str] = {}
        self._last: dict[tuple[str, str], tuple[int, float | str | None]] = {}

    async def build(self) -> None:
        self._enumerations = {
            "state": await add_enumeration(self._server, "SectionState", [state.label for state in State]),
            "health": await add_enumeration(self._server, "DeviceHealthEnumeration", list(Health.__members__)),
        }
        add_object(self._server, standard(ObjectIds.ObjectsFolder), _ROOT, "Sections")

    async def lay_out(self, sections: list[Section], layout: ServedSections) -> None:
        """Adds and removes nodes, and leaves the others as they are."""
        for name in self._nodes.keys() - {section.name for section in sections}:
            await self._remove(name, list(self._nodes[name]))
            remove_node(self._server, node_id(name))
            del self._nodes[name]
        for section in sections:
            if section.name not in self._nodes:
                await self._add_folders(section.name)
            paths = {".".join(path): path for path in _paths(section, layout.estimates[section.name])}
            nodes = self._nodes[section.name]
            await self._remove(section.name, nodes.keys() - paths.keys())
            for key, path in paths.items():
                if key not in nodes:
                    nodes[key] = node_id(section.name, *path)
                    data_type = self._enumerations.get(path[0]) or standard(_TYPES[path[0]].value)
                    add_variable(self._server, node_id(section.name, *path[:-1]), nodes[key], path[-1], data_type)
                    await self._set(section.name, key, StatusCodes.BadWaitingForInitialData, None, ua.DateTime.now(UTC))
                unit = section.unit(path[1], layout.tags) if path[0] in ("sizes", "corrected", "estimates") else ""
                if len(path) > 1 and (tag := layout.tags.get(path[1])) and tag.description:
                    await set_description(self._server, nodes[key], tag.description)
                if unit != self._units.get((section.name, key), ""):
                    self._units[section.name, key] = unit
                    await set_unit(self._server, nodes[key], unit)

    async def _add_folders(self, section: str) -> None:
        self._nodes[section] = {}
        folder = node_id(section)
        add_object(self._server, _ROOT, folder, section, events=True)
        await self._server.nodes.server.add_reference(folder, ObjectIds.HasNotifier)
        for group in INSTRUMENT_WRITES:
            add_object(self._server, folder, node_id(section, group), group)

    async def _remove(self, section: str, keys: Iterable[str]) -> None:
        for key in keys:
            await self._set(section, key, StatusCodes.BadNodeIdUnknown, None, ua.DateTime.now(UTC))
            remove_node(self._server, self._nodes[section].pop(key))
            del self._last[section, key]
            self._units.pop((section, key), None)

    async def show(self, section: str, tags: Mapping[str, float | str], wall: float) -> None:
        moment = ua.DateTime.fromtimestamp(wall, UTC)
        for key in self._nodes[section]:
            code = status_of(key, tags)
            usable = code in (StatusCodes.Good, StatusCodes.UncertainSubstituteValue)
            await self._set(section, key, code, tags[key] if usable else None, moment)

    async def withdraw(self, section: str, code: int) -> None:
        for key in self._nodes[section]:
            await self._set(section, key, code, None, ua.DateTime.now(UTC))

    async def _set(self, section: str, key: str, code: int, value: float | str | None, moment: ua.DateTime) -> None:
        if self._last.get((section, key)) == (code, value):
            return
        self._last[section, key] = code, value
        kind = _TYPES[key.partition(".")[0]]
        variant = ua.Variant() if value is None else ua.Variant(_CASTS.get(kind, int)(value), kind)
        data = ua.DataValue(variant, status(code), SourceTimestamp=moment, ServerTimestamp=ua.DateTime.now(UTC))
        await self._server.write_attribute_value(self._nodes[section][key], data)
        self._changed(self._nodes[section][key])


def _paths(section: Section, estimates: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    yield from ((key,) for key in _TYPES if key not in INSTRUMENT_WRITES)
    for group in INSTRUMENT_WRITES:
        names = section.design.suspects if group in ("flags", "sizes") else section.model.roles.tags
        names = estimates if group == "estimates" else names
        yield from ((group, name) for name in names)
