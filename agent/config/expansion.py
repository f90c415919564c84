"""From the files that an engineer wrote to one plain config: its includes, and then a template for each unit."""

import glob
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from agent.config.document import MAX_MB, ConfigError, Document, Items, Keys, Location
from agent.config.keys import TagKeys, TemplateKeys, UnitKeys
from agent.errors import InputError, suggest

MOST_FILES = 1000
MOST_VALUES = 2_000_000  # that templates give
EACH_TAG, EACH_SECTION = "<tag>", "<section>"  # which `write` fills in

_BLANK = re.compile(r"<([A-Za-z_]\w*)(?: ?([-+]) ?([0-9]{1,9}))?>")


def read_document(path: Path, problems: list[ConfigError]) -> Document:
    """What is wrong with one unit, or with one key that is given twice, is added to `problems`."""
    document = Document(path)
    document.data = document.read(path)
    if isinstance(document.data, Keys):
        expansion = _Expansion(document, problems)
        document.data = expansion.with_includes(document.data, path)
        document.data = expansion.with_units(document.data)
    return document


def filled(
    value: Any, fill: Callable[[str, int], str], line: int, dropped: Callable[[str], bool] = lambda _: False
) -> Any:
    """A copy, with `fill` applied to each key and text, and without the keys and items that are then `dropped`."""
    if isinstance(value, Keys):
        copy = Keys()
        for key, item in value.items():
            if not dropped(name := fill(key, own := value.lines[key])):
                copy[name], copy.lines[name] = filled(item, fill, own, dropped), own
        return copy
    if isinstance(value, Items):
        items = ((filled(item, fill, own, dropped), own) for item, own in zip(value, value.lines, strict=True))
        return Items(each for each in items if not (isinstance(each[0], str) and dropped(each[0])))
    return fill(value, line) if isinstance(value, str) else value


class _Expansion:
    def __init__(self, document: Document, problems: list[ConfigError]) -> None:
        self._document, self._problems = document, problems
        self._read = {document.path.resolve()}
        self._values = self._bytes = 0

    def with_includes(self, data: Keys, path: Path) -> Keys:
        if (given := data.pop("include", None)) is None:
            return data
        line = data.lines["include"]
        for pattern, own in zip(given, given.lines, strict=True) if isinstance(given, Items) else [(given, line)]:
            for file in self._files(pattern, path.parent, own):
                try:
                    more = self._document.read(file)
                except InputError as error:
                    raise self._document.error(("include",), str(error), own) from error
                if more is not None and not isinstance(more, Keys):
                    raise self._document.error(("include",), f"{file} must hold keys and values, as a config does", own)
                self._add(data, self.with_includes(more or Keys(), file), ())
        return data

    def with_units(self, data: Keys) -> Keys:
        templates, units = (data.get(key) or {} for key in ("templates", "units"))
        if not (isinstance(templates, dict) and isinstance(units, dict)):
            return data  # which is refused with the other keys
        made, sound = Keys(), set()
        for name, template in templates.items():
            try:
                self._document.validate(TemplateKeys, template, ("templates", name))
                sound.add(name)
            except ConfigError as error:
                self._problems.append(error)
        for name, given in units.items():
            try:
                unit = self._document.validate(UnitKeys, given, ("units", name))
                if unit.template not in templates:
                    problem = f"no template is called {unit.template!r}. {suggest(unit.template, templates)}"
                    raise self._document.error(("units", name, "template"), problem)
                if unit.template in sound and templates[unit.template]:
                    self._add(made, self._unit(name, unit, templates[unit.template]), ())
            except ConfigError as error:
                self._problems.append(error)
            if self._values > MOST_VALUES:
                raise self._document.error(
                    ("units", name), f"templates expand past the limit of {MOST_VALUES:,} values"
                )
        self._document.from_templates.update(made.get("sections") or ())
        return _overridden(made, data)

    def _files(self, pattern: object, folder: Path, line: int) -> Iterator[Path]:
        if not isinstance(pattern, str) or not pattern.isprintable() or "**" in pattern:
            raise self._document.error(("include",), "list files, such as [pumps.yaml, areas/*.yaml]", line)
        names = sorted(glob.glob(pattern, root_dir=folder)) if "*" in pattern else [pattern]  # noqa: PTH207
        if not names:
            raise self._document.error(("include",), f"no file matches {pattern}. Correct it, or remove it", line)
        for file in (folder / name for name in names):
            if file.resolve() not in self._read:  # so files may include each other, or `*.yaml`
                self._read.add(file.resolve())
                self._bytes += file.stat().st_size if file.is_file() else 0
                if len(self._read) > MOST_FILES or self._bytes > MAX_MB * 1e6:
                    raise self._document.error(
                        ("include",), f"past the limit of {MOST_FILES} files or {MAX_MB} MB", line
                    )
                yield file

    def _unit(self, name: str, unit: UnitKeys, template: Keys) -> Any:
        values: Mapping[str, Any] = {"unit": name, **(unit.model_extra or {})}
        location, absent = ("units", name), set[str]()

        def fill(text: str, line: int) -> str:
            def value_of(blank: re.Match[str]) -> str:
                if blank[0] in (EACH_TAG, EACH_SECTION):
                    return blank[0]
                if not isinstance(value := values.get(blank[1]), str):
                    problem = (
                        f"give this unit a `{blank[1]}`, for its template's {blank[0]}. {suggest(blank[1], values)}"
                    )
                    raise self._document.error(location, problem, line)
                if blank[2] and not re.fullmatch("[0-9]{1,18}", value):
                    raise self._document.error(
                        location, f"{blank[0]} needs a whole number, and not {value!r:.40}", line
                    )
                return (
                    f"{int(value) + int(blank[2] + blank[3]):0{len(value) * value.startswith('0')}}"
                    if blank[2]
                    else value
                )

            self._values += 1
            return _BLANK.sub(value_of, text) if "<" in text else text

        def dropped(text: str) -> bool:
            """A tag that the unit lacks, or a relation that needs one."""
            found = {each for each in lacks if each == text or ("=" in text and _mentions(text, each))}
            absent.update(found)
            return bool(found)

        lacks = [fill(each, self._document.data["units"].lines[name]) for each in unit.without]
        made = filled(template, fill, 0, dropped)
        if unknown := [each for each in lacks if each not in absent]:
            raise self._document.error(
                (*location, "without"), f"its template has no {unknown[0]!r}. Give the whole name"
            )
        return made

    def _add(self, data: Keys, more: Keys, location: Location) -> None:
        """Keys may be given in several places, but each value in only one."""
        for key, value in more.items():
            if data.get(key) is None:
                data[key], data.lines[key] = _shallow(value) if not location else value, more.lines[key]
            elif isinstance(data[key], Keys) and isinstance(value, Keys):
                data[key] = _shallow(data[key]) if location else data[key]  # it may be an alias
                self._add(data[key], value, (*location, key))
            elif value is not None and value != data[key]:
                problem = f"this is also given at {self._document.place(data.lines[key])}. Keep one"
                if data.lines[key] == more.lines[key]:
                    problem = "each unit gives this another value. Put <unit> in its name"
                self._problems.append(self._document.error((*location, key), problem, more.lines[key]))


def _mentions(relation: str, tag: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(tag)}(?!\w|\.\w)", relation))


def _shallow(value: Any) -> Any:
    if not isinstance(value, Keys):
        return value
    copy = Keys()
    copy.update(value)
    copy.lines.update(value.lines)
    return copy


def _overridden(made: Keys, written: Keys) -> Keys:
    """What is written out has the last word, key by key. An address is replaced whole."""
    merged: Keys = _shallow(made)
    for key in [
        key for key in made if "endpoint" in written and "endpoint" in made and key not in TagKeys.model_fields
    ]:
        del merged[key]
    for key, value in written.items():
        if isinstance(value, Keys) and isinstance(merged.get(key), Keys):
            value = _overridden(merged[key], value)
        if value is not None or key not in merged:
            merged[key], merged.lines[key] = value, written.lines[key]
    return merged
