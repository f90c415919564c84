"""The server process. It ends when the agent closes its standard input."""

import asyncio
import contextlib
import os
import pickle
import signal
import socket
import sys
import time
from collections import deque
from collections.abc import AsyncIterator
from dataclasses import replace
from typing import Any

from asyncua import ua
from asyncua.server.server import Server
from asyncua.ua.status_codes import StatusCodes

from agent.host import lower_priority
from agent.monitor.commands import Acknowledge
from agent.monitor.snapshot import Group
from agent.runtime.outputs.hmi import section_tags
from agent.runtime.uaserver.access import GuardedServer, Users
from agent.runtime.uaserver.alarms import AlarmConditions
from agent.runtime.uaserver.messages import SIZE_BYTES, GroupUpdate, ServedSections, Setup, encode
from agent.runtime.uaserver.nodes import NAMESPACE
from agent.runtime.uaserver.services.dispatch import Services
from agent.runtime.uaserver.services.limits import state_limits
from agent.runtime.uaserver.services.subscription import SHORTEST_INTERVAL_MS
from agent.runtime.uaserver.variables import Variables, status_of
from agent.runtime.worker import Worker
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
        self._fresh: dict[int, GroupUpdate] = {}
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
        _tell(int(server.bserver.port))

    async def follow(self, messages: AsyncIterator[object]) -> None:
        async for message in messages:
            match message:
                case GroupUpdate() as update:
                    await self._show(update)
                case ServedSections() as layout:
                    await self._lay_out(layout)
                case bool(done):
                    if not (answer := self._answers.popleft()).cancelled():
                        answer.set_result(done)

    async def publish(self) -> None:
        while True:
            await asyncio.sleep(SHORTEST_INTERVAL_MS / 2000)
            self._services.monitoring.tick()

    async def patrol(self) -> None:
        """Withdraws the values of groups whose cycles have stopped, and drops clients that do not read."""
        while True:
            await asyncio.sleep(PATROL_S)
            for update in [each for each in self._fresh.values() if self._stale(each)]:
                if self._fresh.get(update.group) is update:
                    await self._show(update)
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

    def _stale(self, update: GroupUpdate) -> bool:
        period_s = self._layout.groups[update.group][0].period_s
        return time.monotonic() - update.taken > STALE_PERIODS * period_s + STALE_MARGIN_S

    async def _show(self, update: GroupUpdate) -> None:
        sections = self._layout.groups[update.group]
        stale = self._stale(update)
        self._fresh[update.group] = update
        if stale:
            del self._fresh[update.group]
        snapshot = replace(update.snapshot, group=Group(sections, self._layout.tags))
        for row, section in enumerate(sections):
            if stale:
                quality = StatusCodes.BadNoCommunication
                await self._variables.withdraw(section.name, quality)
            else:
                estimates = snapshot.shown.verdicts.estimates.get(row, {})
                tags = {**section_tags(snapshot, row), "heartbeat": snapshot.samples % 2**32}
                tags |= {f"estimates.{name}": value for name, value in estimates.items()}
                quality = status_of("fault", tags)
                await self._variables.show(section.name, tags, snapshot.wall)
            self._conditions.show(section.name, snapshot.alarms_of(row), quality)

    async def _acknowledge(self, request: Acknowledge) -> bool:
        answer = asyncio.get_running_loop().create_future()
        self._answers.append(answer)
        _tell(request)
        return bool(await answer)


async def _received() -> AsyncIterator[Any]:
    """Read on a thread, since the event loop of Windows cannot wait on standard input. Raises EOFError at its end."""
    worker, pipe = Worker("input"), os.fdopen(sys.stdin.fileno(), "rb", closefd=False)
    while True:
        yield await asyncio.wrap_future(
            worker.submit(lambda: pickle.loads(pipe.read(int.from_bytes(pipe.read(SIZE_BYTES)))))
        )


def _tell(message: object) -> None:
    sys.stdout.buffer.write(encode(message))
    sys.stdout.buffer.flush()


async def _main() -> None:
    messages = _received()
    service = Service(await anext(messages))
    await service.start(await anext(messages))
    await asyncio.gather(service.follow(messages), service.publish(), service.patrol())


if __name__ == "__main__":
    lower_priority(os.getpid())
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a Windows console sends it to every process
    silence("asyncua")
    with contextlib.suppress(EOFError, pickle.UnpicklingError, BrokenPipeError):
        asyncio.run(_main())
