"""YAML files as mappings, lists and text, with the file and line of every key.

Scalars stay text until the schema gives them a type, so `NO`, `0101` and `1e-3` mean what they say.
"""

import bisect
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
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
_LINE_END = re.compile("[\n\x85\u2028\u2029]")  # as YAML counts them
_MERGE = "<<"
_MOST_LISTED = 200  # problems
_PLAIN_WORDS = {
    "dict_type": "expected keys and values",
    "model_type": "expected keys and values",
    "string_type": "expected one piece of text",
    "tuple_type": "expected a list, such as [0, 50]",
}


class Keys(dict[str, Any]):
    """`lines` count on through all the files of a document."""

    __slots__ = ("lines",)

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str, int] = {}


class Items(list[Any]):
    __slots__ = ("lines",)

    def __init__(self, items: Iterable[tuple[Any, int]] = ()) -> None:
        pairs = list(items)
        super().__init__(item for item, _ in pairs)
        self.lines = [line for _, line in pairs]


@dataclass
class Source:
    path: Path
    before: int  # the lines of the files that were read earlier
    text: str

    @cached_property
    def lines(self) -> list[str]:
        """A large config takes much memory in this form, and seldom needs it."""
        return _LINE_END.split(self.text)


class ConfigError(InputError):
    """One or more problems, each as its file and line, the keys that lead there, and what is wrong."""

    def __init__(self, problems: Iterable[tuple[str, str, str]]) -> None:
        self.problems = list(dict.fromkeys(problems))
        alike: dict[tuple[str, str, str], list[str]] = {}  # a slip in a template is made by each of its units
        for place, keys, problem in self.problems:
            shape = place, keys.rpartition(".")[2], re.sub(r"\S*\d\S*", "", problem)
            alike.setdefault(shape, []).append(f"{keys}{': ' * bool(keys)}{problem}")
        lines = [
            f"{place}: {first}{f' So it is for {len(others)} more.' * bool(others)}"
            for (place, *_), (first, *others) in alike.items()
        ]
        count = [f"{len(lines)} problems:"] * (len(lines) > 1)
        super().__init__("\n".join([*count, *lines[:_MOST_LISTED], *["..."] * (len(lines) > _MOST_LISTED)]))


@dataclass
class Document:
    """Parsed YAML that knows the line of each key. `path` is the first of its files."""

    path: Path
    data: Any = None
    sources: list[Source] = field(default_factory=list)
    from_templates: set[str] = field(default_factory=set)  # sections

    @cached_property
    def _context(self) -> dict[str, Path]:
        return {"folder": self.path.parent}

    def read(self, path: Path) -> Any:
        """Adds a file to the sources, and gives what it holds."""
        text = read_text(path, MAX_MB)
        before = sum(each.before + len(_LINE_END.findall(each.text)) + 1 for each in self.sources[-1:])
        self.sources.append(source := Source(path, before, text))
        try:
            return _Builder(source, iter(_LOADER(text).get_event, None)).document()
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line if error.problem_mark else 0
            began = error.context_mark.line if error.context_mark else line
            cure = slips.syntax_cure(source.lines, line, error.problem or "", began)
            raise InputError(f"{path}:{line + 1}: not valid YAML: {error.problem}. {cure}") from error
        except yaml.YAMLError as error:
            raise InputError(f"{path}: holds a control character, which YAML does not allow. Remove it.") from error

    def place_of(self, location: Location) -> str:
        return self.place(self._deepest(location)[0])

    def place(self, line: int) -> str:
        source = self._source(line)
        return f"{source.path}:{line - source.before}"

    def error(self, location: Location, problem: str, line: int = 0) -> ConfigError:
        """An error at this line, or else at that of the deepest key of `location` that the files have."""
        place, ending = self.place(line or self._deepest(location)[0]), "" if problem.endswith((".", "?")) else "."
        return ConfigError([(place, ".".join(map(str, location)), problem + ending)])

    def _source(self, line: int) -> Source:
        return self.sources[bisect.bisect_left(self.sources, line, key=lambda each: each.before) - 1]

    def _deepest(self, location: Location) -> tuple[int, str, Any]:
        """The line, name and value of the deepest key of `location` that the files have."""
        line, name, node = 1, "", self.data
        for key in location:
            if isinstance(node, Keys) and isinstance(key, str) and key in node:
                line, name, node = node.lines[key], key, node[key]
            elif isinstance(node, Items) and isinstance(key, int) and key < len(node):
                line, node = node.lines[key], node[key]
            else:
                break
        return line, name, node

    def validate(self, model: type[Model], data: Any, location: Location, also: tuple[str, ...] = ()) -> Model:
        """`also` names the keys that may stand beside the model's own. A key with no value is an empty mapping."""
        try:
            return model.model_validate({} if data is None else data, strict=False, context=self._context)
        except ValidationError as invalid:
            errors = invalid.errors()
        # A misspelt key also shows as a missing one, and one value may fail in several ways.
        misspelt = any(each["type"] == "extra_forbidden" for each in errors)
        by_key = {each["loc"][:1]: each for each in reversed(errors) if not (misspelt and each["type"] == "missing")}
        found = (self._invalid(each, (*model.model_fields, *also), location) for each in reversed(by_key.values()))
        raise ConfigError(problem for each in found for problem in each.problems)

    def _invalid(self, first: Mapping[str, Any], known: Iterable[str], location: Location) -> ConfigError:
        inner = first["loc"]
        kind = first["type"]
        if kind == "extra_forbidden":
            problem = f"unknown key. {suggest(str(inner[-1]), known)}"
        elif kind == "missing":
            problem = "this is required"
        else:
            problem = _PLAIN_WORDS.get(kind) or first["msg"].removeprefix("Value error, ")
        line, key, value = self._deepest((*location, *inner))
        source = self._source(line)
        written = source.lines[line - source.before - 1]
        if kind == "extra_forbidden":
            if value is None and re.search(rf",\s*{re.escape(key)}\s*[,}}]", written):
                problem += " In braces a comma ends a value, so put text that holds one in quotes."
        elif kind != "missing" and (cure := slips.value_cure(written, key, value)):
            problem = f"{problem.rstrip('.')}. {cure}"
        return self.error((*location, *inner), problem)


class _Builder:
    """Builds from the parser's events, so that a limit stops the work as soon as it is passed."""

    def __init__(self, source: Source, events: Iterator[Any]) -> None:
        self._path, self._before, self._source = source.path, source.before, source
        self._events = events
        self._has_backslash = "\\" in source.text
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

    def _line(self, event: Any) -> int:
        return int(self._before + event.start_mark.line + 1)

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
            if self._has_backslash:
                self._require_as_meant(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = Items(
                (self._value(item, depth + 1), self._line(item)) for item in self._until(yaml.SequenceEndEvent)
            )
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._written + self._aliased - before)
        return value

    def _require_as_meant(self, event: Any) -> None:
        """Refuses what is valid YAML, but would silently lose a part of what was typed."""
        start, end = event.start_mark, event.end_mark
        if event.style == '"' and start.line == end.line:
            written = self._source.lines[start.line][start.column : end.column].partition('"')[2][:-1]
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
        line = self._source.lines[key.start_mark.line]
        if line[key.end_mark.column : key.end_mark.column + 1] == ":":
            return None
        return slips.split_number(line[max(key.start_mark.column - 80, 0) : key.start_mark.column], key.value)

    def _mapping(self, depth: int) -> Mapping[str, Any]:
        keys = Keys()
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key = self._value(event, depth)
            if not isinstance(key, str) or not key.strip() or not key.isprintable():
                raise self._error(event, "a key must be printable text. Retype it, and the spaces around it.")
            if key[0].isdecimal() and (number := self._split_number(event)):
                raise self._error(event, f"in braces, a comma ends the value. {slips.decimal_comma(number)}")
            if key in keys:
                raise self._error(
                    event, f"duplicate key '{key}', first on line {keys.lines[key] - self._before}. Keep one."
                )
            keys[key] = self._value(next(self._events), depth)
            keys.lines[key] = self._line(event)
        if _MERGE in keys:
            merged = keys.pop(_MERGE)
            for source in merged if isinstance(merged, list) else [merged]:
                if not isinstance(source, Keys):
                    raise InputError(
                        f"{self._path}:{keys.lines[_MERGE] - self._before}: '<<' takes an alias of keys and values."
                    )
                for key, value in source.items():
                    if key not in keys:
                        keys[key], keys.lines[key] = value, source.lines[key]
        return keys
