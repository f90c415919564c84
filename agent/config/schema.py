"""A validated config, with every reference resolved."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from agent.config.notify_keys import DestinationKeys
from agent.config.priority import Priority
from agent.config.server_keys import ServerKeys
from agent.config.wiring import Endpoint, Point
from agent.config.write_guard import WriteGuard
from agent.diagnosis.interface import Design
from agent.diagnosis.model import AlarmOn, SectionModel
from agent.errors import InputError
from agent.methods.table import METHODS

DEFAULT_ON_DELAY = 2  # samples
DEFAULT_OFF_DELAY = 5
DEFAULT_SHELVE_S = 8 * 3600.0  # one shift
SECTION_WRITES = ("fault", "state", "suspect", "size", "message", "alarm_word", "heartbeat")
INSTRUMENT_WRITES = ("flags", "health", "sizes", "corrected", "estimates")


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

    @property
    def columns(self) -> tuple[str, ...]:
        """The tags that the section reads, in order: the model's, then those that only its conditions use."""
        return tuple(dict.fromkeys((*self.model.roles.tags, *(condition.tag for condition in self.suspend_when))))

    @property
    def suspects(self) -> tuple[str, ...]:
        """The names that the section's method can blame, once it is calibrated."""
        return METHODS[self.method].suspects(self.model)

    def subjects_of(self, key: str) -> tuple[str, ...]:
        """The names that one of INSTRUMENT_WRITES takes. A declared fault has no health, and no reading to correct."""
        if key == "estimates":
            return METHODS[self.method].estimates(self.model)
        return self.suspects if key in ("flags", "sizes") else self.model.roles.tags

    def unit(self, suspect: str, tags: Mapping[str, Tag]) -> str:
        """The unit of a tag, a declared fault or a fault parameter."""
        declared = {fault.name: fault.unit for fault in self.model.faults}
        if self.model.equations:
            declared |= {name: fault.unit for name, fault in self.model.equations.faults.items()}
        return declared.get(suspect, tags[suspect].unit if suspect in tags else "")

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
    site_dir: Path | None = None  # `state_dir` as the file has it, where an option overrides that

    def in_folder(self, state_dir: Path | None) -> "Config":
        """With `state_dir` overridden, if one is given."""
        return replace(self, state_dir=state_dir, site_dir=self.site_dir or self.state_dir) if state_dir else self

    @property
    def finding_folders(self) -> list[Path]:
        """The file's own `state_dir` is the one folder that every shard, and every command, can find."""
        return list(dict.fromkeys(filter(None, (self.state_dir, self.site_dir))))

    def refuse_aliases(self) -> None:
        """Resolves host names, where two might be one device. Raises InputError if a write then overlaps an address."""
        if self.guard and self.guard.may_change:
            self.guard.resolve(self.endpoints)
            for reasons in self.guard.barred.values():
                raise InputError(f"{self.path}: {next(iter(reasons.values()))}.")

    @property
    def files(self) -> list[Path]:
        return [self.path, *(section.model_path for section in self.sections.values())]
