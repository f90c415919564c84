"""From a section's keys to a `Section`. A model that cannot be used puts it out, and is no error of the config."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from agent.config import plans
from agent.config.addresses import Addresses
from agent.config.codec import Seen
from agent.config.document import ConfigError, Document, Location
from agent.config.expansion import EACH_SECTION, EACH_TAG, filled
from agent.config.keys import CommandKeys, ConditionKeys, SectionKeys, WriteKeys
from agent.config.loops import loops_in, with_loops, with_valves
from agent.config.model_file import load_model
from agent.config.schema import (
    DEFAULT_OFF_DELAY,
    DEFAULT_ON_DELAY,
    DEFAULT_SHELVE_S,
    INSTRUMENT_WRITES,
    SHARED_WRITES,
    Condition,
    Plan,
    Section,
    Tag,
    Trouble,
    Writes,
)
from agent.config.wiring import Point
from agent.diagnosis.interface import Roles
from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.known.knowledge import Relation, tags_in
from agent.diagnosis.model import SectionModel
from agent.durations import format_duration, parse_duration
from agent.errors import InputError, suggest
from agent.methods.table import METHODS
from agent.states import state_code
from plants.control import Loop

MAX_DELAY_SAMPLES = 1_000_000
SHELVE_LIMITS_S = (60, 7 * 86_400)
_PERIOD_WHILE_OUT_S = 10.0  # where neither the config nor a model gives one
_FIT = "Run `plantwatch fit RECORD --config CONFIG`"


def model_name(section: str) -> str:
    """The name of a section's model file. It holds nothing that a file system would refuse."""
    return re.sub(r'[\\/:*?"<>|%]', lambda letter: f"%{ord(letter[0]):02X}", section) + ".model.json"


def path_of(document: Document, text: str, location: Location) -> Path:
    if not text or not text.isprintable():
        raise document.error(location, "expected a path. Write it with forward slashes")
    return document.path.parent / text


def parse_shelf(text: str) -> float:
    """How long an alarm is to be shelved. Raises ValueError."""
    if not SHELVE_LIMITS_S[0] <= (seconds := parse_duration(text)) <= SHELVE_LIMITS_S[1]:
        raise ValueError("give a time from 1m to 7d")
    return seconds


class Sections:
    def __init__(
        self, document: Document, tags: Mapping[str, Tag], loops: Mapping[str, Loop], addresses: Addresses
    ) -> None:
        self._document, self._tags, self._loops, self._addresses = document, tags, loops, addresses
        self._formulas = {name: tag.formula for name, tag in tags.items() if tag.formula}
        self._models: dict[Path, SectionModel | str] = {}
        self._seen = Seen()

    def section(self, name: str, data: Any) -> Section:
        """Without its writes."""
        document, location = self._document, ("sections", name)
        keys = document.validate(SectionKeys, data, location)
        if keys.method not in METHODS:
            raise document.error((*location, "method"), f"unknown method. {suggest(keys.method, METHODS)}")
        if keys.resume_delay and not keys.suspend_when:
            raise document.error((*location, "resume_delay"), "this needs `suspend_when`. Add it, or remove this")
        if keys.shelve_for is not None and not SHELVE_LIMITS_S[0] <= keys.shelve_for <= SHELVE_LIMITS_S[1]:
            raise document.error((*location, "shelve_for"), "give a time from 1m to 7d")
        section = self._with_model(name, keys)
        period_s = section.period_s
        return replace(
            section,
            on_delay=self._samples(keys.on_delay, period_s, DEFAULT_ON_DELAY, (*location, "on_delay")),
            off_delay=self._samples(keys.off_delay, period_s, DEFAULT_OFF_DELAY, (*location, "off_delay")),
            suspend_when=tuple(
                self._condition(each, (*location, "suspend_when", i)) for i, each in enumerate(keys.suspend_when)
            ),
            resume_delay=self._samples(keys.resume_delay, period_s, 0, (*location, "resume_delay")),
            commands=self._commands(keys.commands, (*location, "commands")),
            shelve_s=keys.shelve_for or DEFAULT_SHELVE_S,
            learning=keys.learning,
            alarm_on=keys.alarm_on or section.model.alarm_on,
        )

    def writes(self, section: Section, own: Mapping[str, Any], usual: Any) -> Writes:
        """From its `own` keys, or else the `usual` ones of the site. With no model, the names cannot be checked."""
        location: Location = ("sections", section.name, "write") if "write" in own else ("write",)
        data = own.get("write", usual)
        data, errors = filled(data, lambda text, _: text.replace(EACH_SECTION, section.name), 0), []
        self._document.validate(WriteKeys, data, location)
        points: dict[str, Any] = {key: {} for key in INSTRUMENT_WRITES}
        named = section.for_calibration() if section.fitted else section
        for key, entry in (data or {}).items():
            for tag, address in self._by_tag(key, entry, section).items():
                try:
                    if key not in INSTRUMENT_WRITES:
                        points[key] = self._addresses.write(address, (*location, key), text=key == "message")
                        continue
                    where = *location, key, tag if tag in entry else EACH_TAG
                    if tag not in (names := named.subjects_of(key)) and not named.trouble:
                        lacks = "can name no such fault, and has" if key in ("flags", "sizes") else "has"
                        problem = f"this section {lacks} no such tag. {suggest(tag, names)}"
                        raise self._document.error(
                            where, problem if names else "only `method: finite-memory` gives estimates"
                        )
                    shared = key in SHARED_WRITES and tag in self._tags
                    points[key][tag] = self._addresses.write(address, where, shared_as=shared and (key, tag))
                except ConfigError as error:
                    errors.append(error)
        if errors:
            raise ConfigError(problem for each in errors for problem in each.problems)
        return Writes(**points)

    def _by_tag(self, key: str, entry: Any, section: Section) -> Mapping[str, Any]:
        if key not in INSTRUMENT_WRITES:
            return {"": entry}
        given = dict(entry or {})
        if (pattern := given.pop(EACH_TAG, None)) is None:
            return given

        def address_of(name: str) -> Any:
            return filled(pattern, lambda text, _: text.replace(EACH_TAG, name), 0)

        return {name: address_of(name) for name in section.subjects_of(key)} | given

    def _with_model(self, name: str, keys: SectionKeys) -> Section:
        document, location = self._document, ("sections", name)
        roles = plans.stated_roles(document, keys, location)
        relations = plans.relations_of(document, keys, self._tags, self._formulas, location)
        path = path_of(document, model_name(name) if keys.model is None else keys.model, (*location, "model"))
        learns = bool(roles or keys.model or not (relations or keys.loops))
        if not (learns or keys.period):
            raise document.error(
                (*location, "period"), "this is required, since no model gives it. Write one such as 10s"
            )
        found = self._model(path) if learns else ""
        if isinstance(found, str) and not (roles or keys.model or relations or keys.loops or path.exists()):
            raise document.error(location, "say what it is made of, with `outputs`, `relations`, `loops` or a `model`")
        model = None if isinstance(found, str) else found
        learned = roles or (model.planned if model else None)
        loops = self._loops_of(keys, learned, relations, location)
        if learned and loops and (roles or not (model and (model.plant or model.equations))):
            amended = with_loops(learned, loops)
            roles, learned = amended if roles or amended != learned else None, amended
        elif learned and (commands := [tag for each in loops for tag in (each.op, each.sp) if tag in learned.tags]):
            problem = f"your own model reads {commands[0]}, so its loop cannot be declared. Remove it from `loops`"
            raise document.error((*location, "model"), problem)
        knowledge = plans.knowledge_of(learned.tags if learned else (), relations, loops, self._tags)
        template = document.place_of((*location, "outputs")) if name in document.from_templates else ""
        plan = Plan(roles, keys.period, knowledge, tuple(keys.train), tuple(keys.exclude), template)
        period_s = keys.period or (model.period_s if model else _PERIOD_WHILE_OUT_S)
        if model and not roles and not math.isclose(period_s, model.period_s):
            period = format_duration(model.period_s)
            problem = f"{path.name} was made for a period of {period}. Write `period: {period}`, or fit again"
            raise document.error((*location, "period"), problem)
        why = found if isinstance(found, str) else _mismatch(found, path, plan, period_s)
        if model and not why:
            section = Section(name, period_s, keys.method, path, model, plan=plan)
            if not (why := _uncalibrated(section)):
                return section.with_model(model) if plan.knowledge or model.is_part else section
        else:
            model = None
        written = (tag for key in INSTRUMENT_WRITES if isinstance(own := keys.write.get(key), dict) for tag in own)
        learned = learned or Roles(tuple(dict.fromkeys(tag for tag in written if tag in self._tags and why)))
        whole = KnownDesign(learned, period_s, plan.knowledge, model).as_model(keys.method)
        trouble = Trouble("model", str(document.error((*location, "model"), why))) if why else None
        return Section(name, period_s, keys.method, path, whole, plan=plan, trouble=trouble)

    def _loops_of(
        self, keys: SectionKeys, learned: Roles | None, relations: Sequence[Relation], location: Location
    ) -> list[Loop]:
        related = {tag for each in relations for tag in tags_in(each.residual)}
        loops = loops_in(self._document, keys.loops, learned.tags if learned else (), self._loops, location)
        for loop in loops:
            if commands := [tag for tag in (loop.op, loop.mode, loop.valve) if tag in related]:
                raise self._document.error((*location, "relations"), f"{commands[0]} is no measurement. Remove it")
        return loops if learned or keys.model else with_valves(loops)

    def _model(self, path: Path) -> SectionModel | str:
        """Or why there is none."""
        try:
            file = path.resolve()
            if file not in self._models:
                self._models[file] = load_model(path, self._seen)
            return self._models[file]
        except (InputError, OSError, RuntimeError) as error:  # RuntimeError: a loop of symbolic links
            return str(error) if os.path.lexists(path) else f"{path}: no such file. {_FIT}"

    def _condition(self, data: Any, location: Location) -> Condition:
        keys = self._document.validate(ConditionKeys, data, location)
        if keys.tag in self._formulas:
            raise self._document.error((*location, "tag"), "a condition needs a tag that is read, and not a formula")
        if valves := [each for each in self._loops.values() if each.valve == keys.tag]:
            raise self._document.error((*location, "tag"), f"a valve is not read. Give its output, {valves[0].op}")
        return Condition(keys.tag, keys.below, keys.above, None if keys.equals is None else state_code(keys.equals))

    def _samples(self, delay_s: float | None, period_s: float, default: int, location: Location) -> int:
        samples = default if delay_s is None else math.ceil(round(delay_s / period_s, 6))
        if samples > MAX_DELAY_SAMPLES:
            raise self._document.error(location, f"longer than the limit of {MAX_DELAY_SAMPLES:,} periods")
        return samples

    def _commands(self, data: Any, location: Location) -> dict[str, Point]:
        self._document.validate(CommandKeys, data, location)
        owner = f"the command {'.'.join(map(str, location))}"
        return {key: self._addresses.read(address, (*location, key), f"{owner}.{key}") for key, address in data.items()}


def _mismatch(model: SectionModel, path: Path, plan: Plan, period_s: float) -> str:
    """Why the model is not the one that the plan asks for, if it is not."""
    asked, made = plan.roles or model.planned, model.planned
    meanings = plan.knowledge.meanings(asked.tags)
    changed = [tag for tag in sorted({*meanings, *model.meanings}) if meanings.get(tag) != model.meanings.get(tag)]
    changed += [tag for tag in model.roles.outputs if tag in plan.knowledge.updates_s and tag not in model.sampled]
    if any(set(one) != set(other) for one, other in zip(vars(asked).values(), vars(made).values(), strict=True)):
        return f"{path.name} was fitted for other roles. {_FIT}"
    if not math.isclose(period_s, model.period_s):
        return f"{path.name} was made for a period of {format_duration(model.period_s)}. {_FIT}"
    return f"{path.name} was fitted with {changed[0]} as another kind of tag. {_FIT}" if changed else ""


def _uncalibrated(section: Section) -> str:
    try:
        _ = section.model.sampled.keys() >= set(section.model.roles.outputs) or section.design
    except InputError as error:
        return str(error)
    return ""
