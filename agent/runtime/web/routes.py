"""What is served where."""

import asyncio
import contextlib
import re
from collections.abc import Callable, Iterator
from http import HTTPStatus
from importlib.resources import files
from typing import NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from agent.config.schema import Config
from agent.errors import InputError
from agent.runtime.feed import Feed
from agent.runtime.inputs.commands import Submit
from agent.runtime.outputs.metrics import Exposition
from agent.runtime.store.history.recorder import HistoryRecorder
from agent.runtime.web.access import Access
from agent.runtime.web.actions import Actions
from agent.runtime.web.listener import bind, listening
from agent.runtime.web.messages import Request, Response, Route, as_json, plain
from agent.runtime.web.past import Past
from agent.runtime.web.screens.page import Page
from agent.runtime.web.status import TROUBLE_FIRST, Status, unready
from agent.runtime.web.stories import Stories
from agent.runtime.web.tls import Tls
from agent.runtime.web.trends import Trends

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


class Served(NamedTuple):
    """What the server knows of an agent."""

    feed: Feed
    submit: Submit
    config: Callable[[], Config]  # as it is in force
    now: Callable[[], float]  # monotonic
    recorder: HistoryRecorder | None


@contextlib.contextmanager
def serving_web(agent: Served, listen: tuple[str, int], setting: str) -> Iterator[int]:
    """Call it on the agent's loop. It serves from threads of its own, and gives the port.

    `setting` is where the user chose the address.
    """
    host, port = listen
    tls = Tls(keys, agent.feed).context if (keys := agent.config().page.tls) else None
    routes = _routes(agent)
    try:
        bound = bind(host, port)
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Cannot serve metrics and the status page on {host}:{port}: {getattr(error, 'strerror', error)}. "
            f"Stop whatever listens there, or change {setting}."
        ) from error
    with listening(bound, routes, tls):
        yield bound.getsockname()[1]


def _routes(agent: Served) -> dict[str, Route]:
    feed, folder = agent.feed, agent.config().state_dir
    stories, trends, access = Stories(folder, agent.recorder), Trends(feed), Access(agent.config, agent.now)
    page, metrics, process = (
        Page(feed, trends, stories, Past(feed, folder), access),
        Exposition(feed),
        CollectorRegistry(),
    )
    ProcessCollector(namespace="plantwatch", registry=process)
    return {
        **_static(),
        **_api(Status(feed, stories, trends)),
        **Actions(feed, access, agent.submit, asyncio.get_running_loop()).routes(),
        "/page/screen": Route(lambda request: as_json(page.screen(request)), costly=True),
        "/healthz": Route(lambda _: _probe("cycles have stopped" if feed.status().stalled else None), in_clear=True),
        "/readyz": Route(lambda _: _probe(unready(feed)), in_clear=True),
        "/metrics": Route(lambda _: Response(metrics.text() + generate_latest(process), _METRICS_TYPE), costly=True),
    }


def _api(status: Status) -> dict[str, Route]:
    def overview(request: Request) -> Response:
        state, page = request.query.get("state", ""), request.query.get("page", "1")
        if state and state not in TROUBLE_FIRST:
            return plain(HTTPStatus.BAD_REQUEST, f"state is one of {', '.join(TROUBLE_FIRST)}.")
        if not re.fullmatch("[1-9][0-9]{0,5}", page):
            return plain(HTTPStatus.BAD_REQUEST, "page is a whole number from 1 to 999999.")
        return as_json(status.overview(request.query.get("search", ""), state, int(page)))

    def section(request: Request) -> Response:
        document = status.section(request.query.get("name", ""))
        return as_json(document) if document else plain(HTTPStatus.NOT_FOUND, "No section has this name.")

    def story(request: Request) -> Response:
        query = request.query
        if not re.fullmatch(r"[0-9]{1,12}(\.[0-9]{1,12})?", raised := query.get("raised", "")):
            return plain(HTTPStatus.BAD_REQUEST, "raised is an alarm's time, in seconds since 1970.")
        document = status.story(query.get("section", ""), float(raised), query.get("opened_as", ""))
        return as_json(document) if document else plain(HTTPStatus.NOT_FOUND, "No such alarm is on record.")

    answers = {"status": overview, "section": section, "story": story, "health": lambda _: as_json(status.worklist())}
    return {f"/api/v1/{name}": Route(answer, costly=True) for name, answer in answers.items()}


def _static() -> dict[str, Route]:
    def route(body: bytes, media_type: str) -> Route:
        return Route(lambda _: Response(body, f"{media_type}; charset=utf-8"))

    return {
        f"/{each.name.removesuffix('index.html')}": route(each.read_bytes(), _MEDIA_TYPES[ending])
        for each in (files("agent.runtime.web") / "static").iterdir()
        if (ending := each.name.rpartition(".")[2]) in _MEDIA_TYPES
    }


def _probe(trouble: str | None) -> Response:
    return plain(HTTPStatus.SERVICE_UNAVAILABLE, trouble) if trouble else plain(HTTPStatus.OK, "ok")
