"""From a YAML file to a `Config`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from agent.config.document import Document, Location, read_document
from agent.config.keys import (
    CommandKeys,
    ConditionKeys,
    ConfigKeys,
    HistoryKeys,
    MetricsKeys,
    SectionKeys,
    TagKeys,
    WriteKeys,
)
from agent.config.model_file import load_model
from agent.config.notify_keys import DestinationKeys
from agent.config.schema import (
    DEFAULT_OFF_DELAY,
    DEFAULT_ON_DELAY,
    DEFAULT_SHELVE_S,
    INSTRUMENT_WRITES,
    Condition,
    Config,
    Section,
    Tag,
    Writes,
)
from agent.config.server_keys import ServerKeys
from agent.config.wiring import Endpoint, Point
from agent.config.write_guard import Claim, Overlaps, WriteGuard, devices_of
from agent.diagnosis.model import SectionModel
from agent.durations import format_duration
from agent.errors import InputError, suggest
from agent.methods.table import METHODS
from drivers.protocols import PROTOCOLS, protocol_for

MAX_DELAY_SAMPLES = 1_000_000
SHELVE_LIMITS_S = (60, 7 * 86_400)


def load_config(path: Path) -> Config:
    """Reads the config and its model files. Opens no connection."""
    return _Loader(read_document(Path(path))).config()


def load_endpoints(path: Path) -> Mapping[str, Endpoint]:
    """Reads only `endpoints`, so the rest of the config may be unfinished."""
    return _partial_loader(read_document(Path(path))).endpoints


def load_wiring(path: Path) -> tuple[Mapping[str, Endpoint], list[Tag]]:
    """Reads only `endpoints`, and the `tags` that have an address, so no model need exist."""
    document = read_document(Path(path))
    loader = _partial_loader(document)
    tags = [tag for tag in loader.tags().values() if tag.point]
    if not tags:
        raise document.error(("tags",), "add at least one tag with an address. `plantwatch browse` lists them")
    return loader.endpoints, tags


def _partial_loader(document: Document) -> "_Loader":
    entries = document.data.get("endpoints") if isinstance(document.data, dict) else None
    if not entries:
        raise document.error(("endpoints",), "add at least one endpoint, with its `url`")
    document.data.setdefault("version", "1")
    document.data.setdefault("sections", {})
    return _Loader(document)


def require_live(config: Config) -> None:
    """Refuses a config that has no address for some tag that a section reads."""
    for section in config.sections.values():
        if missing := [name for name in section.columns if config.tags[name].point is None]:
            raise InputError(
                f"{config.path}: section '{section.name}' has no address for {', '.join(missing)}. "
                "Give each an endpoint and an address under `tags`."
            )


class _Loader:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._folder = document.path.parent
        self._models: dict[Path, SectionModel] = {}
        if isinstance(document.data, dict) and document.data.get("version", "1") != "1":
            raise document.error(("version",), "this plantwatch reads only `version: 1`")
        self._keys = document.validate(ConfigKeys, document.data, ())
        self.endpoints = {name: self._endpoint(name, data) for name, data in self._keys.endpoints.items()}
        self._overlaps = Overlaps(devices_of(self.endpoints))
        self._read: list[Claim] = []
        self._written: list[Claim] = []

    def tags(self) -> dict[str, Tag]:
        return {name: self._tag(name, data) for name, data in self._keys.tags.items()}

    def config(self) -> Config:
        keys = self._keys
        metrics = self._document.validate(MetricsKeys, keys.metrics, ("metrics",))
        tags = self.tags()
        if not keys.sections:
            raise self._document.error(("sections",), "add at least one section, with its `model`")
        sections = {name: self._section(name, data) for name, data in keys.sections.items()}
        for name, section in sections.items():  # only now does the guard know every address that is read
            sections[name] = replace(section, write=self._writes(keys.sections[name].get("write"), section))
        for model in self._models.values():
            for name in model.roles.tags:
                tag = tags.get(name, Tag(name))
                tags[name] = replace(tag, unit=tag.unit or model.units.get(name, ""))
        for section in sections.values():
            for condition in section.suspend_when:
                tags.setdefault(condition.tag, Tag(condition.tag))
        state_dir = self._path(keys.state_dir, ("state_dir",))
        served = "server" in keys.model_fields_set
        server = self._document.validate(ServerKeys, keys.server, ("server",)) if served else None
        budget = self._document.validate(HistoryKeys, keys.history, ("history",)).budget
        guard = WriteGuard(self.endpoints, self._read, self._written)
        notify = {name: self._destination(name, data) for name, data in keys.notify.items()}
        return Config(
            *(self._document.path, metrics.listen, state_dir, self.endpoints, tags, sections, server, guard, budget),
            notify=notify,
            public_url=metrics.public_url or "",
        )

    def _destination(self, name: str, data: Any) -> DestinationKeys:
        keys = self._document.validate(DestinationKeys, data, ("notify", name))
        for section in keys.sections:
            if section not in self._keys.sections:
                problem = f"no section is called {section!r}. {suggest(section, self._keys.sections)}"
                raise self._document.error(("notify", name, "sections"), problem)
        return keys

    def _path(self, text: str, location: Location) -> Path:
        if not text or not text.isprintable():
            raise self._document.error(location, "expected a path. Write it with forward slashes")
        return self._folder / text

    def _mapping(self, data: Any, location: Location) -> dict[str, Any]:
        if data is not None and not isinstance(data, dict):
            raise self._document.error(location, "expected keys and values")
        return dict(data or {})

    def _refuse_unknown(self, data: Mapping[str, Any], known: set[str], location: Location) -> None:
        for key in data:
            if key not in known:
                raise self._document.error((*location, key), f"unknown key. {suggest(key, sorted(known))}")

    def _endpoint(self, name: str, data: Any) -> Endpoint:
        location = ("endpoints", name)
        keys = self._mapping(data, location)
        if not isinstance(keys.get("url"), str):
            known = {key for protocol in PROTOCOLS.values() for key in protocol.settings.model_fields}
            self._refuse_unknown(keys, known, location)
            raise self._document.error((*location, "url"), 'this is required, such as "opc.tcp://plc1:4840"')
        try:
            protocol = protocol_for(keys["url"])
        except ValueError as error:
            raise self._document.error((*location, "url"), str(error)) from error
        return Endpoint(name, protocol, self._document.validate(protocol.settings, keys, location))

    def _point(self, data: Any, location: Location, also: tuple[str, ...] = ()) -> Point:
        keys = self._mapping(data, location)
        name = keys.pop("endpoint", None)
        if not isinstance(name, str):
            known = {key for protocol in PROTOCOLS.values() for key in protocol.address.model_fields}
            self._refuse_unknown(keys, {"endpoint", *known, *also}, location)
            raise self._document.error((*location, "endpoint"), "an address needs the name of one of the `endpoints`")
        if name not in self.endpoints:
            problem = f"no endpoint is called {name!r}. {suggest(name, self.endpoints)}"
            raise self._document.error((*location, "endpoint"), problem)
        address = self.endpoints[name].protocol.address
        return Point(name, self._document.validate(address, keys, location, ("endpoint", *also)))

    def _tag(self, name: str, data: Any) -> Tag:
        location = ("tags", name)
        address = self._mapping(data, location)
        own = tuple(TagKeys.model_fields)
        keys = self._document.validate(TagKeys, {key: address.pop(key) for key in own if key in address}, location)
        point = self._point(address, location, own) if address else None
        if point:
            self._claim_read(point, f"the tag {name}", location)
        return Tag(name, point, keys.unit, keys.range, keys.tolerance, keys.description, keys.asset, keys.priority)

    def _section(self, name: str, data: Any) -> Section:
        location = ("sections", name)
        keys = self._document.validate(SectionKeys, data, location)
        if keys.method not in METHODS:
            raise self._document.error((*location, "method"), f"unknown method. {suggest(keys.method, METHODS)}")
        path = self._path(keys.model, (*location, "model"))
        model = self._model(path, (*location, "model"))
        if keys.period is not None and not math.isclose(keys.period, model.period_s):
            period = format_duration(model.period_s)
            problem = f"{keys.model} was made for a period of {period}. Write `period: {period}`, or fit again"
            raise self._document.error((*location, "period"), problem)
        if keys.resume_delay and not keys.suspend_when:
            raise self._document.error((*location, "resume_delay"), "this needs `suspend_when`. Add it, or remove this")
        if keys.shelve_for is not None and not SHELVE_LIMITS_S[0] <= keys.shelve_for <= SHELVE_LIMITS_S[1]:
            raise self._document.error((*location, "shelve_for"), "give a time from 1m to 7d")
        return Section(
            name,
            model.period_s,
            keys.method,
            path,
            model,
            self._samples(keys.on_delay, model.period_s, DEFAULT_ON_DELAY, (*location, "on_delay")),
            self._samples(keys.off_delay, model.period_s, DEFAULT_OFF_DELAY, (*location, "off_delay")),
            suspend_when=tuple(
                self._condition(each, (*location, "suspend_when", i)) for i, each in enumerate(keys.suspend_when)
            ),
            resume_delay=self._samples(keys.resume_delay, model.period_s, 0, (*location, "resume_delay")),
            commands=self._commands(keys.commands, (*location, "commands")),
            shelve_s=keys.shelve_for or DEFAULT_SHELVE_S,
            learning=keys.learning,
            alarm_on=keys.alarm_on or model.alarm_on,
        )

    def _condition(self, data: Any, location: Location) -> Condition:
        keys = self._document.validate(ConditionKeys, data, location)
        return Condition(keys.tag, keys.below, keys.above, keys.equals)

    def _model(self, path: Path, location: Location) -> SectionModel:
        try:
            file = path.resolve()
            if file not in self._models:
                self._models[file] = load_model(path)
        except (InputError, OSError, RuntimeError) as error:  # RuntimeError: a loop of symbolic links
            raise self._document.error(location, str(error)) from error
        return self._models[file]

    def _samples(self, delay_s: float | None, period_s: float, default: int, location: Location) -> int:
        samples = default if delay_s is None else math.ceil(round(delay_s / period_s, 6))
        if samples > MAX_DELAY_SAMPLES:
            raise self._document.error(location, f"longer than the limit of {MAX_DELAY_SAMPLES:,} periods")
        return samples

    def _writes(self, data: Any, section: Section) -> Writes:
        location = ("sections", section.name, "write")
        keys = self._document.validate(WriteKeys, data or {}, location)
        points: dict[str, Any] = {}
        for key, entry in (data or {}).items():
            if key not in INSTRUMENT_WRITES:
                points[key] = self._claim_write(entry, (*location, key), text=key == "message")
                continue
            points[key] = {}
            names = section.subjects_of(key)
            for tag, address in getattr(keys, key).items():
                if tag not in names:
                    lacks = "can name no such fault, and has" if key in ("flags", "sizes") else "has"
                    problem = f"this section {lacks} no such tag. {suggest(tag, names)}"
                    if not names:
                        problem = "only `method: finite-memory` gives estimates"
                    raise self._document.error((*location, key, tag), problem)
                points[key][tag] = self._claim_write(address, (*location, key, tag))
        return Writes(**points)

    def _commands(self, data: Any, location: Location) -> dict[str, Point]:
        self._document.validate(CommandKeys, data, location)
        points = {key: self._point(address, (*location, key)) for key, address in data.items()}
        for key, point in points.items():
            self._claim_read(point, f"the command {'.'.join(map(str, (*location, key)))}", (*location, key))
        return points

    def _claim_read(self, point: Point, owner: str, location: Location) -> None:
        if point.address.holds_text():
            raise self._document.error(location, "only numbers can be read. Give a numeric `type`")
        self._read.append(Claim(point, f"{owner}, which the agent only reads"))
        self._overlaps.add(self._read[-1])
        self.endpoints[point.endpoint].settings.protect([point.address])

    def _claim_write(self, data: Any, location: Location, *, text: bool = False) -> Point:
        point = self._point(data, location)
        if point.address.holds_text() not in (None, text):
            cure = "is text: give `type: string` and a `length`" if text else "is a number: give a numeric `type`"
            raise self._document.error(location, f"this {cure}")
        reason = point.address.why_not_writable()
        if not reason and (other := self._overlaps.find(point)):
            reason = f"it overlaps {other.owner}. Give this write an address of its own"
        if reason:
            raise self._document.error(location, f"cannot write to {point.address}: {reason}")
        self._written.append(Claim(point, f"the write {'.'.join(map(str, location))}"))
        self._overlaps.add(self._written[-1])
        return point
