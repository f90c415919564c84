"""Secure connections to a real server: its certificate, its clock, and its reverse calls."""

import asyncio
import contextlib
import socket
import struct
from dataclasses import replace
from datetime import timedelta

import pytest
import pytest_asyncio
from asyncua import Server, ua
from asyncua.common.connection import SecureConnection
from asyncua.server.internal_session import InternalSession
from click.testing import CliRunner
from structlog.testing import capture_logs

from agent.cli.main import cli
from drivers.interface import LinkError
from drivers.opcua import reverse
from drivers.opcua.certificates import Identity, der, save_identity
from drivers.opcua.security import CheckedClient
from drivers.opcua.session import Session
from drivers.opcua.settings import OpcUaSettings
from drivers.opcua.trust import add_trusted
from tests.peers.holders import URI, Holder, put

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def server():
    """Its certificate is from an intermediate authority."""
    server = Server()
    server.root = Holder("root", ca=True)
    server.site = Holder("site", server.root, ca=True)
    server.holder = Holder("plc", server.site)
    await server.init()
    await server.set_application_uri(URI)
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.set_security_policy(
        [kind for kind in ua.SecurityPolicyType if "Basic256Sha256" in kind.name or not kind.value]
    )
    server.iserver.certificate, server.iserver.private_key = server.holder.certificate, server.holder.key
    async with server:
        server.url = f"opc.tcp://127.0.0.1:{server.bserver.port}"
        yield server


@pytest.fixture
def settings(server, tmp_path):
    own = Holder("agent")
    save_identity(Identity(own.certificate, own.key), tmp_path)
    put(tmp_path / "authorities/chain.pem", server.site, server.root)
    put(tmp_path / "crl/all.pem", server.site.revokes(), server.root.revokes())
    return lambda **keys: OpcUaSettings(**{"url": server.url, "security": "encrypt", "pki": tmp_path} | keys)


async def log_in(settings):
    session = Session(settings, settings.url)
    try:
        await session.open()
    finally:
        await session.close()


def describe_as(server, monkeypatch, **fields):
    for endpoint in server.iserver.endpoints:
        for name, value in fields.items():
            monkeypatch.setattr(endpoint, name, value)


async def test_another_application_uri_refuses_until_trusted_and_is_then_logged_once(
    server, settings, tmp_path, monkeypatch
):
    await log_in(settings())
    describe_as(server, monkeypatch, Server=ua.ApplicationDescription(ApplicationUri="urn:other"))
    with pytest.raises(LinkError, match="URI is 'urn:other'"):
        await log_in(settings())
    add_trusted(server.holder.certificate, server.url, tmp_path)
    with capture_logs() as logs:
        for _ in range(2):
            await log_in(settings())
    assert ["urn:other" in each["reason"] for each in logs if each["log_level"] == "warning"] == [True]


async def test_a_revoked_server_is_refused_and_cannot_be_trusted(server, settings, tmp_path):
    async def trust():
        arguments = ["trust", server.url, "--pki", str(tmp_path)]
        return await asyncio.to_thread(CliRunner().invoke, cli, arguments, input="y\n")

    put(tmp_path / "crl/all.pem", server.site.revokes(days=-1), server.root.revokes())
    trusted = await trust()
    assert (trusted.exit_code, "out of date" in trusted.output) == (0, True)
    put(tmp_path / "crl/all.pem", server.site.revokes(), server.root.revokes(server.site))
    with pytest.raises(LinkError, match="'CN=site' was revoked"):
        await log_in(settings())
    refused = await trust()
    assert (refused.exit_code, "was revoked" in refused.output) == (2, True)


async def test_the_issuers_that_a_server_sends_count_for_a_password_too(server, settings, tmp_path, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "secret")
    put(tmp_path / "authorities/chain.pem", server.root)
    describe_as(server, monkeypatch, ServerCertificate=der(server.holder.certificate) + der(server.site.certificate))
    await log_in(settings(security="sign", username="ann", password_env="PLC_PASSWORD"))


async def test_a_malformed_certificate_is_named_as_such(server, settings, monkeypatch):
    describe_as(server, monkeypatch, ServerCertificate=der(server.holder.certificate)[:-1])
    with pytest.raises(LinkError, match="certificate is malformed"):
        await log_in(settings())


@pytest.mark.parametrize(("security", "days"), [("none", -1), ("sign", -9000), ("encrypt", -1), ("encrypt", 1)])
async def test_a_renewal_keeps_the_session_whatever_the_servers_clock(settings, monkeypatch, security, days):
    def misdated(connection, *arguments, plain=SecureConnection.open):
        result = plain(connection, *arguments)
        token = result.SecurityToken
        return replace(result, SecurityToken=replace(token, CreatedAt=token.CreatedAt + timedelta(days=days)))

    async def renew():
        await client.open_secure_channel(renew=True)
        client.uaclient.revolve_security_token()

    async def slowly(*arguments, plain=InternalSession.read):
        await asyncio.sleep(0.05)
        return await plain(*arguments)

    monkeypatch.setattr(SecureConnection, "open", misdated)
    monkeypatch.setattr(InternalSession, "read", slowly)
    client = CheckedClient(settings(security=security), settings().url)
    await client.log_in()
    try:
        for _ in range(3):
            # The read is sent before the renewal is answered, so its reply comes under the old token.
            await asyncio.gather(renew(), client.nodes.server_state.read_value())
            assert await client.nodes.server_state.read_value() == ua.ServerState.Running
    finally:
        await client.disconnect()


class Caller:
    """A server's reverse calls, each made when the test says so."""

    def __init__(self, server):
        self._server = server
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]

    async def call(self):
        async def pump(reader, writer):
            with contextlib.closing(writer), contextlib.suppress(OSError):
                while data := await reader.read(65536):
                    writer.write(data)

        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        body = b"".join(struct.pack("<i", len(each)) + each for each in (URI.encode(), self._server.url.encode()))
        writer.write(b"RHEF" + struct.pack("<I", 8 + len(body)) + body)
        inner = await asyncio.open_connection("127.0.0.1", self._server.bserver.port)
        await asyncio.gather(pump(reader, inner[1]), pump(inner[0], writer))


async def test_a_secure_reverse_connection_needs_only_one_call_in_each_attempt(server, settings, monkeypatch):
    caller = Caller(server)
    keys = settings(reverse_connect=f"127.0.0.1:{caller.port}", handshake_timeout=20)

    async def take(port, *arguments, plain=reverse._ReversePort.take):
        """The wait for a call that will not come is cut short."""
        return await plain(port, *arguments[:-1], arguments[-1] if calls and calls.pop() else 0)

    async def attempt(*, called=True):
        calls[:] = [called]
        outcome, *_ = await asyncio.gather(
            log_in(keys), *[caller.call() for _ in range(called)], return_exceptions=True
        )
        return outcome and str(outcome)

    calls = []
    monkeypatch.setattr(reverse._ReversePort, "take", take)
    assert "raise `handshake_timeout`" in await attempt(called=False)
    assert "did not call" in await attempt()  # that call told the endpoints
    assert "did not call" in await attempt(called=False)
    assert [await attempt(), await attempt()] == [None, None]

    renewed = Holder("plc", server.site)
    describe_as(server, monkeypatch, ServerCertificate=der(renewed.certificate))
    for policy in server._policies:
        monkeypatch.setattr(policy, "certificate", renewed.certificate)
    assert await attempt()
    assert "did not call" in await attempt()
    assert await attempt() is None
