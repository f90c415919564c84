"""From YAML files to a `Config`. Every entry is tried, so that one run lists all that is wrong."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from agent.config import addresses, plans
from agent.config.document import ConfigError
from agent.config.expansion import read_document
from agent.config.keys import ConfigKeys, HistoryKeys, TagKeys
from agent.config.loops import check_together, loop_of, valve_tag
from agent.config.notify_keys import DestinationKeys
from agent.config.page_keys import MetricsKeys
from agent.config.schema import SHARED_WRITES, Config, Section, Tag, Trouble
from agent.config.sections import Sections, path_of
from agent.config.server_keys import ServerKeys
from agent.config.wiring import Endpoint, Point
from agent.errors import suggest
from plants.control import Loop

T = TypeVar("T")


def load_config(path: Path) -> Config:
    """Reads the config and its model files. Opens no connection."""
    return _Loader(Path(path)).config()


def load_endpoints(path: Path) -> Mapping[str, Endpoint]:
    """Reads only `endpoints`, so the rest of the config may be unfinished."""
    loader = _Loader(Path(path), partial=True)
    loader.refuse()
    return loader.endpoints


def load_wiring(path: Path) -> tuple[Mapping[str, Endpoint], list[Tag]]:
    """Reads only `endpoints`, and the `tags` that have an address, so no model need exist."""
    loader = _Loader(Path(path), partial=True)
    tags = [tag for tag in loader.tags().values() if tag.point]
    loader.refuse()
    if not tags:
        raise loader.document.error(("tags",), "add at least one tag with an address. `plantwatch browse` lists them")
    return loader.endpoints, tags


def for_live(config: Config) -> Config:
    """A section is out if a tag that it reads has no address."""

    def lack(section: str, tags: list[str]) -> Trouble:
        cure = "Give each an endpoint and an address under `tags`."
        return Trouble("address", f"{config.path}: section '{section}' has no address for {', '.join(tags)}. {cure}")

    return config.with_readable(lambda name: config.tags[name].point is not None, lack)


class _Loader:
    def __init__(self, path: Path, *, partial: bool = False) -> None:
        self._problems: list[ConfigError] = []
        self.document = document = read_document(path, self._problems)
        data = document.data
        if partial:
            if not (isinstance(data, dict) and data.get("endpoints")):
                self.refuse()
                raise document.error(("endpoints",), "add at least one endpoint, with its `url`")
            data = {"version": "1", "sections": {}} | data
        if isinstance(data, dict) and data.get("version", "1") != "1":
            raise document.error(("version",), "this plantwatch reads only `version: 1`")
        self._keys = self._top(data)
        self.endpoints = self._each(self._keys.endpoints, lambda name, data: addresses.endpoint(document, name, data))
        self._addresses = addresses.Addresses(document, self.endpoints, self._keys.endpoints)

    def refuse(self, *troubles: str) -> None:
        if self._problems:
            problems = [each for error in self._problems for each in error.problems]
            raise ConfigError([*problems, *((*each.split(": ", 2),) for each in troubles)])  # type: ignore[list-item]

    def tags(self) -> dict[str, Tag]:
        """One that is refused stands in with a tolerance, lest its relations be refused too."""
        given = self._keys.tags
        texts = {
            name: each["formula"]
            for name, each in given.items()
            if isinstance(each, dict) and isinstance(each.get("formula"), str)
        }
        tags = self._each(given, lambda name, data: self._tag(name, data, texts))
        tags |= {name: replace(tags[name], has_states=True) for name in self._states() if name in tags}
        return {name: tags.get(name) or Tag(name, tolerance=1) for name in given}

    def _states(self) -> Iterator[str]:
        """The tags that may read as words. `record` must know them from a config that is not finished."""
        named = [each.get("mode") for each in self._keys.loops.values() if isinstance(each, dict)]
        for section in (each for each in self._keys.sections.values() if isinstance(each, dict)):
            conditions = own if isinstance(own := section.get("suspend_when"), list) else ()
            named += [each.get("tag") for each in conditions if isinstance(each, dict) and "equals" in each]
        return (each for each in named if isinstance(each, str))

    def config(self) -> Config:
        keys, document, tags = self._keys, self.document, self.tags()
        if not keys.sections and not self._problems:
            self._problems.append(
                document.error(
                    ("sections",), "add at least one section, with its `outputs`, `relations`, `loops` or `model`"
                )
            )
        loops = self._each(keys.loops, lambda name, data: loop_of(document, name, data, tags))
        with self._noting():
            check_together(document, loops, tags)
        # A section that lists a refused loop is not refused for that too.
        builder = Sections(document, tags, {name: Loop(name, name, "") for name in keys.loops} | loops, self._addresses)
        sections = self._each(keys.sections, builder.section)
        for section in sections.values():
            units = section.model.units
            for name in section.columns:
                tag = tags.setdefault(name, Tag(name))
                tags[name] = replace(tag, unit=units[name]) if not tag.unit and name in units else tag
            tags |= {each.valve: valve_tag(each, tags) for each in section.loops}
        # Only now does the guard know every address that is read.
        writes = self._each(
            sections,
            lambda name, section: builder.writes(section, keys.sections[name] or {}, document.data.get("write")),
        )
        sections = {
            name: each.with_writes(writes[name]) if each.trouble else replace(each, write=writes[name])
            for name, each in sections.items()
            if name in writes
        }
        levels: dict[str, Any] = {}
        for key, level in (("metrics", MetricsKeys), ("history", HistoryKeys), ("server", ServerKeys)):
            with self._noting():
                given = key != "server" or key in keys.model_fields_set
                levels[key] = document.validate(level, getattr(keys, key), (key,)) if given else None
        with self._noting():
            state_dir = path_of(document, keys.state_dir, ("state_dir",))
        notify = self._each(keys.notify, self._destination)
        self.refuse(*(each.trouble.message for each in sections.values() if each.trouble))
        return Config(
            *(document.path, levels["metrics"].listen, state_dir, self.endpoints, tags, _with_shared_writes(sections)),
            *(levels["server"], self._addresses.guard(), levels["history"].budget, notify),
            public_url=levels["metrics"].public_url or "",
            page=levels["metrics"],
            includes=tuple(each.path for each in document.sources[1:]),
        )

    @contextlib.contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except ConfigError as error:
            self._problems.append(error)

    def _each(self, entries: Mapping[str, Any], make: Callable[[str, Any], T]) -> dict[str, T]:
        made = {}
        for name, data in entries.items():
            try:
                made[name] = make(name, data)
            except ConfigError as error:
                self._problems.append(error)
        return made

    def _top(self, data: Any) -> ConfigKeys:
        """The keys that are sound, if some are not."""
        try:
            return self.document.validate(ConfigKeys, data, ())
        except ConfigError as error:
            self._problems.append(error)
            refused = {keys.partition(".")[0] for _, keys, _ in error.problems}
        if (
            not isinstance(data, dict)
            or refused & {"tags", "endpoints"}
            or not refused <= {*data, "version", "sections"}
        ):
            self.refuse()
        return ConfigKeys.model_validate(
            {"version": "1", "sections": {}} | {key: each for key, each in data.items() if key not in refused}
        )

    def _destination(self, name: str, data: Any) -> DestinationKeys:
        keys = self.document.validate(DestinationKeys, data, ("notify", name))
        for section in keys.sections:
            if section not in self._keys.sections:
                problem = f"no section is called {section!r}. {suggest(section, self._keys.sections)}"
                raise self.document.error(("notify", name, "sections"), problem)
        return keys

    def _tag(self, name: str, data: Any, formulas: Mapping[str, str]) -> Tag:
        document, location, own = self.document, ("tags", name), tuple(TagKeys.model_fields)
        address, point = addresses.mapping(document, data, location), None
        given = {key: address.pop(key) for key in own if key in address}
        with self._noting():
            point = self._addresses.read(address, location, f"the tag {name}", own) if address else None
        keys = document.validate(TagKeys, given, location)
        tag = Tag(
            name,
            point,
            keys.unit,
            keys.range,
            None,
            keys.description,
            keys.asset,
            keys.priority,
            kind=keys.kind,
            updates_s=keys.updates or None,
        )
        if keys.tolerance:
            amount, of = keys.tolerance
            span = (keys.range[1] - keys.range[0]) / 100 if keys.range and of == "span" else 1
            tag = replace(tag, share=amount / 100) if of == "reading" else replace(tag, tolerance=amount * span)
        if keys.formula is None:
            return tag
        try:
            if point:
                raise ValueError("a formula has no address. Remove one or the other")
            return replace(tag, formula=plans.formula_of(name, formulas, self._keys.tags))
        except ValueError as error:
            raise document.error((*location, "formula"), str(error)) from error


def _with_shared_writes(sections: dict[str, Section]) -> dict[str, Section]:
    """A section that has no address for a tag's flag, health or size writes to the one that another has."""
    first: dict[str, dict[str, Point]] = {key: {} for key in SHARED_WRITES}
    for section in reversed(sections.values()):
        for key, points in first.items():
            points.update(each for each in getattr(section.write, key).items() if each[0] in section.model.roles.tags)
    for name, section in sections.items():
        for key, points in first.items():
            own = getattr(section.write, key)
            if more := {tag: points[tag] for tag in section.model.roles.tags if tag in points and tag not in own}:
                sections[name] = section = replace(section, write=replace(section.write, **{key: own | more}))
    return sections
