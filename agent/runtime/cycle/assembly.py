"""The groups and links that a config calls for, reusing whatever a running agent already has of them."""

import functools
import hashlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from agent.config.loader import for_live
from agent.config.model_file import model_text
from agent.config.schema import Config, Section
from agent.config.wiring import Point
from agent.config.write_guard import Claim, Overlaps, devices_of
from agent.diagnosis.model import SectionModel
from agent.monitor.group import GroupMonitor
from agent.monitor.snapshot import Group, groups_of
from agent.runtime.link.link import Link
from agent.runtime.outputs.written_tags import WrittenTags
from drivers.interface import Address


@dataclass(frozen=True)
class Assembly:
    config: Config
    groups: list[GroupMonitor]
    written: Mapping[Group, WrittenTags]
    links: Mapping[str, Link]
    buttons: Mapping[str, list[tuple[str, str, Address]]]  # by endpoint: section, command, address
    certificate_expiry: Mapping[str, float]
    unchanged: set[str]  # sections that are the same as in the previous assembly
    same_filter: set[str]  # those whose model, period and sources are as they were
    still_written: set[Point]  # as before: by the same section, under the same key
    abandoned: set[Point]  # written before, and now of no use


def assemble(config: Config, *, dry_run: bool, before: Assembly | None = None) -> Assembly:
    """Opens no connection and changes nothing of `before`, so any thread may call it."""
    config = for_live(config)
    unchanged, same_filter, still_written = _compared(config, before.config) if before else (set(), set(), set())
    intact = {_names(each.group): each for each in (before.groups if before else ()) if _names(each.group) <= unchanged}
    groups = [
        intact.get(_names(each)) or GroupMonitor(each) for each in groups_of(config.sections.values(), config.tags)
    ]
    written = {each.group: (before and before.written.get(each.group)) or WrittenTags(each.group) for each in groups}
    buttons = defaultdict(list)
    for section in config.sections.values():
        for command, point in section.commands.items():
            buttons[point.endpoint].append((section.name, command, point.address))
    read = (config.tags[name].point for section in config.sections.values() for name in section.columns)
    used = {point.endpoint for point in read if point}.union(buttons)
    if not dry_run:
        used.update(*(each.endpoints for each in written.values()))
    links = {}
    expiry = {}
    for name, endpoint in config.endpoints.items():
        if name not in used:
            continue
        if before and name in before.links and before.config.endpoints[name] == endpoint:
            links[name] = before.links[name]
        else:
            client = functools.partial(endpoint.protocol.client, endpoint.settings)
            links[name] = Link(name, client, endpoint.protocol.values_per_write)
            links[name].settings = endpoint.settings
        if (moment := endpoint.settings.certificate_expiry()) is not None:
            expiry[name] = moment
    changes = unchanged, same_filter, still_written, _abandoned(config, before.config) if before else set()
    return Assembly(config, groups, written, links, dict(buttons), expiry, *changes)


def _abandoned(new: Config, old: Config) -> set[Point]:
    """The addresses that `old` writes, and that overlap none that `new` reads or writes on the same device."""
    same = {name for name, each in old.endpoints.items() if new.endpoints.get(name) == each}
    written = _written(new)
    if not (dropped := {point for point in _written(old) if point.endpoint not in same or point not in written}):
        return set()
    former = {name: f"\0{name}" for name in old.endpoints}  # a name may have come to mean another device
    in_use = Overlaps(devices_of({**new.endpoints, **{former[name]: each for name, each in old.endpoints.items()}}))
    buttons = (point for section in new.sections.values() for point in section.commands.values())
    for point in filter(None, (*written, *buttons, *(tag.point for tag in new.tags.values()))):
        in_use.add(Claim(point, ""))
    return {point for point in dropped if not in_use.find(Point(former[point.endpoint], point.address))}


def _written(config: Config) -> set[Point]:
    return {point for section in config.sections.values() for point in section.write.points().values()}


def _compared(new: Config, old: Config) -> tuple[set[str], set[str], set[Point]]:
    digests: dict[int, bytes] = {}

    def digest(model: SectionModel | None) -> bytes:
        if model is None:
            return b""
        if id(model) not in digests:
            digests[id(model)] = hashlib.sha256(model_text(model).encode()).digest()
        return digests[id(model)]

    def filter_inputs(config: Config, section: Section) -> object:
        points = [config.tags[name].point for name in section.columns[: len(section.model.roles.tags)]]
        sources = [(point, config.endpoints[point.endpoint]) for point in points if point]
        return digest(section.fitted), section.model.roles, section.trouble, section.method, section.period_s, sources

    def tags_and_endpoints(config: Config, section: Section) -> object:
        tags = [config.tags[name] for name in (*section.columns, *section.model.roles.valves)]
        points = [*(tag.point for tag in tags), *section.write.points().values(), *section.commands.values()]
        return tags, [config.endpoints[point.endpoint] for point in points if point]

    unchanged, same_filter, still_written = set(), set(), set()
    for name in new.sections.keys() & old.sections.keys():
        now, was = new.sections[name], old.sections[name]
        still_written |= {point for _, point in now.write.points().items() & was.write.points().items()}
        if filter_inputs(new, now) == filter_inputs(old, was):
            same_filter.add(name)
            same_keys = replace(now, model=was.model, model_path=Path()) == replace(was, model_path=Path())
            if same_keys and tags_and_endpoints(new, now) == tags_and_endpoints(old, was):
                unchanged.add(name)
    return unchanged, same_filter, still_written


def _names(group: Group) -> frozenset[str]:
    return frozenset(section.name for section in group.sections)
