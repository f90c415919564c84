import contextlib
import socket
import threading

import pytest

from agent.runtime.web import listener
from agent.runtime.web.listener import MAX_BODY_BYTES, MAX_CONNECTIONS, MAX_LINE_BYTES, bind, listening
from agent.runtime.web.messages import Response, Route

END = b" HTTP/1.1\r\nHost: any\r\n\r\n"
LARGE = 20_000_000  # more than the socket buffers hold


@pytest.fixture
def connect():
    release = threading.Event()
    routes = {
        "/quick": Route(lambda _: Response(b"hello")),
        "/large": Route(lambda _: Response(bytes(LARGE))),
        "/stuck": Route(lambda _: Response(bytes(release.wait())), costly=True),
        "/broken": Route(lambda request: Response(request.query["absent"]), costly=True),
        "/echo": Route(lambda request: Response(request.body), acts=True),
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
    ("start", "code"),
    [(b"GET /quick", 200), (b"POST /quick", 405), (b"GET /echo", 405), (b"GET /other", 404), (b"GET /broken", 500)],
)
def test_every_request_gets_its_status_and_the_policy(connect, start, code):
    text = answer(connect(start + END))
    assert int(text.split()[1]) == code
    assert b"Content-Security-Policy: default-src 'none'" in text


@pytest.mark.parametrize(
    "sent",
    [
        b"\xff\x00\r\n\r\n",
        b"GET /" + b"a" * MAX_LINE_BYTES + END,
        b"GET / HTTP/1.1\r\n" + b"A: secret\r\n" * 100 + b"\r\n",
    ],
    ids=["noise", "long line", "many headers"],
)
def test_what_is_no_request_is_refused_and_not_logged(connect, sent, caplog, capfd):
    assert answer(connect(sent)).split()[1] == b"400"
    assert (caplog.text, capfd.readouterr().err) == ("", "")


@pytest.mark.parametrize("sent", [b"GET /quick HTTP/1.0\r\n\r\n", b"GET /quick HTTP/1.1\r\n\r\n"])
def test_a_probe_need_name_no_host(connect, sent):
    assert answer(connect(sent)).endswith(b"hello")


@pytest.mark.parametrize("chunked", [False, True])
def test_a_body_is_taken_up_to_the_limit(connect, chunked):
    def status(size):
        framed = (
            b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n" if chunked else b"Content-Length: %d\r\n\r\n%s"
        )
        return answer(connect(b"POST /echo HTTP/1.1\r\nHost: any\r\n" + framed % (size, bytes(size)))).split()[1]

    assert (status(MAX_BODY_BYTES), status(MAX_BODY_BYTES + 1)) == (b"200", b"413")


def test_head_has_no_body_and_a_large_body_is_whole(connect):
    head = answer(connect(b"HEAD /quick" + END))
    assert (b"Content-Length: 5\r\n" in head, head.endswith(b"\r\n\r\n")) == (True, True)
    assert len(answer(connect(b"GET /large" + END)).partition(b"\r\n\r\n")[2]) == LARGE


def test_stuck_clients_hold_no_threads_and_lock_nobody_out(connect, monkeypatch):
    monkeypatch.setattr(listener, "REQUEST_S", 600)
    oldest = connect(b"")
    for _ in range(MAX_CONNECTIONS):
        connect(b"GET /qui")
        connect(b"GET /stuck" + END)
    connect(b"GET /large" + END)
    assert answer(connect(b"GET /quick" + END)).endswith(b"hello")
    assert answer(connect(b"GET /broken" + END)).split()[1] == b"500"
    assert answer(oldest) == b""
    assert sum(thread.name.startswith("http") for thread in threading.enumerate()) == 3


@pytest.mark.parametrize("sent", [b"", b"GET /qui", b"POST /echo HTTP/1.1\r\nHost: any\r\nContent-Length: 9\r\n\r\n{"])
def test_an_unfinished_request_is_dropped(connect, monkeypatch, sent):
    monkeypatch.setattr(listener, "REQUEST_S", 0.01)
    with contextlib.suppress(ConnectionResetError):
        assert answer(connect(sent)) == b""


def test_an_answer_that_never_comes_frees_its_connection(connect, monkeypatch):
    monkeypatch.setattr(listener, "ANSWER_S", 0.01)
    monkeypatch.setattr(listener, "REQUEST_S", 600)
    assert answer(connect(b"GET /stuck" + END)) == b""
