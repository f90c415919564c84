"""A small GET-only HTTP server whose cost does not depend on how its clients behave.

One thread moves bytes for every connection, so a stuck client holds a socket but no thread. Each costly route has
one more, to build its answers in turn. When connections run out the oldest is dropped, so a probe always gets in.
The standard library's threading server, which prometheus-client uses, holds a thread for each silent client.
"""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from http import HTTPStatus
from urllib.parse import parse_qsl, urlsplit

import structlog

MAX_CONNECTIONS = 64
MAX_REQUEST_BYTES = 16384
REQUEST_S = 5.0
ANSWER_S = 30.0

_HEADERS = (
    "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'\r\n"
    "X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\nAllow: GET, HEAD\r\nConnection: close\r\n"
)

Query = Mapping[str, str]

log = structlog.get_logger()


@dataclass(frozen=True)
class Response:
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


@dataclass(frozen=True)
class Route:
    answer: Callable[[Query], Response]
    costly: bool = False  # waits its turn; other routes are answered at once


def plain(status: HTTPStatus, text: str) -> Response:
    return Response(f"{text}\n".encode(), status=status)


def bind(host: str, port: int) -> socket.socket:
    family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    return socket.create_server(address, family=family, dualstack_ipv6=host == "::")


@contextlib.contextmanager
def listening(bound: socket.socket, routes: Mapping[str, Route]) -> Iterator[None]:
    """Serves until the block ends, then drops every connection and closes the socket."""
    stop: Future[None] = Future()
    with bound, contextlib.ExitStack() as stack:
        costly = [path for path, route in routes.items() if route.costly]
        builders = {path: stack.enter_context(ThreadPoolExecutor(1, "http-answers")) for path in costly}
        serve = _Listener(routes, builders).serve
        thread = threading.Thread(target=lambda: asyncio.run(serve(bound, stop)), name="http", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set_result(None)
            thread.join()


class _Listener:
    def __init__(self, routes: Mapping[str, Route], builders: Mapping[str, ThreadPoolExecutor]) -> None:
        self._routes = routes
        self._builders = builders
        self._open: dict[asyncio.Task[None], asyncio.StreamWriter] = {}  # oldest first

    async def serve(self, bound: socket.socket, stop: Future[None]) -> None:
        server = await asyncio.start_server(self._admit, sock=bound, limit=MAX_REQUEST_BYTES)
        await asyncio.wrap_future(stop)
        server.close()
        for task in list(self._open):
            self._drop(task)

    def _admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._open) >= MAX_CONNECTIONS:
            self._drop(next(iter(self._open)))
        task = asyncio.create_task(self._converse(reader, writer))
        self._open[task] = writer
        task.add_done_callback(self._drop)

    def _drop(self, task: asyncio.Task[None]) -> None:
        task.cancel()
        writer = self._open.pop(task, None)
        if writer and (not writer.is_closing() or writer.transport.get_write_buffer_size()):
            writer.transport.abort()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, EOFError):  # the client has left, or has run out of time
            try:
                async with asyncio.timeout(REQUEST_S):
                    request = await reader.readuntil(b"\r\n\r\n")
            except asyncio.LimitOverrunError:
                request = None
            async with asyncio.timeout(ANSWER_S):
                response = await self._answer(request)
                writer.write(
                    f"HTTP/1.1 {response.status.value} {response.status.phrase}\r\n{_HEADERS}"
                    f"Content-Type: {response.content_type}\r\nContent-Length: {len(response.body)}\r\n\r\n".encode()
                )
                if not (request or b"").startswith(b"HEAD "):
                    writer.write(response.body)
                writer.close()
                await writer.wait_closed()

    async def _answer(self, request: bytes | None) -> Response:
        if request is None:
            return plain(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, f"Send at most {MAX_REQUEST_BYTES} bytes.")
        try:
            method, target, _ = request.partition(b"\r\n")[0].decode().split(" ")
            url = urlsplit(target)
            query = dict(parse_qsl(url.query, max_num_fields=16))
        except ValueError:
            return plain(HTTPStatus.BAD_REQUEST, "The request line is not understood.")
        if method not in ("GET", "HEAD"):
            return plain(HTTPStatus.METHOD_NOT_ALLOWED, "This server is read-only.")
        if (route := self._routes.get(url.path)) is None:
            return plain(HTTPStatus.NOT_FOUND, "No such page. The status page is at /.")
        try:
            if route.costly:
                return await asyncio.get_running_loop().run_in_executor(self._builders[url.path], route.answer, query)
            return route.answer(query)
        except Exception:
            log.exception("could not answer an HTTP request", path=url.path)
            return plain(HTTPStatus.INTERNAL_SERVER_ERROR, "The agent's log has the reason.")
