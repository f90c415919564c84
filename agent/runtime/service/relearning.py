"""A running agent's part in `relearn`: it takes up swapped models, and runs the command when the HMI asks."""

import asyncio
import contextlib
import sys
from dataclasses import replace
from datetime import UTC, datetime

from agent.config.model_file import load_model
from agent.config.relearn_log import log_path, read_log
from agent.config.schema import Config
from agent.errors import InputError
from agent.host import lower_priority
from agent.runtime.agent import HMI, Agent
from agent.runtime.history.recorder import Historian
from agent.runtime.service.reload import Reloader

LOOK_EVERY_S = 1.0
FLUSH_S = 30.0


class Relearner:
    """Fitting runs in a process of its own, so the agent loads no fitting code."""

    def __init__(self, agent: Agent, reloader: Reloader, recorder: Historian | None) -> None:
        self._agent = agent
        self._reloader = reloader
        self._recorder = recorder
        self._path = agent.assembly.config.path
        self._state_dir = agent.assembly.config.state_dir
        self._modified = 0
        self._changes: dict[str, int] = {}
        self._changed()  # swaps from before the start are already in force
        self._asked: asyncio.Queue[str] = asyncio.Queue()
        self._waiting: set[str] = set()
        agent.on_relearn = self._ask

    async def serve(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._obey())
            while True:
                await asyncio.sleep(LOOK_EVERY_S)
                with self._agent.notify.contained(self):
                    await self.take_up()

    async def take_up(self) -> None:
        """Only the models are read again, so an edit of the config that is under way has no effect."""
        if names := self._changed() & self._agent.assembly.config.sections.keys():
            done = await self._reloader.reload(
                lambda: _with_models(self._agent.assembly.config, names), frozenset(names)
            )
            for name in sorted(names):
                self._agent.remark(
                    name, "model", "The swapped model is in force." if done else "The swapped model was refused."
                )

    def _changed(self) -> set[str]:
        with contextlib.suppress(OSError, InputError):
            if (modified := log_path(self._path).stat().st_mtime_ns) != self._modified:
                before = self._changes
                self._changes = read_log(self._path).changes
                self._modified = modified
                return {name for name, count in self._changes.items() if count != before.get(name)}
        return set()

    def _ask(self, section: str) -> None:
        if section not in self._waiting:
            self._waiting.add(section)
            self._asked.put_nowait(section)

    async def _obey(self) -> None:
        while section := await self._asked.get():
            try:
                refusal = await self._relearn(section)
            except Exception as error:
                refusal = repr(error)
            if refusal:
                self._agent.remark(section, "relearn", f"Not relearned: {refusal}", HMI)
            self._waiting.discard(section)

    async def _relearn(self, section: str) -> str:
        """Accepts the data since the oldest active alarm was raised as normal. Returns why it failed, or else ''."""
        if not self._recorder:
            return "the agent keeps no history."
        if not (raised := [alarm.raised for alarm in self._agent.alarms_of(section) if alarm.active]):
            return "no alarm stands, so there is no change to accept."
        await asyncio.to_thread(self._recorder.flush().wait, FLUSH_S)
        since = datetime.fromtimestamp(min(raised), UTC).isoformat()
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "agent.cli.main", "relearn", str(self._path.absolute())),
            f"--section={section}",
            f"--since={since}",
            f"--state-dir={self._state_dir}",
            f"--by={HMI}",
            "--cautious",
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.PIPE,
        )
        lower_priority(process.pid)
        try:
            _, said = await process.communicate()
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
        last = said.decode(errors="replace").strip().rpartition("\n")[2].removeprefix("Error: ")
        return (last or f"the command ended with status {process.returncode}.") if process.returncode else ""


def _with_models(config: Config, names: set[str]) -> Config:
    sections = dict(config.sections)
    for name in names:
        model, old = load_model(sections[name].model_path), sections[name].model
        if (model.suspects, model.roles, model.period_s) != (old.suspects, old.roles, old.period_s):
            raise InputError(f"{sections[name].model_path} has other tags than the running model. Reload the agent.")
        sections[name] = replace(sections[name], model=model)
    return replace(config, sections=sections)
