"""The model file: versioned JSON that holds data only."""

import contextlib
import functools
import hashlib
import json
import re
from collections import Counter
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import pydantic_core

from agent.config.codec import DecodeError, Seen, decode, encode, kept_fields
from agent.diagnosis.model import SectionModel, Setting
from agent.errors import InputError, suggest
from agent.files import atomic_writer, read_text
from agent.methods.table import METHODS

VERSION = 4
MAX_MB = 200
_KEY_ENDS = re.compile(r'"\s*:')


def load_model(path: Path, seen: Seen | None = None) -> SectionModel:
    """Reads and validates a model file. Raises InputError."""
    try:
        model = _from_data(_parsed(text := read_text(path, MAX_MB)), seen)
        return replace(model, id=hashlib.sha256(text.encode()).hexdigest()[:12])
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}.") from error
    except RecursionError as error:
        raise InputError(f"{path}: nested too deeply to be a model file.") from error
    except (DecodeError, ValueError) as error:
        raise InputError(f"{path}: {error}") from error


def save_model(path: Path, model: SectionModel) -> None:
    """Writes a model file, whole or not at all."""
    with atomic_writer(path) as file:
        file.write(model_text(model))


def model_text(model: SectionModel) -> str:
    """The text of the model's file."""
    data = encode(replace(model, settings={}))
    del data["id"], data["settings"]  # each setting is a top-level key instead
    data |= {setting.key: encode(setting.of(model)) for setting in _settings()}
    data["designs"] = data.pop("designs")  # last, since they are long
    return _layout({"version": VERSION, **data}, "") + "\n"


def fingerprint(method: str, period_s: float, design: object) -> str:
    """A hash of all that a filter's saved state depends on."""
    text = "null"
    if design is not None:
        text = "{" + ", ".join(f'"{name}": {_text_of(part)}' for name, part in kept_fields(design)) + "}"
    return hashlib.sha256(f"{json.dumps([method, period_s])[:-1]}, {text}]".encode()).hexdigest()


def _text_of(part: Any) -> str:
    """As `json.dumps` gives it. That is slow, and identical units share their large parts."""
    shared = is_dataclass(part) and type(part).__hash__ is object.__hash__
    return _kept_text_of(part) if shared else json.dumps(encode(part))


@functools.lru_cache(maxsize=32)
def _kept_text_of(part: Any) -> str:
    return json.dumps(encode(part))


def _settings() -> list[Setting[Any]]:
    return [setting for method in METHODS.values() for setting in method.settings]


def _parsed(text: str) -> Any:
    """By pydantic's parser, which is several times faster, unless `json` may have something to say of the text."""
    with contextlib.suppress(ValueError):
        data = pydantic_core.from_json(text, cache_strings="keys")
        if _keys_in(data) == len(_KEY_ENDS.findall(text)):  # so none is given twice
            return data
    return json.loads(text, object_pairs_hook=_without_duplicates)


def _keys_in(data: Any) -> int:
    """It may miss some."""
    if isinstance(data, dict):
        return len(data) + sum(_keys_in(each) for each in data.values() if isinstance(each, dict | list))
    return sum(map(_keys_in, data)) if isinstance(data, list) and data and isinstance(data[0], dict) else 0


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(data := dict(pairs)) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!r} is given twice. Keep one.")
    return data


def _from_data(data: Any, seen: Seen | None) -> SectionModel:
    if not isinstance(data, dict) or "version" not in data:
        raise ValueError("not a model file: it has no version. `plantwatch fit` and `plantwatch init` write one.")
    if (version := data.pop("version")) not in range(1, VERSION + 1):
        raise ValueError(
            f"this plantwatch reads model versions up to {VERSION}, not {version!r:.20}. Upgrade, or fit again."
        )
    designs = {}
    for method, design in decode(dict[str, Any], data.pop("designs", {}), "designs").items():
        if method not in METHODS:
            raise DecodeError("designs", f"unknown method {method!r}. {suggest(method, METHODS)}")
        earlier = METHODS[method].earlier.get(version)
        design_class = resolve_name(earlier) if earlier else METHODS[method].design
        designs[method] = decode(design_class, design, f"designs.{method}", seen)
    keys = [each.name for each in fields(SectionModel) if each.name != "settings"] + [each.key for each in _settings()]
    for key in data:
        if key not in keys:
            raise ValueError(f"unknown key {key!r}. {suggest(key, keys)}")
    given = [(each, data.pop(each.key)) for each in _settings() if each.key in data]
    if version < 3:  # an upgrade must not silence a flag unasked
        data.setdefault("alarm_on", "significance")
    model: SectionModel = decode(SectionModel, data, "", seen)
    for setting, value in given:
        if value != encode(setting.default):
            model = setting.set(model, decode(setting.kind, value, setting.key))
    for method, design in designs.items():
        if version in METHODS[method].earlier:
            model = design.added_to(model, method, fingerprint(method, model.period_s, design))
        else:
            model = replace(model, designs={**model.designs, method: design})
    return model


def _layout(data: Any, indent: str) -> str:
    """JSON with one key, or one row of a matrix, on each line."""
    inner = indent + "  "
    if isinstance(data, dict) and data:
        lines = (f"{inner}{_layout(key, '')}: {_layout(item, inner)}" for key, item in data.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(data, list) and data and isinstance(data[0], list | dict):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in data) + f"\n{indent}]"
    return json.dumps(data, ensure_ascii=False, allow_nan=False)
