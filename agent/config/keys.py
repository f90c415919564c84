"""The keys of each level of a config. Protocols add theirs to endpoints and addresses."""

import contextlib
import re
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from agent.durations import DURATION_SYNTAX, parse_duration, parse_period
from agent.methods.table import DEFAULT_METHOD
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


DEFAULT_BUDGET = 500_000_000
_AS_DURATION = WithJsonSchema({"anyOf": [{"type": "string", "pattern": DURATION_SYNTAX}, {"const": 0}]})

Duration = Annotated[float, BeforeValidator(parse_duration), _AS_DURATION]
Entries = Annotated[dict[str, Any], BeforeValidator(lambda value: {} if value is None else value)]


class _Level(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class ConfigKeys(_Level):
    version: Literal["1"]
    metrics: Entries = {}
    server: Entries = {}
    history: Entries = {}
    state_dir: str = "state"
    endpoints: Entries = {}
    tags: Entries = {}
    sections: Entries


class MetricsKeys(_Level):
    listen: Annotated[tuple[str, int], BeforeValidator(listen_address), WithJsonSchema({"type": "string"})]


class HistoryKeys(_Level):
    budget: Annotated[int, BeforeValidator(_disk_size), WithJsonSchema({"type": ["string", "integer"]})] = (
        DEFAULT_BUDGET
    )


class TagKeys(_Level):
    unit: str = ""
    range: tuple[FiniteFloat, FiniteFloat] | None = None
    tolerance: Annotated[FiniteFloat, Field(gt=0)] | None = None

    @field_validator("range")
    @classmethod
    def _rising(cls, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits and limits[0] >= limits[1]:
            raise ValueError("the low limit comes first, and must be below the high one")
        return limits


class ConditionKeys(_Level):
    tag: str
    below: FiniteFloat | None = None
    above: FiniteFloat | None = None
    equals: FiniteFloat | None = None

    @model_validator(mode="after")
    def _one_test(self) -> Self:
        if [self.below, self.above, self.equals].count(None) != 2:
            raise ValueError("give exactly one of `below`, `above` and `equals`. For more, list another condition")
        if not self.tag.strip() or not self.tag.isprintable():
            raise ValueError("`tag` must be a tag's name")
        return self


class SectionKeys(_Level):
    period: Annotated[float, BeforeValidator(parse_period), _AS_DURATION] | None = None
    model: str
    method: str = DEFAULT_METHOD
    on_delay: Duration | None = None
    off_delay: Duration | None = None
    suspend_when: list[Any] = []
    resume_delay: Duration | None = None
    learning: bool = True
    write: Entries = {}
    commands: Entries = {}
    shelve_for: Duration | None = None


class CommandKeys(_Level):
    acknowledge: Entries | None = None
    shelve: Entries | None = None
    suspend: Entries | None = None
    relearn: Entries | None = None


class WriteKeys(_Level):
    fault: Entries | None = None
    state: Entries | None = None
    suspect: Entries | None = None
    size: Entries | None = None
    heartbeat: Entries | None = None
    message: Entries | None = None
    alarm_word: Entries | None = None
    flags: Entries = {}
    health: Entries = {}
    sizes: Entries = {}
    corrected: Entries = {}
    estimates: Entries = {}
