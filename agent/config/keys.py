"""The keys of each level of a config. Protocols add theirs to endpoints and addresses.

The text under each key goes into the JSON Schema and the manual.
"""

import contextlib
import math
import re
from typing import Annotated, Any, Literal, Self, TypeVar
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    FiniteFloat,
    PlainValidator,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from agent.config.priority import Priority
from agent.config.stretches import Stretch, parse_stretch
from agent.config.tolerance import SYNTAX as TOLERANCE_SYNTAX
from agent.config.tolerance import Tolerance, parse_tolerance
from agent.diagnosis.declared import is_name
from agent.durations import DURATION_SYNTAX, parse_duration, parse_period
from agent.methods.table import DEFAULT_METHOD
from agent.states import state_code
from agent.wording.formats import visible
from drivers.hosts import check_host


def listen_address(text: object) -> tuple[str, int]:
    """Host and port from `HOST:PORT`. Raises ValueError."""
    host, port = None, None
    with contextlib.suppress(ValueError):
        parts = urlsplit(f"//{text}")
        if parts.netloc == text and "@" not in parts.netloc:
            host, port = parts.hostname, parts.port
    if not host or port is None:
        raise ValueError('write a host and a port, such as "127.0.0.1:19107"')
    check_host(host)
    return host, port


def _disk_size(text: object) -> int:
    if text == "0":
        return 0
    match = re.fullmatch(r"([0-9]{1,6}(?:\.[0-9]{1,3})?) ?([MG])B", str(text).strip(), re.IGNORECASE)
    if not match or (size := round(float(match[1]) * (1e9 if match[2] in "Gg" else 1e6))) < 1e6:
        raise ValueError("write a size of 1MB or more, such as 500MB or 2GB, or 0 to keep no history")
    return size


def _one_line(text: str) -> str:
    if len(text := " ".join(text.split())) > 200 or visible(text) != text:
        raise ValueError("write at most 200 printable characters")
    return text


def _state(text: str) -> str:
    if math.isnan(state_code(text)):
        raise ValueError("write a number, or a state such as MAN. This stands for a bad reading")
    return text


def _name(text: str) -> str:
    if not is_name(text):
        raise ValueError("write a name, as printable text without '|'")
    return text


_Item = TypeVar("_Item")

DEFAULT_BUDGET = 500_000_000
_AS_DURATION = WithJsonSchema({"anyOf": [{"type": "string", "pattern": DURATION_SYNTAX}, {"const": 0}]})

Duration = Annotated[float, BeforeValidator(parse_duration), _AS_DURATION]
_DiskSize = Annotated[int, BeforeValidator(_disk_size), WithJsonSchema({"type": ["string", "integer"]})]
Listen = Annotated[tuple[str, int], BeforeValidator(listen_address), WithJsonSchema({"type": "string"})]
_Line = Annotated[str, BeforeValidator(lambda value: "" if value is None else value), AfterValidator(_one_line)]
_Tolerance = Annotated[
    Tolerance,
    PlainValidator(parse_tolerance),
    WithJsonSchema({"type": ["number", "string"], "exclusiveMinimum": 0, "pattern": TOLERANCE_SYNTAX}),
]
_Stretch = Annotated[Stretch, PlainValidator(lambda text: parse_stretch(str(text))), WithJsonSchema({"type": "string"})]
OneOrMore = Annotated[
    list[_Item],
    BeforeValidator(lambda value: [] if value is None else [value] if isinstance(value, str) else value),
    WithJsonSchema({"type": ["array", "string", "null"], "items": {"type": ["string", "number", "boolean"]}}),
]
_State = Annotated[str, AfterValidator(_state)]
_Name = Annotated[str, AfterValidator(_name)]
Entries = Annotated[dict[str, Any], BeforeValidator(lambda value: {} if value is None else value)]


class Level(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)


class ConfigKeys(Level):
    version: Literal["1"]
    """The version of this format."""
    include: OneOrMore[str] = []
    """More files of these same keys, such as `[pumps.yaml, areas/*.yaml]`, relative to this one. A tag or section may
    be spread over several, but each value is given once. Other paths in them are relative to the first file."""
    templates: Entries = {}
    """By name: the tags and sections of a unit that repeats."""
    units: Entries = {}
    """By name: each copy of a template. What is also written out under `tags` or `sections` has the last word."""
    metrics: Entries = {}
    """The status page, health routes and metrics. Without it they are not served."""
    server: Entries = {}
    """The agent's own OPC UA server. Without it there is none, and `{}` gives the defaults."""
    history: Entries = {}
    """The agent's own history of its readings."""
    state_dir: str = "state"
    """Where `run` keeps its state, alarm journal and history. Use a local disk."""
    endpoints: Entries = {}
    """The PLCs and servers, by name. The URL picks the protocol."""
    tags: Entries = {}
    """By name, each with an `endpoint` and that protocol's address. `replay` needs no addresses."""
    loops: Entries = {}
    """The control loops, by name."""
    sections: Entries
    """The parts of the plant that are watched, by name."""
    write: Entries = {}
    """As a section's `write`, for each that has none. `<section>` in an address stands for its name."""
    notify: Entries = {}
    """Where `run` sends word of alarms, by name."""


class TemplateKeys(Level):
    tags: Entries = {}
    """As at the top. In any key or value, `<unit>` stands for the unit's name, and `<NAME>` for its key of that name.
    `<NAME+4>` adds to a number, as for a Modbus address."""
    loops: Entries = {}
    """Likewise."""
    sections: Entries = {}
    """Likewise."""
    endpoints: Entries = {}
    """Likewise, where each unit has a PLC of its own."""


class UnitKeys(Level):
    model_config = ConfigDict(extra="allow")

    template: str
    """Its template. Any other key is a value for that."""
    without: OneOrMore[str] = []
    """The template's tags, loops or sections that this unit lacks. Their writes and relations go with them."""


class HistoryKeys(Level):
    budget: _DiskSize = DEFAULT_BUDGET
    """The most disk that the history may take, such as `2GB`. Default `500MB`, and 0 keeps none."""


class TagKeys(Level):
    unit: str = ""
    """Shown beside sizes, in place of the model's. Nothing is converted."""
    range: tuple[FiniteFloat, FiniteFloat] | None = None
    """`[low, high]`. A reading outside it is named as broken, and never reaches a filter."""
    tolerance: _Tolerance | None = None
    """The error that you accept: `0.5` in the tag's unit, `0.5%` of the reading, or `0.5% span` of its `range`. A share
    of the reading shrinks no further below a tenth of the range, or of the largest reading."""
    kind: Literal["angle", "counter"] | None = None
    """An `angle` is in degrees, and goes round. A `counter` is a totaliser: models, relations, tolerance and sizes are
    all of its rate per hour, and a fall is taken as a reset."""
    formula: str | None = None
    """Arithmetic on other tags, in place of an address. A fault is blamed on the instruments behind it."""
    updates: Duration | None = None
    """How often a laboratory value or slow analyser changes, such as `8h`. It is evidence only then, and is unchecked
    after three times that. `fit` finds this for an output by itself."""
    description: _Line = ""
    """What it measures. It is shown beside the name."""
    asset: _Line = ""
    """Its number in your maintenance system. A table of findings may name it by this."""
    priority: Priority = Priority.MEDIUM
    """`low`, `medium` or `high`: that of an alarm for an error of two to four tolerances."""

    @field_validator("range")
    @classmethod
    def _rising(cls, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits and limits[0] >= limits[1]:
            raise ValueError("the low limit comes first, and must be below the high one")
        return limits

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.tolerance and self.tolerance.of == "span" and (not self.range or self.kind == "counter"):
            raise ValueError("a tolerance in `% span` needs the tag's `range`, and is not for a counter")
        if self.tolerance and self.tolerance.of == "reading" and self.kind == "angle":
            raise ValueError("give an angle's tolerance in degrees")
        if self.formula is not None and (self.kind or self.updates or self.range):
            raise ValueError("a formula takes no `kind`, `updates` or `range`. Give those to its instruments")
        if self.updates and self.kind == "counter":
            raise ValueError("a counter must be read at every sample. Remove `updates`")
        return self


class ConditionKeys(Level):
    tag: str
    """It need not be in the model, but `run` needs its address and `replay` its column. A Boolean reads as 0 or 1."""
    below: FiniteFloat | None = None
    """The condition holds below this value. Give one of `below`, `above` and `equals`."""
    above: FiniteFloat | None = None
    """It holds above this value."""
    equals: _State | None = None
    """It holds at this value, or in this state, such as `MAN`."""

    @model_validator(mode="after")
    def _one_test(self) -> Self:
        if [self.below, self.above, self.equals].count(None) != 2:
            raise ValueError("give exactly one of `below`, `above` and `equals`. For more, list another condition")
        if not self.tag.strip() or not self.tag.isprintable():
            raise ValueError("`tag` must be a tag's name")
        return self


class LoopKeys(Level):
    pv: _Name
    """The measurement that it controls."""
    op: _Name
    """The controller's output. It is known exactly, and is never a suspect."""
    sp: _Name | None = None
    """The set point, in the measurement's unit. It is never a suspect or a witness."""
    mode: _Name | None = None
    """The controller's mode, as text or a number."""
    manual: OneOrMore[_State] = []
    """The modes in which it does not act, such as `[MAN]` or `[0]`. Case does not matter. The default is the usual
    words: `MAN`, `MANUAL`, `IMAN`, `HAND` and the like."""
    valve: _Name | None = None
    """A name for the valve that the output moves, which is then a suspect. An entry of that name under `tags` may give
    it a `description`, `asset`, `priority` or `tolerance`. Leave it out for the master of a cascade."""
    position: _Name | None = None
    """The valve's position feedback, if that is logged."""
    travel: tuple[FiniteFloat, FiniteFloat] = (0.0, 100.0)
    """The output, and any position, when the valve is shut and when it is open. Default `[0, 100]`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [each for each in (self.pv, self.op, self.sp, self.mode, self.valve, self.position) if each]
        if len(set(names)) < len(names):
            raise ValueError("each part needs a name of its own, the valve too")
        if self.manual and not self.mode:
            raise ValueError("`manual` needs `mode`. Add it, or remove this")
        if self.position and not self.valve:
            raise ValueError("`position` needs `valve`. Give the valve a name")
        if self.travel[0] == self.travel[1]:
            raise ValueError("the two ends of `travel` must differ")
        return self


class SectionKeys(Level):
    period: Annotated[float, BeforeValidator(parse_period), _AS_DURATION] | None = None
    """The time between samples: whole milliseconds, up to a day. The default is the model's, which `fit` takes from the
    record. A section with only `relations` or `loops` needs it."""
    outputs: OneOrMore[str] = []
    """The measurements that respond to the process, for `fit` to learn. The default is the model's roles."""
    inputs: OneOrMore[str] = []
    """Those that drive it."""
    controlled: OneOrMore[str] = []
    """The outputs or inputs that a loop holds at set point, for a loop that is not under `loops`."""
    loops: OneOrMore[str] = []
    """Its control loops. With `outputs`, their measurements and valves join the model. Alone they need no model, and
    are watched for stiction."""
    relations: OneOrMore[str] = []
    """What must hold, such as `FT1 + FT2 = FT3`. Each of their instruments needs a `tolerance`. They need no model."""
    train: OneOrMore[_Stretch] = []
    """The periods of the record that `fit` learns from, each as `2024-01-01..2024-02-15T06:00`, in UTC unless it says.
    An empty side reaches to that end. The default is all of it."""
    exclude: OneOrMore[_Stretch] = []
    """The periods that it leaves out, such as a shutdown."""
    model: str | None = None
    """The model file, by default `NAME.model.json`. Sections may share one."""
    method: str = DEFAULT_METHOD
    """The method of diagnosis. After changing it, run `fit` or `calibrate`."""
    on_delay: Duration | None = None
    """How much longer a fault must last, after its first sample, before it shows. Default: 2 periods."""
    off_delay: Duration | None = None
    """How long it must stay away before its flag falls. Default: 5 periods."""
    suspend_when: list[Any] = []
    """A list of conditions. The section is `suspended` while any holds. If none does, and the tag of one is
    unreadable, it is `no-data`."""
    resume_delay: Duration | None = None
    """How long it stays suspended after they end, or were unknown for over two samples. Not applied at a start."""
    learning: bool = True
    """Whether `kalman` learns on from running that stayed free of alarms. `false` also drops what it has learned."""
    alarm_on: Literal["tolerance", "significance"] | None = None
    """With `tolerance`, `kalman` raises an alarm only for an error that is probably beyond the tag's `tolerance`, and
    leaves a smaller one to the worklist. With `significance`, any error that is certain raises one. The default is the
    model file's: `tolerance`, or `significance` for a model that began in a version before 3."""
    write: Entries = {}
    """Where results go, each an `endpoint` and an address. The agent writes nowhere else."""
    commands: Entries = {}
    """Where the operator's buttons are, likewise. The agent reads them once a second, and never writes them."""
    shelve_for: Duration | None = None
    """How long an alarm stays shelved, from `1m` to `7d`. Default `8h`."""


class CommandKeys(Level):
    acknowledge: Entries | None = None
    """A rising edge acknowledges the section's alarms. An edge is a good 0, then a good 1, on one connection."""
    shelve: Entries | None = None
    """A rising edge shelves them. Flags stay as they are."""
    suspend: Entries | None = None
    """The section is suspended while the last good reading is not 0, also after a restart, with no `resume_delay`."""
    relearn: Entries | None = None
    """A rising edge runs `relearn --cautious` from when the oldest standing alarm was raised."""


class WriteKeys(Level):
    fault: Entries | None = None
    """Boolean: 1 while a fault stands, with or without a suspect."""
    state: Entries | None = None
    """Integer: 0 starting, 1 ok, 2 fault, 3 no-data, 4 suspended."""
    suspect: Entries | None = None
    """Signed integer: the first suspect's code, as `check` prints it, counting outputs, inputs and then declared faults
    from 1. 0 with no fault, and -1 for an upset."""
    size: Entries | None = None
    """Float: reading less truth, in the first suspect's unit. For a valve it is output less position, in
    percent, and for a sluggish transmitter its lag in seconds. 0 if there is none, or it is unknown."""
    heartbeat: Entries | None = None
    """Integer: counts the cycles whose values were all accepted, and wraps from 32767 to 0. A Boolean toggles."""
    message: Entries | None = None
    """Text: the alarms' sentences, what is not well checked, or `OK`. On OPC UA, a String that takes 254 bytes."""
    alarm_word: Entries | None = None
    """Integer: bit 0 alarm (not shelved or suppressed), 1 unacknowledged, 2 shelved, 3 suppressed, 4 not watching, 5
    some tag unchecked or poorly watched, 6 outside the training range, 7 a loop is saturated."""
    flags: Entries = {}
    """By tag, valve or declared fault. Boolean: 1 while it is the first suspect of a standing fault, in any section
    that has no address of its own for it. Here and below, the key `<tag>` stands for each tag, also in its
    address."""
    health: Entries = {}
    """By tag. Integer, after NAMUR NE 107: 1 failure (flagged as frozen, broken or stuck), 3 out of specification
    (any other flag), 4 maintenance required (a suspect, but not the first), 0 normal. 2 check function: the section is
    not watching, or an unflagged tag is unchecked, poorly watched or in an upset."""
    sizes: Entries = {}
    """By tag. Float: as `size`."""
    corrected: Entries = {}
    """By tag. Float: the reading or, while flagged, the estimated true value. With neither, the last value stays, so
    show it beside `health`, and never control on it."""
    estimates: Entries = {}
    """By name, with `finite-memory`. Float: a tag's reconciled value, or an unmeasured input less its mean in
    calibration, half a window old. While the section is blind, the last value stays."""
