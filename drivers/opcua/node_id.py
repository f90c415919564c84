"""Node ids in their text form (OPC UA Part 6, 5.1.12) and browse paths, parsed without the wire library."""

import base64
import re
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import unquote
from uuid import UUID

STANDARD_NAMESPACE = "http://opcfoundation.org/UA/"
MAX_LENGTH = 4096
MAX_DEPTH = 32

_FORM = re.compile(r"(?:ns=(?P<index>[0-9]+);|nsu=(?P<uri>[^;]+);)?(?P<kind>[isgb])=(?P<text>.+)", re.DOTALL)

Identifier = int | str | UUID | bytes


@dataclass(frozen=True)
class NodeName:
    """`namespace` is a URI, or an index into the server's list of them."""

    namespace: int | str
    identifier: Identifier


@lru_cache(maxsize=16)  # an address is parsed several times in a row as it is checked
def parse_node_id(text: str) -> NodeName:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a node id has at most {MAX_LENGTH} characters")
    match = _FORM.fullmatch(text)
    if not match or not text.isprintable():
        raise ValueError(f'{text!r} is not a node id: write it like "nsu=urn:plant;s=TX110" or "ns=2;i=1001"')
    index = int(match["index"] or 0)
    if index > 0xFFFF:
        raise ValueError("a namespace index is at most 65535")
    return NodeName(unquote(match["uri"]) if match["uri"] else index, _identifier(match["kind"], match["text"]))


def _identifier(kind: str, text: str) -> Identifier:
    if kind == "s":
        return text
    if kind == "i":
        if not (text.isascii() and text.isdigit() and int(text) <= 0xFFFFFFFF):
            raise ValueError(f"i= takes a whole number up to 4294967295, not {text!r}: use s= for a name")
        return int(text)
    try:
        return UUID(text) if kind == "g" else base64.b64decode(text, validate=True)
    except ValueError:
        raise ValueError(f"{kind}= takes {'a GUID' if kind == 'g' else 'base64 text'}, not {text!r}") from None


def format_node_id(name: NodeName) -> str:
    if isinstance(name.namespace, int):
        prefix = f"ns={name.namespace};" if name.namespace else ""
    else:
        prefix = f"nsu={name.namespace.replace('%', '%25').replace(';', '%3B')};"
    if isinstance(name.identifier, bytes):
        return f"{prefix}b={base64.b64encode(name.identifier).decode()}"
    kind = "s" if isinstance(name.identifier, str) else "g" if isinstance(name.identifier, UUID) else "i"
    return f"{prefix}{kind}={name.identifier}"


def parse_path(text: str) -> tuple[str, ...]:
    """The browse names on the way down from the Objects folder."""
    names = text.removeprefix("/").split("/")
    if len(text) > MAX_LENGTH or len(names) > MAX_DEPTH:
        raise ValueError(f"a path has at most {MAX_LENGTH} characters and {MAX_DEPTH} names")
    if not all(names) or not text.isprintable():
        raise ValueError(f"{text!r} is not a path: write it like Plant/Boiler/TX110")
    return tuple(map(unquote, names))
