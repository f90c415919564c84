"""Frozen dataclasses to plain JSON data and back, guided by their type hints. The data never names a class.

An array is nested lists, or {"shape": [0, 3]} when it is empty. A number that JSON lacks is "inf", "-inf" or "nan".
Pydantic is not used, since the methods' designs hold arrays and must not depend on it.
"""

import dataclasses
import enum
import functools
import math
import sys
import types
import typing
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Union, get_args, get_origin

import numpy as np

from agent.errors import suggest

_NOT_FINITE = ("inf", "-inf", "nan")
_CELL_TYPES: dict[str, set[type]] = {"b": {bool}, "f": {int, float}}


class DecodeError(Exception):
    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}" if key else problem)


def encode(value: Any) -> Any:
    """Plain data that JSON can hold."""
    if isinstance(value, enum.Enum):
        return value.value
    if dataclasses.is_dataclass(value):
        return {name: encode(each) for name, each in kept_fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        if value.size == 0:
            return {"shape": list(value.shape)}
        return value.tolist() if np.isfinite(value).all() else encode(value.tolist())
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def kept_fields(owner: Any) -> list[tuple[str, Any]]:
    """A field that a later version added is left out while it is empty, so older designs keep their fingerprint."""
    values = ((field.name, getattr(owner, field.name), field) for field in dataclasses.fields(owner) if field.init)
    return [(name, value) for name, value, field in values if "since" not in field.metadata or value]


class Seen:
    """What the last few files held at each key. The models of identical units share all that is equal in them."""

    _MOST = 8  # kinds of unit that may take turns in a config

    def __init__(self) -> None:
        self._by_key: defaultdict[tuple[Any, str], deque[tuple[Any, Any]]] = defaultdict(
            lambda: deque(maxlen=self._MOST)
        )

    def decoded(self, hint: Any, data: Any, key: str, build: Callable[[], Any]) -> Any:
        for earlier, value in (known := self._by_key[hint, key]):
            if earlier == data:
                return value
        known.appendleft((data, value := build()))
        return value


def decode(hint: Any, data: Any, key: str = "", seen: Seen | None = None) -> Any:
    """Build a value of type `hint`. `key` is where `data` stands in its file, for the error."""
    if type(data) is hint and hint in (str, float, int, bool):
        return data
    origin, args = _parts(hint)
    if origin in (Union, types.UnionType):
        return _union(args, data, key, seen)
    if origin is np.ndarray or getattr(origin, "__name__", "") == "NDArray":
        return seen.decoded(hint, data, key, lambda: _array(args, data, key)) if seen else _array(args, data, key)
    if origin in (tuple, list, Sequence):
        items = _expect(list, data, key, "a list")
        if args == (str, ...) and all(type(each) is str for each in items):
            return tuple(map(sys.intern, items))  # tags' names, which the config has too
        hints = args if origin is tuple and args[-1] is not Ellipsis else args[:1] * len(items)
        if len(hints) != len(items):
            raise DecodeError(key, f"expected {len(hints)} items, not {len(items)}.")
        values = [
            decode(each, item, f"{key}[{i}]", seen) for i, (each, item) in enumerate(zip(hints, items, strict=True))
        ]
        return values if origin is list else tuple(values)
    if origin in (dict, Mapping):
        return {name: decode(args[1], item, f"{key}.{name}", seen) for name, item in _expect(dict, data, key).items()}
    if origin is Literal:
        return _choice({choice: choice for choice in args}, data, key)
    if isinstance(hint, enum.EnumType):
        return _choice({member.value: member for member in hint.__members__.values()}, data, key)  # type: ignore[var-annotated]
    if dataclasses.is_dataclass(hint):
        build = functools.partial(_dataclass, hint, _expect(dict, data, key), key, seen)
        return seen.decoded(hint, data, key, build) if seen else build()
    if hint is float:
        return _number(data, key)
    if hint is Any:
        return data
    return _expect(hint, data, key, {int: "a whole number", str: "text in quotes", bool: "true or false"}[hint])


@functools.cache
def _parts(hint: Any) -> tuple[Any, tuple[Any, ...]]:
    return get_origin(hint) or hint, get_args(hint)


def _expect(kind: type, data: Any, key: str, wanted: str = "an object of keys and values") -> Any:
    if type(data) is not kind:
        raise DecodeError(key, f"expected {wanted}, not {data!r:.40}.")
    return data


def _number(data: Any, key: str) -> float:
    if type(data) is float or data in _NOT_FINITE or (type(data) is int and abs(data) < 1e308):
        return float(data)
    raise DecodeError(key, f"expected a number, not {data!r:.40}.")


def _choice(choices: Mapping[Any, Any], data: Any, key: str) -> Any:
    if not isinstance(data, str | int) or data not in choices:
        raise DecodeError(key, f"{data!r:.40} is not allowed. {suggest(str(data), map(str, choices))}")
    return choices[data]


def _union(hints: tuple[Any, ...], data: Any, key: str, seen: Seen | None) -> Any:
    if data is None and types.NoneType in hints:
        return None
    *others, last = (hint for hint in hints if hint is not types.NoneType)
    for hint in others:
        try:
            return decode(hint, data, key, seen)
        except DecodeError:
            continue
    return decode(last, data, key, seen)


@functools.cache
def _cell_type(args: tuple[Any, ...]) -> np.dtype[Any]:
    scalar = (get_args(args[-1]) or args[-1:])[0] if args else np.float64
    return np.dtype(np.float64 if scalar is Any else scalar)


def _array(args: tuple[Any, ...], data: Any, key: str) -> Any:
    dtype = _cell_type(args)
    try:
        if isinstance(data, dict) and set(data) == {"shape"} and 0 in data["shape"]:
            return np.empty(data["shape"], dtype)
        cells = np.array(data, dtype=object)
        allowed = _CELL_TYPES.get(dtype.kind, {int})
        flat = cells.ravel().tolist()
        plain = set(map(type, flat)) <= allowed  # the usual case, with no Python step for each cell
        if plain or (dtype.kind == "f" and all(type(cell) in allowed or cell in _NOT_FINITE for cell in flat)):
            return cells.astype(dtype)
    except (ValueError, TypeError, OverflowError):
        pass
    raise DecodeError(key, "expected an array of numbers, with rows of equal length.")


@functools.cache
def _hints(kind: Any) -> dict[str, Any]:
    return typing.get_type_hints(kind)


@functools.cache
def _fields(kind: Any) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def _dataclass(kind: Any, data: dict[str, Any], key: str, seen: Seen | None) -> Any:
    fields = _fields(kind)
    for name in data:
        if name not in fields:
            raise DecodeError(key, f"unknown key {name!r}. {suggest(name, fields)}")
    for name, field in fields.items():
        if name not in data and field.default is field.default_factory is dataclasses.MISSING:
            raise DecodeError(key, f"the key '{name}' is missing.")
    values = {name: decode(_hints(kind)[name], item, f"{key}.{name}".lstrip("."), seen) for name, item in data.items()}
    try:
        return kind(**values)
    except (ValueError, IndexError) as error:
        raise DecodeError(key, str(error)) from error
