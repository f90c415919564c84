"""Runs `relearn` when the HMI asks, in a process of its own, so that the agent loads no fitting code."""

import asyncio
import contextlib
import sys
from datetime import UTC, datetime

from agent.host import lower_priority
from agent.monitor.commands import Remark
from agent.runtime.agent import Agent
from agent.runtime.inputs.commands import Relearn
from agent.runtime.store.history.recorder import HistoryRecorder
from agent.wording.sections import NOT_RELEARNED

FLUSH_S = 30.0


class Relearner:
    """One section at a time. The process puts its own result in the journal, and the agent notices a swapped model."""

    def __init__(self, agent: Agent, recorder: HistoryRecorder | None) -> None:
        self._agent = agent
        self._recorder = recorder
        self._config = agent.assembly.config.path.absolute(), agent.assembly.config.state_dir
        self._one_at_a_time = asyncio.Lock()
        self._asked: set[str] = set()
        agent.handlers[Relearn] = self._obey

    async def _obey(self, command: Relearn) -> bool:
        if command.section in self._asked:
            return False
        self._asked.add(command.section)
        try:
            async with self._one_at_a_time:
                why_not = await self._relearn(command)
        except Exception as error:
            why_not = repr(error)
        self._asked.discard(command.section)
        if why_not:
            await self._agent.submit(Remark(command.section, command.by, "relearn", NOT_RELEARNED.format(why=why_not)))
        return not why_not

    async def _relearn(self, command: Relearn) -> str:
        if not self._recorder:
            return "the agent keeps no history."
        if not (
            raised := [each.raised for each in self._agent.feed.snapshot.alarms_of(command.section) if each.active]
        ):
            return "no alarm stands, so there is no change to accept."
        await asyncio.wait([asyncio.wrap_future(self._recorder.flush())], timeout=FLUSH_S)
        since = datetime.fromtimestamp(min(raised), UTC).isoformat()
        arguments = (
            sys.executable,
            "-P",
            "-m",
            "agent.cli.unattended",
            *self._config,
            command.section,
            since,
            command.by,
        )
        nowhere = asyncio.subprocess.DEVNULL
        process = await asyncio.create_subprocess_exec(*arguments, stdin=nowhere, stdout=nowhere, stderr=nowhere)
        lower_priority(process.pid)
        try:
            return f"the command ended with status {status}." if (status := await process.wait()) else ""
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
