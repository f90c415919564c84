"""What browsing found, as YAML that pastes into a config. A server's text never becomes structure."""

from collections.abc import Iterator, Mapping, Sequence

from drivers.interface import Found

_LONGEST_NAME = 100  # a YAML key must fit in 1024 characters, escapes included


def printable(text: str) -> str:
    """Text from a server, with nothing that could start a line or steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def endpoint_lines(name: str, keys: Mapping[str, object]) -> list[str]:
    """The `endpoints` block of a config."""
    return ["endpoints:", f"  {_scalar(name)}: {_scalar(keys)}"]


def tag_lines(endpoint: str, found: Sequence[Found]) -> Iterator[str]:
    """Names are made unique. Other decodings of one value are comments, to swap in."""
    taken = {"<<"}  # YAML's merge key
    entries = []
    for each in found:
        name = stem = printable(each.name).strip()[:_LONGEST_NAME] or "tag"
        if not each.alternative:
            copy = 1
            while name in taken:
                copy += 1
                name = f"{stem}_{copy}"
            taken.add(name)
        unit = {"unit": printable(each.unit)} if each.unit else {}
        keys = _scalar({"endpoint": endpoint, **each.address, **unit})
        entries.append(f"  {'# ' if each.alternative else ''}{_scalar(name)}: {keys}")
    width = min(max(map(len, entries), default=0), 100)
    yield "tags:"
    for entry, each in zip(entries, found, strict=True):
        yield f"{entry:<{width}}  # {printable(each.note)}"


def _scalar(value: object) -> str:
    """The value as flow-style YAML, on one line."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_scalar(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_scalar, value))}]"
    if not isinstance(value, str) or (value.isascii() and value.isidentifier()):
        return str(value)
    return '"' + "".join(map(_escaped, value)) + '"'


def _escaped(character: str) -> str:
    """By number, since a config takes a short escape, such as that of a tab, for a slip in a Windows path."""
    if not character.isprintable():
        return f"\\u{ord(character):04X}" if ord(character) <= 0xFFFF else f"\\U{ord(character):08X}"
    return "\\" + character if character in '"\\' else character
