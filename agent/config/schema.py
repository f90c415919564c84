"""A validated config, with every reference resolved."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

from agent.config.edits import edited_keys
from agent.config.notify_keys import DestinationKeys
from agent.config.page_keys import MetricsKeys
from agent.config.priority import Priority
from agent.config.server_keys import ServerKeys
from agent.config.stretches import Stretch
from agent.config.wiring import Endpoint, Point
from agent.config.write_guard import WriteGuard
from agent.diagnosis.interface import Design, Roles
from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.known.knowledge import LEAST_READING, Knowledge
from agent.diagnosis.model import AlarmOn, SectionModel
from agent.errors import InputError
from agent.methods.table import METHODS
from plants.control import Loop
from plants.equations.expressions import Expression

DEFAULT_ON_DELAY = 2  # samples
DEFAULT_OFF_DELAY = 5
DEFAULT_SHELVE_S = 8 * 3600.0  # one shift
_LISTED = 5
SECTION_WRITES = ("fault", "state", "suspect", "size", "message", "alarm_word", "heartbeat")
INSTRUMENT_WRITES = ("flags", "health", "sizes", "corrected", "estimates")
SHARED_WRITES = ("flags", "health", "sizes")  # sections that share a tag may share these


@dataclass(frozen=True, slots=True)
class Tag:
    """A measurement. Without a `point` it can only be replayed."""

    name: str
    point: Point | None = None
    unit: str = ""
    range: tuple[float, float] | None = None
    tolerance: float | None = None  # the largest error that the site accepts, in the tag's unit
    description: str = ""
    asset: str = ""
    priority: Priority = Priority.MEDIUM
    share: float = 0.0  # of the reading, in place of `tolerance`
    kind: str | None = None
    formula: Expression = ()  # of instruments alone
    updates_s: float | None = None
    has_states: bool = False  # it may read as a word

    @property
    def least_tolerance(self) -> float:
        """At any reading; 0 if it has none, or nothing says how low a share may go."""
        largest = max(map(abs, self.range)) if self.range and self.kind != "counter" else 0
        return self.tolerance or self.share * LEAST_READING * largest

    @property
    def label(self) -> str:
        return f"{self.name} ({self.description})" if self.description else self.name

    def tolerance_at(self, reading: float) -> float | None:
        """The reading may be NaN."""
        return max(self.least_tolerance, self.share * abs(reading) if math.isfinite(reading) else 0) or None


@dataclass(frozen=True)
class Writes:
    """The only addresses that the agent writes for one section."""

    fault: Point | None = None
    state: Point | None = None
    suspect: Point | None = None
    size: Point | None = None
    heartbeat: Point | None = None
    flags: Mapping[str, Point] = field(default_factory=dict)
    message: Point | None = None
    alarm_word: Point | None = None
    health: Mapping[str, Point] = field(default_factory=dict)
    sizes: Mapping[str, Point] = field(default_factory=dict)
    corrected: Mapping[str, Point] = field(default_factory=dict)
    estimates: Mapping[str, Point] = field(default_factory=dict)

    def points(self) -> dict[str, Point]:
        """By their keys under `write`."""
        keyed = {f"{key}.{tag}": point for key in INSTRUMENT_WRITES for tag, point in getattr(self, key).items()}
        keyed |= {key: getattr(self, key) for key in SECTION_WRITES}
        return {key: point for key, point in keyed.items() if point}


@dataclass(frozen=True)
class Condition:
    """Holds while the tag is below, above or equal to the one limit that is given."""

    tag: str
    below: float | None = None
    above: float | None = None
    equals: float | None = None


@dataclass(frozen=True)
class Plan:
    """What the config asks of a section's model."""

    roles: Roles | None = None
    period_s: float | None = None
    knowledge: Knowledge = field(default_factory=Knowledge)
    train: tuple[Stretch, ...] = ()
    exclude: tuple[Stretch, ...] = ()
    template: str = field(default="", compare=False)  # where its outputs are written, which copies have in common


class Trouble(NamedTuple):
    """Why a section is out, or runs on its relations and loops alone."""

    kind: Literal["model", "address", "column"]
    message: str


@dataclass(frozen=True)
class Section:
    """A group of tags that one model watches, with its alarm delays and its writes."""

    name: str
    period_s: float
    method: str
    model_path: Path
    model: SectionModel
    on_delay: int = DEFAULT_ON_DELAY  # further samples that a fault must last before it shows
    off_delay: int = DEFAULT_OFF_DELAY  # further samples that it must be gone before it clears
    write: Writes = field(default_factory=Writes)
    suspend_when: tuple[Condition, ...] = ()
    resume_delay: int = 0  # samples that a section stays suspended after its conditions end
    commands: Mapping[str, Point] = field(default_factory=dict)  # HMI tags, by what they ask for
    shelve_s: float = DEFAULT_SHELVE_S
    learning: bool = True  # the method may learn on from sound running
    alarm_on: AlarmOn = "tolerance"
    plan: Plan = field(default_factory=Plan)
    trouble: Trouble | None = None

    @property
    def known(self) -> KnownDesign | None:
        """For a section that is more than its model file, or less. `model` then has the tags of the whole."""
        design = self.model.designs.get(self.method)
        return design if isinstance(design, KnownDesign) else None

    @property
    def fitted(self) -> SectionModel | None:
        """What its model file holds."""
        return self.known.model if self.known else self.model

    @property
    def is_out(self) -> bool:
        return bool(self.trouble and not (self.known and (self.known.knowledge.relations or self.loops)))

    @property
    def ignored_edits(self) -> str:
        """A warning, or nothing."""
        keys = " and ".join(f"`{key}`" for key in edited_keys(self.fitted, self.method)) if self.fitted else ""
        cure = "Run `plantwatch calibrate CONFIG RECORD`."
        return keys and f"{self.model_path}: the edit of {keys} since it was calibrated is not in force. {cure}"

    def with_model(self, model: SectionModel) -> "Section":
        """From a model file for the same tags."""
        knowledge = self.plan.knowledge
        if knowledge or model.is_part:
            design = KnownDesign(model.planned, model.period_s, knowledge, model, model.designs.get(self.method))
            model = design.as_model(self.method)
        return replace(self, model=model, period_s=model.period_s, trouble=None)

    def for_calibration(self) -> "Section":
        """With its model file in force, though that may have no design for its method yet."""
        if self.fitted is None:
            alone = f"Section '{self.name}' has only relations or loops, and no model to calibrate or compare."
            raise InputError(self.trouble.message if self.trouble else alone)
        return self.with_model(self.fitted)

    def put_out(self, trouble: Trouble, readable: Callable[[str], bool]) -> "Section":
        """It checks nothing, but keeps its alarms and says so. It still reads the tags that it can."""
        roles = Roles(
            tuple(tag for tag in self.model.roles.tags if tag not in self.model.roles.valves and readable(tag))
        )
        out = replace(self, model=KnownDesign(roles, self.period_s, Knowledge()).as_model(self.method), suspend_when=())
        return replace(out, trouble=trouble).with_writes(self.write)

    def with_writes(self, write: Writes) -> "Section":
        """Those of them that it has values for."""
        kept = {
            key: {name: each for name, each in getattr(write, key).items() if name in self.subjects_of(key)}
            for key in INSTRUMENT_WRITES
            if getattr(write, key)
        }
        return replace(self, write=replace(write, **kept))  # type: ignore[arg-type]

    @property
    def loops(self) -> tuple[Loop, ...]:
        """Those that move a valve."""
        return self.known.knowledge.loops if self.known else ()

    @property
    def signals(self) -> tuple[str, ...]:
        """The set points and modes that its loops read."""
        return self.known.signals if self.known else ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The tags that it reads, in order: the model's, its `signals`, then those that only its conditions use.

        In a valve's place stands its controller's output.
        """
        outputs = {each.valve: each.op for each in self.loops}
        own = (*(outputs.get(tag, tag) for tag in self.model.roles.tags), *self.signals)
        return (*own, *dict.fromkeys(each.tag for each in self.suspend_when if each.tag not in own))

    @property
    def states(self) -> tuple[str, ...]:
        """The columns that may hold words."""
        named = (each.tag for each in self.suspend_when if each.equals is not None)
        loops = self.known.knowledge.every_loop if self.known else ()
        return tuple(dict.fromkeys((*(each.mode for each in loops if each.mode), *named)))

    @property
    def suspects(self) -> tuple[str, ...]:
        """The names that the section's method can blame, once it is calibrated."""
        return self.known.suspects if self.known else METHODS[self.method].suspects(self.model)

    def subjects_of(self, key: str) -> tuple[str, ...]:
        """The names that one of INSTRUMENT_WRITES takes. A declared fault has no health, and no reading to correct."""
        if key == "estimates":
            return () if self.known else METHODS[self.method].estimates(self.model)
        roles = self.model.roles
        if key == "corrected":
            return tuple(tag for tag in roles.tags if tag not in roles.valves)
        return self.suspects if key in ("flags", "sizes") else roles.tags

    def unit(self, suspect: str, tags: Mapping[str, Tag]) -> str:
        """The unit of a tag, a declared fault or a fault parameter."""
        model = self.fitted or self.model
        declared = {fault.name: fault.unit for fault in model.faults}
        if model.equations:
            declared |= {name: fault.unit for name, fault in model.equations.faults.items()}
        tag = tags.get(suspect)
        return declared.get(suspect, f"{tag.unit}{'/h' * (tag.kind == 'counter')}" if tag else "")

    @cached_property
    def design(self) -> Design:
        if self.method not in self.model.designs:
            raise InputError(
                f"{self.model_path}: section '{self.name}' has no thresholds for the method '{self.method}'. "
                "Run `plantwatch calibrate CONFIG RECORD` with a record of normal running."
            )
        design = self.model.designs[self.method]
        if design.suspects != self.suspects:
            raise InputError(
                f"{self.model_path}: `faults` has changed since section '{self.name}' was calibrated. "
                "Run `plantwatch calibrate CONFIG RECORD` with a record of normal running."
            )
        return design


@dataclass(frozen=True)
class Config:
    """A whole config file, with its models loaded."""

    path: Path
    metrics_listen: tuple[str, int] | None
    state_dir: Path
    endpoints: Mapping[str, Endpoint]
    tags: Mapping[str, Tag]  # holds every tag that a section reads, listed in the file or not
    sections: Mapping[str, Section]
    server: ServerKeys | None = None
    guard: WriteGuard | None = None
    history_budget: int = 0  # bytes
    notify: Mapping[str, DestinationKeys] = field(default_factory=dict)
    public_url: str = ""  # of the status page
    page: MetricsKeys = field(default_factory=MetricsKeys)  # as written, with no option or shard applied
    includes: tuple[Path, ...] = ()
    site_dir: Path | None = None  # `state_dir` as the file has it, where an option overrides that

    def in_folder(self, state_dir: Path | None) -> "Config":
        """With `state_dir` overridden, if one is given."""
        return replace(self, state_dir=state_dir, site_dir=self.site_dir or self.state_dir) if state_dir else self

    @property
    def finding_folders(self) -> list[Path]:
        """The file's own `state_dir` is the one folder that every shard, and every command, can find."""
        return list(dict.fromkeys(filter(None, (self.state_dir, self.site_dir))))

    def with_readable(self, readable: Callable[[str], bool], lack: Callable[[str, list[str]], Trouble]) -> "Config":
        """A section that needs any other tag is out. `lack` takes its name and those tags."""
        sections = dict(self.sections)
        for name, section in sections.items():
            if missing := [tag for tag in section.columns if not readable(tag)]:
                sections[name] = section.put_out(section.trouble or lack(name, missing), readable)
        return replace(self, sections=sections)

    def refuse_aliases(self) -> None:
        """Resolves host names, where two might be one device. Raises InputError if a write then overlaps an address."""
        if self.guard and self.guard.may_change:
            self.guard.resolve(self.endpoints)
            for reasons in self.guard.barred.values():
                raise InputError(f"{self.path}: {next(iter(reasons.values()))}.")

    @property
    def files(self) -> list[Path]:
        return [self.path, *self.includes, *(section.model_path for section in self.sections.values())]


def refuse_if_all_out(sections: Collection[Section]) -> None:
    if sections and all(each.is_out for each in sections):
        said = list(dict.fromkeys(each.trouble.message for each in sections if each.trouble))
        raise InputError("\n".join([*said[:_LISTED], *[f"And {len(said) - _LISTED:,} more."] * (len(said) > _LISTED)]))
