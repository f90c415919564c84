"""The server process. It ends when the agent closes its standard input."""

import asyncio
import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from asyncua import ua
from asyncua.server.server import Server
from asyncua.ua.status_codes import StatusCodes

from agent.config.schema import Section
from agent.diagnosis.interface import Array, Mask
from agent.host import lower_priority
from agent.runtime.alarm.delays import Shown
from agent.runtime.alarm.lifecycle import Alarm
from agent.runtime.observe.opcua.access import GuardedServer, Users
from agent.runtime.observe.opcua.alarms import AlarmConditions
from agent.runtime.observe.opcua.messages import (
    Acknowledge,
    Acknowledged,
    Listening,
    ServedSections,
    Setup,
    Snapshot,
    encode,
    receive,
)
from agent.runtime.observe.opcua.nodes import NAMESPACE
from agent.runtime.observe.opcua.services.dispatch import Services
from agent.runtime.observe.opcua.services.limits import state_limits
from agent.runtime.observe.opcua.services.subscription import SHORTEST_INTERVAL_MS
from agent.runtime.observe.opcua.variables import Variables, status_of
from agent.runtime.write.hmi import section_tags
from drivers.libraries import silence
from drivers.opcua import certificates
from drivers.opcua.adapter import serve_with

STALE_PERIODS, STALE_MARGIN_S = 3, 1.0
PATROL_S = 0.25
MAX_UNSENT_BYTES = 16_000_000

_ENCRYPTED = [
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
]


@dataclass
class _GroupCopy:
    sections: tuple[Section, ...]
    shown: Shown | None
    values: Array
    judged: Mask
    alarms: Mapping[int, tuple[Alarm, ...]]


class Service:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._internal = GuardedServer(Users(setup, _tell))
        self._server = Server(self._internal)
        self._services = Services(self._internal.aspace, self._internal.view_service)
        self._variables = Variables(self._server, self._services.monitoring.changed)
        self._conditions = AlarmConditions(self._services, self._acknowledge)
        serve_with(self._services)
        self._layout = ServedSections((), {}, {})
        self._fresh: dict[int, Snapshot] = {}
        self._answers: deque[asyncio.Future[bool]] = deque()

    async def start(self, layout: ServedSections) -> None:
        server = self._server
        setup = self._setup
        host, port = setup.listen
        await server.init()
        server.set_server_name("plantwatch")
        server.set_endpoint(f"opc.tcp://{f'[{host}]' if ':' in host else host}:{port}")
        server.set_security_policy(_ENCRYPTED if setup.pki else [ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens(
            [ua.AnonymousIdentityToken, *([ua.UserNameIdentityToken] if setup.passwords else [])]
        )
        uri = None
        if pki := setup.pki:
            identity = certificates.read_identity(pki / certificates.CERTIFICATE_FILE, pki / certificates.KEY_FILE)
            self._internal.certificate, self._internal.private_key = identity.certificate, identity.key
            uri = certificates.application_uri(identity.certificate)
        await server.set_application_uri(uri or f"urn:{socket.gethostname()}:plantwatch")
        await server.register_namespace(NAMESPACE)
        await self._variables.build()
        await state_limits(server)
        await self._lay_out(layout)
        await server.start()
        assert server.bserver
        _tell(Listening(server.bserver.port))

    async def follow(self, reader: asyncio.StreamReader) -> None:
        while True:
            match await receive(reader):
                case Snapshot() as snapshot:
                    await self._show(snapshot)
                case ServedSections() as layout:
                    await self._lay_out(layout)
                case Acknowledged(done):
                    if not (answer := self._answers.popleft()).cancelled():
                        answer.set_result(done)
            await asyncio.sleep(0)

    async def publish(self) -> None:
        while True:
            await asyncio.sleep(SHORTEST_INTERVAL_MS / 2000)
            self._services.monitoring.tick()

    async def patrol(self) -> None:
        """Withdraws the values of groups whose cycles have stopped, and drops clients that do not read."""
        while True:
            await asyncio.sleep(PATROL_S)
            for snapshot in [each for each in self._fresh.values() if self._stale(each)]:
                if self._fresh.get(snapshot.group) is snapshot:
                    await self._show(snapshot)
            for transport in list(self._internal.asyncio_transports):
                if transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
                    transport.abort()

    async def _lay_out(self, layout: ServedSections) -> None:
        """Sessions go on, and so does every subscription to a node that stays."""
        self._layout = layout
        self._fresh = {}
        sections = [section for group in layout.groups for section in group]
        self._conditions.keep_only({section.name for section in sections})
        await self._variables.lay_out(sections, layout)

    def _stale(self, snapshot: Snapshot) -> bool:
        period_s = self._layout.groups[snapshot.group][0].period_s
        return time.monotonic() - snapshot.taken > STALE_PERIODS * period_s + STALE_MARGIN_S

    async def _show(self, snapshot: Snapshot) -> None:
        sections = self._layout.groups[snapshot.group]
        stale = self._stale(snapshot)
        self._fresh[snapshot.group] = snapshot
        if stale:
            del self._fresh[snapshot.group]
        group = _GroupCopy(sections, snapshot.shown, snapshot.values, snapshot.judged, snapshot.alarms)
        for row, section in enumerate(sections):
            if stale:
                quality = StatusCodes.BadNoCommunication
                await self._variables.withdraw(section.name, quality)
            else:
                estimates = snapshot.shown.verdicts.estimates.get(row, {})
                tags = {**section_tags(group, row), "heartbeat": snapshot.cycles % 2**32}
                tags |= {f"estimates.{name}": value for name, value in estimates.items()}
                quality = status_of("fault", tags)
                await self._variables.show(section.name, tags, snapshot.wall)
            self._conditions.show(section.name, snapshot.alarms.get(row, ()), quality)

    async def _acknowledge(self, request: Acknowledge) -> bool:
        answer = asyncio.get_running_loop().create_future()
        self._answers.append(answer)
        _tell(request)
        return bool(await answer)


class _StandardInput(asyncio.ReadTransport):
    """Read on a thread, since the event loop of Windows cannot wait on it."""

    def __init__(self, reader: asyncio.StreamReader) -> None:
        super().__init__()
        self._wanted = threading.Event()
        self._wanted.set()
        threading.Thread(target=self._pass_on, args=(reader, asyncio.get_running_loop()), daemon=True).start()

    def pause_reading(self) -> None:
        self._wanted.clear()

    def resume_reading(self) -> None:
        self._wanted.set()

    def _pass_on(self, reader: asyncio.StreamReader, loop: asyncio.AbstractEventLoop) -> None:
        async def feed(data: bytes) -> None:
            reader.feed_data(data)

        with contextlib.suppress(OSError):
            while self._wanted.wait() and (data := os.read(sys.stdin.fileno(), 1 << 20)):
                asyncio.run_coroutine_threadsafe(feed(data), loop).result()
        loop.call_soon_threadsafe(reader.feed_eof)


def _tell(message: object) -> None:
    sys.stdout.buffer.write(encode(message))
    sys.stdout.buffer.flush()


async def _main() -> None:
    reader = asyncio.StreamReader()
    reader.set_transport(_StandardInput(reader))
    setup = await receive(reader)
    layout = await receive(reader)
    assert isinstance(setup, Setup)
    assert isinstance(layout, ServedSections)
    service = Service(setup)
    await service.start(layout)
    await asyncio.gather(service.follow(reader), service.publish(), service.patrol())


if __name__ == "__main__":
    lower_priority(os.getpid())
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a Windows console sends it to every process
    silence("asyncua")
    with contextlib.suppress(EOFError, BrokenPipeError):
        asyncio.run(_main())
