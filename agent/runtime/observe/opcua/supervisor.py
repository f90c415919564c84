"""The agent's side: starts the server process, feeds it snapshots, and starts it again if it ends."""

import asyncio
import contextlib
import os
import socket
import sys
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace

import structlog

from agent.config.schema import Config, Section
from agent.errors import InputError
from agent.methods.table import METHODS
from agent.runtime.agent import Agent
from agent.runtime.alarm.delays import Shown
from agent.runtime.alarm.lifecycle import Entry
from agent.runtime.observe.opcua.messages import (
    Acknowledge,
    Acknowledged,
    Listening,
    Notice,
    ServedSections,
    Setup,
    Snapshot,
    encode,
    receive,
)
from drivers.opcua import certificates
from drivers.opcua.passwords import read_password

RESTART_S = 5.0

log = structlog.get_logger()


class Supervisor:
    """A cycle only marks its group as changed. A server that falls behind is sent the latest snapshot alone."""

    def __init__(self, agent: Agent, config: Config) -> None:
        self.port = 0
        self.listening = asyncio.Event()
        self._agent = agent
        self._setup = _setup(agent, config)
        self._groups = agent.groups
        self._layout_unsent = True
        self._group_of = {section.name: n for n, group in enumerate(agent.groups) for section in group.sections}
        self._taken: dict[int, float] = {}  # by group: the monotonic time of its last cycle
        self._changed: set[int] = set()
        self._wake = asyncio.Event()
        agent.observers.append(self._after_cycle)
        agent.entry_observers.append(self._after_entry)
        agent.reload_observers.append(self._after_reload)
        agent.gauges["server_up"] = self.listening.is_set

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Does not wait for the server to start."""
        task = asyncio.create_task(self._supervise())
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    def _after_cycle(self, wall: float, sections: Sequence[Section], shown: Shown) -> None:
        index = self._group_of[sections[0].name]
        self._taken[index] = time.monotonic()
        self._changed.add(index)
        self._wake.set()

    def _after_entry(self, entry: Entry) -> None:
        if (index := self._group_of.get(entry.section, -1)) in self._taken:
            self._changed.add(index)
            self._wake.set()

    def _after_reload(self) -> None:
        if self._groups != self._agent.groups:
            taken = {name: self._taken[index] for name, index in self._group_of.items() if index in self._taken}
            self._groups = self._agent.groups
            self._group_of = {section.name: n for n, group in enumerate(self._groups) for section in group.sections}
            self._taken = {self._group_of[name]: at for name, at in taken.items() if name in self._group_of}
            self._taken = {index: at for index, at in self._taken.items() if self._groups[index].shown}
            self._layout_unsent = True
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
            *(sys.executable, "-P", "-m", "agent.runtime.observe.opcua.main"),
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
                tasks.create_task(self._feed(process.stdin))
                tasks.create_task(self._listen(process.stdout, process.stdin))
        finally:
            self.listening.clear()
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()

    async def _feed(self, writer: asyncio.StreamWriter) -> None:
        await self.listening.wait()
        while True:
            self._wake.clear()
            self._send_changes(writer)
            await writer.drain()
            await self._wake.wait()

    def _send_layout(self, writer: asyncio.StreamWriter) -> None:
        tags = {name: replace(tag, point=None) for name, tag in self._agent.assembly.config.tags.items()}
        groups = tuple(group.sections for group in self._groups)
        estimates = {each.name: METHODS[each.method].estimates(each.model) for group in groups for each in group}
        writer.write(encode(ServedSections(groups, tags, estimates)))
        self._layout_unsent = False
        self._changed = set(self._taken)

    def _send_changes(self, writer: asyncio.StreamWriter) -> None:
        if self._layout_unsent:
            self._send_layout(writer)
        while self._changed:
            index = self._changed.pop()
            group = self._groups[index]
            assert group.shown is not None, "only a group that has cycled is marked"
            taken = self._taken[index]
            snapshot = Snapshot(
                index, taken, group.cycles, group.wall, group.shown, group.values, group.judged, group.alarms
            )
            writer.write(encode(snapshot))

    async def _listen(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while True:
            match await receive(reader):
                case Listening(port):
                    self.port = port
                    self.listening.set()
                    log.info("the OPC UA server is listening", port=port)
                case Notice(event, fields):
                    log.warning(event, **fields)
                case Acknowledge(section, subject, user):
                    done = self._agent.acknowledge(section, subject, f"opcua:{user}")
                    self._send_changes(writer)
                    writer.write(encode(Acknowledged(done)))


def _setup(agent: Agent, config: Config) -> Setup:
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
        agent.certificate_expiry["(server)"] = identity.certificate.not_valid_after_utc.timestamp()
    host, port = keys.listen
    try:
        socket.create_server(keys.listen, family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        raise InputError(
            f"{config.path}: server.listen: cannot listen on {host}:{port}: {error.strerror}. Choose another address."
        ) from None
    return Setup(keys.listen, pki, passwords)
