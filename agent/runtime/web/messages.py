"""What a route gets and gives. These are plain data, so any thread may hold them."""

import json
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from http import HTTPStatus


@dataclass(frozen=True)
class Request:
    query: Mapping[str, str]
    headers: Mapping[str, str] = field(repr=False)  # by their names in lower case
    body: bytes = field(repr=False)
    peer: str  # the IP addresses of the connection's two ends
    local: str
    secure: bool


@dataclass(frozen=True)
class Response:
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


@dataclass(frozen=True)
class Route:
    answer: Callable[[Request], Response | Awaitable[Response]]
    costly: bool = False  # waits its turn on a thread of its own; other routes must not block
    acts: bool = False  # takes POST, in place of GET and HEAD
    in_clear: bool = False  # also answers without TLS


class RefusalError(Exception):
    """Its text is the answer, for a person to read."""

    def __init__(self, status: HTTPStatus, text: str) -> None:
        super().__init__(text)
        self.status = status


def plain(status: HTTPStatus, text: str) -> Response:
    return Response(f"{text}\n".encode(errors="replace"), status=status)


def as_json(document: object) -> Response:
    text = json.dumps(document, allow_nan=False, separators=(",", ":"), default=vars)
    return Response(text.encode(), "application/json")
