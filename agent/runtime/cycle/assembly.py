"""The groups and links that a config calls for, reusing whatever a running agent already has of them."""

import functools
import hashlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from agent.config.loader import require_live
from agent.config.model_file import model_text
from agent.config.schema import Config, Section
from agent.config.wiring import Point
from agent.diagnosis.model import SectionModel
from agent.runtime.cycle.section_group import SectionGroup, groups_of
from agent.runtime.link.link import Link
from drivers.interface import Address


@dataclass(frozen=True)
class Assembly:
    """All that runs for one config."""

    config: Config
    groups: list[SectionGroup]
    links: Mapping[str, Link]
    commands: Mapping[str, list[tuple[str, str, Address]]]  # by endpoint: section, command, address
    certificate_expiry: Mapping[str, float]
    unchanged: frozenset[str] = frozenset()  # sections that are the same as in the previous assembly
    same_filter: frozenset[str] = frozenset()  # those whose model, period and sources are as they were
    still_written: frozenset[Point] = frozenset()  # as before: by the same section, under the same key
    relearned: frozenset[str] = frozenset()  # sections whose new model takes the recent running as normal


def assemble(config: Config, *, dry_run: bool, before: Assembly | None = None) -> Assembly:
    """Opens no connection and changes nothing of `before`, so any thread may call it."""
    require_live(config)
    groups = groups_of(config)
    commands = defaultdict(list)
    for section in config.sections.values():
        for command, point in section.commands.items():
            commands[point.endpoint].append((section.name, command, point.address))
    used = {point.endpoint for group in groups for _, point in group.sources}.union(commands)
    if not dry_run:
        used |= {endpoint for group in groups for endpoint in group.outputs.endpoints}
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
    assembly = Assembly(config, groups, links, dict(commands), expiry)
    return _compared(assembly, before) if before else assembly


def _compared(new: Assembly, old: Assembly) -> Assembly:
    digests: dict[int, bytes] = {}

    def digest(model: SectionModel) -> bytes:
        if id(model) not in digests:
            digests[id(model)] = hashlib.sha256(model_text(model).encode()).digest()
        return digests[id(model)]

    def filter_inputs(config: Config, section: Section) -> object:
        points = [config.tags[name].point for name in section.model.roles.tags]
        sources = [(point, config.endpoints[point.endpoint]) for point in points if point]
        return digest(section.model), section.method, section.period_s, sources

    def tags_and_endpoints(config: Config, section: Section) -> object:
        tags = [config.tags[name] for name in section.columns]
        points = [*(tag.point for tag in tags), *section.write.points().values(), *section.commands.values()]
        return tags, [config.endpoints[point.endpoint] for point in points if point]

    unchanged, same_filter, still_written = set(), set(), set()
    for name in new.config.sections.keys() & old.config.sections.keys():
        now, was = new.config.sections[name], old.config.sections[name]
        still_written |= {point for _, point in now.write.points().items() & was.write.points().items()}
        if filter_inputs(new.config, now) == filter_inputs(old.config, was):
            same_filter.add(name)
            same_keys = replace(now, model=was.model, model_path=Path()) == replace(was, model_path=Path())
            if same_keys and tags_and_endpoints(new.config, now) == tags_and_endpoints(old.config, was):
                unchanged.add(name)
    intact = {_names(group): group for group in old.groups if _names(group) <= unchanged}
    return replace(
        new,
        groups=[intact.get(_names(group), group) for group in new.groups],
        unchanged=frozenset(unchanged),
        same_filter=frozenset(same_filter),
        still_written=frozenset(still_written),
    )


def _names(group: SectionGroup) -> frozenset[str]:
    return frozenset(section.name for section in group.sections)
