"""An HTTP server whose cost does not depend on how its clients behave. aiohttp speaks the protocol.

One thread moves bytes for every connection, so a stuck client holds a socket but no thread. Each costly route has
one more, to build its answers in turn. aiohttp limits neither the number of connections nor the time that a body or
an answer may take, so they are accepted here. When they run out the oldest is dropped, and a probe always gets in.
"""

import asyncio
import contextlib
import logging
import socket
import ssl
import threading
from collections.abc import Awaitable, Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from http import HTTPStatus

import structlog
from aiohttp import web
from aiohttp.http import HttpProcessingError

from agent.runtime.web.messages import RefusalError, Request, Response, Route, plain

MAX_CONNECTIONS = 64
MAX_LINE_BYTES, MAX_HEADERS, MAX_BODY_BYTES = 16384, 64, 8192
REQUEST_S = 5.0
ANSWER_S = 30.0

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Server": "plantwatch",
}
_TLS_HANDSHAKE = b"\x16"
_UNHEARD = logging.Logger("http", logging.CRITICAL)  # aiohttp quotes a malformed request, which may hold a password

log = structlog.get_logger()


def bind(host: str, port: int) -> socket.socket:
    family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    return socket.create_server(address, family=family, dualstack_ipv6=host == "::")


@contextlib.contextmanager
def listening(
    bound: socket.socket, routes: Mapping[str, Route], tls: Callable[[], ssl.SSLContext] | None = None
) -> Iterator[None]:
    """Serves until the block ends, then drops every connection and closes the socket."""
    stop: Future[None] = Future()
    with bound, contextlib.ExitStack() as stack:
        costly = [path for path, route in routes.items() if route.costly]
        builders = {path: stack.enter_context(ThreadPoolExecutor(1, "http-answers")) for path in costly}

        def run() -> None:
            with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # Windows' own cannot peek
                runner.run(_Listener(routes, builders, tls).serve(bound, stop))

        thread = threading.Thread(target=run, name="http", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set_result(None)
            thread.join()


class _Connection(web.RequestHandler):
    """aiohttp's protocol for one connection, which says when that has closed."""

    def __init__(self, answer: Callable[[web.BaseRequest], Awaitable[web.Response]]) -> None:
        super().__init__(
            web.Server(answer, handler_cancellation=True),
            loop=asyncio.get_running_loop(),
            logger=_UNHEARD,
            access_log=_UNHEARD,
            max_line_size=MAX_LINE_BYTES,
            max_field_size=MAX_LINE_BYTES,
            max_headers=MAX_HEADERS,
            auto_decompress=False,
        )
        self.closed = asyncio.Event()

    def data_received(self, data: bytes) -> None:
        """A probe that names no host is answered as HTTP/1.0, which needs none."""
        if data.startswith((b"GET ", b"HEAD ")) and data.endswith(b"\r\n\r\n") and b"\nhost:" not in data.lower():
            data = data.replace(b" HTTP/1.1\r\n", b" HTTP/1.0\r\n", 1)
        super().data_received(data)

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self.closed.set()


class _Listener:
    def __init__(
        self,
        routes: Mapping[str, Route],
        builders: Mapping[str, ThreadPoolExecutor],
        tls: Callable[[], ssl.SSLContext] | None,
    ) -> None:
        self._routes, self._builders, self._tls = routes, builders, tls
        self._open: dict[asyncio.Task[None], None] = {}  # oldest first

    async def serve(self, bound: socket.socket, stop: Future[None]) -> None:
        """The runner cancels the connections that are left."""
        bound.setblocking(False)
        accepting = asyncio.create_task(self._accept(bound))
        await asyncio.wrap_future(stop)
        accepting.cancel()

    async def _accept(self, bound: socket.socket) -> None:
        while True:
            await _readable(bound)
            try:
                client, _ = bound.accept()
            except OSError:  # the client has left already, or the process is out of descriptors
                await asyncio.sleep(0.1)
                continue
            if len(self._open) >= MAX_CONNECTIONS:
                del self._open[oldest := next(iter(self._open))]
                oldest.cancel()
            self._open[task := asyncio.create_task(self._converse(client))] = None
            task.add_done_callback(lambda done: self._open.pop(done, None))

    async def _converse(self, client: socket.socket) -> None:
        loop, deadline = asyncio.get_running_loop(), asyncio.timeout(REQUEST_S)
        connection = _Connection(lambda request: self._answer(request, deadline))
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:  # the client has left, or run out of time
            stack.enter_context(client).setblocking(False)
            async with deadline:
                await _readable(client)
                tls = self._tls() if self._tls and client.recv(1, socket.MSG_PEEK) == _TLS_HANDSHAKE else None
                stack.pop_all()  # the transport closes it from now on
                transport, _ = await loop.connect_accepted_socket(lambda: connection, client, ssl=tls)
                stack.callback(lambda: None if connection.closed.is_set() else transport.abort())
                await connection.closed.wait()

    async def _answer(self, request: web.BaseRequest, deadline: asyncio.Timeout) -> web.Response:
        route = self._routes.get(request.path)
        methods = ("POST",) if route and route.acts else ("GET", "HEAD")
        try:
            if self._tls and not request.secure and not (route and route.in_clear):
                raise RefusalError(HTTPStatus.FORBIDDEN, "This is served over TLS. Put https:// before the address.")
            if request.method not in methods:
                raise RefusalError(HTTPStatus.METHOD_NOT_ALLOWED, f"This takes {' or '.join(methods)}.")
            if route is None:
                raise RefusalError(HTTPStatus.NOT_FOUND, "No such page. The status page is at /.")
            given = await _read(request)
            if not deadline.expired():
                deadline.reschedule(asyncio.get_running_loop().time() + ANSWER_S)
            if route.costly:
                found = await asyncio.wrap_future(self._builders[request.path].submit(route.answer, given))
            else:
                found = route.answer(given)
            response = found if isinstance(found, Response) else await found
        except RefusalError as refusal:
            response = plain(refusal.status, str(refusal))
        except Exception:
            log.exception("could not answer an HTTP request", path=request.path)
            response = plain(HTTPStatus.INTERNAL_SERVER_ERROR, "The agent's log has the reason.")
        headers = _HEADERS | {"Allow": ", ".join(methods), "Content-Type": response.content_type}
        answer = web.Response(body=response.body, status=response.status, headers=headers)
        answer.force_close()
        return answer


async def _read(request: web.BaseRequest) -> Request:
    try:
        body = await request.clone(client_max_size=MAX_BODY_BYTES).read()
    except web.HTTPRequestEntityTooLarge:
        raise RefusalError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"Send at most {MAX_BODY_BYTES} bytes.") from None
    except (web.RequestPayloadError, HttpProcessingError, OSError):
        raise RefusalError(HTTPStatus.BAD_REQUEST, "The body is not understood.") from None
    headers = {name.lower(): ", ".join(request.headers.getall(name)) for name in request.headers}
    local = request.get_extra_info("sockname", ("",))[0]
    return Request(dict(request.query), headers, body, request.remote or "", local, request.secure)


async def _readable(source: socket.socket) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(source, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(source)
