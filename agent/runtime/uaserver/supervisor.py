"""The agent's side: starts the server process, feeds it snapshots, and starts it again if it ends."""

import asyncio
import contextlib
import os
import pickle
import socket
import sys
import time
from collections.abc import AsyncIterator
from dataclasses import replace

import structlog

from agent.config.schema import Config
from agent.errors import InputError
from agent.monitor.commands import Acknowledge
from agent.monitor.events import Notice
from agent.monitor.snapshot import Group, GroupSnapshot
from agent.runtime.feed import Feed
from agent.runtime.inputs.commands import Submit
from agent.runtime.uaserver.messages import SIZE_BYTES, GroupUpdate, ServedSections, Setup, encode
from drivers.opcua import certificates
from drivers.opcua.passwords import read_password

RESTART_S = 5.0

log = structlog.get_logger()


class Supervisor:
    """A cycle only marks its group as changed. A server that falls behind is sent the latest snapshot alone."""

    def __init__(self, feed: Feed, submit: Submit, config: Config) -> None:
        self.port = 0
        self.listening = asyncio.Event()
        self._setup = _setup(feed, config)
        self._feed = feed
        self._submit = submit
        self._site = feed.snapshot  # as it was at the last reload
        self._served: list[Group] = []  # as the server knows them
        self._taken: dict[Group, float] = {}  # the monotonic time of each one's last sample
        self._changed: set[Group] = set()
        self._wake = asyncio.Event()
        feed.observers.append(self._observe)
        feed.reload_observers.append(self._after_reload)
        feed.gauges["server_up"] = self.listening.is_set

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Does not wait for the server to start."""
        task = asyncio.create_task(self._supervise())
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    def _observe(self, before: GroupSnapshot, after: GroupSnapshot) -> None:
        if after.samples != before.samples:
            self._taken[after.group] = time.monotonic()
        self._changed.add(after.group)
        self._wake.set()

    def _after_reload(self) -> None:
        was, self._site = self._site.places, self._feed.snapshot
        moves = ((was[name][0], group) for name, (group, _) in self._site.places.items() if name in was)
        self._taken = {group: self._taken[old] for old, group in moves if old in self._taken}
        self._wake.set()

    async def _supervise(self) -> None:
        while True:
            try:
                await self._run_process()
            except* (EOFError, OSError):
                log.error("the OPC UA server ended", restart_in_s=RESTART_S)
            except* Exception:
                log.exception("the OPC UA server could not be fed", restart_in_s=RESTART_S)
            await asyncio.sleep(RESTART_S)

    async def _run_process(self) -> None:
        pipe = asyncio.subprocess.PIPE
        # -P keeps the working folder off the import path, and a session of its own keeps Ctrl-C for the agent.
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "agent.runtime.uaserver.main"),
            stdin=pipe,
            stdout=pipe,
            start_new_session=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        assert process.stdin
        assert process.stdout
        try:
            process.stdin.write(encode(self._setup))
            self._send_layout(process.stdin)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._keep_sending(process.stdin))
                tasks.create_task(self._listen(process.stdout, process.stdin))
        finally:
            self.listening.clear()
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()

    async def _keep_sending(self, writer: asyncio.StreamWriter) -> None:
        await self.listening.wait()
        while True:
            self._wake.clear()
            self._send_changes(writer)
            await writer.drain()
            await self._wake.wait()

    def _send_layout(self, writer: asyncio.StreamWriter) -> None:
        self._served = list(self._feed.snapshot.groups)
        sections = [(each, group.tags) for group in self._served for each in group.sections]
        tags = {
            name: replace(known[name], point=None)
            for each, known in sections
            for name in (*each.columns, *each.model.roles.valves)
            if name in known
        }
        estimates = {each.name: each.subjects_of("estimates") for each, _ in sections}
        writer.write(encode(ServedSections(tuple(group.sections for group in self._served), tags, estimates)))
        self._changed = set(self._taken)

    def _send_changes(self, writer: asyncio.StreamWriter) -> None:
        if self._served != list(self._feed.snapshot.groups):
            self._send_layout(writer)
        for index, group in enumerate(self._served):
            if group in self._changed and group in self._taken:
                snapshot = replace(self._feed.snapshot.groups[group], group=Group((), {}), offsets={})
                writer.write(encode(GroupUpdate(index, self._taken[group], snapshot)))
        self._changed.clear()

    async def _listen(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while True:
            match pickle.loads(await reader.readexactly(int.from_bytes(await reader.readexactly(SIZE_BYTES)))):
                case int(port):
                    self.port = port
                    self.listening.set()
                    log.info("the OPC UA server is listening", port=port)
                case Notice(_, text, fields):
                    log.warning(text, **fields)
                case Acknowledge() as command:
                    done = await self._submit(command)
                    self._send_changes(writer)
                    writer.write(encode(done))


def _setup(feed: Feed, config: Config) -> Setup:
    """Finds now what would stop the server, so that `run` can refuse to start."""
    keys = config.server
    assert keys is not None
    passwords = {}
    for name, user in keys.users.items():
        try:
            passwords[name] = read_password(user.password_file, user.password_env)
        except ValueError as error:
            raise InputError(f"{config.path}: server.users.{name}: {error}") from None
    pki = keys.pki if keys.security == "encrypt" else None
    if pki:
        try:
            identity = certificates.read_identity(pki / certificates.CERTIFICATE_FILE, pki / certificates.KEY_FILE)
            if why := certificates.why_not_current(identity.certificate):
                raise ValueError(f"the certificate {why}")
        except ValueError as error:
            raise InputError(f"{config.path}: server.pki: {error}. Run `plantwatch certificate --pki {pki}`.") from None
        feed.certificate_expiry["(server)"] = identity.certificate.not_valid_after_utc.timestamp()
    host, port = keys.listen
    try:
        socket.create_server(keys.listen, family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        raise InputError(
            f"{config.path}: server.listen: cannot listen on {host}:{port}: {error.strerror}. Choose another address."
        ) from None
    return Setup(keys.listen, pki, passwords)
