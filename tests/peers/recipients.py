"""Servers on loopback that take notifications: HTTP, SMTP and mosquitto."""

import contextlib
import email
import email.policy
import json
import queue
import shutil
import socket
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from paho.mqtt import client as mqtt

MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def webhook():
    """`status` is its answer, and may be a function of the message. It answers once `free` is set."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.free.wait(30)
            status = server.status(message) if callable(server.status) else server.status
            server.tried.append(message)
            server.headers, server.path = self.headers, self.path
            server.taken += [message] * (status < 300)
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

        def log_message(self, *_):
            """Quiet."""

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.status, server.tried, server.taken, server.free = 200, [], [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}/hook"
        server.free.set()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.free.set()
        server.shutdown()


@contextlib.contextmanager
def mail_server(user, password):
    """Gives its port, and the mails that it has taken."""
    mails = []

    class Handler:
        async def handle_DATA(self, server, session, envelope):
            mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    def check(server, session, envelope, mechanism, given):
        return AuthResult(success=(given.login.decode(), given.password.decode()) == (user, password), handled=False)

    keys = {"authenticator": check, "auth_require_tls": False, "server_hostname": "mail.test"}
    (controller := Controller(Handler(), "127.0.0.1", free_port(), ready_timeout=30, **keys)).start()
    try:
        yield controller.port, mails
    finally:
        controller.stop()


@contextlib.contextmanager
def broker(folder, *, open_to_all=True):
    """Gives its port, and a queue of each topic and payload that it passes on."""
    port, heard = free_port(), queue.Queue()
    (folder / "mosquitto.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous {str(open_to_all).lower()}\n")
    client, answered = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), threading.Event()
    client.on_connect = lambda *_: client.subscribe("#", 1) if open_to_all else answered.set()
    client.on_subscribe = lambda *_: answered.set()
    client.on_message = lambda _, __, message: heard.put((message.topic, json.loads(message.payload)))
    with subprocess.Popen([MOSQUITTO, "-c", folder / "mosquitto.conf"], stderr=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None:
                with contextlib.suppress(ConnectionError):
                    client.connect("127.0.0.1", port)
                    break
                time.sleep(0.02)
            client.loop_start()
            assert answered.wait(30)
            yield port, heard
        finally:
            client.disconnect()
            process.kill()
