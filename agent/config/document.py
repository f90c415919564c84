"""A YAML file as mappings, lists and text, with the line of every key.

Scalars stay text until the schema gives them a type, so `NO`, `0101` and `1e-3` mean what they say.
"""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from agent.config import slips
from agent.errors import InputError, suggest
from agent.files import read_text

MAX_MB = 50
MAX_DEPTH = 20
MAX_ALIASED_VALUES = 1_000_000

Location = tuple[str | int, ...]
Model = TypeVar("Model", bound=BaseModel)

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_MERGE = "<<"
_PLAIN_WORDS = {
    "dict_type": "expected keys and values",
    "model_type": "expected keys and values",
    "string_type": "expected one piece of text",
    "tuple_type": "expected a list, such as [0, 50]",
}


class _Keys(dict[str, Any]):
    __slots__ = ("lines",)

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str, int] = {}


@dataclass(frozen=True)
class Document:
    """Parsed YAML that knows the line of each key."""

    path: Path
    data: Any
    lines: Sequence[str] = ()

    def _deepest(self, location: Location) -> tuple[int, str, Any]:
        """The line, name and value of the deepest key of `location` that the file has."""
        line, name, node = 1, "", self.data
        for key in location:
            if not isinstance(node, _Keys) or not isinstance(key, str) or key not in node:
                break
            line, name, node = node.lines[key], key, node[key]
        return line, name, node

    def error(self, location: Location, problem: str) -> InputError:
        """An error at the line of the deepest key of `location` that the file has."""
        line, _, _ = self._deepest(location)
        where = ".".join(map(str, location))
        ending = "" if problem.endswith((".", "?")) else "."
        return InputError(f"{self.path}:{line}: {where}{': ' if where else ''}{problem}{ending}")

    def validate(self, model: type[Model], data: Any, location: Location, also: tuple[str, ...] = ()) -> Model:
        """`also` names the keys that may stand beside the model's own. A key with no value is an empty mapping."""
        try:
            return model.model_validate(
                {} if data is None else data, strict=False, context={"folder": self.path.parent}
            )
        except ValidationError as invalid:
            # A misspelt key also shows as a missing one; the misspelling is the one to report.
            first = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        inner = first["loc"]
        kind = first["type"]
        if kind == "extra_forbidden":
            problem = f"unknown key. {suggest(str(inner[-1]), (*model.model_fields, *also))}"
        elif kind == "missing":
            problem = "this is required"
        else:
            problem = _PLAIN_WORDS.get(kind) or first["msg"].removeprefix("Value error, ")
        line, key, value = self._deepest((*location, *inner))
        written = self.lines[line - 1] if self.lines else ""
        if kind == "extra_forbidden":
            if value is None and re.search(rf",\s*{re.escape(key)}\s*[,}}]", written):
                problem += " In braces a comma ends a value, so put text that holds one in quotes."
        elif kind != "missing" and (cure := slips.value_cure(written, key, value)):
            problem = f"{problem.rstrip('.')}. {cure}"
        raise self.error((*location, *inner), problem)


def read_document(path: Path) -> Document:
    text = read_text(path, MAX_MB)
    lines = re.split("[\n\x85\u2028\u2029]", text)  # as YAML counts them
    try:
        return Document(path, _Builder(path, yaml.parse(text, _LOADER), lines).document(), lines)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        began = error.context_mark.line if error.context_mark else line
        cure = slips.syntax_cure(lines, line, error.problem or "", began)
        raise InputError(f"{path}:{line + 1}: not valid YAML: {error.problem}. {cure}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{path}: holds a control character, which YAML does not allow. Remove it.") from error


class _Builder:
    """Builds from the parser's events, so that a limit stops the work as soon as it is passed."""

    def __init__(self, path: Path, events: Iterator[Any], lines: Sequence[str]) -> None:
        self._path = path
        self._events = events
        self._lines = lines
        self._anchors: dict[str, tuple[Any, int]] = {}  # the value, and how many values it holds
        self._written = 0
        self._aliased = 0

    def document(self) -> Any:
        next(self._events)
        if isinstance(next(self._events), yaml.StreamEndEvent):
            return None
        data = self._value(next(self._events), 0)
        next(self._events)
        if not isinstance(event := next(self._events), yaml.StreamEndEvent):
            raise self._error(event, "a config is one YAML document. Remove this '---'.")
        return data

    def _error(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self._path}:{event.start_mark.line + 1}: {problem}")

    def _value(self, event: Any, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise self._error(event, f"nested deeper than the limit of {MAX_DEPTH} levels.")
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.tag is not None:
            raise self._error(event, f"YAML tags such as {event.tag!r} are not allowed. Put text with '!' in quotes.")
        before = self._written + self._aliased
        self._written += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            # Interned, since a whole plant's config repeats a few words tens of thousands of times.
            value = sys.intern(event.value) if event.value or event.style else None
            self._require_as_meant(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._until(yaml.SequenceEndEvent)]
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._written + self._aliased - before)
        return value

    def _require_as_meant(self, event: Any) -> None:
        """Refuses what is valid YAML, but would silently lose a part of what was typed."""
        start, end = event.start_mark, event.end_mark
        if event.style == '"' and start.line == end.line:
            written = self._lines[start.line][start.column : end.column].partition('"')[2][:-1]
            if "\\" in written and slips.has_stray_escape(written):
                raise self._error(event, f"this text would lose a backslash. {slips.BACKSLASH}")

    def _until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self._events), end):
            yield event

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            cure = slips.starts_with("*")
            raise self._error(event, f"*{event.anchor} needs a complete &{event.anchor} above it. {cure}")
        value, size = self._anchors[event.anchor]
        self._aliased += size
        if self._aliased > MAX_ALIASED_VALUES:
            raise self._error(event, f"aliases expand past the limit of {MAX_ALIASED_VALUES:,} values.")
        return value

    def _split_number(self, key: Any) -> str | None:
        line = self._lines[key.start_mark.line]
        if line[key.end_mark.column : key.end_mark.column + 1] == ":":
            return None
        return slips.split_number(line[max(key.start_mark.column - 80, 0) : key.start_mark.column], key.value)

    def _mapping(self, depth: int) -> Mapping[str, Any]:
        keys = _Keys()
        for event in self._until(yaml.MappingEndEvent):
            key = self._value(event, depth)
            if not isinstance(key, str) or not key.strip() or not key.isprintable():
                raise self._error(event, "a key must be printable text. Retype it, and the spaces around it.")
            if key[0].isdecimal() and (number := self._split_number(event)):
                raise self._error(event, f"in braces, a comma ends the value. {slips.decimal_comma(number)}")
            if key in keys:
                raise self._error(event, f"duplicate key '{key}', first on line {keys.lines[key]}. Keep one.")
            keys[key] = self._value(next(self._events), depth)
            keys.lines[key] = event.start_mark.line + 1
        if _MERGE in keys:
            merged = keys.pop(_MERGE)
            for source in merged if isinstance(merged, list) else [merged]:
                if not isinstance(source, _Keys):
                    raise InputError(f"{self._path}:{keys.lines[_MERGE]}: '<<' takes an alias of keys and values.")
                for key, value in source.items():
                    if key not in keys:
                        keys[key], keys.lines[key] = value, source.lines[key]
        return keys
