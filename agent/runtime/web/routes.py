"""What is served where."""

import contextlib
import json
import re
from collections.abc import Iterator
from http import HTTPStatus
from importlib.resources import files

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from agent.errors import InputError
from agent.runtime.feed import Feed
from agent.runtime.outputs.metrics import Exposition
from agent.runtime.web.listener import Query, Response, Route, bind, listening, plain
from agent.runtime.web.status import TROUBLE_FIRST, Document, Status
from agent.runtime.web.stories import Stories

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_STATIC = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}


@contextlib.contextmanager
def serving_web(feed: Feed, listen: tuple[str, int], setting: str, stories: Stories) -> Iterator[int]:
    """Serves from threads of its own, and gives the port. `setting` is where the user chose the address."""
    host, port = listen
    try:
        bound = bind(host, port)
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Cannot serve metrics and the status page on {host}:{port}: {getattr(error, 'strerror', error)}. "
            f"Stop whatever listens there, or change {setting}."
        ) from error
    with listening(bound, _routes(feed, Status(feed, stories))):
        yield bound.getsockname()[1]


def _routes(feed: Feed, status: Status) -> dict[str, Route]:
    metrics = Exposition(feed)
    process = CollectorRegistry()
    ProcessCollector(namespace="plantwatch", registry=process)

    def overview(query: Query) -> Response:
        state, page = query.get("state", ""), query.get("page", "1")
        if state and state not in TROUBLE_FIRST:
            return plain(HTTPStatus.BAD_REQUEST, f"state is one of {', '.join(TROUBLE_FIRST)}.")
        if not re.fullmatch("[1-9][0-9]{0,5}", page):
            return plain(HTTPStatus.BAD_REQUEST, "page is a whole number from 1 to 999999.")
        return _json(status.overview(query.get("search", ""), state, int(page)))

    def section(query: Query) -> Response:
        document = status.section(query.get("name", ""))
        return _json(document) if document else plain(HTTPStatus.NOT_FOUND, "No section has this name.")

    def story(query: Query) -> Response:
        if not re.fullmatch(r"[0-9]{1,12}(\.[0-9]{1,12})?", raised := query.get("raised", "")):
            return plain(HTTPStatus.BAD_REQUEST, "raised is an alarm's time, in seconds since 1970.")
        document = status.story(query.get("section", ""), float(raised), query.get("opened_as", ""))
        return _json(document) if document else plain(HTTPStatus.NOT_FOUND, "No such alarm is on record.")

    return {path: _static(*asset) for path, asset in _STATIC.items()} | {
        "/healthz": Route(lambda _: _probe("cycles have stopped" if feed.status().stalled else None)),
        "/readyz": Route(lambda _: _probe(status.unready())),
        "/metrics": Route(lambda _: Response(metrics.text() + generate_latest(process), _METRICS_TYPE), costly=True),
        "/api/v1/status": Route(overview, costly=True),
        "/api/v1/section": Route(section, costly=True),
        "/api/v1/story": Route(story, costly=True),
        "/api/v1/health": Route(lambda _: _json(status.worklist()), costly=True),
    }


def _static(name: str, media_type: str) -> Route:
    response = Response((files("agent.runtime.web") / "static" / name).read_bytes(), f"{media_type}; charset=utf-8")
    return Route(lambda _: response)


def _probe(trouble: str | None) -> Response:
    return plain(HTTPStatus.SERVICE_UNAVAILABLE, trouble) if trouble else plain(HTTPStatus.OK, "ok")


def _json(document: Document) -> Response:
    return Response(json.dumps(document, allow_nan=False, separators=(",", ":")).encode(), "application/json")
