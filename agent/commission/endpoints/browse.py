"""What browsing found, as YAML that pastes into a config. A server's text never becomes structure."""

from collections.abc import Iterator, Mapping, Sequence

from agent.commission.yaml_text import scalar
from drivers.interface import Found

_LONGEST_NAME = 100  # a YAML key must fit in 1024 characters, escapes included


def printable(text: str) -> str:
    """Text from a server, with nothing that could start a line or steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def endpoint_lines(name: str, keys: Mapping[str, object]) -> list[str]:
    """The `endpoints` block of a config."""
    return ["endpoints:", f"  {scalar(name)}: {scalar(keys)}"]


def keys_of(endpoint: str, found: Found) -> dict[str, object]:
    description = " ".join(printable(found.description).split())[:200]
    about = {"unit": printable(found.unit), "range": found.range, "description": description}
    return {"endpoint": endpoint, **found.address, **{key: each for key, each in about.items() if each}}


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
        keys = scalar(keys_of(endpoint, each))
        entries.append(f"  {'# ' if each.alternative else ''}{scalar(name)}: {keys}")
    width = min(max(map(len, entries), default=0), 100)
    yield "tags:"
    for entry, each in zip(entries, found, strict=True):
        yield f"{entry:<{width}}  # {printable(each.note)}"
