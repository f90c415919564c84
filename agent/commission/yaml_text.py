"""Values as YAML on one line. Whatever a name or description holds, it never becomes structure."""

import re
from collections.abc import Mapping

_PLAIN = re.compile(r"(?!<<)[A-Za-z_<][\w./<>-]*|[1-9][0-9.]*(ms|[smhd]|%( span)?)", re.ASCII)


def scalar(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{scalar(key)}: {scalar(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(scalar, value))}]"
    if isinstance(value, float):
        return f"{value:.10g}"
    if not isinstance(value, str) or _PLAIN.fullmatch(value):
        return str(value)
    return '"' + "".join(map(_escaped, value)) + '"'


def _escaped(character: str) -> str:
    """By number, since a config takes a short escape, such as that of a tab, for a slip in a Windows path."""
    if not character.isprintable():
        return f"\\u{ord(character):04X}" if ord(character) <= 0xFFFF else f"\\U{ord(character):08X}"
    return "\\" + character if character in '"\\' else character
