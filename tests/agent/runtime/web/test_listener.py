import contextlib
import socket
import threading

import pytest

from agent.runtime.web import listener
from agent.runtime.web.listener import MAX_CONNECTIONS, MAX_REQUEST_BYTES, Response, Route, bind, listening

LARGE = 20_000_000  # more than the socket buffers hold


@pytest.fixture
def connect():
    release = threading.Event()
    routes = {
        "/quick": Route(lambda _: Response(b"hello")),
        "/large": Route(lambda _: Response(bytes(LARGE))),
        "/stuck": Route(lambda _: Response(bytes(release.wait())), costly=True),
        "/broken": Route(lambda query: Response(query["absent"]), costly=True),
    }
    bound = bind("127.0.0.1", 0)
    address = bound.getsockname()
    with contextlib.ExitStack() as clients, listening(bound, routes):

        def connect(request):
            client = clients.enter_context(socket.create_connection(address, timeout=20))
            client.sendall(request)
            return client

        yield connect
        release.set()


def answer(client):
    with client.makefile("rb") as stream:
        return stream.read()


@pytest.mark.parametrize(
    ("line", "code"),
    [
        (b"GET /quick HTTP/1.1", b"200"),
        (b"POST /quick HTTP/1.1", b"405"),
        (b"GET /other HTTP/1.1", b"404"),
        (b"GET /broken HTTP/1.1", b"500"),
        (b"GET //[ HTTP/1.1", b"400"),
        (b"\xff\x00", b"400"),
        (b"GET /" + b"a" * MAX_REQUEST_BYTES + b" HTTP/1.1", b"431"),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_every_request_gets_its_status_and_the_policy(connect, line, code):
    text = answer(connect(line + b"\r\n\r\n"))
    assert text.split()[1] == code
    assert b"Content-Security-Policy: default-src 'none'" in text


def test_head_has_no_body_and_a_large_body_is_whole(connect):
    assert answer(connect(b"HEAD /quick HTTP/1.1\r\n\r\n")).endswith(b"Content-Length: 5\r\n\r\n")
    assert len(answer(connect(b"GET /large HTTP/1.1\r\n\r\n")).partition(b"\r\n\r\n")[2]) == LARGE


def test_stuck_clients_hold_no_threads_and_lock_nobody_out(connect, monkeypatch):
    monkeypatch.setattr(listener, "REQUEST_S", 600)
    oldest = connect(b"")
    for _ in range(MAX_CONNECTIONS):
        connect(b"GET /qui")
        connect(b"GET /stuck HTTP/1.1\r\n\r\n")
    connect(b"GET /large HTTP/1.1\r\n\r\n")
    assert answer(connect(b"GET /quick HTTP/1.1\r\n\r\n")).endswith(b"hello")
    assert answer(connect(b"GET /broken HTTP/1.1\r\n\r\n")).split()[1] == b"500"
    assert answer(oldest) == b""
    assert sum(thread.name.startswith("http") for thread in threading.enumerate()) == 3


def test_an_unfinished_request_is_dropped(connect, monkeypatch):
    monkeypatch.setattr(listener, "REQUEST_S", 0.01)
    assert answer(connect(b"")) == b""
