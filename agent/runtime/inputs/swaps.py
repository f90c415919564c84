"""Models that `relearn` has swapped. Its list lies beside the config, so it reaches every shard."""

import asyncio
import contextlib
from pathlib import Path

from agent.config.relearn_log import log_path, read_log
from agent.errors import InputError
from agent.runtime.inputs.commands import Submit, SwapModels

LOOK_EVERY_S = 1.0


class Swaps:
    def __init__(self, config_path: Path) -> None:
        self._path = config_path
        self._modified = 0
        self._changes: dict[str, int] = {}
        self._new()  # swaps from before the start are already in force

    async def listen(self, submit: Submit) -> None:
        while True:
            await asyncio.sleep(LOOK_EVERY_S)
            if names := self._new():
                await submit(SwapModels(names))

    def _new(self) -> frozenset[str]:
        before = self._changes
        with contextlib.suppress(OSError, InputError):
            if (modified := log_path(self._path).stat().st_mtime_ns) != self._modified:
                self._changes, self._modified = read_log(self._path).changes, modified
        return frozenset(name for name, count in self._changes.items() if count != before.get(name))
